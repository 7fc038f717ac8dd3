"""The agent works under the restrictions of the shipped unit, with each source and a modem. Needs root."""

import fcntl
import itertools
import os
import re
import shutil
import socket
import struct
import termios
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from ..bed import attempt
from ..confined import DEVICE, NOBODY, UNIT, Confined, walk
from ..nmea import Pty
from ..programs import Agent, configure_agent, is_on_network, says

TIOCSLCKTRMIOS = 0x5457
MODEM_REPLIES = {b"AT+CEREG?": b'+CEREG: 2,1,"1A2B","01A2D001",8', b"AT+COPS?": b'+COPS: 0,2,"00300030003100300031",8'}
# The kernel modules that register each class of device. Built-in drivers have the other ttys, and the ptys.
MODULES = {"tty*": ["cdc_acm", "usbserial"], "pts": [], "gnss": ["gnss"], "rfcomm": ["rfcomm"], "wwan_port": ["wwan"]}
Send = Callable[[bytes], object]


def usb_tty(bed: Confined) -> Pty:
    """A pty in the group dialout that reads back 9600 whatever is set, as a USB modem's tty does."""
    far = (pty := Pty(bed)).far
    settings = termios.tcgetattr(far)
    termios.tcsetattr(far, termios.TCSANOW, [*settings[:4], termios.B9600, termios.B9600, settings[6]])
    fcntl.ioctl(far, TIOCSLCKTRMIOS, struct.pack("4I", 0, 0, termios.CBAUD | termios.CIBAUD, 0).ljust(64, b"\0"))
    termios.tcsetattr(far, termios.TCSANOW, [*settings[:4], termios.B4800, termios.B4800, settings[6]])
    assert termios.tcgetattr(far)[5] == termios.B9600, "the pty's rate is not locked"
    shutil.chown(pty.path, group="dialout")
    os.chmod(pty.path, 0o660)
    return pty


def has_fixes(agent: Agent, send: Send, line_end: str = "\r\n") -> None:
    seconds = itertools.count()

    def feed() -> None:
        for line in walk(next(seconds)).split():
            send((line + line_end).encode())

    agent.wait("has fixes", lambda it: it["fixes"] >= 3 and is_on_network(it), feed)


def modem_with_gnss(bed: Confined) -> None:
    """Its NMEA port is silent until AT+QGPS=1, and then noisy for long enough to start the baud search."""
    at, nmea, gnss_is_on = usb_tty(bed), usb_tty(bed), threading.Event()

    def answer() -> None:
        # The pty is closed with the bed.
        with suppress(OSError):
            while command := os.read(at.near, 256).strip():
                if command == b"AT+QGPS=1":
                    gnss_is_on.set()
                at.feed(b"\r\n" + MODEM_REPLIES.get(command, b"") + b"\r\nOK\r\n")

    threading.Thread(target=answer, daemon=True).start()
    agent = bed.agent("usb", f'gnss.source = "{nmea.path}"\nmodem = {{ port = "{at.path}", init = ["AT+QGPS=1"] }}')
    agent.wait("has the cell", lambda it: it["serving_cells"] == ["001-01-1A2D001"] and gnss_is_on.is_set())
    agent.wait("names the silence", lambda it: says(it, "is silent"))
    agent.wait("names the noise", lambda it: says(it, "baud rate"), lambda: nmea.feed(b"\xf8\x80\x00\xfe"))
    has_fixes(agent, nmea.feed)
    assert agent.stop() == 0


def files_and_pipes(bed: Confined) -> None:
    Path("drive.nmea").write_text("".join(map(walk, range(5))))
    Path("drive.nmea").chmod(0o644)
    agent = bed.agent("log", 'gnss = { source = "../drive.nmea", speed = "max" }')
    has_fixes(agent, lambda _: None)
    assert agent.stop() == 0

    os.mkfifo("pipe")
    os.chown("pipe", NOBODY, NOBODY)
    fifo = os.open("pipe", os.O_RDWR)
    agent = bed.agent("fifo", 'gnss.source = "../pipe"')
    has_fixes(agent, lambda line: os.write(fifo, line))
    assert agent.stop() == 0

    agent = bed.agent("stdin", 'gnss.source = "-"')
    has_fixes(agent, lambda line: agent.feed(line.decode()))
    assert agent.stop() == 0


def streams(bed: Confined) -> None:
    for scheme in "tcp", "gpsd":
        with socket.create_server(("127.0.0.1", 0)) as server:
            server.settimeout(60)
            agent = bed.agent(scheme, f'gnss.source = "{scheme}://localhost:{server.getsockname()[1]}"')
            with server.accept()[0] as client:
                has_fixes(agent, client.sendall)
                assert agent.stop() == 0


def datagrams(bed: Confined) -> None:
    with socket.socket(type=socket.SOCK_DGRAM) as router:
        router.bind((DEVICE, 0))

        def send(line: bytes) -> None:
            router.sendto(line, (DEVICE, 10110))

        agent = bed.agent("udp-stranger", 'gnss.source = "udp://0.0.0.0:10110"')
        agent.wait(
            "ignores a sender that is not named, and says so",
            lambda it: says(it, f"from {DEVICE} are ignored") and it["gnss"]["bytes"] == 0,
            lambda: send(walk(0).split()[1].encode()),
        )
        assert agent.stop() == 0
        agent = bed.agent("udp", f'gnss = {{ source = "udp://[::]:10110", senders = ["{DEVICE}"] }}')
        has_fixes(agent, send, line_end="")
        assert agent.stop() == 0


def new_address(bed: Confined) -> None:
    agent = bed.agent("parked", 'gnss.source = "-"')
    agent.wait("is on network", lambda it: it["criteria"] and it["link"] == "on-network" and not it["unacknowledged"])
    bed.move_to("192.0.2.8")
    agent.wait_to_say("towards the server is 192.0.2.8")
    assert agent.stop() == 0
    assert "AF_NETLINK" not in agent.said(), "the unit forbids the watch"

    narrower = bed.folder / "narrower.service"
    narrower.write_text(UNIT.read_text().replace(" AF_NETLINK", ""))
    agent = bed.agent("narrower", 'gnss.source = "-"', unit=narrower)
    agent.wait("warns that it cannot watch", lambda _: "WARN cannot watch" in agent.said())
    assert agent.stop() == 0


def probe_by_root(bed: Confined) -> None:
    """A refresh token that root renewed would be saved where the agent's user cannot read it."""
    folder = bed.new_folder()
    keys = """gnss.source = "../drive.nmea"
        oauth.token-url = "http://127.0.0.1:8480/token"
        oauth.client-id = "unit7"
        oauth.refresh-token-file = '../token-of-unit7'"""
    configure_agent(folder / "lmc.toml", "http://127.0.0.1:8480", keys)
    shutil.chown(folder, NOBODY)
    said = attempt(bed.lmc, "check", "--probe", "--config", "lmc.toml", cwd=folder).stdout
    assert "the issuer was not asked" in said and len(list(folder.iterdir())) == 1, f"root has probed: {said}"


def drivers_load_first() -> None:
    """systemd looks a class up in /proc/devices as the unit starts, and denies one that is not there yet."""
    unit = UNIT.read_text()
    classes = re.findall(r"^DeviceAllow=char-(\S+)", unit, re.MULTILINE)
    modules = [module for name in classes for module in MODULES[name]]
    for key in "Wants", "After":
        units = " ".join(re.findall(rf"^{key}=(.*)", unit, re.MULTILINE)).split()
        late = [module for module in modules if f"modprobe@{module}.service" not in units]
        assert modules and not late, f"{key}= lacks the modules {late}"


drivers_load_first()
with Confined() as bed:
    for check in modem_with_gnss, files_and_pipes, streams, datagrams, new_address, probe_by_root:
        check(bed)

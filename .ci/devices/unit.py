"""Every source but ModemManager, a modem, and a change of address, under the restrictions of the shipped unit."""

import fcntl
import itertools
import os
import shutil
import socket
import struct
import subprocess
import termios
import threading
import tty
from collections.abc import Callable

from harness import DEVICE, LMC, NOBODY, UNIT, Agent, Harness, epoch, eventually, says

TIOCSLCKTRMIOS = 0x5457
MODEM_REPLIES = {b"AT+CEREG?": b'+CEREG: 2,1,"1A2B","01A2D001",8', b"AT+COPS?": b'+COPS: 0,2,"00300030003100300031",8'}
Send = Callable[[bytes], object]


def usb_tty() -> tuple[int, str]:
    """A pty in the group dialout that reads back 9600 whatever is set, as a USB modem's tty does."""
    near, far = os.openpty()
    tty.setraw(far)
    settings = termios.tcgetattr(far)
    termios.tcsetattr(far, termios.TCSANOW, [*settings[:4], termios.B9600, termios.B9600, settings[6]])
    fcntl.ioctl(far, TIOCSLCKTRMIOS, struct.pack("4I", 0, 0, termios.CBAUD | termios.CIBAUD, 0).ljust(64, b"\0"))
    termios.tcsetattr(far, termios.TCSANOW, [*settings[:4], termios.B4800, termios.B4800, settings[6]])
    if termios.tcgetattr(far)[5] != termios.B9600:
        raise RuntimeError("the pty's rate is not locked")
    shutil.chown(os.ttyname(far), group="dialout")
    os.chmod(os.ttyname(far), 0o660)
    return near, os.ttyname(far)


def has_fixes(agent: Agent, send: Send, line_end: str = "\r\n") -> None:
    seconds = itertools.count()

    def feed() -> None:
        for line in epoch(next(seconds)):
            send((line + line_end).encode())

    agent.wait("has fixes", lambda it: it["fixes"] >= 3 and it["link"] == "on-network", feed)


def modem_with_gnss(harness: Harness) -> None:
    """Its NMEA port is silent until AT+QGPS=1, and then noisy for long enough to start the baud search."""
    (at, at_path), (nmea, nmea_path), gnss_is_on = usb_tty(), usb_tty(), threading.Event()

    def answer() -> None:
        while command := os.read(at, 256).strip():
            if command == b"AT+QGPS=1":
                gnss_is_on.set()
            os.write(at, b"\r\n" + MODEM_REPLIES.get(command, b"") + b"\r\nOK\r\n")

    threading.Thread(target=answer, daemon=True).start()
    agent = Agent(
        harness, "usb", f'gnss.source = "{nmea_path}"\nmodem = {{ port = "{at_path}", init = ["AT+QGPS=1"] }}'
    )
    agent.wait("has the cell", lambda it: it["serving_cells"] == ["001-01-1A2D001"] and gnss_is_on.is_set())
    agent.wait("names the silence", lambda it: says(it, "is silent"))
    agent.wait("names the noise", lambda it: says(it, "baud rate"), lambda: os.write(nmea, b"\xf8\x80\x00\xfe"))
    has_fixes(agent, lambda line: os.write(nmea, line))
    agent.stop()


def files_and_pipes(harness: Harness) -> None:
    (harness.folder / "drive.nmea").write_text("\n".join(line for second in range(5) for line in epoch(second)))
    (harness.folder / "drive.nmea").chmod(0o644)
    agent = Agent(harness, "log", 'gnss = { source = "../drive.nmea", speed = "max" }')
    has_fixes(agent, lambda _: None)
    agent.stop()

    os.mkfifo(harness.folder / "pipe")
    os.chown(harness.folder / "pipe", NOBODY, NOBODY)
    fifo = os.open(harness.folder / "pipe", os.O_RDWR)
    agent = Agent(harness, "fifo", 'gnss.source = "../pipe"')
    has_fixes(agent, lambda line: os.write(fifo, line))
    agent.stop()

    agent = Agent(harness, "stdin", 'gnss.source = "-"')
    has_fixes(agent, lambda line: print(line.decode(), file=agent.child.stdin))
    agent.stop()


def streams(harness: Harness) -> None:
    for scheme in "tcp", "gpsd":
        with socket.create_server(("127.0.0.1", 0)) as server:
            server.settimeout(60)
            agent = Agent(harness, scheme, f'gnss.source = "{scheme}://localhost:{server.getsockname()[1]}"')
            with server.accept()[0] as client:
                has_fixes(agent, client.sendall)
                agent.stop()


def datagrams(harness: Harness) -> None:
    with socket.socket(type=socket.SOCK_DGRAM) as router:
        router.bind((DEVICE, 0))

        def send(line: bytes) -> None:
            router.sendto(line, (DEVICE, 10110))

        agent = Agent(harness, "udp-stranger", 'gnss.source = "udp://0.0.0.0:10110"')
        agent.wait(
            "ignores a sender that is not named, and says so",
            lambda it: says(it, f"from {DEVICE} are ignored") and it["gnss"]["bytes"] == 0,
            lambda: send(epoch(0)[1].encode()),
        )
        agent.stop()
        agent = Agent(harness, "udp", f'gnss = {{ source = "udp://[::]:10110", senders = ["{DEVICE}"] }}')
        has_fixes(agent, send, line_end="")
        agent.stop()


def new_address(harness: Harness) -> None:
    agent = Agent(harness, "parked", 'gnss.source = "-"')
    agent.wait("is on network", lambda it: it["criteria"] and it["link"] == "on-network" and not it["unacknowledged"])
    harness.move_to("192.0.2.8")
    eventually("it notices a new address", lambda: "towards the server is 192.0.2.8" in harness.log("parked"))
    agent.stop()
    if "AF_NETLINK" in harness.log("parked"):
        raise RuntimeError("the unit forbids the watch")

    narrower = harness.folder / "narrower.service"
    narrower.write_text(UNIT.read_text().replace(" AF_NETLINK", ""))
    agent = Agent(harness, "narrower", 'gnss.source = "-"', unit=narrower)
    agent.wait("warns that it cannot watch", lambda _: "WARN cannot watch" in harness.log("narrower"))
    agent.stop()


def probe_by_root(harness: Harness) -> None:
    """A refresh token that root renewed would be saved where the agent's user cannot read it."""
    folder = harness.folder / "probe"
    folder.mkdir()
    (folder / "lmc.toml").write_text(
        """identity.mc-service-ids = ["sip:unit7@mcptt.example.org"]
        gnss.source = "../drive.nmea"
        server.api-root = "http://127.0.0.1:8480"
        oauth = { token-url = "http://127.0.0.1:8480/token", client-id = "unit7", refresh-token-file = "../token" }"""
    )
    shutil.chown(folder, NOBODY)
    command = [LMC, "check", "--probe", "--config", "lmc.toml"]
    said = subprocess.run(command, cwd=folder, stdout=subprocess.PIPE, text=True, check=False).stdout
    if "the issuer was not asked" not in said or len(list(folder.iterdir())) != 1:
        raise RuntimeError(f"root has probed in another user's name: {said}")
    print("root's probe leaves another user's tokens alone")


with Harness() as running:
    for check in modem_with_gnss, files_and_pipes, streams, datagrams, new_address, probe_by_root:
        check(running)

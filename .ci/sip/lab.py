"""The lab of examples/sip in a temporary folder: Kamailio, the participating function and devices.

It must run in a network namespace of its own, since it takes the lab's usual ports.
"""

import json
import os
import re
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import Any, TypeVar

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]
LMC = os.environ["LMC"]
PATIENCE_S = 60
PORTS = {"udp": 5060, "tcp": 5060, "tls": 5061}
DISCARD_PORT = 9
TRANSPORTS = list(PORTS)

Json = dict[str, Any]
T = TypeVar("T")


def run(*command: str | Path) -> str:
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def eventually(what: str, holds: Callable[[], T | None]) -> T:
    deadline = time.monotonic() + PATIENCE_S
    while not (found := holds()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"never true: {what}")
        time.sleep(0.1)
    return found


def stop(child: "subprocess.Popen[str]") -> int:
    child.terminate()
    return child.wait()


class Lab(ExitStack):
    """Everything that it starts ends with it."""

    def __init__(self, address: str = "127.0.0.1") -> None:
        super().__init__()
        if os.readlink("/proc/self/ns/net") == os.readlink(f"/proc/{os.getppid()}/ns/net"):
            sys.exit("this needs a network namespace of its own")
        run("ip", "link", "set", "lo", "up")
        self.address, self.service = address, "mcptt"
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory()))
        shutil.copytree(ROOT / "examples/sip", self.folder, dirs_exist_ok=True)
        shutil.copy(HERE / "distance.xml", self.folder)
        os.chdir(self.folder)
        Path("documents").mkdir()
        run("./make-certificates.sh", address)
        self.secrets = [Path(name).read_text().strip() for name in ("sip.password", "token")]
        self.push(self.show_logs)
        self.capture = self.start("capture", "dumpcap", "-q", "-i", "any", "-f", "udp or tcp", "-w", "capture.pcapng")
        self.flush_capture()

    def start(self, name: str, *command: str | Path) -> "subprocess.Popen[str]":
        with Path(f"{name}.log").open("a") as log:
            child = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=log, stderr=log, text=True, bufsize=1)
        self.callback(stop, child)
        return child

    def show_logs(self, failure: type[BaseException] | None, *_: object) -> None:
        for log in sorted(Path().glob("*.log")) if failure else []:
            lines = (line[:200] for line in log.read_text().splitlines()[-25:])
            print(f"--- {log.name}", *lines, sep="\n", file=sys.stderr)

    def start_proxy(self, *options: str) -> None:
        defines = [f"-A{it}" for it in (f"ADDRESS={self.address}", "WITH_TLS", *options)]
        self.proxy = self.start("kamailio", "kamailio", "-f", "kamailio.cfg", "-DD", "-Y", ".", "--atexit=no", *defines)
        eventually("Kamailio answers", lambda: self.send("sip:nobody@ims.example.org", "request.xml") == 404)

    def start_server(self, *flags: str, configuration: str | None = "distance.xml") -> None:
        starts = len(self.events("listening"))
        flags += ("--json", "--save=documents", f"--service={self.service}")
        flags += (f"--configuration={configuration}",) if configuration else ()
        self.server = self.start("server", sys.executable, "participating_function.py", "serve", *flags)
        eventually("the participating function listens", lambda: len(self.events("listening")) > starts)

    def send(self, device: str, file: str, *flags: str) -> int:
        """As the participating function. Returns the status."""
        command = [sys.executable, "participating_function.py", "send", device, file, f"--service={self.service}"]
        done = subprocess.run([*command, "--json", "--timeout=2", *flags], check=False, stdout=subprocess.PIPE)
        return int(json.loads(done.stdout)["answer"][:3])

    def events(self, *kinds: str, device: str | None = None) -> list[Json]:
        """What the participating function has printed."""
        lines = Path("server.log").read_text().split("\n")[:-1] if Path("server.log").exists() else []
        return [it for it in map(json.loads, lines) if it["event"] in kinds and device in (None, it["device"])]

    def flush_capture(self) -> None:
        """Waits until a marker is in the file, and so all that was sent before it."""
        marker, file = f"marker {time.time_ns()}".encode(), Path("capture.pcapng")
        with socket.socket(type=socket.SOCK_DGRAM) as sender:
            sender.bind(("127.0.0.1", DISCARD_PORT))

            def is_captured() -> bool:
                sender.sendto(marker, sender.getsockname())
                return file.exists() and marker in file.read_bytes()

            eventually("the capture runs", is_captured)

    def packets(self, wanted: str) -> list[str]:
        """Ends the capture, and gives tshark's line for each packet that passes a display filter."""
        if self.capture.poll() is None:
            self.flush_capture()
            stop(self.capture)
        # A client's port may be one that tshark knows for another protocol, so the lab's are named.
        ports = [f"-d{it}" for it in ("udp.port==5060-5080,sip", "tcp.port==5060,sip", "tcp.port==5061,tls")]
        fields = ["-Tfields", "-eframe.protocols", "-e_ws.malformed", "-e_ws.col.Info"]
        command = ["tshark", "-n", "-r", "capture.pcapng", *ports, *fields, "-Y", wanted]
        return subprocess.run(command, check=True, capture_output=True, text=True).stdout.splitlines()

    def audit(self) -> str:
        """Checks what must hold of every run: the documents, the packets and the agents' logs."""
        documents = sorted(Path("documents").iterdir())
        checked = [sys.executable, f"{os.environ['SHARED']}/tools/check-xml", *map(str, documents)]
        valid = subprocess.run(checked, check=False, stdout=subprocess.PIPE, text=True)
        assert valid.returncode == 0, valid.stdout

        packets = self.packets("sip or _ws.malformed")
        assert not (malformed := [it for it in packets if "malformed" in it.lower()]), malformed
        assert sum(":sip:xml" in it for it in packets) >= len(documents), "tshark has not decoded every report"

        logs = "".join(log.read_text() for log in Path().glob("lmc-*.log"))
        assert "sending a request" in logs, "no agent has logged at the level debug"
        assert not re.search("|".join(map(re.escape, self.secrets)), logs), "a secret is in a log"
        return f"{len(documents)} valid reports, {len(packets)} SIP packets"


Scenario = tuple[Callable[..., None], *tuple[str, ...]]


def main(scenarios: Sequence[Scenario]) -> None:
    """Runs each scenario, or those named on the command line, in a process and a namespace of its own."""
    named = {" ".join([play.__name__, *values]): (play, values) for play, *values in scenarios}
    if sys.argv[1:2] == ["--inside"]:
        play, values = named[sys.argv[2]]
        began = time.monotonic()
        with Lab() as lab:
            play(lab, *values)
            print(f"{sys.argv[2]}: {lab.audit()}, {time.monotonic() - began:.0f} s")
        return

    def passes(name: str) -> bool:
        command = ["unshare", "--net", sys.executable, "-B", sys.argv[0], "--inside", name]
        done = subprocess.run(command, check=False, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
        print(done.stdout, end="", flush=True)
        return done.returncode == 0

    # They mostly wait.
    names = sys.argv[1:] or list(named)
    with ThreadPoolExecutor(3) as pool:
        if failed := [name for name, has_passed in zip(names, pool.map(passes, names)) if not has_passed]:
            sys.exit(f"failed: {', '.join(failed)}")

"""The real programs in a folder of their own, and what the kernel says of them."""

import json
import os
import re
import socket
import subprocess
import time
import tty
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path
from tempfile import mkdtemp

from .drive import Drive
from .link import Link
from .peer import Json, Peer

USER = "sip:unit7@mcptt.example.org"
DISPATCH_TOKEN = "token-of-the-dispatcher"
MB = 1_000_000
PATIENCE_S = 300


@dataclass
class Row:
    figure: str
    target: str
    measured: str
    is_met: bool | None = None

    def __str__(self) -> str:
        return f"| {self.figure} | {self.measured} |"


def every(seconds: int) -> Json:
    return {"triggeringCriteria": {"periodicReport": {"triggerId": f"every-{seconds}s", "periodicReport": seconds}}}


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return int(probe.getsockname()[1])


class Process:
    def __init__(self, command: list[str | Path], log: Path) -> None:
        self.log = log
        with log.open("w") as errors:
            self.child = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=errors, stderr=errors)

    def close(self) -> None:
        self.child.terminate()
        self.child.wait()

    def wait_until(self, holds: Callable[[], object]) -> None:
        deadline = time.monotonic() + PATIENCE_S
        while not holds():
            if self.child.poll() is not None or time.monotonic() > deadline:
                raise RuntimeError(f"waited in vain for {self.child.args!r}:\n{self.log.read_text()[-2000:]}")
            time.sleep(0.01)

    def counter(self, files: str, name: str) -> int:
        texts = (path.read_text() for path in Path(f"/proc/{self.child.pid}").glob(files))
        return sum(int(number) for text in texts for number in re.findall(rf"^{name}:\s*(\d+)", text, re.MULTILINE))

    def resident(self) -> int:
        return self.counter("smaps_rollup", "Rss") * 1024

    def allocated(self) -> int:
        """What is resident and not a page of a file, which the kernel could take back."""
        return self.counter("smaps_rollup", "Anonymous") * 1024

    def peak_resident(self) -> int:
        return self.counter("status", "VmHWM") * 1024

    def written(self) -> int:
        return self.counter("io", "write_bytes")

    def wake_ups(self) -> int:
        return self.counter("task/*/status", "voluntary_ctxt_switches")

    def processor_s(self) -> float:
        user, system = Path(f"/proc/{self.child.pid}/stat").read_text().split()[13:15]
        return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


class Agent(Process):
    def __init__(self, lmc: Path, folder: Path, under: Sequence[str] = ()) -> None:
        """`under` is a command that becomes the agent."""
        super().__init__([*under, lmc, "run", "--config", folder / "lmc.toml"], folder / "lmc.log")
        self.control = socket.socket(socket.AF_UNIX)
        # By way of the open folder, since a socket's address is short.
        place = os.open(folder, os.O_PATH)
        self.wait_until(lambda: self.control.connect_ex(f"/proc/self/fd/{place}/lmc.sock") == 0)
        os.close(place)
        self.answers = self.control.makefile()

    def close(self) -> None:
        self.answers.close()
        self.control.close()
        super().close()

    def say(self, **message: str) -> Json:
        self.control.sendall(json.dumps(message).encode() + b"\n")
        return dict(json.loads(self.answers.readline()))

    def count(self, name: str) -> int:
        return int(self.say(command="status")[name])

    def wait_until_configured(self) -> None:
        self.wait_until(lambda: (status := self.say(command="status"))["criteria"] and status["link"] == "on-network")


class Rig(ExitStack):
    """Everything that it starts ends with it."""

    def __init__(self, binaries: Path, drive: Drive, folder: Path) -> None:
        super().__init__()
        self.lmc, self.full_lmc, self.lms = binaries / "device/lmc", binaries / "lmc", binaries / "lms"
        self.modem_manager_lmc, self.sip_lmc = binaries / "modem-manager/lmc", binaries / "sip/lmc"
        self.drive, self.folder = drive, folder

    def new_folder(self) -> Path:
        folder = Path(mkdtemp(dir=self.folder))
        (folder / "token").write_text("token-of-the-benchmark")
        return folder

    def start(self, *command: str | Path) -> Process:
        return self.enter_context(closing(Process(list(command), self.new_folder() / "log")))

    def peer(self, reporting: Json) -> Peer:
        return self.enter_context(closing(Peer(reporting)))

    def link(self, round_trip_s: float = 0, bits_per_s: float = float("inf")) -> Link:
        return self.enter_context(closing(Link(round_trip_s, bits_per_s)))

    def receiver(self) -> tuple[int, str]:
        """A pty: the end to write to, and the path to read from."""
        ends = os.openpty()
        tty.setraw(ends[1])
        for end in ends:
            self.callback(os.close, end)
        return ends[0], os.ttyname(ends[1])

    def serve(self, config: Path) -> tuple[Process, int]:
        """Starts lms, and returns its port too."""
        lms = self.start(self.lms, "serve", "--config", config)
        listening = re.compile(r"listening on \S+:(\d+)\s")
        lms.wait_until(lambda: listening.search(lms.log.read_text()))
        return lms, int(listening.findall(lms.log.read_text())[0])

    def fetching_server(self) -> tuple[Process, int]:
        """An lms that asks for all history, and for no live report; and its port."""
        folder = self.new_folder()
        (folder / "dispatch.token").write_text(DISPATCH_TOKEN)
        (folder / "reporting.json").write_text(json.dumps(every(3600)))
        (folder / "lms.toml").write_text(
            f"""listen = "127.0.0.1:0"
            reporting = "reporting.json"
            fetch-history = true
            user = [
                {{ mc-service-ids = ["{USER}"], token-file = "token" }},
                {{ mc-service-ids = ["sip:dispatch@example.org"], token-file = "dispatch.token", may-locate = ["*"] }},
            ]"""
        )
        return self.serve(folder / "lms.toml")

    def agent(
        self, folder: Path, port: int, *, source: str = "", link: Link | None = None, polls: bool = False, keys: str = ""
    ) -> Agent:
        """Without a `source` its receiver is silent. With a `link`, calls and callbacks go over that."""
        port = link.to_server(port) if link else port
        if polls:
            keys += "\ncallback.enabled = false"
        elif link:
            own = free_port()
            keys += f'\ncallback = {{ listen = "127.0.0.1:{own}", advertise = "127.0.0.1:{link.to_device(own)}" }}'
        (folder / "lmc.toml").write_text(
            f"""identity = {{ mc-service-ids = ["{USER}"], ue-label = "Ambulance 7" }}
            gnss = {{ source = {json.dumps(source or self.receiver()[1])}, speed = "max" }}
            server = {{ api-root = "http://127.0.0.1:{port}", token-file = "token" }}
            {keys}"""
        )
        return self.enter_context(closing(Agent(self.lmc, folder)))

    def fill(self, reports: int) -> tuple[Path, int]:
        """Has an agent store a report a second of the drive. Returns its folder and its peak memory."""
        folder = self.new_folder()
        log = folder / "drive.nmea"
        self.drive.write_epochs(log, reports)
        with closing(self.agent(folder, self.peer(every(1)).server_port)) as agent:
            agent.wait_until_configured()
        # A port that is bound and not listening refuses every call.
        with socket.socket() as nobody:
            nobody.bind(("127.0.0.1", 0))
            with closing(self.agent(folder, nobody.getsockname()[1], source=str(log))) as agent:
                agent.wait_until(lambda: agent.count("reports") >= reports)
                peak = agent.peak_resident()
        log.unlink()
        return folder, peak

"""A bed for one build and one drive, and what the kernel says of a process."""

import os
from dataclasses import dataclass
from pathlib import Path

from ..bed import ROOT, Bed, Json, Process, free_port
from ..link import Link
from ..nmea import Pty
from ..programs import Agent, Server, configure_agent, configure_server, every
from .drive import Drive
from .peer import Peer

MB = 1_000_000


@dataclass
class Row:
    figure: str
    target: str
    measured: str
    is_met: bool | None = None


def resident(process: Process) -> int:
    return process.counter("smaps_rollup", "Rss") * 1024


def allocated(process: Process) -> int:
    """What is resident and not a page of a file, which the kernel could take back."""
    return process.counter("smaps_rollup", "Anonymous") * 1024


def peak_resident(process: Process) -> int:
    return process.counter("status", "VmHWM") * 1024


def processor_s(process: Process) -> float:
    user, system = Path(f"/proc/{process.pid}/stat").read_text().split()[13:15]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


class Rig(Bed):
    patience_s, poll_s = 300, 0.01

    def __init__(self, binaries: Path, drive: Drive, *, is_short: bool) -> None:
        # Not in /tmp, which may be memory, where a write costs nothing.
        super().__init__(ROOT / "target", "bench-")
        self.binaries, self.drive, self.is_short = binaries, drive, is_short
        self.lmc, self.full_lmc, self.lms = self.build("device"), binaries / "lmc", binaries / "lms"

    def build(self, name: str) -> Path:
        """The full lmc stands in for a build that is missing, and the table's head says so."""
        return it if (it := self.binaries / name / "lmc").exists() else self.binaries / "lmc"

    def scaled(self, size: int) -> int:
        return size // 50 if self.is_short else size

    def fetching_server(self) -> Server:
        """An lms that asks for all history, and for no live report."""
        config = configure_server(self.new_folder() / "lms.toml", "127.0.0.1:0", every(3600), "fetch-history = true")
        return Server(self, config)

    def peer(self, reporting: Json) -> Peer:
        self.serve(peer := Peer(reporting))
        return peer

    def agent(
        self,
        folder: Path,
        port: int,
        *,
        source: str = "",
        link: Link | None = None,
        polls: bool = False,
        keys: str = "",
    ) -> Agent:
        """Without a `source` its receiver is silent. With a `link`, calls and callbacks go over that."""
        port = link.to_server(port) if link else port
        if polls:
            keys += "\ncallback.enabled = false"
        elif link:
            own = free_port()
            keys += f'\ncallback = {{ listen = "127.0.0.1:{own}", advertise = "127.0.0.1:{link.to_device(own)}" }}'
        keys += (
            f'\nidentity.ue-label = "Ambulance 7"\ngnss = {{ source = "{source or Pty(self).path}", speed = "max" }}'
        )
        agent = Agent(self, configure_agent(folder / "lmc.toml", f"http://127.0.0.1:{port}", keys))
        agent.wait("runs", bool)
        return agent

    def fill(self, reports: int) -> tuple[Path, int]:
        """Has an agent store a report a second of the drive. Returns its folder and its peak memory."""
        folder = self.new_folder()
        log = folder / "drive.nmea"
        self.drive.write_epochs(log, reports)
        agent = self.agent(folder, self.peer(every(1)).server_port)
        agent.wait_until_configured()
        agent.stop()
        agent = self.agent(folder, self.refusing_port(), source=str(log))
        agent.wait("has made every report", lambda it: it["reports"] >= reports)
        peak = peak_resident(agent)
        agent.stop()
        log.unlink()
        return folder, peak

"""Thousands of devices against lms."""

import json
import resource
from collections.abc import Iterator

from ..bed import Json, Word, attempt, edit, run
from ..programs import Server, every, write_json
from .rig import Rig, Row, processor_s


def start_server(rig: Rig, devices: int, speed: int, *, polls: bool = False) -> tuple[Server, list[Word]]:
    """Gives an lms that asks for a report a second, and the command of a fleet for it."""
    files, log = rig.folder / "fleet", rig.folder / "drive.nmea"
    rig.drive.write_epochs(log, len(rig.drive.epochs))
    command = rig.full_lmc, "fleet", f"--devices={rig.scaled(devices)}"
    run(*command, log, "--init", files, *["--no-callbacks"] * polls)
    write_json(files / "reporting.json", every(1))
    edit(files / "lms.toml", ":8480", ":0")
    lms, agents = Server(rig, files / "lms.toml"), files / "lmc.toml"
    edit(agents, ":8480", f":{lms.port}")
    edit(agents, "speed = 1", f"speed = {speed}")
    return lms, [*command, "--config", agents]


def run_fleet(rig: Rig, devices: int, speed: int, *flags: str, polls: bool = False) -> Json:
    """The fleet's summary, with what the server's store holds and the cores that each side used."""
    lms, command = start_server(rig, devices, speed, polls=polls)
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    done = attempt(*command, "--json", *flags)
    fleet_s = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before
    assert done.stdout, f"the fleet did not run: {done.stderr}"
    summary = dict(json.loads(done.stdout))
    summary |= {"lms_cores": processor_s(lms) / summary["seconds"], "fleet_cores": fleet_s / summary["seconds"]}
    lms.stop()
    (summary["held"],) = lms.query("SELECT count(*) FROM reports WHERE id IS NOT NULL")
    return summary


def fleet(rig: Rig, devices: int = 1000, *, polls: bool = False) -> Iterator[Row]:
    it = run_fleet(rig, devices, 1, "--duration=40s", "--drop=10s..40s", polls=polls)
    left = f"{it['stored']} left on the devices, " * polls
    yield Row(
        f"{devices:,} devices {'that poll' if polls else 'at 1 Hz'} lose the network together for 30 s",
        "nothing lost, and all history fetched",
        f"{it['lost']} lost, {left}and `lms` holds {it['held']:,} of {it['reports']:,} reports "
        f"{it['seconds'] - 40:.1f} s after their return",
        it["lost"] == it["stored"] == 0 and it["held"] == it["reports"] and it["connected"] == devices,
    )


def server(rig: Rig) -> Iterator[Row]:
    it = run_fleet(rig, 1000, 20, "--duration=5s")
    yield Row(
        "Reports that `lms` takes from 1,000 devices that overload it",
        "",
        f"{it['held'] / it['seconds']:,.0f} a second, {it['live'] / it['held']:.0%} of them live, {it['lost']} lost; "
        f"`lms` used {it['lms_cores']:.2f} cores and the fleet {it['fleet_cores']:.2f}",
    )

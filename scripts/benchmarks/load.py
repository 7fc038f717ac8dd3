"""Thousands of devices against lms."""

import json
import resource
import sqlite3
import subprocess
from collections.abc import Iterator
from contextlib import closing

from .peer import Json
from .rig import Rig, Row, every


def run_fleet(rig: Rig, devices: int, speed: int, *flags: str, polls: bool = False) -> Json:
    """The fleet's summary, with what the server's store holds and the cores that each side used."""
    files, log = rig.folder / "fleet", rig.folder / "drive.nmea"
    rig.drive.write_epochs(log, len(rig.drive.epochs))
    command = [str(rig.full_lmc), "fleet", f"--devices={devices}"]
    init = [*command, str(log), "--init", str(files)] + ["--no-callbacks"] * polls
    subprocess.run(init, check=True, stdout=subprocess.DEVNULL)
    (files / "reporting.json").write_text(json.dumps(every(1)))
    server, agents = files / "lms.toml", files / "lmc.toml"
    server.write_text(server.read_text().replace(":8480", ":0"))
    lms, port = rig.serve(server)
    agents.write_text(agents.read_text().replace(":8480", f":{port}").replace("speed = 1", f"speed = {speed}"))

    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    done = subprocess.run([*command, "--config", agents, "--json", *flags], check=False, stdout=subprocess.PIPE)
    fleet_s = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before
    if not done.stdout:
        raise RuntimeError("the fleet did not run")
    summary = dict(json.loads(done.stdout))
    summary |= {"lms_cores": lms.processor_s() / summary["seconds"], "fleet_cores": fleet_s / summary["seconds"]}
    lms.close()
    with closing(sqlite3.connect(files / "lms.db")) as store:
        (summary["held"],) = store.execute("SELECT count(*) FROM reports WHERE id IS NOT NULL").fetchone()
    return summary


def fleet(rig: Rig) -> Iterator[Row]:
    it = run_fleet(rig, 1000, 1, "--duration=40s", "--drop=10s..40s")
    yield Row(
        "1,000 devices at 1 Hz lose the network together for 30 s",
        "nothing lost",
        f"{it['lost']} lost, and `lms` holds {it['held']:,} of {it['reports']:,} reports "
        f"{it['seconds'] - 40:.1f} s after their return",
        it["lost"] == 0 and it["held"] == it["reports"] and it["connected"] == 1000,
    )


def fleet_behind_nat(rig: Rig) -> Iterator[Row]:
    it = run_fleet(rig, 2000, 1, "--duration=40s", "--drop=10s..40s", polls=True)
    yield Row(
        "2,000 devices that poll lose the network together for 30 s",
        "nothing lost, and all history fetched",
        f"{it['lost']} lost, {it['stored']} left on the devices, and `lms` holds {it['held']:,} of "
        f"{it['reports']:,} reports {it['seconds'] - 40:.1f} s after their return",
        it["lost"] == it["stored"] == 0 and it["held"] == it["reports"] and it["connected"] == 2000,
    )


def server(rig: Rig) -> Iterator[Row]:
    it = run_fleet(rig, 1000, 20, "--duration=5s")
    yield Row(
        "Reports that `lms` takes from 1,000 devices that overload it",
        "",
        f"{it['held'] / it['seconds']:,.0f} a second, {it['live'] / it['held']:.0%} of them live, {it['lost']} lost; "
        f"`lms` used {it['lms_cores']:.2f} cores and the fleet {it['fleet_cores']:.2f}",
    )

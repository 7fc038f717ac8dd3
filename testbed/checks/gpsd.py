"""The agent waits for a real gpsd, gets the fixes of the log that gpsfake plays, and finds gpsd after a restart."""

import shutil

from ..bed import ROOT, SHARED, Bed, Json, Process, edit, free_port, run
from ..programs import Agent, Server, json_lines, says


def check(bed: Bed, agent: Agent, port: int, journey: str) -> None:
    log = SHARED / f"nmea/journeys/{journey}.nmea"
    fixes = json_lines(run(bed.lmc, "fixes", log))
    before = agent.wait("says that gpsd is away", lambda it: says(it, "cannot open gpsd://"))["gnss"]["fixes"]

    def is_of_the_log(fix: Json) -> bool:
        at_that_time = (it for it in fixes if it["time"] == fix["time"])
        return any(all(abs(it[name] - fix[name]) < 1e-6 for name in ("lat", "lon")) for it in at_that_time)

    gpsd = Process(bed, "gpsd", "gpsfake", "--quiet", "--singleshot", "--cycle", "0.005", "--port", str(port), log)
    agent.wait(
        f"has a fix of {journey}",
        lambda it: (
            it["gnss"]["fixes"] > before + 20 and not says(it, "gpsd") and it["fix"] and is_of_the_log(it["fix"])
        ),
    )
    gpsd.stop()


with Bed() as bed:
    shutil.copytree(ROOT / "config", ".", dirs_exist_ok=True)
    edit("lms.toml", ":8480", ":0")
    edit("lmc.toml", ":8480", f":{Server(bed, 'lms.toml').port}")
    port = free_port()
    edit("lmc.toml", "^source = .*", f"source = 'gpsd://127.0.0.1:{port}'\nnot-before = 1980-01-01")
    agent = Agent(bed, "lmc.toml")
    for journey in "drive-past-midnight", "drive-with-gaps":
        check(bed, agent, port, journey)

"""The files of `lms init`, and a device with them whose receiver gives a fix only when told to."""

from pathlib import Path

from .bed import Bed, Json, Word, edit, run
from .nmea import epoch, north
from .programs import Agent, is_on_network, json_lines, write_json

DEVICE = Path("site/device/lmc.toml")
# For `lmc ask`.
AS_DISPATCHER = "--ca-file=site/ca.pem", "--token-file=site/dispatch.token"


def init(
    bed: Bed, reporting: Json | None, *flags: str, folder: Word = "site", source: str = "-", keys: str = ""
) -> None:
    """`keys` are for the device's [server]."""
    run(bed.lms, "init", folder, *flags)
    if reporting:
        write_json(f"{folder}/reporting.json", reporting)
    edit(f"{folder}/device/lmc.toml", r"^source = .*", f'source = "{source}"')
    edit(f"{folder}/device/lmc.toml", r"^\[server\]$", f"[server]\n{keys}")


def drive(agent: Agent, fixes: range) -> None:
    """Fixes 20 s and 250 m apart, so that each is a report."""
    agent.feed("".join(epoch(20 * number, north(250 * number), 24.3) for number in fixes))


def store(agent: Agent, fixes: int) -> None:
    """Drives with no network, which then returns."""
    agent.lmc("event", "link-down")
    drive(agent, range(fixes))
    agent.wait("has stored them", lambda it: it["fixes"] == fixes and it["stored"] >= fixes, within_s=120)
    agent.lmc("event", "link-up")
    agent.wait("is back", is_on_network)


def check_newest_first(history: str, least: int) -> None:
    times = [it["time"] for it in json_lines(history)]
    assert len(times) >= least and times == sorted(times, reverse=True), (len(times), times[:5])

"""Storing history, and handing it over."""

import random
import shutil
import time
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from statistics import median

from ..bed import Json
from ..link import Link
from ..programs import Agent, every
from .rig import MB, Rig, Row, peak_resident

STATUS: Json = {"requestHistoryStatus": True}
HISTORY: Json = {"requestLocationHistory": {}}
CANCEL: Json = {"ext": {"cancelHistory": True}}


def copy(rig: Rig, folder: Path) -> Path:
    return Path(shutil.copytree(folder, rig.new_folder(), dirs_exist_ok=True))


def hand_over(rig: Rig, folder: Path, link: Link | None, *, polls: bool = False) -> tuple[Agent, float]:
    """Returns the agent once lms has its whole store, and the seconds since lms asked for it."""
    lms = rig.fetching_server()
    agent = rig.agent(folder, lms.port, link=link, polls=polls)
    lms.wait_to_say("for its stored reports")
    start = time.monotonic()
    agent.wait("has drained", lambda it: it["delivered_history"] and not it["stored"])
    return agent, time.monotonic() - start


def drain(rig: Rig) -> Iterator[Row]:
    folder, _ = rig.fill(rig.scaled(50_000))
    port = rig.fetching_server().port
    single = rig.agent(copy(rig, folder), port, link=Link(rig, 0.1), keys="history.max-page-reports = 1")
    single.wait("has begun", lambda it: it["delivered_history"])
    start = time.monotonic()
    single.wait("has sent 50 more", lambda it: it["delivered_history"] > 50)
    baseline = 50 / (time.monotonic() - start)
    single.stop()

    for way in "callback", "poll":
        link = Link(rig, 0.1)
        agent, took = hand_over(rig, copy(rig, folder), link, polls=way == "poll")
        reports = agent.count("delivered_history")
        rate = reports / took
        yield Row(
            f"Draining 50,000 reports at 100 ms round trip, by {way}, against one request a report",
            "1,000 times one request a report",
            f"{rate / baseline:,.0f} times as fast: {took:.1f} s, {rate:,.0f} reports/s against {baseline:.1f}",
            rate / baseline >= 1000,
        )
        yield size_row(f"Those 50,000 on the wire, with HTTP, by {way}", link.bytes / reports, 25)


def size_row(figure: str, size: float, most: int) -> Row:
    return Row(figure, f"{most} bytes a report", f"{size:.1f} bytes a report", size <= most)


def bytes_a_report(rig: Rig) -> Iterator[Row]:
    folder, _ = rig.fill(len(rig.drive.epochs))
    on_disk = sum(path.stat().st_size for path in folder.glob("lmc.db*"))
    for way in "callback", "poll":
        link = Link(rig, 0.1)
        reports = hand_over(rig, copy(rig, folder), link, polls=way == "poll")[0].count("delivered_history")
        yield size_row(f"The drive alone on the wire, with HTTP, by {way}", link.bytes / reports, 25)
    yield size_row("The drive in the store", on_disk / reports, 70)


def million(rig: Rig) -> Iterator[Row]:
    (small, _), (large, storing) = rig.fill(rig.scaled(10_000)), rig.fill(rig.scaled(1_000_000))
    (small_status, small_page), (status, page) = answer_times(rig, [small, large])
    ratio = max(status / small_status, page / small_page)
    yield Row(
        "Status and first page with 1,000,000 stored, against 10,000",
        "twice the time with 10,000",
        f"{ratio:.2f} times as long: {status * 1e3:.2f} and {page * 1e3:.2f} ms, "
        f"against {small_status * 1e3:.2f} and {small_page * 1e3:.2f}",
        ratio <= 2,
    )
    agent, took = hand_over(rig, large, None)
    draining = peak_resident(agent)
    yield Row(
        "Peak memory storing and draining 1,000,000",
        "16 MB",
        f"{storing / MB:.1f} MB storing, {draining / MB:.1f} MB draining (in {took:.0f} s)",
        max(storing, draining) <= 16 * MB,
    )


def answer_times(rig: Rig, folders: list[Path]) -> list[tuple[float, float]]:
    """Each agent's median time for a status and for a first page. They take turns, to share any noise."""
    peers = [rig.peer(every(3600)) for _ in folders]
    agents = [rig.agent(folder, peer.server_port) for folder, peer in zip(folders, peers, strict=True)]
    for agent, peer in zip(agents, peers, strict=True):
        peer.takes_pages = False
        agent.wait_until_configured()
    callers = [rig.enter_context(closing(peer.caller())) for peer in peers]
    times: list[tuple[list[float], list[float]]] = [([], []) for _ in folders]
    for _ in range(25):
        for peer, caller, (statuses, pages) in zip(peers, callers, times, strict=True):
            for request, taken in (STATUS, statuses), (HISTORY, pages):
                time.sleep(0.03)
                taken.append(peer.ask(caller, request)[0])
    for agent in agents:
        agent.stop()
    return [(median(statuses), median(pages)) for statuses, pages in times]


def slow_link(rig: Rig) -> Iterator[Row]:
    folder, _ = rig.fill(50_000)
    peer = rig.peer({"triggeringCriteria": {"signallingEvent": {"groupCallNonEmergency": {"triggerId": "call"}}}})
    agent = rig.agent(folder, peer.server_port, link=Link(rig, 0.1, 64_000))
    agent.wait("is configured", lambda it: it["criteria"] == ["call"])
    caller, pauses = rig.enter_context(closing(peer.caller())), random.Random(1)

    def live_delay() -> float:
        time.sleep(pauses.random())
        arrived, start = len(peer.live), time.monotonic()
        agent.say(event="group-call")
        agent.wait_for("the report arrives", lambda: len(peer.live) > arrived)
        return peer.live[arrived] - start

    def cancel_delay() -> float:
        """Until the confirmation and the last page are both there."""
        caller.close()  # The agent may have closed it as idle.
        peer.ask(caller, HISTORY)
        time.sleep(2 + pauses.random())
        start = time.monotonic()
        took, answer = peer.ask(caller, CANCEL)
        assert answer["ext"]["historyCancelled"]["remaining"], "the transfer was over before the cancel"
        time.sleep(2)
        return max(took, peer.pages[-1] - start)

    idle_live = median(live_delay() for _ in range(5))
    idle_cancel = median(peer.ask(caller, CANCEL)[0] for _ in range(5))
    peer.ask(caller, HISTORY)
    live = max(live_delay() for _ in range(20))
    cancel = max(cancel_delay() for _ in range(5))
    cases = ("Live report", 20, live, idle_live), ("Cancel to last page", 5, cancel, idle_cancel)
    for figure, trials, worst, idle in cases:
        yield Row(
            f"{figure} during a drain at 64 kbit/s, against an idle link",
            "1.5 s more than on an idle link",
            f"{worst - idle:.2f} s more in the worst of {trials}: {worst:.2f} s against {idle:.2f}",
            worst - idle <= 1.5,
        )

"""What an agent costs while nothing much happens."""

import socket
import time
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from ..bed import Process, free_port, run
from ..nmea import Pty
from ..programs import Agent, every
from .rig import MB, Rig, Row, allocated, resident

WARM_UP_S = 5
SAMPLE_S = 90
# Between two checks of a silent receiver, and before an idle connection is closed.
NO_TIMER_S = (22, 47)
DAY_S = 86_400


def bytes_written(agent: Agent) -> int:
    return agent.counter("io", "write_bytes")


def start_gpsd(rig: Rig) -> tuple[Process, Pty, socket.socket]:
    """Returns it with its receiver, and a client that watches it."""
    receiver, port = Pty(rig), free_port()
    gpsd = Process(rig, "gpsd", "gpsd", "-N", "-n", "-b", "-S", str(port), receiver.path)
    client = rig.enter_context(socket.socket())
    gpsd.wait_for("listens", lambda: client.connect_ex(("127.0.0.1", port)) == 0)
    client.sendall(b'?WATCH={"enable":true,"json":true}\n')
    return gpsd, receiver, client


def start_agent(rig: Rig, period_s: int, keys: str = "") -> tuple[Agent, Pty]:
    receiver = Pty(rig)
    agent = rig.agent(rig.fill(10_000)[0], rig.peer(every(period_s)).server_port, source=receiver.path, keys=keys)
    agent.wait("is configured", lambda it: it["criteria"] == [f"every-{period_s}s"])
    return agent, receiver


def steady(rig: Rig) -> Iterator[Row]:
    """Six processes side by side, since all of this is waiting."""
    (healthy, a), (often, b), (seldom, c) = (start_agent(rig, period_s) for period_s in (1, 1, 30))
    sparing, e = start_agent(rig, 1, "store.sync-within = '30s'")
    for agent in often, seldom, sparing:
        agent.say(event="link-down")
    gpsd, d, client = start_gpsd(rig)
    idle = rig.agent(rig.new_folder(), rig.peer(every(3600)).server_port)

    start, heard, wake_ups = time.monotonic(), b"", []
    totals: dict[Agent, set[int]] = {seldom: set(), sparing: set()}
    for second, epoch in enumerate(islice(rig.drive.seconds(), WARM_UP_S + SAMPLE_S)):
        if second == WARM_UP_S:
            before = {agent: (bytes_written(agent), agent.count("reports")) for agent in (healthy, often)}
        if second >= WARM_UP_S:
            for agent, seen in totals.items():
                seen.add(bytes_written(agent))
        wake_ups.append(idle.counter("task/*/status", "voluntary_ctxt_switches"))
        for receiver in a, b, c, d, e:
            receiver.feed(epoch)
        time.sleep(max(0, start + second + 1 - time.monotonic()))
        heard += client.recv(1 << 16)
    assert b'"lat"' in heard and healthy.count("fixes") >= SAMPLE_S, "the feed gave no fixes"
    spent = {
        it: (bytes_written(it) - written, it.count("reports") - reports) for it, (written, reports) in before.items()
    }
    # With so few reports, one that is made and not yet written would skew the mean. So count the writes.
    spent.update({agent: (max(seen) - min(seen), len(seen) - 1) for agent, seen in totals.items()})

    ours, theirs = resident(healthy), resident(gpsd)
    measured = (
        f"{ours / theirs:.2f} times as much: {ours / MB:.1f} MB against {theirs / MB:.1f}; "
        f"without mapped files, {allocated(healthy) / MB:.1f} against {allocated(gpsd) / MB:.1f}"
    )
    yield Row("Resident memory at 1 Hz, against gpsd", "1.9 times gpsd's", measured, ours <= 1.9 * theirs)
    written, reports = spent[healthy]
    yield Row("Disk writes on a healthy link", "none", f"{written:,} bytes in {reports} reports", written == 0)
    first, last = NO_TIMER_S
    woken, in_all = wake_ups[last] - wake_ups[first], wake_ups[-1] - wake_ups[-SAMPLE_S]
    measured = f"{woken} in {last - first} s; with its timers, {in_all} in {SAMPLE_S} s"
    yield Row("Wake-ups with no input and no timer due", "none", measured, woken == 0)
    for agent, period_s in (often, 1), (seldom, 30):
        written, reports = spent[agent]
        assert written, "this file system does not count writes"
        measured = f"{written / reports * DAY_S / period_s / MB:,.0f} MB: {written / reports:,.0f} bytes a report"
        yield Row(f"Written to disk in a day off network, at a {period_s} s period", "", measured)
    written, commits = spent[sparing]
    a_day = written / commits * DAY_S / 30
    measured = f"{a_day / MB:,.0f} MB: {written / commits:,.0f} bytes a commit"
    yield Row('The same at a 1 s period, with `sync-within = "30s"`', "60 MB", measured, a_day <= 60 * MB)


def size(rig: Rig) -> Iterator[Row]:
    def stripped_bytes(build: str) -> int:
        run("strip", "-o", "lmc", rig.binaries / build / "lmc")
        return Path("lmc").stat().st_size

    length = stripped_bytes("device")
    yield Row("A device's `lmc`, stripped", "7.1 MB", f"{length / MB:.2f} MB", length <= 7.1 * MB)
    yield Row("The same with `modem-manager`", "", f"{stripped_bytes('modem-manager') / MB:.2f} MB")
    added = stripped_bytes("sip") - length
    yield Row("What `sip` adds to a device's `lmc`", "0.6 MB", f"{added / MB:.2f} MB", added <= 0.6 * MB)
    full = stripped_bytes(".")
    # It holds a device's build, and may add 3.5 MB to that one's bound.
    yield Row("The default `lmc`, stripped", "10.6 MB", f"{full / MB:.2f} MB", full <= 10.6 * MB)

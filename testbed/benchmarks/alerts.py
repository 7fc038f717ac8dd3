"""How long an alert takes to reach the server."""

import random
import time
from collections.abc import Iterator
from statistics import median

from ..link import Link
from ..programs import every, is_on_network
from .rig import Rig, Row

ROUND_TRIP_S = 0.1


def delay(rig: Rig) -> Iterator[Row]:
    peer = rig.peer(every(1) | {"ext": {"historyUpload": "AUTOMATIC"}})
    peer.takes_pages = False
    agent = rig.agent(rig.fill(1000)[0], peer.server_port, link=Link(rig, ROUND_TRIP_S))
    agent.wait_until_configured()
    pauses = random.Random(1)

    def measure(silence_s: float) -> float:
        agent.wait("is on network", is_on_network)
        time.sleep(0.3 + pauses.random() / 2)
        peer.is_silent = silence_s > 0
        arrived, start = len(peer.alerts), time.monotonic()
        agent.say(event="emergency-alert")
        if silence_s:
            time.sleep(silence_s)
            peer.is_silent, start = False, time.monotonic()
        agent.wait_for("the alert arrives", lambda: len(peer.alerts) > arrived)
        return peer.alerts[arrived] - start

    cases = [
        ("An alert on a link that works", 1, [measure(0) for _ in range(30)]),
        ("An alert after a silent outage", 5, [measure(0.5 + n / 2) for n in range(8)]),
    ]
    for figure, bound_s, delays in cases:
        measured = f"median {median(delays):.2f} s, worst of {len(delays)} {max(delays):.2f} s"
        yield Row(figure, f"{bound_s} s and a round trip", measured, max(delays) <= bound_s + ROUND_TRIP_S)

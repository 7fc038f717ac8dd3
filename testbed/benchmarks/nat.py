"""A device that the server cannot call: how soon a request reaches it, and what its SIM pays for."""

import random
import time
from collections.abc import Iterator
from contextlib import closing
from http.client import HTTPConnection
from itertools import islice
from pathlib import Path
from statistics import median

from .. import sites
from ..bed import edit, wait_for
from ..link import Link
from ..network import Host
from ..nmea import Pty
from ..programs import DISPATCHER, USER, Agent, Server, every, is_on_network, post
from .rig import MB, Rig, Row

DAY_S = 86_400
MONTH_DAYS = 30
POLL_S = 55
RENEWAL_S = 1800
# Just after each of the first four polls has ended.
SAMPLES_S = [POLL_S * poll + 2 for poll in range(1, 5)]


def request_delay(rig: Rig) -> Iterator[Row]:
    by_poll, by_callback = (request_delays(rig, polls) for polls in (True, False))
    more = median(by_poll) - median(by_callback)
    yield Row(
        "From a request at `lms` to the device, by poll against by callback",
        "within 50 ms of a callback",
        f"{median(by_poll) * 1e3:.0f} ms against {median(by_callback) * 1e3:.0f}; at worst {max(by_poll) * 1e3:.0f}",
        more <= 0.05,
    )


def request_delays(rig: Rig, polls: bool) -> list[float]:
    port = rig.fetching_server().port
    agent = rig.agent(rig.new_folder(), port, link=Link(rig, 0.1), polls=polls)
    agent.wait_until_configured()
    request = {
        "mclocClientID": "benchmark",
        "locationNotificationUri": "https://no-callbacks.invalid/poll",
        "mcServiceIds": [USER],
        "refresh": True,
    }
    requester, pauses, delays = rig.enter_context(closing(HTTPConnection("127.0.0.1", port))), random.Random(1), []
    for _ in range(26):
        time.sleep(0.2 + pauses.random() / 2)
        reports, start = agent.count("reports"), time.monotonic()
        post(requester, DISPATCHER, "/lms-information/v1/requests", request)
        wait_for("the request reaches the device", lambda: agent.count("reports") > reports, 30, 0.001)  # noqa: B023
        delays.append(time.monotonic() - start)
    # The first callback pays for its connection.
    return delays[1:]


class Site:
    """What `lms init` writes, running in a network namespace that carries nothing else."""

    def __init__(self, rig: Rig, period_s: int | None) -> None:
        site, host, self.receiver = rig.new_folder() / "site", Host(rig), Pty(rig)
        host.ip("link set lo mtu 1400")
        reporting = every(period_s) if period_s else {"triggeringCriteria": {}}
        sites.init(rig, reporting, "--host=localhost", folder=site, source=self.receiver.path)
        edit(site / "device/lmc.toml", r"\Z", "\n[callback]\nenabled = false\n")
        self.lms = Server(rig, site / "lms.toml", host=host)
        self.agent = Agent(rig, site / "device/lmc.toml", host=host, is_started=False)
        # An agent renews its registration a minute after a restart, and otherwise every half hour.
        if not period_s:
            self.start().stop()

    def start(self) -> Agent:
        self.agent.start()
        self.agent.wait("is on network", is_on_network)
        return self.agent

    def ip_bytes(self) -> int:
        """Both ways, since both ends send from this namespace."""
        lines = Path(f"/proc/{self.lms.pid}/net/netstat").read_text().splitlines()
        names, values = (line.split() for line in lines if line.startswith("IpExt:"))
        return int(values[names.index("OutOctets")])


def data_use(rig: Rig) -> Iterator[Row]:
    """Three sites side by side, since all of this is waiting."""
    periods = [None, 10, 60]
    places = [Site(rig, period_s) for period_s in periods]
    agents = [site.start() for site in places]
    start, samples = time.monotonic(), []
    for second, epoch in enumerate(islice(rig.drive.seconds(), SAMPLES_S[-1] + 1)):
        time.sleep(max(0, start + second - time.monotonic()))
        if second in SAMPLES_S:
            samples.append(
                [(it.ip_bytes(), agent.count("delivered_live")) for it, agent in zip(places, agents, strict=True)]
            )
        if second == SAMPLES_S[0]:
            # This closes idle connections, so the renewal must open one, as it would after half an hour.
            agents[0].say(event="link-up")
        for site in places:
            site.receiver.feed(epoch)
    if problems := [problem for agent in agents for problem in agent.status()["problems"]]:
        raise RuntimeError(f"the agents have problems: {problems}")

    idle = [sample[0][0] for sample in samples]
    # The renewal's connection is closed 75 s later, during the second poll.
    poll = idle[3] - idle[2]
    renewal = idle[2] - idle[0] - 2 * poll
    day = poll * DAY_S / POLL_S + renewal * DAY_S / RENEWAL_S
    yield Row(
        "An idle poll, with TLS and a token from `lms init`",
        "1 MB a day",
        f"{day / MB:.2f} MB: {poll:,.0f} bytes a poll, and {renewal:,.0f} a renewal of the registration",
        day <= MB,
    )
    for period_s, first, last in zip(periods, samples[0], samples[-1], strict=True):
        if period_s:
            size = (last[0] - first[0] - 3 * poll) / (last[1] - first[1])
            month = size * DAY_S / period_s * MONTH_DAYS
            yield Row(
                f"A live report every {period_s} s, with TCP and TLS",
                "",
                f"{size:,.0f} bytes; {month / MB:.0f} MB a month, or {(month + day * MONTH_DAYS) / MB:.0f} with the poll",
            )

"""A device that the server cannot call: how soon a request reaches it, and what its SIM pays for."""

import json
import random
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import closing
from http.client import HTTPConnection
from itertools import islice
from statistics import median

from .. import sites
from ..bed import edit, wait_for
from ..link import Link
from ..network import Host
from ..nmea import Pty
from ..programs import DISPATCHER, USER, Agent, Server, every, is_on_network, post
from ..web import start_nghttpx, start_nginx
from .peer import Peer
from .rig import MB, Rig, Row

DAY_S = 86_400
MONTH_DAYS = 30
POLL_S = 55
RENEWAL_S = 1800
PORT = 8480
FRONT_ENDS = "nghttpx", "nginx", "nginx unbuffered"
# Just after each of the first four polls has ended.
SAMPLES_S = [POLL_S * poll + 2 for poll in range(1, 5)]


def request_delay(rig: Rig) -> Iterator[Row]:
    by_poll, by_callback = (request_delays(rig, polls) for polls in (True, False))
    more = median(by_poll) - median(by_callback)
    yield Row(
        "From a request at `lms` to the device, by poll against by callback",
        "within 50 ms of a callback",
        f"median {median(by_poll) * 1e3:.0f} ms against {median(by_callback) * 1e3:.0f}; "
        f"by poll, worst of {len(by_poll)} {max(by_poll) * 1e3:.0f} ms",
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
    """What `lms init` writes, running in a network namespace of its own.

    A standard server has neither the poll nor the dictionary: it takes gzip, behind a `front_end` with HTTP/2.
    """

    def __init__(self, rig: Rig, period_s: int | None, keys: str = "", *, front_end: str = "") -> None:
        site, self.host, self.receiver = rig.new_folder() / "site", Host(rig), Pty(rig)
        self.host.ip("link set lo mtu 1400")
        hook = f"type filter hook output priority 0; tcp sport {PORT} counter name spent; tcp dport {PORT} counter name spent"
        self.host.run("nft", f"table inet sim {{ counter spent {{}}; chain out {{ {hook}; }}; }}")
        reporting = every(period_s) if period_s else {"triggeringCriteria": {}}
        sites.init(rig, reporting, "--host=localhost", folder=site, source=self.receiver.path, keys=keys)
        edit(site / "device/lmc.toml", r"\Z", "\n[callback]\nenabled = false\n")
        if front_end:
            with self.host:
                rig.serve(peer := Peer(reporting))
        if front_end == "nghttpx":
            ends = f"--frontend=*,{PORT}", f"--backend=127.0.0.1,{peer.server_port}"
            start_nghttpx(rig, self.host, *ends, site / "lms.key", site / "lms.pem")
        elif front_end.startswith("nginx"):
            tls = f"ssl_protocols TLSv1.3; ssl_certificate {site}/lms.pem; ssl_certificate_key {site}/lms.key;"
            buffering = "proxy_request_buffering off;" if front_end == "nginx unbuffered" else ""
            behind = f"location / {{ {buffering} proxy_pass http://127.0.0.1:{peer.server_port}; }}"
            start_nginx(rig, self.host, f"server {{ listen {PORT} ssl http2; {tls} {behind} }}", front_end.split()[-1])
        else:
            Server(rig, site / "lms.toml", host=self.host)
        self.agent = Agent(rig, site / "device/lmc.toml", host=self.host, is_started=False)
        # An agent renews its registration a minute after a restart, and otherwise every half hour.
        if not period_s:
            self.start().stop()

    def start(self) -> Agent:
        self.agent.start()
        self.agent.wait("is on network", is_on_network)
        return self.agent

    def ip_bytes(self) -> int:
        listed = json.loads(self.host.run("nft", "-j", "list counter inet sim spent"))
        return int(listed["nftables"][1]["counter"]["bytes"])


def data_use(rig: Rig) -> Iterator[Row]:
    """All sites side by side, since this is mostly waiting."""
    http1 = 'http = "1.1"'
    places = {
        "idle": Site(rig, None),
        "10 s": Site(rig, 10),
        "60 s": Site(rig, 60),
        "idle in HTTP/1.1": Site(rig, None, http1),
        "HTTP/1.1": Site(rig, 10, http1),
    } | {it: Site(rig, 10, front_end=it) for it in FRONT_ENDS}
    for site in places.values():
        site.start()
    start, spent, live = time.monotonic(), defaultdict[str, list[int]](list), defaultdict[str, list[int]](list)
    for second, epoch in enumerate(islice(rig.drive.seconds(), SAMPLES_S[-1] + 1)):
        time.sleep(max(0, start + second - time.monotonic()))
        for name, site in places.items():
            if second in SAMPLES_S:
                spent[name].append(site.ip_bytes())
                live[name].append(site.agent.count("delivered_live"))
            site.receiver.feed(epoch)
    problems = [it for site in places.values() for it in site.agent.status()["problems"] if "offers no poll" not in it]
    if problems:
        raise RuntimeError(f"the agents have problems: {problems}")

    def poll(name: str) -> int:
        return spent[name][3] - spent[name][2]

    def report(name: str, a_poll: int) -> float:
        return (spent[name][-1] - spent[name][0] - 3 * a_poll) / (live[name][-1] - live[name][0])

    renewal = spent["idle"][1] - spent["idle"][0] - poll("idle")
    day = poll("idle") * DAY_S / POLL_S + renewal * DAY_S / RENEWAL_S
    yield Row(
        "A day of idle polls, with TLS and a token from `lms init`",
        "1 MB",
        f"{day / MB:.2f} MB: {poll('idle'):,} bytes a poll, and {renewal:,} a renewal of the registration",
        day <= MB,
    )
    for period_s in 10, 60:
        size = report(f"{period_s} s", poll("idle"))
        month = size * DAY_S / period_s * MONTH_DAYS / MB
        with_poll = month + day * MONTH_DAYS / MB
        yield Row(
            f"A live report to `lms` every {period_s} s, with TCP and TLS",
            "480 bytes, and 145 MB a month with the poll",
            f"{size:,.0f} bytes; {month:.0f} MB a month, or {with_poll:.0f} with the poll",
            size <= 480 and with_poll <= 145,
        )
    size = report("HTTP/1.1", poll("idle in HTTP/1.1"))
    yield Row("A live report to `lms` in HTTP/1.1", "", f"{size:,.0f} bytes, and {poll('idle in HTTP/1.1'):,} a poll")
    # While it buffers requests, nginx sends a WINDOW_UPDATE for each in a packet of its own. No client can stop that.
    size, by_nginx, unbuffered = (report(it, 0) for it in FRONT_ENDS)
    yield Row(
        "A live report to a standard server with HTTP/2 and gzip",
        "750 bytes behind nghttpx",
        f"{size:,.0f} bytes behind nghttpx; behind nginx {by_nginx:,.0f}, or {unbuffered:,.0f} without request buffering",
        size <= 750,
    )

"""The Traccar adapter, against the stand-in behind nginx, over real TCP and TLS at 200 ms round trip."""

import random
import signal
import ssl
import threading
import time
from collections.abc import Iterator
from contextlib import closing
from http.client import HTTPSConnection
from itertools import pairwise
from pathlib import Path
from statistics import median

from ..bed import Json, edit, mounted, wait_for
from ..field import promise
from ..field.record import Record
from ..field.services import ADDRESS
from ..field.traccar import StandIn, Traccar
from ..link import Link
from ..network import Host
from ..nmea import DEPARTURE, Pty, epoch, north
from ..programs import USER, Agent, every, is_on_network, token_file, write_json
from ..traccar import SORTING_S
from .rig import MB, Rig, Row, resident

PERIOD_S = 2
PRESSES = 10
# Traccar's own answer has no headers to speak of. nginx adds these.
NGINX_HEADERS = "Server: nginx/1.22.1\r\nDate: Thu, 01 Jan 2026 00:00:00 GMT\r\nConnection: keep-alive\r\n"


class Receiver(Pty):
    """A fix at each whole second, with the true time."""

    def __init__(self, rig: Rig) -> None:
        super().__init__(rig)
        self.ended = threading.Event()
        threading.Thread(target=self.drive, daemon=True).start()
        rig.callback(self.ended.set)

    def drive(self) -> None:
        began = time.time()
        while not self.ended.wait(1 - time.time() % 1):
            now = round(time.time())
            self.feed(epoch(now - DEPARTURE.timestamp(), north((now - began) * 25), 48.6, 12).encode())


class Device:
    """On a host and a link of its own, with this many reports stored."""

    def __init__(self, rig: Rig, site: Traccar, number: int, backlog: int = 0) -> None:
        self.link, self.host = Link(rig, promise.ROUND_TRIP, promise.BITS_PER_S), Host(rig)
        self.site, self.id, self.config = site, f"unit{number}", rig.new_folder() / "lmc.toml"
        if backlog:
            log, start = self.config.with_name("drive.nmea"), time.time() - DEPARTURE.timestamp() - 2 * backlog
            log.write_text("".join(epoch(start + it, north(25 * it), 48.6) for it in range(backlog)))
            site.configure(self.config, number, 'gnss = { source = "drive.nmea", speed = "max" }')
            agent = Agent(rig, self.config, host=self.host)
            agent.wait("has made every report", lambda it: it["fixes"] == backlog)
            agent.stop()
        self.link.join(self.host, site.host, number)
        site.configure(self.config, number, f'gnss.source = "{Receiver(rig).path}"')
        write_json(self.config.with_name("traccar.json"), every(PERIOD_S))
        under = mounted(site.resolver.resolv_conf, "/etc/resolv.conf")
        self.agent = Agent(rig, self.config, under=under, host=self.host, is_started=False)
        rig.callback(self.agent.stop, signal.SIGKILL)

    def filed(self) -> list[Json]:
        return [it for it in self.site.server.filed() if it["values"]["id"] == self.id]

    def alarm_delays(self, presses: int) -> list[float]:
        """The pauses are long enough for history to go on, and meet a burst at any moment of it."""
        delays, pauses = [], random.Random(1)
        for _ in range(presses):
            time.sleep(pauses.uniform(5, 11))
            pressed = time.time()
            self.agent.say(event="emergency-alert")

            def alarms(since: float = pressed) -> list[float]:
                return [it["filed"] for it in self.filed() if it["notifies"] and it["arrived"] > since]

            time.sleep(SORTING_S + 1)
            delays.append(wait_for("the alarm goes off", alarms, every_s=0.5)[0] - pressed)
            self.agent.say(event="emergency-end")
        return delays


def start(*devices: Device) -> None:
    for device in devices:
        device.agent.start()
    for device in devices:
        device.agent.wait("is on network", lambda it: is_on_network(it.get("traccar", it)))


def oldest_marker_s(filed: list[Json]) -> float:
    """Just before each move. The first position has yet to pass the buffer when the count begins."""
    live = [it for it in filed if it["marker"] and it["marker"] > filed[0]["arrived"] - PERIOD_S]
    return float(max(after["filed"] - before["marker"] for before, after in pairwise(live)))


def one_at_a_time_s(device: Device, authority: Path, requests: int) -> float:
    tls = ssl.create_default_context(cafile=authority)
    tls.check_hostname = False
    query = f"/?id={device.id}&timestamp=1772355600000&lat=48.0002250&lon=11&speed=48.6&bearing=0&altitude=530"
    with device.host, closing(HTTPSConnection(ADDRESS, context=tls)) as server:
        server.connect()
        began = time.time()
        for _ in range(requests):
            server.request("POST", query)
            assert server.getresponse().read() == b""
    return (time.time() - began) / requests


def backlog(rig: Rig) -> Iterator[Row]:
    rig.poll_s, site = 0.2, Traccar(rig, Record(), 0, 4)
    sizes = rig.scaled(50_000), rig.scaled(50_000), rig.scaled(1000), 0
    pressed, watched, drained, plain = (Device(rig, site, *it) for it in enumerate(sizes))
    began = time.time()
    start(pressed, watched, drained)
    delays = pressed.alarm_delays(2 if rig.is_short else PRESSES)
    assert pressed.agent.count("stored"), "the backlog was gone before the last press"
    measured = f"median {median(delays):.2f} s, longest of {len(delays)} presses {max(delays):.2f} s"
    figure = "From the button to the alarm in Traccar's stand-in, with 50,000 reports waiting"
    yield Row(figure, "4 s", f"{measured}; 3 s of that are Traccar's own", max(delays) <= SORTING_S + 1)
    age = oldest_marker_s(watched.filed())
    figure = "The age of Traccar's marker while that backlog drains, with a report every 2 s"
    yield Row(figure, "10 s", f"up to {age:.1f} s in {time.time() - began:.0f} s", age <= 10)

    drained.agent.wait("has drained", lambda it: not it["stored"])
    time.sleep(SORTING_S + 1)
    history = [it["arrived"] for it in drained.filed() if int(it["values"]["timestamp"]) / 1000 < began - 10]
    assert len(history) >= sizes[2] - 1, "reports are missing"
    took, theirs = max(history) - began, one_at_a_time_s(plain, site.authority, 50) * len(history)
    measured = f"{theirs / took:.1f} times as fast: {took:.0f} s against {theirs:.0f}"
    yield Row(
        "Draining 1,000 reports to Traccar, against one request at a time", "2 times", measured, theirs >= 2 * took
    )


def beside(rig: Rig) -> Iterator[Row]:
    """The MC server's address drops every packet."""
    rig.poll_s, site = 0.2, Traccar(rig, Record(), 0, 2)
    alone, both = Device(rig, site, 0), Device(rig, site, 1)
    keys = f'identity.mc-service-ids = ["{USER}"]\nreporting.fallback = "traccar.json"\n'
    keys += f'server.api-root = "https://192.0.2.9"\nserver.tls.ca-file = "{site.authority}"\n'
    edit(both.config, r"\A", f'{keys}server.token-file = "{token_file(USER, rig.folder)}"\n')
    rig.enter_context(both.link.silencing("192.0.2.9"))
    start(alone, both)
    presses = 1 if rig.is_short else PRESSES // 2
    ours, theirs = median(both.alarm_delays(presses)), median(alone.alarm_delays(presses))
    assert both.agent.count("alerts_waiting") == presses, "the other destination did not hang"
    measured = f"median {ours:.2f} s, and {theirs:.2f} s with Traccar alone"
    yield Row("An alarm in Traccar while the MC server hangs", "as fast as alone", measured, ours <= theirs + 0.05)

    before, reports = alone.link.bytes, alone.agent.count("delivered_live")
    time.sleep(10 * PERIOD_S)
    size = (alone.link.bytes - before) / (alone.agent.count("delivered_live") - reports)
    measured = f"{size:,.0f} bytes, of which nginx's own headers are {len(NGINX_HEADERS)}"
    yield Row("A live report to Traccar behind nginx, with TCP and TLS", "", measured)


def memory(rig: Rig) -> Iterator[Row]:
    """Both agents report to an MC server, on loopback."""
    traccar, peer = StandIn(rig, 1, port=0), rig.peer(every(1))
    write_json("traccar.json", every(1))
    keys = (
        f'traccar = {{ url = "http://127.0.0.1:{traccar.port}", device-id = "unit0", reporting = "../traccar.json" }}'
    )
    one, two = (rig.agent(rig.new_folder(), peer.server_port, source=Receiver(rig).path, keys=it) for it in ("", keys))
    two.wait("has reported to both", lambda it: min(it["delivered_live"], it["traccar"]["delivered_live"]) >= 30)
    added = resident(two) - resident(one)
    yield Row("Resident memory that a second destination adds", "1.5 MB", f"{added / MB:.2f} MB", added <= 1.5 * MB)

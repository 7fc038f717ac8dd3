"""Alerts at the edge of coverage: real TCP and TLS over links that lose packets, or that crawl.

The same link counts what a device costs that the server refuses.
"""

import itertools
import math
import random
import signal
import time
from collections.abc import Iterator
from contextlib import suppress
from statistics import mean, median, quantiles

from ..bed import wait_for
from ..field import promise
from ..field.http import Lms
from ..field.sip import Kamailio
from ..field.site import ALERT, Destination, cell, user
from ..link import Link
from ..network import Host
from ..nmea import DEPARTURE, epoch, north
from ..programs import Agent, token_file
from .rig import Rig, Row

# Of each loss, the bounds for the median and for nine in ten.
TARGETS_S = {0.0: (0.2, 0.25), 0.3: (0.7, 2), 0.4: (1, 3)}
DEVICES, ALERTS_EACH = 20, 10
# After an arrival, so that the tries for one alert do not carry the next.
PAUSE_S = 5, 8
NARROW_BITS_PER_S, NARROW_ALERT_S, NARROW_DRAIN_S = 2000, 60, 600
SILENCE_S = 600
presses = itertools.count(1)


class Device:
    """On a host and a link of its own, which loses nothing at first."""

    def __init__(self, rig: Rig, destination: Destination, number: int, keys: str = "") -> None:
        self.link, host, config = (
            Link(rig, promise.ROUND_TRIP, promise.BITS_PER_S, number),
            Host(rig),
            rig.new_folder() / "lmc.toml",
        )
        self.folder = config.parent
        self.link.join(host, destination.host, number)
        destination.configure(config, number, 'gnss = { source = "-", max-age = "1h" }\n' + keys)
        self.agent, self.destination, self.chance = Agent(rig, config, host=host), destination, random.Random(number)
        # A clean stop would wait for the link.
        rig.callback(self.agent.stop, signal.SIGKILL)
        self.pressed: dict[int, float] = {}
        # The link's bytes by the end of the last alert.
        self.spent = 0

    def drive(self, fixes: range) -> None:
        self.agent.feed("".join(epoch(it, north(25 * it), 48.6) for it in fixes))
        self.agent.wait("has read the fixes", lambda it: it["fixes"] == fixes.stop)

    def press(self) -> int:
        self.agent.say(**cell(number := next(presses)))
        self.pressed[number] = time.time()
        self.agent.say(event=ALERT)
        return number


def fleets(rig: Rig, size: int) -> dict[str, list[Device]]:
    """Parked devices that are on network, for each protocol."""
    found = {}
    destinations: list[Destination] = [Lms(rig, size), Kamailio(rig)]
    for protocol, build, destination in zip(("HTTP", "SIP"), ("device", "sip"), destinations, strict=True):
        rig.lmc = rig.build(build)
        found[protocol] = [Device(rig, destination, number) for number in range(size)]
    for device in itertools.chain(*found.values()):
        device.agent.wait_until_configured()
        device.drive(range(1))
    return found


def first_arrivals(destination: Destination) -> dict[int | None, float]:
    return {it.press: it.at for it in reversed(destination.arrivals())}


def raise_alerts(rig: Rig, devices: list[Device], each: int) -> None:
    """Each device raises its next alert a while after its last has arrived."""
    pause_s = {it: it.chance.uniform(*PAUSE_S) for it in devices}
    began, busy = time.time(), devices
    while busy:
        time.sleep(0.1)
        arrived = {it: first_arrivals(it) for it in {it.destination for it in busy}}
        for device in busy[:]:
            last = max(device.pressed, default=0)
            since = arrived[device.destination].get(last, math.inf) if last else began
            assert since < math.inf or time.time() < device.pressed[last] + rig.patience_s, "an alert never arrived"
            if time.time() < since + pause_s[device]:
                continue
            if len(device.pressed) == each:
                busy = [it for it in busy if it is not device]
                device.spent = device.link.bytes
            else:
                pause_s[device] = device.chance.uniform(*PAUSE_S)
                device.press()


def lossy(rig: Rig) -> Iterator[Row]:
    size, each = (2, 2) if rig.is_short else (DEVICES, ALERTS_EACH)
    groups = {
        (protocol, loss): fleet[index * size :][:size]
        for protocol, fleet in fleets(rig, size * len(TARGETS_S)).items()
        for index, loss in enumerate(TARGETS_S)
    }
    time.sleep(PAUSE_S[0])
    for (_, loss), group in groups.items():
        for device in group:
            device.link.loss, device.link.bytes = loss, 0
    raise_alerts(rig, list(itertools.chain(*groups.values())), each)

    for (protocol, loss), group in groups.items():
        arrived, copies = first_arrivals(group[0].destination), group[0].destination.copies()
        delays = {number: arrived[number] - at for it in group for number, at in it.pressed.items()}
        assert all(copies[it] for it in delays), "an alert that arrived was not counted"
        middle, most = median(delays.values()), quantiles(delays.values(), n=10, method="inclusive")[-1]
        yield Row(
            f"An alert over {protocol} with TLS, at 200 ms round trip and {loss:.0%} of packets lost each way",
            "median {} s, nine in ten {} s".format(*TARGETS_S[loss]),
            f"median {middle:.2f} s, nine in ten {most:.2f} s, worst of {len(delays)} {max(delays.values()):.1f} s; "
            f"{sum(it.spent for it in group) / len(delays):,.0f} bytes and {mean(copies[it] for it in delays):.2f} copies",
            # The targets are set for HTTP.
            (middle <= TARGETS_S[loss][0] and most <= TARGETS_S[loss][1]) if protocol == "HTTP" else None,
        )


def silence(rig: Rig) -> Iterator[Row]:
    """The devices poll, and have nothing to report."""
    rig.lmc, size = rig.build("device"), 9
    lms = Lms(rig, 2 * size)
    devices = [Device(rig, lms, it, 'server.http = "1.1"' * (it >= size)) for it in range(2 * size)]
    for device in devices:
        device.agent.wait_until_configured()
        device.drive(range(1))
    time.sleep(rig.scaled(SILENCE_S))
    for device in devices:
        press = device.press()
        wait_for("the alert arrives", lambda: first_arrivals(lms).get(press))  # noqa: B023
    delays = [first_arrivals(lms)[press] - at for it in devices for press, at in it.pressed.items()]
    shared, apart = delays[:size], delays[size:]
    yield Row(
        "An alert after ten silent minutes, at 200 ms round trip",
        "0.2 s",
        f"median {median(shared):.2f} s, worst of {size} {max(shared):.2f} s; in HTTP/1.1, median {median(apart):.2f} s",
        median(shared) <= 0.2,
    )


def narrow_times(device: Device, fixes: int) -> tuple[float, float]:
    """The seconds from the press until the alert arrived, and until every fix had. Either is infinite until then."""
    ((press, at),) = device.pressed.items()
    first = {it.fix: it.at for it in reversed(device.destination.arrivals())}
    last = max(first.get(int(DEPARTURE.timestamp()) + it, math.inf) for it in range(fixes))
    return first_arrivals(device.destination).get(press, math.inf) - at, last - at


def narrow(rig: Rig) -> Iterator[Row]:
    """SIP sends each stored report alone, so its backlog is the smaller."""
    backlog = {"HTTP": 300, "SIP": 10}
    devices = {protocol: device for protocol, (device,) in fleets(rig, 1).items()}
    for protocol, device in devices.items():
        device.agent.wait("has sent its first fix", lambda it: it["delivered_live"] and not it["unacknowledged"])
        device.agent.say(event="link-down")
        device.drive(range(1, backlog[protocol] + 1))
        device.link.bits_per_s = NARROW_BITS_PER_S
        device.agent.say(event="link-up")
        device.press()

    def times() -> list[tuple[float, float]]:
        return [narrow_times(device, backlog[protocol] + 1) for protocol, device in devices.items()]

    def after(seconds: float) -> str:
        return f"after {seconds:.0f} s" if seconds < math.inf else f"not within {NARROW_DRAIN_S} s"

    with suppress(TimeoutError):
        wait_for("both drain", lambda: max(map(max, times())) < math.inf, NARROW_DRAIN_S, 1)
    for protocol, (alert_s, drain_s) in zip(devices, times(), strict=True):
        yield Row(
            f"An alert and {backlog[protocol]} stored reports over {protocol} with TLS, at 2 kbit/s",
            f"the alert within {NARROW_ALERT_S} s, and all within {NARROW_DRAIN_S} s",
            f"the alert arrived {after(alert_s)}, and the last report {after(drain_s)}",
            alert_s <= NARROW_ALERT_S and drain_s <= NARROW_DRAIN_S,
        )


def refused(rig: Rig) -> Iterator[Row]:
    """The waits between tries are at their shortest here, and grow tenfold within two hours."""
    settling_s, counting_s = (2, 2) if rig.is_short else (90, 300)
    rig.lmc = rig.build("device")
    device = Device(rig, Lms(rig, 1), 0)
    device.agent.wait_until_configured()
    token_file(user(0), device.folder).write_text("revoked")
    device.drive(range(1))
    device.agent.wait("is refused", lambda it: "401" in (it["reason"] or ""))
    time.sleep(settling_s)
    device.link.bytes = 0
    time.sleep(counting_s)
    monthly_mb = device.link.bytes / counting_s * 30 * 86_400 / 1e6
    yield Row(
        "A device whose token is revoked, with TLS, at the rate of its first minutes",
        "100 MB a month",
        f"{monthly_mb:.0f} MB a month",
        monthly_mb <= 100,
    )

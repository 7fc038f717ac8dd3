"""Kamailio restarts, a connection is half open, the link falls silent, and history is kept or replayed.

Arguments name scenarios, such as "restart tls". Needs root.
"""

import time
from itertools import groupby

from ..bed import wait_for
from ..programs import is_on_network, json_lines
from ..sip_device import Device, second
from ..sip_lab import PORTS, TRANSPORTS, AuditedLab, main

# The promise is 5 s and a round trip. The rest is for a busy machine.
ALERT_WITHIN_S = 6


def await_alert(device: Device, fix: int, since: float) -> None:
    wait_for("the alarm", lambda: any(it["event"] == "ALARM" and second(it) == fix for it in device.alarms()))
    took = time.monotonic() - since
    device.arrival("the alert", lambda it: "emergency-alert" in it["triggers"] and second(it) == fix)
    assert took < ALERT_WITHIN_S, f"the alert took {took:.1f} s"
    print(f"  an alert took {took:.1f} s")
    device.lmc("event", "emergency-end")


def restart(lab: AuditedLab, transport: str) -> None:
    """Kamailio forgets its bindings and its nonces."""
    lab.begin()
    # With UDP, a parked device finds out only at its next keep-alive.
    parked = Device(lab, transport, {"keep-alive": "2s" if transport == "udp" else "1h"}, user="parked").join()
    moving = Device(lab, transport, {"keep-alive": "1h", "history": "replay"}, user="moving").join()
    for _ in range(2):
        lab.proxy.stop()
        lab.start_proxy()
        moving.report()
        moving.locate()
        parked.locate()
    parked.wait("it is back", is_on_network)
    parked.report()


def half_open(lab: AuditedLab, transport: str) -> None:
    """One connection is dead, as when a NAT has forgotten it, and a new one works."""

    def silence(device: Device) -> int:
        port = device.local_port()
        lab.host.drop(f"tcp sport {port}", f"tcp dport {port}")
        return port

    lab.begin()
    # Neither timer can be what saves the alert.
    device = Device(lab, transport, {"keep-alive": "1h", "timeout": "30s"}).join()
    dead, since = silence(device), time.monotonic()
    device.lmc("event", "emergency-alert")
    await_alert(device, len(device.track) - 1, since)
    device.locate()
    device.report()
    assert device.local_port() != dead

    parked = Device(lab, transport, {"keep-alive": "1s", "timeout": "2s"}, user="parked").join()
    dead = silence(parked)
    parked.locate()
    assert parked.local_port() != dead


def silent_link(lab: AuditedLab, transport: str) -> None:
    """Nothing passes, and then all does again. Nobody tells the agent."""
    lab.begin()
    device = Device(lab, transport, {"retry-max": "30s", "timeout": "4s"}).join()
    lab.host.drop(f"th dport {PORTS[transport]}", f"th sport {PORTS[transport]}")
    fix = device.drive()
    device.lmc("event", "emergency-alert")
    device.wait("it is off network", lambda it: "no answer in time" in (it["reason"] or ""))
    now = device.drive(3)
    lab.host.drop_nothing()
    await_alert(device, fix, time.monotonic())
    device.wait("it is back", lambda it: it["link"] == "on-network" and it["unacknowledged"] == 0)
    wait_for("the current position is the last word", lambda: second(device.reports()[-1]) == now)
    device.locate()


def history(lab: AuditedLab, transport: str, mode: str) -> None:
    lab.begin()
    device = Device(lab, transport, {"history": mode, "timeout": "3s"}).join()
    lab.proxy.stop()
    before, first = len(device.reports()), device.drive()
    device.wait("it is off network", lambda it: it["link"] == "off-network")
    alert = device.drive(9)
    device.lmc("event", "emergency-alert")
    device.lmc("event", "emergency-end")
    missed = list(range(first, device.drive(10) + 1))
    # Too short a step for a report, so no stored one can pass for the current position.
    now = device.drive(metres=10)
    # While its first datagram is still being repeated, an alert is not late, and goes first.
    device.wait("the alert has failed once", lambda it: "the alarm has yet to be raised" in str(it["problems"]))

    lab.start_proxy()
    device.arrival("the alert", lambda it: it["type"] == "Emergency")
    left = len(missed) if mode == "keep" else 0
    device.wait("it is back", lambda it: it["link"] == "on-network" and it["stored"] == left)
    wait_for("the current position is the last word", lambda: second(device.reports()[-1]) == now)
    exported = list(map(second, json_lines(device.lmc("export"))))
    assert device.stop() == 0

    reports = device.reports()[before:]
    order = [fix for fix, _ in groupby(map(second, reports))]
    assert {second(it) for it in reports if it["type"] == "Emergency"} == {alert}, reports
    assert order[:3] == [now, alert, now] and order[-1] == now, order
    if mode == "keep":
        assert set(order) == {now, alert} and exported == missed, (order, exported)
    else:
        replayed = [fix for fix, _ in groupby(second(it) for it in reports if "moved" in it["triggers"])]
        assert replayed == missed and not exported, (replayed, exported)


main(
    [
        (half_open, "tcp"),
        (half_open, "tls"),
        *((restart, it) for it in TRANSPORTS),
        *((silent_link, it) for it in ("udp", "tls")),
        (history, "tls", "keep"),
        (history, "udp", "keep"),
        (history, "tcp", "replay"),
    ]
)

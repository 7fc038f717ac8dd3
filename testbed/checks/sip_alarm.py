"""The emergency alert through Kamailio, for each service: the alarm, its refusal, its receipt and its cancel.

Arguments name scenarios, such as "alarm udp mcptt". Needs root.
"""

import json
import shutil
import signal
from itertools import groupby
from pathlib import Path

from ..bed import DEMO_DRIVE, attempt, edit, wait_for
from ..sip_device import Device, second
from ..sip_lab import GROUP, AuditedLab, main


def words(device: Device) -> list[str]:
    """What the server has been told, without repeats."""
    return [word for word, _ in groupby(it["event"] for it in device.alarms())]


def alarm(lab: AuditedLab, transport: str, service: str) -> None:
    """On a healthy link, and then through an outage and a power cut."""
    lab.service = service
    lab.begin()
    device = Device(lab, transport).join()
    device.lmc("event", "emergency-alert", "--wait=30s")
    first = device.alarms()[0]
    assert (first["group"], first["type"], second(first)) == (GROUP, "Emergency", 0) and "lat" in first, first
    device.await_alarm("confirmed")
    assert "\nalarm      raised, and confirmed" in device.lmc("status")
    device.arrival("the report", lambda it: it["triggers"] == ["emergency-alert"])
    device.lmc("event", "emergency-end")
    assert not device.await_alarm("cancelled")["problems"]
    assert words(device) == ["ALARM", "cancelled"]

    lab.proxy.stop()
    fix = device.drive()
    assert attempt(lab.bed.lmc, "event", "emergency-alert", "--wait=100ms", "--config", device.config).returncode == 1
    device.lmc("event", "emergency-end")
    device.stop(signal.SIGKILL)
    device.start()
    lab.start_proxy()
    device.await_alarm("cancelled")
    assert words(device) == ["ALARM", "cancelled"] * 2
    assert second(lab.events("ALARM")[-1]) == fix

    # The cancel alone outlives a power cut too.
    device.lmc("event", "emergency-alert", "--wait=30s")
    device.lmc("event", "link-down")
    device.lmc("event", "emergency-end")
    device.stop(signal.SIGKILL)
    assert words(device)[-1] == "ALARM"
    device.start()
    device.await_alarm("cancelled")
    assert words(device) == ["ALARM", "cancelled"] * 3
    assert {it["answer"] for it in lab.events("sent") if "receipt" in it} >= {"200 OK"}


def refused(lab: AuditedLab, transport: str, service: str) -> None:
    lab.service = service
    lab.start_proxy()
    lab.start_server("--tokens=token", "--barred=sip:barred@ims.example.org")
    barred = Device(lab, transport, user="barred")
    astray = Device(lab, transport, {"alert-group": "sip:nobody@mcptt.example.org"}, user="astray")
    for device, why in (barred, "403 Forbidden (the user may not alert"), (astray, "404 Not Found (there is no such"):
        device.join().lmc("event", "emergency-alert")
        status = device.await_alarm("refused")
        assert why in status["problems"][0] and why in status["sip"]["alarm_refusal"], status
        assert status["alerts_waiting"] == 1
        device.arrival("the report", lambda it: it["type"] == "Emergency")

    # A report alone alarms nobody, and the press says so.
    silent = Device(lab, transport, {"alert-group": None}, user="silent").join()
    done = attempt(lab.bed.lmc, "event", "emergency-alert", "--wait=30s", "--config", silent.config)
    assert done.returncode == 0 and "sip.alert-group is not set" in done.stderr, done
    assert not lab.events("ALARM")

    lab.server.stop()
    lab.start_server("--tokens=token")
    barred.await_alarm("confirmed")
    wait_for("the other's tries go on", lambda: "no such group" in lab.server.said())


def fleet(lab: AuditedLab, service: str) -> None:
    lab.service = service
    lab.begin()
    shutil.copy(DEMO_DRIVE, ".")
    edit("fleet.toml", r"^\[sip\]", f'[sip]\nservice = "{service}"')
    flags = (
        "--devices=4",
        "--duration=7s",
        "--drop=3s..5s",
        "--emergency=1s..2s",
        "--emergency=4s..7s",
        "--emergency=6s..",
    )
    done = attempt(lab.bed.lmc, "fleet", "--config=fleet.toml", *flags, "--json", "--log=debug")
    Path("lmc-fleet.log").write_text(done.stderr)
    assert done.returncode == 0, done.stdout
    summary = json.loads(done.stdout)
    assert (summary["alerts"], summary["alerts_acknowledged"], summary["lost"]) == (3, 3, 0), summary
    assert len({it["device"] for it in lab.events("ALARM")}) == 3
    last = {it["device"].partition("@")[0]: it["event"] for it in lab.events("ALARM", "cancelled")}
    assert last == {"sip:unit1": "cancelled", "sip:unit2": "cancelled", "sip:unit3": "ALARM"}, last


WAYS = ("udp", "mcptt"), ("tcp", "mcdata"), ("tls", "mcvideo")
main([(fleet, "mcdata"), *((play, *it) for play in (alarm, refused) for it in WAYS)], jobs=4)

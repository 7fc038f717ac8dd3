"""A fleet of SIP devices through Kamailio, in the lab of examples/sip."""

import json
import time
from collections.abc import Iterator
from contextlib import chdir
from pathlib import Path

from ..bed import Process, edit
from ..nmea import north, rmc
from ..sip_lab import PORTS, Lab
from .rig import Rig, Row

DEVICES = 200
BEFORE_S, OUTAGE_S, DURATION_S = 15, 10, 60


def restart(rig: Rig) -> Iterator[Row]:
    for transport in PORTS:
        with chdir(rig.new_folder()):
            row = restart_under(rig, transport, rig.scaled(DEVICES))
        yield row


def restart_under(rig: Rig, transport: str, devices: int) -> Row:
    lab = Lab(rig)
    # A report has no id in SIP. With 25 m from each fix to the next, each report has a fix of its own to count it by.
    Path("drive.nmea").write_text("".join(rmc(second, north(second * 25), 48.6, 0) for second in range(3600)))
    edit("fleet.toml", "tcp://127.0.0.1:5060", f"{transport}://127.0.0.1:{PORTS[transport]}")
    edit("fleet.toml", r"\Z", '[sip.tls]\nca-file = "ca.pem"\n' * (transport == "tls"))
    lab.begin()
    flags = "--config=fleet.toml", f"--devices={devices}", f"--duration={DURATION_S}s", "--json"
    with Path("summary.json").open("w") as printed:
        fleet = Process(rig, "fleet", rig.full_lmc, "fleet", *flags, stdout=printed)
    time.sleep(BEFORE_S)
    lab.proxy.stop()
    time.sleep(OUTAGE_S)
    lab.proxy.start()
    fleet.stop(None, rig.patience_s)
    lab.proxy.stop()
    lab.server.stop()

    summary = json.loads(Path("summary.json").read_text())
    arrived = [(it["device"], it.get("time")) for it in lab.events("report") if "moved" in it["triggers"]]
    held = len(set(arrived))
    assert summary["reports"] >= 0.9 * devices * DURATION_S, f"the devices did not report every second: {summary}"
    return Row(
        f"{devices} SIP devices at 1 Hz over {transport.upper()}, while Kamailio is down for {OUTAGE_S} s",
        "nothing lost",
        f"{summary['lost']} lost, and the participating function has {held:,} of {summary['reports']:,} reports; "
        f"{summary['history']:,} were replayed, and {len(arrived) - held:,} came twice",
        summary["lost"] == 0 and held == summary["reports"] and summary["connected"] == devices,
    )

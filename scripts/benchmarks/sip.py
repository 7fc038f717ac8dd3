"""A fleet of SIP devices through Kamailio, in the lab of examples/sip."""

import json
import shutil
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from datetime import timedelta
from pathlib import Path

from .drive import DEPARTURE, checksum
from .rig import Process, Rig, Row, free_port

LAB = Path(__file__).resolve().parents[2] / "examples/sip"
DEVICES = 200
BEFORE_S, OUTAGE_S, DURATION_S = 15, 10, 60
# A report has no id in SIP. One for a distance has a fix of its own, and can be counted by that.
TRIGGER = "every-fix"
CONFIGURATION = f"""<location-info xmlns="urn:3gpp:ns:mcpttLocationInfo:1.0"><Configuration><TriggeringCriteria>
<TravelledDistance TriggerId="{TRIGGER}">20</TravelledDistance><GeographicalAreaChange/>
</TriggeringCriteria></Configuration></location-info>"""


def restart(rig: Rig, devices: int = DEVICES) -> Iterator[Row]:
    for transport in "udp", "tcp", "tls":
        yield restart_under(rig, transport, devices)


def restart_under(rig: Rig, transport: str, devices: int) -> Row:
    lab = rig.new_folder()
    shutil.copytree(LAB, lab, dirs_exist_ok=True)
    subprocess.run([lab / "make-certificates.sh"], cwd=lab, check=True)
    (lab / "drive.nmea").write_text("".join(map(epoch, range(3600))))
    (lab / "configuration.xml").write_text(CONFIGURATION)
    plain, tls, core, own = (free_port() for _ in range(4))
    port = tls if transport == "tls" else plain
    keys = (lab / "fleet.toml").read_text().replace("tcp://127.0.0.1:5060", f"{transport}://127.0.0.1:{port}")
    (lab / "fleet.toml").write_text(keys + '[sip.tls]\nca-file = "ca.pem"\n' * (transport == "tls"))

    def start_proxy() -> Process:
        values = f"PORT={plain}", f"TLS_PORT={tls}", f"CORE_PORT={core}", f'SERVER_ADDRESS="sip:127.0.0.1:{own}"'
        defines = [f"-A{it}" for it in ("WITH_TLS", *values)]
        proxy = rig.start("kamailio", "-f", lab / "kamailio.cfg", "-DD", "-Y", lab, "-m256", "--atexit=no", *defines)
        proxy.wait_until(lambda: is_listening(tls))
        return proxy

    proxy = start_proxy()
    flags = f"--port={own}", f"--proxy-port={core}", f"--tokens={lab}/token", f"--configuration={lab}/configuration.xml"
    server = rig.start(sys.executable, lab / "participating_function.py", "serve", "--json", *flags)
    server.wait_until(server.log.read_text)
    command = [str(rig.full_lmc), "fleet", f"--config={lab}/fleet.toml", f"--devices={devices}", "--json"]
    with subprocess.Popen([*command, f"--duration={DURATION_S}s"], stdout=subprocess.PIPE) as fleet:
        time.sleep(BEFORE_S)
        proxy.close()
        time.sleep(OUTAGE_S)
        proxy = start_proxy()
        printed = fleet.communicate()[0]
    proxy.close()
    server.close()
    if not printed:
        raise RuntimeError("the fleet did not run")

    summary, events = json.loads(printed), map(json.loads, server.log.read_text().splitlines())
    arrived = [(it["device"], it.get("time")) for it in events if TRIGGER in it.get("triggers", [])]
    held = len(set(arrived))
    if summary["reports"] < 0.9 * devices * DURATION_S:
        raise RuntimeError(f"the devices did not report every second: {summary}")
    return Row(
        f"{devices} SIP devices at 1 Hz over {transport.upper()}, while Kamailio is down for {OUTAGE_S} s",
        "nothing lost",
        f"{summary['lost']} lost, and the participating function has {held:,} of {summary['reports']:,} reports; "
        f"{summary['history']:,} were replayed, and {len(arrived) - held:,} came twice",
        summary["lost"] == 0 and held == summary["reports"] and summary["connected"] == devices,
    )


def epoch(second: int) -> str:
    """Synthetic: 25 m further north each second, where a real drive would stop at times."""
    at, place = DEPARTURE + timedelta(seconds=second), f"48{second * 25 / 1852:07.4f},N,01100.0000,E"
    body = f"GPRMC,{at:%H%M%S},A,{place},48.6,0.0,{at:%d%m%y},,,A"
    return f"${body}*{checksum(body):02X}\n"


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0

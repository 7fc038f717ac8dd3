"""The lab of examples/sip on a host: Kamailio and the participating function."""

import json
import re
import shutil
import socket
import sys
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from .bed import ROOT, SHARED, Bed, Json, Process, attempt, edit, in_parallel, run, wait_for
from .network import Host
from .programs import json_lines

PORTS = {"udp": 5060, "tcp": 5060, "tls": 5061}
TRANSPORTS = list(PORTS)
GROUP = "sip:rescue@mcptt.example.org"
DISCARD_PORT = 9
# With no timer, a check decides when each report is made.
DISTANCE = """<?xml version="1.0" encoding="UTF-8"?>
<location-info xmlns="urn:3gpp:ns:mcpttLocationInfo:1.0"><Configuration><TriggeringCriteria>
<TravelledDistance TriggerId="moved">20</TravelledDistance><GeographicalAreaChange/>
</TriggeringCriteria></Configuration></location-info>"""


class Lab:
    """Fills the bed's folder, and enters a new host, since the lab's ports are fixed."""

    def __init__(self, bed: Bed, address: str = "127.0.0.1") -> None:
        self.bed, self.address, self.service = bed, address, "mcptt"
        self.host = bed.enter_context(Host(bed))
        shutil.copytree(ROOT / "examples/sip", ".", dirs_exist_ok=True)
        Path("distance.xml").write_text(DISTANCE)
        Path("server.log").touch()
        run("./make-certificates.sh", address)

    def configure_proxy(self, *parameters: tuple[str, str, int | str], modules: Sequence[str] = ()) -> None:
        lines = [f'loadmodule "{it}.so"\n' for it in modules]
        lines += [f'modparam("{module}", "{name}", {json.dumps(value)})\n' for module, name, value in parameters]
        edit("kamailio.cfg", "^request_route", f"{''.join(lines)}request_route")

    def add_proxy_rules(self, rules: str) -> None:
        """They come before all else that the proxy does with a request."""
        edit("kamailio.cfg", r"^    force_rport\(\);", f"    force_rport();\n{rules}")

    def proxy_command(self, *options: str) -> list[str]:
        values = (f"-A{it}" for it in (f"ADDRESS={self.address}", "WITH_TLS", *options))
        return ["kamailio", "-f", "kamailio.cfg", "-DD", "-Y.", "-m256", "--atexit=no", *values]

    def start_proxy(self, *options: str) -> None:
        self.proxy = Process(self.bed, "kamailio", *self.proxy_command(*options))
        self.proxy.wait_for("answers", lambda: self.send("sip:nobody@ims.example.org", "request.xml") == 404)

    def start_server(self, *flags: str, configuration: str | None = "distance.xml") -> None:
        flags += (
            "--json",
            f"--service={self.service}",
            *([f"--configuration={configuration}"] if configuration else []),
        )
        self.server = Process(self.bed, "server", sys.executable, "participating_function.py", "serve", *flags)
        self.server.wait_to_say("listening")

    def begin(self, *options: str) -> None:
        self.start_proxy(*options)
        self.start_server("--tokens=token")

    def send(self, device: str, file: str, *flags: str) -> int:
        """As the participating function. Returns the status."""
        command = sys.executable, "participating_function.py", "send", device, file, f"--service={self.service}"
        return int(json.loads(attempt(*command, "--json", "--timeout=2", *flags).stdout)["answer"][:3])

    def events(self, *kinds: str, device: str | None = None) -> list[Json]:
        """What the participating function has printed."""
        events = json_lines(Path("server.log").read_text())
        return [it for it in events if it["event"] in kinds and device in (None, it["device"])]


class AuditedLab(Lab):
    """Also keeps every packet and every report's XML."""

    def __init__(self, bed: Bed, address: str = "127.0.0.1") -> None:
        super().__init__(bed, address)
        Path("documents").mkdir()
        self.secrets = [Path(name).read_text().strip() for name in ("sip.password", "token")]
        self.capture = Process(bed, "capture", "dumpcap", "-q", "-i", "any", "-f", "udp or tcp", "-w", "capture.pcapng")
        self.flush_capture()

    def start_server(self, *flags: str, configuration: str | None = "distance.xml") -> None:
        super().start_server("--save=documents", *flags, configuration=configuration)

    def flush_capture(self) -> None:
        """Waits until a marker is in the file, and so all that was sent before it."""
        marker, file = f"marker {time.time_ns()}".encode(), Path("capture.pcapng")
        with socket.socket(type=socket.SOCK_DGRAM) as sender:
            sender.bind(("127.0.0.1", DISCARD_PORT))

            def is_captured() -> bool:
                sender.sendto(marker, sender.getsockname())
                return file.exists() and marker in file.read_bytes()

            wait_for("the capture runs", is_captured)

    def packets(self, wanted: str) -> list[str]:
        """Ends the capture, and gives tshark's line for each packet that passes a display filter."""
        if self.capture.is_running():
            self.flush_capture()
            self.capture.stop()
        # A client's port may be one that tshark knows for another protocol, so the lab's are named.
        ports = [f"-d{it}" for it in ("udp.port==5060-5080,sip", "tcp.port==5060,sip", "tcp.port==5061,tls")]
        fields = ["-Tfields", "-eframe.protocols", "-e_ws.malformed", "-e_ws.col.Info"]
        return run("tshark", "-n", "-r", "capture.pcapng", *ports, *fields, "-Y", wanted).splitlines()

    def audit(self) -> str:
        """Checks what must hold of every run: the documents, the packets and the agents' logs."""
        documents = sorted(Path("documents").iterdir())
        run(sys.executable, SHARED / "tools/check-xml", *documents)

        packets = self.packets("sip or _ws.malformed")
        assert not (malformed := [it for it in packets if "malformed" in it.lower()]), malformed
        assert sum(":sip:xml" in it for it in packets) >= len(documents), "tshark has not decoded every report"

        logs = "".join(log.read_text() for log in Path().glob("lmc-*.log"))
        assert "sending a request" in logs, "no agent has logged at the level debug"
        assert not re.search("|".join(map(re.escape, self.secrets)), logs), "a secret is in a log"
        return f"{len(documents)} valid reports, {len(packets)} SIP packets"


Scenario = tuple[Callable[..., None], *tuple[str, ...]]


def main(scenarios: Sequence[Scenario], jobs: int = 3) -> None:
    """Runs each scenario, or those named on the command line, in a lab of its own."""

    def audited(play: Callable[..., None], *values: str) -> str:
        began = time.monotonic()
        with Bed() as bed:
            play(lab := AuditedLab(bed), *values)
            return f"{lab.audit()}, {time.monotonic() - began:.0f} s"

    named = {" ".join([play.__name__, *values]): partial(audited, play, *values) for play, *values in scenarios}
    if unknown := set(sys.argv[1:]) - set(named):
        sys.exit(f"no scenario is called {unknown}; there are {list(named)}")
    failed = []
    # The scenarios mostly wait.
    for name, outcome in in_parallel({name: named[name] for name in sys.argv[1:] or named}, jobs):
        print(f"{name}: {outcome or 'FAILED'}", flush=True)
        failed += [] if outcome else [name]
    if failed:
        sys.exit(f"failed: {', '.join(failed)}")

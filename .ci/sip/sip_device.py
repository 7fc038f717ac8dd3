"""An agent in the lab, with a receiver that gives a fix only when told to."""

import json
import subprocess
from collections.abc import Callable, Sequence
from datetime import UTC, datetime, timedelta
from functools import reduce
from operator import xor
from pathlib import Path

from lab import LMC, PORTS, Json, Lab, eventually, run, stop

DEPARTURE = datetime(2026, 3, 1, 12, tzinfo=UTC)
# South and west, where the codings have signs.
LAT, LON = -33, -70.5
METRES_A_MINUTE = 1852
CERTIFICATES = {"ca-file": "ca.pem", "cert-file": "device.pem", "key-file": "device.key"}


def second(report: Json) -> int:
    """The number of the fix that a report has."""
    return round((datetime.fromisoformat(report["time"]) - DEPARTURE).total_seconds())


class Device:
    def __init__(
        self, lab: Lab, transport: str, keys: Json | None = None, *, user: str = "ue7", tables: str = ""
    ) -> None:
        """`keys` are for [sip], where None removes one."""
        self.lab, self.user, self.identity = lab, user, f"sip:{user}@ims.example.org"
        self.config = Path(f"{user}.toml")
        # How far south each fix so far was.
        self.track: list[int] = []
        self.requests = 0
        sip = {
            "proxy": f"{transport}://{lab.address}:{PORTS[transport]}",
            "identity": self.identity,
            "password-file": "sip.password",
            "server": "sip:mc-server@ims.example.org",
            "service": lab.service,
            "token-file": "token",
            "retry-max": "1s",
        }
        sip |= {f"tls.{key}": file for key, file in CERTIFICATES.items() if transport == "tls"} | (keys or {})
        lines = "\n".join(f"{key} = {json.dumps(value)}" for key, value in sip.items() if value is not None)
        self.config.write_text(
            f"""identity.mc-service-ids = ["sip:{user}@mcptt.example.org"]
            gnss = {{ source = "-", max-age = "10m" }}
            store.path = "{user}.db"
            control.socket = "{user}.sock"
            {tables}
            [sip]
            {lines}"""
        )

    def start(self, under: Sequence[str] = ()) -> None:
        self.child = self.lab.start(f"lmc-{self.user}", *under, LMC, "run", "--log=debug", "--config", self.config)
        self.fixes_before = len(self.track)
        self.wait("it runs", bool)

    def join(self, under: Sequence[str] = ()) -> "Device":
        """Starts it, and waits for its configuration and a first report."""
        self.start(under)
        self.wait("it is configured", lambda it: it["link"] == "on-network" and it["criteria"])
        self.report()
        return self

    def stop(self) -> None:
        assert stop(self.child) == 0

    def lmc(self, *arguments: str) -> str:
        return run(LMC, *arguments, "--config", self.config)

    def probe(self) -> str:
        """What `lmc check --probe` says of the server. A log stands in for the receiver."""
        Path("probe.nmea").write_text(epoch(0, 0) + epoch(1, 25))
        Path("probe.toml").write_text(self.config.read_text().replace('"-"', '"probe.nmea"'))
        with Path("lmc-probe.log").open("a") as log:
            command = [LMC, "check", "--probe", "--log=debug", "--config=probe.toml"]
            done = subprocess.run(command, check=False, stdout=subprocess.PIPE, stderr=log, text=True)
            log.write(done.stdout)
        verdict = done.stdout.splitlines()[-1].removeprefix("server").strip()
        assert done.returncode == (0 if verdict.startswith("ok") else 1), done
        return verdict

    def status(self) -> Json:
        assert self.child.poll() is None, f"{self.user} has ended with {self.child.returncode}"
        asked = subprocess.run([LMC, "status", "--json", "-c", self.config], capture_output=True, check=False)
        return json.loads(asked.stdout) if asked.returncode == 0 else {}

    def wait(self, what: str, holds: Callable[[Json], object]) -> Json:
        try:
            return eventually(f"{self.user}: {what}", lambda: it if (it := self.status()) and holds(it) else None)
        except TimeoutError as error:
            error.add_note(json.dumps(self.status()))
            raise

    def drive(self, fixes: int = 1, metres: int = 25) -> int:
        """At the usual step each fix is a report. Returns the number of the last."""
        assert self.child.stdin
        for _ in range(fixes):
            self.track.append(sum(self.track[-1:]) + metres)
            self.child.stdin.write(epoch(len(self.track) - 1, self.track[-1]))
        self.wait("it has read the fixes", lambda it: it["fixes"] == len(self.track) - self.fixes_before)
        return len(self.track) - 1

    def reports(self) -> list[Json]:
        """Those with a position that have reached the server, each checked against the track."""
        reports = [it for it in self.lab.events("report", device=self.identity) if "lat" in it]
        for it in reports:
            lat = LAT - self.track[second(it)] / METRES_A_MINUTE / 60
            assert abs(it["lat"] - lat) < 2e-5 and abs(it["lon"] - LON) < 2e-5, (it, lat)
        return reports

    def arrival(self, what: str, holds: Callable[[Json], object]) -> Json:
        return eventually(f"{self.user}: {what} arrives", lambda: next(filter(holds, self.reports()), None))

    def report(self) -> Json:
        """Moves, and waits until the server has the triggered report and the agent knows so."""
        now = self.drive()
        report = self.arrival(f"fix {now}", lambda it: second(it) == now and "moved" in it["triggers"])
        self.wait("it is acknowledged", lambda it: it["unacknowledged"] == 0)
        return report

    def locate(self) -> None:
        """The server asks, until a request gets through, and has the current position for an answer."""
        self.requests += 1
        name = f"request-{self.requests}"
        Path(f"{name}.xml").write_text(Path("request.xml").read_text().replace("where-are-you", name))
        eventually(f"{self.user} takes a request", lambda: self.lab.send(self.identity, f"{name}.xml") == 200)
        assert second(self.arrival(name, lambda it: it["request"] == name)) == len(self.track) - 1

    def local_port(self) -> int:
        """Of its one socket to the proxy."""

        def only_port() -> int | None:
            sockets = run("ss", "-Htunap", "exclude", "listening").splitlines()
            own = [it.split()[4] for it in sockets if f"pid={self.child.pid}," in it]
            return int(own[0].rpartition(":")[2]) if len(own) == 1 else None

        return eventually(f"{self.user} has one socket", only_port)


def epoch(number: int, metres: int) -> str:
    """Synthetic: a drive to the south at 90 km/h."""
    at, place = DEPARTURE + timedelta(seconds=number), f"33{metres / METRES_A_MINUTE:07.4f},S,07030.0000,W"
    bodies = (
        f"GPGGA,{at:%H%M%S},{place},1,09,0.9,500.0,M,30.0,M,,",
        f"GPRMC,{at:%H%M%S},A,{place},48.6,180.0,{at:%d%m%y},,,A",
    )
    return "".join(f"${body}*{reduce(xor, body.encode()):02X}\n" for body in bodies)

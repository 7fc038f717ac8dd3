"""An agent in the lab, with a receiver that gives a fix only when told to."""

import json
from collections.abc import Callable, Sequence
from pathlib import Path

from . import nmea
from .bed import Json, Word, attempt, run, wait_for
from .network import Host
from .programs import Agent
from .sip_lab import GROUP, PORTS, Lab

# South and west, where the codings have signs.
START = -70.5, -33
CERTIFICATES = {"ca-file": "ca.pem", "cert-file": "device.pem", "key-file": "device.key"}


def second(report: Json) -> int:
    """The number of the fix that a report has."""
    return nmea.second(report["time"])


def epoch(number: int, metres: int) -> str:
    """A drive to the south at 90 km/h."""
    return nmea.epoch(number, nmea.north(-metres, START), 48.6, 180)


class Device(Agent):
    def __init__(
        self,
        lab: Lab,
        transport: str,
        keys: Json | None = None,
        *,
        user: str = "ue7",
        tables: str = "",
        host: Host | None = None,
        under: Sequence[Word] = (),
    ) -> None:
        """Waits for `start` or `join`. `keys` are for [sip], where None removes one."""
        self.lab, self.user, self.identity = lab, user, f"sip:{user}@ims.example.org"
        self.transport = transport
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
            "alert-group": GROUP,
            "retry-max": "1s",
        }
        sip |= {f"tls.{key}": file for key, file in CERTIFICATES.items() if transport == "tls"} | (keys or {})
        lines = "\n".join(f"{key} = {json.dumps(value)}" for key, value in sip.items() if value is not None)
        Path(f"lmc-{user}.toml").write_text(
            f"""identity.mc-service-ids = ["sip:{user}@mcptt.example.org"]
            gnss = {{ source = "-", max-age = "10m" }}
            store.path = "{user}.db"
            control.socket = "{user}.sock"
            {tables}
            [sip]
            {lines}"""
        )
        super().__init__(lab.bed, f"lmc-{user}.toml", "--log=debug", under=under, host=host, is_started=False)

    def start(self) -> None:
        super().start()
        self.fixes_before = len(self.track)
        self.wait("runs", bool)

    def join(self) -> "Device":
        """Starts the agent, and waits for its configuration and a first report."""
        self.start()
        self.wait_until_configured()
        self.report()
        return self

    def probe(self) -> str:
        """What `lmc check --probe` says of the server. A log stands in for the receiver."""
        Path("probe.nmea").write_text(epoch(0, 0) + epoch(1, 25))
        Path("probe.toml").write_text(self.config.read_text().replace('"-"', '"probe.nmea"'))
        done = attempt(self.bed.lmc, "check", "--probe", "--log=debug", "--config=probe.toml")
        with Path("lmc-probe.log").open("a") as log:
            log.write(done.stderr + done.stdout)
        verdict = done.stdout.splitlines()[-1].removeprefix("server").strip()
        assert done.returncode == (0 if verdict.startswith("ok") else 1), done
        return verdict

    def drive(self, fixes: int = 1, metres: int = 25) -> int:
        """At the usual step each fix is a report. Returns the number of the last."""
        for _ in range(fixes):
            self.track.append(sum(self.track[-1:]) + metres)
            self.feed(epoch(len(self.track) - 1, self.track[-1]))
        self.wait("it has read the fixes", lambda it: it["fixes"] == len(self.track) - self.fixes_before)
        return len(self.track) - 1

    def reports(self) -> list[Json]:
        """Those with a position that have reached the server, each checked against the track."""
        reports = [it for it in self.lab.events("report", device=self.identity) if "lat" in it]
        for it in reports:
            lon, lat = nmea.north(-self.track[second(it)], START)
            assert abs(it["lat"] - lat) < 2e-5 and abs(it["lon"] - lon) < 2e-5, (it, lat)
        return reports

    def alarms(self) -> list[Json]:
        """The alarms and cancels that the server has taken, in their order."""
        return self.lab.events("ALARM", "cancelled", device=self.identity)

    def await_alarm(self, state: str) -> Json:
        return self.wait(f"the alarm is {state}", lambda it: it["sip"]["alarm"] == state)

    def arrival(self, what: str, holds: Callable[[Json], object]) -> Json:
        return wait_for(f"{self.user}: {what} arrives", lambda: next(filter(holds, self.reports()), None))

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
        wait_for(f"{self.user} takes a request", lambda: self.lab.send(self.identity, f"{name}.xml") == 200)
        assert second(self.arrival(name, lambda it: it["request"] == name)) == len(self.track) - 1

    def local_port(self) -> int:
        """Of its one socket to the proxy. With UDP, a stream for large requests does not count."""

        def only_port() -> int | None:
            sockets = run("ss", "-Htunap", "exclude", "listening").splitlines()
            sockets = [it for it in sockets if it.startswith("udp") == (self.transport == "udp")]
            own = [it.split()[4] for it in sockets if f"pid={self.pid}," in it]
            return int(own[0].rpartition(":")[2]) if len(own) == 1 else None

        return wait_for(f"{self.user} has one socket", only_port)

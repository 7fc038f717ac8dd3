"""The site of TS 24.379: Kamailio, and the lab's participating function. A press has arrived when its alarm has."""

import json
import random
import socket
import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import chdir, contextmanager
from dataclasses import replace
from datetime import datetime
from pathlib import Path

from ..bed import Bed, Json, Process, edit
from ..issuer import SCOPE
from ..sip_lab import GROUP, PORTS, Lab
from ..web import certify
from . import promise
from .judges import Breach, every_press_arrives, no_report_is_lost
from .record import Arrival, Condition, Record, Shown
from .services import ADDRESS, CLIENT, SERVER, SERVER_ADDRESSES, Resolver, TokenService
from .site import Site, user

# What docs/promises.md adds over SIP. The registered connection may be dead:
RECONNECTING = 4 * promise.ROUND_TRIP + 80_000 / promise.BITS_PER_S
# The server takes only devices that it has authorised, and may have forgotten this one:
REGISTERING = 5 * promise.ROUND_TRIP + 4

# Each rule is on while the file `switches` has its name.
SWITCHED_RULES = """if ($Rn != "core") {
    file_read("switches", "$var(on)");
    if (in_list("503-$Ri", "$var(on)", "|")) { sl_send_reply("503", "Sick"); exit; }
    if ($var(on) =~ "pause") { append_to_reply("Retry-After: 3600\\\\r\\\\n"); sl_send_reply("503", "Busy"); exit; }
}"""


class Function(Process):
    """The participating function, which listens by the time that it has started."""

    def start(self) -> None:
        super().start()
        self.wait_to_say("listening")


class Proxy(Process):
    """Kamailio, likewise."""

    def start(self) -> None:
        def listens() -> bool:
            with self.host, socket.socket() as probe:
                return probe.connect_ex((ADDRESS, PORTS["tls"])) == 0

        super().start()
        self.wait_for("listens", listens)


class Kamailio:
    """The lab of examples/sip, over TLS."""

    def __init__(self, bed: Bed) -> None:
        self.folder = bed.new_folder()
        with chdir(self.folder):
            self.lab = Lab(bed, ADDRESS)
        self.host = self.lab.host
        self.host.ip(f"address add {ADDRESS} dev lo")
        self.known, self.is_alarm_on = list[Arrival](), False
        self.output = bed.enter_context((self.folder / "server.log").open("rb"))
        self.begin(bed)

    def begin(self, bed: Bed, tokens: str = "token") -> None:
        flags = "serve", "--json", f"--tokens={tokens}", "--configuration=distance.xml"
        where: Json = {"host": self.host, "cwd": self.folder}
        self.front_end: Process = Proxy(bed, self.folder / "kamailio", *self.lab.proxy_command(), **where)
        self.server: Process = Function(
            bed, self.folder / "server", sys.executable, "participating_function.py", *flags, **where
        )

    def keys(self, file: Path) -> str:
        """How the device reaches the proxy, and where its token comes from."""
        return f"""sip.proxy = "tls://{ADDRESS}"
            sip.tls.ca-file = "{self.folder}/ca.pem"
            sip.token-file = '{self.folder}/token'"""

    def configure(self, file: Path, device: int, keys: str) -> None:
        file.write_text(
            f"""identity.mc-service-ids = ["{user(device)}"]
            {keys}
            {self.keys(file)}
            sip.identity = "sip:unit{device}@ims.example.org"
            sip.server = "sip:mc-server@ims.example.org"
            sip.alert-group = "{GROUP}"
            sip.history = "replay"
            sip.password-file = '{self.folder}/sip.password'"""
        )

    def arrivals(self) -> list[Arrival]:
        for line in self.output.readlines():
            if not line.endswith(b"\n"):
                self.output.seek(-len(line), 1)
            elif line.startswith(b"{"):
                self.note(json.loads(line))
        return self.known[:]

    def note(self, event: Json) -> None:
        is_alarm = event["event"] == "ALARM"
        self.is_alarm_on = is_alarm or (self.is_alarm_on and event["event"] != "cancelled")
        if is_alarm or event["event"] == "report":
            fix = int(datetime.fromisoformat(event["time"]).timestamp()) if "lat" in event else None
            press = int(event["ecgi"].split("-")[2], 16) if is_alarm and "ecgi" in event else None
            self.known.append(Arrival(event["at"], fix, press))

    def copies(self) -> Counter[int]:
        return Counter(it.press for it in self.arrivals() if it.press)


def every_press_raises_the_alarm(record: Record, arrivals: list[Arrival], until: float) -> Iterator[Breach]:
    """Judges each alarm as if it had come sooner by what SIP adds. A breach gives the time without that."""
    pressed = {it.number: it.at for it in record.presses}
    # Each of these can leave the server without the device's authorisation.
    causes = Condition.NO_PATH, Condition.NO_AGENT, Condition.ASKED_TO_PAUSE

    def sooner(alarm: Arrival) -> Arrival:
        since = pressed.get(alarm.press or 0, alarm.at) - promise.RETURN
        may_be_unknown = any(record.holds(it, since, alarm.at) for it in causes)
        return replace(alarm, at=alarm.at - RECONNECTING - REGISTERING * may_be_unknown)

    return every_press_arrives(record, [sooner(it) for it in arrivals if it.press], until)


class GuardedKamailio(Kamailio, Site):
    """Kamailio has a name with two addresses, and the participating function asks the issuer about each token."""

    lacks = frozenset({"front-end-wants-a-user-agent"})
    # SIP has no id by which a server could tell a second copy of an alarm from a second press.
    judges = every_press_raises_the_alarm, no_report_is_lost
    tokens: TokenService

    def __init__(self, bed: Bed, record: Record, seed: int) -> None:
        self.record, self.seed, self.rules = record, seed, set[str]()
        super().__init__(bed)

    def begin(self, bed: Bed, tokens: str = "") -> None:
        self.resolver = Resolver(bed, self.host)
        self.tokens = TokenService(bed, self.host, self.record, random.Random(self.seed).choice([20, 40]))
        certify("proxy", f"DNS:{SERVER}")
        self.authority, self.switches = bed.folder / "ca.pem", self.folder / "switches"
        with chdir(self.folder):
            for name in "proxy.pem", "proxy.key":
                (bed.folder / name).replace(name)
            edit("kamailio.cfg", "^log_stderror", f"listen=tls:{SERVER_ADDRESSES[1]}:TLS_PORT\nlog_stderror")
            self.lab.configure_proxy(modules=["corex"])
            self.lab.add_proxy_rules(SWITCHED_RULES)
        self.write_switches()
        super().begin(bed, f"{self.tokens.origin}/admit")

    def keys(self, file: Path) -> str:
        file.with_name("refresh.token").write_text(self.tokens.refresh_tokens[0])
        return f"""sip.proxy = "tls://{SERVER}"
            sip.tls.ca-file = "{self.authority}"
            oauth.token-url = "https://id.example.org/token"
            oauth.client-id = "{CLIENT.client_id}"
            oauth.scope = "{SCOPE}"
            oauth.refresh-token-file = 'refresh.token'"""

    def take_alarms(self) -> dict[str, int | None]:
        return {}

    def shown(self) -> Shown:
        """The server takes the last report for the current position."""
        fixes = [it.fix for it in self.arrivals() if it.fix]
        return Shown(fixes[-1] if fixes else None, self.is_alarm_on)

    @contextmanager
    def switched(self, *names: str) -> Iterator[None]:
        """Kamailio cannot hang up on a request, so the host resets each connection that brings one."""
        resets = [it.removeprefix("hang-up-") for it in names if it.startswith("hang-up-")]
        for address in resets:
            rule = f"ip daddr {address} tcp flags & psh == psh reject with tcp reset"
            self.host.run("nft", f"table ip sick {{ chain in {{ type filter hook input priority 0; {rule}; }}; }}")
        self.rules |= set(names)
        self.write_switches()
        yield
        self.rules -= set(names)
        self.write_switches()
        if resets:
            self.host.run("nft", "delete table ip sick")

    def write_switches(self) -> None:
        (new := self.switches.with_suffix(".new")).write_text("|".join(["on", *self.rules]))
        new.replace(self.switches)

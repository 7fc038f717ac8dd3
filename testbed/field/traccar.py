"""The site of Traccar: its stand-in, behind nginx for TLS."""

import sys
from collections import Counter
from pathlib import Path

from ..bed import ROOT, Bed, Json, Process
from ..network import Host
from ..programs import each, json_lines, write_json
from ..traccar import SORTING_S
from ..web import start_nginx
from . import promise
from .judges import every_press_arrives, no_report_is_lost
from .record import Arrival, Record, Shown
from .services import SERVER, Resolver, listen, switched_rules
from .site import Site

PORT = 5055


class StandIn(Process):
    """Knows the devices unit0, unit1 and so on."""

    def __init__(self, bed: Bed, devices: int, host: Host | None = None, port: int = PORT) -> None:
        self.track = (folder := bed.new_folder()) / "track.jsonl"
        command = sys.executable, "-m", "testbed.traccar", str(port), *(f"unit{it}" for it in range(devices))
        filed = bed.enter_context(self.track.open("ab"))
        super().__init__(bed, folder / "traccar", *command, host=host, cwd=ROOT, stdout=filed)

    def start(self) -> None:
        super().start()
        self.port = int(self.wait_to_say(r"listening on (\d+)\n")[1])

    def filed(self) -> list[Json]:
        return json_lines(self.track.read_text())


class Traccar(Site):
    """A press has arrived only with a later request that sets an alarm off. So no other judge of alarms is needed."""

    # Traccar loses what it holds to sort when it stops, and has acknowledged that.
    lacks = frozenset({"issuer", "token", "front-end-502"})
    judges = every_press_arrives, no_report_is_lost
    shown_s = promise.SHOWN + 3 * SORTING_S
    store = "lmc-traccar.db"
    server: StandIn

    def __init__(self, bed: Bed, record: Record, seed: int, devices: int = 1) -> None:
        self.host, self.record = Host(bed), record
        self.resolver, self.server = Resolver(bed, self.host), StandIn(bed, devices, self.host)
        self.authority, self.switches = bed.folder / "ca.pem", bed.folder / "switches"
        self.switches.mkdir()
        self.front_end = start_nginx(
            bed,
            self.host,
            f"""server {{ {listen(SERVER)}
                location / {{ {switched_rules(self.switches)} proxy_pass http://127.0.0.1:{PORT}; }}
            }}""",
            "front-end",
        )

    def configure(self, file: Path, device: int, keys: str) -> None:
        write_json(file.with_name("traccar.json"), each(20))
        file.write_text(
            f"""{keys}
            [traccar]
            url = "https://{SERVER}"
            device-id = "unit{device}"
            reporting = "traccar.json"
            tls.ca-file = '{self.authority}'"""
        )

    def arrivals(self) -> list[Arrival]:
        rows = self.server.filed()
        places = [it for it in rows if "lat" in it["values"]]
        found = [Arrival(it["arrived"], int(it["values"]["timestamp"]) // 1000, None) for it in places]
        alarms = sorted(it["arrived"] for it in rows if it["notifies"])
        for press in self.record.presses:
            found += [Arrival(it, None, press.number) for it in alarms if it > press.at][:1]
        return found

    def copies(self) -> Counter[int]:
        return Counter(it.press for it in self.arrivals() if it.press)

    def take_alarms(self) -> dict[str, int | None]:
        return {}

    def shown(self) -> Shown:
        last = self.server.filed()[-1]
        return Shown(last["marker"] and int(last["marker"]), last["alarm_on"])

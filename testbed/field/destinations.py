"""Servers that devices report to, and what has arrived at them.

Before each press the device is told of a cell whose id is the press's number. So an alert names its press in any
protocol.
"""

import json
import re
import sqlite3
import sys
import threading
import time
from collections import Counter
from contextlib import chdir, closing
from datetime import datetime
from http.client import HTTPConnection
from pathlib import Path
from subprocess import PIPE
from typing import Protocol

from ..bed import Bed, Json, Process
from ..network import Host
from ..programs import DISPATCHER, Server, configure_agent, configure_server, each, json_lines, token
from ..sip_lab import PORTS, Lab
from ..web import certify
from .record import Arrival, Shown

ADDRESS = "192.0.2.1"
ALERT = "emergency-alert"


def cell(press: int) -> dict[str, str]:
    return {"event": "radio", "mcc": "001", "mnc": "01", "eci": f"{press:x}"}


def user(device: int) -> str:
    return f"sip:unit{device}@mcptt.example.org"


class Destination(Protocol):
    """Asks for a report every 20 m."""

    host: Host

    def configure(self, file: Path, device: int, keys: str) -> None:
        """Writes the configuration of a device that has these dotted keys besides."""

    def arrivals(self) -> list[Arrival]: ...

    def copies(self) -> Counter[int]:
        """How often each press has arrived."""


class Lms:
    """With TLS and tokens of its own, unless it is behind a front end."""

    def __init__(self, bed: Bed, devices: int, *, is_behind: bool = False) -> None:
        self.host, self.folder = Host(bed), bed.new_folder()
        self.host.ip(f"address add {ADDRESS} dev lo")
        listen, keys = "127.0.0.1:8480", "fetch-history = true"
        if not is_behind:
            with chdir(self.folder):
                certify("lms", f"IP:{ADDRESS}")
            listen, keys = f"{ADDRESS}:8480", f"{keys}\ntls = {{ cert-file = 'lms.pem', key-file = 'lms.key' }}"
        config = configure_server(self.folder / "lms.toml", listen, each(20), keys, list(map(user, range(devices))))
        self.server = Server(bed, config, f"--wire={self.folder}/wire.jsonl", host=self.host)
        self.known: list[Arrival] = []

    def configure(self, file: Path, device: int, keys: str) -> None:
        keys += f"\nserver.tls.ca-file = '{self.folder}/ca.pem'"
        configure_agent(file, f"https://{ADDRESS}:8480", keys, user(device))

    @staticmethod
    def press(report: Json) -> int | None:
        found = re.search(r'"eutraCellId": "(\w+)"', json.dumps(report.get("locationData")))
        return int(found[1], 16) if found and ALERT in report.get("triggerId", []) else None

    def arrivals(self) -> list[Arrival]:
        """From the server's store, which has the first copy of each report."""
        with closing(sqlite3.connect(self.folder / "lms.db")) as store:
            new = "SELECT received, time, content FROM reports ORDER BY seq LIMIT -1 OFFSET ?"
            for received_ms, time_ms, content in store.execute(new, [len(self.known)]):
                self.known.append(Arrival(received_ms / 1000, time_ms // 1000, self.press(json.loads(content))))
        return self.known

    def call(self, method: str, path: str) -> Json:
        """As the dispatcher, to a server that is behind a front end."""
        with self.host, closing(HTTPConnection("127.0.0.1", self.server.port, timeout=30)) as server:
            server.request(method, path, headers={"Authorization": f"Bearer {token(DISPATCHER)}"})
            text = (answer := server.getresponse()).read()
        assert answer.status == 200, f"{method} {path}: {text!r}"
        body: Json = json.loads(text)
        return body

    def take_alarms(self) -> dict[str, int | None]:
        """Acknowledges the open alarms, and gives the press of each."""
        path = "/lms-information/v1/alarms"
        alarms = {it["id"]: self.press(it["report"]) for it in self.call("GET", path)["alarms"]}
        for alarm in alarms:
            self.call("POST", f"{path}/{alarm}/acknowledgement")
        return alarms

    def shown(self) -> Shown:
        """A device that has lost its store is a new client, so this is of the client that was heard last."""
        device = max(self.call("GET", "/console/devices")["devices"], key=lambda it: str(it["heard"]))
        measured = (device["current"] or {}).get("locTimestamp")
        return Shown(int(datetime.fromisoformat(measured).timestamp()) if measured else None, device["emergency"])

    def copies(self) -> Counter[int]:
        lines = json_lines((self.folder / "wire.jsonl").read_text())
        bodies = [it["body"] for it in lines if it["from"] == "peer" and it["schema"] == "MCUELocation"]
        reports = (report for it in bodies for report in [it, *it.get("locationHistoryData", [])])
        return Counter(filter(None, map(self.press, reports)))


class Kamailio:
    """The lab of examples/sip, over TLS."""

    def __init__(self, bed: Bed) -> None:
        self.folder, self.known = bed.new_folder(), list[Arrival]()
        with chdir(self.folder):
            lab = Lab(bed, ADDRESS)
            self.host = lab.host
            self.host.ip(f"address add {ADDRESS} dev lo")
            lab.start_proxy()
            flags = "--json", "--tokens=token", "--configuration=distance.xml"
            self.server = Process(
                bed, "server", sys.executable, "participating_function.py", "serve", *flags, stdout=PIPE
            )
        assert self.server.child and self.server.child.stdout
        self.lines = self.server.child.stdout
        assert b"listening" in self.lines.readline()
        threading.Thread(target=self.listen, daemon=True).start()

    def listen(self) -> None:
        for report in (it for it in map(json.loads, self.lines) if it["event"] == "report"):
            fix = int(datetime.fromisoformat(report["time"]).timestamp()) if "time" in report else None
            is_press = ALERT in report["triggers"] and "ecgi" in report
            self.known.append(Arrival(time.time(), fix, int(report["ecgi"].split("-")[2], 16) if is_press else None))

    def configure(self, file: Path, device: int, keys: str) -> None:
        file.write_text(
            f"""identity.mc-service-ids = ["{user(device)}"]
            {keys}
            [sip]
            proxy = "tls://{ADDRESS}:{PORTS["tls"]}"
            identity = "sip:unit{device}@ims.example.org"
            server = "sip:mc-server@ims.example.org"
            history = "replay"
            password-file = "{self.folder}/sip.password"
            token-file = "{self.folder}/token"
            tls.ca-file = '{self.folder}/ca.pem'"""
        )

    def arrivals(self) -> list[Arrival]:
        return self.known[:]

    def copies(self) -> Counter[int]:
        return Counter(it.press for it in self.arrivals() if it.press)

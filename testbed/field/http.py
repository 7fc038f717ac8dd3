"""The site of TS 24.283: lms, alone or behind nginx and an issuer."""

import json
import random
import re
import sqlite3
from collections import Counter
from contextlib import chdir, closing
from datetime import datetime
from http.client import HTTPConnection
from pathlib import Path

from ..bed import Bed, Json
from ..issuer import SCOPE
from ..network import Host
from ..programs import DISPATCHER, Server, configure_agent, configure_server, each, json_lines, token
from ..web import certify, start_nginx
from .record import Arrival, Record, Shown
from .services import ADDRESS, CLIENT, SERVER, Resolver, TokenService, listen, switched_rules
from .site import ALERT, Site, user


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


class GuardedLms(Lms, Site):
    """lms cannot check an issuer's tokens. So nginx asks the issuer, and shows lms a token of its own."""

    server: Server
    tokens: TokenService

    def __init__(self, bed: Bed, record: Record, seed: int) -> None:
        super().__init__(bed, 1, is_behind=True)
        self.resolver = Resolver(bed, self.host)
        self.tokens = TokenService(bed, self.host, record, random.Random(seed).choice([20, 40]))
        self.authority, self.switches = bed.folder / "ca.pem", bed.folder / "switches"
        self.switches.mkdir()
        # The agent speaks what the front end offers: HTTP/2 on odd seeds.
        listening = listen(SERVER).replace(" ssl;", " ssl http2;" if seed % 2 else " ssl;")
        self.front_end = start_nginx(
            bed,
            self.host,
            f"""server {{ {listening}
                location / {{
                    {switched_rules(self.switches)}
                    auth_request /admit;
                    proxy_set_header Authorization "Bearer {token(user(0))}";
                    proxy_pass {self.server.url};
                }}
                location = /admit {{
                    internal;
                    proxy_pass_request_body off;
                    proxy_set_header Content-Length "";
                    proxy_pass {self.tokens.origin};
                }}
            }}""",
            "front-end",
        )

    def configure(self, file: Path, device: int, keys: str) -> None:
        file.with_name("refresh.token").write_text(self.tokens.refresh_tokens[0])
        keys += f"""
            server.tls.ca-file = "{self.authority}"
            oauth.token-url = "https://id.example.org/token"
            oauth.client-id = "{CLIENT.client_id}"
            oauth.scope = "{SCOPE}"
            oauth.refresh-token-file = 'refresh.token'"""
        configure_agent(file, f"https://{SERVER}", keys, user(device))

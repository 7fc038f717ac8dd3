"""A stand-in for Traccar's OsmAnd port, which follows docs/reference/traccar.md: its decoder, its sorting buffer and
its alarm handler. It prints a line of JSON for each position as it files it.

    python3 -m testbed.traccar PORT DEVICE-ID...
"""

import bisect
import json
import sys
import threading
import time
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from queue import SimpleQueue
from urllib.parse import parse_qsl, urlsplit

SORTING_S = 3
OLDEST_NOTIFIED_S = 15 * 60


@dataclass
class Position:
    values: dict[str, str]
    arrived: float
    time: float
    due: float


@dataclass
class Device:
    # Oldest first.
    buffer: list[Position] = field(default_factory=list)
    marker: float | None = None
    is_alarm_on: bool = False

    def hold(self, values: dict[str, str]) -> None:
        """Each older arrival starts the wait of all newer ones again."""
        now = time.time()
        new = Position(values, now, int(values["timestamp"]) / 1000 if "timestamp" in values else now, now + SORTING_S)
        place = bisect.bisect_right(self.buffer, new.time, key=lambda it: it.time)
        self.buffer.insert(place, new)
        for newer in self.buffer[place:]:
            newer.due = new.due

    def file_what_is_due(self) -> None:
        while self.buffer and self.buffer[0].due <= (now := time.time()):
            it, raises = self.buffer.pop(0), False
            has_place, is_sos = "lat" in it.values, it.values.get("alarm") == "sos"
            if not has_place or self.marker is None or it.time >= self.marker:
                self.marker = it.time if has_place else self.marker
                raises, self.is_alarm_on = is_sos and not self.is_alarm_on, is_sos
            shown = {"marker": self.marker, "alarm_on": self.is_alarm_on}
            notifies = raises and now - it.time <= OLDEST_NOTIFIED_S
            row = {"values": it.values, "arrived": it.arrived, "filed": now, "notifies": notifies}
            print(json.dumps(row | shown), flush=True)


class Traccar(ThreadingHTTPServer):
    request_queue_size = 1024

    def __init__(self, port: int, ids: list[str]) -> None:
        super().__init__(("127.0.0.1", port), Decoder)
        self.devices, self.lock = {it: Device() for it in ids}, threading.Lock()
        self.timers = SimpleQueue[tuple[float, Device]]()

    def sort(self) -> None:
        while True:
            due, device = self.timers.get()
            time.sleep(max(0, due - time.time()))
            with self.lock:
                device.file_what_is_due()


class Decoder(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    server: Traccar

    def do_POST(self) -> None:
        body = self.rfile.read(int(self.headers.get("Content-Length", 0))).decode()
        values = dict(parse_qsl(urlsplit(self.path).query or body))
        # Traccar hangs up on a number that it cannot read.
        assert all(int(it) < 2**31 for it in values.get("cell", "0").split(","))
        if device := self.server.devices.get(values.get("id", "")):
            with self.server.lock:
                device.hold(values)
                self.server.timers.put((time.time() + SORTING_S, device))
        self.wfile.write(b"HTTP/1.1 %s\r\ncontent-length: 0\r\n\r\n" % (b"200 OK" if device else b"400 Bad Request"))


def main() -> None:
    server = Traccar(int(sys.argv[1]), sys.argv[2:])
    threading.Thread(target=server.sort, daemon=True).start()
    print(f"listening on {server.server_port}", file=sys.stderr, flush=True)
    server.serve_forever()


if __name__ == "__main__":
    main()

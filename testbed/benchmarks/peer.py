"""A server that only notes when each report arrives, and asks what it is told to."""

import gzip
import json
import time
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlsplit

from ..bed import Json


class Peer(ThreadingHTTPServer):
    def __init__(self, reporting: Json) -> None:
        super().__init__(("127.0.0.1", 0), Handler)
        self.reporting = reporting
        self.takes_pages = True
        self.request_uri = ""
        # Times of arrival.
        self.live: list[float] = []
        self.pages: list[float] = []
        self.alerts: list[float] = []
        # While set, calls are read and never answered, as if the link were dead.
        self.is_silent = False

    def caller(self) -> HTTPConnection:
        return HTTPConnection(urlsplit(self.request_uri).netloc, timeout=30)

    def ask(self, connection: HTTPConnection, request: Json) -> tuple[float, Json]:
        """Returns the seconds that the device took, and its answer."""
        headers = {"Content-Type": "application/json", "Accept-Encoding": "gzip"}
        start = time.monotonic()
        connection.request("POST", urlsplit(self.request_uri).path, json.dumps(request).encode(), headers)
        response = connection.getresponse()
        body, took = response.read(), time.monotonic() - start
        assert response.status == 200, f"the device answered {response.status} {body!r}"
        return took, decode(body, response.getheader("Content-Encoding"))


def decode(body: bytes, encoding: str | None) -> Json:
    return dict(json.loads((gzip.decompress(body) if encoding else body) or "{}"))


class Handler(BaseHTTPRequestHandler):
    server: Peer
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    # An answer leaves in one piece, as a real server's does.
    wbufsize = -1

    def do_GET(self) -> None:
        self.answer(200, self.server.reporting)

    def do_DELETE(self) -> None:
        self.answer(200, {})

    def do_PUT(self) -> None:
        self.register(200)

    def do_POST(self) -> None:
        if self.path.endswith("/registrations"):
            return self.register(201)
        message = self.message()
        if self.server.is_silent:
            return None
        if "emergency-alert" in message.get("triggerId", []):
            self.server.alerts.append(time.monotonic())
        if "locationHistoryData" in message:
            self.server.pages.append(time.monotonic())
            return self.answer(201 if self.server.takes_pages else 429, {})
        if "id" in message.get("ext", {}):
            self.server.live.append(time.monotonic())
        return self.answer(201, {})

    def register(self, status: int) -> None:
        registration = self.message()
        self.server.request_uri = registration["locationRequestUri"]
        self.answer(status, registration, "/lms-reporting/v1/registrations/1")

    def message(self) -> Json:
        return decode(self.rfile.read(int(self.headers["Content-Length"])), self.headers["Content-Encoding"])

    def answer(self, status: int, message: Json, location: str | None = None) -> None:
        body = json.dumps(message).encode()
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Accept-Encoding", "gzip")
        if location:
            self.send_header("Location", location)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: object) -> None:
        pass

"""A tile server on loopback, and checks of the map that a page makes with it."""

import math
import re
import struct
import threading
import zlib
from contextlib import ExitStack, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from .browser import Browser
from .processes import wait_for

CREDIT = "<b>Squares</b> & Co"
MAX_ZOOM = 17
Place = tuple[float, float]


def square(shade: int) -> bytes:
    """A PNG file of 2 by 2 pale pixels."""

    def chunk(kind: bytes, data: bytes) -> bytes:
        return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))

    head = struct.pack(">IIBBBBB", 2, 2, 8, 2, 0, 0, 0)
    rows = (b"\0" + bytes([shade, 232, 205]) * 2) * 2
    return b"\x89PNG\r\n\x1a\n" + chunk(b"IHDR", head) + chunk(b"IDAT", zlib.compress(rows)) + chunk(b"IEND", b"")


class TileServer:
    """Serves a chessboard. A tile that the world does not have is a 404."""

    def __init__(self, stack: ExitStack) -> None:
        self.referers: list[str | None] = []
        self.is_broken = False
        tiles = self

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self) -> None:
                tiles.referers.append(self.headers["Referer"])
                z, x, y = map(int, re.findall(r"-?\d+", self.path))
                if tiles.is_broken or not (z <= MAX_ZOOM and 0 <= x < 2**z and 0 <= y < 2**z):
                    return self.send_error(503 if tiles.is_broken else 404)
                self.send_response(200)
                self.send_header("Content-Type", "image/png")
                self.send_header("Cache-Control", "no-store")
                self.end_headers()
                self.wfile.write(square(200 + (x + y) % 2 * 35))

            def handle(self) -> None:
                # The page gives up a tile that it no longer needs.
                with suppress(ConnectionError):
                    super().handle()

            def log_message(self, *_: object) -> None:
                pass

        server = stack.enter_context(ThreadingHTTPServer(("127.0.0.1", 0), Handler))
        threading.Thread(target=server.serve_forever, daemon=True).start()
        stack.callback(server.shutdown)
        self.origin = f"http://127.0.0.1:{server.server_port}"
        self.table = f'[tiles]\nurl = "{self.origin}/{{z}}/{{x}}/{{y}}.png"\n'
        self.table += f'credit = "{CREDIT}"\nmax-zoom = {MAX_ZOOM}\n'

    def show_map(self, browser: Browser) -> None:
        # Any other page would ask a real tile server.
        assert "come from 127.0.0.1, and tell it where you look" in browser.text(".track-note")
        assert browser.text(".track-toggle") == "Show map" and CREDIT not in browser.text("body")
        browser.click(".track-toggle")
        assert CREDIT in browser.text("body")


def wait_for_tiles(browser: Browser) -> None:
    loaded = "document.images.length > 0 && [...document.images].every((it) => it.className == 'loaded')"
    wait_for("the tiles", lambda: browser.run(loaded))


def pixel_on_tiles(browser: Browser, place: Place) -> Place:
    """Where the tiles have a longitude and a latitude, by the formula that tile servers use."""
    wait_for_tiles(browser)
    lon, lat = place[0], math.radians(place[1])
    for url, box in browser.run("[...document.images].map((it) => [it.src, it.getBoundingClientRect().toJSON()])"):
        z, x, y = map(int, url.removesuffix(".png").split("/")[-3:])
        across = (lon + 180) / 360 * 2**z - x
        down = (1 - math.log(math.tan(lat) + 1 / math.cos(lat)) / math.pi) / 2 * 2**z - y
        if 0 <= across < 1 and 0 <= down < 1:
            return box["x"] + across * box["width"], box["y"] + down * box["height"]
    raise SystemExit(f"no tile has {place}")


def check_ends(browser: Browser, start: Place, end: Place) -> None:
    """The marks of a track's start and end lie where the tiles have these places."""
    for mark, place in ((".track-start", start), (".track-end", end)):
        expected, found = pixel_on_tiles(browser, place), browser.centre(mark)
        assert math.dist(expected, found) < 1.5, f"{mark} is at {found}, and {place} at {expected}"

"""A tile server on loopback, and checks of the map that a page makes with it."""

import math

from flask import Flask, Response, request

from .bed import Bed, wait_for
from .browser import Browser
from .nmea import Place
from .web import serve

CREDIT = "<b>Squares</b> & Co"
MAX_ZOOM = 17


class TileServer:
    """Serves a chessboard. A tile that the world does not have is a 404."""

    def __init__(self, bed: Bed) -> None:
        self.referers: list[str | None] = []
        self.is_broken = False
        app = Flask(__name__)
        app.add_url_rule("/<int:z>/<int(signed=True):x>/<int(signed=True):y>.png", view_func=self.tile)
        self.origin = serve(bed, app)
        self.table = f'[tiles]\nurl = "{self.origin}/{{z}}/{{x}}/{{y}}.png"\n'
        self.table += f'credit = "{CREDIT}"\nmax-zoom = {MAX_ZOOM}\n'

    def tile(self, z: int, x: int, y: int) -> Response:
        self.referers.append(request.referrer)
        if self.is_broken or not (z <= MAX_ZOOM and 0 <= x < 2**z and 0 <= y < 2**z):
            return Response(status=503 if self.is_broken else 404)
        square = f'<svg xmlns="http://www.w3.org/2000/svg" style="background: #{"ce"[(x + y) % 2]}ec"/>'
        return Response(square, headers={"Cache-Control": "no-store"}, mimetype="image/svg+xml")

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
    raise AssertionError(f"no tile has {place}")


def check_ends(browser: Browser, start: Place, end: Place) -> None:
    """The marks of a track's start and end lie where the tiles have these places."""
    for mark, place in ((".track-start", start), (".track-end", end)):
        expected, found = pixel_on_tiles(browser, place), browser.centre(mark)
        assert math.dist(expected, found) < 1.5, f"{mark} is at {found}, and {place} at {expected}"

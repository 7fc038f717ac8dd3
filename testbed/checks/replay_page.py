"""Opens the pages of replays at two widths, long ones and remote ones too. Screenshots go to target/replay-page."""

import math
from collections.abc import Callable
from pathlib import Path

from ..bed import SHARED, Bed, run, wait_for
from ..browser import DESKTOP, PHONE, Browser
from ..nmea import Place, rmc
from ..programs import every, write_json
from ..tiles import TileServer, check_ends, wait_for_tiles

Route = Callable[[float], Place]
# From 0 to 1, each in ten minutes.
ROUTES: dict[str, Route] = {
    "antimeridian": lambda part: (math.remainder(179.95 + part / 10, 360), -16.8 + math.sin(part * 5) / 50),
    "arctic": lambda part: (15 + part / 3, 82.5 + math.sin(part * 5) / 40),
    "parked": lambda _: (-0.001, 51.477),
}
ALERT = '[[event]]\nat = "{}"\ndo = "emergency-alert"\n[[event]]\nat = "{}"\ndo = "emergency-end"\n'


def write_log(file: Path, route: Route, seconds: int, step: int) -> None:
    file.write_text("".join(rmc(second, route(second / seconds)) for second in range(0, seconds + 1, step)))


class Reader:
    """Replays logs, and reads their pages."""

    def __init__(self, bed: Bed) -> None:
        self.lmc, self.folder = bed.lmc, bed.folder
        self.browser, self.tiles = Browser(bed, "replay-page"), TileServer(bed)
        self.origin = self.folder.as_uri()

    def open(self, name: str, log: Path, *flags: str, scenario: str = "") -> None:
        """The page is whole at both widths, and has asked for nothing."""
        file, out = self.folder / f"{name}.toml", self.folder / name
        file.write_text(f"{scenario}\n{self.tiles.table}")
        run(self.lmc, "replay", log, "--scenario", file, "--out", out, *flags)
        self.browser.call("Page.navigate", url=(out / "report.html").as_uri())
        self.browser.wait_for("#title", file.name)
        self.browser.wait_for(".track-legend", "live")
        # As in a frame that is still unfolding.
        for width in (1, 100):
            self.browser.resize(width)
        for width in (PHONE, DESKTOP):
            self.browser.screenshot(f"{name}-{width}", width)
            assert self.browser.text(".track-plot").split() == ["Start", "End"]
            assert self.browser.run("document.querySelectorAll('#timeline text').length") >= 6
        self.browser.check_log(self.origin)

    def open_route(self, name: str, route: Route) -> None:
        write_log(self.folder / "route.nmea", route, 600, 5)
        self.open(name, self.folder / "route.nmea", "--drop", "3m..6m")


def check_long_logs(reader: Reader) -> None:
    drive = SHARED / "nmea/journeys/drive-past-midnight.nmea"
    # The last outage ends long after the log.
    reader.open("midnight", drive, "--drop", "5m..20m", "--blackhole", "30m..40m", "--blackhole", "45m..5h")

    day = reader.folder / "a-day-of-a-vehicle-whose-log-has-a-long-name.nmea"
    write_log(day, lambda part: (11 + math.sin(part * 9) * part, 47 + math.cos(part * 7) / 2), 86_400, 60)
    write_json("sparse.json", every(60))
    alerts = ALERT.format("10s", "5m") + ALERT.format("12h", "12h 5m") + ALERT.format("23h 58m", "23h 59m")
    scenario = f'reporting = "sparse.json"\n{alerts}[expect]\nlost = 0\nreports = ">= 1000"\n'
    reader.open("day", day, "--drop", "1h..19h", "--drop", "20h..20h 2m", "--drop", "23h..23h 50m", scenario=scenario)
    reader.browser.wait_for("#figures", r"max gap\s+60 s")
    reader.browser.wait_for("#verdicts", "✓ expected lost = 0")


def check_tiles(reader: Reader) -> None:
    browser, tiles = reader.browser, reader.tiles
    for name, route in ROUTES.items():
        asked = len(tiles.referers)
        reader.open_route(name, route)
        assert len(tiles.referers) == asked, "tiles were asked for before the button was pressed"
        tiles.show_map(browser)
        for width in (PHONE, DESKTOP):
            browser.resize(width)
            check_ends(browser, route(0), route(1))
            browser.screenshot(f"{name}-tiles-{width}", width, "dark" if name == "arctic" else "light")
        browser.check_log(reader.origin, tiles.origin)


def check_pinch(reader: Reader) -> None:
    """Two fingers that part to twice their distance double the scale."""
    browser = reader.browser
    reader.open_route("pinch", ROUTES["antimeridian"])
    browser.resize(PHONE)
    browser.click("[title='Zoom out']")
    browser.click("[title='Zoom out']")
    browser.run("track.scrollIntoView()")

    def length() -> float:
        return math.dist(browser.centre(".track-start"), browser.centre(".track-end"))

    before, (x, y) = length(), browser.centre(".track-plot")
    for kind, reach in (("touchStart", 40), ("touchMove", 60), ("touchMove", 80), ("touchEnd", None)):
        fingers = [] if reach is None else [{"x": x - reach, "y": y, "id": 0}, {"x": x + reach, "y": y, "id": 1}]
        browser.call("Input.dispatchTouchEvent", type=kind, touchPoints=fingers)
    wait_for("the map to grow", lambda: 1.9 < length() / before < 2.1)


def check_failing_tiles(reader: Reader) -> None:
    """With a page open that shows its tiles."""
    browser, tiles = reader.browser, reader.tiles
    tiles.is_broken = True
    for _ in range(3):
        browser.click("[title='Zoom out']")
    browser.wait_for(".track-note", "The tiles did not come from 127.0.0.1")
    browser.screenshot("tiles-failed", PHONE)
    wait_for("the last refusal", lambda: browser.run("[...document.images].every((it) => it.complete)"))
    browser.click(".track-toggle")
    assert browser.run("document.images.length") == 0
    tiles.is_broken = False
    tiles.show_map(browser)
    wait_for_tiles(browser)
    browser.check_log(reader.origin, tiles.origin, may_fail=tiles.origin)


def check_pole(reader: Reader) -> None:
    reader.open_route("pole", lambda part: (0, -89.95 - part / 20))
    reader.tiles.show_map(reader.browser)
    reader.browser.wait_for(".track-note", "no tiles beyond 85°")
    reader.browser.check_log(reader.origin)


with Bed() as bed:
    reader = Reader(bed)
    check_long_logs(reader)
    check_tiles(reader)
    check_failing_tiles(reader)
    check_pole(reader)
    check_pinch(reader)

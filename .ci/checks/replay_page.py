"""Opens the pages of replays, long ones and remote ones too. usage: replay_page.py SCREENSHOT-FOLDER"""

import math
import operator
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from functools import reduce
from pathlib import Path

from pages.browser import DESKTOP, PHONE, Browser
from pages.processes import wait_for
from pages.tiles import Place, TileServer, check_ends, wait_for_tiles

Route = Callable[[float], Place]
# From 0 to 1, each in ten minutes.
ROUTES: dict[str, Route] = {
    "antimeridian": lambda part: (math.remainder(179.95 + part / 10, 360), -16.8 + math.sin(part * 5) / 50),
    "arctic": lambda part: (15 + part / 3, 82.5 + math.sin(part * 5) / 40),
    "parked": lambda _: (-0.001, 51.477),
}
ALERT = '[[event]]\nat = "{}"\ndo = "emergency-alert"\n[[event]]\nat = "{}"\ndo = "emergency-end"\n'


def write_log(file: Path, route: Route, seconds: int, step: int) -> None:
    """A synthetic log."""

    def angle(degrees: float, digits: int, signs: str) -> str:
        whole, minutes = divmod(round(abs(degrees) * 60, 5), 60)
        return f"{whole:0{digits}.0f}{minutes:08.5f},{signs[degrees < 0]}"

    with file.open("w") as log:
        for second in range(0, seconds + 1, step):
            lon, lat = route(second / seconds)
            time = f"{second // 3600 % 24:02}{second // 60 % 60:02}{second % 60:02}"
            body = f"GPRMC,{time},A,{angle(lat, 2, 'NS')},{angle(lon, 3, 'EW')},,,{1 + second // 86400:02}0326,,,A"
            log.write(f"${body}*{reduce(operator.xor, body.encode()):02X}\n")


class Reader:
    """Replays logs, and reads their pages."""

    def __init__(self, stack: ExitStack, screenshots: Path) -> None:
        self.folder = Path(stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True)))
        self.browser, self.tiles = Browser(stack, self.folder / "profile", screenshots), TileServer(stack)
        self.origin = self.folder.as_uri()

    def open(self, name: str, log: Path, *flags: str, scenario: str = "") -> None:
        """The page is whole at both widths, and has asked for nothing."""
        file, out = self.folder / f"{name}.toml", self.folder / name
        file.write_text(f"{scenario}\n{self.tiles.table}")
        command = [os.environ["LMC"], "replay", str(log), "--scenario", str(file), "--out", str(out), *flags]
        replay = subprocess.run(command, capture_output=True, text=True, check=False)
        assert replay.returncode == 0, replay.stderr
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
    drive = Path(os.environ["SHARED"]) / "nmea/journeys/drive-past-midnight.nmea"
    # The last outage ends long after the log.
    reader.open("midnight", drive, "--drop", "5m..20m", "--blackhole", "30m..40m", "--blackhole", "45m..5h")

    day = reader.folder / "a-day-of-a-vehicle-whose-log-has-a-long-name.nmea"
    write_log(day, lambda part: (11 + math.sin(part * 9) * part, 47 + math.cos(part * 7) / 2), 86_400, 60)
    sparse = '{"triggeringCriteria": {"periodicReport": {"periodicReport": 60}}}'
    (reader.folder / "sparse.json").write_text(sparse)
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


def main(screenshots: Path) -> None:
    with ExitStack() as stack:
        reader = Reader(stack, screenshots)
        check_long_logs(reader)
        check_tiles(reader)
        check_failing_tiles(reader)
        check_pole(reader)
        check_pinch(reader)
    print(f"the replay's page works; screenshots are in {screenshots}")


if __name__ == "__main__":
    main(Path(sys.argv[1]))

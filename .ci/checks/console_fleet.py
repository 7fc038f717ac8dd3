"""The console with 1,000 scripted devices around the antimeridian. usage: console_fleet.py SCREENSHOT-FOLDER"""

import json
import math
import random
import sys
import tempfile
from contextlib import ExitStack
from http.client import HTTPConnection
from pathlib import Path
from typing import Any

from pages.browser import DESKTOP, PHONE, Browser
from pages.lms import serve, sign_in
from pages.processes import wait_for
from pages.tiles import Place, TileServer, check_ends, pixel_on_tiles, wait_for_tiles

DEVICES = 1000
# The one that falls silent, the one in an emergency, and the one with the longest label.
SILENT, URGENT, WORDY = 700, 900, 2
# Of the one in an emergency, oldest first, and away from all others.
TRACK = [(179.9 + step / 100 - (360 if step > 10 else 0), 65.5 + math.sin(step / 4) / 50) for step in range(21)]
WRONG_CLOCK = """{
    const Real = Date;
    const now = () => Real.now() + 9e7;
    Date = class extends Real {
        static now = now;
        constructor(...given) { super(...(given.length ? given : [now()])); }
    };
}"""


def user(number: int) -> str:
    return f"sip:unit{number}@example.org"


def every(seconds: int) -> dict[str, Any]:
    return {"triggeringCriteria": {"periodicReport": {"periodicReport": seconds}}}


def report(second: int, place: Place) -> dict[str, Any]:
    coordinate = {"geographicalCoordinate": {"lon": place[0], "lat": place[1]}}
    time = f"2026-03-01T09:00:{second:02}Z"
    return {"locTimestamp": time, "triggerId": ["periodic"], "locationData": {"currentCoordinate": coordinate}}


def configure(folder: Path, tiles: TileServer) -> str:
    """All but `listen`. User 0 is the dispatcher."""
    (folder / "reporting.json").write_text(json.dumps(every(1000)))
    text = f'reporting = "reporting.json"\n{tiles.table}'
    for number in range(DEVICES + 1):
        (folder / f"{number}.token").write_text(f"token-{number}")
        text += f'[[user]]\nmc-service-ids = ["{user(number)}"]\ntoken-file = "{number}.token"\n'
        text += "" if number else 'may-locate = ["*"]\n'
    return text


def post(server: HTTPConnection, number: int, path: str, body: dict[str, Any]) -> None:
    headers = {"Authorization": f"Bearer token-{number}", "Content-Type": "application/json"}
    server.request("POST", path, json.dumps(body).encode(), headers)
    answer = server.getresponse()
    text = answer.read()
    assert answer.status == 201, text


def add_devices(address: str) -> None:
    server, chance = HTTPConnection(address), random.Random(1)
    post(server, 0, "/lms-information/v1/configrequest", {**every(1), "ext": {"mcServiceId": user(SILENT)}})
    # The silent one is first, so that its time passes meanwhile.
    for number in sorted(range(1, DEVICES + 1), key=lambda it: it != SILENT):
        uris = dict.fromkeys(["locationConfigUri", "locationRequestUri"], "https://no-callbacks.invalid/")
        registration = {"mclocClientID": f"c{number}", "expTime": "1970-01-01T00:00:00Z", **uris}
        post(server, number, "/lms-reporting/v1/registrations", registration)
        message = report(20, (math.remainder(chance.uniform(179, 181.5), 360), chance.uniform(64.4, 65.2)))
        if number == URGENT:
            message = {**report(20, TRACK[-1]), "reportType": "EMERGENCY"}
        label = "W" * 200 if number == WORDY else f"Unit {number}"
        post(server, number, "/lms-reporting/v1/locationreports", {**message, "mcServiceUELabel": label})
    history = [report(second, place) for second, place in enumerate(TRACK[:-1])]
    post(server, URGENT, "/lms-reporting/v1/locationreports", {"locationHistoryData": history[::-1]})


def check_list(browser: Browser) -> None:
    browser.wait_for("#fleet header", r"1,000 devices\s+1 in emergency\s+1 overdue")
    browser.wait_for("#devices li:nth-child(1)", rf"Unit {URGENT}\s+heard \d+ (s|min) ago\s+EMERGENCY")
    browser.wait_for("#devices li:nth-child(2)", rf"Unit {SILENT}\s+heard (\d\d+ s|\d min) ago\s+OVERDUE\s+sip:")
    names = browser.run("[...document.querySelectorAll('.name')].map((it) => it.textContent)")
    assert len(names) == DEVICES and names[2:5] == ["Unit 1", "Unit 3", "Unit 4"], names[:5]
    browser.wait_for(".track-legend", r"in contact\s+998\s+overdue\s+1\s+in emergency\s+1")


def search(browser: Browser, words: str) -> None:
    browser.run(f"filter.value = {words!r}; filter.dispatchEvent(new Event('input'))")


def check_search(browser: Browser) -> None:
    search(browser, f"UNIT{WORDY}@")
    assert browser.run("devices.children.length") == 1 and "1 in emergency" in browser.text("#fleet header")
    browser.click("#devices button")
    browser.screenshot("fleet-long-label-phone", PHONE)
    search(browser, "")
    browser.click("#all")


def check_map(browser: Browser, tiles: TileServer) -> None:
    browser.resize(DESKTOP)
    tiles.show_map(browser)
    spot = pixel_on_tiles(browser, TRACK[-1])
    browser.screenshot("fleet-tiles")
    browser.drag(spot, spot)
    browser.wait_for("#title", f"Unit {URGENT}")
    browser.wait_for(".track-legend", r"history\s+20")
    for width in (PHONE, DESKTOP):
        browser.screenshot(f"fleet-track-{width}", width)
        check_ends(browser, TRACK[0], TRACK[-1])

    before = browser.centre(".track-start")
    browser.drag(before, (before[0] + 60, before[1] + 30))
    assert math.dist(browser.centre(".track-start"), (before[0] + 60, before[1] + 30)) < 1
    browser.click("[title='Zoom out']")
    check_ends(browser, TRACK[0], TRACK[-1])
    browser.click("[title^=Fit]")
    assert browser.centre(".track-start") == before
    wait_for_tiles(browser)


def main(screenshots: Path) -> None:
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True)))
        browser, tiles = Browser(stack, folder / "profile", screenshots), TileServer(stack)
        configuration = configure(folder, tiles)
        with ExitStack() as first_run:
            url = serve(first_run, folder, f'listen = "127.0.0.1:0"\n{configuration}')
            address = url.removeprefix("http://")
            add_devices(address)
            browser.call("Page.addScriptToEvaluateOnNewDocument", source=WRONG_CLOCK)
            browser.call("Page.navigate", url=f"{url}/console")
            sign_in(browser, "token-0")
            check_list(browser)
            browser.screenshot("fleet")
            browser.screenshot("fleet-phone", PHONE)
            check_search(browser)
            browser.check_log(url)
            assert not tiles.referers, "tiles were asked for before the button was pressed"
            check_map(browser, tiles)
            browser.check_log(url, tiles.origin)
            assert set(tiles.referers) == {f"{url}/"}, tiles.referers

        browser.wait_for("#problem", "does not answer. What you see is as of")
        serve(stack, folder, f'listen = "{address}"\n{configuration}')
        wait_for("the page to recover", lambda: not browser.text("#problem"))
        browser.click("#sign-out")
        browser.check_log(url, tiles.origin, may_fail=url)
        sign_in(browser, "token-0")
        check_list(browser)
        # The tiles are off again.
        browser.check_log(url)
    print(f"the console works with a fleet; screenshots are in {screenshots}")


if __name__ == "__main__":
    main(Path(sys.argv[1]))

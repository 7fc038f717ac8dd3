"""The console with 1,000 scripted devices around the antimeridian: who is overdue, a restart, tiles and a phone.

Screenshots go to target/console.
"""

import math
import random
from datetime import UTC, datetime, timedelta
from http.client import HTTPConnection

from ..bed import Bed, Json, free_port, wait_for
from ..browser import DESKTOP, PHONE, Browser
from ..nmea import Place
from ..programs import DISPATCHER, Server, configure_server, every, post, token
from ..tiles import TileServer, check_ends, pixel_on_tiles, wait_for_tiles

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


def report(second: int, place: Place) -> Json:
    """Second 20 is now."""
    coordinate = {"geographicalCoordinate": {"lon": place[0], "lat": place[1]}}
    time = (datetime.now(UTC) + timedelta(seconds=second - 20)).isoformat(timespec="milliseconds")
    return {"locTimestamp": time, "triggerId": ["periodic"], "locationData": {"currentCoordinate": coordinate}}


def report_position(server: HTTPConnection, number: int) -> None:
    chance = random.Random(number)
    message = report(20, (math.remainder(chance.uniform(179, 181.5), 360), chance.uniform(64.4, 65.2)))
    if number == URGENT:
        message = {**report(20, TRACK[-1]), "reportType": "EMERGENCY"}
    label = "W" * 200 if number == WORDY else f"Unit {number}"
    post(server, user(number), "/lms-reporting/v1/locationreports", {**message, "mcServiceUELabel": label})


def add_devices(address: str) -> None:
    server = HTTPConnection(address)
    post(server, DISPATCHER, "/lms-information/v1/configrequest", {**every(1), "ext": {"mcServiceId": user(SILENT)}})
    # Dated before the live report, however long the others take.
    history = [report(second, place) for second, place in enumerate(TRACK[:-1])]
    # The silent one is first, so that its time passes meanwhile.
    for number in sorted(range(1, DEVICES + 1), key=lambda it: it != SILENT):
        uris = dict.fromkeys(["locationConfigUri", "locationRequestUri"], "https://no-callbacks.invalid/")
        registration = {"mclocClientID": f"c{number}", "expTime": "1970-01-01T00:00:00Z", **uris}
        post(server, user(number), "/lms-reporting/v1/registrations", registration)
        report_position(server, number)
    post(server, user(URGENT), "/lms-reporting/v1/locationreports", {"locationHistoryData": history[::-1]})


def check_list(browser: Browser, address: str) -> None:
    browser.wait_for("#fleet header", r"1,000 devices\s+1 in emergency\s+1 overdue")
    # Or their positions may be stale by now.
    server = HTTPConnection(address)
    for number in set(range(1, DEVICES + 1)) - {SILENT}:
        report_position(server, number)
    browser.wait_for(".track-legend", r"in contact\s+998\s+overdue\s+1\s+in emergency\s+1")
    browser.wait_for("#devices li:nth-child(1)", rf"Unit {URGENT}\s+heard \d+ (s|min) ago\s+EMERGENCY")
    browser.wait_for(
        "#devices li:nth-child(2)", rf"Unit {SILENT}\s+heard (\d\d+ s|\d+ min) ago\s+OVERDUE\s+position.*old\s+sip:"
    )
    names = browser.run("[...document.querySelectorAll('.name')].map((it) => it.textContent)")
    assert len(names) == DEVICES and names[2:5] == ["Unit 1", "Unit 3", "Unit 4"], names[:5]


def check_search(browser: Browser) -> None:
    browser.fill("#filter", f"UNIT{WORDY}@")
    # The one that matches, below the emergency.
    assert browser.run("devices.children.length") == 2 and "1 in emergency" in browser.text("#fleet header")
    assert f"Unit {URGENT}" in browser.text("#devices li") and f"Unit {URGENT}" in browser.names_on_map()[0]
    browser.click("#devices li:last-child button")
    browser.screenshot("fleet-long-label-phone", PHONE)
    browser.fill("#filter", "")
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


with Bed() as bed:
    browser, tiles = Browser(bed, "console"), TileServer(bed)
    users = [user(number) for number in range(1, DEVICES + 1)]
    configure_server("lms.toml", f"127.0.0.1:{free_port()}", every(1000), tiles.table, users)
    url = (lms := Server(bed, "lms.toml")).url
    add_devices(address := url.removeprefix("http://"))
    browser.call("Page.addScriptToEvaluateOnNewDocument", source=WRONG_CLOCK)
    browser.call("Page.navigate", url=f"{url}/console")
    browser.sign_in(token(DISPATCHER))
    check_list(browser, address)
    browser.screenshot("fleet")
    browser.screenshot("fleet-phone", PHONE)
    check_search(browser)
    browser.check_log(url)
    assert not tiles.referers, "tiles were asked for before the button was pressed"
    check_map(browser, tiles)
    browser.check_log(url, tiles.origin)
    assert set(tiles.referers) == {f"{url}/"}, tiles.referers

    lms.stop()
    browser.wait_for("#problem", "does not answer. What you see is as of")
    lms.start()
    wait_for("the page to recover", lambda: not browser.text("#problem"))
    browser.click("#sign-out")
    browser.check_log(url, tiles.origin, may_fail=url)
    browser.sign_in(token(DISPATCHER))
    check_list(browser, address)
    # The tiles are off again.
    browser.check_log(url)

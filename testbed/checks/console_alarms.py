"""Alarms in a crowd of 55 devices, in a hidden tab, a stale position, and a server that hangs.

Screenshots go to target/console.
"""

import random
import signal
from datetime import UTC, datetime, timedelta
from http.client import HTTPConnection

from ..bed import Bed, Json, wait_for
from ..browser import DESKTOP, PHONE, Browser
from ..programs import DISPATCHER, Server, configure_server, every, post, token

USERS = {number: f"sip:unit{number}@example.org" for number in range(1, 56)}
NO_FIX, ALERTING, MARKUP = 9, (21, 22, 23), 30
LABELS = {number: f"Unit {number}" for number in USERS} | {MARKUP: "<img src=x> & Co"}
# Browsers slow the timers of a page that has long been hidden to one a minute. Here they never fire.
NO_TIMERS = "setTimeout = setInterval = () => 0"


def report(number: int, trigger: str, age_s: int = 0, **members: object) -> None:
    """All devices are within 20 m of each other, but for the first."""
    chance, now = random.Random(number), datetime.now(UTC)
    place = {"lon": 11.5 + chance.random() / 5000, "lat": 48.1 + chance.random() / 5000 + (number == 1) / 100}
    velocity = {"hSpeed": 52.4, "bearing": 135, "vSpeed": 0, "vDirection": "UPWARD"}
    message: Json = {
        "mclocClientId": f"c{number}",
        "mcServiceUELabel": LABELS[number],
        "triggerId": [trigger],
        "locTimestamp": (now - timedelta(seconds=age_s)).isoformat(timespec="milliseconds"),
        "locationData": {"currentCoordinate": {"geographicalCoordinate": place, "bearingAndSpeed": velocity}},
    }
    if age_s:
        message["ext"] = {"measurementCode": "LAST_KNOWN", "triggeredAt": now.isoformat(timespec="milliseconds")}
    post(server, USERS[number], "/lms-reporting/v1/locationreports", message | members)


def check_stale(browser: Browser) -> None:
    report(NO_FIX, "periodic", age_s=77)
    browser.wait_for("#devices li:first-child", rf"Unit {NO_FIX}\s+heard \d s ago\s+no fix for (7[7-9]|8\d) s")
    browser.wait_for(".track-legend", r"in contact\s+54\s+stale position\s+1")
    browser.click("#devices button")
    browser.wait_for("#detail", r"(?s)no fix for \d\d s.*52 km/h, heading 135° \(SE\)")
    browser.screenshot("no-fix")
    report(NO_FIX, "periodic")
    wait_for("a fresh position", lambda: "no fix" not in browser.text("main"))
    browser.press("All devices")


def check_hidden_tab(browser: Browser) -> None:
    with browser.hidden():
        report(MARKUP, "emergency-alert", reportType="EMERGENCY")
        wait_for("the title", lambda: browser.run("document.title").startswith(f"ALARM: {LABELS[MARKUP]}"))
        browser.wait_for_sound()
    assert LABELS[MARKUP] in browser.text("#alarms") and not browser.run("document.images.length")


def check_named(browser: Browser) -> None:
    names = [name.split(" · ")[0].lstrip("→↘↓↙←↖↑↗ ") for name in browser.names_on_map() if ":" in name]
    assert sorted(names) == sorted(LABELS[it] for it in (*ALERTING, MARKUP)), browser.names_on_map()


def check_crowd(browser: Browser) -> None:
    for number in ALERTING:
        report(number, "emergency-alert", reportType="EMERGENCY")
    report(ALERTING[0], "periodic", reportType="NON_EMERGENCY")
    browser.wait_for("#fleet header", "3 in emergency")
    browser.wait_for("#alarms", r"4 open alarms\s+Unit 23")
    for width in PHONE, DESKTOP:
        browser.screenshot(f"crowd-{width}", width)
        check_named(browser)
    browser.fill("#filter", "unit1@")
    assert browser.run("devices.children.length") == 5
    check_named(browser)
    # The map shows another place.
    browser.click("#devices li:last-child button")
    browser.wait_for("#title", "Unit 1$")
    browser.screenshot("crowd-elsewhere", 1600, "dark")
    check_named(browser)


def check_double_click(browser: Browser) -> None:
    """It closes one alarm, and not the next, which has moved below the pointer."""
    browser.press("Acknowledge")
    browser.wait_for("#alarms", r"3 open alarms\s+Unit 22")
    browser.press("Acknowledge", clicks=2)
    assert not browser.run("document.querySelector('.acknowledge').disabled")
    browser.wait_for_sound()
    assert "3 open alarms" in browser.text("#alarms")


def check_hung_server(browser: Browser, lms: Server) -> None:
    lms.send_signal(signal.SIGSTOP)
    wait_for("the title", lambda: "NO CONNECTION" in browser.run("document.title"), within_s=15)
    browser.screenshot("hung-phone", PHONE)
    assert "3 open alarms" in browser.text("#alarms")
    lms.send_signal(signal.SIGCONT)
    wait_for("the page to recover", lambda: "NO CONNECTION" not in browser.text("body"))


with Bed() as bed:
    lms = Server(bed, configure_server("lms.toml", "127.0.0.1:0", every(1000), users=list(USERS.values())))
    browser, server = Browser(bed, "console"), HTTPConnection("127.0.0.1", lms.port)
    for each, user in USERS.items():
        uris = dict.fromkeys(["locationConfigUri", "locationRequestUri"], "https://no-callbacks.invalid/")
        registration = {"mclocClientID": f"c{each}", "expTime": "1970-01-01T00:00:00Z", **uris}
        post(server, user, "/lms-reporting/v1/registrations", registration)
        report(each, "periodic", age_s=77 * (each == NO_FIX))
    browser.call("Page.addScriptToEvaluateOnNewDocument", source=NO_TIMERS)
    browser.call("Page.navigate", url=f"{lms.url}/console")
    browser.sign_in(token(DISPATCHER))
    check_stale(browser)
    check_hidden_tab(browser)
    check_crowd(browser)
    check_double_click(browser)
    browser.check_log(lms.url)
    check_hung_server(browser, lms)

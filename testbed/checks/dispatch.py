"""Follows docs/how-to/dispatch.md in Chromium, at a desktop's width and a phone's. Screenshots go to target/console."""

import csv
import re
import shlex
import signal
from datetime import datetime, timedelta
from pathlib import Path
from xml.etree import ElementTree
from zoneinfo import ZoneInfo

from ..bed import ROOT, Bed, Process, edit, free_port, run, wait_for
from ..browser import DESKTOP, PHONE, Browser
from ..programs import Server

PAGE = (ROOT / "docs/how-to/dispatch.md").read_text()
INIT, SERVE, REHEARSE = map(shlex.split, "".join(re.findall(r"```sh\n(.*?)```", PAGE, re.DOTALL)).splitlines())
ZONE = ZoneInfo("Asia/Tokyo")


def press(browser: Browser, words: str) -> None:
    """With the mouse, a button that the page names."""
    assert f"**{words}**" in PAGE, words
    browser.press(words)


def read_alarm(browser: Browser, lms: Server) -> datetime:
    """Gives the time of the button."""
    browser.wait_for("#alarms", r"(?s)1 open alarm.*Unit 1.*not in emergency now.*received \d+ s later")
    assert browser.run("document.title").startswith("ALARM: Unit 1")
    pressed = datetime.fromisoformat(lms.wait_to_say(r"raised an alert at (\S+Z)")[1]).astimezone(ZONE)
    # 15 s, but a busy machine moves both the button and the return.
    delay = datetime.fromisoformat(browser.run("alarms[0].receivedAt")) - pressed
    said = f"Pressed {pressed:%F %T} GMT+9, received {delay.seconds} s later"
    assert said in browser.text("#alarms"), browser.text("#alarms")
    assert f"Unit 1 · {pressed:%T}" in browser.names_on_map()
    browser.wait_for_sound()
    return pressed


def find_device(browser: Browser) -> None:
    press(browser, "Show")
    browser.wait_for("#title", "Unit 1")
    browser.wait_for("#motion", r"^(0 km/h|\d+ km/h, heading \d+° \([NESW]+\))$")
    press(browser, "Locate now")
    browser.wait_for("#located", "answered")
    press(browser, "Request history")
    browser.wait_for("#progress", "all history. Complete")
    browser.wait_for(".track-legend", r"history\s+\d")


def download(browser: Browser, folder: Path, pressed: datetime) -> None:
    """The seconds around the button, which a reload keeps."""
    # An alert is dated by its fix, and the synthetic drive has one every 2 s.
    start = pressed.replace(microsecond=0) - timedelta(seconds=3)
    end = start + timedelta(seconds=9)
    for field, time in ("from", start), ("to", end):
        browser.fill(f"#{field}", f"{time:%FT%T}")
    browser.reload()
    browser.wait_for("#title", "Unit 1")
    browser.wait_for("#alarms", "1 open alarm")
    browser.press(browser.text("#sound-blocked"))
    browser.wait_for_sound()
    browser.call("Browser.setDownloadBehavior", behavior="allow", downloadPath=str(folder))
    for kind in "GPX", "CSV":
        press(browser, kind)
        wait_for(f"the {kind} file", (folder / f"Unit-1.{kind.lower()}").exists)
    rows = list(csv.DictReader((folder / "Unit-1.csv").read_text().splitlines()))
    times = [datetime.fromisoformat(row["time"]) for row in rows]
    assert len(rows) > 1 and times == sorted(times) and start <= times[0] and times[-1] < end + timedelta(seconds=1)
    assert any("emergency-alert" in row["triggers"] for row in rows), rows
    assert len(ElementTree.parse(folder / "Unit-1.gpx").findall(".//{*}trkpt")) == len(rows)
    browser.wait_for("#shown", f"^{len(rows)} reports")


def follow(bed: Bed, width: int) -> None:
    run(bed.lmc, *INIT[1:])
    port = free_port()
    for file in "drill/lms.toml", "drill/lmc.toml":
        edit(file, ":8480", f":{port}")
    assert SERVE == ["lms", "serve", "--config", "drill/lms.toml", "&"]
    lms, browser = Server(bed, SERVE[3]), Browser(bed, "console")
    browser.resize(width)
    browser.call("Emulation.setTimezoneOverride", timezoneId=ZONE.key)
    browser.call("Page.navigate", url=f"{lms.url}/console")
    browser.sign_in(Path("drill/tokens/dispatch.token").read_text().strip())
    browser.wait_for("#urgent", "blocks sound")
    browser.screenshot(f"dispatch-{width}-1-sound-blocked", width)
    press(browser, "Test sound")
    wait_for("a sound", browser.tones)
    assert "blocks sound" not in browser.text("body")

    fleet = Process(bed, "fleet", bed.lmc, *REHEARSE[1:])
    pressed = read_alarm(browser, lms)
    browser.screenshot(f"dispatch-{width}-2-alarm", width)
    find_device(browser)
    browser.screenshot(f"dispatch-{width}-3-device", width)
    download(browser, bed.new_folder(), pressed)
    press(browser, "Acknowledge")
    wait_for("the alarm to close", lambda: "ALARM" not in browser.run("document.title"))
    assert "open alarm" not in browser.text("body")
    lms.wait_to_say("acknowledged by sip:dispatch@")
    browser.screenshot(f"dispatch-{width}-4-acknowledged", width)
    browser.check_log(lms.url, f"blob:{lms.url}")
    assert fleet.stop(signal.SIGINT) == 0 and "1 emergency alert, and the server acknowledged 1" in fleet.said()

    lms.stop()
    browser.wait_for("#problem", "NO CONNECTION")
    assert "NO CONNECTION" in browser.run("document.title")
    browser.wait_for_sound()
    browser.screenshot(f"dispatch-{width}-5-no-connection", width)


for window in DESKTOP, PHONE:
    with Bed() as each:
        follow(each, window)

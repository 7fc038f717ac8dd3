"""Uses the console as a dispatcher would, with real agents. usage: console.py SCREENSHOT-FOLDER"""

import json
import os
import re
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

from pages.browser import PHONE, Browser
from pages.lms import serve, sign_in, start
from pages.processes import wait_for

LABEL = '<img src=x onerror="window.injected=1"> & Co'
SELECTED = "#devices [aria-current=true]"
DRIVE = Path("config/demo/drive.nmea").resolve()
SERVER = """
listen = "127.0.0.1:0"
reporting = "reporting.json"
user = [
    { mc-service-ids = ["sip:unit7@example.org"], token-file = "unit7.token" },
    { mc-service-ids = ["sip:unit8@example.org"], token-file = "unit8.token" },
    { mc-service-ids = ["sip:desk@example.org"], token-file = "desk.token", may-locate = ["*"] },
]
"""
AGENT = """
identity = {{ mc-service-ids = ["sip:{unit}@example.org"], ue-label = '{label}' }}
gnss = {{ source = "{drive}", speed = 30, loop = true }}
server = {{ api-root = "{url}", token-file = "{unit}.token" }}
store.path = "{unit}.db"
history.max-page-reports = 1
control.socket = "{unit}.sock"
"""


class Lab:
    """A server and its agents."""

    def __init__(self, stack: ExitStack, folder: Path) -> None:
        self.stack, self.folder = stack, folder
        reporting = {
            "triggeringCriteria": {"periodicReport": {"periodicReport": 6}},
            "ext": {"offNetworkTriggeringCriteria": {"periodicReport": {"periodicReport": 1}}},
        }
        (folder / "reporting.json").write_text(json.dumps(reporting))
        for name in ("unit7", "unit8", "desk"):
            (folder / f"{name}.token").write_text(f"token-of-{name}")
        self.url = serve(stack, folder, SERVER)

    def add_agent(self, unit: str, label: str) -> None:
        agent = AGENT.format(unit=unit, label=label, drive=DRIVE, url=self.url)
        start(self.stack, "LMC", "run", self.folder / f"{unit}.toml", agent)

    def lmc(self, *arguments: str) -> bytes:
        configuration = str(self.folder / "unit7.toml")
        return subprocess.check_output([os.environ["LMC"], *arguments, "--config", configuration])

    def stored(self) -> int:
        return int(json.loads(self.lmc("status", "--json"))["stored"])


def check_access(browser: Browser) -> None:
    sign_in(browser, "a-guess")
    browser.wait_for("#problem", "not known")
    browser.screenshot("sign-in", PHONE)
    sign_in(browser, "token-of-unit8")
    browser.wait_for("main", "No device that you may locate")
    browser.click("#sign-out")


def check_history(browser: Browser, lab: Lab) -> None:
    browser.wait_for(".track-legend", r"live\s+\d\d")
    for event in ("link-down", "emergency-alert"):
        lab.lmc("event", event)
    wait_for("a backlog", lambda: lab.stored() >= 400)
    lab.lmc("event", "link-up")
    browser.wait_for(SELECTED, r"(?s)EMERGENCY.*\b[3-9]\d\d stored")
    lab.lmc("event", "emergency-end")
    before = lab.stored()

    # Watched from inside the page, as nothing else is quick enough to catch the transfer running.
    browser.run(f"""(async () => {{
        const isUnderWay = (device) => device.history && device.backlog < {before - 40};
        while (!(await call("GET", "devices")).devices.some(isUnderWay));
        byId("cancel").click();
    }})()""")
    browser.click("#request")
    browser.wait_for("#outcome", "Cancelled at the device and the server")
    browser.wait_for(".track-legend", r"history\s+\d\d")
    browser.screenshot("cancelled")
    assert lab.stored() > 0, "the cancel stopped nothing"

    browser.click("#request")
    wait_for("the transfer's end", lambda: not re.search("stored|history", browser.text(SELECTED)))
    browser.wait_for(".track-legend", r"history\s+[4-9]\d\d")
    assert lab.stored() == 0
    browser.screenshot("complete-dark", scheme="dark")
    browser.screenshot("complete-phone", PHONE)


def main(screenshots: Path) -> None:
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True)))
        browser, lab = Browser(stack, folder / "profile", screenshots), Lab(stack, folder)
        browser.call("Page.navigate", url=f"{lab.url}/console")
        lab.add_agent("unit7", LABEL)
        lab.add_agent("unit8", "Ambulance 8")
        check_access(browser)
        browser.check_log(lab.url, may_fail=f"{lab.url}/console/devices")
        sign_in(browser, "token-of-desk")
        browser.wait_for("#devices", "Ambulance 8")
        browser.wait_for("#devices", re.escape(LABEL))
        browser.run("[...devices.children].find((row) => row.innerText.includes('unit7')).firstChild.click()")
        browser.wait_for("#title", re.escape(LABEL))
        check_history(browser, lab)
        assert browser.run("!window.injected && !document.querySelector('img')"), "markup ran"
        browser.check_log(lab.url)
    print(f"the console works; screenshots are in {screenshots}")


if __name__ == "__main__":
    main(Path(sys.argv[1]))

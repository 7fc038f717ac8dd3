"""Uses the console as a dispatcher would. usage: console.py SCREENSHOT-FOLDER"""

import base64
import json
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from subprocess import PIPE
from typing import Any

LABEL = '<img src=x onerror="window.injected=1"> & Co'
SELECTED = "#devices [aria-selected=true]"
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


def wait_for(what: str, look: Callable[[], Any]) -> Any:
    deadline = time.monotonic() + 60
    while not (found := look()):
        if time.monotonic() > deadline:
            raise SystemExit(f"waited in vain for {what}")
        time.sleep(0.02)
    return found


@contextmanager
def running(command: list[str], **options: Any) -> Iterator["subprocess.Popen[bytes]"]:
    with subprocess.Popen(command, **options) as process:
        try:
            yield process
        finally:
            process.terminate()


class Browser:
    """One tab, over the DevTools protocol on a pipe. It can resolve no host name."""

    def __init__(self, stack: ExitStack, profile: Path, screenshots: Path) -> None:
        flags = [
            "--headless",
            "--no-sandbox",
            "--remote-debugging-pipe",
            "--disable-background-networking",
            "--no-proxy-server",
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
            f"--user-data-dir={profile}",
        ]
        command = ["sh", "-c", 'exec chromium "$@" 3<&0 4>&1 >/dev/null 2>&1', "sh", *flags]
        process = stack.enter_context(running(command, stdin=PIPE, stdout=PIPE))
        assert process.stdin and process.stdout
        self.commands, self.replies = process.stdin, process.stdout
        self.screenshots, self.unread, self.sent = screenshots, b"", 0
        self.events: list[dict[str, Any]] = []
        self.session: dict[str, str] = {}
        tab = self.call("Target.createTarget", url="about:blank")
        self.session = self.call("Target.attachToTarget", flatten=True, **tab)
        for domain in ("Runtime", "Network", "Log"):
            self.call(f"{domain}.enable")

    def call(self, method: str, **params: Any) -> Any:
        self.sent += 1
        message = {"id": self.sent, "method": method, "params": params, **self.session}
        self.commands.write(json.dumps(message).encode() + b"\0")
        self.commands.flush()
        while True:
            while b"\0" not in self.unread:
                chunk = os.read(self.replies.fileno(), 1 << 20)
                assert chunk, "Chromium has ended"
                self.unread += chunk
            text, self.unread = self.unread.split(b"\0", 1)
            reply = json.loads(text)
            if reply.get("id") == self.sent:
                return reply["result"]
            self.events.append(reply)

    def run(self, script: str) -> Any:
        return self.call("Runtime.evaluate", expression=script)["result"].get("value")

    def text(self, selector: str) -> str:
        return str(self.run(f"document.querySelector({selector!r})?.innerText ?? ''"))

    def click(self, selector: str) -> None:
        self.run(f"document.querySelector({selector!r}).click()")

    def wait_for(self, selector: str, pattern: str) -> None:
        wait_for(f"{pattern} in {selector}", lambda: re.search(pattern, self.text(selector)))

    def screenshot(self, name: str, width: int = 1100, scheme: str = "light") -> None:
        size = {"width": width, "height": 900, "deviceScaleFactor": 1, "mobile": False}
        self.call("Emulation.setDeviceMetricsOverride", **size)
        features = [{"name": "prefers-color-scheme", "value": scheme}]
        self.call("Emulation.setEmulatedMedia", features=features)
        image = self.call("Page.captureScreenshot")["data"]
        (self.screenshots / f"{name}.png").write_bytes(base64.b64decode(image))
        assert self.run("document.documentElement.scrollWidth <= innerWidth"), f"{name} overflows"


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
        log = self.start("LMS", "serve", "lms", SERVER)
        self.url: str = wait_for("lms", lambda: re.search(r"on (http.*)\n", log.read_text()))[1]

    def start(self, program: str, command: str, name: str, configuration: str) -> Path:
        file, log = self.folder / f"{name}.toml", self.folder / f"{name}.log"
        file.write_text(configuration)
        arguments = [os.environ[program], command, "--config", str(file), "--log", "info"]
        with log.open("w") as errors:
            self.stack.enter_context(running(arguments, stderr=errors))
        return log

    def add_agent(self, unit: str, label: str) -> None:
        agent = AGENT.format(unit=unit, label=label, drive=DRIVE, url=self.url)
        self.start("LMC", "run", unit, agent)

    def lmc(self, *arguments: str) -> bytes:
        configuration = str(self.folder / "unit7.toml")
        return subprocess.check_output([os.environ["LMC"], *arguments, "--config", configuration])

    def stored(self) -> int:
        return int(json.loads(self.lmc("status", "--json"))["stored"])


def sign_in(browser: Browser, token: str) -> None:
    browser.wait_for("body", "Sign in")
    browser.run(f"document.querySelector('#token').value = {token!r}")
    browser.click("#sign-in button")


def check_access(browser: Browser) -> None:
    sign_in(browser, "a-guess")
    browser.wait_for("#problem", "not known")
    browser.screenshot("sign-in")
    sign_in(browser, "token-of-unit8")
    browser.wait_for("main", "No device that you may locate")
    browser.click("#sign-out")


def check_history(browser: Browser, lab: Lab) -> None:
    browser.wait_for(".track-legend", r"live\s+\d\d")
    for event in ("link-down", "emergency-alert"):
        lab.lmc("event", event)
    wait_for("a backlog", lambda: lab.stored() >= 400)
    lab.lmc("event", "link-up")
    browser.wait_for(SELECTED, r"(?s)EMERGENCY.*\b[34]\d\d\s+–$")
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
    browser.wait_for(SELECTED, r"\b0\s+–$")
    browser.wait_for(".track-legend", r"history\s+[4-9]\d\d")
    assert lab.stored() == 0
    browser.screenshot("complete-dark", scheme="dark")
    browser.screenshot("narrow", width=420)


def check_quiet(browser: Browser, url: str) -> None:
    """No script error, nothing blocked by the page's policy, and no request to anywhere else."""
    for event in browser.events:
        method, params = event["method"], event["params"]
        assert method != "Runtime.exceptionThrown", params
        if method == "Log.entryAdded":
            assert params["entry"]["source"] != "security", params
        if method == "Network.requestWillBeSent":
            assert params["request"]["url"].startswith((url, "data:")), params


def main(screenshots: Path) -> None:
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True)))
        browser, lab = Browser(stack, folder / "profile", screenshots), Lab(stack, folder)
        browser.call("Page.navigate", url=f"{lab.url}/console")
        lab.add_agent("unit7", LABEL)
        lab.add_agent("unit8", "Ambulance 8")
        check_access(browser)
        sign_in(browser, "token-of-desk")
        browser.wait_for("#devices", "Ambulance 8")
        browser.wait_for("#devices", re.escape(LABEL))
        browser.run("[...devices.rows].find((row) => row.innerText.includes('unit7')).click()")
        browser.wait_for("#title", re.escape(LABEL))
        check_history(browser, lab)
        assert browser.run("!window.injected && !document.querySelector('img')"), "markup ran"
        check_quiet(browser, lab.url)
    print(f"the console works; screenshots are in {screenshots}")


if __name__ == "__main__":
    main(Path(sys.argv[1]))

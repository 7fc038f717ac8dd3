"""Headless Chromium, and what must hold of every page in it."""

import base64
import json
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from subprocess import PIPE
from typing import Any

from .bed import ROOT, Bed, Process, wait_for

DESKTOP, PHONE = 1200, 360
# The texts that stick out of the window or of a box around them, or that cover another label of a chart.
CLIPPED = """(() => {
    const faults = [];
    const walker = document.createTreeWalker(document.body, NodeFilter.SHOW_TEXT);
    for (let node; (node = walker.nextNode()); ) {
        const range = document.createRange();
        range.selectNode(node);
        if (!node.parentElement.checkVisibility()) continue;
        const text = range.getBoundingClientRect();
        if (text.width === 0) continue;
        for (let parent = node.parentElement; parent; parent = parent.parentElement) {
            const { overflowY, display } = getComputedStyle(parent);
            if (["inline", "contents"].includes(display)) continue;
            // A label may hang outside its own mark, but not outside the map.
            if (parent.matches(".track-start, .track-end")) continue;
            const box = parent.getBoundingClientRect();
            const isCut = overflowY === "hidden" && (text.top < box.top - 1 || text.bottom > box.bottom + 1);
            if (isCut || text.left < box.left - 1 || text.right > box.right + 1) faults.push(node.data);
        }
    }
    const labels = Array.from(document.querySelectorAll("svg text"), (it) => [it.textContent, it.getBBox()]);
    labels.forEach(([text, a], index) => {
        const overlap = (b, at, size) => Math.min(a[at] + a[size], b[at] + b[size]) - Math.max(a[at], b[at]);
        const covers = ([, b]) => overlap(b, "x", "width") > 0 && overlap(b, "y", "height") > 2;
        if (labels.slice(0, index).some(covers)) faults.push(text);
    });
    return faults;
})()"""


class Browser:
    """One tab, over the DevTools protocol on a pipe. No host name resolves. Screenshots go below target."""

    def __init__(self, bed: Bed, screenshots: str) -> None:
        flags = [
            "--headless",
            "--no-sandbox",
            "--remote-debugging-pipe",
            "--disable-background-networking",
            "--hide-scrollbars",
            "--autoplay-policy=document-user-activation-required",
            "--no-proxy-server",
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
            f"--user-data-dir={bed.folder}/profile",
        ]
        command = ["sh", "-c", 'exec chromium "$@" 3<&0 4>&1 >/dev/null 2>&1', "sh", *flags]
        self.chromium = Process(bed, "chromium", *command, stdout=PIPE)
        assert self.chromium.child and self.chromium.child.stdout
        self.replies, self.unread, self.sent = self.chromium.child.stdout, b"", 0
        self.screenshots = ROOT / "target" / screenshots
        self.screenshots.mkdir(parents=True, exist_ok=True)
        self.events: list[dict[str, Any]] = []
        self.session: dict[str, str] = {}
        self.tab = self.call("Target.createTarget", url="about:blank")
        self.session = self.call("Target.attachToTarget", flatten=True, **self.tab)
        for domain in ("Runtime", "Network", "Log", "Page", "WebAudio"):
            self.call(f"{domain}.enable")
        self.resize(DESKTOP)

    def call(self, method: str, **params: Any) -> Any:
        self.sent += 1
        message = {"id": self.sent, "method": method, "params": params, **self.session}
        self.chromium.feed(json.dumps(message) + "\0")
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
        answer = self.call("Runtime.evaluate", expression=script, returnByValue=True)
        assert "exceptionDetails" not in answer, (script, answer)
        return answer["result"].get("value")

    def text(self, selector: str) -> str:
        return str(self.run(f"document.querySelector({selector!r})?.innerText ?? ''"))

    def click(self, selector: str) -> None:
        self.run(f"document.querySelector({selector!r}).click()")

    def press(self, words: str, clicks: int = 1) -> None:
        """With the mouse, the first button that has these words. `clicks` is 2 for the second of a double click."""
        find = f"""(() => {{
            const isIt = (it) => it.textContent === {words!r} && it.checkVisibility() && !it.disabled;
            const button = Array.from(document.querySelectorAll("button")).find(isIt);
            button?.scrollIntoView({{ block: "nearest" }});
            const {{ x, y, width, height }} = button?.getBoundingClientRect() ?? {{}};
            const centre = {{ x: x + width / 2, y: y + height / 2 }};
            if (!button || document.elementFromPoint(centre.x, centre.y) !== button) return null;
            // The page may move before the mouse comes down, and a press that misses must do nothing.
            const judge = (event) => (window.isHit = event.target === button) || event.stopPropagation();
            addEventListener("click", judge, {{ capture: true, once: true }});
            return centre;
        }})()"""

        def hits() -> bool:
            if not (centre := self.run(find)):
                return False
            for kind in "mousePressed", "mouseReleased":
                self.call("Input.dispatchMouseEvent", type=kind, button="left", clickCount=clicks, **centre)
            return bool(self.run("{ const was = window.isHit; window.isHit = false; was }"))

        wait_for(f"{words} can be pressed", hits)

    def fill(self, selector: str, value: str) -> None:
        self.run(f"""{{
            const field = Object.assign(document.querySelector({selector!r}), {{ value: {value!r} }});
            for (const kind of ["input", "change"]) field.dispatchEvent(new Event(kind));
        }}""")

    def reload(self) -> None:
        """Asks the page nothing meanwhile, as a script fails if its page goes away."""
        before = len(self.events)
        self.call("Page.reload")

        def has_loaded() -> bool:
            self.call("Browser.getVersion")
            return any(it.get("method") == "Page.loadEventFired" for it in self.events[before:])

        wait_for("the new page", has_loaded)

    @contextmanager
    def hidden(self) -> Iterator[None]:
        """Behind another tab."""
        other = self.call("Target.createTarget", url="about:blank")
        wait_for("the tab is hidden", lambda: self.run("document.hidden"))
        yield
        self.call("Target.closeTarget", **other)
        self.call("Target.activateTarget", **self.tab)

    def tones(self) -> int:
        """How many the page has begun since the last check of the log. The console begins none that is blocked."""
        self.run("0")
        return sum(it["params"].get("node", {}).get("nodeType", "").startswith("Oscillator") for it in self.events)

    def wait_for_sound(self) -> None:
        before = self.tones()
        wait_for("a sound", lambda: self.tones() > before)

    def names_on_map(self) -> list[str]:
        label: str = self.run("document.querySelector('.track-plot canvas').ariaLabel")
        return label.partition("Named: ")[2].split("; ")

    def centre(self, selector: str) -> tuple[float, float]:
        box = self.run(f"document.querySelector({selector!r}).getBoundingClientRect().toJSON()")
        assert box["width"] > 0, f"{selector} is not shown"
        return box["x"] + box["width"] / 2, box["y"] + box["height"] / 2

    def drag(self, start: tuple[float, float], end: tuple[float, float]) -> None:
        """With the mouse. From a point to itself, it is a click."""
        for kind, (x, y) in (("mousePressed", start), ("mouseMoved", end), ("mouseReleased", end)):
            self.call("Input.dispatchMouseEvent", type=kind, x=x, y=y, button="left", buttons=1, clickCount=1)

    def wait_for(self, selector: str, pattern: str) -> None:
        try:
            wait_for(f"{pattern} in {selector}", lambda: re.search(pattern, self.text(selector)))
        except TimeoutError as error:
            error.add_note(repr(self.text(selector)[:500]))
            raise

    def sign_in(self, token: str) -> None:
        """At the console."""
        self.wait_for("body", "Sign in")
        self.run(f"document.querySelector('#token').value = {token!r}")
        self.click("#sign-in button")

    def resize(self, width: int, scheme: str = "light") -> None:
        height = 740 if width == PHONE else 900
        self.call("Emulation.setDeviceMetricsOverride", width=width, height=height, deviceScaleFactor=1, mobile=False)
        self.call("Emulation.setEmulatedMedia", features=[{"name": "prefers-color-scheme", "value": scheme}])
        two_frames = "new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)))"
        self.call("Runtime.evaluate", expression=two_frames, awaitPromise=True)

    def screenshot(self, name: str, width: int = DESKTOP, scheme: str = "light") -> None:
        """Of the whole page, on which nothing may be clipped."""
        self.resize(width, scheme)
        self.run("scrollTo(0, 0)")
        page = {"x": 0, "y": 0, "width": width, "height": self.run("document.body.scrollHeight"), "scale": 1}
        clipped = self.run(CLIPPED)
        overflows = self.run("document.documentElement.scrollWidth > innerWidth")
        image = self.call("Page.captureScreenshot", clip=page, captureBeyondViewport=True)["data"]
        (self.screenshots / f"{name}.png").write_bytes(base64.b64decode(image))
        assert not overflows, f"{name} is wider than the window"
        assert not clipped, f"clipped in {name}: {clipped}"

    def check_log(self, *origins: str, may_fail: str | tuple[str, ...] | None = None) -> None:
        """Since the last check: no request to another origin, and no error, but for requests below `may_fail`."""
        self.run("0")
        events, self.events = self.events, []
        for event in events:
            method, params = event["method"], event["params"]
            assert method not in ("Runtime.exceptionThrown", "Runtime.consoleAPICalled"), params
            if method == "Log.entryAdded" and (entry := params["entry"])["level"] in ("warning", "error"):
                assert may_fail and entry["source"] == "network" and entry["url"].startswith(may_fail), entry
            if method == "Network.requestWillBeSent":
                assert params["request"]["url"].startswith(("data:", *(f"{it}/" for it in origins))), params

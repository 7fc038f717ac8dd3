"""How long an alarm takes from the server to the dispatcher's screen."""

import random
import signal
from collections.abc import Iterator
from datetime import datetime
from statistics import median

from ..bed import Process
from ..browser import Browser
from .load import start_server
from .rig import Rig, Row

DEVICES, BOUND_S, SETTLE_S = 1000, 2, 15
# Notes when the frame that has an alarm's row has been drawn.
WATCH = """window.drawnAt = {};
new MutationObserver(() => requestAnimationFrame(() => setTimeout(() => {
    const rows = Array.from(document.querySelectorAll("#alarm-list .who"), (it) => it.textContent);
    for (const name of rows) drawnAt[name] ??= Date.now();
}))).observe(document.querySelector("#alarm-list"), { childList: true });"""


def alarm(rig: Rig) -> Iterator[Row]:
    devices, alerts, chance = rig.scaled(DEVICES), 4 if rig.is_short else 20, random.Random(1)
    lms, command = start_server(rig, DEVICES, speed=1)
    browser = Browser(rig, "console")
    browser.call("Page.navigate", url=f"{lms.url}/console")
    browser.sign_in((lms.config.parent / "tokens/dispatch.token").read_text().strip())
    figure = f"An alarm from `lms` to the console's screen, with {DEVICES:,} devices at 1 Hz"
    if not browser.run("Boolean(document.querySelector('#alarm-list'))"):
        yield Row(figure, f"{BOUND_S} s", "has no alarms")
        return
    browser.run(WATCH)
    times_ms = [round(1000 * (SETTLE_S + 2 * (index + chance.random()))) for index in range(alerts)]
    fleet = Process(rig, "fleet", *command, "--duration=10m", *(f"--emergency={it}ms.." for it in times_ms))
    # Looking often would slow the browser down.
    rig.poll_s = 1
    drawn_at = fleet.wait_for("the last alarm", lambda: it if len(it := browser.run("drawnAt")) == alerts else None)
    browser.wait_for("#count", f"^{devices:,} devices")
    # The browser and the server share a clock.
    received = {it["label"]: datetime.fromisoformat(it["receivedAt"]).timestamp() for it in browser.run("alarms")}
    assert fleet.stop(signal.SIGINT) == 0, fleet.said()
    delays = [drawn_at[name] / 1000 - time for name, time in received.items()]
    measured = f"median {median(delays):.2f} s, worst of {alerts} {max(delays):.2f} s"
    yield Row(figure, f"{BOUND_S} s", measured, max(delays) <= BOUND_S)

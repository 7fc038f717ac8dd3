"""Uses the console in headless Chromium as a dispatcher would, with real agents. Screenshots go to target/console."""

import re

from ..bed import DEMO_DRIVE, Bed, wait_for
from ..browser import PHONE, Browser
from ..programs import DISPATCHER, Agent, Server, configure_agent, configure_server, every, token

LABEL = '<img src=x onerror="window.injected=1"> & Co'
SELECTED = "#devices [aria-current=true]"
UNIT7, UNIT8 = "sip:unit7@example.org", "sip:unit8@example.org"


def start_agent(user: str, label: str) -> Agent:
    keys = f"""identity.ue-label = '{label}'
        gnss = {{ source = "{DEMO_DRIVE}", speed = 30, loop = true }}
        history.max-page-reports = 1"""
    return Agent(bed, configure_agent(bed.new_folder() / "lmc.toml", url, keys, user))


def check_access(browser: Browser) -> None:
    browser.sign_in("a-guess")
    browser.wait_for("#problem", "not known")
    browser.screenshot("sign-in", PHONE)
    browser.sign_in(token(UNIT8))
    browser.wait_for("main", "No device that you may locate")
    browser.click("#sign-out")


def check_history(browser: Browser, agent: Agent) -> None:
    browser.wait_for(".track-legend", r"live\s+\d\d")
    for event in ("link-down", "emergency-alert"):
        agent.lmc("event", event)
    wait_for("a backlog", lambda: agent.count("stored") >= 400)
    agent.lmc("event", "link-up")
    browser.wait_for(SELECTED, r"(?s)EMERGENCY.*\b[3-9]\d\d stored")
    agent.lmc("event", "emergency-end")
    before = agent.count("stored")
    browser.click("#cancel")
    browser.wait_for("#outcome", "^No transfer is running")

    # Watched from inside the page, as nothing else is quick enough to catch the transfer running.
    browser.run(f"""(async () => {{
        const isUnderWay = (device) => device.history && device.backlog < {before - 40};
        while (!(await call("GET", "devices")).devices.some(isUnderWay));
        byId("cancel").click();
    }})()""")
    browser.click("#request")
    browser.wait_for("#outcome", "Cancelled at the device and the server")
    browser.wait_for(".track-legend", r"history\s+\d\d")
    browser.wait_for("#progress", "Incomplete: the requester cancelled")
    browser.screenshot("cancelled")
    assert agent.count("stored") > 0, "the cancel stopped nothing"

    browser.run("""window.said = [];
        new MutationObserver(() => said.push([progress.innerText, bar.checkVisibility()]))
            .observe(progress, { childList: true });""")
    browser.click("#request")
    browser.wait_for("#progress", "Complete")
    *running, ended = browser.run("said")
    assert any(re.search("Waiting|Receiving", text) and has_bar for text, has_bar in running) and not ended[1], running
    wait_for("the transfer's end", lambda: not re.search("stored|history", browser.text(SELECTED)))
    browser.wait_for(".track-legend", r"history\s+[4-9]\d\d")
    assert agent.count("stored") == 0
    browser.screenshot("complete-dark", scheme="dark")
    browser.screenshot("complete-phone", PHONE)


with Bed() as bed:
    reporting = every(6) | {"ext": {"offNetworkTriggeringCriteria": every(1)["triggeringCriteria"]}}
    url = Server(bed, configure_server("lms.toml", "127.0.0.1:0", reporting, users=[UNIT7, UNIT8])).url
    browser = Browser(bed, "console")
    browser.call("Page.navigate", url=f"{url}/console")
    agent = start_agent(UNIT7, LABEL)
    start_agent(UNIT8, "Ambulance 8")
    check_access(browser)
    browser.check_log(url, may_fail=(f"{url}/console/devices", f"{url}/lms-information/v1/alarms"))
    browser.sign_in(token(DISPATCHER))
    browser.wait_for("#devices", "Ambulance 8")
    browser.wait_for("#devices", re.escape(LABEL))
    browser.run("[...devices.children].find((row) => row.innerText.includes('unit7')).firstChild.click()")
    browser.wait_for("#title", re.escape(LABEL))
    check_history(browser, agent)
    assert browser.run("!window.injected && !document.querySelector('img')"), "markup ran"
    browser.check_log(url)

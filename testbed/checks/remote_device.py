"""Runs the commands of docs/how-to/connect-http.md, with the device behind NAT on a slow link. Needs root.

The device hands over 10,000 stored reports newest first, is cancelled halfway, and takes a new configuration.
"""

import json
import os
import shlex
import signal
from pathlib import Path

from .. import sites
from ..bed import LMC, LMS, ROOT, Bed, Process, edit, run
from ..network import Nat
from ..programs import Agent, json_lines

LINES = (ROOT / "docs/how-to/connect-http.md").read_text().replace("lms.example.org", "192.0.2.1").splitlines()


def page(words: str) -> str:
    """The page's first command that starts with these words."""
    found = [line for line in LINES if line.startswith(words)]
    assert found, f"the page has no command {words}"
    return found[0]


def ask(question: str, more: str = "") -> tuple[str, ...]:
    return "bash", "-ec", f"{page('export')}\nexec {page(f'lmc ask {question}')} {more}"


os.environ["PATH"] = f"{LMC.parent}:{LMS.parent}:{os.environ['PATH']}"
with Bed() as bed:
    nat = Nat(bed)
    run("bash", "-ec", f"{page('lms init')}\n{page('lms check')}\ncp -rp site/device device")
    Process(bed, "lms", "bash", "-c", f"exec {page('lms serve')}", host=nat.server).wait_to_say("listening on")
    edit("device/lmc.toml", "^source = .*", 'source = "-"')
    run("bash", "-c", page("lmc check"))
    assert shlex.split(page("lmc run"), comments=True) == ["lmc", "run", "--config", "device/lmc.toml"]
    agent = Agent(bed, "device/lmc.toml", host=nat.device)
    agent.wait_until_configured()
    nat.server.run(*ask("location"))

    print("10,000 reports are stored")
    sites.store(agent, 10_000)
    assert json.loads(nat.server.run(*ask("status", "--json")))["stored"] >= 10_000

    print("they come newest first, until Ctrl-C halfway")
    nat.device.run("tc", "-batch", "-", input="qdisc add dev radio root tbf rate 96kbit burst 4kb latency 2s\n")
    half = Path("half.jsonl")
    half.touch()
    asking = Process(bed, "ask", *ask("history", f"--json >{half}"), host=nat.server)
    asking.wait_for("has half", lambda: half.read_text().count("\n") >= 5000)
    assert asking.stop(signal.SIGINT) != 0 and "confirms cancelling from: both" in asking.said()
    sites.check_newest_first(half.read_text(), 5000)
    agent.wait("ends the transfer", lambda it: it["transfer"] is None)

    print("the device takes a new configuration")
    run("bash", "-c", page("echo '{"))
    nat.server.run(*ask("configure"))
    status = agent.wait("has the new criteria", lambda it: it["criteria"] == ["every-minute", "every-200m"])
    assert status["transfer"] is None and 500 < status["stored"] < 5500, status
    print(f"{len(json_lines(half.read_text()))} reports were handed over, and {status['stored']} are still stored")

    print("the rest comes on request")
    nat.device.run("tc", "qdisc", "delete", "dev", "radio", "root")
    history = nat.server.run(*ask("history", "--json"))
    sites.check_newest_first(history, 10_000)
    assert len({it.get("lat") for it in json_lines(history)} - {None}) == 10_000
    agent.wait("holds nothing", lambda it: it["stored"] == it["discarded"] == 0)

"""Debian's nginx in front of lms, with TLS and its default limits and timeouts. Needs root.

The device and the requester are both behind NAT. Every message is validated against the 3GPP OpenAPI.
"""

import json
import re
import sys
from pathlib import Path

from .. import sites
from ..bed import SHARED, Bed, edit, run, wait_for
from ..network import Nat
from ..programs import USER, Agent, Server, each, json_lines, says, write_json
from ..web import start_nginx

FRONT_END = """server {
    listen 443 ssl;
    ssl_certificate site/lms.pem;
    ssl_certificate_key site/lms.key;
    location / { proxy_pass http://127.0.0.1:8480; }
}"""


def ask(question: str, *flags: str) -> str:
    return nat.device.run(bed.lmc, "ask", question, USER, "--api-root=https://192.0.2.1", *sites.AS_DISPATCHER, *flags)


def has_answered(pattern: str) -> object:
    return re.search(pattern, Path("nginx-access.log").read_text(), re.MULTILINE)


with Bed() as bed:
    nat = Nat(bed)
    sites.init(bed, each(200), "--host=192.0.2.1", "--port=443")
    edit("site/lms.toml", r"^\[tls\]\n(.+\n)*", "")
    edit("site/lms.toml", "^listen = .*", 'listen = "127.0.0.1:8480"')
    Server(bed, "site/lms.toml", "--wire=wire.jsonl", host=nat.server)
    start_nginx(bed, nat.server, FRONT_END)
    agent = Agent(bed, sites.DEVICE, host=nat.device)
    agent.wait_until_configured()

    print("status, history and a configuration")
    sites.store(agent, 1200)
    assert json.loads(ask("status", "--json"))["stored"] == 1200
    sites.check_newest_first(ask("history", "--json"), 1200)
    agent.wait("holds nothing", lambda it: it["stored"] == 0)
    write_json(
        "far.json", {"triggeringCriteria": {"travelledDistance": {"triggerId": "far", "travelledDistance": 900}}}
    )
    ask("configure", "--reporting=far.json")
    agent.wait("has the new criteria", lambda it: it["criteria"] == ["far"])

    print("an idle poll ends before nginx gives up on it")
    print(run(sys.executable, SHARED / "tools/check-wire", "wire.jsonl"), end="")
    schemas = {it.get("schema") for it in json_lines(Path("wire.jsonl").read_text()) if it["from"] == "lms"}
    assert schemas >= {"LocationRequest", "LocationNotification", "LocationConfiguration"}, schemas
    wait_for("a poll ends", lambda: has_answered(r"^204 5\d\.\d+ GET /lms-reporting/v1/polls/"), 90)
    ask("location", "--refresh", "--timeout=20s")
    assert not says(agent.status(), "poll") and not has_answered(r"^(5..|413) ")

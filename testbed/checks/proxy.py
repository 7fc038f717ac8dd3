"""A device from `lms init` reaches its server through a real proxy, tinyproxy, and in no other way."""

import base64
import signal
from pathlib import Path

from .. import sites
from ..bed import DEMO_DRIVE, Bed, Process, edit, free_port, run
from ..programs import USER, Agent, Server, is_on_network

PASSWORD = "open-sesame"

with Bed() as bed:
    port, proxy_port = free_port(), free_port()
    keys = f"retry-max = '1s'\nproxy = 'http://127.0.0.1:{proxy_port}'"
    sites.init(bed, None, "--host=127.0.0.1", f"--port={port}", keys=keys)
    edit(sites.DEVICE, "^source = .*", f"source = '{DEMO_DRIVE}'\nspeed = 10\nloop = true")
    Path("tinyproxy.conf").write_text(
        f"Listen 127.0.0.1\nPort {proxy_port}\nConnectPort {port}\nBasicAuth unit7 {PASSWORD}\n"
        f'LogLevel Connect\nLogFile "{bed.folder}/tunnels.log"\nTimeout 600\n'
    )
    Server(bed, "site/lms.toml")
    proxy = Process(bed, "tinyproxy", "tinyproxy", "-d", "-c", "tinyproxy.conf")
    agent = Agent(bed, sites.DEVICE, "--log=debug")
    agent.wait("names the key for a password", lambda it: "proxy-credentials-file" in str(it["reason"]))
    assert agent.stop() == 0

    sites.DEVICE.with_name("proxy.secret").write_text(f"unit7:{PASSWORD}\n")
    edit(sites.DEVICE, "^proxy = .*", r"\g<0>\nproxy-credentials-file = 'proxy.secret'")
    agent.start()
    agent.wait("reports through the tunnel", lambda it: it["delivered_live"] >= 3)

    proxy.stop(signal.SIGKILL)
    agent.wait("stores without the proxy", lambda it: it["stored"] >= 3 and "through the proxy" in str(it["reason"]))
    proxy.start()
    agent.wait("returns with the proxy", is_on_network)
    run(bed.lmc, "ask", "history", USER, f"--api-root=https://127.0.0.1:{port}", *sites.AS_DISPATCHER)
    agent.wait("hands its history over", lambda it: it["stored"] == 0 and it["delivered_history"] >= 3)

    assert f"CONNECT 127.0.0.1:{port}" in Path("tunnels.log").read_text()
    for secret in PASSWORD, base64.b64encode(f"unit7:{PASSWORD}".encode()).decode():
        assert secret not in agent.log.read_text(), "the proxy's password is in the agent's log"

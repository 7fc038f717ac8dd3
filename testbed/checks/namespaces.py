"""An agent and a server in two network namespaces, over mutual TLS. Needs root.

nftables silences the link, and the device's address changes, once during the outage and once while it is parked.
Every report arrives, and the server can still call the device.
"""

from ..bed import DEMO_DRIVE, Bed
from ..network import Host
from ..programs import Agent, Server, configure_agent, configure_server, each, is_on_network
from ..web import certify

SERVER = """fetch-history = true
    tls = { cert-file = "lms.pem", key-file = "lms.key", client-ca-file = "ca.pem" }
    client-tls = { cert-file = "lms.pem", key-file = "lms.key", ca-file = "ca.pem" }"""
AGENT = """gnss.source = "-"
    server.timeout = "2s"
    server.retry-max = "1s"
    server.tls = { cert-file = "unit7.pem", key-file = "unit7.key", ca-file = "ca.pem" }
    callback.listen = "0.0.0.0:8481"
    callback.tls = { cert-file = "unit7.pem", key-file = "unit7.key", client-ca-file = "ca.pem" }"""
FIXES = [line for line in DEMO_DRIVE.read_text().splitlines(keepends=True) if "RMC" in line]

with Bed() as bed:
    device, server = Host(bed), Host(bed)
    device.wire("wire", "192.0.2.7", server, "wire", "192.0.2.1")
    certify("lms", "IP:192.0.2.1")
    certify("unit7", "IP:192.0.2.7", "IP:192.0.2.8", "IP:192.0.2.9")
    lms = Server(bed, configure_server("lms.toml", "192.0.2.1:8480", each(20), SERVER), host=server)
    agent = Agent(bed, configure_agent("lmc.toml", "https://192.0.2.1:8480", AGENT), host=device)
    agent.wait_until_configured()
    agent.feed("".join(FIXES[:100]))
    agent.wait("reports live", lambda it: it["fixes"] == 100 and it["delivered_live"] and not it["unacknowledged"])

    print("the link falls silent")
    server.drop("")
    agent.feed("".join(FIXES[100:400]))
    agent.wait("stores", lambda it: it["fixes"] == 400 and it["stored"] and "no answer in time" in str(it["reason"]))

    print("the link returns, with another address; only a callback there can fetch the history")
    device.move("wire", "192.0.2.8")
    server.drop_nothing()
    agent.wait("hands over", lambda it: is_on_network(it) and not it["stored"] and it["delivered_history"])

    print("parked, with no report due, the device gets a third address")
    device.move("wire", "192.0.2.9")
    registrations = "SELECT count(*) FROM documents WHERE body LIKE '%https://192.0.2.9:8481/%'"
    lms.wait_for("has the new address", lambda: lms.query(registrations) == (1,))
    agent.feed("".join(FIXES[400:500]))
    status = agent.wait("holds nothing", lambda it: it["fixes"] == 500 and it["stored"] == it["unacknowledged"] == 0)

    arrived, history = lms.query("SELECT count(id), sum(is_history) FROM reports")
    print(f"{status['reports']} reports made, {arrived} at the server, {history} of them as history")
    assert arrived == status["reports"]

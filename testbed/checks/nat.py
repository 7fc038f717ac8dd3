"""A device behind real NAT stays in its server's reach. Needs root.

Its own address changes, then the NAT's does, and then the NAT forgets its poll in silence.
"""

import json

from .. import sites
from ..bed import Bed, wait_for
from ..network import Nat
from ..programs import USER, Agent, Server, each, is_on_network


def ask(question: str, *flags: str, timeout: str = "25s") -> str:
    """The usual timeout is well within the 55 s after which a poll is replaced anyway."""
    flags += "--api-root=https://127.0.0.1:8480", f"--timeout={timeout}", *sites.AS_DISPATCHER
    return nat.server.run(bed.lmc, "ask", question, USER, *flags)


with Bed() as bed:
    nat = Nat(bed)
    sites.init(bed, each(200), "--host=192.0.2.1", keys='timeout = "3s"\nretry-max = "1s"')
    lms, agent = Server(bed, "site/lms.toml", host=nat.server), Agent(bed, sites.DEVICE, host=nat.device)
    agent.wait_until_configured()
    assert "registered from 192.0.2.2" in lms.said()
    sites.drive(agent, range(1))
    agent.wait("has a fix", lambda it: it["fixes"] == 1)
    ask("location", "--refresh")

    print("parked, the device gets another address")
    nat.move_device("10.0.0.8")
    ask("location", "--refresh")

    print("the NAT gets another address, which a report finds out")
    nat.router.move("outside", "192.0.2.3")
    sites.drive(agent, range(1, 20))
    agent.wait("is back", lambda it: it["fixes"] == 20 and not it["unacknowledged"] and is_on_network(it))
    sites.check_newest_first(ask("history", "--json"), 20)
    agent.wait("holds nothing", lambda it: it["stored"] == 0)

    print("the NAT forgets an idle poll, and a request is lost with it")
    assert agent.stop() == 0
    nat.router.run("conntrack", "-F")
    nat.router.set("netfilter/nf_conntrack_tcp_timeout_established", 4)
    agent.start()
    agent.wait_until_configured()
    wait_for(
        "no mapping is left", lambda: not nat.router.run("conntrack", "-L", "--proto", "tcp", "--state", "ESTABLISHED")
    )
    nat.router.run("nft", "reset counter ip carrier unmapped")
    ask("location", "--refresh", timeout="90s")
    assert json.loads(nat.router.run("nft", "-j", "list counter ip carrier unmapped"))["nftables"][1]["counter"][
        "packets"
    ]
    log = agent.said()
    assert log.count("location requested") == 1 and "a poll was dropped on the way" in log and "off network" not in log

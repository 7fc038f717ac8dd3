"""Registrars and paths as they are: Kamailio's IMS authentication, two proxies, few contacts, and no fragments.

Arguments name scenarios, such as "ims tcp mcdata". Needs root.
"""

import shutil
import signal
from pathlib import Path

from .. import sip_hss
from ..bed import edit, mounted, wait_for
from ..programs import says
from ..sip_device import Device
from ..sip_lab import PORTS, AuditedLab, main

PRIVATE, PUBLIC = "001010000000007@ims.example.org", "sip:ue7@ims.example.org"
# As in an S-CSCF, only a REGISTER is challenged, and a wrong answer gets no new challenge.
IMS_AUTHENTICATE = """route[CHALLENGED] {
    if ($avp(s:maa_return_code) == -2) t_reply("500", "No Answer From The HSS");
    exit;
}

route[AUTHENTICATE] {
    if (!is_method("REGISTER")) {
        if (registered("location", "$fu")) return;
        sl_send_reply("403", "Not Registered");
        exit;
    }
    if (ims_www_authenticate(DOMAIN)) return;
    if ($rc == -2 || $hdr(Authorization) =~ "nonce=.[0-9a-f]") sl_send_reply("403", "Authentication Failed");
    else ims_www_challenge("CHALLENGED", DOMAIN, "MD5");
    exit;
}
"""


def raise_and_cancel(device: Device) -> None:
    device.lmc("event", "emergency-alert", "--wait=30s")
    device.await_alarm("confirmed")
    device.lmc("event", "emergency-end")
    device.await_alarm("cancelled")


def ims(lab: AuditedLab, transport: str, service: str) -> None:
    """The private identity is not the public one, each nonce serves once, and bindings last 4 s."""
    lab.service = service
    lab.bed.serve(hss := sip_hss.Hss({(PRIVATE, PUBLIC): lab.secrets[0]}))
    Path("peer.xml").write_text(sip_hss.PEER)
    lab.configure_proxy(
        ("cdp", "config_file", str(Path("peer.xml").absolute())),
        ("ims_auth", "name", "sip:scscf.ims.example.org"),
        ("ims_auth", "cxdx_dest_realm", sip_hss.REALM),
        ("registrar", "min_expires", 1),
        ("registrar", "default_expires", 4),
        ("registrar", "max_expires", 4),
        modules=["cdp", "cdp_avp", "ims_auth"],
    )
    edit("kamailio.cfg", r"(?s)^route\[AUTHENTICATE\].*?^}\n", IMS_AUTHENTICATE)
    lab.begin()
    lab.proxy.wait_for("it has reached the HSS", lambda: hss.has_peer)

    unnamed = Device(lab, transport)
    wait_for("the HSS is asked", lambda: "HSS User Unknown" in unnamed.probe())
    assert hss.asked and PRIVATE not in hss.asked
    hss.asked.clear()

    lab.secrets.append("not-the-password")
    Path("ue7.password").write_text(lab.secrets[-1])
    device = Device(lab, transport, {"username": PRIVATE, "password-file": "ue7.password"})
    device.start()
    device.wait("the cause shows", lambda it: says(it, "403 Authentication Failed; it may not accept the user name"))
    shutil.copy("sip.password", "ue7.password")
    device.wait_until_configured()
    device.report()

    asked, since = len(hss.asked), len(device.said())
    wait_for("the first binding has run out", lambda: len(hss.asked) >= asked + 3)
    assert "status=403" in device.said()[since:], "no nonce was refused for having been used"
    assert "WARN" not in device.said()[since:], device.said()[since:]
    device.locate()
    raise_and_cancel(device)
    assert set(hss.asked) == {PRIVATE}
    assert device.stop() == 0
    assert lab.send(device.identity, "request.xml") == 404, "it has not deregistered"


def two_proxies(lab: AuditedLab, transport: str, service: str, sickness: str) -> None:
    """The name's first address answers pings, and each request with that status or not at all."""
    lab.service = service
    edit("kamailio.cfg", "^log_stderror", f"listen={transport}:127.0.0.2:{PORTS[transport]}\nlog_stderror")
    answer = "" if sickness == "nothing" else f'sl_send_reply("{sickness}", "Sick");'
    lab.add_proxy_rules(f'if ($Rn != "core" && $Ri == "127.0.0.1") {{ xerr("the sick one\\\\n"); {answer} exit; }}')
    lab.configure_proxy(modules=["xlog"])
    lab.begin()
    Path("hosts").write_text("127.0.0.1 proxy.example.org\n127.0.0.2 proxy.example.org\n")
    keys = {"proxy": f"{transport}://proxy.example.org", "allow-plain-sip": True, "timeout": "2s", "keep-alive": "1s"}
    device = Device(lab, transport, keys, under=mounted("hosts", "/etc/hosts")).join()
    assert "the sick one" in lab.proxy.said(), "the agent has never met the sick proxy"
    assert says(device.status(), "the address 127.0.0.1:5060 of proxy.example.org is tried last")
    raise_and_cancel(device)


def few_contacts(lab: AuditedLab, transport: str, service: str) -> None:
    """The registrar knows nothing of RFC 5626 and takes one contact. The proxy wants one, and no empty nonce."""
    edit("kamailio.cfg", r"sanity_check\(.*?\)", "sanity_check()")
    lab.service = service
    lab.configure_proxy(("registrar", "max_contacts", 1), modules=["textopsx"])
    lab.add_proxy_rules("""if (is_method("REGISTER")) {
        if (!is_present_hf("Contact") && $fU == "probed") { sl_send_reply("400", "No Contact"); exit; }
        if (subst("/;.sip.instance=[^;]*//")) msg_apply_changes();
    }""")
    lab.begin()
    probed = Device(lab, transport, user="probed")
    assert probed.probe().startswith("ok")
    assert lab.send(probed.identity, "request.xml") == 404, "the probe has left a binding"
    probed.join()
    assert probed.probe().startswith("ok")
    probed.locate()

    device = Device(lab, transport).join()
    for _ in range(2):
        device.lmc("event", "link-down")
        device.lmc("event", "link-up")
        device.locate()
    assert "status=400" in device.said() and "status=503" not in device.said()
    device.stop(signal.SIGKILL)
    device.start()
    device.drive()
    device.locate()
    assert "status=503" in device.said(), "the contact of the last run was never in the way"


def no_fragments(lab: AuditedLab, service: str) -> None:
    lab.service = service
    lab.host.drop(f"udp dport {PORTS['udp']} udp length > 1308")
    lab.begin()
    device = Device(lab, "udp").join()
    raise_and_cancel(device)
    assert lab.packets('tcp and sip.Method == "MESSAGE" and frame contains "alert-ind"')
    assert not lab.packets('tcp and sip.Method == "REGISTER"')


def other_port(lab: AuditedLab, service: str) -> None:
    """Requests reach the device from the proxy's address, but not from its port."""
    lab.service = service
    edit("kamailio.cfg", r"^    set_forward_no_connect\(\);", '    $fsn = "core";')
    lab.begin()
    (wary := Device(lab, "udp", user="wary")).start()
    wary.wait("it names the sender", lambda it: says(it, "from 127.0.0.1:5080") and says(it, "sip.trust-other-ports"))
    assert lab.send(wary.identity, "request.xml") == 403
    device = Device(lab, "udp", {"trust-other-ports": True}).join()
    device.locate()
    assert not device.status()["problems"]


main(
    [
        (ims, "udp", "mcptt"),
        (ims, "tcp", "mcdata"),
        (ims, "tls", "mcvideo"),
        (two_proxies, "tcp", "mcptt", "100"),
        (two_proxies, "udp", "mcdata", "503"),
        (two_proxies, "tcp", "mcvideo", "504"),
        (two_proxies, "udp", "mcptt", "nothing"),
        (few_contacts, "udp", "mcvideo"),
        (few_contacts, "tcp", "mcptt"),
        (no_fragments, "mcdata"),
        (other_port, "mcvideo"),
    ],
    jobs=4,
)

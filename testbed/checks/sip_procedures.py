"""The agent through Kamailio, on each transport and for each service: credentials, tokens, strangers and a fleet.

Arguments name scenarios, such as "life udp mcptt". Needs root.
"""

import hashlib
import json
import re
import secrets
import shutil
import socket
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

from ..bed import DEMO_DRIVE, attempt, run, wait_for
from ..issuer import Client, Issuer, Token
from ..programs import is_on_network
from ..sip_device import Device
from ..sip_lab import PORTS, AuditedLab, main
from ..web import serve


def life(lab: AuditedLab, transport: str, service: str, *options: str) -> None:
    """From the first start to the last stop."""
    lab.service = service
    lab.begin(*options)
    device = Device(lab, transport, tables='metrics.listen = "127.0.0.1:9100"')
    assert device.probe().startswith("ok")
    assert lab.send(device.identity, "request.xml") == 404, "the probe has registered"

    report = device.join().report()
    expected = {"type": "NonEmergency", "altitude_m": 530, "speed_kmh": 90, "bearing_deg": 180}
    assert expected.items() <= report.items(), report
    assert device.probe().startswith("ok")
    device.lmc("event", "radio", "mcc=001", "mnc=01", "eci=a1f30d")
    device.locate()
    assert device.reports()[-1]["ecgi"] == "001-001-a1f30d"
    device.lmc("event", "emergency-alert")
    device.arrival("the alert", lambda it: it["type"] == "Emergency")
    device.lmc("event", "emergency-end")

    status = device.status()
    assert status["registered"] and status["sip"]["authorised"] and not status["problems"], status
    assert [it["client_id"] for it in lab.events("authorised")] == [f"urn:uuid:{status['client_id']}"]
    assert re.search(rf"\nregistered +yes, through {transport}://.*\nauthorised +yes\n", device.lmc("status"))
    now = metrics()
    assert now["lmc_registered"] == now["lmc_authorised"] == 1 and 0 < now["lmc_registration_expires_seconds"] <= 3600

    assert device.stop() == 0
    assert lab.send(device.identity, "request.xml") == 404, "it has not deregistered"

    # Nobody sends the configuration again.
    lab.server.stop()
    lab.start_server("--tokens=token", configuration=None)
    device.join()
    assert not lab.events("refused")

    lab.proxy.stop()
    device.drive()
    device.wait("it knows that it is not registered", lambda it: not it["registered"])
    assert metrics()["lmc_registered"] == metrics()["lmc_authorised"] == 0
    assert re.search(r"\nregistered +no.*\nauthorised +no\n", device.lmc("status"))

    if transport != "tls":
        algorithm = "SHA-256" if "WITH_SHA256" in options else "MD5"
        # With UDP, the PUBLISH is large enough to go by TCP.
        sent = (
            f'(udp.dstport == {PORTS[transport]} or tcp.dstport == {PORTS[transport]}) and sip.auth.qop contains "auth"'
        )
        tags = f'sip.Contact contains "+g.3gpp.{service}" and sip.Contact contains "ims.icsi.{service}"'
        digest = f'sip.auth.digest.response matches "^.?[0-9a-f]{{{64 if algorithm == "SHA-256" else 32}}}.?$"'
        found = "\n".join(lab.packets(f'{sent} and {digest} and (({tags}) or sip.Route contains "sip:orig@")'))
        assert all(method in found for method in ("REGISTER", "PUBLISH", "MESSAGE")), found


def metrics() -> dict[str, float]:
    with build_opener(ProxyHandler({})).open("http://127.0.0.1:9100/metrics") as answer:
        return {name: float(value) for name, value in re.findall(r"(?m)^(\w+) (\S+)$", answer.read().decode())}


def short_lifetimes(lab: AuditedLab) -> None:
    """Bindings and nonces run out within seconds, and each nonce count serves once."""
    lab.configure_proxy(
        ("registrar", "min_expires", 1),
        ("registrar", "default_expires", 4),
        ("registrar", "max_expires", 4),
        ("auth", "nonce_expire", 2),
        ("auth", "nonce_count", 1),
    )
    lab.begin()
    device = Device(lab, "tcp").join()
    assert (device.status()["sip"]["registration_expires_s"] or 0) <= 4
    registers = 'sending a request method="REGISTER"'
    wait_for("the first binding has run out", lambda: device.said().count(registers) >= 8)
    device.locate()
    device.report()
    assert not device.status()["problems"] and not lab.events("refused")
    assert lab.packets('sip.auth.stale contains "true"'), "no nonce has run out"


def long_lifetimes(lab: AuditedLab) -> None:
    """The registrar answers 423 to the agent's first offer."""
    lab.configure_proxy(("registrar", "min_expires", 7200), ("registrar", "min_expires_mode", 1))
    lab.begin()
    assert Device(lab, "udp").join().status()["sip"]["registration_expires_s"] > 3600
    assert lab.packets("sip.Status-Code == 423")


def wrong_credentials(lab: AuditedLab) -> None:
    """The probe and the status both name the cause."""
    lab.begin("WITH_CLIENT_CERTIFICATES")
    Path("other").mkdir()
    run("../make-certificates.sh", cwd="other")
    lab.secrets.append("not-the-password")
    Path("wrong.password").write_text(lab.secrets[-1])
    cases: list[tuple[dict[str, str | None], str]] = [
        ({"tls.ca-file": "other/ca.pem"}, "no trusted authority signed"),
        ({"tls.cert-file": None, "tls.key-file": None}, "client certificate"),
        ({"tls.cert-file": "other/device.pem", "tls.key-file": "other/device.key"}, "certificate"),
        ({"password-file": None}, "sip.password-file is not set"),
        ({"password-file": "wrong.password"}, "does not accept the user name or the password"),
    ]
    for number, (keys, cause) in enumerate(cases):
        device = Device(lab, "tls", keys, user=f"ue{number}")
        verdict = device.probe()
        assert verdict.startswith("FAILED") and cause in verdict, verdict
        device.start()
        status = device.wait(cause, lambda it: cause in (it["reason"] or ""))  # noqa: B023
        assert not status["registered"]
    assert not lab.events("authorised", "report")

    # The last device needs no restart once its file is right.
    shutil.copy("sip.password", "wrong.password")
    device.wait_until_configured()
    device.report()


def tokens(lab: AuditedLab) -> None:
    def replace_token(*, is_valid: bool) -> list[object]:
        """Returns what the server makes of it."""
        before = len(lab.events(*kinds))
        lab.secrets.append(secrets.token_hex(16))
        Path("valid").write_text(lab.secrets[-1] if is_valid else "")
        Path("token.new").write_text(lab.secrets[-1])
        Path("token.new").replace("token")
        last = ("authorised", "reauthorised") if is_valid else ("refused",)
        wait_for("the token is sent", lambda: any(it["event"] in last for it in lab.events(*kinds)[before:]))
        return [it.get("status", it["event"]) for it in lab.events(*kinds)[before:]]

    kinds = "authorised", "reauthorised", "refused"
    shutil.copy("token", "valid")
    lab.start_proxy()
    lab.start_server("--tokens=valid")
    device = Device(lab, "tcp").join()
    assert (seen := replace_token(is_valid=True)) == ["reauthorised"], seen

    # The server forgets the publication.
    lab.server.stop()
    lab.start_server("--tokens=valid")
    assert (seen := replace_token(is_valid=True)) == [412, "authorised"], seen
    device.report()

    # It does so again, and only a refused report tells the agent.
    lab.server.stop()
    lab.start_server("--tokens=valid")
    authorisations = len(lab.events("authorised"))
    device.drive()
    wait_for("it authorises again", lambda: len(lab.events("authorised")) > authorisations)
    device.wait("it is back", lambda it: it["link"] == "on-network" and it["sip"]["authorised"])
    device.report()

    assert replace_token(is_valid=False)[0] == 403
    device.wait("the cause shows", lambda it: "token is unknown" in str(it["problems"]) and not it["sip"]["authorised"])
    replace_token(is_valid=True)
    device.wait("all is well", lambda it: it["link"] == "on-network" and it["sip"]["authorised"] and not it["problems"])
    device.report()

    without = Device(lab, "udp", {"token-file": None}, user="ue8")
    lab.server.stop()
    lab.start_server()
    without.start()
    wait_for("it takes a configuration", lambda: lab.send(without.identity, "distance.xml") == 200)
    assert without.wait("it is on network", is_on_network)["sip"]["authorised"] is None
    without.report()
    assert not lab.events(*kinds, device=without.identity)


def oauth(lab: AuditedLab) -> None:
    def admit(token: Token) -> None:
        lab.secrets.append(token.access)
        with Path("valid").open("a") as valid:
            print(token.access, file=valid)

    lab.secrets.append("secret-of-the-client")
    client = Client("ue7", lab.secrets[-1], "client_credentials", "client_secret_basic")
    url = serve(lab.bed, Issuer(client, lifetime_s=4, on_issue=admit).app)
    Path("client.secret").write_text(lab.secrets[-1])
    Path("valid").touch()
    lab.start_proxy()
    lab.start_server("--tokens=valid")
    keys = f'oauth = {{ token-url = "{url}/token", client-id = "ue7", client-secret-file = "client.secret" }}'
    device = Device(lab, "tls", {"token-file": None}, tables=keys).join()
    wait_for("two renewed tokens are sent", lambda: len(lab.events("reauthorised")) >= 2)
    device.report()
    assert not lab.events("refused")


def strangers(lab: AuditedLab) -> None:
    lab.begin()
    other = "sip:dispatch@ims.example.org"
    device = Device(lab, "udp", {"trusted-identities": [other]}).join()
    proxy = PORTS["udp"]

    assert lab.send(device.identity, "request.xml", "--identity=sip:stranger@ims.example.org") == 403
    assert lab.send(device.identity, "configuration.xml", "--identity=sip:stranger@ims.example.org") == 403
    assert re.match(r"(?s)SIP/2.0 403 .*only the proxy", pose_as_server(device, "ue8", device.local_port()))
    # The proxy asserts who the sender really is, and lets nobody log in as the server.
    assert re.match(r"(?s)SIP/2.0 403 .*asserted identity", pose_as_server(device, "ue8", proxy))
    assert pose_as_server(device, "mc-server", proxy).startswith("SIP/2.0 403 Not Your Identity")

    device.locate()
    assert [it["request"] for it in device.reports() if it["request"]] == ["request-1"]
    assert device.status()["criteria"] == ["moved"]
    assert lab.send(device.identity, "request.xml", f"--identity={other}") == 200


def pose_as_server(device: Device, user: str, port: int) -> str:
    """A user of the lab sends a request that asserts the server's identity. Returns the final response."""

    def md5(*parts: str) -> str:
        return hashlib.md5(":".join(parts).encode()).hexdigest()

    def ask(credentials: str) -> str:
        body, unique = Path("request.xml").read_text(), secrets.token_hex(8)
        head = f"""MESSAGE {device.identity} SIP/2.0
            Via: SIP/2.0/UDP 127.0.0.1:5075;branch=z9hG4bK{unique};rport
            Max-Forwards: 70
            From: <sip:{user}@{realm}>;tag=1
            To: <{device.identity}>
            Call-ID: {unique}
            CSeq: 1 MESSAGE
            P-Asserted-Identity: <sip:mc-server@{realm}>
            Content-Type: application/vnd.3gpp.mcptt-location-info+xml
            Content-Length: {len(body)}{credentials}"""
        sender.sendto((re.sub(r"\n *", "\r\n", head) + f"\r\n\r\n{body}").encode(), ("127.0.0.1", port))
        return sender.recv(65535).decode()

    realm = "ims.example.org"
    with socket.socket(type=socket.SOCK_DGRAM) as sender:
        sender.bind(("127.0.0.1", 5075))
        sender.settimeout(30)
        answer = ask("")
        if not (challenge := re.search(r'nonce="([^"]+)"', answer)):
            return answer
        secret, nonce = md5(user, realm, Path("sip.password").read_text().strip()), challenge[1]
        response = md5(secret, nonce, "00000001", "c", "auth", md5("MESSAGE", device.identity))
        return ask(
            f'\nProxy-Authorization: Digest username="{user}", realm="{realm}", nonce="{nonce}", '
            f'uri="{device.identity}", qop=auth, nc=00000001, cnonce="c", response="{response}"'
        )


def fleet(lab: AuditedLab) -> None:
    """The server's own count agrees with the fleet's, through an outage."""
    lab.begin()
    shutil.copy(DEMO_DRIVE, ".")
    flags = ["--config=fleet.toml", "--devices=8", "--duration=12s", "--drop=4s..9s", "--json", "--log=debug"]
    done = attempt(lab.bed.lmc, "fleet", *flags)
    Path("lmc-fleet.log").write_text(done.stderr)
    assert done.returncode == 0, done.stdout
    summary = json.loads(done.stdout)
    arrived = {(it["device"], it["time"]) for it in lab.events("report") if "moved" in it["triggers"]}
    assert summary["connected"] == len({it["device"] for it in lab.events("authorised")}) == 8, summary
    assert summary["live"] > 0 and summary["history"] > 0, summary
    assert summary["live"] + summary["history"] == summary["reports"] == len(arrived), (summary, len(arrived))


main(
    [
        (life, "udp", "mcptt"),
        (life, "tcp", "mcdata", "WITH_SHA256"),
        (life, "tls", "mcvideo", "WITH_CLIENT_CERTIFICATES"),
        (tokens,),
        (fleet,),
        (wrong_credentials,),
        (oauth,),
        (strangers,),
        (short_lifetimes,),
        (long_lifetimes,),
    ]
)

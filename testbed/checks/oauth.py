"""The agent gets its tokens from a real authorisation server, Authlib, over TLS and by both grants.

Authlib also guards a small reporting API, so it alone decides whether a token is valid. The
certificate is one of `openssl req -x509`, and the agent's configuration is on a read-only mount. Needs root.
"""

import json
from pathlib import Path

from flask import Response, request

from ..bed import DEMO_DRIVE, Bed, mounted, run
from ..issuer import SCOPE, Client, Issuer
from ..programs import Agent, every, says
from ..web import serve

API = "/lms-reporting/v1"
CLIENTS = [
    Client("public", None, "refresh_token", "none"),
    Client("basic", "first-secret", "client_credentials", "client_secret_basic"),
    Client("post", "second secret&+", "refresh_token", "client_secret_post"),
]


def reporting(resource: str) -> Response:
    if resource == "configurations":
        return Response(json.dumps(every(1)))
    return Response(request.data, 201 if request.method == "POST" else 200, {"Location": f"{API}/registrations/1"})


def configure(issuer: Issuer, url: str, client: Client) -> Path:
    name, config, keys = client.client_id, Path(f"etc/{client.client_id}.toml"), ""
    if client.secret:
        config.with_suffix(".secret").write_text(client.secret + "\n")
        keys += f"client-secret-file = '{name}.secret'\nclient-auth-method = '{client.method}'\n"
    if client.grant == "refresh_token":
        config.with_suffix(".refresh").write_text(issuer.enrol(client) + "\n")
        keys += f"refresh-token-file = '{name}.refresh'\n"
    config.write_text(f"""
        identity.mc-service-ids = ['sip:{name}@mcptt.example.org']
        gnss.source = '{DEMO_DRIVE}'
        server = {{ api-root = '{url}', tls.ca-file = 'server.pem' }}
        callback.enabled = false
        store.path = '../{name}.db'
        control.socket = '../{name}.sock'
        [oauth]
        token-url = '{url}/token'
        client-id = '{name}'
        scope = '{SCOPE}'
        {keys}""")
    return config


def check(agent: Agent, issuer: Issuer, client: Client) -> None:
    def issued() -> int:
        return sum(token.client is client for token in issuer.tokens)

    def reports_through_renewals(renewals: int) -> None:
        before, live = issued(), agent.wait("runs", bool)["delivered_live"]
        agent.wait("renews", lambda it: issued() >= before + renewals and it["delivered_live"] > live + 1)
        assert "off network" not in agent.said()

    reports_through_renewals(2)
    issuer.revoke_access()
    reports_through_renewals(1)
    assert agent.stop() == 0
    agent.start()
    reports_through_renewals(1)
    if client.grant == "refresh_token":
        for token in issuer.tokens:
            token.refresh = None
        agent.wait("has invalid_grant as a problem", lambda it: says(it, "invalid_grant"))
    agent.stop()
    log = agent.log.read_text()
    assert not any(secret and secret in log for secret in [client.secret, *(it.access for it in issuer.tokens)])
    print(f"{client.grant}, {client.method}: on network through expiry, revocation and a restart")


with Bed() as bed:
    Path("etc").mkdir()
    make = "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=issuer -addext subjectAltName=IP:127.0.0.1"
    run(*make.split(), "-keyout", "key", "-out", "etc/server.pem")
    issuer = Issuer(*CLIENTS, lifetime_s=4)
    issuer.app.add_url_rule(
        f"{API}/<path:resource>", "api", issuer.guard(reporting), methods=["GET", "POST", "PUT", "DELETE"]
    )
    url = serve(bed, issuer.app, ("etc/server.pem", "key"))
    for client in CLIENTS:
        config = configure(issuer, url, client)
        check(Agent(bed, config, "--log=debug", under=mounted("etc", "etc", "ro")), issuer, client)

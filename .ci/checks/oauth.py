"""The agent gets its tokens from a real authorisation server, Authlib, over TLS.

Authlib also guards a small reporting API, so it alone decides whether a token is valid. The
certificate is one of `openssl req -x509`, and the agent's configuration is on a read-only mount.
"""

import json
import logging
import os
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from authlib.integrations import flask_oauth2  # type: ignore[import-untyped]
from authlib.oauth2 import rfc6749, rfc6750  # type: ignore[import-untyped]
from flask import Flask, Response, request
from werkzeug.serving import make_server

LMC = os.environ["LMC"]
SCOPE = "3gpp:mc:location_management_service"
LIFETIME_S = 4
API = "/lms-reporting/v1"


@dataclass
class Client:
    client_id: str
    secret: str | None
    grant: str
    method: str

    def check_client_secret(self, secret: str) -> bool:
        return secret == self.secret

    def check_endpoint_auth_method(self, method: str, _endpoint: str) -> bool:
        return method == self.method

    def check_grant_type(self, grant: str) -> bool:
        return grant == self.grant

    def get_allowed_scope(self, scope: str) -> str:
        return scope


@dataclass
class Token:
    client: Client
    access: str
    refresh: str | None
    expires_at: float = field(default_factory=lambda: time.monotonic() + LIFETIME_S)
    revoked: bool = False

    def check_client(self, client: Client) -> bool:
        return client is self.client

    def get_scope(self) -> str:
        return SCOPE

    def get_expires_in(self) -> int:
        return LIFETIME_S

    def is_expired(self) -> bool:
        return time.monotonic() > self.expires_at

    def is_revoked(self) -> bool:
        return self.revoked


CLIENTS = {
    "public": Client("public", None, "refresh_token", "none"),
    "basic": Client("basic", "first-secret", "client_credentials", "client_secret_basic"),
    "post": Client("post", "second secret&+", "refresh_token", "client_secret_post"),
}
tokens: list[Token] = []


class RefreshGrant(rfc6749.RefreshTokenGrant):  # type: ignore[misc]
    """Each refresh token works once."""

    INCLUDE_NEW_REFRESH_TOKEN = True
    TOKEN_ENDPOINT_AUTH_METHODS = ("none", "client_secret_post")

    def authenticate_refresh_token(self, refresh: str) -> Token | None:
        return next((token for token in tokens if token.refresh == refresh), None)

    def authenticate_user(self, token: Token) -> str:
        return token.client.client_id

    def revoke_old_credential(self, token: Token) -> None:
        token.refresh, token.revoked = None, True


class Validator(rfc6750.BearerTokenValidator):  # type: ignore[misc]
    def authenticate_token(self, access: str) -> Token | None:
        return next((token for token in tokens if token.access == access), None)


def application() -> Flask:
    app = Flask(__name__)
    app.config["OAUTH2_REFRESH_TOKEN_GENERATOR"] = True
    app.config["OAUTH2_TOKEN_EXPIRES_IN"] = dict.fromkeys(["refresh_token", "client_credentials"], LIFETIME_S)

    def save(token: dict[str, str], asked: Any) -> None:
        tokens.append(Token(asked.client, token["access_token"], token.get("refresh_token")))

    issuer = flask_oauth2.AuthorizationServer(app, CLIENTS.get, save)
    issuer.register_grant(RefreshGrant)
    issuer.register_grant(rfc6749.ClientCredentialsGrant)
    guard = flask_oauth2.ResourceProtector()
    guard.register_token_validator(Validator())

    def reporting(resource: str) -> Response:
        if resource == "configurations":
            return Response(json.dumps({"triggeringCriteria": {"periodicReport": {"periodicReport": 1}}}))
        status = 201 if request.method == "POST" else 200
        return Response(request.data, status, {"Location": f"{API}/registrations/1"})

    app.add_url_rule("/token", "token", issuer.create_token_response, methods=["POST"])
    app.add_url_rule(f"{API}/<path:resource>", "api", guard(SCOPE)(reporting), methods=["GET", "POST", "PUT", "DELETE"])
    return app


class Device:
    def __init__(self, work: Path, url: str, client: Client) -> None:
        self.client, self.config = client, work / "etc" / f"{client.client_id}.toml"
        self.log = work / f"{client.client_id}.log"
        keys = ""
        if client.secret:
            self.config.with_suffix(".secret").write_text(client.secret + "\n")
            keys += f"client-secret-file = '{client.client_id}.secret'\nclient-auth-method = '{client.method}'\n"
        if client.grant == "refresh_token":
            tokens.append(Token(client, f"unused-{client.client_id}", f"first-of-{client.client_id}"))
            self.config.with_suffix(".refresh").write_text(f"first-of-{client.client_id}\n")
            keys += f"refresh-token-file = '{client.client_id}.refresh'\n"
        self.config.write_text(f"""
            identity.mc-service-ids = ['sip:{client.client_id}@mcptt.example.org']
            gnss = {{ source = '{Path("config/demo/drive.nmea").resolve()}' }}
            server = {{ api-root = '{url}', tls.ca-file = 'server.pem' }}
            callback.enabled = false
            store.path = '../{client.client_id}.db'
            control.socket = '../{client.client_id}.sock'
            [oauth]
            token-url = '{url}/token'
            client-id = '{client.client_id}'
            scope = '{SCOPE}'
            {keys}""")

    def start(self) -> "subprocess.Popen[bytes]":
        with self.log.open("ab") as log:
            return subprocess.Popen([LMC, "run", "--log", "debug", "--config", self.config], stderr=log)

    def issued(self) -> int:
        return sum(token.client is self.client for token in tokens)

    def wait(self, what: str, holds: Callable[[Any], bool]) -> Any:
        for _ in range(300):
            ran = subprocess.run([LMC, "status", "--json", "--config", self.config], capture_output=True, check=False)
            if ran.returncode == 0 and holds(status := json.loads(ran.stdout)):
                return status
            time.sleep(0.2)
        raise SystemExit(f"{self.client.client_id}: never true: {what}\n{ran.stdout!r}\n{self.log.read_text()}")

    def reports_through_renewals(self, renewals: int) -> None:
        issued, live = self.issued(), self.wait("it runs", bool)["delivered_live"]
        self.wait("renewals", lambda now: self.issued() >= issued + renewals and now["delivered_live"] > live + 1)
        assert "off network" not in self.log.read_text(), self.log.read_text()


def check(device: Device) -> None:
    agent = device.start()
    try:
        device.reports_through_renewals(2)
        for token in tokens:
            token.revoked = True
        device.reports_through_renewals(1)
        agent.terminate()
        assert agent.wait() == 0
        agent = device.start()
        device.reports_through_renewals(1)
        if device.client.grant == "refresh_token":
            for token in tokens:
                token.refresh = None if token.client is device.client else token.refresh
            device.wait("invalid_grant is a problem", lambda now: "invalid_grant" in str(now["problems"]))
    finally:
        agent.kill()
        agent.wait()
    log = device.log.read_text()
    assert not any(secret and secret in log for secret in [device.client.secret, *(token.access for token in tokens)])
    print(f"{device.client.grant}, {device.client.method}: on network through expiry, revocation and a restart")


def main(work: Path) -> None:
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    etc = work / "etc"
    etc.mkdir()
    make = "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=issuer -addext subjectAltName=IP:127.0.0.1"
    subprocess.run([*make.split(), "-keyout", "../key", "-out", "server.pem"], cwd=etc, check=True, capture_output=True)
    server = make_server("127.0.0.1", 0, application(), True, ssl_context=(f"{etc}/server.pem", f"{work}/key"))
    threading.Thread(target=server.serve_forever, daemon=True).start()
    devices = [Device(work, f"https://127.0.0.1:{server.port}", client) for client in CLIENTS.values()]
    subprocess.run(["mount", "--bind", "-o", "ro", etc, etc], check=True)
    try:
        for device in devices:
            check(device)
    finally:
        subprocess.run(["umount", etc], check=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder))

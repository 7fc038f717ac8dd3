"""A real OAuth authorisation server, Authlib. Each refresh token works once."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from authlib.integrations import flask_oauth2  # type: ignore[import-untyped]
from authlib.oauth2 import rfc6749, rfc6750  # type: ignore[import-untyped]
from flask import Flask

SCOPE = "3gpp:mc:location_management_service"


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

    def get_allowed_scope(self, scope: str | None) -> str:
        return scope or SCOPE


@dataclass
class Token:
    client: Client
    access: str
    refresh: str | None
    expires_at: float = 0
    revoked: bool = False

    def check_client(self, client: Client) -> bool:
        return client is self.client

    def get_scope(self) -> str:
        return SCOPE

    def is_expired(self) -> bool:
        return time.monotonic() > self.expires_at

    def is_revoked(self) -> bool:
        return self.revoked


class Issuer:
    """Add any further routes to `app`, and then serve it. The routes that `guard` wraps need a valid token."""

    def __init__(
        self,
        *clients: Client,
        lifetime_s: int,
        on_issue: Callable[[Token], object] = bool,
        ends_old_access: bool = True,
    ) -> None:
        tokens = self.tokens = list[Token]()

        class RefreshGrant(rfc6749.RefreshTokenGrant):  # type: ignore[misc]
            INCLUDE_NEW_REFRESH_TOKEN = True
            TOKEN_ENDPOINT_AUTH_METHODS = ("none", "client_secret_post")

            def authenticate_refresh_token(self, refresh: str) -> Token | None:
                return next((token for token in tokens if token.refresh == refresh), None)

            def authenticate_user(self, token: Token) -> str:
                return token.client.client_id

            def revoke_old_credential(self, token: Token) -> None:
                token.refresh, token.revoked = None, token.revoked or ends_old_access

        class Validator(rfc6750.BearerTokenValidator):  # type: ignore[misc]
            def authenticate_token(self, access: str) -> Token | None:
                return next((token for token in tokens if token.access == access), None)

        def save(token: dict[str, str], asked: Any) -> None:
            new = Token(asked.client, token["access_token"], token.get("refresh_token"), time.monotonic() + lifetime_s)
            tokens.append(new)
            on_issue(new)

        self.app = Flask(__name__)
        self.app.config["OAUTH2_REFRESH_TOKEN_GENERATOR"] = True
        self.app.config["OAUTH2_TOKEN_EXPIRES_IN"] = dict.fromkeys(["refresh_token", "client_credentials"], lifetime_s)
        server = flask_oauth2.AuthorizationServer(self.app, {it.client_id: it for it in clients}.get, save)
        server.register_grant(RefreshGrant)
        server.register_grant(rfc6749.ClientCredentialsGrant)
        self.app.add_url_rule("/token", "token", server.create_token_response, methods=["POST"])
        protector = flask_oauth2.ResourceProtector()
        protector.register_token_validator(Validator())
        self.guard = protector(SCOPE)

    def enrol(self, client: Client) -> str:
        """Gives a first refresh token."""
        refresh = f"refresh-token-{len(self.tokens)}-of-{client.client_id}"
        self.tokens.append(Token(client, f"unused-{client.client_id}", refresh))
        return refresh

    def revoke_access(self) -> None:
        for token in self.tokens:
            token.revoked = True

"""What stands between a device and its server: the resolver, the issuer and the front end. Each name has two addresses."""

import signal
import threading
import time
from pathlib import Path

from flask import Response, request

from ..bed import Bed, Json, Process
from ..issuer import Client, Issuer, Token
from ..network import Host
from ..web import certify, serve, start_nginx
from .record import Condition, Record, Span

SERVER, ADDRESS, RESOLVER = "mc.example.org", "192.0.2.1", "192.0.2.53"
SERVER_ADDRESSES, ISSUER_ADDRESSES = (ADDRESS, "192.0.2.2"), ("192.0.2.3", "192.0.2.4")
NAMES = {SERVER: SERVER_ADDRESSES, "id.example.org": ISSUER_ADDRESSES}
CLIENT = Client("unit0", None, "refresh_token", "none")


def listen(name: str) -> str:
    """The start of a server block of nginx."""
    certify(name, f"DNS:{name}")
    addresses = "".join(f"listen {it}:443 ssl; " for it in NAMES[name])
    return f"{addresses} ssl_protocols TLSv1.2 TLSv1.3; ssl_certificate {name}.pem; ssl_certificate_key {name}.key;"


def switched_rules(switches: Path) -> str:
    """The start of a location block of nginx. Each rule is on while its file is there."""
    return f"""if (-f {switches}/hang-up-$server_addr) {{ return 444; }}
        if (-f {switches}/503-$server_addr) {{ return 503; }}
        if (-f {switches}/pause) {{ add_header Retry-After 3600 always; return 503; }}
        if (-f {switches}/forbid-agent-$http_user_agent) {{ return 403; }}"""


class Resolver(Process):
    def __init__(self, bed: Bed, host: Host) -> None:
        host.ip(*(f"address replace {it} dev lo" for it in (RESOLVER, *SERVER_ADDRESSES, *ISSUER_ADDRESSES)))
        self.hosts, self.resolv_conf = bed.folder / "hosts", bed.folder / "resolv.conf"
        self.resolv_conf.write_text(f"nameserver {RESOLVER}\n")
        flags = "--keep-in-foreground --conf-file=/dev/null --no-resolv --no-hosts --local=/#/ --bind-interfaces"
        flags += f" --listen-address={RESOLVER} --pid-file= --log-facility=- --log-queries"
        # Or a look-up would get round a sick address by luck.
        flags += " --no-round-robin"
        super().__init__(bed, "dnsmasq", "dnsmasq", *flags.split(), f"--addn-hosts={self.hosts}", host=host)
        self.wait_to_say("started")
        self.publish(NAMES)

    def publish(self, names: dict[str, tuple[str, str]]) -> None:
        self.hosts.write_text("".join(f"{address} {name}\n" for name in names for address in names[name]))
        self.send_signal(signal.SIGHUP)


class TokenService:
    """The issuer behind TLS. Records when a token was on its way to the device, and when the device had one."""

    def __init__(self, bed: Bed, host: Host, record: Record, lifetime_s: int) -> None:
        self.record, self.lifetime_s = record, lifetime_s
        self.is_down, self.delay_s, self.refusal = False, 0.0, 401
        self.is_answering = threading.Event()
        self.validity: dict[str, Span] = {}
        # As with signed tokens, a renewal does not end the old access token.
        self.issuer = Issuer(CLIENT, lifetime_s=lifetime_s, ends_old_access=False)
        self.refresh_tokens = [self.issuer.enrol(CLIENT)]
        app = self.issuer.app
        app.add_url_rule("/admit", "admit", self.issuer.guard(self.admit))
        app.before_request(lambda: Response(status=503) if self.is_down and request.path == "/token" else None)
        app.after_request(self.finish)
        with host:
            self.origin = serve(bed, app)
        about_the_call = "$remote_port $connection_requests $connection_time"
        start_nginx(
            bed,
            host,
            f"""server {{ {listen("id.example.org")}
                proxy_set_header Host 127.0.0.1:$proxy_port;
                proxy_set_header Call "{about_the_call}";
                location = /token {{ proxy_pass {self.origin}; }}
            }}""",
            "issuer",
        )

    def admit(self) -> str:
        # Only a token that the device shows has surely reached it.
        valid = self.validity[request.headers["Authorization"].split()[1]]
        if not any(it is valid for it in self.record.spans[Condition.HAS_TOKEN]):
            self.record.spans[Condition.HAS_TOKEN].append(valid)
        return ""

    def finish(self, response: Response) -> Response:
        if request.path == "/token" and response.status_code == 200:
            self.answer(response.get_json())
        if request.path == "/admit" and response.status_code == 401:
            response.status_code = self.refusal
        return response

    def answer(self, new: Json) -> None:
        """By now the old refresh token is spent."""
        port, requests, age_s = request.headers["Call"].split()
        call = Span(time.time() - float(age_s) * (requests == "1"))
        self.record.spans[Condition.RENEWING].append(call)
        valid = self.validity[new["access_token"]] = Span(call.end, time.time() + self.lifetime_s)
        self.refresh_tokens.append(new["refresh_token"])
        self.is_answering.set()
        time.sleep(self.delay_s)

        def await_delivery() -> None:
            time.sleep(0.1)
            while unacknowledged_bytes(int(port)):
                time.sleep(0.2)
            call.end = valid.start = time.time()

        threading.Thread(target=await_delivery, daemon=True).start()

    def revoke(self) -> None:
        self.issuer.revoke_access()
        for valid in list(self.validity.values()):
            valid.end = min(valid.end, time.time())

    def forgive(self) -> None:
        """The last two refresh tokens work once more, since no agent can save an answer that SIGKILL cuts off."""
        self.issuer.tokens += [Token(CLIENT, "unused", it) for it in self.refresh_tokens[-2:]]


def unacknowledged_bytes(peer_port: int) -> int:
    """Of this host's TCP connection from port 443 to that port."""
    rows = (line.split() for line in Path("/proc/thread-self/net/tcp").read_text().splitlines())
    return sum(int(it[4][:8], 16) for it in rows if it[1].endswith(":01BB") and it[2].endswith(f":{peer_port:04X}"))

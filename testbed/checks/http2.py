"""HTTP/2 through Debian's nginx and nghttpx, which end connections and streams in every way they can. Needs root.

Each scenario has a host of its own, with lms behind the front end and a device that polls.
"""

import json
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

from .. import sites
from ..bed import Bed, Process, attempt, edit, in_parallel, wait_for
from ..network import Host
from ..programs import USER, Agent, Server, each, is_on_network
from ..web import start_nghttpx, start_nginx

PORT, LMS = 8443, 8480
PAPERS = "site/lms.key", "site/lms.pem"


class Site:
    def __init__(self, bed: Bed) -> None:
        self.bed, self.host, self.fixes = bed, Host(bed), 0
        sites.init(bed, each(200), "--host=127.0.0.1", f"--port={PORT}", keys='retry-max = "1s"')
        edit(sites.DEVICE, r"\Z", "\n[callback]\nenabled = false\n")
        edit("site/lms.toml", r"^\[tls\]\n(.+\n)*", "")
        edit("site/lms.toml", "^listen = .*", f'listen = "127.0.0.1:{LMS}"')
        self.lms = Server(bed, "site/lms.toml", host=self.host)

    def nginx(self, rules: str = "", listen: str = "ssl http2") -> Process:
        return start_nginx(
            self.bed,
            self.host,
            f"""log_format calls '$connection $server_protocol $status $uri $http_content_encoding';
            server {{
                listen {PORT} {listen}; ssl_certificate_key {PAPERS[0]}; ssl_certificate {PAPERS[1]};
                access_log calls.log calls;
                {rules}
                location / {{ proxy_pass http://127.0.0.1:{LMS}; }}
            }}""",
        )

    def nghttpx(self, frontend: str, *flags: str) -> None:
        """With HTTP/2 alone on both sides."""
        flags += f"--frontend=127.0.0.1,{PORT}{frontend}", f"--backend=127.0.0.1,{LMS};;proto=h2"
        log = "--accesslog-file=calls.log", "--accesslog-format=$remote_port $alpn $status $path $http_content_encoding"
        start_nghttpx(self.bed, self.host, *flags, *log)

    def start_agent(self, keys: str = "") -> None:
        edit(sites.DEVICE, r"^\[server\]$", f"[server]\n{keys}")
        self.agent = Agent(self.bed, sites.DEVICE, host=self.host)
        self.agent.wait_until_configured()

    def calls(self, resource: str) -> list[list[str]]:
        """For each, its connection, its protocol, its status, its path and its coding."""
        return [line.split() for line in Path("calls.log").read_text().splitlines() if f"/v1/{resource}" in line]

    def report(self, count: int) -> None:
        """Each must go live."""
        for _ in range(count):
            live = self.agent.count("delivered_live")
            sites.drive(self.agent, range(self.fixes, self.fixes + 1))
            self.fixes += 1
            self.agent.wait("has delivered it", lambda it: it["delivered_live"] > live, within_s=20)  # noqa: B023

    def alert(self) -> None:
        """Sooner than a call times out."""
        self.agent.lmc("event", "emergency-alert", "--wait=5s")
        self.agent.lmc("event", "emergency-end")

    def ask(self, question: str, *flags: str) -> str:
        flags += f"--api-root=http://127.0.0.1:{LMS}", "--token-file=site/dispatch.token", "--timeout=40s"
        return self.host.run(self.bed.lmc, "ask", question, USER, *flags)

    def does_everything(self, protocol: str) -> None:
        self.report(12)
        self.ask("location", "--refresh")
        self.alert()
        assert "off network" not in self.agent.said()
        self.agent.lmc("event", "link-down")
        sites.drive(self.agent, range(self.fixes, self.fixes + 300))
        self.agent.wait("has stored them", lambda it: it["stored"] >= 300)
        self.agent.lmc("event", "link-up")
        self.agent.wait("is back", is_on_network)
        sites.check_newest_first(self.ask("history", "--json"), 300)
        status = self.agent.wait("holds nothing", lambda it: it["stored"] == 0)
        assert not [it for it in status["problems"] if "poll" in it], json.dumps(status)
        assert {it[1] for it in self.calls("")} == {protocol}
        assert {"mcloc-1", "gzip"} <= {it[4] for it in self.calls("locationreports") if it[2] == "201"}

    def connections_of_first_reports(self) -> set[str]:
        return {it[0] for it in self.calls("locationreports")[:12]}


def nginx(site: Site) -> None:
    site.nginx()
    site.start_agent()
    site.does_everything("HTTP/2.0")
    assert site.connections_of_first_reports() == {site.calls("polls")[0][0]}
    pages = {it[0] for it in site.calls("locationreports") if it[4] == "gzip"}
    assert [it[0] for it in site.calls("polls") if it[2] == "200"][-1] not in pages


def nginx_without_http2(site: Site) -> None:
    site.nginx(listen="ssl")
    site.start_agent()
    site.does_everything("HTTP/1.1")
    edit(sites.DEVICE, r"^\[server\]$", '[server]\nhttp = "2"')
    with site.host:
        assert "server.http" in attempt(site.bed.lmc, "check", "--probe", "--config", sites.DEVICE).stdout


def goaway(site: Site) -> None:
    site.nginx("keepalive_requests 3;")
    site.start_agent()
    site.does_everything("HTTP/2.0")
    assert len(site.connections_of_first_reports()) >= 4


def one_stream(site: Site) -> None:
    site.nginx("http2_max_concurrent_streams 1;")
    site.start_agent()
    site.does_everything("HTTP/2.0")
    assert site.calls("polls")[0][0] not in site.connections_of_first_reports()


def reset_streams(site: Site) -> None:
    site.nginx("if ($connection_requests ~ ^[4-9]) { return 444; }")
    site.start_agent()
    site.does_everything("HTTP/2.0")
    assert "444" in {it[2] for it in site.calls("locationreports")}


def firewall(site: Site) -> None:
    """One that refuses a header which it does not know."""
    site.nginx("if ($http_mcloc_dictionary) { return 403; }")
    site.start_agent()
    site.report(5)
    wait_for("nginx has logged them", lambda: len(site.calls("locationreports")) == 6)
    assert [it[2] for it in site.calls("locationreports")] == ["403"] + ["201"] * 5


def silent_death(site: Site) -> None:
    """First an alert finds the connection dead, and then a report does."""
    site.nginx()
    site.start_agent('timeout = "6s"')
    site.report(1)
    for find_out in site.alert, partial(sites.drive, site.agent, range(1, 2)):
        sockets = site.host.run("ss", "-Htn", "state", "established", f"dport = {PORT}").splitlines()
        ports = ", ".join(it.split()[2].rpartition(":")[2] for it in sockets)
        site.host.drop(f"tcp sport {{ {ports} }}", f"tcp dport {{ {ports} }}")
        began = time.monotonic()
        find_out()
        site.ask("location", "--refresh")
        assert time.monotonic() - began < 30, "the dead poll was left to run out"


def nghttpx(site: Site) -> None:
    site.nghttpx("", *PAPERS)
    site.start_agent()
    site.does_everything("h2")


def nghttpx_without_tls(site: Site) -> None:
    site.nghttpx(";no-tls")
    edit(sites.DEVICE, "https:", "http:")
    site.start_agent('http = "2"')
    site.does_everything("h2c")


def proxy(site: Site, scheme: str) -> None:
    """HTTP/2 passes tinyproxy in a tunnel, with TLS and without."""
    Path("tinyproxy.conf").write_text("Listen 127.0.0.1\nPort 3128\nLogLevel Info\n")
    Process(site.bed, "tinyproxy", "tinyproxy", "-d", "-c", "tinyproxy.conf", host=site.host)
    site.nginx(listen="ssl http2" if scheme == "https" else "http2")
    edit(sites.DEVICE, "https:", f"{scheme}:")
    site.start_agent('proxy = "127.0.0.1:3128"\n' + 'http = "2"' * (scheme == "http"))
    site.does_everything("HTTP/2.0")
    assert f"CONNECT 127.0.0.1:{PORT}" in Path("tinyproxy.log").read_text()


def run(scenario: Callable[[Site], None]) -> bool:
    with Bed() as bed:
        scenario(Site(bed))
    return True


PLAIN = (
    nginx,
    nginx_without_http2,
    goaway,
    one_stream,
    reset_streams,
    firewall,
    silent_death,
    nghttpx,
    nghttpx_without_tls,
)
SCENARIOS: dict[str, Callable[[Site], None]] = {it.__name__: it for it in PLAIN}
SCENARIOS |= {f"proxy_{it}": partial(proxy, scheme=it) for it in ("https", "http")}

chosen = {name: partial(run, SCENARIOS[name]) for name in sys.argv[1:] or SCENARIOS}
failed = [name for name, has_passed in in_parallel(chosen, 6) if not has_passed]
assert not failed, f"failed: {failed}"
print(f"{len(chosen)} scenarios passed")

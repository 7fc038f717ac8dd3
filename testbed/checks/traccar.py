"""Follows docs/how-to/connect-traccar.md against the stand-in behind nginx, and loads that with a fleet."""

import json
import os
import re
from pathlib import Path

from ..bed import DEMO_DRIVE, LMC, ROOT, Bed, wait_for
from ..field.traccar import PORT, StandIn
from ..network import Host
from ..web import certify, start_nginx

PAGE = (ROOT / "docs/how-to/connect-traccar.md").read_text()
DEVICES = 20


def blocks(language: str) -> str:
    return "".join(re.findall(rf"^```{language}\n(.*?)^```", PAGE, re.MULTILINE | re.DOTALL))


def main() -> None:
    with Bed() as bed:
        host = Host(bed)
        traccar = StandIn(bed, DEVICES + 1, host)
        certify("traccar", "DNS:localhost")
        tls = "listen 127.0.0.1:443 ssl; ssl_certificate traccar.pem; ssl_certificate_key traccar.key;"
        start_nginx(bed, host, f"server {{ {tls} location / {{ proxy_pass http://127.0.0.1:{PORT}; }} }}")

        keys = blocks("toml")
        assert keys.count("\n") == 5, keys
        keys = keys.replace("traccar.example.org:5055", "localhost")
        keys = keys.replace('gnss.source = "/dev/ttyACM0"', f'gnss = {{ source = "{DEMO_DRIVE}", as-of-now = true }}')
        Path("lmc.toml").write_text(keys)
        script = blocks("sh").replace("/etc/mcloc", str(ROOT / "config"))
        environment = os.environ | {"PATH": f"{LMC.parent}:{os.environ['PATH']}", "SSL_CERT_FILE": "ca.pem"}
        printed = host.run("bash", "-ec", f"trap 'kill $(jobs -p) || true; wait' EXIT\n{script}", env=environment)
        assert "knows this device" in printed and re.search(r"^link +on network$", printed, re.MULTILINE), printed
        wait_for("the alarm ends", lambda: not traccar.filed()[-1]["alarm_on"])
        (alarm,) = (it for it in traccar.filed() if it["notifies"])
        assert "lat" in alarm["values"] and "alertTime" in alarm["values"], alarm

        Path("fleet.toml").write_text(f'store.path = "{{n}}.db"\n{keys.replace("unit7", "unit{n}")}')
        flags = f"--devices={DEVICES}", "--duration=30s", "--drop=5s..20s", "--emergency=10s..15s", "--json"
        summary = json.loads(host.run(LMC, "fleet", "--config=fleet.toml", *flags, env=environment))
        assert summary["history"] >= DEVICES and summary["lost"] == summary["stored"] == 0, summary

        def reports() -> set[tuple[str, str, str]]:
            rows = (it["values"] for it in traccar.filed() if it["arrived"] > alarm["filed"] + 3)
            made = (it for it in rows if it.get("trigger", "reconnected") != "reconnected")
            return {(it["id"], it["timestamp"], it["trigger"]) for it in made}

        wait_for("Traccar has all that the fleet counts", lambda: len(reports()) >= summary["reports"])
        assert [it["values"]["id"] for it in traccar.filed() if it["notifies"]] == ["unit7", "unit1"]


if __name__ == "__main__":
    main()

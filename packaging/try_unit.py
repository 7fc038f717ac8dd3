#!/usr/bin/env python3
"""Plays systemd's part for a unit's command: try_unit.py UNIT CONFIG.

The agent must say that it is ready, feed the watchdog, and make no system call that the unit forbids.
CONFIG is rewritten to name a server that is not there.
"""

import os
import re
import signal
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

from confine import allowed_calls

WATCHDOG_US = 300_000


def supervise(command: list[str], config: Path, folder: Path) -> str:
    """Returns the trace of a start, an emergency off network, and a stop."""
    environment = os.environ | {"NOTIFY_SOCKET": str(folder / "notify"), "WATCHDOG_USEC": str(WATCHDOG_US)}
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as notices:
        notices.bind(str(folder / "notify"))
        notices.settimeout(60)
        # strace -D leaves the agent as our child.
        traced = ["strace", "-D", "-f", "-o", str(folder / "trace"), *command]
        with subprocess.Popen(traced, env=environment) as agent:
            try:
                heard = [notices.recv(100).strip() for _ in range(4)]
                subprocess.run([command[0], "event", "--config", config, "emergency-alert"], check=True)
            finally:
                agent.send_signal(signal.SIGTERM)
    if heard != [b"READY=1", *[b"WATCHDOG=1"] * 3] or agent.returncode != 0:
        sys.exit(f"the agent said {heard}, and ended with {agent.returncode}")
    return (folder / "trace").read_text()


def main() -> None:
    unit, config = Path(sys.argv[1]).read_text(), Path(sys.argv[2])
    with tempfile.TemporaryDirectory() as folder, socket.socket() as nobody:
        nobody.bind(("127.0.0.1", 0))
        config.write_text(config.read_text().replace("127.0.0.1:8480", f"localhost:{nobody.getsockname()[1]}"))
        trace = supervise(re.findall(r"^ExecStart=(.*)", unit, re.MULTILINE)[0].split(), config, Path(folder))
    made = set(re.findall(r"^\d+ +(\w+)\(", trace, re.MULTILINE))
    if os.geteuid() == 0:
        made.discard("fchown")  # SQLite calls it only as root, which the service is not.
    if "fsync" not in made or made - allowed_calls(unit):
        sys.exit(f"of the system calls {sorted(made)}, the unit forbids {sorted(made - allowed_calls(unit))}")
    print(f"ready, watchdog fed, and {len(made)} kinds of system call, all allowed")


if __name__ == "__main__":
    main()

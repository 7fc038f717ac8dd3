"""Plays systemd's part for a unit's command: python3 -m testbed.try_unit UNIT CONFIG.

The agent must say that it is ready, feed the watchdog, and make no system call that the unit forbids.
CONFIG is rewritten to name a server that is not there.
"""

import os
import re
import socket
import sys
from pathlib import Path

from .bed import Bed, Process, edit, run
from .confine import allowed_calls

WATCHDOG_US = 300_000


with Bed() as bed, socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as notices:
    unit, config = Path(sys.argv[1]).read_text(), sys.argv[2]
    edit(config, "127.0.0.1:8480", f"localhost:{bed.refusing_port()}")
    command = re.findall(r"^ExecStart=(.*)", unit, re.MULTILINE)[0].split()
    notices.bind("notify")
    notices.settimeout(60)
    environment = os.environ | {"NOTIFY_SOCKET": f"{bed.folder}/notify", "WATCHDOG_USEC": str(WATCHDOG_US)}
    # strace -D leaves the agent as our child.
    agent = Process(bed, "lmc", "strace", "-D", "-f", "-o", "trace", *command, env=environment)
    heard = [notices.recv(100).strip() for _ in range(4)]
    assert heard == [b"READY=1", *[b"WATCHDOG=1"] * 3], heard
    run(command[0], "event", "--config", config, "emergency-alert")
    assert agent.stop() == 0

    trace = Path("trace").read_text()
    made = set(re.findall(r"^\d+ +(\w+)\(", trace, re.MULTILINE))
    if os.geteuid() == 0:
        made.discard("fchown")  # SQLite calls it only as root, which the service is not.
    if "fsync" not in made or made - allowed_calls(unit):
        sys.exit(f"of the system calls {sorted(made)}, the unit forbids {sorted(made - allowed_calls(unit))}")
    print(f"ready, watchdog fed, and {len(made)} kinds of system call, all allowed")

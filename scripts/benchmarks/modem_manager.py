"""What an agent costs that takes its cell and its fixes from ModemManager."""

import os
import subprocess
import sys
import time
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from unittest.mock import patch

from .rig import MB, Rig, Row, every

MOCK = Path(__file__).resolve().parents[2] / ".ci/devices/mock_modem_manager.py"
SAMPLE_S = 30


def memory(rig: Rig) -> Iterator[Row]:
    address = f"unix:abstract=mcloc-bench-{os.getpid()}"
    rig.enter_context(patch.dict(os.environ, DBUS_SYSTEM_BUS_ADDRESS=address))
    bus = rig.start("dbus-daemon", "--session", "--nofork", "--print-address", f"--address={address}")
    bus.wait_until(lambda: address in bus.log.read_text())
    # It ends with its standard input.
    command = [sys.executable, str(MOCK)]
    mock = rig.enter_context(subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, text=True))

    rig.lmc = rig.modem_manager_lmc
    port = rig.peer(every(1)).server_port
    agent = rig.agent(rig.fill(10_000)[0], port, source="modem-manager", keys="modem.modem-manager = true")
    agent.wait_until(lambda: mock.poll() is not None or agent.say(command="status")["serving_cells"])
    for epoch in islice(rig.drive.seconds(), SAMPLE_S):
        print(*epoch.decode().split(), sep="\n", file=mock.stdin, flush=True)
        time.sleep(1)
    if agent.count("fixes") < SAMPLE_S / 2:
        raise RuntimeError("the mock gave too few fixes")
    measured = f"{agent.resident() / MB:.1f} MB; without mapped files, {agent.allocated() / MB:.1f}"
    yield Row("Resident memory at 1 Hz with `modem-manager` in use", "", measured)

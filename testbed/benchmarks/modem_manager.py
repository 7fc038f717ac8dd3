"""What an agent costs that takes its cell and its fixes from ModemManager."""

import os
import sys
import time
from collections.abc import Iterator
from itertools import islice
from unittest.mock import patch

from ..bed import ROOT, Process
from ..programs import every
from .rig import MB, Rig, Row, allocated, resident

SAMPLE_S = 30


def memory(rig: Rig) -> Iterator[Row]:
    address = f"unix:abstract=mcloc-bench-{os.getpid()}"
    rig.enter_context(patch.dict(os.environ, DBUS_SYSTEM_BUS_ADDRESS=address))
    bus = Process(rig, "bus", "dbus-daemon", "--session", "--nofork", "--print-address", f"--address={address}")
    bus.wait_to_say(address)
    mock = Process(rig, "mock", sys.executable, ROOT / "testbed/mock_modem_manager.py")

    rig.lmc = rig.build("modem-manager")
    port = rig.peer(every(1)).server_port
    agent = rig.agent(rig.fill(10_000)[0], port, source="modem-manager", keys="modem.modem-manager = true")
    mock.wait_for("gives the cell", lambda: agent.status()["serving_cells"])
    for epoch in islice(rig.drive.seconds(), SAMPLE_S):
        mock.feed(epoch.decode().replace("\r", ""))
        time.sleep(1)
    assert agent.count("fixes") >= SAMPLE_S / 2, "the mock gave too few fixes"
    measured = f"{resident(agent) / MB:.1f} MB; without mapped files, {allocated(agent) / MB:.1f}"
    yield Row("Resident memory at 1 Hz with `modem-manager` in use", "", measured)

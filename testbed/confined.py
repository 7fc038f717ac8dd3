"""A server, and agents under the restrictions of the shipped unit, in a network namespace."""

import os
import sys
from pathlib import Path

from .bed import ROOT, Bed
from .network import Host
from .nmea import epoch, north
from .programs import Agent, Server, configure_agent, configure_server, every

UNIT = ROOT / "packaging/lmc.service"
NOBODY = 65534
SERVER, DEVICE = "192.0.2.1", "192.0.2.7"


def walk(second: int) -> str:
    return epoch(second, north(second * 1.852), 3.6)


class Confined(Bed):
    patience_s, poll_s = 90, 0.1

    def __init__(self) -> None:
        super().__init__()
        self.host = self.enter_context(Host(self))
        self.host.ip(f"address add {SERVER} dev lo")
        self.move_to(DEVICE)
        self.bus = os.environ["DBUS_SYSTEM_BUS_ADDRESS"] = f"unix:path={self.folder}/bus"
        Server(self, configure_server("lms.toml", f"{SERVER}:8480", every(3600), "allow-plain-http = true"))

    def move_to(self, address: str) -> None:
        """Makes this the address from which the server is reached."""
        self.host.ip(f"address add {address} dev lo", f"route replace table local local {SERVER} dev lo src {address}")

    def agent(self, name: str, keys: str, *, unit: Path = UNIT, uid: int = NOBODY) -> Agent:
        """An agent that ends with -31 has made a forbidden system call."""
        config = self.folder / name / f"{name}.toml"
        config.parent.mkdir()
        keys += '\nserver.allow-plain-http = true\ncallback.listen = "0.0.0.0:0"'
        configure_agent(config, f"http://{SERVER}:8480", keys)
        for path in config.parent, config:
            os.chown(path, uid, uid)
        return Agent(self, config, under=[sys.executable, ROOT / "testbed/confine.py", unit, str(uid), config.parent])

"""The real programs in a temporary folder, with the agent under the restrictions of the shipped unit."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import reduce
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[2]
UNIT = ROOT / "packaging/lmc.service"
LMC, LMS = os.environ["LMC"], os.environ["LMS"]
NOBODY = 65534
PATIENCE_S = 90
# Both are the network namespace's own.
SERVER, DEVICE = "192.0.2.1", "192.0.2.7"

Status = dict[str, Any]


def run(*command: str | Path) -> str:
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def epoch(second: int) -> list[str]:
    """Synthetic: a walk north from noon on 1 March 2026."""
    clock, place = f"12{second // 60:02}{second % 60:02}.00", f"48{second * 0.001:07.4f},N,01131.0000,E"
    bodies = [f"GPGGA,{clock},{place},1,08,0.9,500.0,M,47.0,M,,", f"GPRMC,{clock},A,{place},3.6,0.0,010326,,,A"]
    return [f"${body}*{reduce(lambda total, byte: total ^ byte, body.encode()):02X}" for body in bodies]


def says(status: Status, words: str) -> bool:
    return any(words in problem for problem in status["problems"])


def eventually(what: str, holds: Callable[[], object], meanwhile: Callable[[], object] = lambda: None) -> None:
    deadline = time.monotonic() + PATIENCE_S
    while not holds():
        if time.monotonic() > deadline:
            raise TimeoutError(f"never true: {what}")
        meanwhile()
        time.sleep(0.1)
    print(what, flush=True)


class Harness(ExitStack):
    """Everything that it starts ends with it. It must run in a network namespace of its own."""

    def __init__(self) -> None:
        super().__init__()
        if [link["ifname"] for link in json.loads(run("ip", "-json", "link", "show", "up")) if link]:
            sys.exit("run this under unshare --net")
        run("ip", "link", "set", "lo", "up")
        run("ip", "address", "add", SERVER, "dev", "lo")
        self.move_to(DEVICE)
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory()))
        self.folder.chmod(0o755)
        self.push(self.show_logs)
        self.bus = os.environ["DBUS_SYSTEM_BUS_ADDRESS"] = f"unix:path={self.folder}/bus"
        (self.folder / "token").write_text("token-of-unit7")
        (self.folder / "token").chmod(0o644)
        (self.folder / "reporting.json").write_text(
            '{"triggeringCriteria": {"periodicReport": {"periodicReport": 3600}}}'
        )
        (self.folder / "lms.toml").write_text(
            f"""listen = "{SERVER}:8480"
            allow-plain-http = true
            reporting = "reporting.json"
            user = [{{ mc-service-ids = ["sip:unit7@mcptt.example.org"], token-file = "token" }}]"""
        )
        self.start("lms", LMS, "serve", "--config", self.folder / "lms.toml")

    def move_to(self, address: str) -> None:
        """Makes it the address from which the server is reached."""
        run("ip", "address", "add", address, "dev", "lo")
        run("ip", "route", "replace", "table", "local", "local", SERVER, "dev", "lo", "src", address)

    def start(self, name: str, *command: str | Path) -> subprocess.Popen[str]:
        with (self.folder / f"{name}.log").open("w") as log:
            child = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=log, stderr=log, text=True, bufsize=1)
        self.callback(child.wait)
        self.callback(child.terminate)
        return child

    def log(self, name: str) -> str:
        return (self.folder / f"{name}.log").read_text()

    def show_logs(self, failure: type[BaseException] | None, *_: object) -> None:
        for log in sorted(self.folder.glob("*.log")) if failure else []:
            print(f"--- {log.name}", *log.read_text().splitlines()[-12:], sep="\n", file=sys.stderr)


class Agent:
    def __init__(self, harness: Harness, name: str, keys: str, *, unit: Path = UNIT, uid: int = NOBODY) -> None:
        self.name, folder = name, harness.folder / name
        self.config = folder / "lmc.toml"
        folder.mkdir()
        self.config.write_text(
            f"""identity.mc-service-ids = ["sip:unit7@mcptt.example.org"]
            server = {{ api-root = "http://{SERVER}:8480", token-file = "../token", allow-plain-http = true }}
            callback.listen = "0.0.0.0:0"
            {keys}"""
        )
        for path in folder, self.config:
            os.chown(path, uid, uid)
        confine = ROOT / "packaging/confine.py", unit, str(uid), folder
        self.child = harness.start(name, sys.executable, *confine, LMC, "run", "--config", self.config)

    def status(self) -> Status | None:
        if self.child.poll() is not None:
            raise RuntimeError(f"{self.name} has ended with {self.child.returncode}; -31 is a forbidden system call")
        asked = subprocess.run([LMC, "status", "--json", "-c", self.config], capture_output=True, check=False)
        return json.loads(asked.stdout) if asked.returncode == 0 else None

    def wait(
        self, what: str, holds: Callable[[Status], object], meanwhile: Callable[[], object] = lambda: None
    ) -> None:
        eventually(f"{self.name}: {what}", lambda: (status := self.status()) and holds(status), meanwhile)

    def stop(self) -> None:
        self.child.terminate()
        if self.child.wait() != 0:
            raise RuntimeError(f"{self.name} stopped with {self.child.returncode}")

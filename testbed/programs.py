"""`lmc run` and `lms serve`."""

import json
import os
import socket
import sqlite3
import tomllib
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from http.client import HTTPConnection
from pathlib import Path
from typing import Any

from .bed import Bed, Json, Process, Word, run
from .network import Host

USER, DISPATCHER = "sip:unit7@mcptt.example.org", "sip:dispatch@example.org"


def every(seconds: int) -> Json:
    return {"triggeringCriteria": {"periodicReport": {"triggerId": f"every-{seconds}s", "periodicReport": seconds}}}


def each(metres: int) -> Json:
    """With no timer, a parked device makes no report."""
    return {"triggeringCriteria": {"travelledDistance": {"triggerId": "moved", "travelledDistance": metres}}}


def write_json(file: Word, document: Json) -> None:
    Path(file).write_text(json.dumps(document))


def json_lines(text: str) -> list[Json]:
    """Leaves out a last line that is still being written."""
    return [json.loads(line) for line in text.split("\n")[:-1]]


def says(status: Json, words: str) -> bool:
    return any(words in problem for problem in status["problems"])


def is_on_network(status: Json) -> bool:
    return bool(status["link"] == "on-network")


def token(user: str) -> str:
    return f"token-of-{user.removeprefix('sip:').partition('@')[0]}"


def token_file(user: str, folder: Path) -> Path:
    (file := folder.absolute() / token(user)).write_text(token(user))
    file.chmod(0o644)
    return file


def configure_agent(file: Word, api_root: str, keys: str, user: str = USER) -> Word:
    """`keys` are dotted. Unless they have any of `oauth`, the agent shows the user's token."""
    if "oauth." not in keys:
        keys += f'\nserver.token-file = "{token_file(user, Path(file).parent)}"'
    Path(file).write_text(f'identity.mc-service-ids = ["{user}"]\nserver.api-root = "{api_root}"\n{keys}\n')
    return file


def configure_server(file: Word, listen: str, reporting: Json, keys: str = "", users: Sequence[str] = (USER,)) -> Word:
    """Besides the users there is a dispatcher, who may locate all."""
    folder = Path(file).parent
    write_json(folder / "reporting.json", reporting)
    for user in *users, DISPATCHER:
        keys += f'\n[[user]]\nmc-service-ids = ["{user}"]\ntoken-file = "{token_file(user, folder)}"'
    Path(file).write_text(f'listen = "{listen}"\nreporting = "reporting.json"\n{keys}\nmay-locate = ["*"]\n')
    return file


def post(server: HTTPConnection, user: str, path: str, body: Json) -> None:
    headers = {"Authorization": f"Bearer {token(user)}", "Content-Type": "application/json"}
    server.request("POST", path, json.dumps(body).encode(), headers)
    text = (answer := server.getresponse()).read()
    assert answer.status == 201, text


class Agent(Process):
    def __init__(self, bed: Bed, config: Word, *flags: str, under: Sequence[Word] = (), **options: Any) -> None:
        """`under` is a command that becomes the agent."""
        self.config = Path(config).absolute()
        keys = tomllib.loads(self.config.read_text())
        self.socket = self.config.parent / keys.get("control", {}).get("socket", "lmc.sock")
        command: list[Word] = [*under, bed.lmc, "run", "--config", self.config, *flags]
        super().__init__(bed, self.config.with_suffix(""), *command, **options)

    def lmc(self, *arguments: str) -> str:
        return run(self.bed.lmc, *arguments, "--config", self.config)

    @contextmanager
    def control(self) -> Iterator[socket.socket]:
        # By way of the open folder, since a socket's address is short.
        folder = os.open(self.socket.parent, os.O_PATH)
        try:
            with socket.socket(socket.AF_UNIX) as control:
                control.settimeout(self.bed.patience_s)
                control.connect(f"/proc/self/fd/{folder}/{self.socket.name}")
                yield control
        finally:
            os.close(folder)

    def say(self, **message: str) -> Json:
        with self.control() as control, control.makefile() as answers:
            control.sendall(json.dumps(message).encode() + b"\n")
            return dict(json.loads(answers.readline()))

    def status(self) -> Json:
        return self.say(command="status")

    def count(self, name: str) -> int:
        return int(self.status()[name])

    def wait(
        self,
        what: str,
        holds: Callable[[Json], object],
        meanwhile: Callable[[], object] = lambda: None,
        within_s: float | None = None,
    ) -> Json:
        """Gives the first status of which `holds` is true."""
        status: Json = {}

        def look() -> Json | None:
            nonlocal status
            with suppress(FileNotFoundError, ConnectionRefusedError):
                if holds(status := self.status()):
                    return status
            meanwhile()
            return None

        try:
            return self.wait_for(what, look, within_s)
        except TimeoutError as error:
            error.add_note(json.dumps(status))
            raise

    def wait_until_configured(self) -> None:
        self.wait("is on network, with criteria", lambda it: is_on_network(it) and it["criteria"])


class Server(Process):
    """Listens by the time that it has started."""

    def __init__(self, bed: Bed, config: Word, *flags: str, host: Host | None = None) -> None:
        self.config = Path(config).absolute()
        command: list[Word] = [bed.lms, "serve", "--config", self.config, *flags]
        super().__init__(bed, self.config.with_suffix(""), *command, host=host)

    def start(self) -> None:
        super().start()
        found = self.wait_to_say(r"listening on (\S+:(\d+))\s")
        self.url, self.port = found[1], int(found[2])

    def query(self, sql: str) -> Any:
        """The first row from the server's own store."""
        with closing(sqlite3.connect(self.config.with_name("lms.db"))) as store:
            return store.execute(sql).fetchone()

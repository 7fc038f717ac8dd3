"""A folder with processes that end with it, and ways to run commands and to wait."""

import multiprocessing.connection
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, chdir, nullcontext, suppress
from pathlib import Path
from socketserver import BaseServer
from typing import Any, TypeVar

ROOT = Path(__file__).resolve().parents[1]
SHARED = Path(os.environ.get("SHARED", ROOT / "../shared")).resolve()
LMC, LMS = (Path(os.environ.get(it.upper(), ROOT / "target/debug" / it)).resolve() for it in ("lmc", "lms"))
DEMO_DRIVE = ROOT / "config/demo/drive.nmea"
STOP_WITHIN_S = 30

Json = dict[str, Any]
Word = str | Path
T = TypeVar("T")


def attempt(*command: Word, **options: Any) -> "subprocess.CompletedProcess[str]":
    return subprocess.run(command, check=False, capture_output=True, text=True, **options)


def run(*command: Word, **options: Any) -> str:
    """Gives the output of a command that must succeed."""
    done = attempt(*command, **options)
    assert done.returncode == 0, f"{command} ended with {done.returncode}:\n{done.stdout[-2000:]}{done.stderr[-2000:]}"
    return done.stdout


def wait_for(what: str, look: Callable[[], T | None], within_s: float = 60, every_s: float = 0.05) -> T:
    deadline = time.monotonic() + within_s
    while not (found := look()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"never true: {what}")
        time.sleep(every_s)
    return found


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return int(probe.getsockname()[1])


def edit(file: Word, pattern: str, replacement: str) -> None:
    text, count = re.subn(pattern, replacement, Path(file).read_text(), flags=re.MULTILINE)
    assert count, f"{file} has no {pattern}"
    Path(file).write_text(text)


def mounted(source: Word, target: Word, options: str = "rw") -> list[Word]:
    """Words to put before a command that alone sees `source` in the place of `target`."""
    script = f'mount --bind -o {options} "$1" "$2" && shift 2 && exec "$@"'
    return ["unshare", "--mount", "sh", "-c", script, "sh", source, target]


def on_stop_signals(handler: Any) -> None:
    for number in signal.SIGINT, signal.SIGTERM, signal.SIGHUP:
        signal.signal(number, handler)


def interrupt(*_: object) -> None:
    # A second signal must not cut the clean-up short.
    on_stop_signals(lambda *_: None)
    raise KeyboardInterrupt


class Bed(ExitStack):
    """Enters a new folder. All that is started there ends with the bed, and only a failure leaves the folder."""

    lmc, lms = LMC, LMS
    patience_s, poll_s = 60.0, 0.05

    def __init__(self, parent: Path | None = None, prefix: str = "mcloc-") -> None:
        super().__init__()
        on_stop_signals(interrupt)
        self.folder = Path(tempfile.mkdtemp(prefix=prefix, dir=parent))
        # Some programs run as another user.
        self.folder.chmod(0o755)
        self.push(self.leave)
        self.enter_context(chdir(self.folder))

    def __exit__(self, *failure: Any) -> None:  # noqa: PYI036
        # Ctrl-C must not cut the clean-up short, and counts afterwards.
        signals: list[int] = []
        on_stop_signals(lambda number, _: signals.append(number))
        super().__exit__(*failure)
        if signals or failure[0] is KeyboardInterrupt:
            raise KeyboardInterrupt
        on_stop_signals(interrupt)

    def leave(self, failure: type[BaseException] | None, *_: object) -> None:
        if failure in (None, KeyboardInterrupt):
            shutil.rmtree(self.folder, ignore_errors=True)
            return
        for log in sorted(self.folder.rglob("*.log")):
            lines = log.read_text(errors="replace").splitlines()[-20:]
            print(f"--- {log.relative_to(self.folder)}", *(it[:200] for it in lines), sep="\n", file=sys.stderr)
        print(f"the logs are in {self.folder}", file=sys.stderr)

    def new_folder(self) -> Path:
        return Path(tempfile.mkdtemp(dir=self.folder))

    def serve(self, server: BaseServer) -> None:
        threading.Thread(target=self.enter_context(server).serve_forever, daemon=True).start()
        self.callback(server.shutdown)

    def refusing_port(self) -> int:
        """A port that is bound and not listening refuses every call."""
        nobody = self.enter_context(socket.socket())
        nobody.bind(("127.0.0.1", 0))
        return int(nobody.getsockname()[1])


class Process:
    """Can be started again after a stop. All runs write to the file `name`.log."""

    def __init__(
        self,
        bed: Bed,
        name: Word,
        *command: Word,
        host: AbstractContextManager[Any] | None = None,
        is_started: bool = True,
        **options: Any,
    ) -> None:
        self.bed, self.command, self.host, self.options = bed, command, host or nullcontext(), options
        self.log = Path(f"{name}.log").absolute()
        self.child: subprocess.Popen[Any] | None = None
        bed.callback(self.stop)
        if is_started:
            self.start()

    def start(self) -> None:
        with self.log.open("ab") as log, self.host:
            self.log_start = log.tell()
            options: Json = {"stdin": subprocess.PIPE, "stdout": log, "stderr": log} | self.options
            self.child = subprocess.Popen(self.command, **options)
            self.pid = self.child.pid

    def stop(self, number: int | None = signal.SIGTERM, within_s: float = STOP_WITHIN_S) -> int | None:
        """Gives the exit code. Without a signal, waits for the process to end by itself."""
        if not self.child:
            return None
        try:
            with suppress(subprocess.TimeoutExpired):
                for each in (number, signal.SIGCONT) if number else ():
                    self.send_signal(each)
                self.child.wait(within_s)
        finally:
            self.child.kill()
        return self.child.wait()

    def send_signal(self, number: int) -> None:
        assert self.child
        self.child.send_signal(number)

    def is_running(self) -> bool:
        return bool(self.child and self.child.poll() is None)

    def feed(self, text: str) -> None:
        assert self.child and self.child.stdin
        self.child.stdin.write(text.encode())
        self.child.stdin.flush()

    def said(self) -> str:
        """The log since the last start."""
        return self.log.read_bytes()[self.log_start :].decode(errors="replace")

    def wait_for(self, what: str, look: Callable[[], T | None], within_s: float | None = None) -> T:
        """Fails as soon as the process ends."""

        def while_running() -> T | None:
            assert self.is_running(), f"{self.log.stem} ended with {self.stop()} before this was true: {what}"
            return look()

        return wait_for(f"{self.log.stem}: {what}", while_running, within_s or self.bed.patience_s, self.bed.poll_s)

    def wait_to_say(self, pattern: str) -> re.Match[str]:
        return self.wait_for(f"the log has {pattern}", lambda: re.search(pattern, self.said()))

    def counter(self, files: str, name: str) -> int:
        """The sum of a figure over files of the process in /proc."""
        texts = (path.read_text() for path in Path(f"/proc/{self.pid}").glob(files))
        return sum(int(number) for text in texts for number in re.findall(rf"^{name}:\s*(\d+)", text, re.MULTILINE))


def in_parallel(tasks: Mapping[str, Callable[[], T]], jobs: int) -> Iterator[tuple[str, T | None]]:
    """Runs each task in a process of its own, and gives the results as they come. A task that fails gives None."""

    def work(task: Callable[[], T], results: Any) -> None:
        with suppress(KeyboardInterrupt):
            results.send(task())

    on_stop_signals(interrupt)
    waiting, running = list(tasks), dict[Any, tuple[str, multiprocessing.process.BaseProcess]]()
    try:
        while waiting or running:
            while waiting and len(running) < jobs:
                name, (near, far) = waiting.pop(0), multiprocessing.Pipe(duplex=False)
                with far:
                    worker = multiprocessing.get_context("fork").Process(
                        target=work, args=(tasks[name], far), name=name
                    )
                    worker.start()
                    running[near] = name, worker
            ready: Any = multiprocessing.connection.wait(running)[0]
            result = None
            with ready, suppress(EOFError):
                result = ready.recv()
            running[ready][1].join()
            yield running.pop(ready)[0], result
    finally:
        for _, it in running.values():
            it.terminate()
        for _, it in running.values():
            it.join()

"""One device with its receiver and its button, its link, and all that is behind the link."""

import json
import math
import os
import signal
import termios
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path

from ..bed import Bed, attempt, mounted
from ..link import Link
from ..network import Host
from ..nmea import DEPARTURE, Pty, epoch, north, sentence
from ..programs import Agent
from . import promise
from .record import Condition, Press, Record, Span
from .services import TokenService
from .site import ALERT, Site, cell

SPEED_MPS, SPEED_KNOTS = 25, 48.6
# What systemd gives a service to stop in, and the unit's RestartSec.
STOP_WITHIN_S, RESTART_S = 90, 2
WAYS = "lmc event", "a write that hangs up"
KEYS = """gnss.source = "receiver"
    store.path = "state/lmc.db"
    control.socket = 'state/lmc.sock'"""


class Ended(Exception):
    """The trial is over."""


class Broken(Exception):
    """A promise is broken. The folder stays, with the logs."""


def clock(at: float) -> str:
    """As in the programs' logs."""
    return f"{datetime.fromtimestamp(at, UTC):%H:%M:%S.%f}"[:-3]


class World(Bed):
    def __init__(self, seed: int, binaries: Path | None) -> None:
        super().__init__(prefix=f"mcloc-field-{seed}-")
        if binaries:
            self.lmc, self.lms = binaries / "lmc", binaries / "lms"
        self.seed, self.record, self.ended = seed, Record(), threading.Event()
        self.button, self.tasks = threading.RLock(), list[Future[None]]()
        # One of: fixes, void, noise, silence, unplugged.
        self.receiver_gives = "fixes"

    def leave(self, failure: type[BaseException] | None, *_: object) -> None:
        if failure is not Broken:
            super().leave(failure)

    @property
    def tokens(self) -> TokenService:
        assert self.site.tokens, "this site has no issuer"
        return self.site.tokens

    def build(self, site: type[Site]) -> None:
        self.site = site(self, self.record, self.seed)
        if not self.site.tokens:
            self.record.spans[Condition.HAS_TOKEN].append(Span(-math.inf))
        self.link, self.device = Link(self, promise.ROUND_TRIP, promise.BITS_PER_S, self.seed), Host(self)
        self.link.join(self.device, self.site.host)
        self.site.configure(self.folder / "lmc.toml", 0, KEYS)
        self.state = self.folder / "state"
        self.state.mkdir()
        self.store = self.state / self.site.store
        self.cable = self.enter_context(ExitStack())
        self.plug_in()
        under = mounted(self.site.resolver.resolv_conf, "/etc/resolv.conf")
        self.agent = Agent(self, "lmc.toml", "--log=debug", under=under, host=self.device)
        self.agent.wait_until_configured()
        self.threads = self.enter_context(ThreadPoolExecutor(8))
        # First of all at the end, so that no task waits for a stop.
        self.callback(lambda: self.agent.stop(signal.SIGKILL))
        self.callback(self.ended.set)
        self.spawn(self.drive)

    def spawn(self, task: Callable[[], None]) -> Future[None]:
        self.tasks.append(self.threads.submit(task))
        return self.tasks[-1]

    def sleep(self, seconds: float) -> None:
        if self.ended.wait(seconds):
            raise Ended

    def note(self, what: str) -> None:
        with (self.folder / "trial.log").open("a") as log:
            print(clock(time.time()), what, file=log)

    def plug_in(self) -> None:
        self.receiver = Pty(self.cable)
        os.set_blocking(self.receiver.near, False)
        (self.folder / "receiver").symlink_to(self.receiver.path)

    def drive(self) -> None:
        """A fix at each whole second, with the true time."""
        began, port = int(time.time()), self.folder / "receiver"
        while True:
            self.sleep(1 - time.time() % 1)
            now, gives = round(time.time()), self.receiver_gives
            if gives == "unplugged":
                port.unlink(missing_ok=True)
                self.cable.close()
                continue
            if not port.is_symlink():
                self.plug_in()
            text = {
                "fixes": epoch(now - DEPARTURE.timestamp(), north((now - began) * SPEED_MPS), SPEED_KNOTS),
                "void": sentence(f"GPRMC,{datetime.fromtimestamp(now, UTC):%H%M%S,V,,,,,,,%d%m%y},,,N"),
                "noise": "\xf8\x80\x00\xfe" * 30 + "\r\n",
                "silence": "",
            }[gives]
            # A receiver does not wait for its reader.
            with suppress(BlockingIOError):
                self.receiver.feed(text.encode("latin-1"))
            self.record.fixes += [now] * (gives == "fixes")

    def press(self, way: str, *, after: str = "", keep_open: ExitStack | None = None) -> None:
        """A raw write may come after other lines, and its connection may be kept open. No answer to it is read."""
        with self.button, ExitStack() as hang_up:
            number, at, refusal = len(self.record.presses) + 1, time.time(), None
            try:
                if way == "lmc event":
                    self.agent.say(**cell(number))
                    done = attempt(self.lmc, "event", ALERT, "--config", self.agent.config)
                    refusal = (done.stderr.strip() or "no cause") if done.returncode else None
                else:
                    lines = f"{after}{json.dumps(cell(number))}\n{json.dumps({'event': ALERT})}\n"
                    (keep_open or hang_up).enter_context(self.agent.control()).sendall(lines.encode())
            except (OSError, ValueError) as error:
                refusal = str(error)
            self.record.presses.append(Press(number, way, at, refusal))
            # Nothing shows when the agent has read a raw write, and the next press's cell would mislabel its alert.
            time.sleep(0.3 * (way != "lmc event"))
        self.note(f"press {number}, by {way}" + f", is refused: {refusal}" * bool(refusal))

    def tell(self, event: str) -> None:
        """An agent that is away misses the event."""
        with self.button, suppress(OSError, ValueError):
            self.note(event)
            self.agent.say(event=event)

    @contextmanager
    def agent_away(self, number: signal.Signals) -> Iterator[None]:
        # Between two fixes, so that none is on its way to the agent.
        self.sleep((0.5 - time.time()) % 1)
        with self.record.during(Condition.NO_AGENT):
            self.note(number.name)
            code = self.agent.stop(number, STOP_WITHIN_S)
            self.record.instant(Condition.KILLED if number == signal.SIGKILL else Condition.EXITED)
            self.sleep(0)
            assert code == (-number if number == signal.SIGKILL else 0), f"the agent ended with {code}"
            yield
            # A serial port keeps nothing while it is closed.
            with suppress(termios.error):
                termios.tcflush(self.receiver.far, termios.TCIFLUSH)
            self.agent.start()
            self.note("the agent starts")

"""What the trial needs of the servers that a device reports to, whatever their protocol.

Before each press the device is told of a cell whose id is the press's number. So an alert names its press in any
protocol.
"""

from abc import abstractmethod
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import ClassVar, Protocol

from ..bed import Bed, Process
from ..network import Host
from . import promise
from .judges import JUDGES, Judge
from .record import Arrival, Record, Shown
from .services import Resolver, TokenService

ALERT = "emergency-alert"


def cell(press: int) -> dict[str, str]:
    return {"event": "radio", "mcc": "001", "mnc": "01", "eci": f"{press:x}"}


def user(device: int) -> str:
    return f"sip:unit{device}@mcptt.example.org"


class Destination(Protocol):
    """Asks for a report every 20 m."""

    host: Host

    def configure(self, file: Path, device: int, keys: str) -> None:
        """Writes the configuration of a device that has these dotted keys besides."""

    def arrivals(self) -> list[Arrival]: ...

    def copies(self) -> Counter[int]:
        """How often each press has arrived."""


class Site(Destination):
    """A server behind a front end with a name, and what its users see."""

    # The faults that the site cannot have, by their names or by what they need.
    lacks: ClassVar[frozenset[str]] = frozenset()
    judges: ClassVar[Sequence[Judge]] = JUDGES
    store: ClassVar[str] = "lmc.db"
    # How long the server may take to show an event and the position.
    shown_s: ClassVar[float] = promise.SHOWN

    resolver: Resolver
    front_end: Process
    server: Process
    tokens: TokenService | None = None
    # The front end looks for the files of its rules here.
    switches: Path

    @abstractmethod
    def __init__(self, bed: Bed, record: Record, seed: int) -> None: ...

    @abstractmethod
    def take_alarms(self) -> dict[str, int | None]:
        """The alarms that have gone off since the last call, by id, each with its press."""

    @abstractmethod
    def shown(self) -> Shown: ...

    @contextmanager
    def switched(self, *names: str) -> Iterator[None]:
        """Turns on rules of the front end, which a reload would do only by closing connections."""
        for name in names:
            (self.switches / name).touch()
        yield
        for name in names:
            (self.switches / name).unlink()

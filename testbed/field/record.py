"""What was done to a device and what arrived, which is all that the judges know. Times are seconds since 1970."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from enum import Enum, auto


@dataclass
class Span:
    start: float = field(default_factory=time.time)
    end: float = math.inf

    def touches(self, start: float, end: float) -> bool:
        return self.start <= end and start < self.end


class Condition(Enum):
    """What a fault means physically. A fault that leaves an alert a way to the server has none of the first four."""

    NO_PATH = auto()
    ASKED_TO_PAUSE = auto()
    NO_ISSUER = auto()
    # From the signal to the next start.
    NO_AGENT = auto()
    NO_NAME = auto()
    SICK_ADDRESS = auto()
    PACKET_LOSS = auto()
    UNPLUGGED = auto()
    # From the start of a call that got a token, until TCP had delivered the answer.
    RENEWING = auto()
    HAS_TOKEN = auto()
    # These are instants.
    SOCKET_DELETED = auto()
    KILLED = auto()
    EXITED = auto()


@dataclass
class Press:
    number: int
    way: str
    at: float
    # What the button's script was told, if the press failed.
    refusal: str | None


@dataclass
class Arrival:
    at: float
    # The time of the report's fix.
    fix: int | None
    # Only an alert has one.
    press: int | None


@dataclass
class Shown:
    """What the server shows of a device."""

    fix: int | None
    is_emergency: bool


@dataclass
class Record:
    # For each alarm that a dispatcher has seen, by id, the press that its report names.
    alarms: dict[str, int | None] = field(default_factory=dict)
    presses: list[Press] = field(default_factory=list)
    fixes: list[int] = field(default_factory=list)
    faults: list[tuple[str, Span]] = field(default_factory=list)
    spans: dict[Condition, list[Span]] = field(default_factory=lambda: {it: [] for it in Condition})

    @contextmanager
    def during(self, condition: Condition) -> Iterator[None]:
        self.spans[condition].append(span := Span())
        yield
        span.end = time.time()

    def instant(self, condition: Condition) -> None:
        self.spans[condition].append(Span(now := time.time(), now))

    def holds(self, condition: Condition, start: float, end: float) -> bool:
        """At any time from `start` to `end`."""
        return any(it.touches(start, end) for it in self.spans[condition])

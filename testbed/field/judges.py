"""Each judge compares the record with what arrived, up to a time, and gives the promises that were broken."""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from . import promise
from .record import Arrival, Condition, Press, Record, Shown, Span


@dataclass
class Breach:
    at: float
    what: str
    # Something is missing that may still come.
    is_open: bool = False


def without_token(record: Record) -> list[Span]:
    gaps, covered = [], -math.inf
    for valid in sorted(record.spans[Condition.HAS_TOKEN], key=lambda it: it.start):
        if valid.start < valid.end:
            gaps += [Span(covered, valid.start)] * (covered < valid.start)
            covered = max(covered, valid.end)
    return [*gaps, Span(covered)]


def obstacles(record: Record) -> Iterator[tuple[Span, float]]:
    """The times in which no agent could deliver an alert, each with the bound that counts from its end."""
    spans = record.spans
    yield from ((it, promise.RETURN) for it in spans[Condition.NO_PATH] + spans[Condition.NO_AGENT])
    yield from ((it, promise.RETRY_AFTER + promise.WORKING) for it in spans[Condition.ASKED_TO_PAUSE])
    # An agent that has just started remembers no address.
    for name in spans[Condition.NO_NAME]:
        away = (it for it in spans[Condition.NO_AGENT] if name.touches(it.end, it.end + promise.START))
        yield from ((Span(it.end, name.end), promise.RETURN) for it in away)
    # The issuer matters only to a device without a valid token.
    for condition, bound in (Condition.NO_ISSUER, promise.RETURN), (Condition.RENEWING, promise.WORKING):
        for gap in without_token(record):
            both = (Span(max(it.start, gap.start), min(it.end, gap.end)) for it in spans[condition])
            yield from ((it, bound) for it in both if it.start < it.end)


def deadline(record: Record, pressed: float) -> float:
    allowances = (
        (record.spans[Condition.PACKET_LOSS], promise.LOSSY),
        (record.spans[Condition.SICK_ADDRESS], promise.SICK_ADDRESS),
        (without_token(record), promise.NO_TOKEN),
    )

    def counted_from(start: float, bound: float) -> float:
        due = start + bound + promise.ROUND_TRIP + promise.HANDSHAKES
        for spans, allowance in allowances:
            due += allowance * any(it.touches(start, due) for it in spans)
        return due

    due = counted_from(pressed, promise.WORKING)
    for span, bound in sorted(obstacles(record), key=lambda it: it[0].start):
        if span.touches(pressed, due):
            due = max(due, counted_from(span.end, bound))
    return due


def may_be_refused(record: Record, at: float) -> bool:
    is_away = record.holds(Condition.NO_AGENT, at - promise.START, at + promise.SYNC)
    return is_away or record.holds(Condition.SOCKET_DELETED, at - promise.NEW_SOCKET, at + promise.SYNC)


def may_be_lost(record: Record, press: Press) -> bool:
    def precedes(end: Condition) -> bool:
        return record.holds(end, press.at, press.at + promise.SYNC)

    is_unheard = press.way != "lmc event" and record.holds(Condition.NO_AGENT, press.at, press.at)
    return precedes(Condition.KILLED) or (is_unheard and precedes(Condition.EXITED))


def every_press_arrives(record: Record, arrivals: list[Arrival], until: float) -> Iterator[Breach]:
    first = {it.press: it.at for it in sorted(arrivals, key=lambda it: -it.at)}
    for press in (it for it in record.presses if it.at <= until):
        name, due = f"press {press.number}, by {press.way},", deadline(record, press.at)
        bound = f"the promise is {due - press.at:.1f} s"
        if press.refusal:
            if not may_be_refused(record, press.at):
                yield Breach(press.at, f"{name} was refused: {press.refusal}")
        elif press.number not in first:
            if not may_be_lost(record, press):
                yield Breach(press.at, f"{name} never arrived; {bound}", is_open=True)
        elif first[press.number] > due:
            yield Breach(press.at, f"{name} took {first[press.number] - press.at:.1f} s; {bound}")


def no_report_is_lost(record: Record, arrivals: list[Arrival], until: float) -> Iterator[Breach]:
    """The device moves so far from each fix to the next that each is a report."""

    def is_owed(fix: int) -> bool:
        return not (
            record.holds(Condition.NO_AGENT, fix - promise.START, fix)
            or record.holds(Condition.KILLED, fix, fix + promise.SYNC)
            or record.holds(Condition.UNPLUGGED, fix - promise.REOPEN, fix)
        )

    held = {it.fix for it in arrivals}
    if lost := [it for it in record.fixes if it <= until and it not in held and is_owed(it)]:
        what = f"{len(lost)} reports never arrived, from {lost[-1] - lost[0] + 1} s of the drive"
        yield Breach(lost[0], what, is_open=True)


def every_press_opens_one_alarm(record: Record, arrivals: list[Arrival], _: float) -> Iterator[Breach]:
    """The alarms were listed after the arrivals were read, and an alarm is stored with its alert."""
    alarms, arrived = Counter(record.alarms.values()), {it.press for it in arrivals}
    for press in record.presses:
        if press.number in arrived and alarms[press.number] != 1:
            yield Breach(press.at, f"press {press.number} opened {alarms[press.number]} alarms")


def shows_the_device(shown: Shown, is_emergency: bool, since: float) -> Iterator[Breach]:
    """The emergency began or ended at `since`."""
    if shown.is_emergency != is_emergency:
        what = "no emergency after a press" if is_emergency else "an emergency that is over"
        yield Breach(since, f"the server shows {what}", is_open=True)
    if shown.fix is None or shown.fix < since:
        yield Breach(since, f"the server shows an old position, of {shown.fix}", is_open=True)


Judge = Callable[[Record, list[Arrival], float], Iterator[Breach]]
JUDGES: list[Judge] = [every_press_arrives, no_report_is_lost, every_press_opens_one_alarm]

"""Synthetic NMEA 0183, and a pty to feed it to."""

import os
import tty
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta
from functools import reduce
from operator import xor

DEPARTURE = datetime(2026, 3, 1, 9, tzinfo=UTC)
METRES_A_DEGREE = 1852 * 60
# A longitude and a latitude.
Place = tuple[float, float]


def checksum(text: str) -> int:
    return reduce(xor, text.encode(), 0)


def sentence(body: str) -> str:
    return f"${body}*{checksum(body):02X}\r\n"


def north(metres: float, of: Place = (11, 48)) -> Place:
    return of[0], of[1] + metres / METRES_A_DEGREE


def position(place: Place) -> str:
    def angle(degrees: float, digits: int, signs: str) -> str:
        whole, minutes = divmod(round(abs(degrees) * 60, 5), 60)
        return f"{whole:0{digits}.0f}{minutes:08.5f},{signs[degrees < 0]}"

    return f"{angle(place[1], 2, 'NS')},{angle(place[0], 3, 'EW')}"


def rmc(second: float, place: Place, knots: float | str = "", course: float | str = "") -> str:
    """`second` counts from the departure."""
    at = DEPARTURE + timedelta(seconds=second)
    return sentence(f"GPRMC,{at:%H%M%S},A,{position(place)},{knots},{course},{at:%d%m%y},,,A")


def epoch(second: float, place: Place, knots: float, course: float = 0) -> str:
    """At 530 m above the ellipsoid."""
    gga = f"GPGGA,{DEPARTURE + timedelta(seconds=second):%H%M%S},{position(place)},1,09,0.9,500.0,M,30.0,M,,"
    return sentence(gga) + rmc(second, place, knots, course)


def second(time: str) -> int:
    """The inverse, for the time in a report."""
    return round((datetime.fromisoformat(time) - DEPARTURE).total_seconds())


class Pty:
    """A serial port, whose other end is at `path`."""

    def __init__(self, stack: ExitStack) -> None:
        self.near, self.far = os.openpty()
        tty.setraw(self.far)
        self.path = os.ttyname(self.far)
        for end in self.near, self.far:
            stack.callback(os.close, end)

    def feed(self, data: bytes) -> None:
        os.write(self.near, data)

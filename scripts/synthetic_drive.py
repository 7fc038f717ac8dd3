#!/usr/bin/env python3
"""Write a synthetic drive as NMEA 0183. No receiver recorded it, and the roads do not exist.

config/demo/drive.nmea is this script's output with no arguments.
"""

import argparse
import math
import random
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from functools import reduce
from itertools import pairwise

START = datetime(2026, 3, 1, 9, 0, tzinfo=UTC)
METRES_PER_DEGREE = 111_200
KNOTS_PER_MPS = 1.943844
LAP_S = 1200
# Seconds into a lap, with the heading in degrees and the speed in m/s to reach by then.
PLAN = [
    (0, 80, 0), (30, 85, 12), (110, 100, 14), (130, 20, 9), (220, 35, 20), (300, 75, 21),
    (360, 120, 15), (400, 30, 10), (440, 125, 10), (480, 40, 11), (530, 70, 9), (550, 90, 0),
    (620, 90, 0), (650, 170, 14), (760, 195, 22), (860, 250, 25), (980, 275, 26),
    (1080, 250, 20), (1150, 300, 12), (LAP_S, 440, 0),
]  # fmt: skip


def planned(second: float) -> tuple[float, float]:
    for (t0, heading0, speed0), (t1, heading1, speed1) in pairwise(PLAN):
        if t0 <= second <= t1:
            part = (1 - math.cos(math.pi * (second - t0) / (t1 - t0))) / 2
            return (heading0 + (heading1 - heading0) * part) % 360, speed0 + (speed1 - speed0) * part
    raise ValueError(second)


def sentence(body: str) -> str:
    return f"${body}*{reduce(lambda a, b: a ^ b, body.encode()):02X}"


def angle(degrees: float, width: int, sides: str) -> str:
    whole, minutes = divmod(round(abs(degrees) * 60, 4), 60)
    return f"{int(whole):0{width}d}{minutes:07.4f},{sides[degrees < 0]}"


def satellites(noise: random.Random) -> Iterator[str]:
    for talker in ("GP", "GL", "GA", "GB"):
        yield "GNGSA,A,3,02,05,07,11,13,17,19,23,,,,,1.6,0.9,1.3"
        for part in range(3):
            seen = (f"{4 * part + n:02d},{15 + 6 * n},{80 * n:03d},{noise.randint(28, 49)}" for n in range(1, 5))
            yield f"{talker}GSV,3,{part + 1},12,{','.join(seen)}"


def drive(seconds: int, step_s: int, with_satellites: bool) -> Iterator[str]:
    noise = random.Random(7)
    lat, lon = 47.2, 11.1
    for second in range(0, seconds + 1, step_s):
        heading, speed = planned(second % LAP_S)
        heading = (heading + 180 * (second // LAP_S)) % 360  # every other lap undoes the one before
        lat += speed * step_s * math.cos(math.radians(heading)) / METRES_PER_DEGREE
        lon += speed * step_s * math.sin(math.radians(heading)) / METRES_PER_DEGREE / math.cos(math.radians(lat))
        altitude = 640 + 130 * (1 - math.cos(2 * math.pi * second / LAP_S)) + noise.gauss(0, 0.3)
        time = START + timedelta(seconds=second)
        place = f"{angle(lat + noise.gauss(0, 8e-6), 2, 'NS')},{angle(lon + noise.gauss(0, 8e-6), 3, 'EW')}"
        yield f"GPRMC,{time:%H%M%S},A,{place},{speed * KNOTS_PER_MPS:.1f},{heading:.0f},{time:%d%m%y},,,A"
        yield f"GPGGA,{time:%H%M%S},{place},1,09,0.9,{altitude:.1f},M,48.0,M,,"
        if with_satellites:
            yield from satellites(noise)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=LAP_S)
    parser.add_argument("--step", type=int, default=2, help="seconds between epochs")
    parser.add_argument("--satellites", action="store_true", help="add GSA and GSV sentences")
    args = parser.parse_args()
    print("# Synthetic data, made by scripts/synthetic_drive.py. No receiver recorded this drive.")
    for body in drive(args.seconds, args.step, args.satellites):
        print(sentence(body))


if __name__ == "__main__":
    main()

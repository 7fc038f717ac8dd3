"""Reading and replaying a large log."""

import itertools
import json
import subprocess
import time
from collections.abc import Iterator
from datetime import timedelta
from pathlib import Path

from ..bed import Json, run
from ..nmea import DEPARTURE
from ..programs import json_lines
from .rig import MB, Rig, Row

RUNS, ROUNDS = 3, 5
GPX_HEAD = """<?xml version="1.0" encoding="UTF-8"?>
<gpx version="1.1" creator="benchmark" xmlns="http://www.topografix.com/GPX/1/1"
  xmlns:ns3="http://www.garmin.com/xmlschemas/TrackPointExtension/v2">
  <trk>
    <trkseg>
"""
GPX_POINT = """      <trkpt lat="{lat}" lon="{lon}">
        <ele>{ele}</ele>
        <time>{time:%Y-%m-%dT%H:%M:%S}.000Z</time>
        <extensions>
          <ns3:TrackPointExtension>
            <ns3:speed>{speed}</ns3:speed>
          </ns3:TrackPointExtension>
        </extensions>
      </trkpt>
"""
GPX_TAIL = "    </trkseg>\n  </trk>\n</gpx>\n"


def best_time(*command: str | Path, stdin: Path = Path("/dev/null")) -> float:
    def once() -> float:
        with stdin.open("rb") as source:
            start = time.monotonic()
            subprocess.run(command, check=True, stdin=source, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
            return time.monotonic() - start

    return min(once() for _ in range(RUNS))


def read(rig: Rig) -> Iterator[Row]:
    log = rig.folder / "large.nmea"
    seconds = rig.drive.write_bytes(log, rig.scaled(50 * MB))
    gpsbabel = best_time("gpsbabel", "-t", "-i", "nmea", "-f", log)
    rounds = [(best_time("gpsdecode", stdin=log), best_time(rig.lmc, "fixes", log)) for _ in range(ROUNDS)]
    ratios = [min(theirs, gpsbabel) / ours for theirs, ours in rounds]
    gpsdecode, fixes = (min(times) for times in zip(*rounds, strict=True))
    peer = min(gpsdecode, gpsbabel)
    yield Row(
        "`lmc fixes` on a 50 MB log, against the faster peer",
        "over 12 times the faster peer in each round",
        f"{min(ratios):.1f} to {max(ratios):.1f} times as fast in {ROUNDS} rounds: at best {fixes:.2f} s; "
        f"gpsdecode {gpsdecode:.2f} s, GPSBabel {gpsbabel:.2f} s",
        min(ratios) > 12,
    )

    drop, blackhole = (f"{seconds * tenth // 10}s..{seconds * (tenth + 1) // 10}s" for tenth in (2, 6))
    command: list[str | Path] = [rig.full_lmc, "replay", log, "--drop", drop, "--blackhole", blackhole, "--json"]
    summary = json.loads(run(*command))
    replay = best_time(*command)
    yield Row(
        "`lmc replay` of that log with outages, against that peer merely reading it",
        "faster than either peer reads it",
        f"{peer / replay:.1f} times as fast: {replay:.2f} s for {summary['fixes']:,} fixes and {summary['reports']:,} reports",
        replay < peer and summary["lost"] == 0,
    )


def peak_memory(*command: str | Path) -> int:
    """By way of GNU time, since a child of this process would start with this one's peak."""
    timed: list[str | Path] = ["time", "--format=%M", *command]
    errors = subprocess.run(timed, check=True, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE).stderr
    return int(errors.split()[-1]) * 1024


def write_gpx(path: Path, fixes: list[Json], size: int) -> int:
    """Goes round the fixes at 1 Hz until the file has this size, and returns the number of points."""
    start, points = DEPARTURE, 0
    with path.open("w") as file:
        written = file.write(GPX_HEAD)
        for fix in itertools.cycle(fixes):
            if written >= size:
                break
            values = {"ele": fix.get("alt_msl_m", 0), "speed": fix.get("speed_mps", 0)}
            at = start + timedelta(seconds=points)
            written += file.write(GPX_POINT.format(lat=fix["lat"], lon=fix["lon"], time=at, **values))
            points += 1
        file.write(GPX_TAIL)
    return points


def gpx(rig: Rig) -> Iterator[Row]:
    drive, small, large = (rig.folder / name for name in ("drive.nmea", "small.gpx", "large.gpx"))
    rig.drive.write_bytes(drive, 2 * MB)
    fixes = json_lines(run(rig.lmc, "fixes", drive))
    write_gpx(small, fixes, MB)
    points = write_gpx(large, fixes, rig.scaled(50 * MB))
    ours: list[str | Path] = [rig.lmc, "fixes", large]
    theirs: list[str | Path] = ["gpsbabel", "-t", "-i", "gpx", "-f", large]
    assert run(*ours).count("\n") == points, f"lmc fixes did not print the {points} points of {large}"

    own_s, peer_s = best_time(*ours), best_time(*theirs)
    yield Row(
        "`lmc fixes` on a 50 MB GPX file",
        "faster than GPSBabel",
        f"{peer_s / own_s:.1f} times as fast: {own_s:.2f} s for {points:,} points; GPSBabel {peer_s:.2f} s",
        own_s < peer_s,
    )
    own, own_small, peer = peak_memory(*ours), peak_memory(rig.lmc, "fixes", small), peak_memory(*theirs)
    yield Row(
        "Peak memory for that file",
        "as for a file of 1 MB",
        f"{own / MB:.1f} MB, and {own_small / MB:.1f} MB for 1 MB; GPSBabel {peer / MB:.0f} MB",
        own < own_small + MB,
    )

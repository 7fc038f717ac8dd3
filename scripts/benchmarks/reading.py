"""Reading and replaying a large log."""

import json
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path

from .rig import MB, Rig, Row

RUNS = 3


def best_time(*command: str | Path, stdin: Path = Path("/dev/null")) -> float:
    def once() -> float:
        with stdin.open("rb") as source:
            start = time.monotonic()
            subprocess.run(command, check=True, stdin=source, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
            return time.monotonic() - start

    return min(once() for _ in range(RUNS))


def read(rig: Rig) -> Iterator[Row]:
    log = rig.folder / "large.nmea"
    seconds = rig.drive.write_bytes(log, 50 * MB)
    gpsdecode, gpsbabel = best_time("gpsdecode", stdin=log), best_time("gpsbabel", "-t", "-i", "nmea", "-f", log)
    peer, fixes = min(gpsdecode, gpsbabel), best_time(rig.lmc, "fixes", log)
    yield Row(
        "`lmc fixes` on a 50 MB log",
        "10 times the faster peer",
        f"{peer / fixes:.1f} times: {fixes:.2f} s; gpsdecode {gpsdecode:.2f} s, GPSBabel {gpsbabel:.2f} s",
        peer / fixes >= 10,
    )

    drop, blackhole = (f"{seconds * tenth // 10}s..{seconds * (tenth + 1) // 10}s" for tenth in (2, 6))
    command: list[str | Path] = [rig.full_lmc, "replay", log, "--drop", drop, "--blackhole", blackhole, "--json"]
    summary = json.loads(subprocess.run(command, check=True, capture_output=True).stdout)
    replay = best_time(*command)
    yield Row(
        "`lmc replay` of that log, with outages",
        "faster than either peer reads it",
        f"{peer / replay:.1f} times: {replay:.2f} s for {summary['fixes']:,} fixes and {summary['reports']:,} reports",
        replay < peer and summary["lost"] == 0,
    )

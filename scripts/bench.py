#!/usr/bin/env python3
"""Builds mcloc for release, measures it beside its peers, and prints a Markdown table.

Needs gpsd, gpsdecode, gpsbabel, GNU time, Kamailio and an idle machine. docs/performance.md has the methods.
Exits with 1, after it has written the table, if a figure is worse than its bound.
"""

import argparse
import json
import os
import platform
import re
import shutil
import subprocess
import sys
import tempfile
import time
import traceback
from collections.abc import Callable, Iterator
from pathlib import Path

from benchmarks import alerts, history, load, modem_manager, nat, reading, sip, steady
from benchmarks.drive import Drive
from benchmarks.rig import Rig, Row

ROOT = Path(__file__).resolve().parent.parent
PAGE = ROOT / "docs/performance.md"
BENCHMARKS: dict[str, Callable[[Rig], Iterator[Row]]] = {
    "read": reading.read,
    "gpx": reading.gpx,
    "drain": history.drain,
    "bytes": history.bytes_a_report,
    "million": history.million,
    "slow-link": history.slow_link,
    "alert": alerts.delay,
    "request": nat.request_delay,
    "data": nat.data_use,
    "steady": steady.steady,
    "size": steady.size,
    "modem-manager": modem_manager.memory,
    "fleet": load.fleet,
    "fleet-nat": load.fleet_behind_nat,
    "server": load.server,
    "sip": sip.restart,
}


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("drive", type=Path, help="the NMEA log of a real drive at 1 Hz, with RMC and GSV sentences")
    parser.add_argument("only", nargs="*", metavar="NAME", help=f"run only these of: {', '.join(BENCHMARKS)}")
    parser.add_argument("--binaries", type=Path, metavar="DIR", help="has lmc, lms, {device,modem-manager,sip}/lmc")
    parser.add_argument("--write", action="store_true", help=f"put a whole run into {PAGE.relative_to(ROOT)}")
    args = parser.parse_intermixed_args()
    if unknown := set(args.only) - set(BENCHMARKS):
        parser.error(f"no benchmark is called {', '.join(sorted(unknown))}")
    if args.write and args.only:
        parser.error("--write needs a whole run")
    if missing := [peer for peer in ("gpsd", "gpsdecode", "gpsbabel", "time") if not shutil.which(peer)]:
        parser.error(f"not installed: {', '.join(missing)}")
    return args


def output(*command: str) -> str:
    return subprocess.run(command, cwd=ROOT, check=True, stdout=subprocess.PIPE, text=True).stdout.strip()


def build(release: Path) -> None:
    """Every build writes `lmc`, so the devices' are copied aside before the full one is made."""
    for folder, feature in ("device", "daemon"), ("modem-manager", "modem-manager"), ("sip", "sip"):
        output("cargo", "build", "--locked", "--release", "--no-default-features", f"--features={feature}")
        (release / folder).mkdir(exist_ok=True)
        shutil.copy(release / "lmc", release / folder)
    output("cargo", "build", "--locked", "--release")


def conditions(drive: Drive) -> str:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    gpsd, gpsbabel = (re.findall(r"\d[\d.]+", output(peer, "-V"))[0] for peer in ("gpsd", "gpsbabel"))
    return (
        f"Measured on {time.strftime('%Y-%m-%d')} with {os.cpu_count()} cores of "
        f"{model[1] if model else platform.machine()}, beside gpsd {gpsd} and GPSBabel {gpsbabel}, "
        f"on a drive of {len(drive.epochs):,} epochs."
    )


def main() -> int:
    args = arguments()
    try:
        drive = Drive(args.drive)
    except (OSError, ValueError) as error:
        sys.exit(f"{args.drive}: {error}")
    target = Path(json.loads(output("cargo", "metadata", "--no-deps", "--format-version=1"))["target_directory"])
    target.mkdir(exist_ok=True)
    if not args.binaries:
        build(target / "release")
    lines = [conditions(drive), "", "| Figure | Measured |", "|---|---|"]
    print(*lines, sep="\n", flush=True)
    failed = []
    missed = []
    for name in args.only or BENCHMARKS:
        # Not in /tmp, which may be memory, where a write costs nothing.
        with tempfile.TemporaryDirectory(dir=target, prefix="bench-") as folder:
            try:
                with Rig((args.binaries or target / "release").resolve(), drive, Path(folder)) as rig:
                    for row in BENCHMARKS[name](rig):
                        lines.append(str(row))
                        print(row, flush=True)
                        if row.is_met is False:
                            missed.append(f"{row.figure}: expected {row.target}")
            except (OSError, RuntimeError, subprocess.SubprocessError):
                traceback.print_exc()
                failed.append(name)
    if failed:
        sys.exit(f"could not be measured: {', '.join(failed)}")
    if args.write:
        before, _, after = PAGE.read_text().split("<!-- figures -->\n")
        PAGE.write_text("<!-- figures -->\n".join([before, "\n".join(lines) + "\n", after]))
    for line in missed:
        print(line, file=sys.stderr)
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main())

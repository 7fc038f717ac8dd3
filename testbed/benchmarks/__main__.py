"""Builds mcloc for release, measures it beside its peers, and prints a Markdown table.

Needs root, gpsd, gpsdecode, gpsbabel, GNU time, Kamailio, Chromium and an idle machine.
docs/development/benchmarks.md has the methods.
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
import time
import traceback
from collections.abc import Callable, Iterator
from pathlib import Path

from ..bed import ROOT, run
from . import alerts, console, history, load, lossy, modem_manager, nat, reading, sip, steady, traccar
from .drive import Drive
from .rig import Rig, Row

PAGE = ROOT / "docs/performance.md"
# The folder of each build for a device, and its feature.
BUILDS = {"device": "daemon", "modem-manager": "modem-manager", "sip": "sip"}
BENCHMARKS: dict[str, Callable[[Rig], Iterator[Row]]] = {
    "read": reading.read,
    "gpx": reading.gpx,
    "drain": history.drain,
    "bytes": history.bytes_a_report,
    "million": history.million,
    "slow-link": history.slow_link,
    "alert": alerts.delay,
    "lossy": lossy.lossy,
    "silence": lossy.silence,
    "narrow": lossy.narrow,
    "refused": lossy.refused,
    "request": nat.request_delay,
    "data": nat.data_use,
    "steady": steady.steady,
    "size": steady.size,
    "modem-manager": modem_manager.memory,
    "fleet": load.fleet,
    "fleet-nat": lambda rig: load.fleet(rig, 2000, polls=True),
    "server": load.server,
    "console": console.alarm,
    "sip": sip.restart,
    "traccar": traccar.backlog,
    "traccar-beside": traccar.beside,
    "traccar-memory": traccar.memory,
}


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser("python3 -m testbed.benchmarks", description=__doc__)
    parser.add_argument("drive", type=Path, help="the NMEA log of a real drive at 1 Hz, with RMC and GSV sentences")
    parser.add_argument("only", nargs="*", metavar="NAME", help=f"run only these of: {', '.join(BENCHMARKS)}")
    about = "has lmc, lms and {device,modem-manager,sip}/lmc, in place of a build; each use gives a column"
    parser.add_argument("--binaries", type=Path, action="append", metavar="DIR", help=about)
    parser.add_argument("--short", action="store_true", help="a fiftieth of each large size, to see that all works")
    parser.add_argument("--write", action="store_true", help=f"put a whole run into {PAGE.relative_to(ROOT)}")
    args = parser.parse_intermixed_args()
    if unknown := set(args.only) - set(BENCHMARKS):
        parser.error(f"no benchmark is called {', '.join(sorted(unknown))}")
    if args.write and (args.only or args.short or len(args.binaries or []) > 1):
        parser.error("--write needs a whole run of one build")
    if absent := [f"{it}/{name}" for it in args.binaries or [] for name in ("lmc", "lms") if not (it / name).exists()]:
        parser.error(f"there is no {', '.join(absent)}")
    if missing := [peer for peer in ("gpsd", "gpsdecode", "gpsbabel", "time") if not shutil.which(peer)]:
        parser.error(f"not installed: {', '.join(missing)}")
    return args


def build() -> Path:
    """Every build writes `lmc`, so the devices' are copied aside before the full one is made."""
    metadata = json.loads(run("cargo", "metadata", "--no-deps", "--format-version=1", cwd=ROOT))
    release, command = Path(metadata["target_directory"]) / "release", ("cargo", "build", "--locked", "--release")
    for folder, feature in BUILDS.items():
        subprocess.run([*command, "--no-default-features", f"--features={feature}"], cwd=ROOT, check=True)
        (release / folder).mkdir(exist_ok=True)
        shutil.copy(release / "lmc", release / folder)
    subprocess.run(command, cwd=ROOT, check=True)
    return release


def conditions(drive: Drive) -> str:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    gpsd, gpsbabel = (re.findall(r"\d[\d.]+", run(peer, "-V"))[0] for peer in ("gpsd", "gpsbabel"))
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
    (ROOT / "target").mkdir(exist_ok=True)
    folders, lines, failed, missed = args.binaries or [build()], [], [], []

    def show(*cells: object) -> None:
        lines.append(f"| {' | '.join(map(str, cells))} |" if len(cells) > 1 else str(cells[0]))
        print(lines[-1], flush=True)

    def measure(name: str, binaries: Path) -> list[Row]:
        with Rig(binaries.resolve(), drive, is_short=args.short) as rig:
            return list(BENCHMARKS[name](rig))

    show(conditions(drive))
    if args.short:
        show("This is a short run: the sizes that the figures name are too large, and no bound is judged.")
    if lacking := [str(it / name) for it in folders for name in BUILDS if not (it / name).exists()]:
        show(f"The full `lmc` stands in for {', '.join(lacking)}.")
    show("")
    show("Figure", *(folders if len(folders) > 1 else ["Measured"]))
    show("|---" * (1 + len(folders)) + "|")
    for name in args.only or BENCHMARKS:
        try:
            for rows in zip(*(measure(name, it) for it in folders), strict=True):
                show(rows[0].figure, *(it.measured for it in rows))
                if not args.short:
                    missed += [f"{it.figure}: {it.measured}; expected {it.target}" for it in rows if it.is_met is False]
        except (AssertionError, OSError, RuntimeError, ValueError, subprocess.SubprocessError):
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

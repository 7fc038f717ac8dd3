"""Fails what an alert depends on, and checks from outside that each press arrives in time and no report is lost.

Needs root. docs/development/testing.md describes the trial.
"""

import argparse
import re
import sys
from functools import partial
from itertools import product
from pathlib import Path

from ..bed import LMC, LMS, in_parallel
from . import trial
from .faults import FAULTS, faults_of
from .http import GuardedLms
from .sip import GuardedKamailio
from .site import Site
from .traccar import Traccar
from .world import WAYS

SITES: dict[str, type[Site]] = {"http": GuardedLms, "sip": GuardedKamailio, "traccar": Traccar}


def seeds(text: str) -> range:
    found = re.fullmatch(r"(\d+)(?:-(\d+))?", text)
    if not found or not (numbers := range(int(found[1]), int(found[2] or found[1]) + 1)):
        raise argparse.ArgumentTypeError(f"{text} is not a seed like 7 or a range like 1-20")
    return numbers


def seconds(text: str) -> int:
    if not (found := re.fullmatch(r"(\d+)([smh])", text)):
        raise argparse.ArgumentTypeError(f"{text} is not a duration like 90s, 5m or 1h")
    return int(found[1]) * {"s": 1, "m": 60, "h": 3600}[found[2]]


def episode(text: str) -> str:
    needs: set[str] = set()
    for name in text.split("+") if text != "each" else []:
        if name not in FAULTS:
            raise argparse.ArgumentTypeError(f"no fault is called {name}; --help lists them")
        if common := needs & FAULTS[name].needs:
            raise argparse.ArgumentTypeError(f"the faults of {text} cannot be together: both need the {min(common)}")
        needs |= FAULTS[name].needs
    return text


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        "python3 -m testbed.field", description=__doc__, epilog=f"Faults: {' '.join(FAULTS)}"
    )
    add = parser.add_argument
    add("--protocol", choices=SITES, action="append", help="may be given again; default: http")
    add("--seeds", type=seeds, default="1", help="one, or a range such as 1-20; default: %(default)s")
    add("--duration", type=seconds, default="0s", help="for how long each seed begins episodes; default: only one")
    add("--jobs", type=int, default=8, help="trials at once; default: %(default)s")
    add(
        "--fault",
        type=episode,
        action="append",
        help="only NAME or NAME+NAME, for each seed; `each` is every one alone",
    )
    add("--no-raw-writes", action="store_true", help="press only with `lmc event`")
    add(
        "--binaries",
        type=lambda it: Path(it).resolve(),
        metavar="DIR",
        help="default: $LMC and $LMS, or the debug build",
    )
    args = parser.parse_args()
    args.protocol = args.protocol or ["http"]
    for protocol, name in product(args.protocol, "+".join(args.fault or ["each"]).split("+")):
        if name != "each" and name not in faults_of(SITES[protocol]):
            parser.error(f"the site of {protocol} cannot have the fault {name}")
    if args.jobs < 1:
        parser.error("--jobs must be at least 1")
    for program in (args.binaries / "lmc", args.binaries / "lms") if args.binaries else (LMC, LMS):
        if not program.exists():
            parser.error(f"there is no {program}")
    return args


def main() -> int:
    args, tasks, failed = arguments(), {}, 0
    ways = WAYS[:1] if args.no_raw_writes else WAYS
    for protocol, seed in product(args.protocol, args.seeds):
        faults = faults_of(site := SITES[protocol])
        for names in [name for it in args.fault or [""] for name in (faults if it == "each" else [it])]:
            only = [faults[it] for it in names.split("+") if it]
            # A trial is named by the flags that repeat it.
            flags = f"--protocol {protocol} --seeds {seed}" + f" --fault {names}" * bool(names)
            tasks[flags] = partial(trial.run, site, seed, args.duration, only, ways, args.binaries)
    for flags, outcome in in_parallel(tasks, args.jobs):
        failed += not outcome or bool(outcome.failure)
        if not outcome:
            print(f"FAILED {flags}: the trial could not go on; see above", flush=True)
        elif outcome.failure:
            head = f"FAILED {flags}: in episode {len(outcome.episodes)}, {outcome.episodes[-1]}"
            print(head, *outcome.failure, sep="\n    ", flush=True)
        else:
            print(f"passed {flags}: {outcome.presses} presses, {outcome.fixes} fixes;", *outcome.episodes, flush=True)
    print(f"{len(tasks) - failed} of {len(tasks)} trials passed")
    return 1 if failed else 0


if __name__ == "__main__":
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        sys.exit(130)

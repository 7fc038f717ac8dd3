"""One seed: episodes of one fault or two, each judged once the faults are over."""

import random
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from . import promise
from .faults import Fault, faults_of
from .judges import Breach, shows_the_device
from .record import Condition, Span
from .site import Site
from .world import WAYS, Broken, World, clock

MEAN_PAUSE_S = 12
FAULT_S = 8, 25
BREACHES_SHOWN = 4


@dataclass
class Outcome:
    episodes: list[str] = field(default_factory=list)
    presses: int = 0
    fixes: int = 0
    failure: list[str] = field(default_factory=list)


def choose(chance: random.Random, faults: Sequence[Fault]) -> list[Fault]:
    first = chance.choice(faults)
    second = chance.choice([it for it in faults if not it.needs & first.needs])
    return [first, second][: chance.choice([1, 2, 2])]


def press_at_random(world: World, ways: Sequence[str]) -> None:
    """Seldom, since a new alert also sets off a try for the old ones."""
    chance = random.Random(f"presses {world.seed}")
    while True:
        world.sleep(chance.expovariate(1 / MEAN_PAUSE_S))
        world.press(chance.choice(ways))
        if chance.random() < 0.5:
            world.sleep(1)
            world.tell("emergency-end")


def impose(world: World, fault: Fault, seed: float, ways: Sequence[str]) -> None:
    """With at least one press while the fault is in force."""
    chance = random.Random(seed)
    lasts_s, part = chance.uniform(*FAULT_S), chance.random()
    world.sleep(chance.uniform(0, FAULT_S[0] - 2))
    world.record.faults.append((fault.name, span := Span()))
    world.note(f"{fault.name} begins")
    with fault.imposed(world):
        world.sleep(lasts_s * part)
        world.press(chance.choice(ways))
        world.sleep(lasts_s * (1 - part))
    span.end = time.time()
    world.note(f"{fault.name} ends")


def judge(world: World) -> list[Breach]:
    """Waits until all that is owed so far has arrived, or can no longer arrive in time."""
    until = time.time()
    while True:
        world.sleep(1)
        for task in world.tasks:
            if task.done():
                task.result()
        if not world.agent.is_running():
            return [Breach(time.time(), f"the agent ended by itself, with {world.agent.stop()}")]
        arrivals = world.site.arrivals()
        world.record.alarms |= world.site.take_alarms()
        breaches = [it for each in world.site.judges for it in each(world.record, arrivals, until)]
        if not any(it.is_open for it in breaches) or time.time() > until + promise.DRAIN:
            return sorted(breaches, key=lambda it: it.at)


def judge_what_is_shown(world: World) -> list[Breach]:
    """Begins an emergency and ends it, while nobody else can."""
    with world.button:
        for is_emergency in True, False:
            since = time.time()
            if is_emergency:
                world.press(WAYS[0])
            else:
                world.tell("emergency-end")
            while breaches := list(shows_the_device(world.site.shown(), is_emergency, since)):
                if time.time() > since + world.site.shown_s:
                    return breaches
                world.sleep(0.5)
    return []


def describe(world: World, breaches: list[Breach]) -> list[str]:
    def in_force(at: float) -> str:
        names = (name for name, span in world.record.faults if span.touches(at, at + promise.WORKING))
        return " and ".join(names) or "no fault"

    lines = [f"{clock(it.at)}, under {in_force(it.at)}: {it.what}" for it in breaches[:BREACHES_SHOWN]]
    lines += [f"and {len(breaches) - BREACHES_SHOWN} more"] * (len(breaches) > BREACHES_SHOWN)
    return [
        *lines,
        f"this machine held a packet up by {world.link.late_s:.2f} s at most; the logs are in {world.folder}",
    ]


def run(
    site: type[Site], seed: int, duration_s: float, only: Sequence[Fault], ways: Sequence[str], binaries: Path | None
) -> Outcome:
    """Begins episodes for that long, and at least one. The first that breaks a promise ends the trial."""
    outcome, chance, end = Outcome(), random.Random(f"faults {seed}"), time.time() + duration_s
    with suppress(Broken), World(seed, binaries) as world:
        world.build(site)
        world.spawn(partial(press_at_random, world, ways))
        while not outcome.episodes or time.time() < end:
            faults = only or choose(chance, list(faults_of(site).values()))
            outcome.episodes.append("+".join(it.name for it in faults))
            for task in [world.spawn(partial(impose, world, it, chance.random(), ways)) for it in faults]:
                task.result()
            # This alert also ends any pause that the server has asked for.
            world.sleep(chance.uniform(0, 2 * promise.RETURN))
            world.press(WAYS[0])
            breaches = judge(world) or judge_what_is_shown(world)
            outcome.presses, outcome.fixes = len(world.record.presses), len(world.record.fixes)
            if breaches:
                outcome.failure = describe(world, breaches)
                raise Broken
        assert world.record.spans[Condition.HAS_TOKEN], "no token of the issuer was checked"
    return outcome

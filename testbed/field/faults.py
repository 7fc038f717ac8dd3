"""The ways in which the trial fails what an alert depends on. Each fault is in force at its `yield`."""

import json
import shutil
import signal
import sqlite3
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager
from dataclasses import dataclass

from ..bed import Process
from . import promise
from .record import Condition
from .services import ISSUER_ADDRESSES, NAMES, SERVER_ADDRESSES
from .site import Site
from .world import RESTART_S, WAYS, World

Steps = Iterator[None]


@dataclass
class Fault:
    name: str
    # Two faults make a pair only if they have none of these in common.
    needs: set[str]
    imposed: Callable[[World], AbstractContextManager[None]]


FAULTS: dict[str, Fault] = {}


def faults_of(site: type[Site]) -> dict[str, Fault]:
    return {name: it for name, it in FAULTS.items() if not site.lacks & {name, *it.needs}}


def fault(*needs: str) -> Callable[[Callable[[World], Steps]], None]:
    def register(steps: Callable[[World], Steps]) -> None:
        name = steps.__name__.replace("_", "-")
        FAULTS[name] = Fault(name, set(needs), contextmanager(steps))

    return register


@contextmanager
def setting(owner: object, name: str, value: object) -> Steps:
    before = getattr(owner, name)
    setattr(owner, name, value)
    yield
    setattr(owner, name, before)


@contextmanager
def stopped(process: Process) -> Steps:
    process.stop()
    yield
    process.start()


@contextmanager
def frozen(process: Process) -> Steps:
    process.send_signal(signal.SIGSTOP)
    yield
    process.send_signal(signal.SIGCONT)


@contextmanager
def cut(world: World) -> Steps:
    with world.record.during(Condition.NO_PATH), setting(world.link, "loss", 1):
        yield


def outlast_token(world: World) -> None:
    if world.site.tokens:
        world.sleep(max(it.end for it in list(world.tokens.validity.values())) - time.time())


def in_use(world: World, addresses: tuple[str, str]) -> str:
    return max(addresses, key=lambda it: world.link.last_used.get(it, 0))


@fault("link")
def link_silent(world: World) -> Steps:
    with cut(world):
        yield


@fault("link")
def link_up_after_dead_zone(world: World) -> Steps:
    with cut(world):
        outlast_token(world)
        yield
    world.tell("link-up")
    world.press(WAYS[0])


@fault("link")
def link_lossy(world: World) -> Steps:
    with world.record.during(Condition.PACKET_LOSS), setting(world.link, "loss", promise.PACKET_LOSS):
        yield


@fault("link")
def link_narrow(world: World) -> Steps:
    """The slowest for which the promise holds."""
    with setting(world.link, "bits_per_s", 64_000):
        yield


@fault("link")
def link_forgets_connections(world: World) -> Steps:
    """As a NAT does: those that are open to the server die in silence, and new ones work."""
    sockets = [line.split() for line in world.device.run("ss", "-Htn").splitlines()]
    with world.link.silencing(*(it[3] for it in sockets if it[4].partition(":")[0] in SERVER_ADDRESSES)):
        # A try that is under way dies with them.
        world.record.instant(Condition.NO_PATH)
        yield


@fault("name")
def name_refused(world: World) -> Steps:
    with world.record.during(Condition.NO_NAME), stopped(world.site.resolver):
        yield


@fault("name")
def name_slow(world: World) -> Steps:
    with world.record.during(Condition.NO_NAME), frozen(world.site.resolver):
        yield


@fault("name")
def name_unknown(world: World) -> Steps:
    with world.record.during(Condition.NO_NAME):
        world.site.resolver.publish({})
        yield
        world.site.resolver.publish(NAMES)


@fault("address")
def address_silent(world: World) -> Steps:
    sick = in_use(world, SERVER_ADDRESSES), in_use(world, ISSUER_ADDRESSES)
    with world.record.during(Condition.SICK_ADDRESS), world.link.silencing(*sick):
        yield


@fault("address")
def address_hangs_up(world: World) -> Steps:
    with world.record.during(Condition.SICK_ADDRESS), world.site.switched(f"hang-up-{in_use(world, SERVER_ADDRESSES)}"):
        yield


@fault("address")
def address_503(world: World) -> Steps:
    with world.record.during(Condition.SICK_ADDRESS), world.site.switched(f"503-{in_use(world, SERVER_ADDRESSES)}"):
        yield


@fault("issuer")
def issuer_503(world: World) -> Steps:
    with world.record.during(Condition.NO_ISSUER), setting(world.tokens, "is_down", True):
        outlast_token(world)
        yield


@fault("issuer")
def issuer_silent(world: World) -> Steps:
    with world.record.during(Condition.NO_ISSUER), world.link.silencing(*ISSUER_ADDRESSES):
        outlast_token(world)
        yield


@contextmanager
def slow_renewal(world: World, delay_s: float) -> Steps:
    """Begins when the issuer has spent a refresh token, unless another fault keeps the agent from asking."""
    tokens = world.tokens
    with setting(tokens, "delay_s", delay_s):
        tokens.is_answering.clear()
        for _ in range(10 * tokens.lifetime_s):
            if not tokens.is_answering.is_set():
                world.sleep(0.1)
        yield


@fault("issuer")
def issuer_slow(world: World) -> Steps:
    with slow_renewal(world, 11):
        yield


@fault("token")
def token_revoked(world: World) -> Steps:
    world.tokens.revoke()
    yield


@fault("token")
def token_gets_403(world: World) -> Steps:
    with setting(world.tokens, "refusal", 403):
        world.tokens.revoke()
        yield


@fault("front end")
def front_end_down(world: World) -> Steps:
    with world.record.during(Condition.NO_PATH), stopped(world.site.front_end):
        yield


@fault("front end")
def front_end_502(world: World) -> Steps:
    with world.record.during(Condition.NO_PATH), stopped(world.site.server):
        yield


@fault("front end")
def front_end_hangs(world: World) -> Steps:
    with world.record.during(Condition.NO_PATH), frozen(world.site.server):
        yield


@fault("front end")
def front_end_asks_for_a_pause(world: World) -> Steps:
    """Of an hour, and only for a moment."""
    with world.record.during(Condition.ASKED_TO_PAUSE), world.site.switched("pause"):
        world.sleep(2)
    yield


@fault("front end")
def front_end_wants_a_user_agent(world: World) -> Steps:
    with world.site.switched("forbid-agent-"):
        yield


# While the store fails, reports are in memory only. So these faults need the process, which must not end meanwhile.
@fault("store", "process")
def store_deleted(world: World) -> Steps:
    for file in world.state.glob("lmc*.db*"):
        file.unlink(missing_ok=True)
    yield


@fault("store", "socket", "process")
def store_and_socket_wiped(world: World) -> Steps:
    world.record.instant(Condition.SOCKET_DELETED)
    shutil.rmtree(world.state, ignore_errors=True)
    yield


@fault("store", "process")
def store_locked(world: World) -> Steps:
    with closing(sqlite3.connect(world.store)) as other:
        other.execute("BEGIN IMMEDIATE")
        yield


@fault("store", "process", "front end")
def store_opens_late(world: World) -> Steps:
    """With an alert in it."""
    with ExitStack() as lock:
        with world.record.during(Condition.NO_PATH), stopped(world.site.front_end):
            world.press(WAYS[0])
            with world.agent_away(signal.SIGTERM):
                other = lock.enter_context(closing(sqlite3.connect(world.store)))
                other.executescript("PRAGMA locking_mode = EXCLUSIVE; BEGIN EXCLUSIVE")
        world.sleep(2)
    yield


@fault("socket")
def socket_deleted(world: World) -> Steps:
    world.record.instant(Condition.SOCKET_DELETED)
    world.agent.socket.unlink(missing_ok=True)
    yield


@fault("socket")
def socket_never_read(world: World) -> Steps:
    with ExitStack() as connection:
        chatter = (json.dumps({"event": "radio", "rrc": "connected"}) + "\n") * 300
        world.press("a write after 300 others", after=chatter, keep_open=connection)
        yield


@fault("receiver")
def receiver_silent(world: World) -> Steps:
    with setting(world, "receiver_gives", "silence"):
        yield


@fault("receiver")
def receiver_void(world: World) -> Steps:
    with setting(world, "receiver_gives", "void"):
        yield


@fault("receiver")
def receiver_noisy(world: World) -> Steps:
    with setting(world, "receiver_gives", "noise"):
        yield


@fault("receiver")
def receiver_unplugged(world: World) -> Steps:
    with world.record.during(Condition.UNPLUGGED):
        with setting(world, "receiver_gives", "unplugged"):
            yield
        # The port is back with the next fix.
        world.sleep(1)


@fault("process")
def process_killed(world: World) -> Steps:
    with world.agent_away(signal.SIGKILL):
        world.sleep(RESTART_S)
        if world.site.tokens:
            world.tokens.forgive()
    yield


@fault("process")
def process_restarted(world: World) -> Steps:
    with world.agent_away(signal.SIGTERM):
        pass
    yield


@fault("process", "issuer")
def process_restarted_in_a_renewal(world: World) -> Steps:
    with slow_renewal(world, 4), world.agent_away(signal.SIGTERM):
        pass
    # The old token runs out, so a refresh token that was lost shows.
    world.sleep(world.tokens.lifetime_s / 4)
    yield

"""The agent follows Debian's ModemManager, under the restrictions of the shipped unit. Needs root.

NMEA comes from a mock, as the real one's test modem has no GNSS. The real polkit reads the package's rule.
"""

import re
import sys
import time
from collections.abc import Callable
from pathlib import Path

from ..bed import ROOT, SHARED, Json, Process, attempt, mounted, run, wait_for
from ..confined import NOBODY, Confined, walk
from ..programs import says

CELL = "001-01-0A1F30D"
OPEN_BUS = """<busconfig><listen>{}</listen><auth>EXTERNAL</auth><policy context="default">
<allow user="*"/><allow own="*"/><allow send_destination="*"/><allow receive_sender="*"/></policy></busconfig>"""


def has(status: Json, *cells: str) -> bool:
    return bool(status["serving_cells"] == list(cells))


def has_fixes(count: int) -> Callable[[Json], bool]:
    return lambda status: bool(status["gnss"]["fixes"] == count)


def real(bed: Confined) -> None:
    # As root without capabilities, since that bus admits only its owner.
    agent = bed.agent("real", 'gnss.source = "modem-manager"\nmodem = { modem-manager = true, poll = "1h" }', uid=0)
    agent.wait("names the absent bus", lambda it: says(it, "ModemManager: cannot use the system bus"))
    modem = Process(
        bed, "fake-modem", sys.executable, SHARED / "tools/fake-modem", "--bus", bed.bus, "--cell", "2B1C,00A1F30D"
    )
    modem.wait_to_say("ready")
    agent.wait("has the cell", lambda it: has(it, CELL) and not says(it, "modem of ModemManager"))
    agent.wait("says that this modem has no GNSS", lambda it: says(it, "offers no NMEA"))
    modem.feed("2B1D,00A1F30E\n")
    agent.wait("follows a move", lambda it: has(it, "001-01-0A1F30E"))
    modem.feed("none\n")
    agent.wait("has no cell while searching", lambda it: has(it) and "is not registered" in agent.said())
    modem.feed("2B1D,00A1F30E\n")
    agent.wait("has the same cell again", lambda it: has(it, "001-01-0A1F30E"))
    run("mmcli", "--modem=0", "--disable")
    agent.wait("names a disabled modem", lambda it: has(it) and says(it, "is disabled"))
    run("mmcli", "--modem=0", "--enable")
    agent.wait("has the cell once it is enabled", lambda it: has(it, "001-01-0A1F30E"))
    modem.stop()
    agent.wait("has no cell without ModemManager", lambda it: has(it) and says(it, "modem of ModemManager"))
    wait_for("the bus has gone", lambda: not Path("bus").exists())
    modem.start()
    modem.wait_to_say("ready")
    agent.wait("has the cell after a restart", lambda it: has(it, CELL) and not says(it, "modem of ModemManager"))
    assert agent.stop() == 0
    modem.stop()
    wait_for("the bus has gone", lambda: not Path("bus").exists())


def start_bus(bed: Confined) -> None:
    Path("bus.conf").write_text(OPEN_BUS.format(bed.bus))
    Process(bed, "bus", "dbus-daemon", "--nofork", f"--config-file={bed.folder}/bus.conf")
    wait_for("a bus for all users is there", Path("bus").exists)


def mocked(bed: Confined) -> None:
    sent = 0

    def drive(what: str, setups: str, count: int) -> None:
        """Every epoch must give one fix, however fast they come."""
        nonlocal sent
        wait_for(f"the sources are on {what}", lambda: mock.said().count(setups) == count)
        mock.feed("".join(map(walk, range(sent, sent + 5))).replace("\r", ""))
        sent += 5
        agent.wait("has the cell and every fix", lambda it: it["gnss"]["fixes"] == sent and has(it, CELL))
        assert not re.search("off: [^0]", mock.said()), "the agent has switched a source off"

    agent = bed.agent("mocked", 'gnss.source = "modem-manager"\nmodem = { modem-manager = true, poll = "1h" }')
    agent.wait("names the absent service", lambda it: says(it, "ModemManager is not running"))
    mock = Process(bed, "mock", sys.executable, ROOT / "testbed/mock_modem_manager.py")
    drive("beside the other program's", "on: 7,", 1)
    mock.feed("unplug\n")
    agent.wait("names the absent modem", lambda it: has(it) and says(it, "there is none") and says(it, "no modem"))
    mock.feed("plug\n")
    drive("in the new modem", "on: 7,", 2)
    mock.feed("sources-off\n")
    drive("again", "on: 5,", 1)
    mock.stop()
    agent.wait("has no cell without ModemManager", lambda it: has(it) and says(it, "is not running"))
    mock.start()
    drive("after a restart on the same bus", "on: 7,", 1)
    assert agent.stop() == 0
    mock.stop()


def leftovers(bed: Confined) -> None:
    """What ModemManager keeps from earlier does not pass for new, and what it does not signal is fetched."""
    mock = Process(bed, "old", sys.executable, ROOT / "testbed/mock_modem_manager.py", *walk(0).split())
    keys = 'gnss.source = "modem-manager"\nmodem = { modem-manager = true, poll = "1h" }'
    agent = bed.agent("leftovers", keys)
    mock.wait_to_say("on: 7,")

    def move(cell: str, fixes: int) -> None:
        """The signal of a new cell repeats the last signal's NMEA."""
        mock.feed(f"cell {cell}\n")
        agent.wait("follows the move", lambda it: has(it, f"001-01-0{cell}"))
        time.sleep(1)
        assert agent.status()["gnss"]["fixes"] == fixes, "old NMEA has passed for a fix"

    move("A1F30E", fixes=0)
    mock.feed(walk(10_800).replace("\r", ""))
    agent.wait("has a signalled fix", has_fixes(1))
    mock.feed("clock-back\n")
    for fixes in 2, 3:
        mock.feed(walk(10_799 + fixes).replace("\r", ""))
        agent.wait("asks for a fix that is not signalled", has_fixes(fixes))
    move("A1F30F", fixes=3)

    mock.feed("nr\n")
    agent.wait("has no cell on NR with the id of LTE", has)
    mock.feed("cell 1000A1F30\n")
    agent.wait("has the NR cell", lambda it: has(it, "001-01-1000A1F30"))
    assert agent.stop() == 0


def polkit_rule(bed: Confined) -> None:
    """The real polkit reads the package's rule, with nobody in the place of the user mcloc."""
    rules = bed.folder / "rules"
    rules.mkdir()
    rules.chmod(0o755)
    (rules / "50-mcloc.rules").write_text(
        (ROOT / "packaging/50-mcloc.rules").read_text().replace('"mcloc"', '"nobody"')
    )
    Process(bed, "polkit", *mounted(rules, "/usr/share/polkit-1/rules.d"), "/usr/lib/polkit-1/polkitd")

    def allows(uid: int, action: str) -> bool:
        ask = f"pkcheck --action-id org.freedesktop.ModemManager1.{action} --process $$"
        return attempt("sh", "-c", ask, user=uid).returncode == 0

    wait_for(
        "polkit allows the agent's actions", lambda: allows(NOBODY, "Location") and allows(NOBODY, "Device.Control")
    )
    assert not allows(NOBODY, "Messaging") and not allows(1, "Location"), "the polkit rule allows too much"


def old_polkit_rule(bed: Confined) -> None:
    """Debian's polkitd-pkla is the part of polkit 0.105 that reads such files."""
    vendor = bed.folder / "localauthority/10-vendor.d"
    vendor.mkdir(parents=True)
    (vendor / "50-mcloc.pkla").write_text((ROOT / "packaging/50-mcloc.pkla").read_text().replace(":mcloc", ":nobody"))

    def allows(user: str, action: str) -> bool:
        # A service has no session, so it is neither local nor active.
        question = user, "false", "false", f"org.freedesktop.ModemManager1.{action}"
        return run("/usr/sbin/pkla-check-authorization", "--paths", vendor.parent, *question).strip() == "yes"

    assert allows("nobody", "Location") and allows("nobody", "Device.Control"), "the .pkla file allows too little"
    assert not allows("nobody", "Messaging") and not allows("daemon", "Location"), "the .pkla file allows too much"


with Confined() as bed:
    real(bed)
    start_bus(bed)
    mocked(bed)
    leftovers(bed)
    polkit_rule(bed)
    old_polkit_rule(bed)

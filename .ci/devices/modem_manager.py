"""The cell from the real ModemManager, and NMEA from a mock of it, as the real one's test modem has no GNSS."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from harness import NOBODY, ROOT, Agent, Harness, Status, epoch, eventually, run, says

CELL = "001-01-0A1F30D"
OPEN_BUS = """<busconfig><listen>{}</listen><auth>EXTERNAL</auth><policy context="default">
<allow user="*"/><allow own="*"/><allow send_destination="*"/><allow receive_sender="*"/></policy></busconfig>"""


def has(status: Status, *cells: str) -> bool:
    return bool(status["serving_cells"] == list(cells))


def real(harness: Harness) -> None:
    def start(cell: str) -> subprocess.Popen[str]:
        tool = Path(os.environ["SHARED"]) / "tools/fake-modem"
        child = harness.start("fake-modem", sys.executable, tool, "--bus", harness.bus, "--cell", cell)
        eventually("ModemManager is ready", lambda: "ready" in harness.log("fake-modem"))
        return child

    # As root without capabilities, since that bus admits only its owner.
    agent = Agent(
        harness, "real", 'gnss.source = "modem-manager"\nmodem = { modem-manager = true, poll = "1h" }', uid=0
    )
    agent.wait("names the absent bus", lambda it: says(it, "ModemManager: cannot use the system bus"))
    modem = start("2B1C,00A1F30D")
    agent.wait("has the cell", lambda it: has(it, CELL) and not says(it, "modem of ModemManager"))
    agent.wait("says that this modem has no GNSS", lambda it: says(it, "offers no NMEA"))
    print("2B1D,00A1F30E", file=modem.stdin)
    agent.wait("follows a move", lambda it: has(it, "001-01-0A1F30E"))
    print("none", file=modem.stdin)
    agent.wait("has no cell while searching", lambda it: has(it) and "is not registered" in harness.log("real"))
    print("2B1D,00A1F30E", file=modem.stdin)
    agent.wait("has the same cell again", lambda it: has(it, "001-01-0A1F30E"))
    run("mmcli", "--modem=0", "--disable")
    agent.wait("names a disabled modem", lambda it: has(it) and says(it, "is disabled"))
    run("mmcli", "--modem=0", "--enable")
    agent.wait("has the cell once it is enabled", lambda it: has(it, "001-01-0A1F30E"))
    modem.terminate()
    modem.wait()
    agent.wait("has no cell without ModemManager", lambda it: has(it) and says(it, "modem of ModemManager"))
    eventually("the bus has gone", lambda: not (harness.folder / "bus").exists())
    modem = start("2B1C,00A1F30D")
    agent.wait("has the cell after a restart", lambda it: has(it, CELL) and not says(it, "modem of ModemManager"))
    agent.stop()
    modem.terminate()
    modem.wait()
    eventually("the bus has gone", lambda: not (harness.folder / "bus").exists())


def start_bus(harness: Harness) -> None:
    (harness.folder / "bus.conf").write_text(OPEN_BUS.format(harness.bus))
    harness.start("bus", "dbus-daemon", "--nofork", f"--config-file={harness.folder}/bus.conf")
    eventually("a bus for all users is there", (harness.folder / "bus").exists)


def mocked(harness: Harness) -> None:
    sent = 0

    def start() -> subprocess.Popen[str]:
        return harness.start("mock", sys.executable, Path(__file__).with_name("mock_modem_manager.py"))

    def drive(what: str, setups: str, count: int) -> None:
        """Every epoch must give one fix, however fast they come."""
        nonlocal sent
        eventually(f"the sources are on {what}", lambda: harness.log("mock").count(setups) == count)
        print(*(line for second in range(sent, sent + 5) for line in epoch(second)), sep="\n", file=mock.stdin)
        sent += 5
        agent.wait("has the cell and every fix", lambda it: it["gnss"]["fixes"] == sent and has(it, CELL))
        if any("off: 0" not in line for line in harness.log("mock").splitlines() if line.startswith("on:")):
            raise RuntimeError("the agent has switched a source off")

    agent = Agent(harness, "mocked", 'gnss.source = "modem-manager"\nmodem = { modem-manager = true, poll = "1h" }')
    agent.wait("names the absent service", lambda it: says(it, "ModemManager is not running"))
    mock = start()
    drive("beside the other program's", "on: 7,", 1)
    print("unplug", file=mock.stdin)
    agent.wait("names the absent modem", lambda it: has(it) and says(it, "there is none") and says(it, "no modem"))
    print("plug", file=mock.stdin)
    drive("in the new modem", "on: 7,", 2)
    print("sources-off", file=mock.stdin)
    drive("again", "on: 5,", 1)
    mock.terminate()
    agent.wait("has no cell without ModemManager", lambda it: has(it) and says(it, "is not running"))
    mock = start()
    drive("after a restart on the same bus", "on: 7,", 1)
    agent.stop()


def polkit_rule(harness: Harness) -> None:
    """The real polkit reads the package's rule, with nobody in the place of the user mcloc."""
    rules = harness.folder / "rules"
    rules.mkdir()
    rules.chmod(0o755)
    rule = Path(shutil.copy(ROOT / "packaging/50-mcloc.rules", rules))
    rule.write_text(rule.read_text().replace('"mcloc"', '"nobody"'))
    script = f"mount --bind {rules} /usr/share/polkit-1/rules.d && exec /usr/lib/polkit-1/polkitd"
    harness.start("polkit", "unshare", "--mount", "sh", "-c", script)

    def allows(uid: int, action: str) -> bool:
        ask = f"pkcheck --action-id org.freedesktop.ModemManager1.{action} --process $$"
        return subprocess.run(["sh", "-c", ask], user=uid, capture_output=True, check=False).returncode == 0

    eventually(
        "polkit allows the agent's actions", lambda: allows(NOBODY, "Location") and allows(NOBODY, "Device.Control")
    )
    if allows(NOBODY, "Messaging") or allows(1, "Location"):
        raise RuntimeError("the polkit rule allows too much")


with Harness() as running:
    real(running)
    start_bus(running)
    mocked(running)
    polkit_rule(running)

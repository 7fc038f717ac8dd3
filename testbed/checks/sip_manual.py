"""Runs the commands of docs/how-to/connect-sip.md as written, but for those that install.

Needs root for a network namespace; the commands run as a user without it.
"""

import os
import re
import shutil
from pathlib import Path

from ..bed import ROOT, Bed, Process, attempt, run, wait_for
from ..network import Host

BLOCKS = re.findall(r"(?ms)^```sh\n(.*?)^```", (ROOT / "docs/how-to/connect-sip.md").read_text())
COMMANDS = "".join(BLOCKS[1:]).splitlines()
done: set[str] = set()


def page(pattern: str) -> str:
    (command,) = (it for it in set(COMMANDS) if re.search(pattern, it))
    done.add(command)
    return command.replace("/usr/share/doc/mcloc", f"{bed.folder}/doc")


def as_user(command: str) -> tuple[str, ...]:
    variables = f"HOME={bed.folder}/home", f"PATH={bed.folder}/home/bin:/usr/bin:/bin"
    nobody = "setpriv", "--reuid=nobody", "--regid=nogroup", "--clear-groups"
    return *nobody, "env", "-i", *variables, "bash", "-c", command


def type_in(pattern: str) -> str:
    return run(*as_user(page(pattern)))


def in_terminal(name: str, pattern: str) -> Process:
    return Process(bed, bed.folder / name, *as_user(f"exec {page(pattern)}"))


def says(pattern: str, answer: str) -> bool:
    ran = attempt(*as_user(page(pattern)))
    return ran.returncode == 0 and bool(re.search(answer, ran.stdout, re.MULTILINE))


def arrives(fields: str, since: int = 0) -> None:
    server.wait_for(fields, lambda: re.search(f"(?m)^report sip:ue7@ims.example.org .*{fields}", server.said()[since:]))


with Bed() as bed, Host(bed):
    Path("home/bin").mkdir(parents=True)
    shutil.copy(bed.lmc, "home/bin/lmc")
    shutil.copytree(ROOT / "examples/sip", "doc/examples/sip")
    run("sh", "-c", "chmod -R a+rX doc && chown -R nobody home")
    os.chdir("home")
    type_in("^cp -r")
    os.chdir(run(*as_user(f"{page('^cd')}\npwd")).strip())
    type_in("^lmc demo")
    type_in("^cp demo")

    print("reports arrive")
    proxy, server = in_terminal("proxy", "atexit=no$"), in_terminal("server", " serve ")
    device = in_terminal("device", "run --config lmc.toml")
    arrives(r"triggers=every-5s .*lat=47\.2.* lon=11\.")
    assert says("^lmc status", "^authorised +yes")
    type_in(" send ")
    arrives("request=where-are-you")
    type_in("emergency-alert")
    server.wait_to_say(r"(?m)^ALARM sip:ue7@ims.example.org group=sip:rescue@.* lat=47\.2")
    arrives("type=Emergency")
    wait_for("the receipt shows", lambda: says("^lmc status", "^alarm +raised, and confirmed"))
    type_in("emergency-end")
    server.wait_to_say("(?m)^cancelled sip:ue7@")

    print("the network is lost")
    assert proxy.stop() == 0
    wait_for("reports are stored", lambda: says("^lmc status", "^stored +[1-9]"), every_s=0.5)
    before = len(server.said())
    proxy.start()
    arrives("lat=", before)
    assert says("^lmc export", r'"lat":47\.2')

    print("a fleet")
    type_in("^lmc fleet")
    assert "\nreport sip:unit20@" in server.said() and "\nALARM sip:unit1@" in server.said()

    print("TLS")
    assert device.stop() == proxy.stop() == 0
    type_in("make-certificates")
    in_terminal("proxy", "WITH_TLS")
    wait_for("the probe passes", lambda: says("--probe", "^server +ok"))
    before = len(server.said())
    in_terminal("device", "run --config lmc-tls.toml")
    arrives("triggers=every-5s", before)
    assert done == set(COMMANDS), f"these commands of the page were not run: {set(COMMANDS) - done}"

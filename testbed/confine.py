"""Runs a command under a unit's restrictions, where systemd is not running: confine.py UNIT UID FOLDER COMMAND...

The kernel enforces the unit's system calls, address families, MemoryDenyWriteExecute, groups, empty set of
capabilities and view of /proc, and only FOLDER is writable. A forbidden system call kills the command, so that
no error can be swallowed. DeviceAllow needs a control group, and is not enforced. Needs root.
"""

import ctypes
import errno
import grp
import mmap
import os
import re
import socket
import subprocess
import sys
from pathlib import Path

ALLOW, KILL, ERRNO = 0x7FFF0000, 0x80000000, 0x50000
MASKED_EQUAL = 7
CLONE_NEWNS, PR_CAPBSET_DROP = 0x20000, 24


class Comparison(ctypes.Structure):
    _fields_ = (("arg", ctypes.c_uint), ("op", ctypes.c_int), ("mask", ctypes.c_uint64), ("value", ctypes.c_uint64))


class Filter:
    """A seccomp filter. Loading one also sets NoNewPrivileges."""

    def __init__(self, default: int) -> None:
        self.library = ctypes.CDLL("libseccomp.so.2")
        self.library.seccomp_init.restype = ctypes.c_void_p
        self.context = ctypes.c_void_p(self.library.seccomp_init(ctypes.c_uint32(default)))

    def add(self, action: int, call: str, *comparisons: Comparison) -> None:
        number = self.library.seccomp_syscall_resolve_name(call.encode())
        array = (Comparison * len(comparisons))(*comparisons)
        # A negative number is a call of another architecture.
        if number >= 0:
            check(self.library.seccomp_rule_add_array(self.context, ctypes.c_uint32(action), number, len(array), array))

    def load(self) -> None:
        check(self.library.seccomp_load(self.context))


def check(result: int) -> None:
    if result != 0:
        raise OSError(f"cannot confine the command: {result}")


def setting(unit: str, key: str) -> list[str]:
    return " ".join(re.findall(rf"^{key}=(.*)", unit, re.MULTILINE)).split()


def allowed_calls(unit: str) -> set[str]:
    listing = subprocess.check_output(["systemd-analyze", "syscall-filter"], text=True, stderr=subprocess.DEVNULL)
    blocks = (re.findall(r"^ *([@\w-]+)$", block, re.MULTILINE) for block in listing.split("\n\n"))
    groups = {names[0]: names[1:] for names in blocks if names}

    def expand(names: list[str]) -> set[str]:
        return {call for name in names for call in (expand(groups[name]) if name.startswith("@") else {name})}

    allowed: set[str] = set()
    for denies, names in re.findall(r"^SystemCallFilter=(~?)(.*)", unit, re.MULTILINE):
        allowed = allowed - expand(names.split()) if denies else allowed | expand(names.split())
    return allowed


def filters(unit: str, uid: int) -> list[Filter]:
    arguments, calls = Filter(ALLOW), Filter(KILL)
    families = {getattr(socket, name) for name in setting(unit, "RestrictAddressFamilies")}
    for family in set(range(64)) - families:
        arguments.add(ERRNO | errno.EAFNOSUPPORT, "socket", Comparison(0, MASKED_EQUAL, 0xFFFFFFFF, family))
    if setting(unit, "MemoryDenyWriteExecute") == ["yes"]:
        for call, bits in ("mmap", mmap.PROT_EXEC | mmap.PROT_WRITE), ("mprotect", mmap.PROT_EXEC):
            arguments.add(KILL, call, Comparison(2, MASKED_EQUAL, bits, bits))
    for call in allowed_calls(unit):
        calls.add(ALLOW, call)
    if uid == 0:
        calls.add(ERRNO | errno.EPERM, "fchown")  # SQLite calls it only as root, which the service is not.
    return [arguments, calls]


def mount(*arguments: str) -> None:
    subprocess.run(["mount", *arguments], check=True)


def main() -> None:
    unit, uid, folder, command = Path(sys.argv[1]).read_text(), int(sys.argv[2]), sys.argv[3], sys.argv[4:]
    libc, prepared = ctypes.CDLL(None), filters(unit, uid)
    # Opened now, as the user may not be allowed into its folder.
    program = os.open(command[0], os.O_RDONLY)
    check(libc.unshare(CLONE_NEWNS))
    mount("--make-rprivate", "/")
    mount("--bind", folder, folder)
    mount("-o", "remount,bind,ro", "/")
    subset, hidden = setting(unit, "ProcSubset")[0], setting(unit, "ProtectProc")[0]
    last_capability = int(Path("/proc/sys/kernel/cap_last_cap").read_text())
    mount("-t", "proc", "-o", f"subset={subset},hidepid={hidden}", "proc", "/proc")
    os.umask(int(setting(unit, "UMask")[0], 8))
    for capability in range(last_capability + 1):
        check(libc.prctl(PR_CAPBSET_DROP, capability, 0, 0, 0))
    os.setgroups([grp.getgrnam(name).gr_gid for name in setting(unit, "SupplementaryGroups")])
    os.setgid(uid)
    os.setuid(uid)
    for each in prepared:
        each.load()
    os.execve(program, command, os.environ)


if __name__ == "__main__":
    main()

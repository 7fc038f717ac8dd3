"""Hosts that are network namespaces, and the wires between them. Needs root."""

import ctypes
import fcntl
import os
import struct
import threading
from collections import defaultdict
from collections.abc import Callable
from typing import Any, Self

from .bed import Bed, Word, run

CLONE_NEWNET = 0x40000000
TUNSETIFF, IFF_TUN, IFF_NO_PI = 0x400454CA, 0x1, 0x1000
# A thread has a namespace of its own, which its sockets, threads and children inherit.
CURRENT = "/proc/thread-self/ns/net"
libc = ctypes.CDLL(None, use_errno=True)


def call(function: Callable[..., int], *arguments: int) -> None:
    if function(*arguments) != 0:
        raise OSError(ctypes.get_errno(), f"cannot use a network namespace: {os.strerror(ctypes.get_errno())}")


class Host:
    """Within `with host:`, new sockets, threads and processes are on the host.

    The namespace has no name. So no two can clash, and the kernel removes each with its last user.
    """

    def __init__(self, bed: Bed) -> None:
        # For each thread, the namespaces to return to.
        self.outer = defaultdict[int, list[int]](list, {threading.get_ident(): [os.open(CURRENT, os.O_RDONLY)]})
        call(libc.unshare, CLONE_NEWNET)
        self.namespace = os.open(CURRENT, os.O_RDONLY)
        bed.callback(os.close, self.namespace)
        self.__exit__()
        self.ip("link set lo up")

    def __enter__(self) -> Self:
        self.outer[threading.get_ident()].append(os.open(CURRENT, os.O_RDONLY))
        call(libc.setns, self.namespace, CLONE_NEWNET)
        return self

    def __exit__(self, *_: object) -> None:
        outer = self.outer[threading.get_ident()].pop()
        call(libc.setns, outer, CLONE_NEWNET)
        os.close(outer)

    def run(self, *command: Word, **options: Any) -> str:
        with self:
            return run(*command, **options)

    def ip(self, *commands: str) -> None:
        self.run("ip", "-batch", "-", input="\n".join(commands))

    def set(self, name: str, value: int) -> None:
        with self, open(f"/proc/sys/net/{name}", "w") as setting:
            print(value, file=setting)

    def wire(self, link: str, address: str, other: "Host", other_link: str, other_address: str) -> None:
        self.ip(f"link add name {link} type veth peer name {other_link} netns /proc/{os.getpid()}/fd/{other.namespace}")
        self.move(link, address)
        other.move(other_link, other_address)

    def tun(self, link: str) -> int:
        """Gives a file from which the host's IP packets on this link are read, and to which others are written."""
        with self:
            file = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
            fcntl.ioctl(file, TUNSETIFF, struct.pack("16sH22x", link.encode(), IFF_TUN | IFF_NO_PI))
        return file

    def move(self, link: str, address: str, gateway: str | None = None) -> None:
        self.run("ip", "-4", "address", "flush", "dev", link)
        route = [f"route replace default via {gateway}"] if gateway else []
        self.ip(f"address add {address}/24 dev {link}", f"link set {link} up", *route)

    def drop(self, *matches: str) -> None:
        """Drops in silence each arriving packet that fits one of these matches of nftables."""
        rules = "".join(f"{match} drop; " for match in matches)
        self.run("nft", f"table inet outage {{ chain in {{ type filter hook input priority 0; {rules}}}; }}")

    def drop_nothing(self) -> None:
        self.run("nft", "delete table inet outage")


class Nat:
    """device 10.0.0.7 ── 10.0.0.1 router 192.0.2.2 (masquerade) ── 192.0.2.1 server

    Like a carrier's, the router drops in silence whatever belongs to no mapping.
    """

    RULES = """table ip carrier {
        counter unmapped {}
        chain source { type nat hook postrouting priority srcnat; oifname "outside" masquerade; }
        chain through { type filter hook forward priority 0; ct state invalid drop; }
        chain in {
            type filter hook input priority 0; policy drop; iifname "outside" ip length > 150 counter name unmapped;
        }
    }"""

    def __init__(self, bed: Bed, server: Host | None = None) -> None:
        self.device, self.router, self.server = Host(bed), Host(bed), server or Host(bed)
        self.router.wire("inside", "10.0.0.1", self.device, "radio", "10.0.0.7")
        self.router.wire("outside", "192.0.2.2", self.server, "wire", "192.0.2.1")
        self.move_device("10.0.0.7")
        self.router.run("nft", "-f", "-", input=self.RULES)
        self.router.set("ipv4/ip_forward", 1)
        self.router.set("netfilter/nf_conntrack_tcp_loose", 0)

    def move_device(self, address: str) -> None:
        self.device.move("radio", address, gateway="10.0.0.1")

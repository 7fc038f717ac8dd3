"""behind_nat.py DEVICE ROUTER: runs in the server's namespace of .ci/nat.sh, and is given the other two."""

import sys

from lab import TRANSPORTS, Lab, run
from sip_device import Device


def move(host: str, link: str, address: str) -> None:
    run("ip", "-n", host, "-4", "address", "flush", "dev", link)
    run("ip", "-n", host, "address", "add", f"{address}/24", "dev", link)


def check(lab: Lab, inside: str, router: str) -> None:
    def join(name: str, keep_alive: str) -> list[Device]:
        keys = {"allow-plain-sip": True, "keep-alive": keep_alive, "timeout": "3s", "history": "replay"}
        return [Device(lab, it, keys, user=f"{name}-{it}").join(["ip", "netns", "exec", inside]) for it in TRANSPORTS]

    def all_work(devices: list[Device]) -> None:
        """The request comes first, since a report would find the fault out."""
        for device in devices:
            device.locate()
            device.report()

    lab.start_proxy()
    lab.start_server("--tokens=token")
    devices = join("quiet", "1h")
    all_work(devices)

    print("parked, and with no keep-alive due, the devices get another address")
    move(inside, "radio", "10.0.0.8")
    run("ip", "-n", inside, "route", "replace", "default", "via", "10.0.0.1")
    all_work(devices)
    for device in devices:
        device.stop()

    print("the NAT gets another address and forgets its mappings, which a keep-alive finds out")
    devices = join("watchful", "1s")
    move(router, "outside", "192.0.2.3")
    all_work(devices)

    registrations = lab.packets('sip.Method == "REGISTER" and ip.src == 192.0.2.3 and sip.Contact contains "10.0.0.8"')
    assert registrations, "no REGISTER has passed the NAT"
    print(lab.audit())


if __name__ == "__main__":
    with Lab("192.0.2.1") as lab:
        check(lab, *sys.argv[1:])

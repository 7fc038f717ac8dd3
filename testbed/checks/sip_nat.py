"""SIP devices behind real NAT stay in reach on each transport, when their address or the NAT's changes. Needs root."""

from ..bed import Bed
from ..network import Nat
from ..sip_device import Device
from ..sip_lab import TRANSPORTS, AuditedLab


def check(lab: AuditedLab, nat: Nat) -> None:
    def join(name: str, keep_alive: str) -> list[Device]:
        keys = {"allow-plain-sip": True, "keep-alive": keep_alive, "timeout": "3s", "history": "replay"}
        return [Device(lab, it, keys, user=f"{name}-{it}", host=nat.device).join() for it in TRANSPORTS]

    def all_work(devices: list[Device]) -> None:
        """The request comes first, since a report would find the fault out."""
        for device in devices:
            device.locate()
            device.report()

    lab.begin()
    devices = join("quiet", "1h")
    all_work(devices)

    print("parked, and with no keep-alive due, the devices get another address")
    nat.move_device("10.0.0.8")
    all_work(devices)
    for device in devices:
        assert device.stop() == 0

    print("the NAT gets another address and forgets its mappings, which a keep-alive finds out")
    devices = join("watchful", "1s")
    nat.router.move("outside", "192.0.2.3")
    all_work(devices)

    registrations = lab.packets('sip.Method == "REGISTER" and ip.src == 192.0.2.3 and sip.Contact contains "10.0.0.8"')
    assert registrations, "no REGISTER has passed the NAT"
    print(lab.audit())


with Bed() as bed:
    lab = AuditedLab(bed, "192.0.2.1")
    check(lab, Nat(bed, lab.host))

"""A mock of ModemManager's D-Bus interface, with one LTE modem that has GNSS.

Each line of standard input is a sentence from the receiver, or one of the orders that `obey` knows.
It prints each call that changes a setting. Its arguments are sentences that it has held for hours.
"""

import os
import select
import sys
from typing import Any

import jeepney  # type: ignore[import-untyped]
from jeepney.io.blocking import open_dbus_connection  # type: ignore[import-untyped]

NAME, ROOT = "org.freedesktop.ModemManager1", "/org/freedesktop/ModemManager1"
LOCATION, MANAGER = f"{NAME}.Modem.Location", "org.freedesktop.DBus.ObjectManager"
CELL, GPS_RAW, NMEA = 1, 2, 4
LTE, NR = 1 << 14, 1 << 15


class Mock:
    def __init__(self) -> None:
        self.bus = open_dbus_connection("SYSTEM")
        self.number = 0
        self.plug()
        self.signalled = "\r\n".join(sys.argv[1:])
        self.bus.send_and_get_reply(jeepney.message_bus.RequestName(NAME))

    def plug(self) -> None:
        """Another program is using GPS_RAW."""
        self.number += 1
        self.path: str | None = f"{ROOT}/Modem/{self.number}"
        self.enabled, self.signals, self.refresh_s = GPS_RAW, False, 30
        self.cell, self.technology, self.is_clock_set_back = "A1F30D", LTE, False
        # GetLocation gives the latest sentences, but the property keeps those that were last signalled.
        self.sentences: dict[str, str] = {}
        self.signalled = ""
        self.emit(ROOT, MANAGER, "InterfacesAdded", "oa{sa{sv}}", self.path, self.interfaces())

    def interfaces(self) -> dict[str, dict[str, tuple[str, object]]]:
        return {
            f"{NAME}.Modem": {"State": ("i", 8), "AccessTechnologies": ("u", self.technology)},
            f"{NAME}.Modem.Modem3gpp": {"RegistrationState": ("u", 1), "OperatorCode": ("s", "00101")},
            LOCATION: {
                "Capabilities": ("u", CELL | GPS_RAW | NMEA),
                "Enabled": ("u", self.enabled),
                "SignalsLocation": ("b", self.signals),
                "GpsRefreshRate": ("u", self.refresh_s),
                "Location": ("a{uv}", self.location(self.signalled) if self.signals else {}),
            },
        }

    def location(self, nmea: str) -> dict[int, tuple[str, object]]:
        known: dict[int, tuple[str, object]] = {
            CELL: ("s", f"001,01,0,{self.cell},2B1C"),
            GPS_RAW: ("a{sv}", {"latitude": ("d", 48.0)}),
            NMEA: ("s", nmea),
        }
        return {source: value for source, value in known.items() if source & self.enabled}

    def emit(self, path: str | None, interface: str, member: str, signature: str, *body: object) -> None:
        self.bus.send(jeepney.new_signal(jeepney.DBusAddress(path, interface=interface), member, signature, body))

    def changed(self, *names: str, interface: str = LOCATION) -> None:
        values = {name: self.interfaces()[interface][name] for name in names}
        self.emit(self.path, "org.freedesktop.DBus.Properties", "PropertiesChanged", "sa{sv}as", interface, values, [])

    def obey(self, order: str) -> None:
        if order == "plug":
            self.plug()
        elif order == "unplug":
            self.emit(ROOT, MANAGER, "InterfacesRemoved", "oas", self.path, list(self.interfaces()))
            self.path = None
        elif order == "sources-off":
            self.enabled = 0
            self.changed("Enabled")
        elif order == "nr":
            self.technology = NR
            self.changed("AccessTechnologies", interface=f"{NAME}.Modem")
        elif order.startswith("cell "):
            self.cell = order.removeprefix("cell ")
            self.changed("Location")
        elif order == "clock-back":
            self.is_clock_set_back = True
        elif self.path and self.enabled & NMEA:
            self.sentences[order[:6]] = order
            if self.signals and self.refresh_s == 0 and not self.is_clock_set_back:
                self.signalled = "\r\n".join(self.sentences.values())
                self.changed("Location")

    def answer(self, call: Any) -> None:
        member = call.header.fields[jeepney.HeaderFields.member]
        reply: tuple[object, ...] = ()
        if member == "GetManagedObjects":
            reply = "a{oa{sa{sv}}}", ({self.path: self.interfaces()} if self.path else {},)
        elif call.header.fields[jeepney.HeaderFields.path] != self.path:
            self.bus.send(jeepney.new_error(call, "org.freedesktop.DBus.Error.UnknownObject"))
            return
        elif member == "GetLocation":
            reply = "a{uv}", (self.location("\r\n".join(self.sentences.values())),)
        elif member == "Setup":
            print(f"on: {call.body[0]}, off: {self.enabled & ~call.body[0]}", flush=True)
            self.enabled, self.signals = call.body
            self.changed("Enabled", "SignalsLocation", "Location")
        elif member == "SetGpsRefreshRate":
            print(f"refresh: {call.body[0]}", flush=True)
            (self.refresh_s,) = call.body
            self.changed("GpsRefreshRate")
        self.bus.send(jeepney.new_method_return(call, *reply))

    def serve(self) -> None:
        rest = b""
        while True:
            try:
                message = self.bus.receive(timeout=0)
                if message.header.message_type == jeepney.MessageType.method_call:
                    self.answer(message)
            except TimeoutError:
                if 0 in select.select([0, self.bus.sock], [], [])[0]:
                    *orders, rest = (rest + (os.read(0, 4096) or sys.exit())).split(b"\n")
                    for order in orders:
                        self.obey(order.decode())


if __name__ == "__main__":
    Mock().serve()

"""A radio link with a delay, a bit rate each way and a count of bytes, for IP packets or for streams on loopback."""

import asyncio
import math
import os
import random
import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from .bed import Bed
from .network import Host

MTU = 1400


class Link:
    """Each direction is one queue without a bound or fair shares, the worst case for a live report.

    `join` carries packets, and can lose them under real TCP. `to_server` and `to_device` carry TCP's payload, and so
    leave out its headers and its slow start.
    """

    def __init__(self, bed: Bed, round_trip_s: float, bits_per_s: float = math.inf, seed: int = 0) -> None:
        self.bed, self.round_trip_s, self.bits_per_s = bed, round_trip_s, bits_per_s
        # Lost packets count too.
        self.bytes = 0
        self.busy_until = {"up": 0.0, "down": 0.0}
        # The share of packets that is lost, each way.
        self.loss, self.chance = 0.0, random.Random(seed)
        self.silenced: list[str] = []
        # When the device last sent more than a handshake's or an acknowledgement's bytes to each address.
        self.last_used: dict[str, float] = {}
        # The most by which a busy machine has delayed a packet.
        self.late_s = 0.0
        self.relays: list[asyncio.Server] = []
        self.loop = asyncio.new_event_loop()
        self.thread = threading.Thread(target=self.loop.run_forever, daemon=True)
        self.thread.start()
        bed.callback(self.close)

    def close(self) -> None:
        for relay in self.relays:
            self.loop.call_soon_threadsafe(relay.close)

    def arrival(self, direction: str, size: int) -> float:
        """Queues that many bytes, and gives the loop's time at which they arrive."""
        self.bytes += size
        self.busy_until[direction] = max(self.loop.time(), self.busy_until[direction]) + size * 8 / self.bits_per_s
        return self.busy_until[direction] + self.round_trip_s / 2

    def join(self, device: Host, server: Host, number: int = 0) -> None:
        """Gives the device its only route, and an address that `number` tells from others at the same server."""
        near, far, address = device.tun("radio"), server.tun(f"radio{number}"), f"10.0.{number}.7"
        device.ip(f"link set radio mtu {MTU} up", f"address add {address} dev radio", "route add default dev radio")
        server.ip(f"link set radio{number} mtu {MTU} up", f"route add {address} dev radio{number}")
        for source, sink, direction in (near, far, "up"), (far, near, "down"):
            self.loop.call_soon_threadsafe(self.loop.add_reader, source, self.forward, source, sink, direction)
            self.bed.callback(os.close, source)
        self.bed.callback(self.thread.join)
        self.bed.callback(self.loop.call_soon_threadsafe, self.loop.stop)

    def forward(self, source: int, sink: int, direction: str) -> None:
        packet = os.read(source, MTU)
        # The kernel also looks for routers of IPv6.
        if packet[0] >> 4 != 4:
            return
        hosts = socket.inet_ntoa(packet[12:16]), socket.inet_ntoa(packet[16:20])
        ports = int.from_bytes(packet[20:22]), int.from_bytes(packet[22:24])
        ends = {*hosts, *(f"{host}:{port}" for host, port in zip(hosts, ports, strict=True))}
        at = self.arrival(direction, len(packet))
        if direction == "up" and len(packet) > 100:
            self.last_used[hosts[1]] = at
        if self.chance.random() >= self.loss and ends.isdisjoint(self.silenced):
            self.loop.call_at(at, self.deliver, sink, packet, at)

    def deliver(self, sink: int, packet: bytes, due: float) -> None:
        self.late_s = max(self.late_s, self.loop.time() - due)
        os.write(sink, packet)

    @contextmanager
    def silencing(self, *ends: str) -> Iterator[None]:
        """Loses every packet from or to these, each an address or `address:port`."""
        self.silenced += ends
        yield
        for end in ends:
            self.silenced.remove(end)

    def to_server(self, port: int) -> int:
        return self.relay(port, "up", "down")

    def to_device(self, port: int) -> int:
        return self.relay(port, "down", "up")

    def relay(self, port: int, there: str, back: str) -> int:
        """Returns a port that leads to `port`."""

        async def connect(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
            with suppress(OSError):
                await asyncio.sleep(self.round_trip_s)  # TCP's handshake
                far_reader, far_writer = await asyncio.open_connection("127.0.0.1", port)
                await asyncio.gather(self.carry(reader, far_writer, there), self.carry(far_reader, writer, back))
            writer.close()

        relay = asyncio.run_coroutine_threadsafe(asyncio.start_server(connect, "127.0.0.1", 0), self.loop).result()
        self.relays.append(relay)
        return int(relay.sockets[0].getsockname()[1])

    async def carry(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, direction: str) -> None:
        queue: asyncio.Queue[tuple[float, bytes]] = asyncio.Queue()

        async def deliver(now: Callable[[], float]) -> None:
            while (segment := await queue.get())[1]:
                await asyncio.sleep(segment[0] - now())
                writer.write(segment[1])
            writer.close()

        delivery = asyncio.create_task(deliver(self.loop.time))
        with suppress(OSError):
            while data := await reader.read(MTU):
                queue.put_nowait((self.arrival(direction, len(data)), data))
        queue.put_nowait((0, b""))
        await delivery

"""A radio link on loopback: TCP relays that share a delay, a bit rate each way, and a count of bytes."""

import asyncio
import threading
from collections.abc import Callable
from contextlib import suppress

from .bed import Bed

SEGMENT_BYTES = 1400


class Link:
    """Each direction is one queue without a bound or fair shares, the worst case for a live report."""

    def __init__(self, bed: Bed, round_trip_s: float, bits_per_s: float = float("inf")) -> None:
        self.bytes = 0
        self.round_trip_s, self.bits_per_s = round_trip_s, bits_per_s
        self.busy_until = {"up": 0.0, "down": 0.0}
        self.relays: list[asyncio.Server] = []
        self.loop = asyncio.new_event_loop()
        threading.Thread(target=self.loop.run_forever, daemon=True).start()
        bed.callback(self.close)

    def close(self) -> None:
        for relay in self.relays:
            self.loop.call_soon_threadsafe(relay.close)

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
            while data := await reader.read(SEGMENT_BYTES):
                self.bytes += len(data)
                sent = max(self.loop.time(), self.busy_until[direction]) + len(data) * 8 / self.bits_per_s
                self.busy_until[direction] = sent
                queue.put_nowait((sent + self.round_trip_s / 2, data))
        queue.put_nowait((0, b""))
        await delivery

"""As much of SIP over UDP (RFC 3261) as it takes to stand behind one proxy."""

import asyncio
import email
import re
import secrets
import sys
from collections.abc import Callable
from dataclasses import dataclass, field

Address = tuple[str, int]
Headers = list[tuple[str, str]]

T1_S, T2_S, TRANSACTION_S = 0.5, 4.0, 32.0


@dataclass
class Message:
    start: str
    headers: Headers = field(default_factory=list)
    body: bytes = b""

    @classmethod
    def parse(cls, datagram: bytes) -> "Message":
        head, _, body = datagram.partition(b"\r\n\r\n")
        start, *lines = head.decode().split("\r\n")
        if not re.fullmatch(r"SIP/2\.0 \d{3} .*|\S+ \S+ SIP/2\.0", start):
            raise ValueError("this is not SIP")
        pairs = (line.split(":", 1) for line in lines)
        return cls(start, [(name.strip(), value.strip()) for name, value in pairs], body)

    def __bytes__(self) -> bytes:
        lines = [self.start, *(f"{name}: {value}" for name, value in self.headers), f"Content-Length: {len(self.body)}"]
        return "\r\n".join([*lines, "", ""]).encode() + self.body

    def __getitem__(self, name: str) -> str:
        """The first header of that name, or nothing."""
        return next((value for its, value in self.headers if its.lower() == name.lower()), "")

    @property
    def method(self) -> str:
        return self["CSeq"].rpartition(" ")[2]

    @property
    def status(self) -> int | None:
        return int(self.start.split()[1]) if self.start.startswith("SIP/") else None

    @property
    def reason(self) -> str:
        """The status line and any Warning, for people."""
        return f"{self.start.removeprefix('SIP/2.0 ')} {self['Warning']}".strip()

    def parts(self) -> dict[str, bytes]:
        """The body or its parts, by media type."""
        whole = email.message_from_bytes(f"Content-Type: {self['Content-Type']}\r\n\r\n".encode() + self.body)
        found = ((part.get_content_type(), part.get_payload(decode=True)) for part in whole.walk())
        return {media_type: body for media_type, body in found if isinstance(body, bytes)}

    def response(self, status: str, *headers: tuple[str, str]) -> "Message":
        copied = [(name, value) for name, value in self.headers if name.lower() in ("via", "from", "call-id", "cseq")]
        return Message(f"SIP/2.0 {status}", [*copied, ("To", f"{self['To']};tag={secrets.token_hex(4)}"), *headers])


class Endpoint(asyncio.DatagramProtocol):
    """Retransmits its requests, and has `serve` answer each of the proxy's only once."""

    def __init__(self, proxy: Address, serve: Callable[[Message], Message]) -> None:
        self.proxy, self.serve = proxy, serve
        self.answered: dict[str, bytes] = {}
        self.waiting: dict[str, asyncio.Future[Message]] = {}

    async def listen(self, port: int) -> None:
        loop = asyncio.get_running_loop()
        self.transport, _ = await loop.create_datagram_endpoint(lambda: self, ("127.0.0.1", port))

    def datagram_received(self, data: bytes, source: Address) -> None:
        # Only the proxy has checked who is speaking.
        if source != self.proxy:
            return
        try:
            message = Message.parse(data)
        except ValueError as error:
            print(f"ignored a datagram: {error}", file=sys.stderr)
            return
        if message.status is None:
            via = message["Via"]
            if via not in self.answered:
                self.answered[via] = bytes(self.serve(message))
                asyncio.get_running_loop().call_later(TRANSACTION_S, self.answered.pop, via)
            self.transport.sendto(self.answered[via], source)
        elif message.status >= 200 and (waiter := self.waiting.pop(message["Call-ID"], None)):
            waiter.set_result(message)

    async def ask(self, method: str, sender: str, target: str, headers: Headers, body: bytes, wait_s: float) -> Message:
        """Returns the final response, which is a 408 if none comes in time."""
        host, port = self.transport.get_extra_info("sockname")
        unique, loop = secrets.token_hex(12), asyncio.get_running_loop()
        own = [
            ("Via", f"SIP/2.0/UDP {host}:{port};branch=z9hG4bK{unique}"),
            ("Max-Forwards", "70"),
            ("From", f"<{sender}>;tag={unique[:8]}"),
            ("To", f"<{target}>"),
            ("Call-ID", unique),
            ("CSeq", f"1 {method}"),
        ]
        request = Message(f"{method} {target} SIP/2.0", own + headers, body)
        waiter = self.waiting[unique] = asyncio.Future[Message]()
        interval, end = T1_S, loop.time() + wait_s
        while loop.time() < end:
            self.transport.sendto(bytes(request), self.proxy)
            await asyncio.wait([waiter], timeout=min(interval, end - loop.time()))
            if waiter.done():
                return waiter.result()
            interval = min(2 * interval, T2_S)
        del self.waiting[unique]
        return request.response("408 Request Timeout")

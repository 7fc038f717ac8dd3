"""A scripted HSS: as much of Diameter (RFC 6733) and Cx (TS 29.229) as gives Kamailio's ims_auth an MD5 vector."""

import secrets
import struct
from collections.abc import Iterator
from socketserver import StreamRequestHandler, ThreadingTCPServer

PORT, HOST, REALM = 3868, "localhost", "ims.example.org"
THREE_GPP, CX = 10415, 16777216
CAPABILITIES_EXCHANGE, MULTIMEDIA_AUTH = 257, 303
IS_REQUEST, HAS_VENDOR, IS_MANDATORY = 0x80, 0x80, 0x40
SUCCESS, USER_UNKNOWN = 2001, 5001

# The codes of the AVPs. Those from 600 on are 3GPP's.
USER_NAME, HOST_ADDRESS, AUTH_APPLICATION, VENDOR_APPLICATION, SESSION = 1, 257, 258, 260, 263
ORIGIN_HOST, VENDOR, RESULT, PRODUCT, ORIGIN_REALM, EXPERIMENTAL, EXPERIMENTAL_CODE = 264, 266, 268, 269, 296, 297, 298
PUBLIC_IDENTITY, ITEMS, SCHEME, NONCE, PASSWORD, ITEM, ITEM_NUMBER = 601, 607, 608, 609, 610, 612, 613

# The configuration of Kamailio's cdp.
PEER = f"""<?xml version="1.0" encoding="UTF-8"?>
<DiameterPeer FQDN="scscf.{REALM}" Realm="{REALM}" Vendor_Id="{THREE_GPP}" Product_Name="lab" AcceptUnknownPeers="0"
    DropUnknownOnDisconnect="1" Tc="10" Workers="1" QueueLength="8" TransactionTimeout="5" SessionsHashSize="8"
    DefaultAuthSessionTimeout="60" MaxAuthSessionTimeout="60">
  <Peer FQDN="{HOST}" Realm="{REALM}" port="{PORT}"/>
  <Auth id="{CX}" vendor="{THREE_GPP}"/>
  <DefaultRoute FQDN="{HOST}" metric="10"/>
</DiameterPeer>"""


def avp(code: int, value: int | str | bytes) -> bytes:
    data = value.to_bytes(4) if isinstance(value, int) else value.encode() if isinstance(value, str) else value
    vendor = THREE_GPP.to_bytes(4) * (code >= 600)
    flags, length = IS_MANDATORY | HAS_VENDOR * bool(vendor), 8 + len(vendor) + len(data)
    return struct.pack("!II", code, flags << 24 | length) + vendor + data + bytes(-length % 4)


def avps(data: bytes) -> Iterator[tuple[int, bytes]]:
    while data:
        length = int.from_bytes(data[5:8])
        yield int.from_bytes(data[:4]), data[12 if data[4] & HAS_VENDOR else 8 : length]
        data = data[length + -length % 4 :]


class Hss(ThreadingTCPServer):
    daemon_threads = allow_reuse_address = True

    def __init__(self, passwords: dict[tuple[str, str], str]) -> None:
        """A subscriber is a private identity and a public one."""
        super().__init__(("127.0.0.1", PORT), Connection)
        self.passwords, self.has_peer = passwords, False
        # The private identity in each request for a vector.
        self.asked: list[str] = []

    def answer(self, command: int, request: dict[int, bytes]) -> list[bytes]:
        own = [avp(ORIGIN_HOST, HOST), avp(ORIGIN_REALM, REALM)]
        application = avp(VENDOR_APPLICATION, avp(VENDOR, THREE_GPP) + avp(AUTH_APPLICATION, CX))
        if command == CAPABILITIES_EXCHANGE:
            self.has_peer = True
            about = avp(HOST_ADDRESS, b"\0\1\x7f\0\0\1"), avp(VENDOR, THREE_GPP), avp(PRODUCT, "lab")
            return [avp(RESULT, SUCCESS), *own, *about, application]
        if command != MULTIMEDIA_AUTH:
            return [avp(RESULT, SUCCESS), *own]
        private, public = request[USER_NAME].decode(), request[PUBLIC_IDENTITY].decode()
        self.asked.append(private)
        head = [
            avp(SESSION, request[SESSION]),
            application,
            *own,
            avp(USER_NAME, private),
            avp(PUBLIC_IDENTITY, public),
        ]
        if not (password := self.passwords.get((private, public))):
            return [*head, avp(EXPERIMENTAL, avp(VENDOR, THREE_GPP) + avp(EXPERIMENTAL_CODE, USER_UNKNOWN))]
        vector = avp(SCHEME, "Digest-MD5") + avp(NONCE, secrets.token_bytes(16)) + avp(PASSWORD, password)
        return [*head, avp(RESULT, SUCCESS), avp(ITEMS, 1), avp(ITEM, avp(ITEM_NUMBER, 1) + vector)]


class Connection(StreamRequestHandler):
    server: Hss

    def handle(self) -> None:
        while len(head := self.rfile.read(20)) == 20:
            request = dict(avps(self.rfile.read(int.from_bytes(head[1:4]) - 20)))
            if head[4] & IS_REQUEST:
                body = b"".join(self.server.answer(int.from_bytes(head[5:8]), request))
                flags = bytes([head[4] & ~IS_REQUEST])
                self.wfile.write(b"\1" + (20 + len(body)).to_bytes(3) + flags + head[5:] + body)

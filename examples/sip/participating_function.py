#!/usr/bin/env python3
"""A stand-in for the participating function of an MC server, behind the proxy of kamailio.cfg.

It authorises devices, configures them, and prints their reports and alarms. It keeps nothing across a restart.
"""

import argparse
import asyncio
import json
import secrets
import sys
import time
from collections.abc import Coroutine
from pathlib import Path
from typing import Any
from urllib.request import ProxyHandler, Request, build_opener
from xml.etree import ElementTree

import location_report
import service_info
from sip_endpoint import TRANSACTION_S, Endpoint, Message


class Refusal(Exception):
    """Its arguments are the status and the cause."""


class ParticipatingFunction:
    def __init__(self, options: argparse.Namespace) -> None:
        self.options, self.service = options, str(options.service)
        self.location_type = f"application/vnd.3gpp.{self.service}-location-info+xml"
        self.info_type = f"application/vnd.3gpp.{self.service}-info+xml"
        self.icsi = f"urn:urn-7:3gpp-service.ims.icsi.{self.service}"
        self.icsi_tag = f'+g.3gpp.icsi-ref="{self.icsi.replace(":", "%3A")}"'
        self.endpoint = Endpoint(("127.0.0.1", options.proxy_port), self.answer)
        # The entity tag of each authorised device's publication (RFC 3903).
        self.publications: dict[str, str] = {}
        self.tasks: set[asyncio.Task[bool]] = set()

    def tell(self, event: str, device: str, **fields: object) -> None:
        if self.options.json:
            print(json.dumps({"event": event, "device": device, "at": time.time(), **fields}), flush=True)
            return
        texts = {name: ",".join(value) if isinstance(value, list) else value for name, value in fields.items()}
        line = " ".join([event, device, *(f"{name}={text}" for name, text in texts.items() if text not in (None, ""))])
        print("".join(it if it.isprintable() else " " for it in line), flush=True)

    def answer(self, request: Message) -> Message:
        device = request["P-Asserted-Identity"].strip("<>")
        try:
            if request.method not in ("PUBLISH", "MESSAGE"):
                return request.response("405 Method Not Allowed", ("Allow", "PUBLISH, MESSAGE"))
            if request["P-Preferred-Service"] != self.icsi:
                raise Refusal("403 Forbidden", f"the service here is {self.service}")
            if request.method == "PUBLISH":
                return self.authorise(device, request)
            if self.options.tokens and device not in self.publications:
                raise Refusal("403 Forbidden", "the device is not authorised")
            is_alert = self.info_type in request.parts()
            return self.take_alert(device, request) if is_alert else self.take_report(device, request)
        except Refusal as refusal:
            status, cause = refusal.args
        except (ValueError, ElementTree.ParseError) as error:
            status, cause = "400 Bad Request", " ".join(str(error).replace('"', "'").split())
        self.tell("refused", device, method=request.method, status=int(status[:3]), cause=cause)
        return request.response(status, ("Warning", f'399 lab "{cause}"'))

    def authorise(self, device: str, request: Message) -> Message:
        if request["Event"] != "poc-settings":
            raise Refusal("489 Bad Event", "the event must be poc-settings")
        earlier = request["SIP-If-Match"]
        if earlier and earlier != self.publications.get(device):
            raise Refusal("412 Conditional Request Failed", "the entity tag is unknown")
        ElementTree.fromstring(part(request, "application/poc-settings+xml"))
        info = service_info.read(self.service, part(request, self.info_type))
        token, client_id = info.get("access-token"), info.get("client-id")
        if not token or not client_id:
            raise ValueError("the access token or the client id is missing")
        if self.options.tokens and not is_valid(token, self.options.tokens):
            self.publications.pop(device, None)
            raise Refusal("403 Forbidden", "the access token is unknown")

        tag = self.publications[device] = secrets.token_hex(8)
        self.tell("reauthorised" if earlier else "authorised", device, client_id=client_id)
        if self.options.configuration and not earlier:
            self.start(self.send(device, self.options.configuration))
        return request.response("200 OK", ("SIP-ETag", tag), ("Expires", request["Expires"] or "3600"))

    def take_report(self, device: str, request: Message) -> Message:
        """A report is only filed, even one of the type Emergency."""
        if f"+g.3gpp.{self.service}" not in request["Accept-Contact"].split(";"):
            raise ValueError("Accept-Contact lacks the feature tag")
        self.tell("report", device, **self.read_report(request))
        return request.response("200 OK")

    def take_alert(self, device: str, request: Message) -> Message:
        """Raises or cancels the device's alarm, and sends a receipt."""
        info = service_info.read(self.service, part(request, self.info_type))
        group, is_on, client_id = info.get("request-uri"), info.get("alert-ind"), info.get("client-id")
        if self.icsi_tag not in request["Accept-Contact"].split(";"):
            raise ValueError("Accept-Contact lacks the ICSI")
        if is_on not in ("true", "false") or not client_id:
            raise ValueError("alert-ind or the client id is missing")
        if group != self.options.group:
            raise Refusal("404 Not Found", "there is no such group")
        if device in self.options.barred:
            raise Refusal("403 Forbidden", "the user may not alert this group")
        if is_on == "true":
            self.tell("ALARM", device, group=group, **self.read_report(request))
        else:
            self.tell("cancelled", device, group=group)
        receipt = service_info.write(
            self.service, {"alert-ind": is_on, "client-id": client_id, "alert-ind-rcvd": "true"}
        )
        self.start(self.message(device, self.info_type, receipt, {"receipt": "alarm" if is_on == "true" else "cancel"}))
        return request.response("200 OK")

    def read_report(self, request: Message) -> location_report.Fields:
        document = part(request, self.location_type)
        if self.options.save:
            (self.options.save / f"{secrets.token_hex(8)}.xml").write_bytes(document)
        return location_report.decode(self.service, document)

    def start(self, sending: Coroutine[Any, Any, bool]) -> None:
        self.tasks.add(task := asyncio.create_task(sending))
        task.add_done_callback(self.tasks.discard)

    async def send(self, device: str, file: Path, wait_s: float = TRANSACTION_S) -> bool:
        """The file is written for MCPTT, and gets this service's names."""
        document = file.read_bytes().replace(b"mcpttLocationInfo", f"{self.service}LocationInfo".encode())
        document = document.replace(b"McpttSignallingEvent", f"{self.service.capitalize()}SignallingEvent".encode())
        return await self.message(device, self.location_type, document, {"file": file.name}, wait_s)

    async def message(
        self, device: str, media_type: str, body: bytes, about: dict[str, str], wait_s: float = TRANSACTION_S
    ) -> bool:
        headers = [
            ("P-Asserted-Identity", f"<{self.options.identity}>"),
            ("P-Asserted-Service", self.icsi),
            ("Accept-Contact", f"*;+g.3gpp.{self.service};require;explicit"),
            ("Content-Type", media_type),
        ]
        response = await self.endpoint.ask("MESSAGE", self.options.identity, device, headers, body, wait_s)
        self.tell("sent", device, **about, answer=response.reason)
        return response.status == 200


def part(request: Message, media_type: str) -> bytes:
    if body := request.parts().get(media_type):
        return body
    raise Refusal("415 Unsupported Media Type", f"there is no {media_type}")


def is_valid(token: str, tokens: Path | str) -> bool:
    if isinstance(tokens, Path):
        return token in tokens.read_text().split()
    try:
        with build_opener(ProxyHandler({})).open(
            Request(tokens, headers={"Authorization": f"Bearer {token}"}), None, 2
        ):
            return True
    except OSError:
        return False


def existing(text: str) -> Path:
    if not Path(text).exists():
        raise argparse.ArgumentTypeError(f"{text} does not exist")
    return Path(text)


def arguments() -> argparse.Namespace:
    common = argparse.ArgumentParser(add_help=False)
    common.add_argument("--service", choices=["mcptt", "mcdata", "mcvideo"], default="mcptt")
    common.add_argument("--identity", default="sip:mc-server@ims.example.org", help="default: %(default)s")
    common.add_argument("--proxy-port", type=int, default=5080, help="the proxy's CORE_PORT; default: %(default)s")
    common.add_argument("--json", action="store_true", help="print a JSON object a line")
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(dest="command", required=True)

    serve = commands.add_parser("serve", parents=[common], help="take authorisations, reports and alerts until Ctrl-C")
    serve.add_argument("--port", type=int, default=5070, help="on loopback; default: %(default)s")
    serve.add_argument("--configuration", type=existing, metavar="FILE", help="for each newly authorised device")
    serve.add_argument(
        "--tokens",
        type=lambda it: it if "://" in it else existing(it),
        metavar="FILE|URL",
        help="serve only devices with a token that is in the file, or that the URL answers with 200",
    )
    serve.add_argument("--group", default="sip:rescue@mcptt.example.org", help="the one group; default: %(default)s")
    serve.add_argument("--barred", action="append", default=[], metavar="DEVICE", help="may not alert the group")
    serve.add_argument("--save", type=existing, metavar="DIR", help="keep each report's XML there")

    send = commands.add_parser("send", parents=[common], help="send a configuration or a request to a device")
    send.add_argument("device", help="its SIP identity")
    send.add_argument("file", type=existing)
    send.add_argument("--timeout", type=float, default=TRANSACTION_S, metavar="SECONDS")
    return parser.parse_args()


async def main(options: argparse.Namespace) -> int:
    function = ParticipatingFunction(options)
    if options.command == "send":
        await function.endpoint.listen(0)
        return 0 if await function.send(options.device, options.file, options.timeout) else 1
    await function.endpoint.listen(options.port)
    function.tell("listening", options.identity, port=options.port)
    await asyncio.Event().wait()
    return 0


if __name__ == "__main__":
    try:
        sys.exit(asyncio.run(main(arguments())))
    except KeyboardInterrupt:
        pass
    except OSError as error:
        sys.exit(str(error))

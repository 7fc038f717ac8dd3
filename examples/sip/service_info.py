"""Reads and writes the parameters of a service's info document (TS 24.379 annex F.1)."""

from xml.etree import ElementTree
from xml.sax.saxutils import escape

# The parameters that the lab knows, in the schema's order, each with its type.
TYPES = {
    "access-token": "String",
    "request-uri": "URI",
    "alert-ind": "Boolean",
    "client-id": "String",
    "alert-ind-rcvd": "Boolean",
}


def tag(service: str, name: str) -> str:
    return name if name.startswith("alert-") else f"{service}-{name}"


def read(service: str, document: bytes) -> dict[str, str]:
    root, names = ElementTree.fromstring(document), {"": f"urn:3gpp:ns:{service}Info:1.0"}
    paths = {name: f"{service}-Params/{tag(service, name)}/{service}{kind}" for name, kind in TYPES.items()}
    return {name: value for name, path in paths.items() if (value := root.findtext(path, namespaces=names))}


def write(service: str, values: dict[str, str]) -> bytes:
    def element(name: str) -> str:
        outer, inner, value = tag(service, name), f"{service}{TYPES[name]}", escape(values[name])
        if (service, name) == ("mcdata", "alert-ind-rcvd"):
            return f"<anyExt><{outer}>{value}</{outer}></anyExt>"
        return f'<{outer} type="Normal"><{inner}>{value}</{inner}></{outer}>'

    parameters = f"<{service}-Params>{''.join(element(it) for it in TYPES if it in values)}</{service}-Params>"
    return f'<{service}info xmlns="urn:3gpp:ns:{service}Info:1.0">{parameters}</{service}info>'.encode()

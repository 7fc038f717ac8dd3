"""Reads a location report (TS 24.379 annex F.3), and undoes the codings of TS 23.032."""

from collections.abc import Callable
from xml.etree import ElementTree

Fields = dict[str, object]


def latitude(code: int) -> float:
    is_south, steps = divmod(code, 2**23)
    return round((-1 if is_south else 1) * (steps + 0.5) * 90 / 2**23, 6)


def longitude(code: int) -> float:
    steps = code - 2**24 if code >= 2**23 else code
    return round((steps + 0.5) * 360 / 2**24, 6)


def cell(digits: str) -> str:
    return f"{digits[:3]}-{digits[3:6]}-{int(digits[6:], 2):x}"


# Each field, where it is below CurrentLocation, and how it is read.
ITEMS: list[tuple[str, str, Callable[[str], object]]] = [
    ("time", "locTimestamp", str),
    ("lat", "latitude/threebytes", lambda text: latitude(int(text))),
    ("lon", "longitude/threebytes", lambda text: longitude(int(text))),
    ("altitude_m", "altitude/twobytes", int),
    ("accuracy_m", "horizontalaccuracy/onebyteunsignedhalfrange", lambda text: round(10 * (1.1 ** int(text) - 1), 1)),
    ("speed_kmh", "BearingAndSpeed", lambda text: int(text[4:8], 16)),
    ("bearing_deg", "BearingAndSpeed", lambda text: int(text[:4], 16) & 0x1FF),
    ("ecgi", "CurrentServingEcgi/Ecgi", cell),
    ("ncgi", "CurrentServingNcgi//Ncgi", cell),
]


def decode(service: str, document: bytes) -> Fields:
    """Raises ValueError or ElementTree.ParseError if it is no report of that service."""
    names = {"": f"urn:3gpp:ns:{service}LocationInfo:1.0"}
    report = ElementTree.fromstring(document).find("Report", names)
    if report is None:
        raise ValueError(f"there is no Report in {names['']}")
    fields: Fields = {
        "type": report.get("ReportType"),
        "triggers": [trigger.text or "" for trigger in report.findall("TriggerId", names)],
        "request": report.get("ReportID"),
    }
    for name, path, read in ITEMS:
        if text := report.findtext(f"CurrentLocation//{path}", namespaces=names):
            fields[name] = read(text)
    return fields

"""Compares `lmc fixes` with GPSBabel on generated GPX, and reads huge files in little memory."""

import random
import resource
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta, timezone
from pathlib import Path
from xml.etree import ElementTree

from ..bed import LMC, Bed, attempt, run
from ..programs import json_lines

POINTS = 2000
# A member of a fix, its element in GPX 1.0, and how far GPSBabel's rounding may move it.
MEMBERS = [
    ("alt_msl_m", "ele", 1e-3),
    ("speed_mps", "speed", 1e-3),
    ("bearing_deg", "course", 1e-3),
    ("hdop", "hdop", 1e-3),
    ("satellites_used", "sat", 0),
]
MAX_DATA_BYTES = 16 << 20
HUGE_BYTES = 48 << 20


def point(draw: random.Random, tag: str, time: datetime, version: str) -> str:
    def some(name: str, value: object) -> str:
        return f"<{name}>{value}</{name}>" if draw.random() < 0.7 else ""

    zone = timezone(timedelta(minutes=draw.choice([0, 0, 60, -300, 600])))
    written = time.astimezone(zone).isoformat(timespec="milliseconds").replace("+00:00", "Z")
    children = [some("ele", f"{draw.uniform(-100, 4000):.1f}"), f"<time>{written}</time>"]
    # GPSBabel keeps the velocity of track points only.
    if version == "1.0" and tag == "trkpt":
        children += [some("course", f"{draw.uniform(0, 359):.1f}"), some("speed", f"{draw.uniform(0, 60):.2f}")]
    children += [
        some("name", draw.choice(["Süd &amp; Nord", "<![CDATA[<b>1</b>]]>"])),
        some("fix", draw.choice(["2d", "3d", "dgps"])),
        some("sat", draw.randint(3, 30)),
        some("hdop", f"{draw.uniform(0.5, 20):.1f}"),
    ]
    place = f'lat="{draw.uniform(-90, 90):.7f}" lon="{draw.uniform(-180, 180):.7f}"'
    return f"<{tag} {place}>{''.join(children)}</{tag}>"


def generate(seed: int, tag: str, version: str, encoding: str, line_end: str) -> bytes:
    draw, time = random.Random(seed), datetime(2026, 2, 28, 22, tzinfo=UTC)
    begin, end = ("<trk><trkseg>", "</trkseg></trk>") if tag == "trkpt" else ("<rte>", "</rte>")
    lines = [
        f'<?xml version="1.0" encoding="{encoding}"?>',
        f'<gpx version="{version}" creator="check" xmlns="http://www.topografix.com/GPX/{version.replace(".", "/")}">',
        point(draw, "wpt", time, version),
        begin,
    ]
    for index in range(1, POINTS + 1):
        time += timedelta(milliseconds=draw.choice([200, 1000, 10_000, 180_000]))
        lines.append(point(draw, tag, time, version) + (end + begin if index % 700 == 0 else ""))
    return line_end.join([*lines, end, "</gpx>"]).encode(encoding)


def gpsbabel(file: Path, version: str) -> bytes:
    return run("gpsbabel", "-r", "-t", "-i", "gpx", "-f", file, "-o", f"gpx,gpxver={version}", "-F", "-").encode()


def compare(file: Path, tag: str) -> None:
    fixes = json_lines(run(LMC, "fixes", file))
    points = ElementTree.fromstring(gpsbabel(file, "1.0")).findall(f".//{{*}}{tag}")
    assert len(fixes) == len(points) == POINTS, (len(fixes), len(points))
    for fix, theirs in zip(fixes, points, strict=True):
        assert datetime.fromisoformat(fix["time"]) == datetime.fromisoformat(theirs.findtext("{*}time", "")), fix
        assert all(abs(fix[name] - float(theirs.attrib[name])) < 1e-8 for name in ("lat", "lon")), fix
        assert fix.get("fix_type") == theirs.findtext("{*}fix"), fix
        for member, element, tolerance in MEMBERS:
            text = theirs.findtext(f"{{*}}{element}")
            assert (member in fix) == (text is not None), (member, fix)
            assert text is None or abs(fix[member] - float(text)) <= tolerance, (member, text, fix)


def huge_files() -> Iterator[tuple[str, str, str, str]]:
    """What is repeated, what stands before and after it, and words of the outcome."""
    whole = '<trk><trkseg><trkpt lat="1" lon="2"><time>2026-03-01T12:00:00Z</time></trkpt></trkseg></trk></gpx>'
    yield "text ", "<gpx><desc>", f"</desc>{whole}", "1 fix from 1 point"
    yield "text ", "<gpx><desc><![CDATA[", f"]]></desc>{whole}", "within 1 MiB"
    yield "<!ENTITY a 'b'>", "<!DOCTYPE gpx [", f"]><gpx>{whole}", "within 1 MiB"
    yield "<a>", "<gpx>", "", "nested"
    waypoint = f'<wpt lat="1" lon="2"><time>2026-03-01T11:00:00Z</time><name>{"a" * 200}</name></wpt>'
    yield waypoint, "<gpx>", whole, "10000 points beside the track"


def limit_memory() -> None:
    resource.setrlimit(resource.RLIMIT_DATA, (MAX_DATA_BYTES, MAX_DATA_BYTES))


with Bed():
    file = Path("generated.gpx")
    styles = [
        ("trkpt", "1.0", "UTF-8", "\n"),
        ("trkpt", "1.1", "UTF-16", "\r\n"),
        ("trkpt", "1.1", "ISO-8859-1", ""),
        ("rtept", "1.1", "UTF-8", "\n"),
    ]
    for seed, (tag, version, encoding, line_end) in enumerate(styles):
        file.write_bytes(generate(seed, tag, version, encoding, line_end))
        compare(file, tag)
        file.write_bytes(gpsbabel(file, version))
        compare(file, tag)
        print(f"GPSBabel agrees on {POINTS} {tag} of GPX {version} in {encoding}, and on its own copy", flush=True)
    for repeated, head, tail, words in huge_files():
        file.write_text(head + repeated * (HUGE_BYTES // len(repeated)) + tail)
        done = attempt(LMC, "fixes", file, preexec_fn=limit_memory)
        assert done.returncode in (0, 1) and words in done.stderr, (head, done.returncode, done.stderr)
    print(f"files of {HUGE_BYTES >> 20} MiB are read or refused within {MAX_DATA_BYTES >> 20} MiB of memory")

"""Logs of any length from one real drive. Only times and dates are changed."""

import re
from collections.abc import Iterator
from datetime import timedelta
from itertools import count, cycle, islice
from pathlib import Path

from ..nmea import DEPARTURE, checksum

TIME_FIELD = {"RMC": 1, "GGA": 1, "GNS": 1, "GST": 1, "GLL": 5}
RMC_DATE_FIELD = 9
# All that a fix is made of.
ESSENTIAL = ("RMC", "GGA", "GNS", "GSA", "GST")


class Sentence:
    def __init__(self, body: str) -> None:
        fields = body.split(",")
        self.kind = "" if body.startswith("P") else fields[0][2:]
        self.time = None
        self.has_date = self.kind == "RMC" and len(fields) > RMC_DATE_FIELD
        if (index := TIME_FIELD.get(self.kind, len(fields))) < len(fields):
            self.time, fields[index] = fields[index][:6], "{0}"
        if self.has_date:
            fields[RMC_DATE_FIELD] = "{1}"
        self.template = ",".join(fields)
        self.checksum = checksum(self.template.format("", ""))


class Drive:
    def __init__(self, path: Path) -> None:
        self.epochs: list[list[Sentence]] = []
        time = None
        for body, given in re.findall(r"\$([\w,. -]+)\*([0-9A-Fa-f]{2})", path.read_text("ascii", "ignore")):
            sentence = Sentence(body)
            # ZDA would give the old date away.
            if checksum(body) != int(given, 16) or sentence.kind == "ZDA":
                continue
            if sentence.time not in (None, time):
                time = sentence.time
                self.epochs.append([])
            if self.epochs:
                self.epochs[-1].append(sentence)
        if not {"RMC", "GSV"} <= {sentence.kind for epoch in self.epochs for sentence in epoch}:
            raise ValueError("it must have RMC and GSV sentences")

    def seconds(self, *, essentials_only: bool = False) -> Iterator[bytes]:
        """The epochs round and round, one second apart."""
        epochs = [[it for it in epoch if it.kind in ESSENTIAL or not essentials_only] for epoch in self.epochs]
        for second, epoch in zip(count(), cycle(epochs)):
            time, date = (DEPARTURE + timedelta(seconds=second)).strftime("%H%M%S %d%m%y").split()
            of_time, of_date = checksum(time), checksum(date)
            yield "".join(
                f"${it.template.format(time, date)}*"
                f"{it.checksum ^ of_time * (it.time is not None) ^ of_date * it.has_date:02X}\r\n"
                for it in epoch
            ).encode()

    def write_epochs(self, path: Path, epochs: int) -> None:
        with path.open("wb") as log:
            log.writelines(islice(self.seconds(essentials_only=True), epochs))

    def write_bytes(self, path: Path, size: int) -> int:
        """Returns how many epochs that took."""
        epochs, seconds = 0, self.seconds()
        with path.open("wb") as log:
            while log.tell() < size:
                log.write(next(seconds))
                epochs += 1
        return epochs

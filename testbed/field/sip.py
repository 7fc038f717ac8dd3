"""The site of TS 24.379: Kamailio, and the lab's participating function."""

import json
import sys
import threading
import time
from collections import Counter
from contextlib import chdir
from datetime import datetime
from pathlib import Path
from subprocess import PIPE

from ..bed import Bed, Process
from ..sip_lab import PORTS, Lab
from .record import Arrival
from .services import ADDRESS
from .site import ALERT, user


class Kamailio:
    """The lab of examples/sip, over TLS."""

    def __init__(self, bed: Bed) -> None:
        self.folder, self.known = bed.new_folder(), list[Arrival]()
        with chdir(self.folder):
            lab = Lab(bed, ADDRESS)
            self.host = lab.host
            self.host.ip(f"address add {ADDRESS} dev lo")
            lab.start_proxy()
            flags = "--json", "--tokens=token", "--configuration=distance.xml"
            self.server = Process(
                bed, "server", sys.executable, "participating_function.py", "serve", *flags, stdout=PIPE
            )
        assert self.server.child and self.server.child.stdout
        self.lines = self.server.child.stdout
        assert b"listening" in self.lines.readline()
        threading.Thread(target=self.listen, daemon=True).start()

    def listen(self) -> None:
        for report in (it for it in map(json.loads, self.lines) if it["event"] == "report"):
            fix = int(datetime.fromisoformat(report["time"]).timestamp()) if "time" in report else None
            is_press = ALERT in report["triggers"] and "ecgi" in report
            self.known.append(Arrival(time.time(), fix, int(report["ecgi"].split("-")[2], 16) if is_press else None))

    def configure(self, file: Path, device: int, keys: str) -> None:
        file.write_text(
            f"""identity.mc-service-ids = ["{user(device)}"]
            {keys}
            [sip]
            proxy = "tls://{ADDRESS}:{PORTS["tls"]}"
            identity = "sip:unit{device}@ims.example.org"
            server = "sip:mc-server@ims.example.org"
            history = "replay"
            password-file = "{self.folder}/sip.password"
            token-file = "{self.folder}/token"
            tls.ca-file = '{self.folder}/ca.pem'"""
        )

    def arrivals(self) -> list[Arrival]:
        return self.known[:]

    def copies(self) -> Counter[int]:
        return Counter(it.press for it in self.arrivals() if it.press)

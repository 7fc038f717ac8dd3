
// The selected device's history: its time range, the request and its progress, and downloads.
class HistoryPanel {
  static CANCELS = {
    both: "Cancelled at the device and the server.",
    lms: "Cancelled at the server only: the device is out of reach, or serves another request.",
  };

  #selected = null;
  #device = null;
  // The largest backlog during the open request, which the progress bar counts down from.
  #backlog = 0;

  constructor(onRange, onAsked) {
    const press = (id, work) => onPress(byId(id), byId("outcome"), () => work().finally(onAsked));
    press("request", async () => call("POST", this.#checked().path("history")));
    press("cancel", async () => {
      const answer = await call("DELETE", `devices/${this.#selected.number}/history?if=running`);
      return answer ? HistoryPanel.CANCELS[answer.ext.cancelled] : "No transfer is running.";
    });
    for (const format of ["gpx", "csv"]) press(format, () => this.#download(format));
    byId("from").onchange = byId("to").onchange = () => {
      const filled = ["from", "to"].filter((id) => byId(id).value);
      // A field holds whole seconds, and the last second belongs to the range.
      const timeIn = (id) => new Date(Date.parse(byId(id).value) + (id === "to" ? 999 : 0)).toISOString();
      if (!this.#fault()) onRange(Object.fromEntries(filled.map((id) => [id, timeIn(id)])));
      setText(byId("outcome"), this.#fault() ? `The range is not in use: ${this.#fault()}.` : "");
    };
  }

  show(selected, device, now) {
    if (selected !== this.#selected) setText(byId("outcome"), "");
    if (selected?.number !== this.#selected?.number) this.#fillRange(selected?.range ?? {});
    [this.#selected, this.#device] = [selected, device];
    if (!device) return;
    const request = selected.requests.history;
    const isOpen = request?.state === "open";
    this.#backlog = isOpen ? Math.max(this.#backlog, device.backlog) : 0;
    Object.assign(byId("bar"), { hidden: !isOpen, max: this.#backlog || 1, value: this.#backlog - device.backlog });
    setText(byId("zone"), `(${localParts(now).zone})`);
    setText(byId("progress"), request ? HistoryPanel.#progress(request, device) : "");
    const shown = `${counted(selected.points.length, "report")} in the track`;
    setText(byId("shown"), selected.isCut ? `${shown}; the server has older ones.` : `${shown}.`);
  }

  static #progress({ state, asked, from, to, reachedBack, reason }, device) {
    const range = [from ? ` from ${localTime(from)}` : "", to ? ` to ${localTime(to)}` : ""].join("");
    const head = `Asked at ${localParts(asked).clock} for ${range ? `history${range}` : "all history"}.`;
    if (state === "complete") return `${head} Complete.`;
    if (state !== "open") return `${head} Incomplete: ${reason}.`;
    if (device.history !== "transferring") return `${head} ${describeWait(device)}`;
    const reached = reachedBack ? `, back to ${localTime(reachedBack)}` : "";
    return `${head} Receiving${reached}; ${counted(device.backlog, "report")} left on the device…`;
  }

  // A field that is half filled in has no value, and must not pass for "no limit".
  #fault() {
    const [from, to] = [byId("from"), byId("to")];
    if (!from.validity.valid || !to.validity.valid) return "a date or a time is incomplete or impossible";
    return from.valueAsNumber > to.valueAsNumber ? "the time range ends before it begins" : null;
  }

  #checked() {
    if (this.#fault()) throw new Error(this.#fault());
    return this.#selected;
  }

  #fillRange(range) {
    for (const id of ["from", "to"]) {
      const parts = range[id] && localParts(range[id]);
      byId(id).value = parts ? `${parts.date}T${parts.clock}` : "";
    }
  }

  // A link cannot carry the token, so the file is fetched first. The server gives it in parts, and takes
  // reports between them.
  async #download(format) {
    const [device, selected, parts] = [this.#device, this.#checked(), []];
    const read = async (response) => parts.push(await response.blob()) && response.headers.get("next-part");
    for (let query = { format }; query.after !== null; ) {
      query.after = await call("GET", selected.path("history", query), read);
      const megabytes = Math.floor(new Blob(parts).size / 1e6);
      if (megabytes > 0 && selected === this.#selected) setText(byId("outcome"), `Downloading, ${megabytes} MB so far…`);
    }
    const file = new Blob(parts, { type: parts[0].type });
    const name = `${nameOf(device).replace(/[^\p{L}\p{N}]+/gu, "-").slice(0, 60)}.${format}`;
    const link = Object.assign(document.createElement("a"), { href: URL.createObjectURL(file), download: name });
    link.click();
    setTimeout(() => URL.revokeObjectURL(link.href), TIMEOUT_MS);
    return device.backlog > 0 ? `The file lacks the ${counted(device.backlog, "report")} still on the device.` : "";
  }
}


// The selected device and its track. The page's address holds the selection, so a reload keeps it.
class Selected {
  static MOST_POINTS = 100000;

  points = [];
  // Whether the server has older reports of the range than it gave.
  isCut = false;
  // The user's latest requests to the device, as the server last told of them.
  requests = {};
  #next = null;

  // range: { from, to }, each a time of RFC 3339 or absent
  constructor(number, range = {}) {
    Object.assign(this, { number, range });
  }

  static fromAddress() {
    const { device, from, to } = Object.fromEntries(new URLSearchParams(location.hash.slice(1)));
    const times = Object.entries({ from, to }).filter(([, time]) => /^\d{4}-/.test(time) && Date.parse(time));
    const range = Object.fromEntries(times.map(([end, time]) => [end, new Date(time).toISOString()]));
    return device ? new Selected(Number(device), range.from > range.to ? {} : range) : null;
  }

  static toAddress(selected) {
    const hash = selected && `#${new URLSearchParams({ device: selected.number, ...selected.range })}`;
    history.replaceState(null, "", hash ?? location.pathname);
  }

  // The path of one of the device's resources, for the range.
  path(resource, query = {}) {
    return `devices/${this.number}/${resource}?${new URLSearchParams({ ...this.range, ...query })}`;
  }

  // Says whether the track has grown. Reports come in any order: history arrives newest first.
  async update(now) {
    const answer = await call("GET", this.path("track", { after: this.#next ?? "" }));
    [this.#next, this.requests] = [answer.next, answer.requests];
    this.isCut ||= answer.cut;
    if (answer.reports.length === 0) return false;
    const points = this.points.concat(answer.reports.map((it) => Selected.#pointOf(it, now)));
    this.isCut ||= points.length > Selected.MOST_POINTS;
    this.points = points.sort((a, b) => a.time - b.time).slice(-Selected.MOST_POINTS);
    return true;
  }

  static #pointOf({ history, report }, now) {
    const time = report.locTimestamp;
    const remarks = [report.triggerId ?? [], report.ext?.measurementCode ?? []].flat().join(", ");
    return {
      ...positionOf(report),
      // A report without a time counts as new.
      time: Date.parse(time ?? now),
      kind: history ? "history" : "live",
      emergency: report.ext?.reportType === "EMERGENCY",
      title: `${time ? localTime(time) : "no time"}\n${remarks}`,
    };
  }
}

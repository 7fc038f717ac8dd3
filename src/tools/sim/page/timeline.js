
// Adds an HTML or SVG element. Every text goes in as textContent, never as markup.
function add(parent, tag, text = "", attributes = {}) {
  const element = document.createElementNS(parent.namespaceURI, tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.textContent = text;
  return parent.appendChild(element);
}

function clock(time) {
  const [hours, minutes, seconds] = [time / 3600, (time / 60) % 60, time % 60].map(Math.floor);
  const two = (number) => String(number).padStart(2, "0");
  return hours ? `${hours}:${two(minutes)}:${two(seconds)}` : `${minutes}:${two(seconds)}`;
}

// The chart of the link, the backlog and the pages of history. All times are in seconds.
class TimelineChart {
  static ROWS = { marks: 12, link: 36, agent: 76, gaps: 116, backlog: 158, pages: 248, axis: 290 };
  static STEPS = [1, 5, 10, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200];

  constructor(svg, timeline, gaps) {
    // The link may still change after the agent's last act.
    const lasts = [timeline.link.at(-1)?.[0], timeline.pages.at(-1)?.[0], timeline.story.at(-1)?.at];
    Object.assign(this, { svg, timeline, gaps, end: Math.max(1, timeline.end, ...lasts.filter(Number.isFinite)) });
    svg.setAttribute("height", TimelineChart.ROWS.axis + 22);
    this.#draw();
    new ResizeObserver(() => this.#draw()).observe(svg);
  }

  #x = (time) => 2 + ((this.width - 4) * time) / this.end;

  #draw() {
    const { svg, timeline } = this;
    const { ROWS } = TimelineChart;
    // A page in a hidden frame has no width yet.
    if (svg.clientWidth < 40 || svg.clientWidth === this.width) return;
    this.width = svg.clientWidth;
    svg.replaceChildren();
    // Labels lie above all else.
    [this.shapes, this.labels] = [add(svg, "g"), add(svg, "g")];
    this.#drawAxis();
    const beliefs = timeline.on_network.map(([at, isOn]) => [at, isOn ? "on network" : "off network"]);
    this.#drawBand("link", ROWS.link, [[0, "up"], ...timeline.link], (state) => (state === "up" ? "live" : "discarded"));
    this.#drawBand("agent", ROWS.agent, beliefs, (state) => (state === "on network" ? "live" : "history"));
    this.#drawGaps();
    this.#drawBacklog();
    this.#drawPages();
    this.#drawMarks();
  }

  // Writes a label at the first left edge that `leftsFor` offers where it lies between `from` and
  // `to`, and gives its right edge. Where there is no such place, it writes nothing.
  #label(text, y, leftsFor, { from = 0, to = this.width, colour = "muted", halo = true } = {}) {
    const label = add(this.labels, "text", text, { y, fill: `var(--${colour})`, class: halo ? "halo" : "" });
    const width = label.getComputedTextLength();
    const left = leftsFor(width).find((left) => left >= from && left + width <= to);
    if (left === undefined) return label.remove();
    label.setAttribute("x", left);
    return left + width;
  }

  #line(x1, y1, x2, y2, colour, attributes) {
    return add(this.shapes, "line", "", { x1, y1, x2, y2, stroke: `var(--${colour})`, ...attributes });
  }

  #box(x, y, width, height, colour, hint) {
    const box = add(this.shapes, "rect", "", { x, y, width, height, fill: `var(--${colour})` });
    add(box, "title", hint);
    return box;
  }

  #drawAxis() {
    const { link, axis } = TimelineChart.ROWS;
    const least = (this.end * (clock(this.end).length * 8 + 30)) / this.width;
    const step = TimelineChart.STEPS.find((seconds) => seconds >= least) ?? Math.ceil(least / 86400) * 86400;
    let from = 0;
    for (let time = 0; time <= this.end; time += step) {
      const x = this.#x(time);
      this.#line(x, link, x, axis + 4, "grid");
      const within = (width) => [Math.max(1, Math.min(x - width / 2, this.width - width - 1))];
      from = (this.#label(clock(time), axis + 17, within, { from }) ?? from) + 6;
    }
  }

  #drawBand(name, y, changes, colourOf) {
    this.#label(name, y - 6, () => [2]);
    const ground = add(this.shapes, "g");
    changes.forEach(([at, state], index) => {
      const [left, right] = [this.#x(at), this.#x(changes[index + 1]?.[0] ?? this.end)];
      // A short outage in a long log must still show, so it has a least width and lies on top.
      const box = this.#box(left, y, Math.max(right - left, 1), 18, colourOf(state), `${state} from ${clock(at)}`);
      if (colourOf(state) === "live") ground.append(box);
      if (right - left > 20) this.#label(state, y + 13, () => [left + 5], { to: right - 3, colour: "card", halo: false });
    });
  }

  #drawGaps() {
    const y = TimelineChart.ROWS.gaps;
    this.#label(`worst gaps in the server's track${this.gaps.length ? "" : ": none"}`, y - 6, () => [2]);
    this.#line(this.#x(0), y + 18, this.#x(this.end), y + 18, "rule");
    for (const { from, to, text, lacksReports } of this.gaps) {
      const [left, right] = [this.#x(from), this.#x(to)];
      this.#box(left, y, Math.max(right - left, 2), 18, lacksReports ? "lost" : "muted", text);
      const label = lacksReports ? "reports missing" : "nothing to report";
      this.#label(label, y + 13, () => [left + 5], { to: right - 3, colour: "card", halo: false });
    }
  }

  // Heads a row, and gives its scale.
  #addPlot(name, top, bottom, series) {
    const most = series.reduce((greatest, [, value]) => Math.max(greatest, value), 0);
    const peak = `up to ${most.toLocaleString("en")} report${most === 1 ? "" : "s"}`;
    this.#label(`${name}: ${most ? peak : "none"}`, top - 5, () => [2]);
    this.#line(this.#x(0), bottom, this.#x(this.end), bottom, "rule");
    return (value) => bottom - ((bottom - top) * value) / Math.max(most, 1);
  }

  #drawBacklog() {
    const { backlog } = this.timeline;
    const y = this.#addPlot("backlog", TimelineChart.ROWS.backlog, TimelineChart.ROWS.pages - 24, backlog);
    const outline = backlog.map(([at, count]) => `H${this.#x(at).toFixed(1)}V${y(count).toFixed(1)}`);
    const d = `M${this.#x(0)} ${y(0)}${outline.join("")}H${this.#x(this.end)}V${y(0)}`;
    add(this.shapes, "path", "", { d, fill: "var(--history)", "fill-opacity": 0.3, stroke: "var(--history)" });
  }

  #drawPages() {
    const { pages: top, axis } = TimelineChart.ROWS;
    const y = this.#addPlot("pages of history", top, axis, this.timeline.pages);
    for (const [at, reports, hasArrived] of this.timeline.pages) {
      const height = Math.max(axis - y(reports), 2);
      const hint = `A page of ${reports} at ${clock(at)}${hasArrived ? "" : ", which did not arrive"}`;
      this.#box(this.#x(at) - 1.5, axis - height, 3, height, hasArrived ? "history" : "lost", hint);
    }
  }

  // A label goes on whichever side of its line has room. The story has those that get none.
  #drawMarks() {
    const { marks: y, axis } = TimelineChart.ROWS;
    const marks = this.timeline.story.filter(({ mark }) => mark);
    let from = 0;
    marks.forEach(({ at, mark, text }, index) => {
      const [x, colour] = [this.#x(at), mark === "emergency" ? "emergency" : "text"];
      add(this.#line(x, 2, x, axis, colour, { "stroke-dasharray": "3 3" }), "title", text);
      const to = marks[index + 1] ? this.#x(marks[index + 1].at) - 2 : this.width;
      const sides = (width) => [x + 4, x - 4 - width];
      from = Math.max(x, this.#label(mark, y, sides, { from, to, colour, halo: false }) ?? x) + 3;
    });
  }
}

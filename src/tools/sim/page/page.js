// Fills the replay's page. Every text goes in as textContent, never as markup.
(() => {
  const byId = (id) => document.getElementById(id);
  const { title, start, summary, verdicts, path, points, chronicle } = JSON.parse(byId("data").textContent);
  const end = Math.max(chronicle.end, 1);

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

  function fillText() {
    document.title = byId("title").textContent = `Replay of ${title}`;
    byId("span").textContent = `${clock(end)} in virtual time, from ${start.slice(0, 19).replace("T", " ")} UTC`;
    for (const [name, count, meaning] of summary) {
      const cell = add(byId("counts"), "div");
      cell.style.borderColor = `var(--${name}, var(--rule))`;
      add(cell, "b", `${count?.toLocaleString("en") ?? "–"} ${name}`, name === "lost" && count ? { class: "unmet" } : {});
      add(cell, "span", meaning, { class: "muted" });
    }
    for (const [isMet, text] of verdicts) {
      add(byId("verdicts"), "span", `${isMet ? "✓" : "✗"} ${text}`, { class: isMet ? "muted" : "unmet" });
    }
    for (const { at, text } of chronicle.story) {
      const line = add(byId("story"), "li");
      add(line, "span", clock(at), { class: "muted" });
      add(line, "span", text);
    }
    if (chronicle.story.length === 0) add(byId("story"), "p", "The link was up throughout.", { class: "muted" });
  }

  function drawTimeline() {
    const svg = byId("timeline");
    svg.replaceChildren();
    const [left, right] = [70, svg.clientWidth - 16];
    const rows = { marks: 12, link: 22, agent: 44, backlog: 76, pages: 166, axis: 216 };
    svg.setAttribute("height", rows.axis + 20);
    const x = (time) => left + ((right - left) * time) / end;
    const colour = (name) => `var(--${name})`;
    const label = (text, at, y, attributes) => add(svg, "text", text, { x: at, y, fill: colour("muted"), ...attributes });
    const box = (from, y, width, height, fill, hint, attributes) =>
      add(add(svg, "rect", "", { x: from, y, width, height, fill, ...attributes }), "title", hint);

    const steps = [1, 5, 10, 30, 60, 120, 300, 600, 1800, 3600, 7200, 21600, 86400, 604800];
    const step = steps.find((seconds) => x(seconds) - left > 70) ?? end;
    for (let time = 0; time <= end; time += step) {
      add(svg, "line", "", { x1: x(time), x2: x(time), y1: rows.link, y2: rows.axis + 4, stroke: colour("grid") });
      label(clock(time), x(time), rows.axis + 17, { "text-anchor": "middle" });
    }

    function band(name, y, changes, colourOf) {
      label(name, 0, y + 13);
      changes.forEach(([from, state], index) => {
        const width = x(changes[index + 1]?.[0] ?? end) - x(from);
        box(x(from), y, width, 18, colour(colourOf(state)), `${state} from ${clock(from)}`, { opacity: 0.85 });
        if (width > state.length * 8 + 8) label(state, x(from) + 6, y + 13, { fill: colour("card") });
      });
    }
    band("link", rows.link, [[0, "up"], ...chronicle.link], (state) => (state === "up" ? "live" : "discarded"));
    const beliefs = chronicle.on_network.map(([at, isOn]) => [at, isOn ? "on network" : "off network"]);
    band("agent", rows.agent, beliefs, (state) => (state === "on network" ? "live" : "history"));

    // Gives the row's scale.
    function plot(name, top, height, series) {
      const most = series.reduce((greatest, [, value]) => Math.max(greatest, value), 0);
      label(name, 0, top + height / 2 + 8);
      if (most) label(most.toLocaleString("en"), left - 6, top + 6, { "text-anchor": "end" });
      add(svg, "line", "", { x1: left, x2: right, y1: top + height, y2: top + height, stroke: colour("rule") });
      return (value) => top + height * (1 - value / Math.max(most, 1));
    }
    const backlogY = plot("backlog", rows.backlog, 76, chronicle.backlog);
    const outline = chronicle.backlog.map(([at, count]) => `H${x(at).toFixed(1)}V${backlogY(count).toFixed(1)}`);
    const d = `M${left} ${backlogY(0)}${outline.join("")}H${right}V${backlogY(0)}`;
    add(svg, "path", "", { d, fill: colour("history"), "fill-opacity": 0.3, stroke: colour("history") });

    const pageY = plot("pages", rows.pages, rows.axis - rows.pages, chronicle.pages);
    for (const [at, reports, hasArrived] of chronicle.pages) {
      const height = Math.max(rows.axis - pageY(reports), 2);
      const hint = `${reports} report${reports === 1 ? "" : "s"} at ${clock(at)}${hasArrived ? "" : ", which did not arrive"}`;
      box(x(at) - 1.5, rows.axis - height, 3, height, colour(hasArrived ? "history" : "lost"), hint);
    }

    // A label goes on whichever side of its line has room.
    const marks = chronicle.story.filter(({ mark }) => mark);
    let taken = 0;
    marks.forEach(({ at, mark, text }, index) => {
      const stroke = colour(mark === "emergency" ? "emergency" : "text");
      const line = { x1: x(at), x2: x(at), y1: 2, y2: rows.axis, stroke, "stroke-dasharray": "3 3" };
      add(add(svg, "line", "", line), "title", text);
      const width = mark.length * 7.5;
      const fitsRight = x(at) + width < (marks[index + 1] ? x(marks[index + 1].at) : right);
      if (fitsRight) label(mark, x(at) + 4, rows.marks, { fill: stroke });
      else if (x(at) - width > taken) label(mark, x(at) - 4, rows.marks, { fill: stroke, "text-anchor": "end" });
      taken = x(at) + (fitsRight ? width : 0);
    });
  }

  fillText();
  drawTrack(byId("track"), {
    path,
    points: points.map(([[lon, lat], kind, emergency, time, triggers]) => {
      return { lon, lat, kind, emergency, title: `${time}\n${kind}: ${triggers.join(", ")}` };
    }),
  });
  drawTimeline();
  addEventListener("resize", drawTimeline);
})();

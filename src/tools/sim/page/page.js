
// Fills the replay's page.
(() => {
  const byId = (id) => document.getElementById(id);
  const { title, start, summary, verdicts, path, points, timeline, gaps, tiles } = JSON.parse(byId("data").textContent);
  const { end } = new TimelineChart(byId("timeline"), timeline, gaps);

  function fillText() {
    document.title = byId("title").textContent = `Replay of ${title}`;
    byId("span").textContent = `${clock(end)} in virtual time, from ${start.slice(0, 19).replace("T", " ")} UTC`;
    // The counts of reports come first, and the figures from `stale` on.
    const firstFigure = summary.findIndex(([name]) => name === "stale");
    summary.forEach(([name, value, isInSeconds, meaning], index) => {
      const cell = add(byId(index < firstFigure ? "counts" : "figures"), "div");
      cell.style.borderColor = `var(--${name}, var(--rule))`;
      add(cell, "span", name, { class: "name" });
      const number = value?.toLocaleString("en", { maximumFractionDigits: value < 100 ? 3 : 0 });
      const text = number ? `${number}${isInSeconds ? " s" : ""}` : "–";
      add(cell, "b", text, name === "lost" && value ? { class: "unmet" } : {});
      add(cell, "span", meaning, { class: "muted" });
    });
    for (const [isMet, text] of verdicts.toSorted(([a], [b]) => a - b)) {
      add(byId("verdicts"), "li", `${isMet ? "✓" : "✗"} ${text}`, { class: isMet ? "muted" : "unmet" });
    }
    for (const { text, lacksReports } of gaps) add(byId("gaps"), "p", text, lacksReports ? { class: "unmet" } : {});
    for (const { at, text } of timeline.story) {
      const line = add(byId("story"), "li");
      add(line, "span", clock(at), { class: "muted" });
      add(line, "span", text);
    }
    if (timeline.story.length === 0) add(byId("story"), "p", "The link was up throughout.", { class: "muted" });
  }

  fillText();
  new TrackMap(byId("track"), tiles).draw({
    path,
    points: points.map(([[lon, lat], kind, emergency, time, triggers]) => {
      return { lon, lat, kind, emergency, title: `${time}\n${kind}: ${triggers.join(", ")}` };
    }),
  });
})();

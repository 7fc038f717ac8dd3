// drawTrack(element, { path, points }) draws a track without a map, north up. Call it again to redraw.
//   path:   optional [[lon, lat], ...], a thin line under the points
//   points: [{ lon, lat, kind, emergency, title }], where kind is one of KINDS
"use strict";

const drawTrack = (() => {
  const METRES_PER_DEGREE = 111195;
  const SMALLEST_SPAN_M = 100;
  const MARGIN_PX = 36;
  const HOVER_PX = 12;

  const polygon = (...corners) => (pen, x, y, r) => {
    corners.forEach(([dx, dy], i) => pen[i ? "lineTo" : "moveTo"](x + dx * r, y + dy * r));
    pen.closePath();
  };
  const circle = (pen, x, y, r) => pen.arc(x, y, r, 0, 2 * Math.PI);
  const cross = (pen, x, y, r) => {
    for (const dy of [r, -r]) {
      pen.moveTo(x - r, y - dy);
      pen.lineTo(x + r, y + dy);
    }
  };

  // In the order of drawing, so that what needs attention lies on top.
  const KINDS = {
    live: { shape: circle },
    history: { shape: polygon([0, -1.3], [1.3, 0], [0, 1.3], [-1.3, 0]) },
    stored: { shape: polygon([-0.9, -0.9], [0.9, -0.9], [0.9, 0.9], [-0.9, 0.9]) },
    discarded: { shape: polygon([0, 1.2], [-1.2, -0.9], [1.2, -0.9]) },
    lost: { shape: cross, isOutline: true },
    emergency: { shape: (pen, x, y, r) => circle(pen, x, y, r + 3.5), isOutline: true },
  };
  const isOf = (point, kind) => (kind === "emergency" ? point.emergency : point.kind === kind);
  const views = new WeakMap();

  function add(parent, tag, className = "") {
    return parent.appendChild(Object.assign(document.createElement(tag), { className }));
  }

  // A cleared canvas, sharp on any screen, that is drawn on in CSS pixels.
  function penOf(canvas, width, height) {
    const ratio = window.devicePixelRatio || 1;
    Object.assign(canvas, { width: width * ratio, height: height * ratio });
    const pen = canvas.getContext("2d");
    pen.scale(ratio, ratio);
    return pen;
  }

  // The track is cut open at the widest gap in longitude, which need not be the antimeridian.
  function longitudes(places) {
    const sorted = Float64Array.from(places, ([lon]) => lon).sort();
    let [west, gap] = [sorted[0], sorted[0] + 360 - sorted.at(-1)];
    for (let i = 1; i < sorted.length; i++) {
      if (sorted[i] - sorted[i - 1] > gap) [west, gap] = [sorted[i], sorted[i] - sorted[i - 1]];
    }
    return { west, span: 360 - gap };
  }

  // Equirectangular, true to scale at the middle latitude.
  function fit(places, width, height) {
    const { west, span } = longitudes(places);
    const south = places.reduce((least, [, lat]) => Math.min(least, lat), 90);
    const north = places.reduce((most, [, lat]) => Math.max(most, lat), -90);
    const middle = (south + north) / 2;
    const squeeze = Math.cos((middle * Math.PI) / 180);
    const need = (degrees, pixels) =>
      Math.max(degrees * METRES_PER_DEGREE, SMALLEST_SPAN_M) / Math.max(pixels - 2 * MARGIN_PX, 1);
    const metresPerPixel = Math.max(need(span * squeeze, width), need(north - south, height));
    const scale = METRES_PER_DEGREE / metresPerPixel;
    const project = (lon, lat) => [
      width / 2 + (lon - west + (lon < west ? 360 : 0) - span / 2) * squeeze * scale,
      height / 2 - (lat - middle) * scale,
    ];
    return { project, metresPerPixel };
  }

  function stroke(pen, colour, width, ...lines) {
    Object.assign(pen, { strokeStyle: colour, lineWidth: width, lineJoin: "round" });
    pen.beginPath();
    for (const line of lines) line.forEach(([x, y], i) => pen[i ? "lineTo" : "moveTo"](x, y));
    pen.stroke();
  }

  function mark(pen, kind, colour, x, y, radius) {
    Object.assign(pen, { fillStyle: colour, strokeStyle: colour, lineWidth: 1.6 });
    pen.beginPath();
    KINDS[kind].shape(pen, x, y, radius);
    pen[KINDS[kind].isOutline ? "stroke" : "fill"]();
  }

  // The longest round distance that fits in 140 pixels: the scale bar, and a cell of the grid.
  function scaleStep(metresPerPixel) {
    const most = 140 * metresPerPixel;
    const power = 10 ** Math.floor(Math.log10(most));
    const metres = [5, 2, 1].map((n) => n * power).find((m) => m <= most) ?? power;
    const label = metres < 1000 ? `${metres} m` : `${(metres / 1000).toLocaleString("en")} km`;
    return { pixels: metres / metresPerPixel, label };
  }

  function drawGrid(pen, colour, step, width, height) {
    for (let x = 16; x < width; x += step) stroke(pen, colour, 1, [[x, 0], [x, height]]);
    for (let y = height - 14; y > 0; y -= step) stroke(pen, colour, 1, [[0, y], [width, y]]);
  }

  function drawScale(pen, colour, { pixels, label }, width, height) {
    const [left, right, y] = [16, 16 + pixels, height - 14];
    stroke(pen, colour, 1.5, [[left, y - 5], [left, y], [right, y], [right, y - 5]]);
    const x = width - 20;
    stroke(pen, colour, 1.5, [[x, 44], [x, 28]], [[x - 4, 33], [x, 28], [x + 4, 33]]);
    pen.fillStyle = colour;
    pen.fillText(label, (left + right) / 2, y - 6);
    pen.fillText("N", x, 23);
  }

  // Marks of one kind that would cover each other are drawn once, which keeps 50,000 quick.
  function drawPoints(pen, colourOf, placed) {
    const radius = placed.length > 2000 ? 2.2 : placed.length > 300 ? 3 : 4;
    for (const kind of Object.keys(KINDS)) {
      const [colour, taken] = [colourOf(kind), new Set()];
      const cell = kind === "emergency" ? 6 : 1.5;
      for (const { point, x, y } of placed) {
        const spot = Math.round(x / cell) * 65536 + Math.round(y / cell);
        if (!isOf(point, kind) || taken.has(spot)) continue;
        taken.add(spot);
        mark(pen, kind, colour, x, y, radius);
      }
    }
  }

  function drawLegend({ legend, canvas, points }, colourOf) {
    legend.replaceChildren();
    for (const kind of Object.keys(KINDS)) {
      const count = points.filter((point) => isOf(point, kind)).length;
      if (count === 0) continue;
      const item = add(legend, "li");
      mark(penOf(add(item, "canvas"), 18, 18), kind, colourOf(kind), 9, 9, 4);
      item.append(`${kind} `);
      add(item, "span", "muted").textContent = count.toLocaleString("en");
    }
    const counts = Array.from(legend.children, (item) => item.textContent).join(", ");
    canvas.setAttribute("aria-label", `Track: ${counts || "no positions"}`);
  }

  function paint(view) {
    const { clientWidth: width, clientHeight: height } = view.plot;
    const style = getComputedStyle(view.plot);
    const colourOf = (name) => style.getPropertyValue(`--${name}`);
    const pen = penOf(view.canvas, width, height);
    Object.assign(pen, { font: "12px system-ui, sans-serif", textAlign: "center" });
    drawLegend(view, colourOf);
    view.placed = [];
    const places = view.path.concat(view.points.map(({ lon, lat }) => [lon, lat]));
    if (places.length === 0) {
      pen.fillStyle = colourOf("muted");
      return pen.fillText("No positions", width / 2, height / 2);
    }
    const { project, metresPerPixel } = fit(places, width, height);
    const step = scaleStep(metresPerPixel);
    view.placed = view.points.map((point) => {
      const [x, y] = project(point.lon, point.lat);
      return { point, x, y };
    });
    drawGrid(pen, colourOf("grid"), step.pixels, width, height);
    stroke(pen, colourOf("path"), 1, view.path.map(([lon, lat]) => project(lon, lat)));
    drawPoints(pen, colourOf, view.placed);
    drawScale(pen, colourOf("muted"), step, width, height);
  }

  function hover({ plot, tip, placed }, { offsetX, offsetY }) {
    let [nearest, least] = [null, HOVER_PX];
    for (const candidate of placed) {
      const distance = Math.hypot(candidate.x - offsetX, candidate.y - offsetY);
      if (distance <= least) [nearest, least] = [candidate, distance];
    }
    tip.hidden = !nearest?.point.title;
    if (tip.hidden) return;
    tip.textContent = nearest.point.title;
    const left = Math.min(nearest.x - tip.offsetWidth / 2, plot.clientWidth - tip.offsetWidth - 4);
    const above = nearest.y - tip.offsetHeight - 10;
    tip.style.left = `${Math.max(left, 4)}px`;
    tip.style.top = `${above > 0 ? above : nearest.y + 10}px`;
  }

  function build(element) {
    element.replaceChildren();
    const plot = add(element, "div", "track-plot");
    const [canvas, tip] = [add(plot, "canvas"), add(plot, "div", "track-tip")];
    const view = { plot, canvas, tip, legend: add(element, "ul", "track-legend") };
    tip.hidden = true;
    canvas.setAttribute("role", "img");
    canvas.onpointermove = canvas.onpointerdown = (event) => hover(view, event);
    canvas.onpointerleave = () => (tip.hidden = true);
    new ResizeObserver(() => paint(view)).observe(plot);
    matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => paint(view));
    views.set(element, view);
    return view;
  }

  return (element, { path, points } = {}) => {
    const isPlace = (lon, lat) => Number.isFinite(lon) && Number.isFinite(lat);
    const view = views.get(element) ?? build(element);
    view.path = (path ?? []).filter(([lon, lat]) => isPlace(lon, lat));
    view.points = (points ?? []).filter(({ lon, lat }) => isPlace(lon, lat));
    paint(view);
  };
})();

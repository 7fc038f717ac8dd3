
// A map of a track and of devices, north up. It fits what it shows until the reader zooms or drags.
class TrackMap {
  static HOVER_PX = 14;
  static MOST_NAMES = 60;

  // Gets the device whose mark was pressed.
  onPick = () => {};
  #path = [];
  #points = [];
  #devices = [];
  // The marks that are in view, each with its pixel.
  #placed = [];
  #viewport = null;
  #isFitted = true;

  // tiles: see TileLayer
  constructor(element, tiles) {
    element.replaceChildren();
    const bar = addElement(element, "div", "track-bar");
    this.plot = addElement(element, "div", "track-plot");
    this.tiles = new TileLayer(this.plot, bar, tiles, () => this.#paint());
    this.canvas = addElement(this.plot, "canvas");
    this.canvas.setAttribute("role", "img");
    this.ends = ["Start", "End"].map((name) => {
      const end = addElement(this.plot, "div", `track-${name.toLowerCase()}`);
      addElement(end, "span", "", name);
      return end;
    });
    this.tip = Object.assign(addElement(this.plot, "div", "track-tip"), { hidden: true });
    this.legend = addElement(element, "div", "track-legend");
    this.#addZoomButtons(addElement(bar, "span", "track-zoom"));
    this.#followPointers();
    new ResizeObserver(() => this.#paint()).observe(this.plot);
    matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => this.#paint());
  }

  // path:    [[lon, lat], ...] from start to end, a thin line
  // points:  [{ lon, lat, kind, emergency, title }], where kind is one of Pen.REPORTS
  // devices: [{ lon, lat, kind, name, remark, title, isSelected, isUrgent }], most urgent first;
  //          kind is one of Pen.DEVICES, and the urgent are always named, with their remarks
  // What is left out stays as it is.
  draw({ path, points, devices }) {
    const located = (things) =>
      things
        .filter(({ lon, lat }) => Number.isFinite(lon) && Number.isFinite(lat))
        .map((thing) => ({ ...thing, place: Viewport.placeOf(thing.lon, thing.lat) }));
    if (path) this.#path = located(path.map(([lon, lat]) => ({ lon, lat }))).map(({ place }) => place);
    if (points) this.#points = located(points);
    if (devices) this.#devices = located(devices);
    this.#paint();
  }

  fit() {
    this.#isFitted = true;
    this.#paint();
  }

  #move(change) {
    if (!this.#viewport) return;
    [this.#viewport, this.#isFitted, this.tip.hidden] = [change(this.#viewport), false, true];
    this.#paint();
  }

  // The track and its device if there is one, or else all devices.
  #placesToFit() {
    const selected = this.#devices.filter((device) => device.isSelected);
    const track = this.#path.concat(this.#points.concat(selected).map(({ place }) => place));
    return track.length > 0 ? track : this.#devices.map(({ place }) => place);
  }

  #paint() {
    const { clientWidth: width, clientHeight: height } = this.plot;
    if (width === 0 || height === 0) return;
    if (this.#isFitted) {
      const places = this.#placesToFit();
      this.#viewport = places.length > 0 ? Viewport.fitting(places, width, height) : null;
    }
    const viewport = (this.#viewport = this.#viewport?.resized(width, height));
    const pen = new Pen(this.canvas, width, height);
    this.plot.classList.toggle("moved", !this.#isFitted);
    this.fitButton.disabled = this.#isFitted;
    this.tiles.show(viewport);
    this.#showLegend();
    this.#showEnds(viewport);
    this.#placed = [];
    if (!viewport) return pen.text("No positions", "muted", width / 2, height / 2);
    if (!this.tiles.isOn) pen.grid(viewport.metresPerPixel);
    pen.scaleAndNorth(viewport.metresPerPixel);
    this.#drawPath(pen, viewport);
    const [points, devices] = [this.#points, this.#devices].map((things) =>
      things.flatMap((thing) => {
        const [x, y] = viewport.project(thing.place);
        if (thing.kind === "alarm" && !viewport.contains(x, y)) return TrackMap.#atEdge(thing, x, y, viewport);
        return viewport.contains(x, y, 10) ? { thing, x, y } : [];
      }),
    );
    this.#drawPoints(pen, points);
    this.#drawDevices(pen, devices);
    this.#placed = devices.concat(points);
  }

  // The line breaks where it leaves one side of the world for the other.
  #drawPath(pen, viewport) {
    const lines = [];
    for (const pixel of this.#path.map((place) => viewport.project(place))) {
      const line = lines.at(-1);
      if (line && Math.abs(pixel[0] - line.at(-1)[0]) <= viewport.scale / 2) line.push(pixel);
      else lines.push([pixel]);
    }
    pen.lines(this.tiles.isOn ? "muted" : "path", this.tiles.isOn ? 1.5 : 1, lines);
  }

  static #isOf = (thing, kind) => (kind === "emergency" ? thing.emergency : thing.kind === kind);

  // Marks of one kind that would cover each other are drawn once, which keeps 50,000 quick.
  #drawPoints(pen, points) {
    const radius = points.length > 2000 ? 2.2 : points.length > 300 ? 3 : 4;
    for (const [kind, style] of Object.entries(Pen.REPORTS)) {
      const [taken, cell] = [new Set(), kind === "emergency" ? 9 : 1.5];
      for (const { thing, x, y } of points) {
        const spot = Math.round(x / cell) * 65536 + Math.round(y / cell);
        if (!TrackMap.#isOf(thing, kind) || taken.has(spot)) continue;
        taken.add(spot);
        pen.mark(style, x, y, radius);
      }
    }
  }

  // An alarm that is out of view stands at the edge, with an arrow towards its place.
  static #atEdge(thing, x, y, { width, height }) {
    const [dx, dy] = [x - width / 2, y - height / 2];
    const share = Math.min((width / 2 - 14) / Math.abs(dx), (height / 2 - 14) / Math.abs(dy));
    const arrow = "→↘↓↙←↖↑↗".at(Math.round((Math.atan2(dy, dx) * 4) / Math.PI));
    return { thing, x: width / 2 + dx * share, y: height / 2 + dy * share, arrow };
  }

  // In a crowd only those that need attention are large and named.
  #drawDevices(pen, devices) {
    const standsOut = ({ thing }) => thing.isUrgent || thing.isSelected || thing.kind === "overdue";
    const candidates = devices.length > TrackMap.MOST_NAMES ? devices.filter(standsOut) : devices;
    const prominent = candidates.toSorted((a, b) => b.thing.isUrgent - a.thing.isUrgent).slice(0, TrackMap.MOST_NAMES);
    for (const mark of devices.toReversed()) {
      pen.mark(Pen.DEVICES[mark.thing.kind], mark.x, mark.y, prominent.includes(mark) ? 6 : 3.5);
    }
    const ends = this.ends.filter((end) => !end.hidden).map((end) => {
      const [plot, label] = [this.canvas, end.firstChild].map((element) => element.getBoundingClientRect());
      return [label.left - plot.left, label.top - plot.top, label.right - plot.left, label.bottom - plot.top];
    });
    const names = new Names(pen, prominent, ends);
    const isAtOwnAlarm = ({ thing, x, y }) =>
      prominent.some((it) => it.thing.kind === "alarm" && it.thing.number === thing.number && Math.hypot(it.x - x, it.y - y) < 10);
    for (const mark of prominent.filter((it) => it.thing.remark || !isAtOwnAlarm(it))) {
      if (mark.thing.isUrgent) names.addUrgent(mark);
      // At the end of its track, the selected device's name would only cover the track.
      else if (!mark.thing.isSelected || String(mark.thing.place) !== String(this.#path.at(-1))) names.addPlain(mark);
    }
    if (names.written.length > 0) this.canvas.ariaLabel += `. Named: ${names.written.join("; ")}`;
  }

  #showEnds(viewport) {
    const [first, last] = [this.#path[0], this.#path.at(-1)];
    const upper = first && first[1] > last[1] ? 1 : 0;
    [first, last].forEach((place, index) => {
      const [end, pixel] = [this.ends[index], place && viewport?.project(place)];
      end.hidden = !pixel || !viewport.contains(...pixel);
      end.classList.toggle("upper", index === upper);
      if (pixel) Object.assign(end.style, { left: `${pixel[0]}px`, top: `${pixel[1]}px` });
    });
  }

  #showLegend() {
    this.legend.replaceChildren();
    const groups = [["Devices", Pen.DEVICES, this.#devices], ["Track", Pen.REPORTS, this.#points]];
    const described = groups.filter(([, , things]) => things.length > 0).map(([heading, kinds, things]) => {
      const line = addElement(this.legend, "p");
      // Alone, a group needs no heading.
      if (this.#devices.length > 0 && this.#points.length > 0) addElement(line, "span", "muted", heading);
      const counts = Object.entries(kinds).flatMap(([kind, style]) => {
        const { length } = things.filter((thing) => TrackMap.#isOf(thing, kind));
        if (length === 0) return [];
        const item = addElement(line, "span");
        new Pen(addElement(item, "canvas"), 18, 18).mark(style, 9, 9, 4.5);
        item.append(`${kind} `);
        addElement(item, "span", "muted", length.toLocaleString("en"));
        return item.textContent;
      });
      return `${heading}: ${counts.join(", ")}`;
    });
    this.canvas.setAttribute("aria-label", described.join(". ") || "Track: no positions");
  }

  #addZoomButtons(group) {
    const add = (text, title, onclick) =>
      Object.assign(addElement(group, "button", "", text), { title, ariaLabel: title, onclick });
    add("+", "Zoom in", () => this.#move((viewport) => viewport.zoomed(2)));
    add("−", "Zoom out", () => this.#move((viewport) => viewport.zoomed(0.5)));
    this.fitButton = add("Fit", "Fit the map to what it shows", () => this.fit());
  }

  // One pointer drags, and two pinch. The wheel zooms only with Ctrl, and else scrolls the page.
  #followPointers() {
    const { canvas } = this;
    const pressed = new Map();
    const pixelOf = (event) => [event.offsetX, event.offsetY];
    const distance = ([ax, ay], [bx, by]) => Math.hypot(ax - bx, ay - by);
    let isDragging = false;
    canvas.onpointerdown = (event) => {
      if (event.button !== 0) return;
      pressed.set(event.pointerId, pixelOf(event));
      canvas.setPointerCapture(event.pointerId);
      isDragging = false;
      this.#showTip(this.#nearest(pixelOf(event)));
    };
    canvas.onpointermove = (event) => {
      const [from, to] = [pressed.get(event.pointerId), pixelOf(event)];
      if (!from) return this.#showTip(this.#nearest(to));
      const other = Array.from(pressed.values()).find((pixel) => pixel !== from);
      // One finger scrolls the page, until the map has been zoomed.
      const scrolls = event.pointerType === "touch" && this.#isFitted && !other;
      if (scrolls || (!isDragging && distance(from, to) < 5)) return;
      isDragging = true;
      pressed.set(event.pointerId, to);
      if (other) this.#move((it) => it.zoomed((distance(to, other) + 1) / (distance(from, other) + 1), ...other));
      else this.#move((it) => it.panned(to[0] - from[0], to[1] - from[1]));
    };
    canvas.onpointerup = canvas.onpointercancel = (event) => pressed.delete(event.pointerId);
    canvas.onpointerleave = (event) => event.pointerType === "mouse" && this.#showTip(null);
    canvas.onclick = (event) => {
      const thing = !isDragging && this.#nearest(pixelOf(event))?.thing;
      if (!thing || !(thing.kind in Pen.DEVICES) || thing.isSelected) return;
      this.#showTip(null);
      this.onPick(thing);
    };
    canvas.ondblclick = (event) => this.#move((it) => it.zoomed(2, ...pixelOf(event)));
    const onWheel = (event) => {
      if (!event.ctrlKey) return;
      event.preventDefault();
      this.#move((it) => it.zoomed(2 ** (-event.deltaY / 200), ...pixelOf(event)));
    };
    canvas.addEventListener("wheel", onWheel, { passive: false });
  }

  #nearest([x, y]) {
    let [nearest, least] = [null, TrackMap.HOVER_PX];
    for (const mark of this.#placed) {
      const distance = Math.hypot(mark.x - x, mark.y - y);
      if (distance < least) [nearest, least] = [mark, distance];
    }
    return nearest;
  }

  #showTip(mark) {
    const { plot, tip } = this;
    tip.hidden = !mark;
    if (!mark) return;
    tip.textContent = mark.thing.title;
    const left = Math.min(mark.x - tip.offsetWidth / 2, plot.clientWidth - tip.offsetWidth - 4);
    const above = mark.y - tip.offsetHeight - 10;
    tip.style.left = `${Math.max(left, 4)}px`;
    tip.style.top = `${above > 0 ? above : mark.y + 10}px`;
  }
}

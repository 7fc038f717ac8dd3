
// Draws a map's marks on a cleared canvas, in CSS pixels, sharp on any screen.
class Pen {
  static polygon = (...corners) => (context, x, y, r) => {
    corners.forEach(([dx, dy], i) => context[i ? "lineTo" : "moveTo"](x + dx * r, y + dy * r));
    context.closePath();
  };
  static circle = (context, x, y, r) => context.arc(x, y, r, 0, 2 * Math.PI);
  static square = Pen.polygon([-0.9, -0.9], [0.9, -0.9], [0.9, 0.9], [-0.9, 0.9]);
  static cross = (context, x, y, r) => {
    for (const dy of [r, -r]) {
      context.moveTo(x - r, y - dy);
      context.lineTo(x + r, y + dy);
    }
  };
  static target = (context, x, y, r) => {
    for (const radius of [1.7 * r, 1.3 * r, 0.3 * r]) {
      context.moveTo(x + radius, y);
      Pen.circle(context, x, y, radius);
    }
  };

  // Both in the order of drawing, so that what needs attention lies on top.
  static REPORTS = {
    live: { colour: "live", shape: Pen.circle },
    history: { colour: "history", shape: Pen.polygon([0, -1.3], [1.3, 0], [0, 1.3], [-1.3, 0]) },
    stored: { colour: "stored", shape: Pen.square },
    discarded: { colour: "discarded", shape: Pen.polygon([0, 1.2], [-1.2, -0.9], [1.2, -0.9]) },
    lost: { colour: "lost", shape: Pen.cross, isOutline: true },
    emergency: { colour: "emergency", shape: (context, x, y, r) => Pen.circle(context, x, y, r + 3.5), isOutline: true },
  };
  static DEVICES = {
    "not registered": { colour: "discarded", shape: Pen.square, hasRim: true },
    "in contact": { colour: "stored", shape: Pen.circle, hasRim: true },
    "stale position": { colour: "history", shape: Pen.circle, isOutline: true },
    overdue: { colour: "overdue", shape: Pen.polygon([0, -1.4], [1.3, 1], [-1.3, 1]), hasRim: true },
    "in emergency": { colour: "emergency", shape: Pen.star(8, 1.7, 0.95), hasRim: true },
    alarm: { colour: "emergency", shape: Pen.target, isOutline: true },
  };

  static star(points, outer, inner) {
    const corner = (_, i) => [Math.sin, Math.cos].map((f) => f((i * Math.PI) / points) * (i % 2 ? inner : outer));
    return Pen.polygon(...Array.from({ length: 2 * points }, corner));
  }

  #colours = new Map();

  constructor(canvas, width, height) {
    const ratio = window.devicePixelRatio || 1;
    Object.assign(canvas, { width: width * ratio, height: height * ratio });
    Object.assign(this, { width, height, context: canvas.getContext("2d") });
    this.context.scale(ratio, ratio);
    Object.assign(this.context, { font: "12px system-ui, sans-serif", lineJoin: "round" });
  }

  // A colour of style.css, in the scheme that holds now.
  colour(name) {
    if (!this.#colours.has(name)) {
      this.#colours.set(name, getComputedStyle(document.documentElement).getPropertyValue(`--${name}`));
    }
    return this.#colours.get(name);
  }

  lines(colour, width, lines) {
    const { context } = this;
    Object.assign(context, { strokeStyle: this.colour(colour), lineWidth: width });
    context.beginPath();
    for (const line of lines) line.forEach(([x, y], i) => context[i ? "lineTo" : "moveTo"](x, y));
    context.stroke();
  }

  mark({ colour, shape, isOutline, hasRim }, x, y, radius) {
    const { context } = this;
    context.beginPath();
    shape(context, x, y, radius);
    context.fillStyle = this.colour(colour);
    context.strokeStyle = this.colour(hasRim ? "card" : colour);
    context.lineWidth = hasRim ? 3 : 1.6;
    if (isOutline || hasRim) context.stroke();
    if (!isOutline) context.fill();
  }

  // With a halo, to be legible on tiles and marks.
  text(text, colour, x, y, textAlign = "center") {
    const style = { textAlign, fillStyle: this.colour(colour), strokeStyle: this.colour("card"), lineWidth: 3.5 };
    Object.assign(this.context, style);
    this.context.strokeText(text, x, y);
    this.context.fillText(text, x, y);
  }

  // A cell of the grid is as wide as the scale bar.
  grid(metresPerPixel) {
    const [lines, step] = [[], Pen.#roundMetres(metresPerPixel) / metresPerPixel];
    for (let x = 16; x < this.width; x += step) lines.push([[x, 0], [x, this.height]]);
    for (let y = this.height - 10; y > 0; y -= step) lines.push([[0, y], [this.width, y]]);
    this.lines("grid", 1, lines);
  }

  scaleAndNorth(metresPerPixel) {
    const metres = Pen.#roundMetres(metresPerPixel);
    const [left, right, y, x] = [16, 16 + metres / metresPerPixel, this.height - 10, this.width - 16];
    const bar = [[left, y - 5], [left, y], [right, y], [right, y - 5]];
    const lines = [bar, [[x, 38], [x, 24]], [[x - 4, 29], [x, 24], [x + 4, 29]]];
    this.lines("card", 4, lines);
    this.lines("text", 1.2, lines);
    const label = metres < 1000 ? `${metres} m` : `${(metres / 1000).toLocaleString("en")} km`;
    this.text(label, "text", (left + right) / 2, y - 6);
    this.text("N", "text", x, 19);
  }

  // The longest round distance that fits in 140 pixels.
  static #roundMetres(metresPerPixel) {
    const most = 140 * metresPerPixel;
    const power = 10 ** Math.floor(Math.log10(most));
    return [5, 2, 1].map((n) => n * power).find((metres) => metres <= most) ?? power;
  }
}

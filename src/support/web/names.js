
// Writes names beside a map's marks, where each is whole and covers no other. A box is
// [left, top, right, bottom].
class Names {
  static LETTERS = 24;
  static ROW_PX = 18;

  // The texts that found room.
  written = [];

  // `reserved` has boxes to keep clear, besides the marks.
  constructor(pen, marks, reserved) {
    this.pen = pen;
    this.taken = [...reserved];
    this.marks = marks.map(({ x, y }) => [x - 6, y - 6, x + 6, y + 6]);
  }

  // Left or right of the mark, or not at all.
  addPlain({ thing, x, y }) {
    const text = Names.#shortened(thing.name);
    const box = this.#boxes(text, x, y, [0]).find((box) => this.#isFree(box, this.marks));
    if (box) this.#write(text, box, "text", "card");
  }

  // At the nearest free place, with a line to the mark. In a crowd it covers other marks.
  addUrgent({ thing, x, y, arrow }) {
    const text = [arrow, Names.#shortened(thing.name), thing.remark && `· ${thing.remark}`].filter(Boolean).join(" ");
    const count = 2 * Math.ceil(this.pen.height / Names.ROW_PX);
    const rows = Array.from({ length: count }, (_, index) => (index % 2 ? -(index + 1) / 2 : index / 2));
    const boxes = this.#boxes(text, x, y, rows);
    const box = boxes.slice(0, 14).find((box) => this.#isFree(box, this.marks)) ?? boxes.find((box) => this.#isFree(box, []));
    if (!box) return;
    const { context } = this.pen;
    // Below what is there, so that the line crosses out no name.
    context.globalCompositeOperation = "destination-over";
    this.pen.lines("emergency", 1.5, [[[x, y], [Math.max(box[0], Math.min(x, box[2])), box[1] + 8]]]);
    context.globalCompositeOperation = "source-over";
    this.#write(text, box, ...(thing.kind === "alarm" ? ["card", "emergency"] : ["emergency", "card"]));
  }

  static #shortened(name) {
    const letters = Array.from(name);
    return letters.length > Names.LETTERS ? `${letters.slice(0, Names.LETTERS - 1).join("")}…` : name;
  }

  // Above and below the mark's own row, a box is moved sideways until it is on the map.
  #boxes(text, x, y, rows) {
    const width = this.pen.context.measureText(text).width + 6;
    return rows.flatMap((row) =>
      [x + 14, x - 14 - width].map((beside) => {
        const left = row === 0 ? beside : Math.max(3, Math.min(beside, this.pen.width - width - 3));
        const top = y - 8 + row * Names.ROW_PX;
        return [left, top, left + width, top + 16];
      }),
    );
  }

  #isFree([left, top, right, bottom], others) {
    const covers = (box) => left < box[2] && right > box[0] && top < box[3] && bottom > box[1];
    const isOnMap = left > 2 && top > 2 && right < this.pen.width - 2 && bottom < this.pen.height - 2;
    return isOnMap && !this.taken.some(covers) && !others.some(covers);
  }

  #write(text, box, ink, paper) {
    const [{ context }, [left, top, right, bottom]] = [this.pen, box];
    context.fillStyle = this.pen.colour(paper);
    context.fillRect(left, top, right - left, bottom - top);
    Object.assign(context, { fillStyle: this.pen.colour(ink), textAlign: "left" });
    context.fillText(text, left + 3, top + 12);
    this.taken.push(box);
    this.written.push(text);
  }
}


// A list in which only what has changed is touched: a row that is replaced or moved loses its click
// and its focus.
class Rows {
  #rows = new Map();

  // build(item, key) fills a new row, and gives its parts by name.
  constructor(list, build) {
    Object.assign(this, { list, build });
  }

  // rows: [[key, { part: text }]]. Gives the parts of each row, by key.
  show(rows) {
    const keys = new Set(rows.map(([key]) => key));
    for (const [key, { item }] of this.#rows) {
      if (!keys.has(key) && this.#rows.delete(key)) item.remove();
    }
    const focused = document.activeElement;
    let next = this.list.firstChild;
    for (const [key, texts] of rows) {
      const row = this.#rows.get(key) ?? this.#add(key);
      if (row.item === next) next = next.nextSibling;
      else this.list.insertBefore(row.item, next);
      for (const [part, text] of Object.entries(texts)) setText(row[part], text);
    }
    if (focused !== document.activeElement) focused.focus({ preventScroll: true });
    return this.#rows;
  }

  #add(key) {
    const item = document.createElement("li");
    return this.#rows.set(key, { item, ...this.build(item, key) }).get(key);
  }
}

// Adds a span for each name, which is its class too, and gives them by name.
const addParts = (parent, ...names) => Object.fromEntries(names.map((name) => [name, addElement(parent, "span", name)]));

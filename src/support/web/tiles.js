
// Adds an element. Text goes in as text, never as markup.
function addElement(parent, tag, className = "", textContent = "") {
  return parent.appendChild(Object.assign(document.createElement(tag), { className, textContent }));
}

// Map tiles under a track, and the button that lays them there. Tiles tell their server where the
// reader looks, so none is asked for until the button is pressed, and the choice is not remembered.
class TileLayer {
  static TILE_PX = 256;

  isOn = false;
  #images = new Map();
  #isPolar = false;

  // source: { url, host, credit, maxZoom }
  constructor(plot, bar, source, onToggle) {
    this.source = source;
    this.layer = addElement(plot, "div", "track-tiles");
    this.credit = addElement(plot.parentNode, "p", "track-credit muted", `Map: ${source.credit}`);
    this.button = addElement(bar, "button", "track-toggle");
    this.note = addElement(bar, "span", "track-note");
    this.note.setAttribute("role", "status");
    this.button.onclick = () => {
      this.isOn = !this.isOn;
      onToggle();
    };
  }

  // A tile that failed is tried again only once it has left the view, or the map was hidden.
  show(viewport) {
    const wanted = this.isOn && viewport ? this.#covering(viewport) : [];
    this.#isPolar = Boolean(this.isOn && viewport) && wanted.length === 0;
    const old = this.#images;
    this.#images = new Map();
    for (const { key, url, box } of wanted) {
      const image = old.get(key) ?? this.#load(url);
      old.delete(key);
      this.#images.set(key, image);
      for (const [side, pixels] of Object.entries(box)) image.style[side] = `${pixels}px`;
    }
    for (const image of old.values()) {
      // This ends its request too.
      image.removeAttribute("src");
      image.remove();
    }
    this.#describe();
  }

  #covering({ centre, scale, width, height }) {
    const level = Math.round(Math.log2(scale / TileLayer.TILE_PX));
    const z = Math.max(0, Math.min(level, this.source.maxZoom));
    const count = 2 ** z;
    // The tiles along one axis, each with its edges on whole pixels, so that no seam shows.
    const along = (middle, pixels) => {
      const edge = (index) => Math.round(pixels / 2 + (index / count - middle) * scale);
      const tiles = [];
      for (let index = Math.floor((middle - pixels / 2 / scale) * count); edge(index) < pixels; index++) {
        tiles.push([index, edge(index), edge(index + 1) - edge(index)]);
      }
      return tiles;
    };
    const rows = along(centre[1], height).filter(([y]) => y >= 0 && y < count);
    return along(centre[0], width).flatMap(([column, left, width]) =>
      rows.map(([y, top, height]) => {
        const tile = { z, x: ((column % count) + count) % count, y };
        const url = this.source.url.replace(/\{([zxy])\}/g, (_, name) => tile[name]);
        return { key: `${z}/${column}/${y}`, url, box: { left, top, width, height } };
      }),
    );
  }

  #load(url) {
    const image = addElement(this.layer, "img");
    image.onload = image.onerror = ({ type }) => {
      image.className = type === "load" ? "loaded" : "failed";
      this.#describe();
    };
    // Public tile servers want to know which site asks. They learn its origin, and no more.
    return Object.assign(image, { alt: "", referrerPolicy: "strict-origin", src: url });
  }

  #describe() {
    const { host } = this.source;
    const images = Array.from(this.#images.values());
    const failed = images.filter((image) => image.className === "failed").length;
    let note = `Map tiles come from ${host}, and tell it where you look.`;
    if (failed > 0) {
      note = `${failed < images.length ? "Some" : "The"} tiles did not come from ${host}. Hide and show the map to try again.`;
      if (location.protocol === "file:") note += " Some servers refuse a page that is opened as a file.";
    } else if (images.some((image) => !image.className)) {
      note = `Waiting for tiles from ${host}…`;
    } else if (this.#isPolar) {
      note = "There are no tiles beyond 85° north or south.";
    }
    // A screen reader says it again whenever it is set.
    if (this.note.textContent !== note) this.note.textContent = note;
    this.note.classList.toggle("muted", failed === 0);
    const action = this.isOn ? "Hide map" : "Show map";
    if (this.button.textContent !== action) this.button.textContent = action;
    this.credit.hidden = !this.isOn;
  }
}

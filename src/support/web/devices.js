// The console's list of devices. Devices choose their own labels, so all that comes from the server
// is set as text, never as markup.
"use strict";

const nameOf = (device) => device.label || device.user;
const positionOf = (report) => report?.locationData?.currentCoordinate?.geographicalCoordinate;
const utc = (time) => `${time.slice(0, 19).replace("T", " ")} UTC`;
const counted = (count, thing) => `${count.toLocaleString("en")} ${thing}${count === 1 ? "" : "s"}`;

// `now` is the server's time.
function ago(time, now) {
  const seconds = Math.max(0, Math.floor((Date.parse(now) - Date.parse(time)) / 1000));
  const units = [[86400, "days"], [3600, "h"], [60, "min"]];
  const [size, unit] = units.find(([size]) => seconds >= 2 * size) ?? [1, "s"];
  return `${Math.floor(seconds / size)} ${unit} ago`;
}

// One of Pen.DEVICES.
function stateOf({ emergency, overdue, due }) {
  if (emergency) return "in emergency";
  if (overdue) return "overdue";
  return due ? "in contact" : "not registered";
}

// Emergencies come first, then the overdue. Within a state the order is by name, so rows stay put.
function byUrgency(devices) {
  const states = Object.keys(Pen.DEVICES);
  const { compare } = new Intl.Collator("en", { numeric: true });
  const rank = (device) => states.indexOf(stateOf(device));
  return devices.toSorted((a, b) => rank(b) - rank(a) || compare(nameOf(a), nameOf(b)) || a.number - b.number);
}

class DeviceList {
  #rows = new Map();

  constructor(list, onPick) {
    Object.assign(this, { list, onPick });
  }

  // Only what has changed is touched: a row that is replaced or moved loses its click and its focus.
  show(devices, now, selectedNumber) {
    const numbers = new Set(devices.map((device) => device.number));
    for (const [number, row] of this.#rows) {
      if (!numbers.has(number) && this.#rows.delete(number)) row.item.remove();
    }
    const focused = document.activeElement;
    let next = this.list.firstChild;
    for (const device of devices) {
      const row = this.#rows.get(device.number) ?? this.#addRow(device.number);
      if (row.item === next) next = next.nextSibling;
      else this.list.insertBefore(row.item, next);
      for (const [part, text] of Object.entries(DeviceList.#texts(device, now))) {
        if (row.parts[part].textContent !== text) row.parts[part].textContent = text;
      }
      const current = String(device.number === selectedNumber);
      if (row.button.ariaCurrent !== current) row.button.ariaCurrent = current;
    }
    if (focused !== document.activeElement) focused.focus({ preventScroll: true });
  }

  static #texts(device, now) {
    // An overdue device's registration says nothing of it now.
    const notes = [
      device.overdue ? [] : device.link,
      device.backlog > 0 ? `${device.backlog.toLocaleString("en")} stored` : [],
      device.history ? `history ${device.history}` : [],
      positionOf(device.current) ? [] : "no position",
    ];
    return {
      name: nameOf(device),
      emergency: device.emergency ? "EMERGENCY" : "",
      overdue: device.overdue ? "OVERDUE" : "",
      heard: `heard ${ago(device.heard, now)}`,
      notes: notes.flat().join(" · "),
      ids: [device.label ? device.user : [], device.aliases].flat().join(", "),
    };
  }

  #addRow(number) {
    const item = document.createElement("li");
    const button = Object.assign(addElement(item, "button"), { onclick: () => this.onPick(number) });
    const [first, second] = [addElement(button, "span", "line"), addElement(button, "span", "line")];
    const parents = { name: first, heard: first, emergency: second, overdue: second, notes: second, ids: second };
    const parts = Object.entries(parents).map(([part, parent]) => [part, addElement(parent, "span", part)]);
    this.#rows.set(number, { item, button, parts: Object.fromEntries(parts) });
    return this.#rows.get(number);
  }
}

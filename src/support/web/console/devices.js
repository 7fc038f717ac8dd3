
// The list of devices, and their marks on the map.

// One of Pen.DEVICES.
function stateOf({ emergency, overdue, stale, due }) {
  if (emergency) return "in emergency";
  if (overdue) return "overdue";
  if (!due) return "not registered";
  return stale ? "stale position" : "in contact";
}

const isUrgent = (device) => device.emergency || device.hasAlarm;

// Emergencies and alarms come first, then the overdue. Within a state the order is by name, so rows stay put.
function byUrgency(devices) {
  const states = Object.keys(Pen.DEVICES);
  const { compare } = new Intl.Collator("en", { numeric: true });
  const rank = (device) => states.indexOf(stateOf(device)) + (isUrgent(device) ? states.length : 0);
  return devices.toSorted((a, b) => rank(b) - rank(a) || compare(nameOf(a), nameOf(b)) || a.number - b.number);
}

function markOfDevice(device, now, selectedNumber) {
  const [kind, stale] = [stateOf(device), describeStaleness(device, now)];
  const title = `${nameOf(device)}\n${kind}, heard ${timeBetween(device.heard, now)} ago\n${stale}`.trim();
  // An emergency's mark hides that its position is stale, so its name says so.
  const remark = device.emergency ? stale : "";
  const { number } = device;
  const flags = { isUrgent: isUrgent(device), isSelected: number === selectedNumber };
  return { ...positionOf(device.current), name: nameOf(device), remark, kind, title, number, ...flags };
}

class DeviceList {
  constructor(list, onPick) {
    this.rows = new Rows(list, (item, number) => {
      const button = Object.assign(addElement(item, "button"), { onclick: () => onPick(number) });
      const line = (...parts) => addParts(addElement(button, "span", "line"), ...parts);
      return { button, ...line("name", "heard"), ...line("emergency", "overdue", "stale", "notes", "ids") };
    });
  }

  show(devices, now, selectedNumber) {
    const rows = this.rows.show(devices.map((device) => [device.number, DeviceList.#texts(device, now)]));
    for (const [number, { button }] of rows) {
      const current = String(number === selectedNumber);
      if (button.ariaCurrent !== current) button.ariaCurrent = current;
    }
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
      emergency: device.emergency ? "EMERGENCY" : device.hasAlarm ? "ALARM" : "",
      overdue: device.overdue ? "OVERDUE" : "",
      stale: describeStaleness(device, now),
      heard: `heard ${timeBetween(device.heard, now)} ago`,
      notes: notes.flat().join(" · "),
      ids: [device.label ? device.user : [], device.aliases].flat().join(", "),
    };
  }
}

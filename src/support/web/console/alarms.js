
// The open alarms, newest first, and their marks on the map. Each has `device`, its entry in the
// fleet, unless the fleet's list has yet to catch up.

const ALARMS = "/lms-information/v1/alarms";
const nameOfAlarm = (alarm) => nameOf(alarm.device ?? alarm);

// Where the button was pressed, or else where the device is.
function markOfAlarm(alarm) {
  const [name, { report, device, triggeredAt }] = [nameOfAlarm(alarm), alarm];
  const title = `${name}\nalarm of ${localTime(triggeredAt)}\n${describePosition(report)}`;
  const position = positionOf(report) ?? positionOf(device?.current);
  const remark = localParts(triggeredAt).clock + (positionOf(report) ? "" : ", latest position");
  return { ...position, name, remark, kind: "alarm", title, number: device?.number, isUrgent: true };
}

class AlarmList {
  // A press this soon after a row has appeared was aimed at the row that stood there before.
  static SETTLE_MS = 800;
  // A delay that is worth telling.
  static LATE_MS = 5000;

  #alarms = [];
  // New buttons, each with the time from which it can be pressed.
  #unsettled = new Map();

  constructor(onPick, onAcknowledged) {
    this.rows = new Rows(byId("alarm-list"), (item, id) => {
      const text = addElement(item, "div", "alarm-text");
      const parts = { ...addParts(addElement(text, "p"), "who", "what"), ...addParts(text, "when", "where") };
      const [show, acknowledge] = ["Show", "Acknowledge"].map((it) => addElement(item, "button", it.toLowerCase(), it));
      show.onclick = () => onPick(this.#alarms.find((alarm) => alarm.id === id).device?.number ?? null);
      onPress(acknowledge, addParts(text, "failure").failure, async () => {
        await call("POST", `${ALARMS}/${encodeURIComponent(id)}/acknowledgement`, (response) => response.text());
        onAcknowledged();
      });
      const press = acknowledge.onclick;
      // The second click of a double click would close the next alarm, unread.
      acknowledge.onclick = ({ detail }) => detail < 2 && press();
      acknowledge.disabled = true;
      this.#unsettled.set(acknowledge, performance.now() + AlarmList.SETTLE_MS);
      return parts;
    });
  }

  tick() {
    for (const [button, time] of this.#unsettled) {
      if (time <= performance.now() && this.#unsettled.delete(button)) button.disabled = false;
    }
  }

  // `now` is the time of the fleet's list.
  show(alarms, now) {
    const hasNew = alarms.length > 0 && !this.#alarms.some(({ id }) => id === alarms[0].id);
    this.#alarms = alarms;
    byId("alarms").hidden = alarms.length === 0;
    setText(byId("alarm-count"), counted(alarms.length, "open alarm"));
    this.rows.show(alarms.map((alarm) => [alarm.id, AlarmList.#texts(alarm, now)]));
    if (hasNew) byId("alarm-list").scrollTop = 0;
  }

  static #state({ emergency, overdue }) {
    if (overdue) return `overdue, and ${emergency ? "" : "not "}in emergency when last heard`;
    return emergency ? "still in emergency" : "not in emergency now";
  }

  static #texts(alarm, now) {
    const { report, device, triggeredAt, receivedAt, count } = alarm;
    const event = report.triggerId?.find((id) => /^(emergency|imminent)-/.test(id)) ?? "alert";
    const what = [
      event.replaceAll("-", " "),
      count > 1 ? counted(count, "alert") : [],
      // An older list cannot know of this emergency.
      device && Date.parse(now) >= Date.parse(receivedAt) ? AlarmList.#state(device) : [],
    ];
    const isLate = Date.parse(receivedAt) - Date.parse(triggeredAt) >= AlarmList.LATE_MS;
    const delay = isLate ? `, received ${timeBetween(triggeredAt, receivedAt)} later` : "";
    const isOld = report.ext?.measurementCode === "LAST_KNOWN" && report.locTimestamp;
    return {
      who: nameOfAlarm(alarm),
      what: what.flat().join(" · "),
      when: `Pressed ${localTime(triggeredAt)}${delay}`,
      where: describePosition(report) + (isOld ? `, ${timeBetween(report.locTimestamp, triggeredAt)} old` : ""),
    };
  }
}

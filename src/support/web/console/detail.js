
// What is known of the selected device, and "Locate now".
class DevicePanel {
  #selected = null;

  constructor(onAsked) {
    onPress(byId("locate"), byId("locate-outcome"), async () => {
      await call("POST", `devices/${this.#selected.number}/location`);
      onAsked();
    });
  }

  show(selected, device, now) {
    if (selected?.number !== this.#selected?.number) setText(byId("locate-outcome"), "");
    this.#selected = selected;
    byId("detail").hidden = !device;
    if (!device) return;
    const { current, due, overdue, heard, backlog } = device;
    const texts = {
      heard: localTime(heard),
      "detail-name": nameOf(device),
      due: due ? `${overdue ? "overdue since" : "by"} ${localTime(due)}` : "no, as it is not registered",
      position: describePosition(current),
      staleness: describeStaleness(device, now),
      measured: positionOf(current) && current.locTimestamp ? localTime(current.locTimestamp) : "–",
      motion: describeMotion(current),
      backlog: `${counted(backlog, "report")} stored on the device`,
      located: DevicePanel.#progress(selected.requests.location, device),
    };
    for (const [id, text] of Object.entries(texts)) setText(byId(id), text);
  }

  static #progress(request, device) {
    if (!request) return "";
    const asked = `Asked at ${localParts(request.asked).clock}`;
    if (request.state === "open") return `${asked}. ${describeWait(device)}`;
    return request.state === "complete" ? `${asked}, and answered.` : `${asked}. No answer: ${request.reason}.`;
  }
}

function describeWait({ link }) {
  return link === "registered" ? "Waiting for the device…" : `Waiting for the device, which is ${link}…`;
}

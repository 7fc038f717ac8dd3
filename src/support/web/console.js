// The console polls the server with the user's token. Devices choose their own labels, so all that
// comes from the server is set as text, never as markup.
"use strict";

const POLL_MS = 1000;
const MOST_POINTS = 100000;
const OUTCOMES = {
  both: "Cancelled at the device and the server.",
  lms: "Cancelled at the server only: the device is out of reach, or serves another request.",
};

const byId = (id) => document.getElementById(id);
const rows = new Map();
let selected = null; // { number, next, points }
let timer;
let turn = 0;

async function call(method, path) {
  const headers = { Authorization: `Bearer ${sessionStorage.token}` };
  const response = await fetch(`/console/${path}`, { method, headers });
  const body = response.status === 204 ? null : await response.json();
  if (response.status === 401) signOut();
  if (!response.ok) throw new Error(body.detail);
  return body;
}

function showProblem(error) {
  byId("problem").hidden = !error;
  byId("problem").textContent = error ? `That did not work: ${error.message}` : "";
}

function showSignedIn(isSignedIn) {
  byId("sign-in").hidden = isSignedIn;
  byId("main").hidden = byId("account").hidden = !isSignedIn;
}

function signOut() {
  delete sessionStorage.token;
  turn++;
  selected = null;
  rows.clear();
  byId("devices").replaceChildren();
  showSignedIn(false);
}

const element = (tag, textContent, className = "") =>
  Object.assign(document.createElement(tag), { textContent, className });
const positionOf = (report) => report?.locationData?.currentCoordinate?.geographicalCoordinate;
const timeOf = (report) => report?.locTimestamp?.slice(0, 19).replace("T", " ") ?? "–";

function rowFor(number) {
  if (!rows.has(number)) {
    const row = Object.assign(byId("devices").insertRow(), { tabIndex: 0 });
    row.onclick = () => select(number);
    row.onkeydown = (event) => event.key === "Enter" && select(number);
    rows.set(number, row);
  }
  return rows.get(number);
}

function showDevice(device) {
  const row = rowFor(device.number);
  row.setAttribute("aria-selected", device.number === selected?.number);
  const position = positionOf(device.current);
  const cells = [
    element("td", device.label ?? device.user),
    element("td", device.link),
    element("td", position ? `${position.lat.toFixed(5)}, ${position.lon.toFixed(5)}` : "–"),
    element("td", timeOf(device.current)),
    element("td", device.backlog.toLocaleString("en"), "number"),
    element("td", device.history ?? "–"),
  ];
  if (device.emergency) cells[0].append(element("span", "EMERGENCY", "emergency"));
  const others = [device.label ? device.user : [], device.aliases].flat();
  cells[0].append(element("small", others.join(", ")));
  // A cell that is replaced under the pointer loses its click.
  cells.forEach((cell, i) => {
    if (!row.cells[i]) row.append(cell);
    else if (!row.cells[i].isEqualNode(cell)) row.cells[i].replaceWith(cell);
  });
}

function showDevices({ user, devices }) {
  showSignedIn(true);
  byId("user").textContent = user;
  byId("nobody").hidden = devices.length > 0;
  const numbers = new Set(devices.map((device) => device.number));
  for (const [number, row] of rows) {
    if (!numbers.has(number) && rows.delete(number)) row.remove();
  }
  if (!numbers.has(selected?.number)) selected = devices[0] && emptyTrack(devices[0].number);
  devices.forEach(showDevice);
  const device = devices.find(({ number }) => number === selected?.number);
  byId("detail").hidden = !device;
  byId("title").textContent = device?.label ?? device?.user;
}

function emptyTrack(number) {
  byId("outcome").textContent = "";
  drawTrack(byId("track"), {});
  return { number, next: null, points: [] };
}

function select(number) {
  selected = emptyTrack(number);
  poll();
}

function pointOf({ history, report }) {
  const remarks = [report.triggerId ?? [], report.ext?.measurementCode ?? []].flat().join(", ");
  return {
    ...positionOf(report),
    kind: history ? "history" : "live",
    emergency: report.ext?.reportType === "EMERGENCY",
    title: `${timeOf(report)} UTC\n${remarks}`,
  };
}

// Reports come in the order that the server got them, so history fills in newest first.
function extendTrack({ next, reports }) {
  selected.next = next;
  if (reports.length === 0) return;
  selected.points = selected.points.concat(reports.map(pointOf)).slice(-MOST_POINTS);
  drawTrack(byId("track"), { points: selected.points });
}

async function poll() {
  clearTimeout(timer);
  const mine = ++turn;
  try {
    const list = await call("GET", "devices");
    if (mine !== turn) return;
    showDevices(list);
    if (selected) {
      const track = await call("GET", `devices/${selected.number}/track?after=${selected.next ?? ""}`);
      if (mine !== turn) return;
      extendTrack(track);
    }
    showProblem(null);
  } catch (error) {
    showProblem(error);
  }
  if (mine === turn) timer = setTimeout(poll, POLL_MS);
}

function onPress(id, method, describe) {
  byId(id).onclick = async () => {
    byId(id).disabled = true;
    const done = call(method, `devices/${selected.number}/history`).then(describe);
    byId("outcome").textContent = await done.catch((error) => `Failed: ${error.message}`);
    byId(id).disabled = false;
    if (sessionStorage.token) poll();
  };
}

onPress("request", "POST", () => "Requested.");
onPress("cancel", "DELETE", (answer) => OUTCOMES[answer.ext.cancelled]);
byId("sign-out").onclick = signOut;
byId("sign-in").onsubmit = (event) => {
  event.preventDefault();
  sessionStorage.token = byId("token").value.trim();
  byId("token").value = "";
  poll();
};
if (sessionStorage.token) poll();
else showSignedIn(false);


// The console polls the server with the user's token, and shows what it gets.

const POLL_MS = 1000;
// The list of a large fleet costs the server more, and is asked for less often.
const POLL_MS_PER_DEVICE = 3;
const TIMEOUT_MS = 20000;
const MOST_POINTS = 100000;
const OUTCOMES = {
  both: "Cancelled at the device and the server.",
  lms: "Cancelled at the server only: the device is out of reach, or serves another request.",
};

const byId = (id) => document.getElementById(id);
const list = new DeviceList(byId("devices"), select);
let map = null;
let fleet = null; // the server's last answer: { user, now, tiles, devices }
let selected = null; // { number, next, points }
let timer;
let turn = 0;

async function call(method, path) {
  const headers = { Authorization: `Bearer ${sessionStorage.token}` };
  const request = new Request(`/console/${path}`, { method, headers, signal: AbortSignal.timeout(TIMEOUT_MS) });
  const response = await fetch(request).catch(() => {
    throw new Error("the server does not answer");
  });
  if (response.status === 401) signOut();
  if (response.ok) return response.status === 204 ? null : response.json();
  // A proxy's refusal is no ProblemDetails.
  const problem = await response.json().catch(() => null);
  throw new Error(problem?.detail ?? `the server answers ${response.status}`);
}

function showProblem(error) {
  const asOf = fleet ? ` What you see is as of ${utc(fleet.now)}.` : "";
  byId("problem").hidden = !error;
  setText("problem", error ? `That did not work: ${error.message}.${asOf}` : "");
  byId("main").classList.toggle("stale", Boolean(error));
}

// Text that is set again loses its selection.
function setText(id, text) {
  if (byId(id).textContent !== text) byId(id).textContent = text;
}

function showSignedIn(isSignedIn) {
  byId("sign-in").hidden = isSignedIn;
  byId("main").hidden = byId("account").hidden = !isSignedIn;
}

function signOut() {
  delete sessionStorage.token;
  turn++;
  // The next user gets a new map, with its tiles off.
  map = fleet = selected = null;
  byId("track").replaceChildren();
  list.show([]);
  byId("filter").value = "";
  document.title = "lms console";
  showSignedIn(false);
}

function takeFleet(answer) {
  const isFirst = !fleet?.devices.length;
  fleet = { ...answer, devices: byUrgency(answer.devices) };
  showSignedIn(true);
  setText("user", fleet.user);
  map ??= Object.assign(new TrackMap(byId("track"), fleet.tiles), { onPick: ({ number }) => select(number) });
  if (isFirst && fleet.devices.length === 1) startTrack(fleet.devices[0].number);
  else if (selected && !selectedDevice()) startTrack(null);
  showFleet();
}

const selectedDevice = () => fleet.devices.find(({ number }) => number === selected?.number);

function showFleet() {
  const words = byId("filter").value.trim().toLowerCase();
  const matches = (device) =>
    [device.label ?? "", device.user, ...device.aliases].some((text) => text.toLowerCase().includes(words));
  const shown = fleet.devices.filter(matches);
  byId("nobody").hidden = shown.length > 0;
  setText("nobody", fleet.devices.length ? "No device matches." : "No device that you may locate has called yet.");
  showCounts();
  list.show(shown, fleet.now, selected?.number);
  showDetail(selectedDevice());
  map.draw({ devices: shown.map(markOf) });
}

// Of the whole fleet, so that a search hides no emergency.
function showCounts() {
  const count = (member, words) => {
    const { length } = fleet.devices.filter((device) => device[member]);
    return length ? `${length.toLocaleString("en")} ${words}` : "";
  };
  const [emergencies, overdue] = [count("emergency", "in emergency"), count("overdue", "overdue")];
  setText("count", counted(fleet.devices.length, "device"));
  setText("emergencies", emergencies);
  setText("overdue", overdue);
  document.title = [emergencies, overdue, "lms console"].filter(Boolean).join(" · ");
}

function markOf(device) {
  const [name, kind, { number }] = [nameOf(device), stateOf(device), device];
  const title = `${name}\n${kind}, heard ${ago(device.heard, fleet.now)}`;
  return { ...positionOf(device.current), name, kind, title, number, isSelected: number === selected?.number };
}

function showDetail(device) {
  byId("detail").hidden = byId("all").hidden = !device;
  setText("title", device ? nameOf(device) : "All devices");
  if (!device) return;
  const [position, measured] = [positionOf(device.current), device.current?.locTimestamp];
  setText("heard", utc(device.heard));
  const due = device.due && `${device.overdue ? "since" : "if silent until"} ${utc(device.due)}`;
  setText("due", due ?? "no, as it is not registered");
  setText("position", position ? `${position.lat.toFixed(5)}, ${position.lon.toFixed(5)}` : "none");
  setText("measured", position && measured ? utc(measured) : "–");
  setText("backlog", `${counted(device.backlog, "report")} stored on the device`);
}

function startTrack(number) {
  selected = number === null ? null : { number, next: null, points: [] };
  setText("outcome", "");
  map.draw({ path: [], points: [] });
  map.fit();
}

function select(number) {
  startTrack(number);
  showFleet();
  // On a phone the map is below the list.
  byId("map").scrollIntoView({ block: "nearest" });
  poll();
}

function pointOf({ history, report }) {
  const time = report.locTimestamp;
  const remarks = [report.triggerId ?? [], report.ext?.measurementCode ?? []].flat().join(", ");
  return {
    ...positionOf(report),
    // A report without a time counts as new.
    time: Date.parse(time ?? fleet.now),
    kind: history ? "history" : "live",
    emergency: report.ext?.reportType === "EMERGENCY",
    title: `${time ? utc(time) : "no time"}\n${remarks}`,
  };
}

// Reports come in the order that the server got them, and history comes newest first.
function extendTrack({ next, reports }) {
  selected.next = next;
  if (reports.length === 0) return;
  const points = selected.points.concat(reports.map(pointOf)).sort((a, b) => a.time - b.time);
  selected.points = points.slice(-MOST_POINTS);
  map.draw({ points: selected.points, path: selected.points.map(({ lon, lat }) => [lon, lat]) });
}

async function poll() {
  clearTimeout(timer);
  const mine = ++turn;
  try {
    const answer = await call("GET", "devices");
    if (mine !== turn) return;
    takeFleet(answer);
    if (selected) {
      const track = await call("GET", `devices/${selected.number}/track?after=${selected.next ?? ""}`);
      if (mine !== turn) return;
      extendTrack(track);
    }
    showProblem(null);
  } catch (error) {
    showProblem(error);
  }
  const wait = Math.max(POLL_MS, POLL_MS_PER_DEVICE * (fleet?.devices.length ?? 0));
  if (mine === turn) timer = setTimeout(poll, wait);
}

function onPress(id, method, describe) {
  byId(id).onclick = async () => {
    byId(id).disabled = true;
    const done = call(method, `devices/${selected.number}/history`).then(describe);
    setText("outcome", await done.catch((error) => `Failed: ${error.message}`));
    byId(id).disabled = false;
    if (sessionStorage.token) poll();
  };
}

onPress("request", "POST", () => "Requested.");
onPress("cancel", "DELETE", (answer) => OUTCOMES[answer.ext.cancelled]);
byId("all").onclick = () => select(null);
byId("filter").oninput = showFleet;
byId("sign-out").onclick = signOut;
byId("sign-in").onsubmit = (event) => {
  event.preventDefault();
  sessionStorage.token = byId("token").value.trim();
  byId("token").value = "";
  poll();
};
if (sessionStorage.token) poll();
else showSignedIn(false);

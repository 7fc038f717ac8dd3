
// The console polls the server with the user's token, and shows what it gets.

// Alarms have a poll of their own, as the list of a large fleet is asked for less often.
const ALARM_POLL_MS = 400;
// With many alarms the pause is a millisecond for each, up to this.
const LONGEST_ALARM_POLL_MS = 1200;
const POLL_MS = 1000;
const POLL_MS_PER_DEVICE = 3;
// A server that accepts calls and answers none is lost too.
const SILENCE_MS = 6000;

let map = null;
let fleet = null; // the server's last answer: { user, now, tiles, devices }
let alarms = [];
let alarmsKnownAt = performance.now();
let refusal = null; // why the server has signed the user out: { message, wasWatching }
let selected = Selected.fromAddress();

const alarmPoll = new Poller(pollAlarms, () => Math.min(Math.max(ALARM_POLL_MS, alarms.length), LONGEST_ALARM_POLL_MS));
const fleetPoll = new Poller(pollFleet, () => Math.max(POLL_MS, POLL_MS_PER_DEVICE * (fleet?.devices.length ?? 0)));
const sound = new Sound(byId("sound-blocked"));
const alarmList = new AlarmList(pick, () => alarmPoll.hurry());
const deviceList = new DeviceList(byId("devices"), pick);
const devicePanel = new DevicePanel(() => fleetPoll.hurry());
const historyPanel = new HistoryPanel((range) => select(new Selected(selected.number, range)), () => fleetPoll.hurry());

const selectedDevice = () => fleet?.devices.find(({ number }) => number === selected?.number);

async function pollAlarms() {
  const answer = await call("GET", ALARMS);
  const keyOf = (list) => list.map(({ id, count, report }) => [id, count, Boolean(positionOf(report))]).join();
  alarmsKnownAt = performance.now();
  if (keyOf(answer.alarms) === keyOf(alarms)) return;
  alarms = answer.alarms;
  show();
}

async function pollFleet() {
  const answer = await call("GET", "devices");
  const isFirst = !fleet?.devices.length;
  fleet = answer;
  map ??= Object.assign(new TrackMap(byId("track"), fleet.tiles), { onPick: ({ number }) => pick(number ?? null) });
  if (selected && !selectedDevice()) select(null);
  if (isFirst && !selected && fleet.devices.length === 1) select(new Selected(fleet.devices[0].number));
  show();
  const polled = selected;
  const hasGrown = await polled?.update(fleet.now);
  if (polled !== selected) return;
  if (hasGrown) map.draw({ points: polled.points, path: polled.points.map(({ lon, lat }) => [lon, lat]) });
  showSelected();
}

function select(selection) {
  selected = selection;
  Selected.toAddress(selected);
  map?.draw({ path: [], points: [] });
  map?.fit();
  show();
  fleetPoll.hurry();
}

function pick(number) {
  select(number === null ? null : new Selected(number));
  // On a phone the map is below the list.
  byId("map").scrollIntoView({ block: "nearest" });
}

function show() {
  const byClient = new Map(fleet?.devices.map((device) => [`${device.user} ${device.client}`, device]));
  for (const alarm of alarms) alarm.device = byClient.get(`${alarm.user} ${alarm.mclocClientId ?? ""}`);
  alarmList.show(alarms, fleet?.now);
  byId("sign-in").hidden = Boolean(sessionStorage.token);
  byId("account").hidden = !sessionStorage.token;
  byId("main").hidden = !fleet;
  showFleet();
  showSelected();
  showStatus();
}

// A search hides no emergency, and no device with an open alarm.
function showFleet() {
  if (!fleet) return deviceList.show([]);
  const words = byId("filter").value.trim().toLowerCase();
  const matches = (device) =>
    [device.label ?? "", device.user, ...device.aliases].some((text) => text.toLowerCase().includes(words));
  const alarmed = new Set(alarms.map(({ device }) => device));
  for (const device of fleet.devices) device.hasAlarm = alarmed.has(device);
  const shown = byUrgency(fleet.devices.filter((device) => isUrgent(device) || matches(device)));
  byId("nobody").hidden = fleet.devices.some(matches);
  setText(byId("nobody"), fleet.devices.length ? "No device matches." : "No device that you may locate has called yet.");
  setText(byId("user"), fleet.user);
  setText(byId("count"), counted(fleet.devices.length, "device"));
  setText(byId("emergencies"), countOf("emergency", "in emergency"));
  setText(byId("overdue"), countOf("overdue", "overdue"));
  deviceList.show(shown, fleet.now, selected?.number);
  const marks = shown.map((device) => markOfDevice(device, fleet.now, selected?.number));
  map.draw({ devices: alarms.map(markOfAlarm).concat(marks) });
}

function countOf(member, words) {
  const length = fleet?.devices.filter((device) => device[member]).length;
  return length ? `${length.toLocaleString("en")} ${words}` : "";
}

function showSelected() {
  const device = selectedDevice();
  byId("all").hidden = !device;
  setText(byId("title"), device ? nameOf(device) : "All devices");
  devicePanel.show(selected, device, fleet?.now);
  historyPanel.show(selected, device, fleet?.now);
}

// What calls for attention from another tab, or from across the room: the banner, the title and the sound.
function showStatus() {
  const isSilent = performance.now() > alarmsKnownAt + SILENCE_MS;
  const failure = (alarmPoll.error ?? fleetPoll.error)?.message ?? (isSilent && "the server does not answer");
  const asOf = fleet ? ` What you see is as of ${localTime(fleet.now)}.` : "";
  const isLost = sessionStorage.token ? Boolean(failure) : Boolean(refusal?.wasWatching);
  const cause = sessionStorage.token ? failure : refusal?.message;
  byId("problem").hidden = !cause;
  const heading = isLost ? "NO CONNECTION, so alarms may be missed" : "That did not work";
  setText(byId("problem"), cause ? `${heading}: ${cause}.${asOf}` : "");
  byId("main").classList.toggle("lost", isLost);
  const title = [
    alarms.length > 0 && `ALARM${alarms.length > 1 ? ` (${alarms.length})` : ""}: ${nameOfAlarm(alarms[0])}`,
    isLost && "NO CONNECTION",
    countOf("emergency", "in emergency"),
    countOf("overdue", "overdue"),
    "lms console",
  ];
  setText(document.querySelector("title"), title.filter(Boolean).join(" · "));
  if (alarms.length > 0) sound.repeat(Sound.ALARM);
  else if (isLost) sound.repeat(Sound.NO_SERVER);
}

function signOut() {
  delete sessionStorage.token;
  // The next user gets a new map, with its tiles off.
  map = fleet = alarmPoll.error = fleetPoll.error = null;
  alarms = [];
  byId("track").replaceChildren();
  byId("filter").value = "";
  setText(byId("user"), "");
  select(null);
}

function tick() {
  if (sessionStorage.token) [alarmPoll, fleetPoll].forEach((poll) => poll.tick());
  alarmList.tick();
  showStatus();
}

byId("all").onclick = () => pick(null);
byId("filter").oninput = showFleet;
byId("test-sound").onclick = () => sound.test();
byId("sign-out").onclick = signOut;
byId("sign-in").onsubmit = (event) => {
  event.preventDefault();
  sessionStorage.token = byId("token").value.trim();
  [byId("token").value, refusal, alarmsKnownAt] = ["", null, performance.now()];
  alarmPoll.error = fleetPoll.error = null;
  [alarmPoll, fleetPoll].forEach((poll) => poll.hurry());
  show();
};
addEventListener("refused", ({ detail }) => {
  refusal = { message: detail.message, wasWatching: Boolean(fleet) };
  signOut();
});

new Worker("/console/ticker.js").onmessage = tick;
// In case the worker does not load.
setInterval(tick, POLL_MS);
// Browsers do not freeze a hidden page that holds a lock.
navigator.locks?.request("console", { mode: "shared" }, () => new Promise(() => {}));
show();
tick();

// How the console words what the server tells it. Devices choose their own labels, so all that comes
// from the server is set as text, never as markup.
"use strict";

const byId = (id) => document.getElementById(id);
const nameOf = (device) => device.label || device.user;
const coordinateOf = (report) => report?.locationData?.currentCoordinate;
const positionOf = (report) => coordinateOf(report)?.geographicalCoordinate;
const counted = (count, thing) => `${count.toLocaleString("en")} ${thing}${count === 1 ? "" : "s"}`;

// Text that is set again loses its selection, and a screen reader says it again.
function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

const LOCAL_TIME = new Intl.DateTimeFormat("en-GB", {
  ...Object.fromEntries(["month", "day", "hour", "minute", "second"].map((field) => [field, "2-digit"])),
  year: "numeric",
  hourCycle: "h23",
  timeZoneName: "short",
});

// In the browser's time zone, as { date: "2026-03-01", clock: "10:00:20", zone: "CET" }.
function localParts(time) {
  const parts = LOCAL_TIME.formatToParts(Date.parse(time) || 0).map(({ type, value }) => [type, value]);
  const { year, month, day, hour, minute, second, timeZoneName } = Object.fromEntries(parts);
  return { date: `${year}-${month}-${day}`, clock: `${hour}:${minute}:${second}`, zone: timeZoneName };
}

const localTime = (time) => Object.values(localParts(time)).join(" ");

function timeBetween(from, to) {
  const seconds = Math.max(0, Math.floor((Date.parse(to) - Date.parse(from)) / 1000));
  const units = [[86400, "days"], [3600, "h"], [60, "min"]];
  const [size, unit] = units.find(([size]) => seconds >= 2 * size) ?? [1, "s"];
  return `${Math.floor(seconds / size)} ${unit}`;
}

function describePosition(report) {
  const position = positionOf(report);
  if (!position) return "no position";
  const accuracy = coordinateOf(report).horizontalaccuracy;
  const code = report.ext?.measurementCode?.toLowerCase().replace("_", " ");
  const remarks = [accuracy ? ` ± ${Math.ceil(accuracy)} m` : "", code ? ` (${code})` : ""];
  return `${position.lat.toFixed(5)}, ${position.lon.toFixed(5)}${remarks.join("")}`;
}

function describeMotion(report) {
  const velocity = coordinateOf(report)?.bearingAndSpeed;
  if (!velocity) return "not reported";
  const speed = Math.round(velocity.hSpeed);
  // A receiver at rest has no heading.
  if (speed === 0) return "0 km/h";
  const point = ["N", "NE", "E", "SE", "S", "SW", "W", "NW"][Math.round(velocity.bearing / 45) % 8];
  return `${speed} km/h, heading ${velocity.bearing}° (${point})`;
}

// Empty while the position is fresh. `now` is the server's time.
function describeStaleness({ stale }, now) {
  if (!stale) return "";
  const age = timeBetween(stale.measured, now);
  return stale.noFix ? `no fix for ${age}` : `position ${age} old`;
}

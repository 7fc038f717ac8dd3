//! The list of the devices that a caller may locate.

use std::time::Duration;

use http::StatusCode;
use serde_json::{Value, json};

use crate::model::{Measurement, Timestamp};
use crate::server::common::Context;
use crate::server::common::incoming::Incoming;
use crate::server::devices::{Device, DeviceKey, Fetch, ReportPeriods, overdue_at};
use crate::server::parts::Parts;
use crate::support::exchange::{Response, json_response};
use crate::support::problem::Problem;

/// A position is stale at this age, however seldom its device reports. One a minute stays fresh.
const LONGEST_FRESH: Duration = Duration::from_secs(70);

pub(crate) fn list_devices(
    cx: &Context,
    parts: &mut Parts,
    incoming: &Incoming,
) -> Result<Response, Problem> {
    let user = incoming.caller.user()?;
    let shown = parts
        .devices
        .keys_where(|key, _| cx.settings.user_for(&incoming.caller, &key.user).is_ok());
    let devices = shown.iter().filter_map(|key| {
        let periods = parts.configurations.report_periods(&cx.settings, &key.user);
        Some(describe_device(cx, parts, key, parts.devices.get(key)?, periods))
    });
    // The page takes the time from here, as a browser's clock may be wrong.
    let mut list = json!({ "user": user.name(), "now": cx.now.time, "tiles": cx.settings.tiles });
    list["devices"] = devices.collect();
    Ok(json_response(StatusCode::OK, &list))
}

/// The position's age and whether the device is known to have no fix, unless the position is fresh.
fn staleness(device: &Device, periods: ReportPeriods, now: Timestamp) -> Option<Value> {
    let (freshness, gap) = (device.freshness()?, periods.longest_gap(device));
    // A device without extensions does not say so, but goes on reporting its last fix.
    let has_no_fix = freshness.code == Some(Measurement::LastKnown)
        || gap.is_some_and(|gap| device.heard.since(freshness.measured) > gap);
    let is_old = now.since(freshness.measured) > gap.unwrap_or(Duration::MAX).min(LONGEST_FRESH);
    (has_no_fix || is_old).then(|| json!({ "measured": freshness.measured, "noFix": has_no_fix }))
}

fn describe_device(
    cx: &Context,
    parts: &Parts,
    key: &DeviceKey,
    device: &Device,
    periods: ReportPeriods,
) -> Value {
    let heard = parts.devices.last_heard(key, device);
    let due =
        overdue_at(device, heard, periods).filter(|_| !parts.devices.is_gone(key, cx.now.time));
    let link = match device.callable_registration(cx.now.time) {
        Some(_) if device.retry.has_failed() => "out of reach",
        _ if device.is_registered(cx.now.time) => "registered",
        _ => "not registered",
    };
    let reported = &device.reported;
    json!({
        "number": device.number, "user": key.user, "client": key.client,
        "label": reported.label, "aliases": reported.aliases,
        "link": link, "emergency": reported.in_emergency,
        "current": reported.current, "backlog": reported.backlog, "history": transfer(parts, key, device),
        "heard": heard, "due": due, "stale": staleness(device, periods, cx.now.time),
        "overdue": due.is_some_and(|due| due <= cx.now.time),
    })
}

/// What becomes of the device's history, whoever has asked for it. `None` if nobody has.
pub(super) fn transfer(parts: &Parts, key: &DeviceKey, device: &Device) -> Option<&'static str> {
    match parts.transfers.get(key) {
        Some(_) if !device.retry.has_failed() => Some("transferring"),
        _ => (device.pending.fetch == Fetch::Due
            || !parts.requesters.requests.awaiting_history(key).is_empty())
        .then_some("waiting"),
    }
}

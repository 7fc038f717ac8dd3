//! The console: its files, which hold no data, and the calls that its script makes with a token.

use http::StatusCode;
use http::header::{CONTENT_SECURITY_POLICY, CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS};
use serde_json::{Value, json};

use super::common::Context;
use super::common::access::{forbidden, not_found};
use super::common::incoming::Incoming;
use super::devices::{Device, DeviceKey, Fetch, overdue_at};
use super::parts::Parts;
use super::requesters::{Draft, Stage};
use crate::model::Timestamp;
use crate::protocol::http::wire::information::Cancellation;
use crate::support::exchange::{Response, empty_response, json_response};
use crate::support::problem::Problem;
use crate::support::web::{self, Tiles};

const TRACK_REPORTS_AT_ONCE: u32 = 5000;

/// The media type and the text of the file at a path.
pub(crate) fn file_at(path: &str) -> Option<(&'static str, &'static str)> {
    Some(match path {
        "/" | "/console" | "/console/" => ("text/html; charset=utf-8", web::CONSOLE_HTML),
        "/console/console.js" => ("text/javascript; charset=utf-8", web::CONSOLE_JS),
        "/console/track.js" => ("text/javascript; charset=utf-8", web::TRACK_JS),
        "/console/console.css" => ("text/css; charset=utf-8", web::CONSOLE_CSS),
        "/console/style.css" => ("text/css; charset=utf-8", web::STYLE_CSS),
        _ => return None,
    })
}

pub(crate) fn file_response((media_type, text): (&'static str, &str), tiles: &Tiles) -> Response {
    let policy = format!(
        "default-src 'self'; img-src data: {}; form-action 'none'; frame-ancestors 'none'",
        tiles.origin()
    );
    let mut response = Response::new(text.into());
    let headers = [
        (CONTENT_TYPE, media_type),
        (CONTENT_SECURITY_POLICY, &policy),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
    ];
    response
        .headers_mut()
        .extend(headers.map(|(name, value)| (name, value.try_into().expect("it is ASCII"))));
    response
}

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
        let due = due(cx, parts, key);
        Some(describe_device(cx, parts, key, parts.devices.get(key)?, due))
    });
    // The page takes the time from here, as a browser's clock may be wrong.
    let mut list = json!({ "user": user.name(), "now": cx.now.time, "tiles": cx.settings.tiles });
    list["devices"] = devices.collect();
    Ok(json_response(StatusCode::OK, &list))
}

/// When a device is overdue unless it is heard before.
fn due(cx: &Context, parts: &mut Parts, key: &DeviceKey) -> Option<Timestamp> {
    let Parts { devices, configurations, .. } = parts;
    let device = devices.get(key)?;
    let periods = configurations.report_periods(&cx.settings, &key.user);
    overdue_at(device, devices.last_heard(key, device), periods)
        .filter(|_| !devices.is_gone(key, cx.now.time))
}

fn describe_device(
    cx: &Context,
    parts: &Parts,
    key: &DeviceKey,
    device: &Device,
    due: Option<Timestamp>,
) -> Value {
    let link = match device.callable_registration(cx.now.time) {
        Some(_) if device.retry.has_failed() => "out of reach",
        _ if device.is_registered(cx.now.time) => "registered",
        _ => "not registered",
    };
    let history = match parts.transfers.get(key) {
        Some(_) if !device.retry.has_failed() => Some("transferring"),
        _ => (device.pending.fetch == Fetch::Due
            || !parts.requesters.requests.awaiting_history(key).is_empty())
        .then_some("waiting"),
    };
    let reported = &device.reported;
    json!({
        "number": device.number, "user": key.user, "label": reported.label, "aliases": reported.aliases,
        "link": link, "emergency": reported.in_emergency,
        "current": reported.current, "backlog": reported.backlog, "history": history,
        "heard": parts.devices.last_heard(key, device), "due": due,
        "overdue": due.is_some_and(|due| due <= cx.now.time),
    })
}

/// The reports that have arrived since `after`, or else the latest to arrive.
pub(crate) fn track(
    cx: &mut Context,
    parts: &Parts,
    incoming: &Incoming,
    number: &str,
) -> Result<Response, Problem> {
    let (_, number) = shown_device(cx, parts, incoming, number)?;
    let after = incoming.query("after").and_then(|after| after.parse().ok());
    let arrivals = cx.store.arrivals(number, after, TRACK_REPORTS_AT_ONCE);
    let next = arrivals.last().map(|arrival| arrival.seq).or(after);
    let reports = arrivals.iter().map(|a| json!({ "history": a.is_history, "report": a.report }));
    Ok(json_response(StatusCode::OK, &json!({ "next": next, "reports": Vec::from_iter(reports) })))
}

pub(crate) fn fetch_history(
    cx: &mut Context,
    parts: &mut Parts,
    incoming: &Incoming,
    number: &str,
) -> Result<Response, Problem> {
    history_request(cx, parts, incoming, number)?;
    Ok(empty_response(StatusCode::NO_CONTENT))
}

/// With no request of its own open, this still stops `fetch-history` and automatic upload.
pub(crate) fn cancel_history(
    cx: &mut Context,
    parts: &mut Parts,
    incoming: &Incoming,
    number: &str,
) -> Result<(), Problem> {
    let id = history_request(cx, parts, incoming, number)?;
    parts.cancel(cx, incoming.ticket, &id, Cancellation::Both);
    Ok(())
}

/// The caller's request for all of a device's history, which is made if none is open.
fn history_request(
    cx: &mut Context,
    parts: &mut Parts,
    incoming: &Incoming,
    number: &str,
) -> Result<String, Problem> {
    let (key, _) = shown_device(cx, parts, incoming, number)?;
    let mut open = parts.requesters.requests.ids_where(|request| {
        let is_own = request.is_from_console() && request.owner == incoming.caller.name();
        is_own
            && request.stage == Stage::Open
            && request.targets.iter().any(|target| target.device == key)
    });
    if let Some(id) = open.pop() {
        return Ok(id);
    }
    let draft = Draft::for_console(cx, &incoming.caller, key);
    let id = draft.id.clone();
    parts.accept(cx, &incoming.caller, draft)?;
    Ok(id)
}

fn shown_device(
    cx: &Context,
    parts: &Parts,
    incoming: &Incoming,
    number: &str,
) -> Result<(DeviceKey, i64), Problem> {
    incoming.caller.user()?;
    let found = parts.devices.iter().find(|(_, device)| number.parse() == Ok(device.number));
    let (key, device) = found.ok_or_else(|| not_found("no such device"))?;
    cx.settings
        .user_for(&incoming.caller, &key.user)
        .map_err(|_| forbidden("this caller may not locate this device"))?;
    Ok((key.clone(), device.number))
}

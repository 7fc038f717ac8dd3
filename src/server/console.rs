//! The console: its files, which hold no data, and the calls that its script makes with a token.

use http::header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS};
use http::{HeaderValue, StatusCode};
use serde_json::{Value, json};

use super::common::Context;
use super::common::access::{forbidden, not_found};
use super::common::incoming::Incoming;
use super::devices::{Device, DeviceKey, Fetch};
use super::parts::Parts;
use super::requesters::{Draft, Stage};
use crate::protocol::http::wire::information::Cancellation;
use crate::support::exchange::{Response, empty_response, json_response};
use crate::support::problem::Problem;
use crate::support::web;

const TRACK_REPORTS_AT_ONCE: u32 = 5000;
const POLICY: &str =
    "default-src 'self'; img-src data:; form-action 'none'; frame-ancestors 'none'";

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

pub(crate) fn file_response((media_type, text): (&'static str, &str)) -> Response {
    let mut response = Response::new(text.into());
    let headers = [
        (CONTENT_TYPE, media_type),
        (CONTENT_SECURITY_POLICY, POLICY),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (CACHE_CONTROL, "no-cache"),
    ];
    response
        .headers_mut()
        .extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}

fn uncached(body: &Value) -> Response {
    let mut response = json_response(StatusCode::OK, body);
    response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response
}

pub(crate) fn list_devices(
    cx: &Context,
    parts: &Parts,
    incoming: &Incoming,
) -> Result<Response, Problem> {
    let user = incoming.caller.user()?;
    let shown = parts
        .devices
        .iter()
        .filter(|(key, _)| cx.settings.user_for(&incoming.caller, &key.user).is_ok());
    let devices: Vec<_> =
        shown.map(|(key, device)| describe_device(cx, parts, key, device)).collect();
    Ok(uncached(&json!({ "user": user.name(), "devices": devices })))
}

fn describe_device(cx: &Context, parts: &Parts, key: &DeviceKey, device: &Device) -> Value {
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
    Ok(uncached(&json!({ "next": next, "reports": Vec::from_iter(reports) })))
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

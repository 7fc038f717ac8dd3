//! The console's requests to a device. A caller has one for its location and one for its history,
//! and each stays after its end, so that the page can tell how it ended.

use http::StatusCode;
use serde_json::{Value, json};

use super::devices::transfer;
use super::subject::Subject;
use crate::model::Timestamp;
use crate::protocol::http::wire::information::Cancellation;
use crate::protocol::http::wire::request::RequestedHistory;
use crate::server::common::Context;
use crate::server::common::access::Caller;
use crate::server::common::incoming::Incoming;
use crate::server::devices::DeviceKey;
use crate::server::parts::Parts;
use crate::server::requesters::{Draft, Kind, Request, Stage};
use crate::support::exchange::{Response, empty_response};
use crate::support::problem::Problem;

pub(super) fn locate(
    cx: &mut Context,
    parts: &mut Parts,
    caller: &Caller,
    subject: &Subject,
) -> Result<Response, Problem> {
    ask(cx, parts, caller, &subject.key, None).map(|_| empty_response(StatusCode::NO_CONTENT))
}

pub(super) fn fetch_history(
    cx: &mut Context,
    parts: &mut Parts,
    caller: &Caller,
    &Subject { ref key, from: start_time, to: end_time, .. }: &Subject,
) -> Result<Response, Problem> {
    let history = RequestedHistory { start_time, end_time, ..RequestedHistory::default() };
    ask(cx, parts, caller, key, Some(history)).map(|_| empty_response(StatusCode::NO_CONTENT))
}

/// With no request of its own open, this still stops `fetch-history` and automatic upload. With
/// `if=running` it leaves alone a device that nobody has asked, and answers 204.
pub(super) fn cancel_history(
    cx: &mut Context,
    parts: &mut Parts,
    incoming: &Incoming,
    Subject { key, .. }: &Subject,
) -> Result<Option<Response>, Problem> {
    let is_idle = parts.devices.get(key).is_none_or(|it| transfer(parts, key, it).is_none());
    if is_idle && incoming.query("if").as_deref() == Some("running") {
        return Ok(Some(empty_response(StatusCode::NO_CONTENT)));
    }
    let id = match latest(parts, &incoming.caller, key, Kind::History) {
        Some((id, request)) if request.stage == Stage::Open => id.clone(),
        _ => ask(cx, parts, &incoming.caller, key, Some(RequestedHistory::default()))?,
    };
    parts.cancel(cx, incoming.ticket, &id, Cancellation::Both);
    Ok(None)
}

/// How far the caller's requests to a device have come.
pub(super) fn describe(parts: &Parts, caller: &Caller, key: &DeviceKey) -> Value {
    let [location, history] = [Kind::Location, Kind::History].map(|kind| {
        let (_, request) = latest(parts, caller, key, kind)?;
        let state = match request.stage {
            Stage::Closed if request.incomplete.is_none() => "complete",
            Stage::Closed => "incomplete",
            Stage::Open | Stage::Forwarding => "open",
        };
        let reason =
            request.incomplete.as_deref().map(|it| it.trim_start_matches(&format!("{key}: ")));
        let range = request.asked.history.as_ref();
        let reached = request.targets.first()?.history.as_ref().map(|it| it.held_after);
        Some(json!({
            "state": state, "reason": reason, "asked": request.created,
            "from": range.and_then(|it| it.start_time), "to": range.and_then(|it| it.end_time),
            "reachedBack": reached.filter(|time| *time < Timestamp::MAX),
        }))
    });
    json!({ "location": location, "history": history })
}

/// Asks for this history, or else for a new location, and gives the request's id. The request takes
/// the place of the caller's last one, unless that is open and the same.
fn ask(
    cx: &mut Context,
    parts: &mut Parts,
    caller: &Caller,
    key: &DeviceKey,
    history: Option<RequestedHistory>,
) -> Result<String, Problem> {
    let draft = Draft::for_console(cx, caller, key.clone(), history);
    let replaced = match latest(parts, caller, key, draft.kind) {
        Some((id, last))
            if last.stage == Stage::Open && last.asked.history == draft.asked.history =>
        {
            return Ok(id.clone());
        }
        last => last.map(|(id, _)| id.clone()),
    };
    let id = draft.id.clone();
    parts.accept(cx, caller, draft)?;
    replaced.iter().for_each(|id| parts.requesters.remove(cx, id));
    Ok(id)
}

fn latest<'a>(
    parts: &'a Parts,
    caller: &Caller,
    key: &DeviceKey,
    kind: Kind,
) -> Option<(&'a String, &'a Request)> {
    let own = parts.requesters.requests.iter().filter(|(_, request)| {
        request.is_from_console()
            && request.kind == kind
            && request.owner == caller.name()
            && request.targets.iter().any(|target| target.device == *key)
    });
    own.max_by_key(|(_, request)| (request.stage == Stage::Open, request.created))
}

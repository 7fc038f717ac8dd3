//! `/locationreports`, and the same messages when they come as answers to the server's calls.

use http::StatusCode;
use tracing::{debug, info, warn};

use super::device::{Device, DeviceKey};
use super::message::{Arrival, has_trigger, is_alert, is_report, top_level};
use super::registry::Devices;
use super::reported::Update;
use crate::model::{TriggerKind, has_identity};
use crate::protocol::http::wire::identity::{CLAIMED_ID, Identity};
use crate::protocol::http::wire::location::{HistoryEvent, HistoryStatus, UeLocation};
use crate::server::common::Context;
use crate::server::common::access::{User, forbidden};
use crate::server::common::incoming::Incoming;
use crate::server::store::Added;
use crate::support::exchange::{Response, json_response};
use crate::support::problem::Problem;
use crate::support::words::count;

/// What a message has told the server that it did not know.
pub(crate) struct News {
    /// The message's top level, if it is a new report or comes with a changed location or status.
    pub current: Option<HistoryEvent>,
    pub history: Vec<HistoryEvent>,
    /// Those of the new reports that are alerts, oldest first.
    pub alerts: Vec<Added>,
    /// The message's status, changed or not.
    pub status: Option<HistoryStatus>,
}

/// The client that a message is from, unless it claims to be from another user's.
pub(crate) fn sender(
    cx: &Context,
    devices: &Devices,
    user: &User,
    message: &UeLocation,
) -> Result<String, Problem> {
    if !may_report_as(cx, user, &message.ext.mc_service_ids) {
        return Err(forbidden("ext.mcServiceIds: not the ids of this token's user"));
    }
    let mut own = devices.of_user(user.name());
    let Some(client) = &message.client_id else {
        let likeliest = own.max_by_key(|(_, d)| (d.is_registered(cx.now.time), d.heard));
        return Ok(likeliest.map(|(key, _)| key.client.clone()).unwrap_or_default());
    };
    let is_taken = || {
        let mut all = devices.iter();
        all.any(|(key, device)| key.client == *client && device.is_registered(cx.now.time))
    };
    if !own.any(|(key, _)| key.client == *client) && is_taken() {
        return Err(forbidden("mclocClientId: registered by another user"));
    }
    Ok(client.clone())
}

fn may_report_as(cx: &Context, user: &User, named: &[String]) -> bool {
    let is_own = |id: &String| has_identity(&user.ids, id);
    let is_anothers = |id: &String| !is_own(id) && cx.settings.users.get(id).is_some();
    named.is_empty() || (named.iter().any(is_own) && !named.iter().any(is_anothers))
}

/// `GET /identity`.
pub(crate) fn identity(cx: &Context, incoming: &Incoming) -> Result<Response, Problem> {
    let user = incoming.caller.user()?;
    let query =
        url::form_urlencoded::parse(incoming.request.uri().query().unwrap_or("").as_bytes());
    let claimed = query.filter(|(name, _)| name == CLAIMED_ID).map(|(_, id)| id.into_owned());
    let may_report = may_report_as(cx, user, &Vec::from_iter(claimed));
    Ok(json_response(StatusCode::OK, &Identity { mc_service_ids: user.ids.clone(), may_report }))
}

/// Returns whether the message is the status of a device that is back on the network, and notes it
/// if so.
pub(crate) fn note_return(
    cx: &Context,
    key: &DeviceKey,
    device: &mut Device,
    message: &UeLocation,
) -> bool {
    let is_requested_page = message.location_history_data.is_some() && message.report_id.is_some();
    if !has_trigger(message, TriggerKind::Reconnected) || is_requested_page {
        return false;
    }
    let Some(stored) = message.location_history_status.as_ref().map(|it| it.stored_reports) else {
        // A location alone also follows a late alert, while calls and transfers go on.
        device.retry.clear_failures();
        device.reported.owes_status = true;
        device.reported.fetched.clear();
        return false;
    };
    info!("{key} is on the network, with {}", count(stored, "stored report"));
    device.reconnect();
    device.pending.fetch.set_due(stored > 0 && cx.settings.fetch_history);
    true
}

/// Stores the reports in a message, and notes what it says of its device.
pub(crate) fn record(
    cx: &mut Context,
    key: &DeviceKey,
    device: &mut Device,
    mut message: UeLocation,
    arrival: Arrival,
) -> News {
    let (now, top) = (cx.now.time, top_level(&message));
    let is_report = is_report(&message, arrival);
    let status_before = device.reported.status.clone();
    let update = note_state(cx, key, device, (&message, &top), arrival);
    let has_changed = update.is_current || device.reported.status != status_before;
    let is_published_status =
        arrival == Arrival::Published && !is_report && message.location_history_data.is_none();

    let live = Vec::from_iter(is_report.then(|| top.clone()));
    let live = cx.store.add_reports(device.number, now, false, live);
    let page = message.location_history_data.take().unwrap_or_default();
    let history = cx.store.add_reports(device.number, now, true, page);
    debug!("{key}: new reports: {} live, {} stored", live.len(), history.len());
    if !history.is_empty() {
        device.stalled_transfers = 0;
    }
    let is_new = !live.is_empty() || (is_published_status && has_changed);
    let oldest_first = history.iter().rev().chain(&live);
    let mut alerts: Vec<_> =
        oldest_first.filter(|added| is_alert(&added.report.trigger_id)).cloned().collect();
    if update.is_new_press && live.is_empty() {
        alerts.push(Added { report: top.clone(), completes: None });
    }
    News {
        current: is_new.then_some(top),
        history: history.into_iter().map(|added| added.report).collect(),
        alerts,
        status: message.location_history_status,
    }
}

fn note_state(
    cx: &Context,
    key: &DeviceKey,
    device: &mut Device,
    (message, top): (&UeLocation, &HistoryEvent),
    arrival: Arrival,
) -> Update {
    device.heard = cx.now.time;
    let reported = &mut device.reported;
    let was_in_emergency = reported.in_emergency;
    let update =
        reported.update(message, top, is_report(message, arrival), arrival.asked(), cx.now.time);
    reported.update_backlog(message, arrival);
    if reported.in_emergency && !was_in_emergency {
        warn!("{key} reports an emergency");
    }
    if let Some(user) = cx.settings.users.get(&key.user)
        && let Some(id) = message.ext.mc_service_ids.iter().find(|id| has_identity(&user.ids, id))
    {
        reported.mc_service_id = Some(id.clone());
    }
    update
}

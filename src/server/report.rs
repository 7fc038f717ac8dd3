//! `/locationreports`, and the same messages when they come as answers.

use http::StatusCode;
use tracing::{debug, info, warn};

use super::access::forbidden;
use super::device::DeviceKey;
use super::route::{Visit, read_page};
use super::{Server, User};
use crate::model::TriggerKind;
use crate::protocol::http::wire::location::{
    HistoryEvent, HistoryEventExt, ReportType, UeLocation,
};
use crate::support::exchange::{self, Response};
use crate::support::json::Invalid;
use crate::support::json::check_id;
use crate::support::limits::MAX_TRIGGERS;
use crate::support::problem::Problem;

const MAX_NEIGHBOURS: usize = 256;

/// How a message came. Only a published one is acknowledged, and so leaves the device's store.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Arrival {
    Published,
    /// The answer to a location request.
    Located,
    /// The answer to any other request, whose top level is no report.
    Answered,
}

impl Server {
    pub(super) fn report(&mut self, visit: &Visit) -> Result<Response, Problem> {
        let user = visit.caller.user()?;
        let message: UeLocation = read_page(visit.request)?;
        check_sizes(&message)?;
        let client = self.reporting_client(user, &message)?;
        let (key, _) = self.calling_device(user, &client)?;
        // The schema asks for a body, but the device may be paying for each byte of it.
        let receipt = UeLocation { report_id: message.report_id.clone(), ..UeLocation::default() };
        if has_trigger(&message, TriggerKind::Reconnected) {
            self.note_return(&key, &message);
        }
        let step = self.step_in(&key, &message, Arrival::Published);
        self.take_in(&key, message, Arrival::Published);
        self.follow_transfer(&key, step);
        Ok(exchange::json_response(StatusCode::CREATED, &receipt))
    }

    /// The client that a message is from, unless it claims to be from another user's.
    fn reporting_client(&self, user: &User, message: &UeLocation) -> Result<String, Problem> {
        let named = &message.ext.mc_service_ids;
        let is_own = |id: &String| user.ids.contains(id);
        let is_anothers = |id: &String| !is_own(id) && self.settings.users.get(id).is_some();
        if !named.is_empty() && (named.iter().any(is_anothers) || !named.iter().any(is_own)) {
            return Err(forbidden("ext.mcServiceIds: not the ids of this token's user"));
        }
        let mut own = self.state.devices_of(user.name());
        let Some(client) = &message.client_id else {
            let likeliest = own.max_by_key(|(_, d)| (d.is_registered(self.now.time), d.heard));
            return Ok(likeliest.map(|(key, _)| key.client.clone()).unwrap_or_default());
        };
        let is_taken = || {
            let mut all = self.state.devices.iter();
            all.any(|(key, device)| key.client == *client && device.is_registered(self.now.time))
        };
        if !own.any(|(key, _)| key.client == *client) && is_taken() {
            return Err(forbidden("mclocClientId: registered by another user"));
        }
        Ok(client.clone())
    }

    fn note_return(&mut self, key: &DeviceKey, message: &UeLocation) {
        let Some(device) = self.state.devices.get_mut(key) else { return };
        if message.location_history_data.is_some() && message.report_id.is_some() {
            return;
        }
        let stored = message.location_history_status.as_ref().map_or(0, |s| s.stored_reports);
        info!("{key} is on the network, with {stored} stored reports");
        device.start_afresh();
        device.owed.fetch =
            stored > 0 && self.settings.fetch_history && !device.owed.is_fetch_suspended;
    }

    /// Stores the reports in a message, and passes on what is new in it.
    pub(super) fn take_in(&mut self, key: &DeviceKey, mut message: UeLocation, arrival: Arrival) {
        let (now, top) = (self.now.time, top_level(&message));
        let is_report = is_report(&message, arrival);
        let has_changed = self.note_state(key, &message, arrival);
        let is_published_status =
            arrival == Arrival::Published && !is_report && message.location_history_data.is_none();
        let Some(device) = self.state.devices.get_mut(key) else { return };
        let live = Vec::from_iter(is_report.then(|| top.clone()));
        let live = self.store.add_reports(device.number, now, false, live);
        let page = message.location_history_data.take().unwrap_or_default();
        let history = self.store.add_reports(device.number, now, true, page);
        debug!("{key}: {} live and {} stored reports are new", live.len(), history.len());
        if !history.is_empty() {
            device.stalls = 0;
        }
        let status = message.location_history_status;
        if !live.is_empty() || (is_published_status && has_changed) {
            self.tell_subscribers(key, |news| {
                news.set_top_level(top.clone());
                news.ext.location_history_status.clone_from(&status);
            });
        }
        self.tell_subscribers_of_history(key, &history);
        if status.is_some() {
            self.apply_status(key);
        }
    }

    /// Notes what a message says of its device. Returns whether its location or status has changed.
    fn note_state(&mut self, key: &DeviceKey, message: &UeLocation, arrival: Arrival) -> bool {
        let Some(device) = self.state.devices.get_mut(key) else { return false };
        device.heard = self.now.time;
        let said = &mut device.said;
        let (was_in_emergency, status_before) = (said.in_emergency, said.status.clone());
        let has_moved = said.update(message, is_report(message, arrival), self.now.time);
        said.update_backlog(message, arrival == Arrival::Published);
        if said.in_emergency && !was_in_emergency {
            warn!("{key} reports an emergency");
        }
        if let Some(user) = self.settings.users.get(&key.user)
            && let Some(id) = message.ext.mc_service_ids.iter().find(|id| user.ids.contains(id))
        {
            said.mc_service_id = Some(id.clone());
        }
        has_moved || said.status != status_before
    }
}

/// The top level of a message, in the form that reports are kept in.
pub(super) fn top_level(message: &UeLocation) -> HistoryEvent {
    HistoryEvent {
        trigger_id: message.trigger_id.clone(),
        loc_timestamp: message.loc_timestamp,
        location_data: message.location_data.clone(),
        ext: HistoryEventExt {
            measurement_code: message.ext.measurement_code,
            triggered_at: message.ext.triggered_at,
            report_type: message.report_type.filter(|&kind| kind == ReportType::Emergency),
            history_report: false,
            inter_rat_type: message.inter_rat_type,
            id: message.ext.id.clone(),
        },
    }
}

/// Whether the top level is a report, and not just where a status or a page was sent from.
fn is_report(message: &UeLocation, arrival: Arrival) -> bool {
    let is_triggered = !message.trigger_id.is_empty()
        && !has_trigger(message, TriggerKind::Reconnected)
        && !has_trigger(message, TriggerKind::OnDemand);
    let is_only_status = message.location_history_status.is_some() && !is_triggered;
    let is_empty = message.location_data.is_none() && message.trigger_id.is_empty();
    let is_about_history = arrival == Arrival::Answered
        || message.location_history_data.is_some()
        || message.ext.history_cancelled.is_some();
    // A device may give every message an id, so that alone makes none a report.
    let is_named_report = message.ext.id.is_some() && is_triggered && arrival == Arrival::Published;
    is_named_report
        || !(is_about_history || is_only_status || (is_empty && message.ext.id.is_none()))
}

fn has_trigger(message: &UeLocation, kind: TriggerKind) -> bool {
    let name = kind.to_string();
    message.trigger_id.iter().any(|id| **id == name)
}

/// Bounds what the server keeps in memory, or indexes, of a message.
pub(super) fn check_sizes(message: &UeLocation) -> Result<(), Invalid> {
    let texts = [
        ("mclocClientId", &message.client_id),
        ("mcServiceUELabel", &message.ue_label),
        ("functionalAlias", &message.functional_alias),
        ("reportId", &message.report_id),
    ];
    for (member, text) in texts {
        check_id(member, text.as_deref().unwrap_or_default())?;
    }
    for alias in &message.ext.functional_aliases {
        check_id("ext.functionalAliases", alias)?;
    }
    check_report(&top_level(message))?;
    let mut page = message.location_history_data.iter().flatten().enumerate();
    page.try_for_each(|(index, report)| {
        check_report(report).map_err(|mut invalid| {
            invalid.member.splice(..0, ["locationHistoryData".into(), index.to_string()]);
            invalid
        })
    })
}

fn check_report(report: &HistoryEvent) -> Result<(), Invalid> {
    if report.trigger_id.len() > MAX_TRIGGERS {
        return Err(Invalid::new("triggerId", format!("has more than {MAX_TRIGGERS} items")));
    }
    let cells = report
        .location_data
        .as_ref()
        .map(|l| l.neighbouring_ecgi.len() + l.neighbouring_ncgi.len());
    if cells > Some(MAX_NEIGHBOURS) {
        return Err(Invalid::new(
            "locationData",
            format!("has more than {MAX_NEIGHBOURS} neighbours"),
        ));
    }
    report.trigger_id.iter().try_for_each(|id| check_id("triggerId", id))?;
    check_id("ext.id", report.ext.id.as_deref().unwrap_or_default())
}

//! Calls to devices: which one is next, and which part its outcome goes to.

use std::time::Duration;

use tracing::info;

use super::common::Context;
use super::common::incoming::{Incoming, Ticket};
use super::devices::message::{Arrival, top_level};
use super::devices::{Channel, Device, DeviceKey, Devices, Ended, Fetch, Payload};
use super::history::{Owner, Transfer, missing};
use super::parts::Parts;
use super::requesters::TargetId;
use crate::model::Timestamp;
use crate::protocol::http::wire::ConfigurationDocument;
use crate::protocol::http::wire::location::UeLocation;
use crate::protocol::http::wire::request::{LocationRequest, RequestExt, RequestedHistory};
use crate::support::exchange::{CallId, Outcome};
use crate::support::problem::Problem;

/// How long a device that needs checking may be silent.
const CHECK_AFTER: Duration = Duration::from_secs(15);

/// How an answer counts, given when it was asked for.
type ArrivalAt = fn(Timestamp) -> Arrival;

enum Purpose {
    /// With the count of changes that it brings the device up to.
    Configure(u64),
    Cancel,
    /// Starts the transfer of this number.
    History(u64),
    /// Asks for a location or a status on behalf of a request.
    Ask(TargetId, ArrivalAt),
    /// An operator's request for anything but history, sent once.
    Operator(ArrivalAt),
    /// Asks for a status, for the sake of the state that comes with it.
    Check,
}

#[derive(Default)]
pub(crate) struct DeviceCalls {
    channel: Channel<Purpose>,
}

impl DeviceCalls {
    /// Sends an operator's request as it is, once, to every device that can be called.
    pub fn ask_all(&mut self, cx: &mut Context, parts: &mut Parts, request: &LocationRequest) {
        let history = request.request_location_history.as_ref();
        let is_cancel =
            request.ext.cancel_history || history.is_some_and(|h| h.number_of_reports == Some(0));
        for key in parts.devices.keys_where(|_, device| device.is_callable(cx.now.time)) {
            let Some(device) = parts.devices.get_mut(&key) else { continue };
            let arrival = if is_cancel {
                device.pending.fetch = Fetch::Suspended;
                parts.transfers.end(&key);
                Arrival::Answered
            } else if history.is_some() {
                device.pending.fetch.resume();
                self.start_transfer(cx, parts, &key, Owner::Operator, request.clone());
                continue;
            } else {
                arrival_of(request)
            };
            self.channel.send(
                cx,
                &mut parts.devices,
                &key,
                Payload::Unawaited(request),
                Purpose::Operator(arrival),
            );
        }
    }

    /// Pushes an operator's configuration as it is, once, to every device that can be called.
    pub fn push_to_all(
        &mut self,
        cx: &mut Context,
        parts: &mut Parts,
        document: &ConfigurationDocument,
    ) {
        let devices = parts.devices.iter();
        let taken = devices.map(|(key, device)| (key.clone(), device.pending.configurations_taken));
        for (key, count) in Vec::from_iter(taken) {
            self.channel.send(
                cx,
                &mut parts.devices,
                &key,
                Payload::Document(document),
                Purpose::Configure(count),
            );
        }
    }

    /// Calls every device that has work pending or a request waiting, and can take a call now.
    pub fn start_due(&mut self, cx: &mut Context, parts: &mut Parts) {
        let Parts { devices, requesters, transfers, .. } = parts;
        transfers.end_silent(cx, devices, &mut requesters.requests);
        let mut waiting = missing::still_waiting(cx, devices, &mut requesters.requests);
        transfers.end_cancelled(devices, &requesters.requests);
        for key in devices.with_work() {
            waiting.entry(key).or_default();
        }
        for (key, targets) in waiting {
            self.start_next(cx, parts, &key, &targets);
        }
        self.channel.handle_timeout(cx, &mut parts.devices);
    }

    /// Starts a device's most urgent call. `targets` wait for the device, oldest first.
    fn start_next(
        &mut self,
        cx: &mut Context,
        parts: &mut Parts,
        key: &DeviceKey,
        targets: &[TargetId],
    ) -> Option<()> {
        let device = parts.devices.get(key).filter(|device| {
            device.retry.call.is_none()
                && device.is_callable(cx.now.time)
                && cx.is_due(device.retry.not_before)
        })?;
        let (pending, requests) = (&device.pending, &parts.requesters.requests);
        let may_transfer = parts.transfers.may_start(requests, key);
        let addressee = device.reported.mc_service_id.as_ref().unwrap_or(&key.user);
        let plain = LocationRequest {
            requested_mc_service_id: Some(addressee.clone()),
            ..LocationRequest::default()
        };
        let is_quick =
            |id: &&TargetId| requests.target(id).is_some_and(|(_, t)| t.history.is_none());
        let next_target =
            targets.iter().find(is_quick).or(targets.first().filter(|_| may_transfer));
        if pending.cancel {
            // Expressed both ways: a device without extensions takes a request for no reports as one.
            let nothing = RequestedHistory { number_of_reports: Some(0), ..Default::default() };
            let ext = RequestExt { cancel_history: true, ..RequestExt::default() };
            let cancel = LocationRequest { request_location_history: Some(nothing), ext, ..plain };
            self.channel.send(
                cx,
                &mut parts.devices,
                key,
                Payload::Cancel(&cancel),
                Purpose::Cancel,
            );
        } else if pending.has_configuration() {
            let purpose = Purpose::Configure(pending.configurations);
            let full = parts.configurations.to_push(&cx.settings, &key.user, addressee);
            self.channel.send(cx, &mut parts.devices, key, Payload::Configuration(&full), purpose);
        } else if let Some(target) = next_target {
            let mut request =
                missing::request_for(cx, &parts.devices, requests, target, addressee)?;
            if request.request_location_history.is_some() {
                // Late pages of an earlier transfer for this request must not pass for this one's.
                request.request_id = Some(cx.new_id());
                self.start_transfer(cx, parts, key, Owner::Target(target.clone()), request);
            } else {
                let purpose = Purpose::Ask(target.clone(), arrival_of(&request));
                self.channel.send(cx, &mut parts.devices, key, Payload::Request(&request), purpose);
            }
        } else if pending.fetch == Fetch::Due && may_transfer {
            let all = Some(RequestedHistory::default());
            let fetch = LocationRequest {
                request_id: Some(cx.new_id()),
                request_location_history: all,
                ..plain
            };
            self.start_transfer(cx, parts, key, Owner::Fetch, fetch);
        } else if is_check_due(cx, device) {
            let check = LocationRequest { request_history_status: Some(true), ..plain };
            parts.devices.get_mut(key)?.checked = Some(cx.now.time);
            self.channel.send(
                cx,
                &mut parts.devices,
                key,
                Payload::Request(&check),
                Purpose::Check,
            );
        }
        Some(())
    }

    fn start_transfer(
        &mut self,
        cx: &mut Context,
        parts: &mut Parts,
        key: &DeviceKey,
        owner: Owner,
        request: LocationRequest,
    ) {
        let number = cx.new_number();
        self.channel.send(
            cx,
            &mut parts.devices,
            key,
            Payload::Request(&request),
            Purpose::History(number),
        );
        parts.transfers.start(key, Transfer::new(number, owner, request, cx.now.uptime));
        if parts.devices.get(key).is_some_and(|device| !device.retry.has_failed()) {
            info!("asking {key} for its stored reports");
        }
    }

    /// Ignores a call that was not to a device.
    pub fn handle_outcome(
        &mut self,
        cx: &mut Context,
        parts: &mut Parts,
        call: CallId,
        outcome: &Outcome,
    ) {
        let ended = self.channel.handle_outcome(cx, &mut parts.devices, call, outcome);
        ended.into_iter().for_each(|ended| handle_ended(cx, parts, ended));
    }

    /// A device's long poll, which may bring the answer to a call.
    pub fn handle_poll(
        &mut self,
        cx: &mut Context,
        parts: &mut Parts,
        incoming: &Incoming,
        id: &str,
    ) -> Result<(), Problem> {
        let ended = self.channel.handle_poll(cx, &mut parts.devices, incoming, id)?;
        ended.into_iter().for_each(|ended| handle_ended(cx, parts, ended));
        Ok(())
    }

    /// The device's registration is new or gone, so what was meant for the old one is void.
    pub fn handle_new_registration(
        &mut self,
        cx: &mut Context,
        parts: &mut Parts,
        key: &DeviceKey,
    ) {
        parts.transfers.end(key);
        self.channel.close_mailbox(cx, key);
    }

    pub fn retain_devices(&mut self, cx: &mut Context, devices: &Devices) {
        self.channel.retain_devices(cx, devices);
    }

    /// The polls that wait for an answer.
    pub fn tickets(&self) -> impl Iterator<Item = Ticket> {
        self.channel.tickets()
    }
}

fn is_check_due(cx: &mut Context, device: &Device) -> bool {
    let due = device.checked.map_or(device.heard, |it| it.max(device.heard)) + CHECK_AFTER;
    cx.settings.checks_silent_devices
        && device.needs_checking()
        && cx.is_due(cx.now.uptime + due.since(cx.now.time))
}

fn handle_ended(
    cx: &mut Context,
    parts: &mut Parts,
    (key, purpose, ended): (DeviceKey, Purpose, Ended),
) {
    match ended {
        Ended::Answered(answer, asked) => {
            clear_pending(parts, &key, &purpose);
            handle_answer(cx, parts, &key, purpose, *answer, asked);
        }
        Ended::Refused(reason) => {
            clear_pending(parts, &key, &purpose);
            handle_refusal(parts, &key, purpose, &reason);
        }
        Ended::Failed { may_have_arrived } => {
            // On a slow link the request may have arrived, and its pages be on their way.
            if let (Purpose::History(number), false) = (purpose, may_have_arrived) {
                parts.transfers.end_numbered(&key, number);
            }
        }
    }
}

/// A call that the device has answered or refused is not made again.
fn clear_pending(parts: &mut Parts, key: &DeviceKey, purpose: &Purpose) {
    match (purpose, parts.devices.get_mut(key)) {
        (Purpose::Configure(count), Some(device)) => device.pending.configurations_taken = *count,
        (Purpose::Cancel, Some(device)) => device.pending.cancel = false,
        _ => {}
    }
}

fn handle_answer(
    cx: &mut Context,
    parts: &mut Parts,
    key: &DeviceKey,
    purpose: Purpose,
    mut answer: UeLocation,
    asked: Timestamp,
) {
    match purpose {
        Purpose::Configure(_) => {}
        Purpose::Cancel | Purpose::Check => {
            parts.receive(cx, key, answer, Arrival::Answered(asked), None)
        }
        Purpose::History(number) => {
            let running = parts.transfers.get_mut(key).filter(|transfer| transfer.number == number);
            let step = running.map(|transfer| transfer.handle_answer(&answer, cx.now.uptime));
            // The last page, or a cancel, has overtaken the answer, whose status is from before.
            answer.location_history_status.take_if(|_| step.is_none());
            parts.receive(cx, key, answer, Arrival::Answered(asked), step);
        }
        Purpose::Ask(target, arrival) => {
            let (top, status) = (top_level(&answer), answer.location_history_status.clone());
            parts.receive(cx, key, answer, arrival(asked), None);
            let mut location = parts.devices.last_known(&cx.settings, key);
            location.set_top_level(top);
            location.ext.location_history_status = status;
            parts.requesters.requests.take_answer(&target, location);
        }
        Purpose::Operator(arrival) => parts.receive(cx, key, answer, arrival(asked), None),
    }
}

fn handle_refusal(parts: &mut Parts, key: &DeviceKey, purpose: Purpose, reason: &str) {
    let Parts { devices, requesters, transfers, cancels, .. } = parts;
    if devices.is_dispensable(key) {
        let targets = match &purpose {
            Purpose::Ask(target, _) => vec![target.clone()],
            Purpose::History(_) => requesters.requests.awaiting_history(key),
            _ => Vec::new(),
        };
        targets.iter().for_each(|target| requesters.requests.do_without(target));
    }
    match purpose {
        Purpose::Cancel => cancels.handle_refusal(key),
        Purpose::History(number) => {
            transfers.handle_refusal(devices, &mut requesters.requests, key, number, reason)
        }
        Purpose::Ask(target, _) => requesters.requests.stop_waiting(&target, Some(reason)),
        Purpose::Configure(_) | Purpose::Operator(_) | Purpose::Check => {}
    }
}

fn arrival_of(request: &LocationRequest) -> ArrivalAt {
    if request.request_history_status == Some(true) { Arrival::Answered } else { Arrival::Located }
}

//! Calls to devices: which one is next, and what its outcome means.

use std::time::Duration;

use http::{Method, StatusCode};
use serde::Serialize;
use tracing::{info, warn};
use url::Url;

use super::calls::{Purpose, describe, is_refusal};
use super::device::{Device, DeviceKey};
use super::need::LegId;
use super::order::Leg;
use super::report::{Arrival, check_sizes, top_level};
use super::transfer::{Owner, Transfer};
use super::{Now, Server};
use crate::protocol::http::wire::ConfigurationDocument;
use crate::protocol::http::wire::location::UeLocation;
use crate::protocol::http::wire::request::{LocationRequest, RequestExt, RequestedHistory};
use crate::support::exchange::{self, CallError, CallId, Outcome};

/// Time for a first page to cross a link of 2 kbit/s.
const CALLBACK_TIMEOUT: Duration = Duration::from_secs(30);

pub(super) enum Errand {
    /// With the count of changes that it brings the device up to.
    Configure(u64),
    Cancel,
    /// Starts the transfer of this number.
    History(u64),
    /// Asks for a location or a status on behalf of a request.
    Ask(LegId, Arrival),
    /// An operator's request for anything but history, sent once.
    Once(Arrival),
}

impl Server {
    /// Plays the operator: sends this request as it is, once, to every registered device.
    pub fn ask_device(&mut self, now: Now, request: LocationRequest) {
        self.now = now;
        let history = request.request_location_history.as_ref();
        let is_cancel =
            request.ext.cancel_history || history.is_some_and(|h| h.number_of_reports == Some(0));
        for key in self.state.devices.keys_where(|_, device| device.reachable(now.time).is_some()) {
            let Some(device) = self.state.devices.get_mut(&key) else { continue };
            if is_cancel {
                device.suspend_fetch();
                device.transfer = None;
                self.call_device(&key, &request, Errand::Once(Arrival::Answered));
            } else if history.is_some() {
                self.start_transfer(&key, Owner::Operator, request.clone());
            } else {
                self.call_device(&key, &request, Errand::Once(arrival_of(&request)));
            }
        }
        self.commit(now);
    }

    /// Plays an operator's slip: pushes this as it is, once, and keeps nothing of it.
    pub fn push_to_device(&mut self, now: Now, document: &ConfigurationDocument) {
        self.now = now;
        let devices = self.state.devices.iter();
        let taken = devices.map(|(key, device)| (key.clone(), device.owed.configurations_taken));
        for (key, count) in Vec::from_iter(taken) {
            self.call_device(&key, document, Errand::Configure(count));
        }
    }

    pub(super) fn advance_devices(&mut self) {
        let has_transfer =
            |_: &DeviceKey, d: &Device| d.transfer.is_some() && d.line.call.is_none();
        for key in self.state.devices.keys_where(has_transfer) {
            self.watch_transfer(&key);
        }
        let mut waiting = self.settle_legs();
        self.stop_unneeded_transfers();
        for key in self.state.devices.keys_where(|_, device| device.owed.is_any()) {
            waiting.entry(key).or_default();
        }
        for (key, legs) in waiting {
            self.start_errand(&key, &legs);
        }
    }

    /// Starts the most pressing call that a device can take now. `legs` wait for it, oldest first.
    fn start_errand(&mut self, key: &DeviceKey, legs: &[LegId]) -> Option<()> {
        let device = self.state.devices.get(key).filter(|device| device.line.call.is_none())?;
        device.reachable(self.now.time)?;
        if device.line.not_before > self.now.uptime {
            self.wake_at(device.line.not_before);
            return None;
        }
        let owed = &device.owed;
        let is_free = device.transfer.as_ref().is_none_or(|t| self.gives_way(key, t));
        let addressee = addressee(key, device).to_owned();
        let plain = LocationRequest {
            requested_mc_service_id: Some(addressee.clone()),
            ..LocationRequest::default()
        };
        let is_quick = |leg: &&LegId| self.leg(leg).is_some_and(|(_, leg)| leg.history.is_none());
        let next_leg = legs.iter().find(is_quick).or(legs.first().filter(|_| is_free));
        if owed.cancel {
            // Said both ways: a device without extensions takes a request for no reports as one.
            let nothing = RequestedHistory { number_of_reports: Some(0), ..Default::default() };
            let ext = RequestExt { cancel_history: true, ..RequestExt::default() };
            let cancel = LocationRequest { request_location_history: Some(nothing), ext, ..plain };
            self.call_device(key, &cancel, Errand::Cancel);
        } else if owed.is_configuration() {
            let errand = Errand::Configure(owed.configurations);
            self.call_device(key, &self.configuration_to_push(&key.user, &addressee), errand);
        } else if let Some(leg) = next_leg {
            let mut request = self.request_for(leg, &addressee)?;
            if request.request_location_history.is_some() {
                // Late pages of an earlier transfer for this request must not pass for this one's.
                request.request_id = Some(self.new_id());
                self.start_transfer(key, Owner::Leg(leg.clone()), request);
            } else {
                self.call_device(key, &request, Errand::Ask(leg.clone(), arrival_of(&request)));
            }
        } else if owed.fetch && is_free {
            let all = Some(RequestedHistory::default());
            let fetch = LocationRequest {
                request_id: Some(self.new_id()),
                request_location_history: all,
                ..plain
            };
            self.start_transfer(key, Owner::Fetch, fetch);
        }
        Some(())
    }

    fn start_transfer(&mut self, key: &DeviceKey, owner: Owner, request: LocationRequest) {
        let number = self.rng.u64(..);
        self.call_device(key, &request, Errand::History(number));
        let Some(device) = self.state.devices.get_mut(key) else { return };
        device.owed.is_fetch_suspended &= owner != Owner::Operator;
        device.transfer = Some(Transfer::new(number, owner, request, self.now.uptime));
        if !device.line.has_failed() {
            info!("asking {key} for its stored reports");
        }
    }

    fn call_device(&mut self, key: &DeviceKey, body: &impl Serialize, errand: Errand) {
        let Some(device) = self.state.devices.get_mut(key) else { return };
        let Some(terms) = device.reachable(self.now.time) else { return };
        let uri = match errand {
            Errand::Configure(_) => &terms.configuration_uri,
            _ => &terms.request_uri,
        };
        let Ok(url) = Url::parse(uri) else { return };
        let call = self.calls.prepare(Method::POST, url, CALLBACK_TIMEOUT);
        if !matches!(errand, Errand::Once(_)) {
            device.line.call = Some(call.id);
        }
        let call = call.with_json(body).following_redirects();
        self.calls.start(call, Purpose::Device(key.clone(), errand));
    }

    pub(super) fn errand_ended(
        &mut self,
        key: &DeviceKey,
        call: CallId,
        errand: Errand,
        outcome: Outcome,
    ) {
        let Some(device) = self.state.devices.get_mut(key) else { return };
        // If not, the device has come back since, and a failure says nothing of it now.
        let is_awaited = device.line.call.take_if(|awaited| *awaited == call).is_some();
        match read_answer(&errand, &outcome) {
            Ok(answer) => {
                device.line.clear_failures();
                self.errand_done(key, &errand, answer);
            }
            Err(_) if !is_awaited => {}
            Err(reason) if is_refusal(&outcome) => {
                warn!("{key} refused a call: {reason}");
                self.errand_refused(key, &errand, &format!("the device answered {reason}"));
            }
            Err(reason) => {
                if device.line.back_off(self.now, &outcome) {
                    warn!("cannot reach {key}: {reason}");
                }
                if let Errand::History(number) = errand {
                    // On a slow link the request may have arrived, and its pages be on their way.
                    let may_run = matches!(outcome, Err(CallError::Timeout));
                    device.transfer.take_if(|transfer| transfer.number == number && !may_run);
                }
            }
        }
    }

    fn errand_done(&mut self, key: &DeviceKey, errand: &Errand, answer: UeLocation) {
        let Some(device) = self.state.devices.get_mut(key) else { return };
        match *errand {
            Errand::Configure(count) => device.owed.configurations_taken = count,
            Errand::Cancel => {
                device.owed.cancel = false;
                self.take_in(key, answer, Arrival::Answered);
            }
            Errand::History(number) => {
                let is_running = device.transfer.as_ref().is_some_and(|t| t.number == number);
                let step =
                    is_running.then(|| self.step_in(key, &answer, Arrival::Answered)).flatten();
                self.take_in(key, answer, Arrival::Answered);
                self.follow_transfer(key, step);
            }
            Errand::Ask(ref leg, arrival) => {
                let (top, status) = (top_level(&answer), answer.location_history_status.clone());
                self.take_in(key, answer, arrival);
                let mut location = self.last_known(key);
                location.set_top_level(top);
                location.ext.location_history_status = status;
                match self.leg_mut(leg) {
                    Some(Leg { history: Some(progress), .. }) => progress.is_probed = true,
                    Some(leg) if leg.awaits_device => {
                        (leg.answer, leg.awaits_device) = (Some(location.into()), false)
                    }
                    _ => {}
                }
            }
            Errand::Once(arrival) => self.take_in(key, answer, arrival),
        }
    }

    fn errand_refused(&mut self, key: &DeviceKey, errand: &Errand, reason: &str) {
        let Some(device) = self.state.devices.get_mut(key) else { return };
        match *errand {
            Errand::Configure(count) => device.owed.configurations_taken = count,
            Errand::Cancel => {
                device.owed.cancel = false;
                self.cancel_refused(key);
            }
            Errand::History(number) => {
                if let Some(transfer) = device.transfer.take_if(|t| t.number == number) {
                    self.abandon(key, &transfer.owner, reason);
                }
            }
            Errand::Ask(ref leg, _) => self.stop_waiting(leg, Some(reason)),
            Errand::Once(_) => {}
        }
    }
}

fn arrival_of(request: &LocationRequest) -> Arrival {
    if request.request_history_status == Some(true) { Arrival::Answered } else { Arrival::Located }
}

/// The id to ask a device under.
fn addressee<'a>(key: &'a DeviceKey, device: &'a Device) -> &'a str {
    device.said.mc_service_id.as_ref().unwrap_or(&key.user)
}

fn read_answer(errand: &Errand, outcome: &Outcome) -> Result<UeLocation, String> {
    let response = outcome.as_ref().ok().filter(|response| response.status().is_success());
    let response = response.ok_or_else(|| describe(outcome))?;
    let needs_no_report = matches!(errand, Errand::Cancel) && response.status() != StatusCode::OK;
    if needs_no_report || matches!(errand, Errand::Configure(_)) {
        return Ok(UeLocation::default());
    }
    let answer = exchange::read_answer(response).ok().filter(|answer| check_sizes(answer).is_ok());
    answer.ok_or_else(|| "its answer is no valid MCUELocation".into())
}

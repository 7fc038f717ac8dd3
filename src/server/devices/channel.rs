//! How a call reaches a device. Only this file knows whether it is an HTTP POST to the URIs of the
//! device's registration, or the answer to the device's long poll.

use std::collections::BTreeMap;
use std::time::Duration;

use http::{Method, StatusCode};
use serde_json::Value;
use tracing::warn;
use url::Url;

use super::device::DeviceKey;
use super::mailbox::Mailbox;
use super::message::check_sizes;
use super::registration;
use super::registry::Devices;
use crate::model::Timestamp;
use crate::protocol::http::wire::ConfigurationDocument;
use crate::protocol::http::wire::location::UeLocation;
use crate::protocol::http::wire::poll::{self, Query};
use crate::protocol::http::wire::request::LocationRequest;
use crate::server::common::Context;
use crate::server::common::access::not_found;
use crate::server::common::incoming::{Incoming, Ticket};
use crate::server::common::outgoing::{describe, is_refusal};
use crate::support::exchange::{self, CallError, CallId, Outcome};
use crate::support::problem::Problem;

/// Time for a first page to cross a link of 2 kbit/s.
const CALLBACK_TIMEOUT: Duration = Duration::from_secs(30);

/// What a device is sent.
#[derive(Clone, Copy)]
pub(crate) enum Payload<'a> {
    /// A user's full configuration.
    Configuration(&'a Value),
    /// A configuration as the operator wrote it.
    Document(&'a ConfigurationDocument),
    Request(&'a LocationRequest),
    /// A request to stop sending history, whose answer needs no body.
    Cancel(&'a LocationRequest),
    /// A request that holds up no other call, and whose failure is ignored.
    Unawaited(&'a LocationRequest),
}

/// How a call ended.
pub(crate) enum Ended {
    /// With the time at which the call was made.
    Answered(Box<UeLocation>, Timestamp),
    /// The device said no, for this reason, so trying again is pointless.
    Refused(String),
    /// The call may be tried again once the device's backoff has passed.
    Failed { may_have_arrived: bool },
}

/// When a successful answer holds an MCUELocation.
enum AnswerBody {
    Never,
    WithStatus200,
    Always,
}

/// The calls to devices that are in flight, each with its purpose `P` and its time.
pub(crate) struct Channel<P> {
    in_flight: BTreeMap<CallId, (DeviceKey, AnswerBody, P, Timestamp)>,
    /// Of the devices that poll.
    mailboxes: BTreeMap<DeviceKey, Mailbox>,
}

impl<P> Default for Channel<P> {
    fn default() -> Self {
        Self { in_flight: BTreeMap::new(), mailboxes: BTreeMap::new() }
    }
}

impl<P> Channel<P> {
    /// Does nothing if the device cannot be called.
    pub fn send(
        &mut self,
        cx: &mut Context,
        devices: &mut Devices,
        key: &DeviceKey,
        payload: Payload,
        purpose: P,
    ) {
        let Some(device) = devices.get_mut(key) else { return };
        let Some(registered) = device.callable_registration(cx.now.time) else { return };
        let (terms, polls) = (&registered.terms, registered.polls());
        let (uri, callback, schemas) = match payload {
            Payload::Configuration(_) | Payload::Document(_) => {
                (&terms.configuration_uri, poll::CONFIGURATION, ["LocationConfiguration"; 2])
            }
            _ => (&terms.request_uri, poll::REQUEST, ["LocationRequest", "MCUELocation"]),
        };
        let Ok(url) = Url::parse(if polls { poll::POLLING_ROOT } else { uri }) else { return };
        let call = cx.outgoing.prepare(Method::POST, url, CALLBACK_TIMEOUT).following_redirects();
        let (call, body) = match payload {
            Payload::Configuration(full) => (call.with_json(full), AnswerBody::Never),
            Payload::Document(document) => (call.with_json(document), AnswerBody::Never),
            Payload::Cancel(request) => (call.with_json(request), AnswerBody::WithStatus200),
            Payload::Request(request) | Payload::Unawaited(request) => {
                (call.with_json(request), AnswerBody::Always)
            }
        };
        if !matches!(payload, Payload::Unawaited(_)) {
            device.retry.call = Some(call.id);
        }
        self.in_flight.insert(call.id, (key.clone(), body, purpose, cx.now.time));
        if polls {
            let dropped = self.mailbox(cx, key).push(cx, call, callback, device.retry.call);
            self.forget(&dropped);
        } else {
            cx.outgoing.start_callback(call, schemas);
        }
    }

    /// `/polls/{id}`, which is answered under its ticket. Gives the calls that it ends.
    pub fn handle_poll(
        &mut self,
        cx: &mut Context,
        devices: &mut Devices,
        incoming: &Incoming,
        id: &str,
    ) -> Result<Vec<(DeviceKey, P, Ended)>, Problem> {
        let key = registration::find(cx, devices, incoming, id)?;
        let device =
            devices.get(&key).filter(|it| it.registration.as_ref().is_some_and(|r| r.polls()));
        let awaited = device.ok_or_else(|| not_found("this registration has no poll"))?.retry.call;
        let query = Query::of(incoming.request.uri())?;
        let polled = self.mailbox(cx, &key).handle_poll(cx, incoming, query, awaited);
        devices.note_poll(&key, cx.now.time);
        // An idle poll leaves the device as it is, and so writes nothing to the disk.
        let lost = awaited.filter(|call| polled.dropped.contains(call));
        if (polled.is_back || lost.is_some())
            && let Some(device) = devices.get_mut(&key)
        {
            device.retry.clear_failures();
            device.retry.call.take_if(|_| lost.is_some());
        }
        let lost = lost.and_then(|call| self.in_flight.remove(&call));
        let lost = lost
            .map(|(key, _, purpose, _)| (key, purpose, Ended::Failed { may_have_arrived: false }));
        self.forget(&polled.dropped);
        let answered = (polled.answered)
            .and_then(|(call, response)| self.handle_outcome(cx, devices, call, &Ok(response)));
        Ok(answered.into_iter().chain(lost).collect())
    }

    /// Ends the polls whose time is up, and notes the devices that have stopped polling.
    pub fn handle_timeout(&mut self, cx: &mut Context, devices: &mut Devices) {
        for (key, mailbox) in &mut self.mailboxes {
            if mailbox.handle_timeout(cx)
                && let Some(device) = devices.get_mut(key)
                && device.retry.back_off(cx.now, &Err(CallError::Timeout))
            {
                warn!("cannot reach {key}: it has stopped polling");
                cx.wake_at(cx.now.uptime);
            }
        }
    }

    /// For when a device's registration is replaced or gone.
    pub fn close_mailbox(&mut self, cx: &mut Context, key: &DeviceKey) {
        let left = self.mailboxes.remove(key).map(|mailbox| mailbox.close(cx));
        self.forget(&left.unwrap_or_default());
    }

    pub fn retain_devices(&mut self, cx: &mut Context, devices: &Devices) {
        let gone = self.mailboxes.keys().filter(|key| devices.get(key).is_none());
        for key in Vec::from_iter(gone.cloned()) {
            self.close_mailbox(cx, &key);
        }
    }

    /// The polls that wait for an answer.
    pub fn tickets(&self) -> impl Iterator<Item = Ticket> {
        self.mailboxes.values().filter_map(Mailbox::ticket)
    }

    fn mailbox(&mut self, cx: &Context, key: &DeviceKey) -> &mut Mailbox {
        self.mailboxes.entry(key.clone()).or_insert_with(|| Mailbox::new(cx.now.uptime))
    }

    fn forget(&mut self, calls: &[CallId]) {
        calls.iter().for_each(|call| drop(self.in_flight.remove(call)));
    }

    /// `None` if the call was not to a device, or its failure no longer matters.
    pub fn handle_outcome(
        &mut self,
        cx: &Context,
        devices: &mut Devices,
        call: CallId,
        outcome: &Outcome,
    ) -> Option<(DeviceKey, P, Ended)> {
        let (key, body, purpose, made) = self.in_flight.remove(&call)?;
        let retry = &mut devices.get_mut(&key)?.retry;
        // If not, the device has come back since, and a failure says nothing of it now.
        let is_awaited = retry.call.take_if(|awaited| *awaited == call).is_some();
        let ended = match read_answer(&body, outcome) {
            Ok(answer) => {
                retry.clear_failures();
                Ended::Answered(answer.into(), made)
            }
            Err(_) if !is_awaited => return None,
            Err(reason) if is_refusal(outcome) => {
                warn!("{key} refused a call: {reason}");
                Ended::Refused(format!("the device answered {reason}"))
            }
            Err(reason) => {
                if retry.back_off(cx.now, outcome) {
                    warn!("cannot reach {key}: {reason}");
                }
                Ended::Failed { may_have_arrived: matches!(outcome, Err(CallError::Timeout)) }
            }
        };
        Some((key, purpose, ended))
    }
}

fn read_answer(body: &AnswerBody, outcome: &Outcome) -> Result<UeLocation, String> {
    let response = outcome.as_ref().ok().filter(|response| response.status().is_success());
    let response = response.ok_or_else(|| describe(outcome))?;
    if let (AnswerBody::Never, _) | (AnswerBody::WithStatus200, false) =
        (body, response.status() == StatusCode::OK)
    {
        return Ok(UeLocation::default());
    }
    let answer = exchange::read_answer(response).ok().filter(|answer| check_sizes(answer).is_ok());
    answer.ok_or_else(|| "its answer is no valid MCUELocation".into())
}

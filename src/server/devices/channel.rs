//! How a call reaches a device. Only this file knows that it is an HTTP POST to the URIs of the
//! device's registration.

use std::collections::BTreeMap;
use std::time::Duration;

use http::{Method, StatusCode};
use serde_json::Value;
use tracing::warn;
use url::Url;

use super::device::DeviceKey;
use super::message::check_sizes;
use super::registry::Devices;
use crate::protocol::http::wire::ConfigurationDocument;
use crate::protocol::http::wire::location::UeLocation;
use crate::protocol::http::wire::request::LocationRequest;
use crate::server::common::Context;
use crate::server::common::outgoing::{describe, is_refusal};
use crate::support::exchange::{self, CallError, CallId, Outcome};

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
    Answered(Box<UeLocation>),
    /// The device said no, for this reason, so trying again is pointless.
    Refused(String),
    /// It may be tried again once the device's backoff has passed.
    Failed {
        may_have_arrived: bool,
    },
}

/// When a successful answer holds an MCUELocation.
enum AnswerBody {
    Never,
    WithStatus200,
    Always,
}

/// The calls to devices that are in flight, each with its purpose `P`.
pub(crate) struct Channel<P> {
    in_flight: BTreeMap<CallId, (DeviceKey, AnswerBody, P)>,
}

impl<P> Default for Channel<P> {
    fn default() -> Self {
        Self { in_flight: BTreeMap::new() }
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
        let Some(terms) = device.callbacks(cx.now.time) else { return };
        let (uri, schemas) = match payload {
            Payload::Configuration(_) | Payload::Document(_) => {
                (&terms.configuration_uri, ["LocationConfiguration"; 2])
            }
            _ => (&terms.request_uri, ["LocationRequest", "MCUELocation"]),
        };
        let Ok(url) = Url::parse(uri) else { return };
        let call = cx.outgoing.prepare(Method::POST, url, CALLBACK_TIMEOUT).following_redirects();
        let (call, body) = match payload {
            Payload::Configuration(full) => (call.with_json(full), AnswerBody::Never),
            Payload::Document(document) => (call.with_json(document), AnswerBody::Never),
            Payload::Cancel(request) => (call.with_json(request), AnswerBody::WithStatus200),
            Payload::Request(request) | Payload::Unawaited(request) => {
                (call.with_json(request), AnswerBody::Always)
            }
        };
        let id = cx.outgoing.start_callback(call, schemas);
        if !matches!(payload, Payload::Unawaited(_)) {
            device.retry.call = Some(id);
        }
        self.in_flight.insert(id, (key.clone(), body, purpose));
    }

    /// `None` if the call was not to a device, or its failure no longer matters.
    pub fn handle_outcome(
        &mut self,
        cx: &Context,
        devices: &mut Devices,
        call: CallId,
        outcome: &Outcome,
    ) -> Option<(DeviceKey, P, Ended)> {
        let (key, body, purpose) = self.in_flight.remove(&call)?;
        let retry = &mut devices.get_mut(&key)?.retry;
        // If not, the device has come back since, and a failure says nothing of it now.
        let is_awaited = retry.call.take_if(|awaited| *awaited == call).is_some();
        let ended = match read_answer(&body, outcome) {
            Ok(answer) => {
                retry.clear_failures();
                Ended::Answered(answer.into())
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

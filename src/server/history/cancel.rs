//! Cancels a request: at the device, at the server, or both (TS 23.280 clause 10.9.3.9.4.3).

use std::collections::BTreeMap;
use std::time::Duration;

use http::StatusCode;
use tracing::info;

use super::transfers::Transfers;
use crate::protocol::http::wire::information::{Cancellation, InformationRequest, Receipt};
use crate::server::common::Context;
use crate::server::common::incoming::{Incoming, Ticket};
use crate::server::devices::{DeviceKey, Devices, Fetch};
use crate::server::requesters::{Kind, Requests, Stage, cancel_at_partner};
use crate::support::exchange::{self, CallId, Outcome};
use crate::support::problem::Problem;

/// How long a confirmation waits for those of devices. Shorter than a partner waits for ours.
const CONFIRMATION_TIMEOUT: Duration = Duration::from_secs(5);

/// A cancel whose confirmation waits for those of devices and partners.
struct Unconfirmed {
    asked: InformationRequest,
    from: Cancellation,
    /// False once a device is known to go on, or fails to say that it has stopped.
    has_stopped_devices: bool,
    devices: Vec<DeviceKey>,
    partners: Vec<CallId>,
    until: Duration,
}

/// What the caller wants stopped, by the query's `from`.
pub(crate) fn cancel_scope(incoming: &Incoming) -> Result<Cancellation, Problem> {
    match incoming.query("from").as_deref() {
        None | Some("both") => Ok(Cancellation::Both),
        Some("lmc") => Ok(Cancellation::Lmc),
        Some("lms") => Ok(Cancellation::Lms),
        Some(_) => Err(Problem::new(StatusCode::BAD_REQUEST, "from: must be lmc, lms or both")),
    }
}

/// The cancels that have yet to be answered.
#[derive(Default)]
pub(crate) struct Cancels(BTreeMap<Ticket, Unconfirmed>);

impl Cancels {
    /// Cancels the request `id`. The answer goes to `ticket` once it is known what has stopped.
    pub fn start(
        &mut self,
        cx: &mut Context,
        devices: &mut Devices,
        requests: &mut Requests,
        transfers: &mut Transfers,
        (ticket, id): (Ticket, &String),
        from: Cancellation,
    ) {
        let Some(request) = requests.get_mut(id) else { return };
        info!("{} cancels from {from} ({id})", request.owner);
        request.stop_waiting_for_devices("the requester cancelled");
        if from.stops_server() {
            (request.stage, request.delivered) = (Stage::Closed, request.queued);
            cx.store.drop_notifications(id, request.queued);
        }
        let targets = request.targets.iter().filter(|_| request.kind == Kind::History);
        let keys = Vec::from_iter(targets.map(|target| target.device.clone()));

        let mut cancel = Unconfirmed {
            asked: request.asked.clone(),
            from,
            has_stopped_devices: from.stops_device(),
            devices: Vec::new(),
            partners: Vec::new(),
            until: cx.now.uptime + CONFIRMATION_TIMEOUT,
        };
        for forwarded in &request.forwarded {
            match cancel_at_partner(cx, forwarded, from) {
                Some(call) => cancel.partners.push(call),
                None => cancel.has_stopped_devices = false,
            }
        }
        for key in keys {
            let Some(device) = devices.get_mut(&key) else { continue };
            device.pending.fetch = Fetch::Suspended;
            if !from.stops_device() {
                continue;
            }
            if requests.awaiting_history(&key).is_empty() {
                // Also with no transfer of ours, as the device may be uploading unasked.
                device.pending.cancel = true;
                if transfers.end(&key).is_some() {
                    device.retry.clear_failures();
                    cancel.devices.push(key);
                }
            } else {
                leave_to_others(transfers, requests, &key, id);
                cancel.has_stopped_devices = false;
            }
        }
        self.0.insert(ticket, cancel);
    }

    /// Ignores a call that passed no cancel to a partner.
    pub fn handle_outcome(&mut self, call: CallId, outcome: &Outcome) {
        let Some(cancel) = self.0.values_mut().find(|cancel| cancel.partners.contains(&call))
        else {
            return;
        };
        let receipt = outcome.as_ref().ok().and_then(|r| exchange::read_answer::<Receipt>(r).ok());
        let confirmed = receipt.and_then(|receipt| receipt.ext.cancelled);
        cancel.has_stopped_devices &= confirmed.is_some_and(Cancellation::stops_device);
        cancel.partners.retain(|awaited| *awaited != call);
    }

    /// The callers that wait for a confirmation.
    pub fn tickets(&self) -> impl Iterator<Item = Ticket> {
        self.0.keys().copied()
    }

    /// Confirms what has really stopped, once that is known.
    pub fn confirm(&mut self, cx: &mut Context, devices: &Devices) {
        for (ticket, mut cancel) in std::mem::take(&mut self.0) {
            cancel.devices.retain(|key| {
                let Some(device) = devices.get(key).filter(|d| d.pending.cancel) else {
                    return false;
                };
                let cannot_confirm =
                    device.is_out_of_reach(cx.now.time) || cancel.until <= cx.now.uptime;
                cancel.has_stopped_devices &= !cannot_confirm;
                !cannot_confirm
            });
            if !cancel.devices.is_empty() {
                cx.wake_at(cancel.until);
            } else if cancel.partners.is_empty() {
                let Unconfirmed { mut asked, from, has_stopped_devices, .. } = cancel;
                asked.ext.cancelled =
                    Some(Cancellation::of(has_stopped_devices, from.stops_server()));
                cx.answers.push_back((ticket, exchange::json_response(StatusCode::OK, &asked)));
                continue;
            }
            self.0.insert(ticket, cancel);
        }
    }

    /// A device has answered a cancel with an error.
    pub fn handle_refusal(&mut self, key: &DeviceKey) {
        for cancel in self.0.values_mut() {
            cancel.has_stopped_devices &= !cancel.devices.contains(key);
        }
    }
}

/// Other requests need the device. Its transfer goes on for them, or makes way for their own.
fn leave_to_others(
    transfers: &mut Transfers,
    requests: &Requests,
    key: &DeviceKey,
    cancelled: &str,
) {
    let is_own = transfers.get(key).is_some_and(|transfer| transfer.is_owned_by(cancelled));
    if is_own && !transfers.is_of_use(requests, key) {
        transfers.end(key);
    } else if let Some(transfer) = transfers.get_mut(key) {
        transfer.is_cancelled = true;
    }
}

//! Cancels a request: at the device, at the server, or both (TS 23.280 clause 10.9.3.9.4.3).

use std::time::Duration;

use http::StatusCode;
use tracing::info;

use super::calls::Purpose;
use super::device::{Device, DeviceKey};
use super::order::{Kind, Stage};
use super::route::Visit;
use super::transfer::{Owner, Transfer};
use super::{Server, Ticket};
use crate::protocol::http::wire::information::{Cancellation, Enquiry, Receipt};
use crate::support::exchange::{self, Outcome};
use crate::support::problem::Problem;

/// How long a confirmation waits for those of devices. Shorter than a partner waits for ours.
const PATIENCE: Duration = Duration::from_secs(5);

/// A cancel whose confirmation waits for those of devices and partners.
pub(super) struct Cancelling {
    asked: Enquiry,
    from: Cancellation,
    /// False once a device is known to go on, or fails to say that it has stopped.
    has_stopped_devices: bool,
    devices: Vec<DeviceKey>,
    partners: usize,
    until: Duration,
}

impl Server {
    pub(super) fn cancel_request(&mut self, visit: &Visit, id: &str) -> Result<(), Problem> {
        let id = self.own_order(visit, id, false)?;
        let from = match visit.query("from").as_deref() {
            None | Some("both") => Cancellation::Both,
            Some("lmc") => Cancellation::Lmc,
            Some("lms") => Cancellation::Lms,
            Some(_) => {
                return Err(Problem::new(
                    StatusCode::BAD_REQUEST,
                    "from: must be lmc, lms or both",
                ));
            }
        };
        self.cancel(visit.ticket, &id, from);
        Ok(())
    }

    pub(super) fn cancel(&mut self, ticket: Ticket, id: &String, from: Cancellation) {
        let Some(order) = self.state.orders.get_mut(id) else { return };
        info!("{} cancels from {from} ({id})", order.owner);
        for leg in Vec::from_iter(order.waiting().map(|(index, _)| index)) {
            order.stop_waiting(leg, Some("the requester cancelled"));
        }
        if from.stops_server() {
            (order.stage, order.delivered) = (Stage::Closed, order.queued);
            self.store.drop_notifications(id, order.queued);
        }
        let legs = order.legs.iter().filter(|_| order.kind == Kind::History);
        let devices = Vec::from_iter(legs.map(|leg| leg.device.clone()));
        let remotes = order.remotes.clone();
        let mut cancelling = Cancelling {
            asked: order.asked.clone(),
            from,
            has_stopped_devices: from.stops_device(),
            devices: Vec::new(),
            partners: 0,
            until: self.now.uptime + PATIENCE,
        };
        for key in devices {
            self.state.devices.get_mut(&key).into_iter().for_each(Device::suspend_fetch);
            if from.stops_device() {
                self.cancel_at_device(id, key, &mut cancelling);
            }
        }
        for remote in &remotes {
            match self.deletion(remote, Kind::History) {
                Some(mut call) => {
                    call.url.set_query(Some(&format!("from={from}")));
                    self.calls.start(call, Purpose::CancelAtPartner(ticket));
                    cancelling.partners += 1;
                }
                None => cancelling.has_stopped_devices = false,
            }
        }
        self.cancellings.insert(ticket, cancelling);
    }

    fn cancel_at_device(&mut self, id: &String, key: DeviceKey, cancelling: &mut Cancelling) {
        let is_needed = !self.history_legs(&key).is_empty();
        let running = self.state.devices.get(&key).and_then(|device| device.transfer.as_ref());
        let is_own = |t: &Transfer| matches!(&t.owner, Owner::Leg((owner, _)) if owner == id);
        let is_spare =
            running.is_some_and(|transfer| is_own(transfer) && !self.is_of_use(&key, transfer));
        let Some(device) = self.state.devices.get_mut(&key) else { return };
        if is_needed {
            // The transfer goes on for the other request, or that one's own takes its place.
            device.transfer.take_if(|_| is_spare);
            device.transfer.iter_mut().for_each(|transfer| transfer.is_cancelled = true);
            cancelling.has_stopped_devices = false;
            return;
        }
        // Also with no transfer of ours, as the device may be uploading unasked.
        device.owed.cancel = true;
        if device.transfer.take().is_some() {
            device.line.clear_failures();
            cancelling.devices.push(key);
        }
    }

    pub(super) fn partner_cancel_ended(&mut self, ticket: Ticket, outcome: &Outcome) {
        let Some(cancelling) = self.cancellings.get_mut(&ticket) else { return };
        let receipt = outcome.as_ref().ok().and_then(|r| exchange::read_answer::<Receipt>(r).ok());
        let confirmed = receipt.and_then(|receipt| receipt.ext.cancelled);
        cancelling.has_stopped_devices &= confirmed.is_some_and(Cancellation::stops_device);
        cancelling.partners -= 1;
    }

    /// Confirms what has really stopped, once that is known.
    pub(super) fn confirm_cancels(&mut self) {
        for (ticket, mut cancelling) in std::mem::take(&mut self.cancellings) {
            cancelling.devices.retain(|key| {
                let Some(device) = self.state.devices.get(key).filter(|d| d.owed.cancel) else {
                    return false;
                };
                let is_hopeless = device.line.has_failed()
                    || device.reachable(self.now.time).is_none()
                    || cancelling.until <= self.now.uptime;
                cancelling.has_stopped_devices &= !is_hopeless;
                !is_hopeless
            });
            if !cancelling.devices.is_empty() {
                self.wake_at(cancelling.until);
            } else if cancelling.partners == 0 {
                let Cancelling { mut asked, from, has_stopped_devices, .. } = cancelling;
                asked.ext.cancelled =
                    Some(Cancellation::of(has_stopped_devices, from.stops_server()));
                self.answers.push_back((ticket, exchange::json_response(StatusCode::OK, &asked)));
                continue;
            }
            self.cancellings.insert(ticket, cancelling);
        }
    }

    /// A device has answered a cancel with an error.
    pub(super) fn cancel_refused(&mut self, key: &DeviceKey) {
        for cancelling in self.cancellings.values_mut() {
            cancelling.has_stopped_devices &= !cancelling.devices.contains(key);
        }
    }
}

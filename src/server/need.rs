//! What a request still needs from a device, given what the server holds and has been told
//! (TS 23.280 clause 10.9.3.9.2.2, step 2).

use std::collections::BTreeMap;

use super::Server;
use super::device::{Device, DeviceKey};
use super::order::{Kind, Leg, Order, Progress};
use super::selection::Span;
use super::store::Place;
use crate::model::Timestamp;
use crate::protocol::http::wire::request::{LocationRequest, RequestExt, RequestedHistory};

/// An order's id, and the place of a leg in it.
pub(super) type LegId = (String, usize);

/// Whether to go on waiting for a device.
enum Verdict {
    Wait,
    Enough,
    /// Waiting is no use, and the answer may lack something for this reason.
    Lacking(&'static str),
}

impl Progress {
    /// The part of the selection that may not all be here.
    pub fn missing(&self) -> Span {
        Span { end: self.selection.span.end.min(self.held_after), ..self.selection.span }
    }

    /// `None` if the device has never said what it stores.
    fn is_announced_by(&self, device: &Device) -> Option<bool> {
        Some(self.selection.may_be_in(device.said.status.as_ref()?, self.missing()))
    }

    /// Whether what is missing lies in a time of which the device has announced nothing.
    fn is_ruled_out(&self, device: &Device, is_out_of_reach: bool) -> bool {
        let missing = self.missing();
        let is_past = device.said.announced_until.is_some_and(|until| missing.end < until);
        // A device announces a backlog unasked, but while it answers it can be asked to be sure.
        let is_announced = self.is_announced_by(device).unwrap_or(!is_out_of_reach);
        self.wanted == Some(0)
            || missing.end < missing.start
            || device.said.drained.iter().any(|drained| drained.covers(missing))
            || (is_past && !is_announced)
    }
}

impl Server {
    /// Lets go the legs that need wait no longer, and lists the others by device, oldest first.
    pub(super) fn settle_legs(&mut self) -> BTreeMap<DeviceKey, Vec<LegId>> {
        let mut open: Vec<_> =
            self.state.orders.iter().filter(|(_, o)| o.waiting().next().is_some()).collect();
        open.sort_by_key(|(_, order)| order.created);
        let (mut waiting, mut settled) = (BTreeMap::<_, Vec<_>>::new(), Vec::new());
        for (id, order) in open {
            for (index, leg) in order.waiting() {
                let leg_id = (id.clone(), index);
                match self.judge(order, leg) {
                    Verdict::Wait => waiting.entry(leg.device.clone()).or_default().push(leg_id),
                    Verdict::Enough => settled.push((leg_id, None)),
                    Verdict::Lacking(lack) => settled.push((leg_id, Some(lack))),
                }
            }
        }
        settled.iter().for_each(|(leg, lack)| self.stop_waiting(leg, *lack));
        waiting
    }

    fn judge(&self, order: &Order, leg: &Leg) -> Verdict {
        const NOT_REGISTERED: &str = "the device is not registered";
        const NOT_CALLABLE: &str = "the device cannot be called";
        let is_stored_enough = order.kind == Kind::Location && !order.asked.refresh;
        let Some(device) = self.state.devices.get(&leg.device) else {
            let is_enough = is_stored_enough || order.kind == Kind::History;
            return if is_enough { Verdict::Enough } else { Verdict::Lacking(NOT_REGISTERED) };
        };
        let is_out_of_reach = device.reachable(self.now.time).is_none() || device.line.has_failed();
        let hopeless = match &device.registration {
            Some(registered) if !registered.is_callable => Some(NOT_CALLABLE),
            _ if is_out_of_reach && self.state.is_replaced(&leg.device) => {
                Some("the device was replaced")
            }
            _ => None,
        };
        let is_unregistered = device.registration.is_none();
        let Some(progress) = &leg.history else {
            if is_stored_enough && (device.said.current.is_some() || is_out_of_reach) {
                return Verdict::Enough;
            }
            return hopeless
                .or(is_unregistered.then_some(NOT_REGISTERED))
                .map_or(Verdict::Wait, Verdict::Lacking);
        };
        // A device that stopped with a backlog hands it over when it starts again.
        let has_backlog = device.said.backlog > 0 && progress.is_announced_by(device) == Some(true);
        let has_no_more = (hopeless.is_some() || is_unregistered) && !has_backlog;
        if has_no_more || progress.is_ruled_out(device, is_out_of_reach) {
            return Verdict::Enough;
        }
        hopeless.map_or(Verdict::Wait, Verdict::Lacking)
    }

    pub(super) fn stop_waiting(&mut self, (id, index): &LegId, lack: Option<&str>) {
        if let Some(order) = self.state.orders.get_mut(id).filter(|o| o.legs[*index].awaits_device)
        {
            order.stop_waiting(*index, lack);
        }
    }

    pub(super) fn leg(&self, (id, index): &LegId) -> Option<(&Order, &Leg)> {
        self.state.orders.get(id).map(|order| (order, &order.legs[*index]))
    }

    pub(super) fn leg_mut(&mut self, (id, index): &LegId) -> Option<&mut Leg> {
        self.state.orders.get_mut(id).map(|order| &mut order.legs[*index])
    }

    /// The legs that wait for history from this device.
    pub(super) fn history_legs(&self, key: &DeviceKey) -> Vec<LegId> {
        let orders = self.state.orders.iter().filter(|(_, order)| order.kind == Kind::History);
        let legs = orders.flat_map(|(id, order)| {
            order
                .waiting()
                .filter(|(_, leg)| leg.device == *key)
                .map(|(index, _)| (id.clone(), index))
        });
        legs.collect()
    }

    /// A status that has just come shows which requests need nothing from the device.
    pub(super) fn apply_status(&mut self, key: &DeviceKey) {
        for leg in self.history_legs(key) {
            if self.may_be_at_device(&leg) == Some(false) {
                self.stop_waiting(&leg, None);
            }
        }
    }

    /// By the device's last status, if it has given one.
    fn may_be_at_device(&mut self, (id, index): &LegId) -> Option<bool> {
        let leg = &self.state.orders.get(id)?.legs[*index];
        let (progress, device) = (leg.history.as_ref()?, self.state.devices.get(&leg.device)?);
        let is_announced = progress.is_announced_by(device)?;
        let newest_stored = device.said.status.as_ref()?.end_time;
        let (true, Some(wanted), Some(floor)) = (is_announced, progress.wanted, newest_stored)
        else {
            return Some(is_announced);
        };
        // Of the newest few, all may be here already.
        let (from, most) = (progress.cursor, usize::try_from(wanted).unwrap_or(usize::MAX));
        let scan = self.store.scan(device.number, from, Place::top_of(floor), most, |report| {
            progress.selection.matches(&report.trigger_id)
        });
        Some(scan.reports.len() < most)
    }

    /// What to ask the device for this leg. Where no report seems missing, its status will do.
    pub(super) fn request_for(
        &mut self,
        leg_id: &LegId,
        addressee: &str,
    ) -> Option<LocationRequest> {
        let seems_complete = self.may_be_at_device(leg_id) == Some(false);
        let (order, leg) = self.leg(leg_id)?;
        let asked = &order.asked;
        let mut request = LocationRequest {
            request_id: Some(leg_id.0.clone()),
            requested_mc_service_id: Some(leg.mc_service_id.as_deref().unwrap_or(addressee).into()),
            requested_functional_alias_id: leg.alias.clone(),
            requesting_mc_service_id: asked.ext.requesting_mc_service_id.clone(),
            requesting_functional_alias_id: asked.ext.requesting_functional_alias_id.clone(),
            ..LocationRequest::default()
        };
        match (&leg.history, &asked.history) {
            (Some(progress), Some(history)) if progress.is_probed || !seems_complete => {
                request.request_location_history = Some(RequestedHistory {
                    number_of_reports: progress.wanted,
                    end_time: Some(progress.missing().end).filter(|&end| end < Timestamp::MAX),
                    ..history.clone()
                });
                request.ext = RequestExt {
                    trigger_ids: asked.ext.trigger_ids.clone(),
                    cancel_history: false,
                };
            }
            _ => request.request_history_status = (order.kind != Kind::Location).then_some(true),
        }
        Some(request)
    }
}

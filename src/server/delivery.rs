//! Notifications. Each is written to the outbox once and sent from there, one at a time for each
//! order, so that their order and content hold across failures and restarts.

use std::time::Duration;

use http::{Method, StatusCode};
use tracing::warn;
use url::Url;

use super::Server;
use super::calls::{Purpose, describe, is_refusal};
use super::device::DeviceKey;
use super::order::{Kind, Leg, Order, Stage};
use super::store::Place;
use crate::protocol::http::wire::information::{Notification, NotificationExt, UserLocation};
use crate::protocol::http::wire::location::HistoryEvent;
use crate::support::exchange::Outcome;

const NOTIFICATION_TIMEOUT: Duration = Duration::from_secs(10);
const REPORTS_IN_A_NOTIFICATION: usize = 500;
/// Past this, a subscriber loses the oldest.
const MAX_QUEUED: u64 = 10_000;

impl Leg {
    /// Whether it has something to tell the requester now.
    fn is_ready(&self) -> bool {
        let has_page =
            self.history.as_ref().is_some_and(|p| p.cursor > Place::top_of(p.held_after));
        !self.is_delivered && (!self.awaits_device || has_page)
    }
}

impl Order {
    fn has_delivered_all(&self) -> bool {
        self.kind != Kind::Subscription
            && self.legs.iter().all(|leg| leg.is_delivered)
            && self.remotes.iter().all(|remote| remote.is_done)
    }

    fn has_more_to_queue(&self) -> bool {
        self.stage == Stage::Open
            && self.queued == self.delivered
            && (self.legs.iter().any(Leg::is_ready) || self.has_delivered_all())
    }
}

impl Server {
    pub(super) fn advance_deliveries(&mut self) {
        for id in self.state.orders.keys_where(|_, order| order.has_more_to_queue()) {
            self.queue_ready_legs(&id);
        }
        let can_send = |_: &String, order: &Order| {
            order.stage != Stage::Forwarding
                && order.delivered < order.queued
                && order.line.call.is_none()
        };
        for id in self.state.orders.keys_where(can_send) {
            self.send_next(&id);
        }
    }

    fn queue_ready_legs(&mut self, id: &String) {
        let Some(order) = self.state.orders.get_mut(id) else { return };
        if order.is_from_console() {
            // The console reads the store itself.
            for leg in &mut order.legs {
                leg.is_delivered = !leg.awaits_device;
                leg.history.iter_mut().for_each(|p| p.cursor = Place::top_of(p.held_after));
            }
            order.stage = if order.has_delivered_all() { Stage::Closed } else { Stage::Open };
            return;
        }
        let (mut locations, mut room) = (Vec::new(), REPORTS_IN_A_NOTIFICATION);
        for index in 0..order.legs.len() {
            if room > 0
                && let Some(location) = self.next_part(id, index, room)
            {
                room -= location.ext.location_history_data.as_ref().map_or(1, Vec::len);
                locations.push(location);
            }
        }
        self.queue(id, locations);
        if self.state.orders.get(id).is_some_and(Order::has_more_to_queue) {
            // A long search goes on once others have had their turn.
            self.wake_at(self.now.uptime);
        }
    }

    /// Takes what a leg has ready, which is at most `room` reports.
    fn next_part(&mut self, id: &String, index: usize, room: usize) -> Option<UserLocation> {
        let leg = Some(&self.state.orders.get(id)?.legs[index]).filter(|leg| leg.is_ready())?;
        let mut location =
            leg.answer.as_deref().cloned().unwrap_or_else(|| self.last_known(&leg.device));
        let device = self.state.devices.get(&leg.device).map_or(0, |device| device.number);
        let order = self.state.orders.get_mut(id)?;
        let leg = &mut order.legs[index];
        location.ext.location_history_status.take_if(|_| order.kind == Kind::Location);
        let Some(progress) = &mut leg.history else {
            (leg.is_delivered, leg.answer) = (true, None);
            return Some(location);
        };
        let mut floor = Place::bottom_of(progress.selection.span.start);
        if leg.awaits_device {
            floor = floor.max(Place::top_of(progress.held_after));
        }
        let most = progress.wanted.map_or(room, |wanted| wanted.min(room as u64) as usize);
        let is_selected = |report: &HistoryEvent| progress.selection.matches(&report.trigger_id);
        let scan = self.store.scan(device, progress.cursor, floor, most, is_selected);
        progress.cursor = scan.stopped_at.unwrap_or(floor);
        progress.wanted = progress.wanted.map(|wanted| wanted - scan.reports.len() as u64);
        leg.is_delivered =
            progress.wanted == Some(0) || (scan.stopped_at.is_none() && !leg.awaits_device);
        leg.awaits_device &= !leg.is_delivered;
        let is_worth_telling = leg.is_delivered || !scan.reports.is_empty();
        location.ext.location_history_data = Some(scan.reports);
        is_worth_telling.then_some(location)
    }

    /// A device's identities, current location and status, as the server has them.
    pub(super) fn last_known(&self, key: &DeviceKey) -> UserLocation {
        let ids = self.settings.users.get(&key.user).map(|user| user.ids.clone());
        let mut location =
            UserLocation { mc_service_ids: ids.unwrap_or_default(), ..Default::default() };
        if let Some(device) = self.state.devices.get(key) {
            location.ext.client_id = Some(key.client.clone()).filter(|client| !client.is_empty());
            location.aliases.clone_from(&device.said.aliases);
            location.ue_label.clone_from(&device.said.label);
            location.ext.location_history_status.clone_from(&device.said.status);
            location.set_top_level(device.said.current.clone().unwrap_or_default());
        }
        location
    }

    /// Adds a notification, unless there is nothing to say. It is the last if no more can come.
    pub(super) fn queue(&mut self, id: &String, locations: Vec<UserLocation>) {
        let Some(order) = self.state.orders.get_mut(id) else { return };
        let is_last = order.stage == Stage::Open && order.has_delivered_all();
        if locations.is_empty() && !is_last {
            return;
        }
        order.queued += 1;
        let is_request = order.kind != Kind::Subscription;
        let notification = Notification {
            locations,
            requesting_mc_service_id: order.asked.ext.requesting_mc_service_id.clone(),
            requesting_functional_alias_id: order.asked.ext.requesting_functional_alias_id.clone(),
            subscription_id: (!is_request).then(|| id.clone()),
            ext: NotificationExt {
                request_id: is_request.then(|| id.clone()),
                number: Some(order.queued),
                last: is_request.then_some(is_last),
                incomplete: order.incomplete.clone().filter(|_| is_last),
            },
        };
        self.store.add_notification(id, order.queued, &notification);
        if is_last {
            order.stage = Stage::Closed;
        }
        if order.queued - order.delivered > MAX_QUEUED {
            order.delivered += 1;
            self.store.drop_notifications(id, order.delivered);
            if order.incomplete.replace("notifications were dropped".into()).is_none() {
                warn!(
                    "{} takes notifications too slowly, and loses the oldest ({id})",
                    order.owner
                );
            }
        }
    }

    /// Tells the subscribers of a device of something new (TS 23.280 clause 10.9.2.7).
    pub(super) fn tell_subscribers(&mut self, key: &DeviceKey, news: impl Fn(&mut UserLocation)) {
        let user = self.settings.users.get(&key.user);
        let Some((user, device)) = user.zip(self.state.devices.get(key)) else { return };
        let subscribers = self.state.orders.keys_where(|_, order| {
            let is_open = order.kind == Kind::Subscription && order.stage == Stage::Open;
            let Some(caller) = is_open.then(|| self.settings.caller_named(&order.owner)).flatten()
            else {
                return false;
            };
            let asked = &order.asked;
            let mut aliases = asked.aliases.iter().filter(|a| device.said.aliases.contains(a));
            let is_named = asked.users.iter().any(|id| user.ids.contains(id))
                || asked.groups.iter().any(|group| user.groups.contains(group));
            let may_see = caller.may_locate_user(user);
            (is_named && may_see) || aliases.any(|alias| may_see || caller.may_locate(alias))
        });
        for id in subscribers {
            let mut location = self.last_known(key);
            location.ext.location_history_status = None;
            news(&mut location);
            self.queue(&id, vec![location]);
        }
    }

    pub(super) fn tell_subscribers_of_history(
        &mut self,
        key: &DeviceKey,
        reports: &[HistoryEvent],
    ) {
        for page in reports.chunks(REPORTS_IN_A_NOTIFICATION) {
            self.tell_subscribers(key, |news| {
                // The top level is only where the device is, and must not pass for that report again.
                (news.ext.report.id, news.ext.trigger_id) = Default::default();
                news.ext.location_history_data = Some(page.to_vec());
            });
        }
    }

    fn send_next(&mut self, id: &String) {
        let Some(order) = self.state.orders.get(id) else { return };
        if order.line.not_before > self.now.uptime {
            return self.wake_at(order.line.not_before);
        }
        let number = order.delivered + 1;
        let body = self.store.notification(id, number);
        let (Some(body), Ok(url)) = (body, Url::parse(&order.asked.notification_uri)) else {
            return;
        };
        let mut call = self.calls.prepare(Method::POST, url, NOTIFICATION_TIMEOUT).with_json(&body);
        self.settings.sign_for_partner(&order.owner, &mut call);
        let call =
            self.calls.start(call.following_redirects(), Purpose::Notify(id.clone(), number));
        if let Some(order) = self.state.orders.get_mut(id) {
            order.line.call = Some(call);
        }
    }

    pub(super) fn notification_ended(&mut self, id: &String, number: u64, outcome: &Outcome) {
        let Some(order) = self.state.orders.get_mut(id) else { return };
        order.line.call = None;
        let status = outcome.as_ref().ok().map(http::Response::status);
        if matches!(status, Some(StatusCode::NOT_FOUND | StatusCode::GONE)) {
            warn!("{} no longer takes notifications ({id})", order.owner);
            return self.remove_order(id);
        }
        if is_refusal(outcome) {
            warn!("{} refused a notification ({id}): {}", order.owner, describe(outcome));
            order.incomplete.get_or_insert_with(|| format!("notification {number} was refused"));
        } else if !status.is_some_and(|status| status.is_success()) {
            if order.line.back_off(self.now, outcome) {
                warn!("cannot notify {} ({id}): {}", order.owner, describe(outcome));
            }
            return;
        }
        order.line.clear_failures();
        order.line.not_before =
            self.now.uptime + order.asked.history.as_ref().map_or(Duration::ZERO, |h| h.pace());
        order.delivered = order.delivered.max(number);
        self.store.drop_notifications(id, order.delivered);
    }
}

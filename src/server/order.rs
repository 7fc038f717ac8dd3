//! A request or a subscription that the server has taken on.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::calls::Line;
use super::device::DeviceKey;
use super::selection::Selection;
use super::store::Place;
use super::{Server, Ticket};
use crate::model::Timestamp;
use crate::protocol::http::wire::information::{Enquiry, UserLocation};
use crate::support::exchange::Response;

/// How long after its expiry a request's answer is still offered, and a cancel still understood.
const GRACE: Duration = Duration::from_secs(600);

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) enum Kind {
    Location,
    Status,
    History,
    Subscription,
}

impl Kind {
    pub fn noun(self) -> &'static str {
        match self {
            Self::Location => "a location",
            Self::Status => "a history status",
            Self::History => "history",
            Self::Subscription => "each new report",
        }
    }
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) enum Stage {
    /// The caller has no answer yet, as a partner has given none.
    Forwarding,
    Open,
    /// No notification will be added.
    Closed,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Order {
    /// The caller's name.
    pub owner: String,
    pub kind: Kind,
    /// Its `ext` names who asks. The console's has no notification URI.
    pub asked: Enquiry,
    pub created: Timestamp,
    pub expires: Timestamp,
    pub stage: Stage,
    /// The subscription whose new terms this order stands in for, until partners have agreed.
    pub updates: Option<String>,
    pub legs: Vec<Leg>,
    pub remotes: Vec<Remote>,
    /// The numbers of the last notification made, and of the last that has left the outbox.
    pub queued: u64,
    pub delivered: u64,
    pub incomplete: Option<String>,
    #[serde(skip)]
    pub line: Line,
    #[serde(skip)]
    pub held_answer: Option<HeldAnswer>,
}

/// What the caller is told once every partner has agreed.
pub(super) struct HeldAnswer {
    pub ticket: Ticket,
    pub response: Response,
}

/// The part of a request that concerns one device.
#[derive(Serialize, Deserialize)]
pub(super) struct Leg {
    pub device: DeviceKey,
    /// How the requester named it, if not by a group.
    pub mc_service_id: Option<String>,
    pub alias: Option<String>,
    pub awaits_device: bool,
    pub is_delivered: bool,
    /// The device's answer to a request for its location or status.
    pub answer: Option<Box<UserLocation>>,
    pub history: Option<Progress>,
}

/// How far history has come from the device, and gone to the requester. Both move back in time.
#[derive(Serialize, Deserialize)]
pub(super) struct Progress {
    pub selection: Selection,
    /// All that is selected and newer than this has reached the server.
    pub held_after: Timestamp,
    /// The device has just given its status, so asking for that again would tell nothing.
    pub is_probed: bool,
    pub cursor: Place,
    /// How many more reports the requester wants.
    pub wanted: Option<u64>,
}

/// The part of an order that a partner serves.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Remote {
    pub domain: String,
    /// In the URI that the partner notifies.
    pub secret: String,
    /// The partner's id for it.
    pub id: Option<String>,
    pub is_accepted: bool,
    pub is_done: bool,
    /// The number of the last notification taken.
    pub relayed: u64,
}

impl Order {
    pub fn is_finished(&self) -> bool {
        self.stage == Stage::Closed && self.delivered == self.queued
    }

    pub fn is_from_console(&self) -> bool {
        self.asked.notification_uri.is_empty()
    }

    /// The legs that wait for their devices.
    pub fn waiting(&self) -> impl Iterator<Item = (usize, &Leg)> {
        let legs = if self.stage == Stage::Open { &self.legs[..] } else { &[] };
        legs.iter().enumerate().filter(|(_, leg)| leg.awaits_device)
    }

    /// Goes on with what the server holds.
    pub fn stop_waiting(&mut self, leg: usize, lack: Option<&str>) {
        let leg = &mut self.legs[leg];
        leg.awaits_device = false;
        if let Some(lack) = lack {
            self.incomplete.get_or_insert_with(|| format!("{}: {lack}", leg.device));
        }
    }

    fn is_waiting(&self) -> bool {
        let awaits_partner = self.stage == Stage::Open && self.remotes.iter().any(|r| !r.is_done);
        self.kind != Kind::Subscription && (awaits_partner || self.waiting().next().is_some())
    }

    /// When it stops waiting, or else is forgotten.
    fn next_end(&self) -> Timestamp {
        let is_subscribed = self.kind == Kind::Subscription && self.stage == Stage::Open;
        if is_subscribed || self.is_waiting() { self.expires } else { self.expires + GRACE }
    }

    fn expire(&mut self, now: Timestamp) {
        // The grace counts from now, even if the server was stopped for long.
        self.expires = now;
        for leg in Vec::from_iter(self.waiting().map(|(index, _)| index)) {
            self.stop_waiting(leg, Some("the request expired before the device had answered"));
        }
        for remote in self.remotes.iter_mut().filter(|remote| !remote.is_done) {
            remote.is_done = true;
            let lack = "the request expired before the partner had answered";
            self.incomplete.get_or_insert_with(|| format!("{}: {lack}", remote.domain));
        }
    }
}

impl Server {
    /// Ends the orders whose time is up.
    pub(super) fn expire_orders(&mut self) {
        let now = self.now.time;
        for id in self.state.orders.keys_where(|_, order| order.next_end() <= now) {
            match self.state.orders.get_mut(&id) {
                Some(order) if order.is_waiting() => order.expire(now),
                _ => self.remove_order(&id),
            }
        }
        if let Some(end) = self.state.orders.iter().map(|(_, order)| order.next_end()).min() {
            self.wake_at(self.now.uptime + end.since(now));
        }
    }

    /// Forgets an order, and tells the partners that still serve it.
    pub(super) fn remove_order(&mut self, id: &String) {
        let Some(order) = self.state.orders.remove(id) else { return };
        self.store.drop_notifications(id, order.queued);
        for remote in &order.remotes {
            self.withdraw(remote, order.kind);
        }
    }
}

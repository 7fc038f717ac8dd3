//! A request or a subscription that the server has accepted. The serde names are those of store
//! format 1.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::target::{Target, TargetState};
use crate::model::Timestamp;
use crate::protocol::http::wire::information::InformationRequest;
use crate::protocol::http::wire::request::RequestedHistory;
use crate::server::common::Context;
use crate::server::common::incoming::Ticket;
use crate::server::common::outgoing::Retry;
use crate::support::exchange::Response;

/// How long after its expiry a request's answer is still offered, and a cancel still understood.
const GRACE: Duration = Duration::from_secs(600);

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) enum Kind {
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
pub(crate) enum Stage {
    /// The caller has no answer yet, as a partner has given none.
    Forwarding,
    Open,
    /// No notification will be added.
    Closed,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Request {
    /// The caller's name.
    pub owner: String,
    pub kind: Kind,
    /// The caller's body, whose `ext` names who asks. The console's has no notification URI.
    pub asked: InformationRequest,
    pub created: Timestamp,
    pub expires: Timestamp,
    pub stage: Stage,
    /// The subscription that takes over these terms once the partners have accepted them.
    pub updates: Option<String>,
    #[serde(rename = "legs")]
    pub targets: Vec<Target>,
    #[serde(rename = "remotes")]
    pub forwarded: Vec<Forwarded>,
    /// The numbers of the last notification made, and of the last that has left the outbox.
    pub queued: u64,
    pub delivered: u64,
    pub incomplete: Option<String>,
    /// The requester takes notifications by long poll, and is not called.
    #[serde(default)]
    pub is_polled: bool,
    #[serde(skip)]
    pub retry: Retry,
    #[serde(skip)]
    pub held_answer: Option<HeldAnswer>,
}

/// What the caller is told once every partner has agreed.
pub(crate) struct HeldAnswer {
    pub ticket: Ticket,
    pub response: Response,
}

/// The part of a request that a partner serves.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Forwarded {
    pub domain: String,
    /// In the URI that the partner notifies.
    pub secret: String,
    /// The partner's id for it.
    pub id: Option<String>,
    pub is_accepted: bool,
    pub is_done: bool,
    /// The number of the last notification taken from the partner.
    pub relayed: u64,
}

impl Request {
    pub fn is_finished(&self) -> bool {
        self.stage == Stage::Closed && self.delivered == self.queued
    }

    pub fn is_from_console(&self) -> bool {
        self.asked.notification_uri.is_empty()
    }

    /// The least time between two notifications.
    pub fn pace(&self) -> Duration {
        self.asked.history.as_ref().map_or(Duration::ZERO, RequestedHistory::pace)
    }

    /// The requester has the notifications up to this number.
    pub fn note_delivered(&mut self, cx: &mut Context, id: &str, number: u64) {
        self.retry.clear_failures();
        self.retry.not_before = cx.now.uptime + self.pace();
        self.delivered = self.delivered.max(number);
        cx.store.drop_notifications(id, self.delivered);
    }

    pub fn has_delivered_all(&self) -> bool {
        self.kind != Kind::Subscription
            && self.targets.iter().all(|target| target.state == TargetState::Delivered)
            && self.forwarded.iter().all(|forwarded| forwarded.is_done)
    }

    pub fn has_more_to_queue(&self) -> bool {
        self.stage == Stage::Open
            && self.queued == self.delivered
            && (self.targets.iter().any(Target::is_ready) || self.has_delivered_all())
    }

    /// Goes on with what the server holds, and notes why the answer may be incomplete.
    pub fn stop_waiting_for_devices(&mut self, reason: &str) {
        for index in Vec::from_iter(self.waiting().map(|(index, _)| index)) {
            self.stop_waiting(index, Some(reason));
        }
    }

    /// The targets that wait for their devices.
    pub fn waiting(&self) -> impl Iterator<Item = (usize, &Target)> {
        let targets = if self.stage == Stage::Open { &self.targets[..] } else { &[] };
        targets.iter().enumerate().filter(|(_, target)| target.awaits_device())
    }

    /// Goes on with what the server holds. With a reason, the answer may be incomplete.
    pub fn stop_waiting(&mut self, target: usize, reason: Option<&str>) {
        let target = &mut self.targets[target];
        target.state = TargetState::Ready;
        if let Some(reason) = reason {
            self.incomplete.get_or_insert_with(|| format!("{}: {reason}", target.device));
        }
    }

    pub fn is_waiting(&self) -> bool {
        let awaits_partner = self.stage == Stage::Open && self.forwarded.iter().any(|f| !f.is_done);
        self.kind != Kind::Subscription && (awaits_partner || self.waiting().next().is_some())
    }

    /// When it stops waiting, or else is forgotten.
    pub fn next_end(&self) -> Timestamp {
        let is_subscribed = self.kind == Kind::Subscription && self.stage == Stage::Open;
        if is_subscribed || self.is_waiting() { self.expires } else { self.expires + GRACE }
    }

    pub fn expire(&mut self, now: Timestamp) {
        // The grace counts from now, even if the server was stopped for long.
        self.expires = now;
        self.stop_waiting_for_devices("the request expired before the device had answered");
        for forwarded in self.forwarded.iter_mut().filter(|forwarded| !forwarded.is_done) {
            forwarded.is_done = true;
            let reason = "the request expired before the partner had answered";
            self.incomplete.get_or_insert_with(|| format!("{}: {reason}", forwarded.domain));
        }
    }
}

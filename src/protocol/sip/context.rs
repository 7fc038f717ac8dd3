//! What the parts that send requests have in common.

use std::time::Duration;

use super::Settings;
use super::client::{Client, Sending};
use super::transaction::{Request, patience};
use crate::agent::{AlertKind, Core, Departure, MessageId, Now};
use crate::model::ReportId;

/// What a request is for.
pub(super) enum Purpose {
    Register(Departure),
    Publish(Departure),
    Report(Carried),
    Deregister,
}

/// What a MESSAGE in flight carries.
pub(super) struct Carried {
    pub message: MessageId,
    pub report: Option<ReportId>,
    pub is_stored: bool,
    /// `None` outside the alerts' lane.
    pub alert: Option<AlertKind>,
    pub is_alert: bool,
    pub departure: Departure,
}

/// The other parts of the adapter, for one call.
pub(super) struct Context<'a> {
    pub now: Now,
    pub core: &'a mut Core,
    pub client: &'a mut Client<Purpose>,
    pub settings: &'a Settings,
}

impl Context<'_> {
    pub fn round_trip(&self) -> Duration {
        self.core.link().round_trip().unwrap_or_default()
    }

    /// How long the flow may owe an answer before it is taken for dead.
    pub fn patience(&self) -> Duration {
        patience(self.round_trip())
    }

    pub fn timeout(&self) -> Duration {
        self.settings.timeout.max(self.round_trip() * 3)
    }

    pub fn is_flow_silent(&self) -> bool {
        let since = self.now.uptime.checked_sub(self.patience());
        since.is_some_and(|since| self.client.connections.is_flow_silent_since(since))
    }

    /// The usual way to send: on the flow, with the usual timeout, and waiting for nothing.
    pub fn on_flow(&mut self) -> Sending {
        let connection = self.client.connections.flow_or_open(self.now.uptime);
        Sending {
            connection,
            timeout: self.timeout(),
            can_wait: false,
            is_sparing: false,
            is_urgent: false,
        }
    }

    pub fn send(&mut self, purpose: Purpose, request: Request) {
        let sending = self.on_flow();
        self.client.send(self.now.uptime, purpose, request, sending);
    }
}

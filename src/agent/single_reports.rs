//! What else an adapter needs of the core if its protocol has one connection, and a server that
//! takes each report for the current position.

use std::time::Duration;

use super::{Core, Now};
use crate::model::{Message, Signal, Timestamp, TriggerKind};

impl Core {
    /// The current location, for the adapter to send as it sees fit. It is never stored.
    pub fn location(&self, now: Now) -> Message {
        self.current_location(now, Some(TriggerKind::Reconnected), None, false)
    }

    pub fn has_fix(&self) -> bool {
        self.fix_time().is_some()
    }

    pub fn fix_time(&self) -> Option<Timestamp> {
        self.reporting.situation().fix().map(|fix| fix.time)
    }

    pub fn has_alerts_to_send(&self) -> bool {
        self.delivery.has_alerts_to_send()
    }

    /// Whether stored reports are going out, and the server takes them.
    pub fn is_handing_over(&self) -> bool {
        self.delivery.history.is_progressing()
    }

    /// The connection that carried an alert seems to be dead, so the next try starts at once.
    pub fn hurry_alerts(&mut self, now: Now) {
        self.delivery.hurry_alerts(now.uptime);
    }

    /// Sends the current position, and goes off network if that fails.
    pub fn check_link(&mut self, now: Now) {
        self.delivery.check_link(now.uptime);
    }

    /// Takes the round trip of any exchange. On a slow link, tries that are not spaced by it would
    /// choke the handshakes that they wait for.
    pub fn note_round_trip(&mut self, took: Duration) {
        self.delivery.link.note_round_trip(took);
    }

    /// Repeats the log-on for a first configuration that came after it.
    pub fn repeat_log_on(&mut self, now: Now) {
        if self.has_logged_on {
            self.signal(now, Signal::LogOn);
        }
    }
}

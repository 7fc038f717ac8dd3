//! An emergency from its event on, and what has become of its alert.

use serde::{Deserialize, Serialize};
use tracing::{debug, info, warn};

use super::now::Now;
use super::store::Session;
use super::{Core, status};
use crate::model::{Emergency, Items, ReportId, TriggerKind};

/// What has become of an alert.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum AlertState {
    /// The agent has no trace of the alert, as after a restart with a store that had failed.
    Unknown,
    Waiting,
    Acknowledged,
}

/// How a separate alarm stands, as far as the server's acknowledgements tell.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum AlarmState {
    Off,
    Raising,
    Raised,
    Cancelling,
}

impl Core {
    pub fn alarm_state(&self) -> AlarmState {
        if self.delivery.is_alarm_waiting() {
            AlarmState::Raising
        } else if self.delivery.is_cancel_waiting() {
            AlarmState::Cancelling
        } else if self.spool.session().alarm.is_on {
            AlarmState::Raised
        } else {
            AlarmState::Off
        }
    }

    /// The id of the alert of the latest emergency event.
    pub fn last_alert(&self) -> Option<String> {
        self.last_alert.map(|id| id.to_string())
    }

    pub fn is_emergency(&self) -> bool {
        self.spool.session().is_emergency
    }

    pub fn has_waiting_alerts(&self) -> bool {
        self.delivery.waiting_alerts().next().is_some()
    }

    pub fn alert_state(&self, id: &str) -> AlertState {
        let is_it = |known: ReportId| known.to_string() == id;
        if self.spool.acknowledged_alerts().any(is_it) {
            AlertState::Acknowledged
        } else if self.delivery.waiting_alerts().any(is_it) {
            AlertState::Waiting
        } else if self.delivery.alerts_in_hand().any(is_it) {
            // The alarm has been raised, and only the report is left.
            AlertState::Acknowledged
        } else {
            AlertState::Unknown
        }
    }

    /// Why an alert cannot be sent just now, if the agent knows of a reason.
    pub fn alert_obstacle(&self) -> Option<String> {
        match self.is_reporting_cancelled() {
            true => Some("the server has cancelled reporting".into()),
            false => status::why_off_network(self.link()).or(self.delivery.alert_problem()),
        }
    }

    pub(super) fn begin_emergency(&mut self, now: Now, emergency: Emergency) {
        warn!("emergency: {}", emergency.name());
        let session = self.spool.session_mut();
        session.is_emergency = true;
        session.alarm.is_on |= self.capabilities.separate_alarm && emergency == Emergency::Alert;
        let items = (self.reporting.configuration().emergency.items)
            .filter(|_| self.capabilities.locates_every_alert)
            .map(|items| Items { coordinate: true, ..items });
        let report = self.reporting.report_at_once(
            now,
            self.mode(),
            TriggerKind::Emergency(emergency),
            items,
        );
        let is_live = !self.link().is_off() && !self.is_reporting_cancelled();
        // Whatever `historyReporting` says, an alert is stored until it is acknowledged.
        let recorded = self.spool.record(now.uptime, report, is_live, true);
        debug!(id = %recorded.id, is_live, report = ?recorded.report, "alert");
        self.last_alert = Some(recorded.id);
        self.delivery.send_alert(now.uptime, &mut self.spool, recorded);
        if self.is_reporting_cancelled() {
            warn!("the alert is stored and not sent, because the server has cancelled reporting");
        }
    }

    pub(super) fn end_emergency(&mut self, now: Now) {
        info!("the emergency is over");
        self.spool.change_session(now.uptime, Session::end_emergency);
        self.delivery.end_emergency(now.uptime, &mut self.spool);
    }
}

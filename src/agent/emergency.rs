//! An emergency from its event on, and what has become of its alert.

use serde::{Deserialize, Serialize};
use tracing::{debug, info, warn};

use super::now::Now;
use super::store::Session;
use super::{Core, status};
use crate::model::{Emergency, ReportId, TriggerKind};

/// What has become of an alert.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum AlertState {
    /// The agent has no trace of the alert, as after a restart with a store that had failed.
    Unknown,
    Waiting,
    Acknowledged,
}

impl Core {
    /// The id of the alert of the latest emergency event.
    pub fn last_alert(&self) -> Option<String> {
        self.last_alert.map(|id| id.to_string())
    }

    pub fn alert_state(&self, id: &str) -> AlertState {
        let is_it = |known: ReportId| known.to_string() == id;
        if self.spool.acknowledged_alerts().any(is_it) {
            AlertState::Acknowledged
        } else if self.delivery.waiting_alerts().any(is_it) {
            AlertState::Waiting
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
        self.spool.session_mut().is_emergency = true;
        let report = self.reporting.report_at_once(
            now,
            self.mode(),
            TriggerKind::Emergency(emergency),
            None,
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
    }
}

//! Where one device's reports ended. The agent is asked only what it created and discarded; the
//! rest comes from the wire and from the store itself.

use std::collections::HashSet;

use serde::Serialize;

use crate::agent::Notice;
use crate::model::ReportId;

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize)]
pub(crate) struct Counts {
    /// The sum of the next five.
    pub reports: u64,
    pub live: u64,
    pub history: u64,
    pub stored: u64,
    pub discarded: u64,
    pub lost: u64,
    /// The reports that are alerts, and those of them that the server acknowledged.
    pub alerts: u64,
    pub alerts_acknowledged: u64,
}

#[derive(Default)]
pub(super) struct Account {
    /// Created, and neither acknowledged nor discarded.
    open: HashSet<String>,
    /// One that was on its way may yet be acknowledged.
    discarded: HashSet<String>,
    unacknowledged_alerts: HashSet<String>,
    counts: Counts,
}

impl Account {
    pub fn on_notice(&mut self, notice: &Notice) {
        match notice {
            Notice::Created(recorded) => {
                self.counts.reports += 1;
                self.open.insert(recorded.id.to_string());
                if recorded.report.is_alert() {
                    self.counts.alerts += 1;
                    self.unacknowledged_alerts.insert(recorded.id.to_string());
                }
            }
            Notice::Discarded(id) => self.discarded.extend(self.open.take(&id.to_string())),
        }
    }

    /// Gives how many of a message's reports were outstanding. Copies, and reports that an earlier
    /// run left in the store, are not.
    pub fn acknowledged(&mut self, live: Option<&String>, history: &[String]) -> u64 {
        for id in live.into_iter().chain(history) {
            self.counts.alerts_acknowledged += u64::from(self.unacknowledged_alerts.remove(id));
        }
        let mut settle = |id: &String| u64::from(self.open.remove(id) || self.discarded.remove(id));
        let live: u64 = live.into_iter().map(&mut settle).sum();
        let history: u64 = history.iter().map(settle).sum();
        self.counts.live += live;
        self.counts.history += history;
        live + history
    }

    pub fn is_settled(&self) -> bool {
        self.open.is_empty()
    }

    pub fn found_in_store(&mut self, id: ReportId) {
        self.counts.stored += u64::from(self.open.remove(&id.to_string()));
    }

    /// Whatever is still open counts as lost.
    pub fn counts(&self) -> Counts {
        let (discarded, lost) = (self.discarded.len() as u64, self.open.len() as u64);
        Counts { discarded, lost, ..self.counts }
    }
}

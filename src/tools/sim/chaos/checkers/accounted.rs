//! `accounted`: every report is at the server or in the store, unless a documented cause excuses it.

use std::time::Duration;

use crate::model::{Recorded, Report};
use crate::tools::sim::account::{Disposition, Entry};

#[derive(Default)]
pub(in crate::tools::sim::chaos) struct Excuses {
    pub has_small_store: bool,
    pub has_forbidden_storing: bool,
    pub power_cuts: Vec<Duration>,
}

impl Excuses {
    pub fn check(&self, entry: &Entry) -> Option<String> {
        let Entry { recorded: Recorded { id, report }, disposition, made_at, .. } = entry;
        let is_excused = match disposition {
            Disposition::Lost => self.may_be_lost(report, *made_at),
            Disposition::Discarded => self.has_small_store || self.is_memory_only(report),
            _ => true,
        };
        (!is_excused).then(|| format!("accounted: {id} of {made_at:?} is {}", disposition.name()))
    }

    pub fn may_be_lost(&self, report: &Report, made_at: Duration) -> bool {
        let last_second = made_at..made_at + Duration::from_secs(1);
        self.power_cuts.iter().any(|cut| {
            (last_second.contains(cut) && !report.is_emergency)
                || (self.is_memory_only(report) && *cut >= made_at)
        })
    }

    /// What may not be stored lives only in memory, however long it waits.
    fn is_memory_only(&self, report: &Report) -> bool {
        self.has_forbidden_storing && !report.is_alert()
    }
}

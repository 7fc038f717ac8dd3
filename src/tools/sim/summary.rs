//! What a replay ends with: where its reports are, and its figures.

use serde::Serialize;

use super::account::{Disposition, Entry};
use super::figures::Figures;
use crate::support::words::noun;

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize)]
pub(crate) struct Summary {
    pub fixes: u64,
    /// The sum of the next five.
    pub reports: u64,
    pub live: u64,
    pub history: u64,
    pub stored: u64,
    pub discarded: u64,
    pub lost: u64,
    /// Reports that were published again after they had arrived.
    pub duplicates: u64,
    #[serde(flatten)]
    pub figures: Figures,
}

/// One number of the summary.
pub(crate) struct Row {
    /// Its key under `[expect]`.
    pub name: &'static str,
    /// Or why this replay has none.
    pub value: Result<f64, &'static str>,
    meaning: &'static str,
}

impl Summary {
    /// Counts where the reports ended. The rest is left empty.
    pub(super) fn of(entries: &[Entry], duplicates: u64) -> Self {
        let count = |wanted| entries.iter().filter(|it| it.disposition == wanted).count() as u64;
        Self {
            reports: entries.len() as u64,
            live: count(Disposition::Live),
            history: count(Disposition::History),
            stored: count(Disposition::Stored),
            discarded: count(Disposition::Discarded),
            lost: count(Disposition::Lost),
            duplicates,
            ..Self::default()
        }
    }

    pub fn rows(&self) -> [Row; 14] {
        let Figures { stale, max_gap_s, alert_delay_s, live_age_s, bytes, missed_s } = self.figures;
        let count = |count: u64| Ok(count as f64);
        [
            ("fixes", count(self.fixes), "read from the log"),
            ("reports", count(self.reports), "triggered"),
            ("live", count(self.live), "reached the server at once"),
            ("history", count(self.history), "reached it later, from the store"),
            ("stored", count(self.stored), "still on the device"),
            ("discarded", count(self.discarded), "dropped, and counted"),
            ("lost", count(self.lost), "nowhere to be found"),
            ("duplicates", count(self.duplicates), "arrived again, and kept once"),
            ("stale", count(stale), "had no fresh position"),
            ("max-gap-s", max_gap_s.value(), "the longest gap in the server's track"),
            ("missed-s", missed_s.value(), "the longest stretch whose reports the server lacks"),
            ("alert-delay-s", alert_delay_s.value(), "the slowest alert, from event to server"),
            ("live-age-s", live_age_s.value(), "the median age of a live report on arrival"),
            ("bytes", count(bytes), "on the link, both ways"),
        ]
        .map(|(name, value, meaning)| Row { name, value, meaning })
    }

    pub(super) fn row(&self, name: &str) -> Option<Row> {
        self.rows().into_iter().find(|row| row.name == name)
    }
}

impl Row {
    pub(super) fn is_in_seconds(&self) -> bool {
        self.name.ends_with("-s")
    }

    /// The name as it reads after the value.
    pub fn label(&self) -> String {
        let number = self.value.unwrap_or_default() as u64;
        match self.name {
            "fixes" => noun(number, "fix"),
            "reports" => noun(number, "report"),
            "duplicates" => noun(number, "duplicate"),
            name => name.into(),
        }
    }

    /// The name as a page heads the value with it: `max gap` for `max-gap-s`.
    pub(super) fn caption(&self) -> String {
        self.name.trim_end_matches("-s").replace('-', " ")
    }

    /// What the value means, or why there is none.
    pub fn remark(&self) -> &'static str {
        self.value.err().unwrap_or(self.meaning)
    }
}

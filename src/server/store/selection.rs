//! A history filter (TS 23.280 table 10.9.2.13-1), as the server applies it to what it holds.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::model::{HistoryFilter, Timestamp};
use crate::protocol::http::wire::location::HistoryStatus;

/// A status that lists this many trigger ids may have left some out.
const LONG_TRIGGER_LIST: usize = 32;

/// Times of measurement, both ends included.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct Span {
    pub start: Timestamp,
    pub end: Timestamp,
}

impl Span {
    pub fn new(start: Option<Timestamp>, end: Option<Timestamp>) -> Self {
        Self { start: start.unwrap_or(Timestamp::MIN), end: end.unwrap_or(Timestamp::MAX) }
    }

    pub fn covers(self, other: Self) -> bool {
        self.start <= other.start && other.end <= self.end
    }

    pub fn overlaps(self, other: Self) -> bool {
        self.start.max(other.start) <= self.end.min(other.end)
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Selection {
    pub span: Span,
    /// Empty for any.
    ids: BTreeSet<String>,
    /// A trigger without an id reports the name of its kind, and an area its number too.
    kinds: BTreeSet<String>,
}

impl Selection {
    /// `kind_of` has the kind behind each trigger id that the device was given.
    pub fn new(filter: &HistoryFilter, kind_of: &BTreeMap<String, String>) -> Self {
        let kinds: BTreeSet<_> = filter.triggers.kinds.iter().map(ToString::to_string).collect();
        let given = kind_of.iter().filter(|(_, kind)| kinds.contains(*kind));
        let named = filter.triggers.ids.iter().map(ToString::to_string);
        let ids = named.chain(given.map(|(id, _)| id.clone())).collect();
        Self { span: Span::new(filter.start, filter.end), ids, kinds }
    }

    pub fn matches(&self, trigger_ids: &[Arc<str>]) -> bool {
        let is_of_kind = |id: &str| {
            let unnumbered = id.trim_end_matches(|c: char| c.is_ascii_digit()).strip_suffix('-');
            self.kinds.contains(id)
                || unnumbered
                    .is_some_and(|kind| kind.ends_with("-area") && self.kinds.contains(kind))
        };
        (self.ids.is_empty() && self.kinds.is_empty())
            || trigger_ids.iter().any(|id| self.ids.contains(&**id) || is_of_kind(id))
    }

    /// Whether a device with this status may have stored something of the selection within `span`.
    pub fn may_be_in(&self, status: &HistoryStatus, span: Span) -> bool {
        let lists_all = (1..LONG_TRIGGER_LIST).contains(&status.trigger_id.len());
        status.stored_reports > 0
            && span.overlaps(Span::new(status.start_time, status.end_time))
            && (!lists_all || self.matches(&status.trigger_id))
    }
}

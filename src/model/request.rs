//! What a server asks of a device.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use super::{Fired, Items, Timestamp, TriggerKind};

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Request {
    pub id: Option<String>,
    pub requested_user: Option<String>,
    pub requested_alias: Option<String>,
    pub requesting_user: Option<String>,
    pub items: Option<Items>,
    pub kind: RequestKind,
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) enum RequestKind {
    Location,
    Status,
    /// `pace` is the least time between pages.
    History {
        filter: HistoryFilter,
        pace: Duration,
    },
    Cancel,
}

/// TS 23.280 table 10.9.2.13-2. The default selects all.
#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct HistoryFilter {
    /// Inclusive, as is `end`.
    pub start: Option<Timestamp>,
    pub end: Option<Timestamp>,
    pub triggers: TriggerFilter,
    /// Keeps this many of what the others leave.
    pub newest: Option<u64>,
}

/// Matches a report that has any of the ids or kinds; with neither, every report.
#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct TriggerFilter {
    pub ids: Vec<Arc<str>>,
    pub kinds: Vec<TriggerKind>,
}

impl TriggerFilter {
    pub fn is_empty(&self) -> bool {
        self.ids.is_empty() && self.kinds.is_empty()
    }

    pub fn matches(&self, triggers: &[Fired]) -> bool {
        self.is_empty()
            || triggers.iter().any(|t| self.ids.contains(&t.id) || self.kinds.contains(&t.kind))
    }
}

/// The status of the stored reports.
#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Backlog {
    pub reports: u64,
    /// The oldest and the newest time of measurement.
    pub span: Option<(Timestamp, Timestamp)>,
    pub trigger_ids: BTreeSet<Arc<str>>,
}

impl Backlog {
    /// Widens the span and the trigger ids to take in a report, without counting it.
    pub fn cover(&mut self, time: Timestamp, triggers: &[Fired]) {
        let (oldest, newest) = self.span.unwrap_or((time, time));
        self.span = Some((oldest.min(time), newest.max(time)));
        self.trigger_ids.extend(triggers.iter().map(|trigger| trigger.id.clone()));
    }
}

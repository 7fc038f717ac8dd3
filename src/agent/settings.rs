//! What the core is given at its start.

use std::path::PathBuf;
use std::time::Duration;

use super::store::Durability;
use crate::model::Configuration;

#[derive(Clone)]
pub(crate) struct Settings {
    pub mc_service_ids: Vec<String>,
    pub store: PathBuf,
    pub durability: Durability,
    pub max_reports: u64,
    /// How long a report that is not acknowledged may be in memory only.
    pub sync_within: Duration,
    pub max_fix_age: Duration,
    /// The longest wait between tries to reach the server.
    pub retry_max: Duration,
    /// In force until a server has given a configuration.
    pub fallback: Option<Configuration>,
    /// Whether to note each report that is made or discarded, for a caller that checks the counts.
    pub keeps_notices: bool,
    pub capabilities: Capabilities,
    pub seeds: Seeds,
}

/// The defaults, which are the same for every protocol.
impl Settings {
    pub const MAX_REPORTS: u64 = 1_000_000;
    pub const SYNC_WITHIN: Duration = Duration::from_secs(1);
    pub const RETRY_MAX: Duration = Duration::from_secs(30);
    /// How long an adapter waits for an answer.
    pub const TIMEOUT: Duration = Duration::from_secs(10);

    /// The range of `timeout` and `retry-max` in a file.
    pub fn check_wait(wait: Duration) -> Result<Duration, &'static str> {
        let is_sane = (Duration::from_millis(10)..=Duration::from_secs(86_400)).contains(&wait);
        if is_sane { Ok(wait) } else { Err("must be from 10ms to 24h") }
    }
}

/// What an adapter's protocol can carry, and what its server makes of that.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Capabilities {
    /// Whether a location can come with the status of the stored reports.
    pub status: bool,
    /// Whether the answer to a request has the location in it. If not, the report is all that the
    /// requester gets, and so a newer one must not take its place.
    pub location_in_answer: bool,
    /// Whether the server tells an old position from the current one by its time. If not, it takes
    /// whichever came last for the current one.
    pub orders_by_time: bool,
    /// Whether the transport itself repeats a lost message within a second, and keeps doing so.
    pub retransmits: bool,
    /// Whether the server only files an emergency alert's report, and needs one message to raise the
    /// alarm and another to cancel it.
    pub separate_alarm: bool,
    /// Whether an alert has the position even if the server's list of items lacks it.
    pub locates_every_alert: bool,
    pub handover: Handover,
}

/// How stored reports reach the server.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Handover {
    /// Newest first, in pages of at most this many, which the server knows for history.
    Pages(usize),
    /// Unasked, newest first, in pages of at most this many, whose reports travel singly and side by
    /// side. The server only files these by time, so an alert among them alarms nobody. A late
    /// alert is therefore raised on the current position, and then stays stored as history.
    Singles(usize),
    /// Unasked, oldest first, and one at a time with this pause between them.
    Replay(Duration),
    /// They stay stored.
    None,
}

impl Handover {
    /// Whether an alert's report that arrives as history has got through.
    pub(super) fn carries_alerts(self) -> bool {
        !matches!(self, Self::Singles(_))
    }
}

/// All the randomness that the core will ever use.
#[derive(Clone, Copy)]
pub(crate) struct Seeds {
    pub client_id: [u8; 16],
    pub id_prefix: u64,
    pub jitter: u64,
}

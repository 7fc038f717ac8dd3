//! The time, as the driver tells it.

use std::time::Duration;

use crate::model::Timestamp;

#[derive(Debug, Clone, Copy)]
pub(crate) struct Now {
    /// Monotonic: for retries and silences.
    pub uptime: Duration,
    /// For expiry, which outlives a restart.
    pub time: Timestamp,
}

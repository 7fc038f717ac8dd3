//! The time, which the core is told and never reads.

use std::time::Duration;

use crate::model::Timestamp;

/// The present moment.
#[derive(Debug, Clone, Copy)]
pub struct Now {
    pub(crate) uptime: Duration,
    /// The clock of the triggers. It is the uptime, unless a log is played faster or slower.
    pub(crate) trigger_time: Duration,
    pub(crate) system_time: Timestamp,
}

impl Now {
    /// `uptime` is a monotonic clock, and drives every timer. On a device that suspends it must count
    /// sleep, as `CLOCK_BOOTTIME` does and `Instant` does not. `system_time` may be wrong. It dates
    /// reports only while nothing better is known, and stands in for a server that sends no `Date`.
    pub fn new(uptime: Duration, system_time: Timestamp) -> Self {
        Self { uptime, trigger_time: uptime, system_time }
    }
}

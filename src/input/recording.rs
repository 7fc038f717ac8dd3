//! What the readers of NMEA and GPX logs share: their input, and the log's own monotonic time.

use std::io::Read;
use std::time::Duration;

use super::tally::Tally;
use crate::model::Timestamp;

/// A longer gap means that two logs were joined here.
const MAX_GAP_MS: i64 = 6 * 3_600_000;
const MAX_ORDINARY_STEP_MS: i64 = 1000;
/// A log that jumps all the time must not flood standard error.
const MAX_WARNINGS: u64 = 5;

pub(super) type Input = Box<dyn Read + Send>;

#[derive(Debug, Default)]
pub(super) struct LogClock {
    has_begun: bool,
    last_time: Option<Timestamp>,
    offset: Duration,
    last_step_ms: Option<i64>,
}

impl LogClock {
    /// The offset of the next epoch. NMEA also gives the step in the time of day, which needs no
    /// date and knows of leap seconds.
    pub fn advance(
        &mut self,
        time: Option<Timestamp>,
        by_time_of_day_ms: Option<i64>,
        tally: &mut Tally,
    ) -> Duration {
        let span = std::mem::replace(&mut self.last_time, time).zip(time);
        if !std::mem::replace(&mut self.has_begun, true) {
            return self.offset;
        }
        let by_date_ms = span.map(|(from, to)| to.millis() - from.millis());
        let is_sound = |gap_ms: i64| (0..=MAX_GAP_MS).contains(&gap_ms);
        let step_ms = match by_time_of_day_ms.or(by_date_ms) {
            Some(gap_ms) if is_sound(gap_ms) && by_date_ms.is_none_or(is_sound) => gap_ms,
            _ => {
                note_jump(span, tally);
                self.last_step_ms.unwrap_or(MAX_ORDINARY_STEP_MS).min(MAX_ORDINARY_STEP_MS)
            }
        };
        self.offset += Duration::from_millis(step_ms.unsigned_abs());
        self.last_step_ms = Some(step_ms);
        self.offset
    }
}

fn note_jump(span: Option<(Timestamp, Timestamp)>, tally: &mut Tally) {
    tally.time_jumps += 1;
    if tally.time_jumps <= MAX_WARNINGS {
        let span = span.map(|(from, to)| format!(" from {from} to {to}"));
        tracing::warn!(
            "the log's time jumps{}, as where two logs are joined; timers take it for one step",
            span.unwrap_or_default()
        );
    }
}

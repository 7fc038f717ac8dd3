//! A log's own monotonic time.

use std::time::Duration;

use super::dating::Dated;
use super::{Epoch, Tally};

/// A longer gap means that two logs were joined here.
const MAX_GAP_MS: i64 = 6 * 3_600_000;
const MAX_ORDINARY_STEP_MS: i64 = 1000;
/// A log that jumps all the time must not flood standard error.
const MAX_WARNINGS: u64 = 5;

#[derive(Debug, Default)]
pub(super) struct LogClock {
    last: Option<Dated>,
    offset: Duration,
    last_step_ms: Option<i64>,
}

impl LogClock {
    pub fn place(&mut self, epoch: Dated, tally: &mut Tally) -> Epoch {
        if let Some(last) = self.last.replace(epoch) {
            let step_ms = gap_ms(&last, &epoch).unwrap_or_else(|| {
                note_jump(&last, &epoch, tally);
                self.last_step_ms.unwrap_or(MAX_ORDINARY_STEP_MS).min(MAX_ORDINARY_STEP_MS)
            });
            self.offset += Duration::from_millis(step_ms.unsigned_abs());
            self.last_step_ms = Some(step_ms);
        }
        Epoch { offset: self.offset, time: epoch.time, fix: epoch.fix }
    }
}

/// The time from one epoch to the next, unless it jumps.
fn gap_ms(last: &Dated, next: &Dated) -> Option<i64> {
    // Only the time of day knows of a leap second; only the date, of a jump by whole days.
    let by_clock = next.time_of_day.millis_after(last.time_of_day);
    let by_date = last.time.zip(next.time).map(|(last, next)| next.millis() - last.millis());
    let is_sound = |gap_ms| (0..=MAX_GAP_MS).contains(&gap_ms);
    (is_sound(by_clock) && by_date.is_none_or(is_sound)).then_some(by_clock)
}

fn note_jump(last: &Dated, next: &Dated, tally: &mut Tally) {
    tally.time_jumps += 1;
    if tally.time_jumps <= MAX_WARNINGS {
        let span = last.time.zip(next.time).map(|(from, to)| format!(" from {from} to {to}"));
        tracing::warn!(
            "the log's time jumps{}, as where two logs are joined; timers take it for one step",
            span.unwrap_or_default()
        );
    }
}

//! Tells a GPS week rollover from the date that a receiver has after a cold start.

use super::NOT_BEFORE;
use crate::model::Timestamp;

const DAY_MS: i64 = 86_400_000;
const WEEK_MS: i64 = 7 * DAY_MS;
const YEAR_MS: i64 = 365 * DAY_MS;
/// GPS sends ten bits of its week number (IS-GPS-200 clause 20.3.3.3.1.1).
const ROLLOVER_MS: i64 = 1024 * WEEK_MS;
/// 1980-01-06, where week 0 began.
const GPS_EPOCH_MS: i64 = 315_964_800_000;
/// 2010-01-01. An earlier date in a log may well come from a rollover.
const SUSPECT_BEFORE: Timestamp = Timestamp::from_millis(1_262_304_000_000);

#[derive(Debug, Default)]
pub(in crate::input) struct Rollover {
    not_before: Option<Timestamp>,
    /// The system's time, if its clock is set and the source is live.
    pub clock: Option<Timestamp>,
    has_told_of_rollover: bool,
    has_told_of_cold_start: bool,
}

impl Rollover {
    pub fn new(not_before: Option<Timestamp>) -> Self {
        Self { not_before, ..Self::default() }
    }

    /// The time moved past the floor, or `None` if the date is too early and is no rollover.
    pub fn repaired(&self, time: Timestamp) -> Option<Timestamp> {
        let Some(floor) = self.not_before.filter(|floor| time < *floor) else { return Some(time) };
        let moved = moved_past(floor, time);
        let is_week_0 = (time.millis() - GPS_EPOCH_MS).rem_euclid(ROLLOVER_MS) < WEEK_MS;
        let is_default = is_1980(time) || (is_week_0 && moved >= NOT_BEFORE);
        let is_rollover = match self.clock.map(|clock| moved.millis() - clock.millis()) {
            Some(ahead_ms) if is_default => ahead_ms.abs() < DAY_MS,
            // A clock that was saved at the last shutdown may be months behind.
            Some(ahead_ms) => ahead_ms < YEAR_MS,
            None => !is_default,
        };
        is_rollover.then_some(moved)
    }

    /// The same for the time of a fix, with one warning of each kind.
    pub fn repair(&mut self, time: Timestamp) -> Option<Timestamp> {
        let repaired = self.repaired(time);
        let is_first = |has_told: &mut bool| !std::mem::replace(has_told, true);
        let is_suspect = self.not_before.is_none() && time < SUSPECT_BEFORE && !is_1980(time);
        match repaired {
            None if is_first(&mut self.has_told_of_cold_start) => tracing::warn!(
                "the receiver says {time:.10}, which is before the not-before date and is no GPS \
                 week rollover: ignoring its date, as after a cold start"
            ),
            Some(moved) if moved != time && is_first(&mut self.has_told_of_rollover) => {
                tracing::warn!(
                    "the receiver says {time:.10}, which is before the not-before date: taking it for \
                 a GPS week rollover, and moving it by whole 1024 weeks to {moved:.10}"
                )
            }
            Some(_) if is_suspect && is_first(&mut self.has_told_of_rollover) => tracing::warn!(
                "the log is dated {time:.10}; if that is a GPS week rollover, --not-before \
                 {SUSPECT_BEFORE:.10} (gnss.not-before) moves it to {:.10}",
                moved_past(SUSPECT_BEFORE, time)
            ),
            _ => {}
        }
        repaired
    }
}

fn moved_past(floor: Timestamp, time: Timestamp) -> Timestamp {
    let rollovers = (floor.millis() - time.millis() + ROLLOVER_MS - 1) / ROLLOVER_MS;
    Timestamp::from_millis(time.millis() + rollovers * ROLLOVER_MS)
}

fn is_1980(time: Timestamp) -> bool {
    time.millis() < GPS_EPOCH_MS + YEAR_MS
}

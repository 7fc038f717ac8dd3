//! The time of a sentence, which has no date.

use crate::model::Timestamp;

const HOUR_MS: i64 = 3_600_000;
const DAY_MS: i64 = 24 * HOUR_MS;
/// How far one kind of sentence may run ahead of the others, or behind them.
pub(super) const MAX_SKEW_MS: i64 = 2000;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct TimeOfDay {
    /// Since midnight. A leap second is stored as second 59.
    millis: u32,
    is_leap_second: bool,
}

impl TimeOfDay {
    pub fn new(seconds: u32, millis: u32, is_leap_second: bool) -> Self {
        Self { millis: seconds * 1000 + millis, is_leap_second }
    }

    /// The shorter way round the clock, leap second included; negative if this is earlier.
    pub fn millis_after(self, other: Self) -> i64 {
        let seconds = wrap(1000 * (i64::from(self.millis / 1000) - i64::from(other.millis / 1000)));
        // A leap second is stored as second 59, but comes one second after the real second 59.
        let leap = match (self.is_leap_second, other.is_leap_second) {
            (true, false) if seconds >= 0 => 1000,
            (false, true) if seconds <= 0 => -1000,
            _ => 0,
        };
        wrap(i64::from(self.millis) - i64::from(other.millis)) + leap
    }

    /// A timestamp has no second 60, so all of that is the minute's last millisecond.
    pub fn on(self, midnight: Timestamp) -> Timestamp {
        let millis =
            if self.is_leap_second { self.millis / 1000 * 1000 + 999 } else { self.millis };
        Timestamp::from_millis(midnight.millis() + i64::from(millis))
    }

    pub fn on_day_of(self, time: Timestamp) -> Timestamp {
        self.on(Timestamp::from_millis(time.millis() - time.millis().rem_euclid(DAY_MS)))
    }

    /// The start of the day on which this time of day is nearest to `time`.
    pub fn midnight_nearest(self, time: Timestamp) -> Timestamp {
        Self::new(0, 0, false).on_day_of(self.nearest(time))
    }

    pub fn nearest(self, time: Timestamp) -> Timestamp {
        let ahead_ms = self.on_day_of(time).millis() - time.millis();
        Timestamp::from_millis(time.millis() + wrap(ahead_ms))
    }

    pub fn soon_after(self, earlier: Timestamp) -> Option<Timestamp> {
        let time = self.nearest(earlier);
        (0..=HOUR_MS).contains(&(time.millis() - earlier.millis())).then_some(time)
    }

    /// On the same day as `earlier`, unless midnight plainly lies between the two.
    pub fn following(self, earlier: Timestamp) -> Timestamp {
        let same_day = self.on_day_of(earlier);
        let is_long_gap = (0..23 * HOUR_MS).contains(&(same_day.millis() - earlier.millis()));
        if is_long_gap { same_day } else { self.nearest(earlier) }
    }
}

fn wrap(millis: i64) -> i64 {
    (millis + DAY_MS / 2).rem_euclid(DAY_MS) - DAY_MS / 2
}

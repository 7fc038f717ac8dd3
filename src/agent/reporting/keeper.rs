//! When to save the last position, which outlives a restart. Flash wears, so a device on the move
//! saves none.

use std::time::Duration;

use crate::model::{Fix, Position};

const MIN_INTERVAL: Duration = Duration::from_secs(60);
const STANDING_TIME: Duration = Duration::from_secs(60);
/// Fixes within this distance, plus their accuracy, are of the same place.
const SAME_PLACE_M: f64 = 25.0;

/// All times are uptimes.
pub(super) struct PositionKeeper {
    max_fix_age: Duration,
    saved_place: Option<Position>,
    /// Where the device stands, and since when.
    standing: Option<(Position, Duration)>,
    /// When the latest fix is to be saved, unless another comes first. `None` once it is saved.
    due_at: Option<Duration>,
    not_before: Duration,
}

impl PositionKeeper {
    pub fn new(max_fix_age: Duration) -> Self {
        let not_before = Duration::ZERO;
        Self { max_fix_age, saved_place: None, standing: None, due_at: None, not_before }
    }

    /// Takes the place that an earlier run has saved.
    pub fn restore(&mut self, place: Position) {
        self.saved_place.get_or_insert(place);
    }

    pub fn note_fix(&mut self, now: Duration, fix: &Fix) {
        let same_place_m = SAME_PLACE_M + fix.accuracy_m.unwrap_or(0.0);
        let is_here = |place: &Position| place.distance_m(fix.position) <= same_place_m;
        let standing = self.standing.filter(|(place, _)| is_here(place));
        let (_, since) = *self.standing.insert(standing.unwrap_or((fix.position, now)));
        let has_arrived =
            now >= since + STANDING_TIME && !self.saved_place.as_ref().is_some_and(is_here);
        self.due_at = Some(if has_arrived { now } else { now.saturating_add(self.max_fix_age) });
    }

    pub fn deadline(&self) -> Option<Duration> {
        self.due_at.map(|at| at.max(self.not_before))
    }

    pub fn note_saved(&mut self, now: Duration, place: Position) {
        (self.saved_place, self.due_at, self.not_before) = (Some(place), None, now + MIN_INTERVAL);
    }
}

//! When history may go. Traccar holds each position for 3 s to sort them, and each older arrival
//! starts the wait of all newer ones again. So history must pause, or the marker would stand still.

use std::time::Duration;

/// Traccar's 3 s, and a margin for its timer.
pub(super) const PAUSE: Duration = Duration::from_millis(3500);
/// For how long pages begin. The marker is then at worst `PAUSE`, this and 3 s old, and a fix's own age.
const BURST: Duration = Duration::from_millis(2200);

#[derive(Default)]
pub(super) struct Bursts {
    burst_ends_at: Duration,
    pause_ends_at: Duration,
    /// Whether this pause has let a live position through.
    has_moved_marker: bool,
}

impl Bursts {
    /// The uptime from which a page may begin.
    pub fn free_at(&self, now: Duration) -> Duration {
        if now < self.burst_ends_at { Duration::ZERO } else { self.pause_ends_at }
    }

    pub fn note_page_begun(&mut self, now: Duration) {
        if now >= self.burst_ends_at {
            (self.burst_ends_at, self.has_moved_marker) = (now + BURST, false);
        }
    }

    /// A report has arrived by the time that its request has ended.
    pub fn note_page_ended(&mut self, now: Duration) {
        self.pause_ends_at = now + PAUSE;
    }

    /// The first live position of a pause gets to the marker before the next burst holds it up. So
    /// does the one that leads history, as on a return.
    pub fn note_live_begun(&mut self, now: Duration, leads_history: bool) {
        self.has_moved_marker &= !leads_history;
        if now >= self.burst_ends_at && !std::mem::replace(&mut self.has_moved_marker, true) {
            self.pause_ends_at = now + PAUSE;
        }
    }

    /// At the start and at the end of each try.
    pub fn note_alert(&mut self, now: Duration) {
        *self = Self { burst_ends_at: now, pause_ends_at: now + PAUSE, has_moved_marker: true };
    }
}

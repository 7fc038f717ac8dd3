//! The adaptive trigger: a distance that must persist, with a shortest and a longest wait.

use std::time::Duration;

use crate::model::Adaptive;

/// How far the distance has got towards causing a report.
#[derive(Debug, Clone, Copy, Default)]
pub(super) enum Persistence {
    #[default]
    Near,
    FarSince(Duration),
    ConfirmedAt(Duration),
}

pub(super) fn longest_wait(adaptive: Adaptive) -> Duration {
    adaptive.min_period + adaptive.persistence + adaptive.additional
}

impl Persistence {
    pub fn confirmed_at(self) -> Option<Duration> {
        if let Self::ConfirmedAt(at) = self { Some(at) } else { None }
    }

    /// When `check` would change the state, if no fix comes first.
    pub fn next_check(
        self,
        adaptive: Adaptive,
        last_report_at: Duration,
        moved_m: f64,
    ) -> Option<Duration> {
        match self {
            Self::Near => is_far(adaptive, moved_m).then_some(last_report_at + adaptive.min_period),
            Self::FarSince(since) => Some(since + adaptive.persistence),
            Self::ConfirmedAt(_) => None,
        }
    }

    pub fn check(
        &mut self,
        now: Duration,
        adaptive: Adaptive,
        last_report_at: Duration,
        moved_m: f64,
    ) {
        while self.next_check(adaptive, last_report_at, moved_m).is_some_and(|at| at <= now) {
            *self = match self {
                Self::Near => Self::FarSince(now),
                _ if is_far(adaptive, moved_m) => Self::ConfirmedAt(now),
                _ => Self::Near,
            };
        }
    }
}

fn is_far(adaptive: Adaptive, moved_m: f64) -> bool {
    adaptive.min_distance_m.is_finite() && moved_m >= adaptive.min_distance_m
}

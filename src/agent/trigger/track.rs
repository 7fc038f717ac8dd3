//! The steps from fix to fix: whether they agree with the reported speed, and how much they scatter.

use std::collections::VecDeque;
use std::time::Duration;

use crate::model::Fix;

/// A slow walk. Below it, a speed says little about a step.
const MIN_SPEED_MPS: f64 = 1.0;
/// How much a step may differ from the speed's, as a part of that: always, and at most for a poor fix.
const SPEED_TOLERANCE: f64 = 0.15;
const POOR_SPEED_TOLERANCE: f64 = 0.4;
/// Over a longer step, the way is unknown even if its length agrees.
const MAX_STEP: Duration = Duration::from_secs(60);
const SCATTER_STEPS: usize = 9;
/// With this factor on the median, white noise passes the scatter about once in 100,000 fixes.
const SCATTER_FACTOR: f64 = 1.5;
/// A fix that is further from where it was expected has jumped, which is not scatter.
const MAX_SCATTER_M: f64 = 100.0;

/// From one fix to the next.
pub(super) struct Step {
    pub from: Fix,
    pub length_m: f64,
    pub azimuth_deg: f64,
    pub duration: Duration,
    /// Whether the device moves, and its reported speed accounts for the length.
    pub agrees_with_speed: bool,
}

#[derive(Default)]
pub(super) struct Track {
    /// With its time on the triggers' clock.
    latest: Option<(Fix, Duration)>,
    /// East and north, over the last step.
    velocity_mps: Option<(f64, f64)>,
    /// How far each of the last fixes was from where the step before it led.
    errors_m: VecDeque<f64>,
}

impl Track {
    pub fn step_to(&mut self, now: Duration, fix: &Fix) -> Option<Step> {
        let (from, then) = self.latest.replace((*fix, now))?;
        let (length_m, azimuth_deg) = from.position.polar(fix.position);
        let duration =
            if fix.time > from.time { fix.time.since(from.time) } else { now.saturating_sub(then) };
        let agrees_with_speed =
            duration <= MAX_STEP && agrees(&from, fix, length_m, duration.as_secs_f64());
        let step = Step { from, length_m, azimuth_deg, duration, agrees_with_speed };
        self.note_error(&step);
        Some(step)
    }

    /// What noise there is, whatever accuracy the receiver claims.
    pub fn scatter_m(&self) -> f64 {
        let mut errors_m = Vec::from(self.errors_m.clone());
        errors_m.sort_by(f64::total_cmp);
        let median_m = errors_m.get(errors_m.len().saturating_sub(1) / 2);
        SCATTER_FACTOR * median_m.unwrap_or(&0.0)
    }

    fn note_error(&mut self, step: &Step) {
        let seconds = step.duration.as_secs_f64();
        let (sin, cos) = step.azimuth_deg.to_radians().sin_cos();
        let (east_m, north_m) = (step.length_m * sin, step.length_m * cos);
        let velocity_mps = (seconds > 0.0).then(|| (east_m / seconds, north_m / seconds));
        let Some((east_mps, north_mps)) = std::mem::replace(&mut self.velocity_mps, velocity_mps)
        else {
            return;
        };
        let error_m = match step.agrees_with_speed {
            true => 0.0,
            false => (east_m - east_mps * seconds).hypot(north_m - north_mps * seconds),
        };
        if error_m <= MAX_SCATTER_M {
            if self.errors_m.len() == SCATTER_STEPS {
                self.errors_m.pop_front();
            }
            self.errors_m.push_back(error_m);
        }
    }
}

fn agrees(from: &Fix, to: &Fix, length_m: f64, seconds: f64) -> bool {
    let Some((before, after)) =
        from.speed_mps.or(to.speed_mps).zip(to.speed_mps.or(from.speed_mps))
    else {
        return false;
    };
    let mean_mps = f64::midpoint(before, after);
    let expected_m = mean_mps * seconds;
    let tolerance_m = (expected_m * SPEED_TOLERANCE + to.accuracy_m.unwrap_or(0.0))
        .min(expected_m * POOR_SPEED_TOLERANCE);
    mean_mps >= MIN_SPEED_MPS && (length_m - expected_m).abs() < tolerance_m
}

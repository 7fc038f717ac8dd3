//! Tells a parked receiver's drift from travel.

use crate::model::{Fix, KMH_PER_MPS, STANDSTILL_KMH};

/// Two fixes of one place are hardly ever further apart than this many times their two accuracies.
const ACCURACIES: f64 = 4.0;
/// Over a longer gap, the speeds at its ends say nothing.
const MAX_GAP_S: f64 = 60.0;

/// How far the receiver's own speed says that the device has gone since the last report.
#[derive(Default)]
pub(super) struct Odometer {
    latest: Option<Fix>,
    travelled_m: f64,
    origin_accuracy_m: f64,
}

impl Odometer {
    pub fn restart(&mut self) {
        self.travelled_m = 0.0;
        self.origin_accuracy_m = self.accuracy_m();
    }

    pub fn note_fix(&mut self, fix: &Fix) {
        let Some(before) = self.latest.replace(*fix) else { return };
        let seconds = fix.time.since(before.time).as_secs_f64();
        self.travelled_m +=
            match [before.speed_mps, fix.speed_mps].into_iter().flatten().reduce(f64::max) {
                Some(_) if seconds > MAX_GAP_S => f64::INFINITY,
                Some(mps) if mps * KMH_PER_MPS < STANDSTILL_KMH => 0.0,
                Some(mps) => mps * seconds,
                None => f64::INFINITY,
            };
    }

    /// How much of the distance between two fixes is travel. Drift can explain a distance within
    /// their errors, of which the speed does not account for half.
    pub fn travel_in(&self, distance_m: f64) -> f64 {
        let error_m = ACCURACIES * (self.origin_accuracy_m + self.accuracy_m());
        let is_drift = distance_m < error_m && self.travelled_m < distance_m / 2.0;
        if is_drift { self.travelled_m } else { distance_m }
    }

    fn accuracy_m(&self) -> f64 {
        self.latest.and_then(|fix| fix.accuracy_m).unwrap_or(0.0)
    }
}

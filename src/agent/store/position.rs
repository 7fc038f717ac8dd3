//! The last position, as the store keeps it across a restart.

use serde::{Deserialize, Serialize};

use crate::model::{Fix, Measurement, Position, Timestamp};

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct SavedPosition {
    values: Values,
    /// SQLite does not check values, and a flipped bit must not become a position.
    checksum: u32,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
struct Values {
    time: Timestamp,
    lat: f64,
    lon: f64,
    altitude_m: Option<f64>,
    accuracy_m: Option<f64>,
    vertical_accuracy_m: Option<f64>,
    speed_mps: Option<f64>,
    bearing_deg: Option<f64>,
    climb_mps: f64,
    measurement: Option<Measurement>,
}

impl SavedPosition {
    pub fn of(fix: &Fix, climb_mps: f64) -> Self {
        let values = Values {
            time: fix.time,
            lat: fix.position.lat(),
            lon: fix.position.lon(),
            altitude_m: fix.altitude_m(),
            accuracy_m: fix.accuracy_m,
            vertical_accuracy_m: fix.vertical_accuracy_m,
            speed_mps: fix.speed_mps,
            bearing_deg: fix.bearing_deg,
            climb_mps: if climb_mps.is_finite() { climb_mps } else { 0.0 },
            measurement: fix.measurement(),
        };
        Self { values, checksum: values.checksum() }
    }

    /// The fix and its rate of climb, unless the store has garbled them.
    pub fn read(&self) -> Option<(Fix, f64)> {
        let values = Some(self.values).filter(|values| values.checksum() == self.checksum)?;
        let fix = Fix {
            alt_hae_m: values.altitude_m,
            accuracy_m: values.accuracy_m,
            vertical_accuracy_m: values.vertical_accuracy_m,
            speed_mps: values.speed_mps,
            bearing_deg: values.bearing_deg,
            dead_reckoning: values.measurement == Some(Measurement::DeadReckoning),
            simulated: values.measurement == Some(Measurement::Simulated),
            manual: values.measurement == Some(Measurement::Manual),
            ..Fix::new(values.time, Position::new(values.lat, values.lon)?)
        };
        Some((fix, values.climb_mps))
    }
}

impl Values {
    fn checksum(&self) -> u32 {
        let mut crc = flate2::Crc::new();
        crc.update(&serde_json::to_vec(self).expect("plain numbers"));
        crc.sum()
    }
}

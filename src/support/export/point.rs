//! What a fix and a report have in common, as a row of named values.

use std::sync::Arc;

use super::Column;
use crate::model::{Fix, FixType, Measurement, Position, Timestamp};

const FIX_COLUMNS: usize = 12;
const REPORT_COLUMNS: usize = 16;

#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Point {
    /// Only a peer's report can lack one.
    pub time: Option<Timestamp>,
    pub position: Option<Position>,
    pub alt_msl_m: Option<f64>,
    pub alt_hae_m: Option<f64>,
    pub speed_mps: Option<f64>,
    pub bearing_deg: Option<f64>,
    pub accuracy_m: Option<f64>,
    pub measurement: Option<Measurement>,
    pub satellites_used: Option<u8>,
    pub fix_type: Option<FixType>,
    pub hdop: Option<f64>,
    pub id: Option<String>,
    pub triggers: Vec<Arc<str>>,
    pub is_emergency: bool,
    /// Whose report it is: an MC service ID.
    pub user: Option<String>,
    pub label: Option<String>,
    /// How it came, such as `live` or `history`.
    pub kind: Option<&'static str>,
    /// Where a stored report is bound.
    pub destination: Option<&'static str>,
}

#[derive(Debug, Clone, Copy)]
pub(super) enum Value<'a> {
    Time(Timestamp),
    Degrees(f64),
    Measure(f64),
    Count(u8),
    /// One of the program's own words, which needs no escaping.
    Word(&'static str),
    Text(&'a str),
    List(&'a [Arc<str>]),
    True,
}

impl Point {
    pub(super) fn fix_columns(&self) -> [Column<'_>; FIX_COLUMNS] {
        [
            ("time", self.time.map(Value::Time)),
            ("lat", self.position.map(|position| Value::Degrees(position.lat()))),
            ("lon", self.position.map(|position| Value::Degrees(position.lon()))),
            ("alt_msl_m", self.alt_msl_m.map(Value::Measure)),
            ("alt_hae_m", self.alt_hae_m.map(Value::Measure)),
            ("speed_mps", self.speed_mps.map(Value::Measure)),
            ("bearing_deg", self.bearing_deg.map(Value::Measure)),
            ("accuracy_m", self.accuracy_m.map(Value::Measure)),
            ("measurement_code", self.measurement_code().map(Value::Word)),
            ("satellites_used", self.satellites_used.map(Value::Count)),
            ("fix_type", self.fix_type.map(|fix_type| Value::Word(fix_type.name()))),
            ("hdop", self.hdop.map(Value::Measure)),
        ]
    }

    /// A report does not carry the last three columns of a fix.
    pub(super) fn report_columns(&self) -> [Column<'_>; REPORT_COLUMNS] {
        let [time, lat, lon, msl, hae, speed, bearing, accuracy, code, ..] = self.fix_columns();
        [
            time,
            lat,
            lon,
            msl,
            hae,
            speed,
            bearing,
            accuracy,
            code,
            ("id", self.id.as_deref().map(Value::Text)),
            ("triggers", (!self.triggers.is_empty()).then_some(Value::List(&self.triggers))),
            ("emergency", self.is_emergency.then_some(Value::True)),
            ("user", self.user.as_deref().map(Value::Text)),
            ("label", self.label.as_deref().map(Value::Text)),
            ("kind", self.kind.map(Value::Text)),
            ("destination", self.destination.map(Value::Word)),
        ]
    }

    pub(super) fn measurement_code(&self) -> Option<&'static str> {
        self.measurement.map(|measurement| match measurement {
            Measurement::DeadReckoning => "DEAD_RECKONING",
            Measurement::LastKnown => "LAST_KNOWN",
            Measurement::NoPosition => "NO_POSITION",
            Measurement::Simulated => "SIMULATED",
            Measurement::Manual => "MANUAL",
        })
    }
}

impl From<&Fix> for Point {
    fn from(fix: &Fix) -> Self {
        Self {
            time: Some(fix.time),
            position: Some(fix.position),
            alt_msl_m: fix.alt_msl_m,
            alt_hae_m: fix.alt_hae_m,
            speed_mps: fix.speed_mps,
            bearing_deg: fix.bearing_deg,
            accuracy_m: fix.accuracy_m,
            measurement: fix.measurement(),
            satellites_used: fix.satellites_used,
            fix_type: fix.fix_type,
            hdop: fix.hdop,
            ..Self::default()
        }
    }
}

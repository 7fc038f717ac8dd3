//! What a receiver measured.

use std::sync::LazyLock;

use geographiclib_rs::{DirectGeodesic, Geodesic, InverseGeodesic};
use serde::{Deserialize, Serialize};

use super::Timestamp;

static WGS84: LazyLock<Geodesic> = LazyLock::new(Geodesic::wgs84);

/// A point on the WGS 84 ellipsoid.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Position {
    lat: f64,
    lon: f64,
}

impl Position {
    /// The point at these degrees north and east, if there is one.
    pub fn new(lat: f64, lon: f64) -> Option<Self> {
        (lat.abs() <= 90.0 && lon.abs() <= 180.0).then_some(Self { lat, lon })
    }

    /// Degrees north.
    pub fn lat(self) -> f64 {
        self.lat
    }

    /// Degrees east.
    pub fn lon(self) -> f64 {
        self.lon
    }

    /// The length of the geodesic to `other`.
    pub(crate) fn distance_m(self, other: Self) -> f64 {
        WGS84.inverse(self.lat, self.lon, other.lat, other.lon)
    }

    /// The length in metres of the geodesic to `other`, and its azimuth here in degrees.
    pub(crate) fn polar(self, other: Self) -> (f64, f64) {
        let (distance_m, azimuth_deg, _, _): (f64, f64, f64, f64) =
            WGS84.inverse(self.lat, self.lon, other.lat, other.lon);
        (distance_m, azimuth_deg)
    }

    /// The end of the geodesic with this azimuth and length.
    pub(crate) fn travel(self, azimuth_deg: f64, distance_m: f64) -> Self {
        let (lat, lon) = WGS84.direct(self.lat, self.lon, azimuth_deg, distance_m);
        Self { lat, lon }
    }
}

/// What kind of solution a receiver has.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum FixType {
    /// Too few satellites for an altitude.
    TwoD,
    /// Position and altitude.
    ThreeD,
    /// Corrected by SBAS or a reference station.
    Differential,
    /// Real-time kinematic, with its ambiguities unresolved.
    RtkFloat,
    /// Real-time kinematic, with its ambiguities resolved.
    RtkFixed,
}

impl FixType {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::TwoD => "2d",
            Self::ThreeD => "3d",
            Self::Differential => "dgps",
            Self::RtkFloat => "rtk-float",
            Self::RtkFixed => "rtk-fixed",
        }
    }
}

/// What tells an installer whether an antenna sees the sky, in words, as far as it is known.
pub(crate) fn describe_quality(
    fix_type: Option<&str>,
    satellites_used: Option<u8>,
    hdop: Option<f64>,
) -> Vec<String> {
    let parts = [
        fix_type.map(|name| format!("{} fix", name.to_uppercase())),
        satellites_used.map(|count| format!("satellites used: {count}")),
        hdop.map(|hdop| format!("HDOP {hdop}")),
    ];
    parts.into_iter().flatten().collect()
}

/// How a position that is no fresh fix came about.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
pub(crate) enum Measurement {
    DeadReckoning,
    LastKnown,
    NoPosition,
    Simulated,
    Manual,
}

/// One epoch of a receiver. What the receiver did not say is `None`.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Fix {
    /// The time of measurement.
    pub time: Timestamp,
    /// Where the receiver was.
    pub position: Position,
    /// Altitude above mean sea level.
    pub alt_msl_m: Option<f64>,
    /// Altitude above the WGS 84 ellipsoid.
    pub alt_hae_m: Option<f64>,
    /// Speed over ground.
    pub speed_mps: Option<f64>,
    /// Course over ground, clockwise from true north.
    pub bearing_deg: Option<f64>,
    /// Horizontal accuracy.
    pub accuracy_m: Option<f64>,
    /// Vertical accuracy.
    pub vertical_accuracy_m: Option<f64>,
    /// Whether the receiver estimated the position without satellites.
    pub dead_reckoning: bool,
    /// Whether the position comes from a simulator.
    pub simulated: bool,
    /// Whether the position was entered by hand.
    pub manual: bool,
    /// How many satellites the solution uses.
    pub satellites_used: Option<u8>,
    /// What kind of solution it is.
    pub fix_type: Option<FixType>,
    /// Horizontal dilution of precision.
    pub hdop: Option<f64>,
}

impl Fix {
    /// A fix with nothing but a time and a position.
    pub fn new(time: Timestamp, position: Position) -> Self {
        Self {
            time,
            position,
            alt_msl_m: None,
            alt_hae_m: None,
            speed_mps: None,
            bearing_deg: None,
            accuracy_m: None,
            vertical_accuracy_m: None,
            dead_reckoning: false,
            simulated: false,
            manual: false,
            satellites_used: None,
            fix_type: None,
            hdop: None,
        }
    }

    /// `None` if the position was measured.
    pub(crate) fn measurement(&self) -> Option<Measurement> {
        match self {
            Self { simulated: true, .. } => Some(Measurement::Simulated),
            Self { manual: true, .. } => Some(Measurement::Manual),
            _ => self.dead_reckoning.then_some(Measurement::DeadReckoning),
        }
    }

    /// Altitude as reported: above the ellipsoid, or as given by a receiver that knows no geoid.
    pub(crate) fn altitude_m(&self) -> Option<f64> {
        self.alt_hae_m.or(self.alt_msl_m)
    }
}

//! What a GPX file says of one point, and the fix that this makes.

use std::ops::RangeInclusive;

use super::xml::excerpt;
use crate::input::nmea::METRES_PER_DOP;
use crate::model::{Fix, FixType, Position, Timestamp};

// Phones write -1, NaN or 0 for what they do not know. A value outside its range is left out.
const ALTITUDE_M: RangeInclusive<f64> = -12_000.0..=100_000.0;
const SEPARATION_M: RangeInclusive<f64> = -200.0..=200.0;
const SPEED_MPS: RangeInclusive<f64> = 0.0..=1030.0;
const COURSE_DEG: RangeInclusive<f64> = 0.0..=360.0;
const DOP: RangeInclusive<f64> = 0.01..=98.9;
const ACCURACY_M: RangeInclusive<f64> = 0.0001..=99_998.0;
const SATELLITES: RangeInclusive<f64> = 0.0..=255.0;

/// In rising order of how well each describes a journey.
#[derive(Debug, Clone, Copy, PartialEq, PartialOrd)]
pub(super) enum Kind {
    Waypoint,
    Route,
    Track,
}

/// An element within a point.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Field {
    Time,
    Elevation,
    GeoidHeight,
    Speed,
    Course,
    /// What Android calls the course. Beside a course, it is the direction to a destination.
    Bearing,
    Accuracy,
    VerticalAccuracy,
    Hdop,
    Vdop,
    Satellites,
    FixType,
    /// Where mcloc's own export has the measurement code.
    Description,
}

impl Field {
    /// A child of a point. `speed` and `course` are GPX 1.0's, and many write them in 1.1 too.
    pub fn standard(name: &str) -> Option<Self> {
        Some(match name {
            "time" => Self::Time,
            "ele" => Self::Elevation,
            "geoidheight" => Self::GeoidHeight,
            "speed" => Self::Speed,
            "course" => Self::Course,
            "hdop" => Self::Hdop,
            "vdop" => Self::Vdop,
            "sat" => Self::Satellites,
            "fix" => Self::FixType,
            "desc" => Self::Description,
            _ => return None,
        })
    }

    /// An element at any depth in a point's `extensions`, in any namespace.
    pub fn extension(name: &str) -> Option<Self> {
        Some(match name {
            "speed" | "Speed" => Self::Speed,
            "course" | "Course" => Self::Course,
            "bearing" => Self::Bearing,
            "accuracy" | "accuracy_horizontal" | "hAcc" => Self::Accuracy,
            "accuracy_vertical" | "vAcc" => Self::VerticalAccuracy,
            "hdop" => Self::Hdop,
            "sat" => Self::Satellites,
            _ => return None,
        })
    }
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Point {
    pub kind: Kind,
    pub time: Option<Timestamp>,
    /// Whether the time names no zone.
    pub lacks_zone: bool,
    /// The values that the point states. The time and any derived values are not yet set.
    said: Fix,
    is_void: bool,
    separation_m: Option<f64>,
    bearing_deg: Option<f64>,
    vdop: Option<f64>,
}

impl Point {
    pub fn new(kind: Kind, position: Position) -> Self {
        Self {
            kind,
            time: None,
            lacks_zone: false,
            said: Fix::new(Timestamp::MIN, position),
            // As in NMEA, exactly 0°,0° is what a receiver without a fix gives.
            is_void: position.lat() == 0.0 && position.lon() == 0.0,
            separation_m: None,
            bearing_deg: None,
            vdop: None,
        }
    }

    /// Of two elements that say the same thing, the first is believed.
    pub fn set(&mut self, field: Field, text: &str) -> Result<(), String> {
        let said = &mut self.said;
        let (name, slot, range) = match field {
            _ if text.is_empty() => return Ok(()),
            Field::Time => return self.set_time(text),
            Field::FixType => {
                let known = [FixType::TwoD, FixType::ThreeD, FixType::Differential];
                said.fix_type = known.into_iter().find(|it| text.eq_ignore_ascii_case(it.name()));
                self.is_void |= text.eq_ignore_ascii_case("none");
                return Ok(());
            }
            Field::Description => {
                let code = text.split(' ').find(|word| *word != "EMERGENCY");
                said.simulated = code == Some("SIMULATED");
                said.manual = code == Some("MANUAL");
                said.dead_reckoning = code == Some("DEAD_RECKONING");
                return Ok(());
            }
            Field::Satellites => {
                let count = number("sat", text)?;
                let count = SATELLITES.contains(&count).then_some(count as u8);
                said.satellites_used = said.satellites_used.or(count);
                return Ok(());
            }
            Field::Elevation => ("ele", &mut said.alt_msl_m, ALTITUDE_M),
            Field::GeoidHeight => ("geoidheight", &mut self.separation_m, SEPARATION_M),
            Field::Speed => ("speed", &mut said.speed_mps, SPEED_MPS),
            Field::Course => ("course", &mut said.bearing_deg, COURSE_DEG),
            Field::Bearing => ("bearing", &mut self.bearing_deg, COURSE_DEG),
            Field::Accuracy => ("accuracy", &mut said.accuracy_m, ACCURACY_M),
            Field::VerticalAccuracy => ("accuracy", &mut said.vertical_accuracy_m, ACCURACY_M),
            Field::Hdop => ("hdop", &mut said.hdop, DOP),
            Field::Vdop => ("vdop", &mut self.vdop, DOP),
        };
        *slot = slot.or(Some(number(name, text)?).filter(|value| range.contains(value)));
        Ok(())
    }

    fn set_time(&mut self, text: &str) -> Result<(), String> {
        let refusal =
            || format!("time is \"{}\", not a time such as 2026-03-01T12:00:00Z", excerpt(text));
        let strict = text.parse().ok().map(|time| (time, false));
        let (time, lacks_zone) = strict.or_else(|| loose_time(text)).ok_or_else(refusal)?;
        if self.time.is_none() {
            (self.time, self.lacks_zone) = (Some(time), lacks_zone);
        }
        Ok(())
    }

    /// `None` if the receiver had none.
    pub fn fix(&self, time: Timestamp) -> Option<Fix> {
        let said = self.said;
        let from_dop = |dop: Option<f64>| dop.map(|dop| dop * METRES_PER_DOP);
        let vertical_accuracy_m = said.vertical_accuracy_m.or(from_dop(self.vdop));
        (!self.is_void).then_some(Fix {
            time,
            alt_hae_m: said.alt_msl_m.zip(self.separation_m).map(|(msl, geoid)| msl + geoid),
            bearing_deg: said.bearing_deg.or(self.bearing_deg).map(|degrees| degrees % 360.0),
            accuracy_m: said.accuracy_m.or(from_dop(said.hdop)),
            vertical_accuracy_m: said.alt_msl_m.and(vertical_accuracy_m),
            ..said
        })
    }
}

pub(super) fn number(name: &str, text: &str) -> Result<f64, String> {
    text.parse().map_err(|_| format!("{name} is \"{}\", not a number such as 12.5", excerpt(text)))
}

/// The forms of ISO 8601 that RFC 3339 lacks, and whether the zone is missing. GPX times are UTC.
fn loose_time(text: &str) -> Option<(Timestamp, bool)> {
    let (date, rest) = text.split_at_checked("2026-03-01T".len())?;
    let is_zone = |c: char| !c.is_ascii_digit() && !":.,".contains(c);
    let (clock, zone) = rest.split_at(rest.find(is_zone).unwrap_or(rest.len()));
    let seconds = if clock.len() == "12:00".len() { ":00" } else { "" };
    let offset = match zone.trim_ascii().split_at_checked("+01".len()) {
        _ if matches!(zone.trim_ascii(), "" | "Z" | "UTC" | "GMT") => "Z".into(),
        Some((hours, "")) => format!("{hours}:00"),
        Some((hours, minutes)) => format!("{hours}:{}", minutes.trim_start_matches(':')),
        None => return None,
    };
    let time = format!("{date}{}{seconds}{offset}", clock.replace(',', ".")).parse().ok()?;
    Some((time, zone.is_empty()))
}

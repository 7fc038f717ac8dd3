//! What one sentence says, in the units of a fix.

use std::ops::RangeInclusive;

use chrono::{Datelike, NaiveDate};
use nmea::sentences::{self, FaaMode, FixType as Quality, rmc::RmcStatusOfFix};
use nmea::{NmeaSentence, SentenceType};

use super::clean::{self, LastPosition, Notes, Rule};
use super::midnight;
use super::time_of_day::TimeOfDay;
use crate::model::{FixType, Position, Timestamp};

const MPS_PER_KNOT: f64 = 1852.0 / 3600.0;
const POSSIBLE_KNOTS: RangeInclusive<f32> = 0.0..=2000.0;
/// Some receivers count westerly courses back from north.
const POSSIBLE_COURSE_DEG: RangeInclusive<f32> = -180.0..=360.0;
const POSSIBLE_ALTITUDE_M: RangeInclusive<f32> = -12_000.0..=100_000.0;
// Outside these three, a number is a receiver's way to say that it does not know.
const KNOWN_SEPARATION_M: RangeInclusive<f32> = -200.0..=200.0;
const KNOWN_DOP: RangeInclusive<f32> = 0.01..=98.9;
const KNOWN_DEVIATION_M: RangeInclusive<f32> = 0.0001..=99_998.0;

/// The sentences that a fix is made of. The first four carry a position.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Kind {
    Rmc,
    Gga,
    Gns,
    Gll,
    Vtg,
    Gsa,
    Gst,
    Gbs,
    Zda,
}

impl Kind {
    /// The kind of a sentence from any talker.
    pub fn of(body: &[u8]) -> Option<Self> {
        let kind = match body.get(2..6)? {
            b"RMC," => Self::Rmc,
            b"GGA," => Self::Gga,
            b"GNS," => Self::Gns,
            b"GLL," => Self::Gll,
            b"VTG," => Self::Vtg,
            b"GSA," => Self::Gsa,
            b"GST," => Self::Gst,
            b"GBS," => Self::Gbs,
            b"ZDA," => Self::Zda,
            _ => return None,
        };
        // P starts a proprietary address, and Garmin's PGRMC is no RMC.
        (body[0] != b'P').then_some(kind)
    }

    pub fn has_position(self) -> bool {
        matches!(self, Self::Rmc | Self::Gga | Self::Gns | Self::Gll)
    }

    /// Whether a sentence that has no checksum has all its fields, or else was cut short.
    pub fn is_whole(self, body: &[u8]) -> bool {
        let fields = body.iter().filter(|&&byte| byte == b',').count();
        // In NMEA 0183 version 1.5, GLL ends with the longitude.
        let is_old_gll =
            self == Self::Gll && fields == 4 && matches!(body.last(), Some(b'E' | b'W'));
        fields >= self.fewest_fields() || is_old_gll
    }

    fn fewest_fields(self) -> usize {
        match self {
            Self::Zda => 4,
            Self::Gll => 6,
            Self::Gbs => 7,
            Self::Vtg | Self::Gst => 8,
            Self::Rmc => 9,
            Self::Gns => 11,
            Self::Gga => 12,
            Self::Gsa => 17,
        }
    }

    #[rustfmt::skip]
    fn layout(self, data: &str) -> (SentenceType, &'static [Rule]) {
        use Rule::*;
        const EMPTY: Rule = Insert("");
        match self {
            Self::Rmc => (SentenceType::RMC, &[
                Time, Status("V"), Position, Number, Number, Date, Skip(2), EMPTY, EMPTY, Modes,
            ]),
            Self::Gga => (SentenceType::GGA, &[
                Time, Position, Quality, Satellites, Number, Number, Metres, Number, Metres,
            ]),
            Self::Gns => (SentenceType::GNS, &[
                Time, Position, Modes, Satellites, Number, Number, Number, EMPTY, EMPTY,
            ]),
            // Before NMEA 0183 version 2.0, GLL had no status and VTG no unit letters.
            Self::Gll => (SentenceType::GLL, &[Position, Time, Status("A"), Modes]),
            Self::Vtg if data.bytes().filter(|&byte| byte == b',').count() == 3 => {
                (SentenceType::VTG, &[Number, EMPTY, Unused, EMPTY, Number, Number, EMPTY])
            }
            // The crate wants km/h right after the N, and ignores the mode.
            Self::Vtg => (SentenceType::VTG, &[
                Number, Skip(3), Insert(",,"), Number, Skip(1), Number, Skip(1), Modes,
            ]),
            Self::Gsa => (SentenceType::GSA, &[
                Skip(1), Insert("A"), Quality, Skip(13), Insert("0.0"), Dop, Dop,
            ]),
            Self::Gst => (SentenceType::GST, &[
                Time, Skip(1), EMPTY, Number, Number, Unused, Number, Number, Number,
            ]),
            // GBS has GST's last three fields, and is read as one. Older gpsd adds units.
            Self::Gbs if data.contains(",M,") => (SentenceType::GST, &[
                Time, Insert(",,,"), Number, Skip(1), Number, Skip(1), Number,
            ]),
            Self::Gbs => (SentenceType::GST, &[Time, Insert(",,,"), Number, Number, Number]),
            Self::Zda => (SentenceType::ZDA, &[Time, Number, Number, Year, EMPTY, EMPTY]),
        }
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(super) struct Velocity {
    pub speed_mps: Option<f64>,
    pub bearing_deg: Option<f64>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct Altitude {
    pub msl_m: f64,
    pub separation_m: Option<f64>,
}

/// Dilutions of precision, or standard deviations in metres.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(super) struct Accuracy {
    pub horizontal: Option<f64>,
    pub vertical: Option<f64>,
}

/// The values of one sentence. Each kind fills in its own few.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(super) struct Values {
    pub time: Option<TimeOfDay>,
    /// The midnight that began the day.
    pub date: Option<Timestamp>,
    /// The receiver says that it has no fix.
    pub is_void: bool,
    pub is_dead_reckoning: bool,
    pub is_simulated: bool,
    pub is_manual: bool,
    pub position: Option<Position>,
    /// How finely the position was written.
    pub decimals: usize,
    pub altitude: Option<Altitude>,
    pub velocity: Velocity,
    pub spread: Accuracy,
    pub satellites: Option<u8>,
    pub fix_type: Option<FixType>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct Sentence {
    pub kind: Kind,
    /// From talker GN: the solution of all constellations together.
    pub is_combined: bool,
    pub values: Values,
}

/// Keeps what saves work from one sentence to the next.
#[derive(Debug, Default)]
pub(super) struct Parser {
    clean: String,
    last_position: LastPosition,
}

impl Parser {
    /// `None` if a field is corrupt.
    pub fn parse(&mut self, kind: Kind, body: &[u8]) -> Option<Sentence> {
        let data = str::from_utf8(body.get(6..)?).ok()?;
        let (message_id, rules) = kind.layout(data);
        let notes = clean::rewrite(data, rules, &mut self.last_position, &mut self.clean);
        let data = self.clean.strip_suffix(',')?;
        let clean = NmeaSentence { talker_id: "GN", message_id, data, checksum: 0 };
        let values = Values { time: notes.time, ..Values::default() };
        let mut reader = Reader { notes, values, last_position: &mut self.last_position };
        match kind {
            Kind::Rmc => reader.rmc(clean),
            Kind::Gga => reader.gga(clean),
            Kind::Gns => reader.gns(clean),
            Kind::Gll => reader.gll(clean),
            Kind::Vtg => reader.vtg(clean),
            Kind::Gsa => reader.gsa(clean),
            Kind::Gst | Kind::Gbs => reader.gst(clean),
            Kind::Zda => reader.zda(clean),
        }?;
        Some(Sentence { kind, is_combined: body.starts_with(b"GN"), values: reader.finish()? })
    }
}

struct Reader<'a> {
    last_position: &'a mut LastPosition,
    notes: Notes,
    values: Values,
}

impl Reader<'_> {
    fn rmc(&mut self, sentence: NmeaSentence) -> Option<()> {
        let rmc = sentences::parse_rmc(sentence).ok()?;
        self.values.date = rmc.fix_date.and_then(from_1980).map(midnight);
        self.position(rmc.lat, rmc.lon);
        self.status(rmc.status_of_fix != RmcStatusOfFix::Invalid, rmc.faa_mode);
        self.velocity(rmc.speed_over_ground, rmc.true_course);
        Some(())
    }

    fn gga(&mut self, sentence: NmeaSentence) -> Option<()> {
        let gga = sentences::parse_gga(sentence).ok()?;
        self.quality(gga.fix_type);
        self.values.fix_type = match gga.fix_type {
            Some(Quality::DGps) => Some(FixType::Differential),
            Some(Quality::FloatRtk) => Some(FixType::RtkFloat),
            Some(Quality::Rtk) => Some(FixType::RtkFixed),
            _ => None,
        };
        self.position(gga.latitude, gga.longitude);
        self.altitude(gga.altitude, gga.geoid_separation);
        self.values.spread.horizontal = known(gga.hdop, KNOWN_DOP);
        Some(())
    }

    fn gns(&mut self, sentence: NmeaSentence) -> Option<()> {
        let gns = sentences::parse_gns(sentence).ok()?;
        self.quality(Some(Quality::from(gns.faa_modes)));
        self.position(gns.lat, gns.lon);
        self.altitude(gns.alt, gns.geoid_separation);
        self.values.spread.horizontal = known(gns.hdop, KNOWN_DOP);
        Some(())
    }

    fn gll(&mut self, sentence: NmeaSentence) -> Option<()> {
        let gll = sentences::parse_gll(sentence).ok()?;
        self.position(gll.latitude, gll.longitude);
        self.status(gll.valid, gll.faa_mode);
        Some(())
    }

    fn vtg(&mut self, sentence: NmeaSentence) -> Option<()> {
        self.values.is_void = sentence.data.ends_with('N');
        let vtg = sentences::parse_vtg(sentence).ok()?;
        self.velocity(vtg.speed_over_ground, vtg.true_course);
        Some(())
    }

    fn gsa(&mut self, sentence: NmeaSentence) -> Option<()> {
        use sentences::gsa::GsaMode2;
        let gsa = sentences::parse_gsa(sentence).ok()?;
        self.values.is_void = gsa.mode2 == GsaMode2::NoFix;
        self.values.fix_type =
            Some(if gsa.mode2 == GsaMode2::Fix3D { FixType::ThreeD } else { FixType::TwoD });
        self.values.spread = Accuracy {
            horizontal: known(gsa.hdop, KNOWN_DOP),
            vertical: known(gsa.vdop, KNOWN_DOP).filter(|_| gsa.mode2 == GsaMode2::Fix3D),
        };
        Some(())
    }

    fn gst(&mut self, sentence: NmeaSentence) -> Option<()> {
        let gst = sentences::parse_gst(sentence).ok()?;
        let metres = |deviation| known(deviation, KNOWN_DEVIATION_M);
        let radius = |one, other| Some(metres(one)?.hypot(metres(other)?));
        self.values.spread = Accuracy {
            horizontal: radius(gst.lat_sd, gst.long_sd)
                .or_else(|| radius(gst.ellipse_semi_major_sd, gst.ellipse_semi_minor_sd)),
            vertical: metres(gst.alt_sd),
        };
        Some(())
    }

    fn zda(&mut self, sentence: NmeaSentence) -> Option<()> {
        let zda = sentences::parse_zda(sentence).ok()?;
        self.values.date =
            zda.utc_date().filter(|date| date.year() >= 1980).and_then(from_1980).map(midnight);
        Some(())
    }

    /// NMEA 0183 has status V with modes E, M and S, so there the mode says what the position is.
    fn status(&mut self, is_valid: bool, mode: Option<FaaMode>) {
        self.values.is_void |= match mode {
            Some(FaaMode::DataNotValid) => true,
            Some(FaaMode::Estimated | FaaMode::Manual | FaaMode::Simulator) => {
                !is_valid && self.values.position.is_none()
            }
            _ => !is_valid,
        };
        self.values.is_dead_reckoning = mode == Some(FaaMode::Estimated);
        self.values.is_simulated = mode == Some(FaaMode::Simulator);
        self.values.is_manual = mode == Some(FaaMode::Manual);
    }

    fn quality(&mut self, quality: Option<Quality>) {
        self.values.is_void = quality == Some(Quality::Invalid);
        self.values.is_dead_reckoning = quality == Some(Quality::Estimated);
        self.values.is_simulated = quality == Some(Quality::Simulation);
        self.values.is_manual = quality == Some(Quality::Manual);
    }

    fn position(&mut self, lat: Option<f64>, lon: Option<f64>) {
        let last = &mut *self.last_position;
        last.degrees = lat.zip(lon).or(last.degrees);
        let Some((lat, lon)) = last.degrees else { return };
        self.values.is_void |= lat == 0.0 && lon == 0.0;
        self.values.position = Position::new(lat, lon);
        self.values.decimals = last.decimals;
        self.notes.is_corrupt |= self.values.position.is_none();
    }

    fn altitude(&mut self, msl_m: Option<f32>, separation_m: Option<f32>) {
        let separation_m = known(separation_m, KNOWN_SEPARATION_M);
        let msl_m = self.possible(msl_m, POSSIBLE_ALTITUDE_M);
        self.values.altitude = msl_m.map(|msl_m| Altitude { msl_m, separation_m });
    }

    fn velocity(&mut self, knots: Option<f32>, course_deg: Option<f32>) {
        self.values.velocity = Velocity {
            speed_mps: self.possible(knots, POSSIBLE_KNOTS).map(|knots| knots * MPS_PER_KNOT),
            bearing_deg: self
                .possible(course_deg, POSSIBLE_COURSE_DEG)
                .map(|degrees| degrees.rem_euclid(360.0)),
        };
    }

    fn possible(&mut self, value: Option<f32>, range: RangeInclusive<f32>) -> Option<f64> {
        let possible = known(value, range);
        self.notes.is_corrupt |= possible.is_some() != value.is_some();
        possible
    }

    /// A receiver without a fix may fill its fields with anything.
    fn finish(self) -> Option<Values> {
        let Values { time, date, is_void, .. } = self.values;
        if is_void {
            return Some(Values { time, date, is_void, ..Values::default() });
        }
        (!self.notes.is_corrupt)
            .then_some(Values { satellites: self.notes.satellites, ..self.values })
    }
}

/// Rounds away what the crate's `f32` added to the receiver's digits.
fn known(value: Option<f32>, range: RangeInclusive<f32>) -> Option<f64> {
    let value = f64::from(value.filter(|value| range.contains(value))?);
    let scale = if value.abs() < 8000.0 { 1000.0 } else { 100.0 };
    Some((value * scale).round() / scale)
}

/// The crate's century for two-digit years starts in 1983, three years after GPS time.
fn from_1980(date: NaiveDate) -> Option<NaiveDate> {
    if date.year() >= 2080 { date.with_year(date.year() - 100) } else { Some(date) }
}

//! Collects the sentences of one epoch, and makes one fix of them.

use super::sentence::{Accuracy, Altitude, Kind, Sentence, Velocity};
use super::time_of_day::TimeOfDay;
use crate::model::{Fix, FixType, Position, Timestamp};

/// The range error of a single-frequency receiver under open sky, with room to spare.
pub(in crate::input) const METRES_PER_DOP: f64 = 5.0;
/// RMC and VTG of one epoch differ by no more than their rounding.
const SAME_SPEED_MPS: f64 = 0.06;
/// One receiver may write an instant as 19.295 in GLL and 19.30 in RMC.
const ROUNDING_MS: i64 = 10;

/// A set of sentence kinds, with those of talker GN apart from the others.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(super) struct Kinds {
    single: u16,
    combined: u16,
}

impl Kinds {
    pub fn insert(&mut self, sentence: &Sentence) {
        let bits = if sentence.is_combined { &mut self.combined } else { &mut self.single };
        *bits |= 1 << sentence.kind as u8;
    }

    fn has(self, kind: Kind) -> bool {
        self.of_any_talker() & (1 << kind as u8) != 0
    }

    pub fn union(self, other: Self) -> Self {
        Self { single: self.single | other.single, combined: self.combined | other.combined }
    }

    fn of_any_talker(self) -> u16 {
        self.single | self.combined
    }
}

/// An epoch that may still lack sentences, and its date.
#[derive(Debug, Clone, Copy)]
pub(super) struct PartialEpoch {
    pub time: TimeOfDay,
    /// The date that the epoch's own RMC gives.
    pub date: Option<Timestamp>,
    /// The time of a ZDA at or shortly before the epoch.
    pub nearby_date: Option<Timestamp>,
    pub kinds: Kinds,
    valid: Kinds,
    void: Kinds,
    /// With the decimals that it was written in.
    position: Option<(Position, usize)>,
    is_dead_reckoning: bool,
    is_simulated: bool,
    is_manual: bool,
    altitude: Option<Altitude>,
    rmc: Velocity,
    vtg: Option<Velocity>,
    hdop: Option<f64>,
    gsa: Accuracy,
    gst: Accuracy,
    gbs: Accuracy,
    satellites: Option<u8>,
    /// 2D or 3D, from GSA.
    dimensions: Option<FixType>,
    /// Differential or RTK, from GGA.
    corrections: Option<FixType>,
}

impl PartialEpoch {
    pub fn new(time: TimeOfDay) -> Self {
        Self {
            time,
            date: None,
            nearby_date: None,
            kinds: Kinds::default(),
            valid: Kinds::default(),
            void: Kinds::default(),
            position: None,
            is_dead_reckoning: false,
            is_simulated: false,
            is_manual: false,
            altitude: None,
            rmc: Velocity::default(),
            vtg: None,
            hdop: None,
            gsa: Accuracy::default(),
            gst: Accuracy::default(),
            gbs: Accuracy::default(),
            satellites: None,
            dimensions: None,
            corrections: None,
        }
    }

    /// Whether a sentence with a position and this time is of this epoch.
    pub fn takes(&self, sentence: &Sentence, time: TimeOfDay) -> bool {
        let is_rounding =
            || time.millis_after(self.time).abs() < ROUNDING_MS && !self.kinds.has(sentence.kind);
        let dates = self.date.zip(sentence.values.date);
        (time == self.time || is_rounding()) && dates.is_none_or(|(old, new)| old == new)
    }

    /// Of two sentences that say the same thing, the first is believed.
    pub fn add(&mut self, sentence: &Sentence) {
        let values = &sentence.values;
        self.kinds.insert(sentence);
        match sentence.kind {
            Kind::Rmc | Kind::Gga | Kind::Gns | Kind::Gll => self.add_position(sentence),
            Kind::Vtg => self.vtg = self.vtg.or(Some(values.velocity)),
            Kind::Gsa if self.gsa.horizontal.is_none() => {
                (self.gsa, self.dimensions) = (values.spread, values.fix_type.or(self.dimensions));
            }
            Kind::Gbs if self.gbs.horizontal.is_none() => self.gbs = values.spread,
            Kind::Gst if self.gst.horizontal.is_none() => self.gst = values.spread,
            Kind::Gsa | Kind::Gst | Kind::Gbs | Kind::Zda => {}
        }
    }

    fn add_position(&mut self, sentence: &Sentence) {
        let values = &sentence.values;
        if let (Kind::Rmc | Kind::Gga, Some(time)) = (sentence.kind, values.time) {
            self.time = time;
        }
        if values.is_void {
            self.void.insert(sentence);
            self.date = self.date.or(values.date);
            return;
        }
        self.date = values.date.or(self.date);
        let Some(position) = values.position else { return };
        self.valid.insert(sentence);
        if self.position.is_none_or(|(_, decimals)| values.decimals > decimals) {
            self.position = Some((position, values.decimals));
        }
        self.is_dead_reckoning |= values.is_dead_reckoning;
        self.is_simulated |= values.is_simulated;
        self.is_manual |= values.is_manual;
        self.altitude = self.altitude.or(values.altitude);
        self.hdop = self.hdop.or(values.spread.horizontal);
        // GGA often stops counting at 12, where GNS goes on.
        self.satellites = self.satellites.max(values.satellites);
        self.corrections = self.corrections.or(values.fix_type);
        if self.rmc.speed_mps.is_none() && sentence.kind == Kind::Rmc {
            self.rmc = values.velocity;
        }
    }

    /// One void sentence voids the epoch, unless it speaks for one constellation while another
    /// talker has a fix.
    pub fn has_fix(&self) -> bool {
        let is_overruled = self.void.of_any_talker() & !self.valid.of_any_talker() == 0
            || (self.valid.combined != 0 && self.void.combined == 0);
        self.position.is_some() && is_overruled
    }

    pub fn fix(&self, time: Timestamp) -> Option<Fix> {
        let (position, _) = self.position.filter(|_| self.has_fix())?;
        let velocity = self.velocity();
        let from_dop = |dop: Option<f64>| dop.map(|dop| dop * METRES_PER_DOP);
        let hdop = self.hdop.or(self.gsa.horizontal);
        Some(Fix {
            alt_msl_m: self.altitude.map(|altitude| altitude.msl_m),
            alt_hae_m: self.altitude.and_then(|it| Some(it.msl_m + it.separation_m?)),
            speed_mps: velocity.speed_mps,
            bearing_deg: velocity.bearing_deg,
            accuracy_m: self.gst.horizontal.or(self.gbs.horizontal).or(from_dop(hdop)),
            vertical_accuracy_m: self
                .altitude
                .and(self.gst.vertical.or(self.gbs.vertical).or(from_dop(self.gsa.vertical))),
            dead_reckoning: self.is_dead_reckoning,
            simulated: self.is_simulated,
            manual: self.is_manual,
            satellites_used: self.satellites,
            fix_type: self.fix_type(),
            hdop,
            ..Fix::new(time, position)
        })
    }

    /// Without GSA, the satellites tell: it takes four to solve for an altitude.
    fn fix_type(&self) -> Option<FixType> {
        let inferred = match self.satellites {
            _ if self.is_dead_reckoning || self.is_simulated || self.is_manual => None,
            Some(3) => Some(FixType::TwoD),
            Some(4..) => self.altitude.map(|_| FixType::ThreeD),
            _ => None,
        };
        match self.dimensions.or(inferred) {
            Some(FixType::TwoD) => Some(FixType::TwoD),
            dimensions => self.corrections.or(dimensions),
        }
    }

    /// VTG has no time, so it only fills in for RMC, and only where the two agree.
    fn velocity(&self) -> Velocity {
        let (rmc, vtg) = (self.rmc, self.vtg.unwrap_or_default());
        let speeds = rmc.speed_mps.zip(vtg.speed_mps);
        if speeds.is_some_and(|(one, other)| (one - other).abs() > SAME_SPEED_MPS) {
            return rmc;
        }
        Velocity {
            speed_mps: rmc.speed_mps.or(vtg.speed_mps),
            bearing_deg: rmc.bearing_deg.or(vtg.bearing_deg),
        }
    }
}

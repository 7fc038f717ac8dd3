//! A location report.

use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Coverage, Fix, Items, Measurement, Position, Technology, Timestamp, TriggerKind};

pub(crate) const KMH_PER_MPS: f64 = 3.6;
/// Slower than this, a receiver's speed is its own noise.
pub(crate) const STANDSTILL_KMH: f64 = 2.0;
// The ranges of TS 29.572 clause 6.1.6.3.2.
const MAX_ALTITUDE_M: f64 = 32_767.0;
const MAX_SPEED_KMH: f64 = 2047.0;
const MAX_CLIMB_KMH: f64 = 255.0;
/// A wider circle covers the Earth.
const MAX_ACCURACY_M: f64 = 2e7;

/// Names one report for good. The prefix is drawn at each start, so ids stay unique when a store
/// is lost, and still compress well.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct ReportId {
    pub prefix: u64,
    pub counter: u64,
}

impl fmt::Display for ReportId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}-{}", self.prefix, self.counter)
    }
}

/// A report that must reach the server. Statuses and confirmations have no id.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Recorded {
    pub id: ReportId,
    pub report: Report,
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Report {
    /// The time of measurement; without a position, the trigger's.
    pub time: Timestamp,
    pub triggered_at: Timestamp,
    /// `None` for a fresh fix.
    pub measurement: Option<Measurement>,
    pub triggers: Vec<Fired>,
    pub is_emergency: bool,
    /// Whether on-network criteria fired (TS 23.280 table 10.9.2.14-1, note 2).
    pub by_on_network_criteria: bool,
    pub location: Location,
}

impl Report {
    /// Each id once, though a server may have given several triggers the same.
    pub fn trigger_ids(&self) -> Vec<Arc<str>> {
        let mut ids = Vec::with_capacity(self.triggers.len());
        for Fired { id, .. } in &self.triggers {
            if !ids.contains(id) {
                ids.push(id.clone());
            }
        }
        ids
    }

    /// Whether it is an alert: the report of one of the four emergency events, as opposed to one
    /// that a trigger made during an emergency.
    pub fn is_alert(&self) -> bool {
        self.triggers.iter().any(Fired::is_alert)
    }
}

/// A trigger that fired.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Fired {
    pub kind: TriggerKind,
    pub id: Arc<str>,
}

impl Fired {
    pub fn built_in(kind: TriggerKind) -> Self {
        Self { kind, id: kind.to_string().into() }
    }

    pub fn is_alert(&self) -> bool {
        matches!(self.kind, TriggerKind::Emergency(_))
    }
}

/// Degrees have seven decimals and the rest one, so a report reads the same live and from the store.
#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Location {
    pub position: Option<Position>,
    /// Above the WGS 84 ellipsoid.
    pub altitude_m: Option<f64>,
    pub accuracy_m: Option<f64>,
    pub vertical_accuracy_m: Option<f64>,
    pub velocity: Option<Velocity>,
    pub coverage: Coverage,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Velocity {
    pub speed_kmh: f64,
    pub bearing_deg: u16,
    /// Negative going down.
    pub climb_kmh: f64,
}

impl Location {
    /// A value that the wire cannot carry is left out, never clamped to one that was not measured.
    pub fn of(fix: &Fix, climb_mps: f64) -> Self {
        let degrees = |value: f64| (value * 1e7).round() / 1e7;
        let accuracy = |value: Option<f64>| tenths_within(value?, 0.0, MAX_ACCURACY_M);
        Self {
            position: Position::new(degrees(fix.position.lat()), degrees(fix.position.lon())),
            altitude_m: fix
                .altitude_m()
                .and_then(|m| tenths_within(m, -MAX_ALTITUDE_M, MAX_ALTITUDE_M)),
            accuracy_m: accuracy(fix.accuracy_m),
            vertical_accuracy_m: accuracy(fix.vertical_accuracy_m),
            velocity: Velocity::of(fix, climb_mps),
            coverage: Coverage::default(),
        }
    }

    pub fn retain(&mut self, items: Items) {
        if !items.coordinate {
            (self.position, self.altitude_m) = (None, None);
            (self.accuracy_m, self.vertical_accuracy_m) = (None, None);
        }
        self.velocity.take_if(|_| !items.velocity);
        let coverage = &mut self.coverage;
        coverage.serving.retain(|cell| match cell.technology {
            Technology::Lte => items.serving_lte,
            Technology::Nr => items.serving_nr,
        });
        coverage.neighbours.retain(|cell| match cell.technology {
            Technology::Lte => items.neighbours_lte,
            Technology::Nr => items.neighbours_nr,
        });
        coverage.mbms_sai.take_if(|_| !items.mbms_sai);
        coverage.mbsfn_area.take_if(|_| !items.mbsfn_area);
        coverage.mbs_fsa.take_if(|_| !items.mbs_fsa);
    }
}

impl Velocity {
    fn of(fix: &Fix, climb_mps: f64) -> Option<Self> {
        let speed_kmh = tenths_within(fix.speed_mps? * KMH_PER_MPS, 0.0, MAX_SPEED_KMH)?;
        let bearing_deg = match fix.bearing_deg.filter(|degrees| degrees.is_finite()) {
            Some(degrees) => degrees.round().rem_euclid(360.0) as u16,
            None if speed_kmh < STANDSTILL_KMH => 0,
            None => return None,
        };
        // The greatest vertical speed stands for all greater ones too (TS 23.032 clause 8.9).
        let climb_kmh = (climb_mps * KMH_PER_MPS).clamp(-MAX_CLIMB_KMH, MAX_CLIMB_KMH);
        let climb_kmh = tenths_within(climb_kmh, -MAX_CLIMB_KMH, MAX_CLIMB_KMH);
        Some(Self { speed_kmh, bearing_deg, climb_kmh: climb_kmh.unwrap_or(0.0) })
    }
}

fn tenths_within(value: f64, lowest: f64, highest: f64) -> Option<f64> {
    // Adding zero turns -0.0 into 0.0.
    (lowest..=highest).contains(&value).then(|| (value * 10.0).round() / 10.0 + 0.0)
}

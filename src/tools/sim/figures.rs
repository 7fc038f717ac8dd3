//! How well a replay's server was kept informed, and at what cost.

use std::time::Duration;

use serde::{Serialize, Serializer};

use super::account::{Disposition, Entry};
use super::gaps::{Gap, Gaps};
use crate::model::Measurement;

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize)]
pub(crate) struct Figures {
    /// Reports without a fresh position.
    pub stale: u64,
    /// The longest time between the timestamps of two reports that the server holds.
    pub max_gap_s: Seconds,
    /// The longest time from an emergency event to its alert's arrival.
    pub alert_delay_s: Seconds,
    /// The median time from a live report's timestamp to its arrival.
    pub live_age_s: Seconds,
    /// Of all messages, both ways.
    pub bytes: u64,
    /// The longest stretch whose reports the server lacks.
    pub missed_s: Seconds,
}

/// A time, or why this replay has none. Zero in its place would meet any upper bound.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Seconds(Result<Duration, &'static str>);

impl Seconds {
    /// To the millisecond, so that what is compared is what is printed.
    pub fn value(self) -> Result<f64, &'static str> {
        self.0.map(|time| (time.as_secs_f64() * 1000.0).round() / 1000.0)
    }
}

impl Default for Seconds {
    fn default() -> Self {
        Self(Err("it was not measured"))
    }
}

impl Serialize for Seconds {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.value().ok().serialize(serializer)
    }
}

impl Figures {
    pub(super) fn of(reports: &[Entry], gaps: &Gaps, max_fix_age: Duration, bytes: u64) -> Self {
        let stale = reports.iter().filter(|entry| is_stale(entry, max_fix_age));
        let max_gap = gaps.longest.as_ref().map(Gap::length);
        Self {
            stale: stale.count() as u64,
            max_gap_s: Seconds(max_gap.ok_or("the server holds fewer than two reports")),
            alert_delay_s: Seconds(alert_delay(reports)),
            live_age_s: Seconds(live_age(reports)),
            bytes,
            missed_s: Seconds(Ok(gaps.missed.as_ref().map_or(Duration::ZERO, Gap::length))),
        }
    }
}

fn is_stale(entry: &Entry, max_fix_age: Duration) -> bool {
    let report = &entry.recorded.report;
    // A simulated or manual fix keeps its own code however old it is.
    report.location.position.is_none()
        || report.measurement == Some(Measurement::LastKnown)
        || entry.age_when_made() > max_fix_age
}

fn alert_delay(reports: &[Entry]) -> Result<Duration, &'static str> {
    let alerts = reports.iter().filter(|entry| entry.recorded.report.is_alert());
    let delays: Option<Vec<_>> =
        alerts.map(|alert| Some(alert.arrived_at? - alert.made_at)).collect();
    let delays = delays.ok_or("an alert never reached the server")?;
    delays.into_iter().max().ok_or("no alert was raised")
}

fn live_age(reports: &[Entry]) -> Result<Duration, &'static str> {
    let live = reports.iter().filter(|entry| entry.disposition == Disposition::Live);
    let mut ages: Vec<_> =
        live.filter_map(|entry| Some(entry.arrived_at? - entry.measured_at())).collect();
    ages.sort();
    match ages.len() {
        0 => Err("no report arrived live"),
        count => Ok((ages[(count - 1) / 2] + ages[count / 2]) / 2),
    }
}

//! How well a replay's server was kept informed, and at what cost.

use std::time::Duration;

use serde::{Serialize, Serializer};

use super::account::{Disposition, Entry};
use crate::model::{Measurement, Report};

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
    pub(super) fn of(reports: &[Entry], max_fix_age: Duration, bytes: u64) -> Self {
        let stale = reports.iter().filter(|entry| is_stale(&entry.recorded.report, max_fix_age));
        Self {
            stale: stale.count() as u64,
            max_gap_s: Seconds(max_gap(reports)),
            alert_delay_s: Seconds(alert_delay(reports)),
            live_age_s: Seconds(live_age(reports)),
            bytes,
        }
    }
}

fn is_stale(report: &Report, max_fix_age: Duration) -> bool {
    // A simulated or manual fix keeps its own code however old it is.
    report.location.position.is_none()
        || report.measurement == Some(Measurement::LastKnown)
        || age_when_made(report) > max_fix_age
}

fn age_when_made(report: &Report) -> Duration {
    report.triggered_at.since(report.time)
}

/// The report's timestamp on the replay's clock, which has no jump where two logs were joined.
fn measured_at(entry: &Entry) -> Duration {
    entry.made_at.saturating_sub(age_when_made(&entry.recorded.report))
}

fn max_gap(reports: &[Entry]) -> Result<Duration, &'static str> {
    let held = reports.iter().filter(|entry| entry.arrived_at.is_some());
    let mut times: Vec<_> = held.map(measured_at).collect();
    times.sort();
    let gaps = times.windows(2).map(|pair| pair[1] - pair[0]);
    gaps.max().ok_or("the server holds fewer than two reports")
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
        live.filter_map(|entry| Some(entry.arrived_at? - measured_at(entry))).collect();
    ages.sort();
    match ages.len() {
        0 => Err("no report arrived live"),
        count => Ok((ages[(count - 1) / 2] + ages[count / 2]) / 2),
    }
}

//! The values of one request.

use std::time::Duration;

use crate::agent::{Core, Now};
use crate::model::{Cell, Measurement, Report, ReportId, Timestamp};

const KMH_PER_KNOT: f64 = 1.852;
/// Escaped, this many bytes still leave the request's line below the 4,096 that Traccar reads.
const MAX_TRIGGER_BYTES: usize = 800;
/// An event takes the time of its position, and one that is 15 minutes old notifies nobody.
const OLDEST_FOR_AN_ALARM: Duration = Duration::from_secs(60);
/// A receiver that is this far behind the system's clock plays an old log, or has the wrong date.
const MAX_CLOCK_LAG: Duration = Duration::from_secs(600);

#[derive(Debug, Clone, Default)]
pub(super) struct Query {
    /// Without one, Traccar takes the time of arrival.
    pub time: Option<Timestamp>,
    /// Without one, Traccar repeats its last position, and the request counts as its latest.
    pub has_position: bool,
    /// Whether the position is fresh enough to carry an alarm.
    pub is_recent: bool,
    pub is_sos: bool,
    /// The time of the button.
    pub alert_time: Option<Timestamp>,
    /// The report that Traccar has once it takes this request.
    pub report: Option<ReportId>,
    values: Vec<(&'static str, String)>,
}

impl Query {
    pub fn without_position(time: Option<Timestamp>) -> Self {
        Self { time, values: vec![("valid", "false".into())], ..Self::default() }
    }

    /// A report as history. `core` adds what the store does not keep, if that is still known.
    pub fn stored(report: &Report, id: Option<ReportId>, core: &Core, max_age: Duration) -> Self {
        let Report { time, location, measurement, .. } = report;
        let has_position = location.position.is_some();
        let is_fresh = has_position
            && *measurement != Some(Measurement::LastKnown)
            && report.triggered_at.since(*time) <= max_age;
        let fix = core.fix().filter(|fix| has_position && fix.time == *time);
        let numbers = [
            ("lat", location.position.map(|it| it.lat())),
            ("lon", location.position.map(|it| it.lon())),
            ("speed", location.velocity.map(|it| hundredths(it.speed_kmh / KMH_PER_KNOT))),
            ("bearing", location.velocity.map(|it| it.bearing_deg.into())),
            ("altitude", location.altitude_m),
            ("accuracy", location.accuracy_m),
            ("hdop", fix.and_then(|fix| fix.hdop).filter(|it| it.is_finite()).map(hundredths)),
        ];
        let numbers = numbers.into_iter().filter_map(|(key, it)| Some((key, it?.to_string())));
        let mut values = Vec::from_iter(numbers);
        values.extend((!is_fresh).then(|| ("valid", "false".into())));
        values.extend(measurement.and_then(origin).map(|it| ("measurement", it.into())));
        values.extend(location.coverage.serving.iter().map(|it| cell(*it, core)));
        values.extend(triggers(report).map(|it| ("trigger", it)));
        let is_recent = is_fresh && report.triggered_at.since(*time) <= OLDEST_FOR_AN_ALARM;
        Self { time: Some(*time), has_position, is_recent, report: id, values, ..Self::default() }
    }

    /// The same as where the device is now. Without a position only a clock could give the time,
    /// and Traccar's own is the one that is sure to be set.
    pub fn current(self, now: Now) -> Self {
        let time = self.time.filter(|_| self.has_position);
        let lags = time.is_some_and(|time| now.system_time.since(time) > MAX_CLOCK_LAG);
        Self { time, is_recent: self.is_recent && !lags, ..self }
    }

    /// Keeps only the report's triggers.
    pub fn bare(mut self) -> Self {
        self.values.retain(|(key, _)| matches!(*key, "valid" | "trigger"));
        Self { time: None, has_position: false, ..self }
    }

    pub fn with_sos(self, alert_time: Option<Timestamp>) -> Self {
        Self { is_sos: true, alert_time, ..self }
    }

    pub fn pairs(&self) -> impl Iterator<Item = (&'static str, String)> {
        // Traccar reads a small number as seconds, so only a clock in January 1970 is misread.
        let time = self.time.map(|time| ("timestamp", time.millis().to_string()));
        let sos = self.is_sos.then(|| ("alarm", "sos".into()));
        let alert_time = self.alert_time.map(|time| ("alertTime", time.to_string()));
        time.into_iter().chain(self.values.iter().cloned()).chain(sos).chain(alert_time)
    }
}

fn hundredths(value: f64) -> f64 {
    (value * 100.0).round() / 100.0
}

/// `valid=false` says the rest.
fn origin(measurement: Measurement) -> Option<&'static str> {
    match measurement {
        Measurement::DeadReckoning => Some("DEAD_RECKONING"),
        Measurement::Simulated => Some("SIMULATED"),
        Measurement::Manual => Some("MANUAL"),
        Measurement::LastKnown | Measurement::NoPosition => None,
    }
}

/// Traccar's own key needs the tracking area, which a stored report lacks, and fails on a number
/// above 31 bits, which an NR cell may have. Such a cell goes as an attribute.
fn cell(cell: Cell, core: &Core) -> (&'static str, String) {
    match core.radio().tac_of(cell).zip(i32::try_from(cell.id).ok()) {
        Some((tac, id)) => {
            ("cell", format!("{},{},{tac},{id}", cell.plmn.mcc_text(), cell.plmn.mnc_text()))
        }
        None => ("servingCell", cell.to_string()),
    }
}

/// As many ids as fit.
fn triggers(report: &Report) -> Option<String> {
    let mut list = report.trigger_ids().join(",");
    list.truncate(list.floor_char_boundary(MAX_TRIGGER_BYTES));
    (!list.is_empty()).then_some(list)
}

//! `truthful`: a report says what the receiver had said when the report was made. Until
//! the first fix after a restart, that is a fix of an earlier run, marked as the last known.

use std::collections::HashMap;
use std::ops::Range;
use std::time::Duration;

use crate::model::{Fix, Measurement, Timestamp};
use crate::protocol::http::wire::location::{LocationInfo, UeLocation};

const MAX_FIX_AGE: Duration = Duration::from_secs(5);

pub(super) struct Truthful {
    /// The system's time at the start.
    start: Timestamp,
    /// The latest fix of this run of the agent, and when it was fed in.
    latest: Option<(Duration, Fix)>,
    fed: Vec<Fix>,
    kept: Kept,
    /// A fix stops ageing then, with the triggers' clock.
    drive_end: Duration,
    made: HashMap<String, Made>,
}

struct Made {
    at: Duration,
    order: usize,
    latest: Option<(Duration, Fix)>,
    kept: Kept,
}

/// Which of the fixes that were fed the store may have kept from earlier runs.
#[derive(Clone, Default)]
struct Kept {
    candidates: Range<usize>,
    /// A clean stop keeps the very last fix, and a power cut may leave none.
    is_certain: bool,
}

impl Truthful {
    pub fn new(start: Timestamp) -> Self {
        Self {
            start,
            latest: None,
            fed: Vec::new(),
            kept: Kept::default(),
            drive_end: Duration::MAX,
            made: HashMap::new(),
        }
    }

    pub fn on_fix(&mut self, now: Duration, fix: &Fix) {
        self.latest = Some((now, *fix));
        self.fed.push(*fix);
    }

    pub fn on_drive_end(&mut self, now: Duration) {
        self.drive_end = now;
    }

    pub fn on_restart(&mut self, is_clean: bool) {
        let fed = self.fed.len();
        if self.latest.take().is_some() && is_clean {
            self.kept = Kept { candidates: fed - 1..fed, is_certain: true };
        }
        self.kept.candidates.end = fed;
    }

    pub fn on_made(&mut self, now: Duration, id: String) {
        self.made.insert(
            id,
            Made { at: now, order: self.made.len(), latest: self.latest, kept: self.kept.clone() },
        );
    }

    pub fn made_at(&self, id: &str) -> Option<Duration> {
        self.made.get(id).map(|made| made.at)
    }

    pub fn order_of(&self, id: &str) -> Option<usize> {
        self.made.get(id).map(|made| made.order)
    }

    pub fn check(&self, message: &UeLocation) -> Option<String> {
        let live = message.ext.id.as_ref().map(|id| {
            (Some(id), message.loc_timestamp, message.ext.measurement_code, &message.location_data)
        });
        let history = message.location_history_data.iter().flatten().map(|event| {
            (
                event.ext.id.as_ref(),
                event.loc_timestamp,
                event.ext.measurement_code,
                &event.location_data,
            )
        });
        live.into_iter().chain(history).find_map(|(id, time, code, data)| {
            let made = id.and_then(|id| self.made.get(id));
            let is_true = made.is_some_and(|made| self.agrees(made, time, code, data.as_ref()));
            (!is_true).then(|| format!("truthful: {id:?} is not what the receiver said"))
        })
    }

    fn agrees(
        &self,
        made: &Made,
        time: Option<Timestamp>,
        code: Option<Measurement>,
        data: Option<&LocationInfo>,
    ) -> bool {
        let coordinate = data.and_then(|data| data.current_coordinate.as_ref());
        let mut kept = self.fed[made.kept.candidates.clone()].iter();
        // Two fixes have the same time if the receiver's clock was set back between them.
        let position = coordinate.and_then(|it| it.position);
        let is_its = |fix: &&Fix| {
            Some(fix.time) == time && position.is_some_and(|it| it.distance_m(fix.position) < 1.0)
        };
        let (fix, is_stale) = match (&made.latest, kept.rfind(is_its)) {
            (Some((fed_at, fix)), _) => (fix, made.at.min(self.drive_end) - *fed_at > MAX_FIX_AGE),
            (None, Some(fix)) => (fix, true),
            (None, _) => {
                let nothing = (Some(self.start + made.at), Some(Measurement::NoPosition));
                return (time, code) == nothing && coordinate.is_none() && !made.kept.is_certain;
            }
        };
        let Some((coordinate, position)) = coordinate.zip(position) else {
            return false;
        };
        let is_near = |sent: f64, fed: f64, step: f64| (sent - fed).abs() <= step * 0.501;
        let speed = coordinate.velocity.as_ref().zip(fix.speed_mps);
        time == Some(fix.time)
            && code == is_stale.then_some(Measurement::LastKnown)
            && is_near(position.lat(), fix.position.lat(), 1e-7)
            && is_near(position.lon(), fix.position.lon(), 1e-7)
            && coordinate
                .altitude_m
                .zip(fix.alt_hae_m)
                .is_some_and(|(sent, fed)| is_near(sent.0, fed, 0.1))
            && speed.is_none_or(|(sent, fed)| is_near(sent.speed_kmh.0, fed * 3.6, 0.1))
    }
}

//! What the device knows of where it is.

use std::time::Duration;

use crate::agent::now::Now;
use crate::model::{Fired, Fix, Items, Location, Measurement, Position, Radio, Report, Timestamp};

/// Altitudes further apart say nothing of the present vertical speed.
const MAX_CLIMB_SPAN: Duration = Duration::from_secs(30);

pub(in crate::agent) struct Situation {
    latest: Option<Latest>,
    max_age: Duration,
    pub radio: Radio,
    pub fixes: u64,
}

struct Latest {
    fix: Fix,
    /// On the triggers' clock.
    received_at: Duration,
    climb_mps: f64,
}

impl Situation {
    pub fn new(max_age: Duration) -> Self {
        Self { latest: None, max_age, radio: Radio::default(), fixes: 0 }
    }

    pub fn take_fix(&mut self, now: Now, fix: Fix) {
        let climb_mps = self.fix().and_then(|previous| climb_mps(previous, &fix)).unwrap_or(0.0);
        self.latest = Some(Latest { fix, received_at: now.trigger_time, climb_mps });
        self.fixes += 1;
    }

    pub fn fix(&self) -> Option<&Fix> {
        self.latest.as_ref().map(|latest| &latest.fix)
    }

    pub fn position(&self) -> Option<Position> {
        self.fix().map(|fix| fix.position)
    }

    pub fn fix_age(&self, now: Now) -> Option<Duration> {
        self.latest.as_ref().map(|latest| now.trigger_time.saturating_sub(latest.received_at))
    }

    /// The receiver's time, carried forward; the system's only before the first fix.
    pub fn time(&self, now: Now) -> Timestamp {
        self.fix().zip(self.fix_age(now)).map_or(now.system_time, |(fix, age)| fix.time + age)
    }

    /// `None` for a fresh fix.
    pub fn measurement(&self, now: Now) -> Option<Measurement> {
        match self.fix().zip(self.fix_age(now)) {
            None => Some(Measurement::NoPosition),
            Some((_, age)) if age > self.max_age => Some(Measurement::LastKnown),
            Some((fix, _)) => fix.dead_reckoning.then_some(Measurement::DeadReckoning),
        }
    }

    /// With no list of `items`, all that is known.
    pub fn report(
        &self,
        now: Now,
        triggers: Vec<Fired>,
        items: Option<Items>,
        is_emergency: bool,
    ) -> Report {
        let measured =
            self.latest.as_ref().map(|latest| Location::of(&latest.fix, latest.climb_mps));
        let mut location =
            Location { coverage: self.radio.coverage(), ..measured.unwrap_or_default() };
        if let Some(items) = items {
            location.retain(items);
        }
        let triggered_at = self.time(now);
        Report {
            time: self.fix().map_or(triggered_at, |fix| fix.time),
            triggered_at,
            measurement: self.measurement(now),
            triggers,
            is_emergency,
            by_on_network_criteria: false,
            location,
        }
    }
}

fn climb_mps(previous: &Fix, fix: &Fix) -> Option<f64> {
    let span = fix.time.since(previous.time);
    let has_same_datum = previous.alt_hae_m.is_some() == fix.alt_hae_m.is_some();
    let rise_m = fix.altitude_m()? - previous.altitude_m()?;
    (has_same_datum && !span.is_zero() && span <= MAX_CLIMB_SPAN)
        .then(|| rise_m / span.as_secs_f64())
}

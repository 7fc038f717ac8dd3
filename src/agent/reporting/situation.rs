//! What the device knows of where it is.

use std::time::Duration;

use super::filter::TimedFix;
use crate::agent::now::Now;
use crate::input::nmea::NOT_BEFORE;
use crate::model::{Fired, Fix, Items, Location, Measurement, Position, Radio, Report, Timestamp};

/// Altitudes further apart say nothing of the present vertical speed.
const MAX_CLIMB_SPAN: Duration = Duration::from_secs(30);
/// What was buffered before a sleep has been read this long after it.
const BACKLOG_READ_WITHIN: Duration = Duration::from_secs(2);
/// A fix comes at most this long after its time, unless it was buffered.
const MAX_LATENCY: Duration = Duration::from_millis(1500);

pub(in crate::agent) struct Situation {
    latest: Option<Latest>,
    /// The last fix of an earlier run, and its rate of climb. Reports carry it until there is a
    /// fix, and nothing else knows of it.
    remembered: Option<(Fix, f64)>,
    max_age: Duration,
    /// When the device last woke from sleep, on the triggers' clock.
    woke_at: Option<Duration>,
    /// The time that the server last told, and the uptime then.
    server_time: Option<(Timestamp, Duration)>,
    pub radio: Radio,
    pub fixes: u64,
}

struct Latest {
    fix: Fix,
    /// On the triggers' clock.
    measured_at: Duration,
    is_from_before_sleep: bool,
    climb_mps: f64,
    /// The fix that the next climb is measured from: the last with an altitude and a new time.
    climb_from: Option<Fix>,
}

impl Situation {
    pub fn new(max_age: Duration) -> Self {
        Self {
            latest: None,
            remembered: None,
            max_age,
            woke_at: None,
            server_time: None,
            radio: Radio::default(),
            fixes: 0,
        }
    }

    pub fn note_wake(&mut self, now: Now) {
        self.woke_at = Some(now.trigger_time);
        self.latest.iter_mut().for_each(|latest| latest.is_from_before_sleep = true);
    }

    pub fn note_server_time(&mut self, now: Now, time: Timestamp) {
        if time >= NOT_BEFORE {
            self.server_time = Some((time, now.uptime));
        }
    }

    /// A fix was measured as it comes, except just after a sleep: then its own time tells.
    pub fn timed(&self, now: Now, fix: Fix) -> TimedFix {
        let may_be_buffered =
            self.woke_at.is_some_and(|at| now.trigger_time < at + BACKLOG_READ_WITHIN);
        let age = Some(self.time(now).since(fix.time))
            .filter(|age| may_be_buffered && *age > MAX_LATENCY);
        TimedFix { fix, at: now.trigger_time.saturating_sub(age.unwrap_or_default()) }
    }

    pub fn take_fix(&mut self, TimedFix { fix, at }: TimedFix) {
        let is_from_before_sleep = self.woke_at.is_some_and(|woke_at| at < woke_at);
        let before = self.latest.as_ref().and_then(|it| Some((it.climb_from?, it.climb_mps)));
        let (climb_from, climb_mps) = match before.filter(|(from, _)| is_recent(from, &fix)) {
            // Some receivers give an altitude only with every second or fifth fix.
            Some((from, mps)) if fix.altitude_m().is_none() || fix.time == from.time => {
                (Some(from), mps)
            }
            Some((from, _)) => (Some(fix), climb_mps(&from, &fix).unwrap_or(0.0)),
            None => (fix.altitude_m().map(|_| fix), 0.0),
        };
        self.latest =
            Some(Latest { fix, measured_at: at, is_from_before_sleep, climb_mps, climb_from });
    }

    pub fn remember(&mut self, fix: Fix, climb_mps: f64) {
        self.remembered = Some((fix, climb_mps));
    }

    /// Whether reports carry the position of an earlier run.
    pub fn is_remembering(&self) -> bool {
        self.latest.is_none() && self.remembered.is_some()
    }

    /// The fix that a report would carry, and its rate of climb.
    pub fn last_position(&self) -> Option<(Fix, f64)> {
        self.latest.as_ref().map(|latest| (latest.fix, latest.climb_mps)).or(self.remembered)
    }

    pub fn fix(&self) -> Option<&Fix> {
        self.latest.as_ref().map(|latest| &latest.fix)
    }

    pub fn position(&self) -> Option<Position> {
        self.fix().map(|fix| fix.position)
    }

    pub fn fix_age(&self, now: Now) -> Option<Duration> {
        self.latest.as_ref().map(|latest| now.trigger_time.saturating_sub(latest.measured_at))
    }

    /// The receiver's time, carried forward; before the first fix the system's, or the server's
    /// if the system's clock is not set.
    pub fn time(&self, now: Now) -> Timestamp {
        match (self.fix().zip(self.fix_age(now)), self.server_time) {
            (Some((fix, age)), _) => fix.time + age,
            (None, Some((time, at))) if now.system_time < NOT_BEFORE => {
                time + now.uptime.saturating_sub(at)
            }
            (None, _) => now.system_time,
        }
    }

    pub fn is_fresh(&self, now: Now) -> bool {
        let latest = self.latest.as_ref().zip(self.fix_age(now));
        latest.is_some_and(|(latest, age)| age <= self.max_age && !latest.is_from_before_sleep)
    }

    /// `None` for a fresh fix that was measured.
    fn measurement(&self, now: Now) -> Option<Measurement> {
        match self.last_position().map(|(fix, _)| fix.measurement()) {
            None => Some(Measurement::NoPosition),
            // `LAST_KNOWN` would say that the device was once there.
            Some(code @ Some(Measurement::Simulated | Measurement::Manual)) => code,
            Some(code) if self.is_fresh(now) => code,
            Some(_) => Some(Measurement::LastKnown),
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
        let last = self.last_position();
        let measured = last.map(|(fix, climb_mps)| Location::of(&fix, climb_mps));
        let mut location =
            Location { coverage: self.radio.coverage(), ..measured.unwrap_or_default() };
        if let Some(items) = items {
            location.retain(items);
        }
        let triggered_at = self.time(now);
        Report {
            time: last.map_or(triggered_at, |(fix, _)| fix.time),
            triggered_at,
            measurement: self.measurement(now),
            triggers,
            is_emergency,
            by_on_network_criteria: false,
            location,
        }
    }
}

fn is_recent(previous: &Fix, fix: &Fix) -> bool {
    previous.time <= fix.time && fix.time.since(previous.time) <= MAX_CLIMB_SPAN
}

fn climb_mps(previous: &Fix, fix: &Fix) -> Option<f64> {
    let has_same_datum = previous.alt_hae_m.is_some() == fix.alt_hae_m.is_some();
    let rise_m = fix.altitude_m()? - previous.altitude_m()?;
    has_same_datum.then(|| rise_m / fix.time.since(previous.time).as_secs_f64())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The reported vertical speed after each of these altitudes, which are a second apart.
    fn climbs_kmh<const N: usize>(altitudes_m: [Option<f64>; N]) -> [f64; N] {
        let (mut situation, mut at) = (Situation::new(Duration::MAX), Duration::ZERO);
        altitudes_m.map(|alt_msl_m| {
            at += Duration::from_secs(1);
            let fix = Fix::new(NOT_BEFORE + at, Position::new(47.0, 11.0).unwrap());
            situation
                .take_fix(TimedFix { fix: Fix { alt_msl_m, speed_mps: Some(0.0), ..fix }, at });
            let (fix, climb_mps) = situation.last_position().unwrap();
            Location::of(&fix, climb_mps).velocity.unwrap().climb_kmh
        })
    }

    #[test]
    fn a_vertical_speed_beyond_the_wires_range_keeps_its_direction() {
        let altitudes_m = [3000.0, 2930.0, 2850.0, 2930.0].map(Some);
        assert_eq!(climbs_kmh(altitudes_m), [0.0, -252.0, -255.0, 255.0]);
    }

    #[test]
    fn a_descent_goes_on_through_fixes_without_an_altitude() {
        let altitudes_m = [Some(900.0), None, Some(890.0), None, Some(890.0)];
        assert_eq!(climbs_kmh(altitudes_m), [0.0, 0.0, -18.0, -18.0, 0.0]);
    }
}

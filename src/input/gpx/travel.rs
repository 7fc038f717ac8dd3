//! Gives times to a track that has none, by travelling along it at a steady speed.

use std::str::FromStr;
use std::time::Duration;

use serde::Deserialize;

use crate::model::{Fix, Timestamp};

const KMH_PER_MPS: f64 = 3.6;
const REFUSAL: &str = "must be a number of km/h from 0.1 to 3600, such as 50";

/// How fast to travel along a GPX track.
#[derive(Debug, Clone, Copy, PartialEq, Deserialize)]
#[serde(try_from = "toml::Value")]
pub(crate) struct TrackSpeed {
    kmh: f64,
}

impl TrackSpeed {
    pub fn kmh(self) -> f64 {
        self.kmh
    }

    fn new(kmh: Option<f64>) -> Result<Self, &'static str> {
        kmh.filter(|kmh| (0.1..=3600.0).contains(kmh)).map(|kmh| Self { kmh }).ok_or(REFUSAL)
    }
}

impl FromStr for TrackSpeed {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Self::new(text.trim().trim_end_matches("km/h").trim_end().parse().ok())
    }
}

impl TryFrom<toml::Value> for TrackSpeed {
    type Error = &'static str;

    fn try_from(value: toml::Value) -> Result<Self, Self::Error> {
        match value {
            toml::Value::String(text) => text.parse(),
            toml::Value::Integer(kmh) => Self::new(Some(kmh as f64)),
            value => Self::new(value.as_float()),
        }
    }
}

/// Simulated fixes: one at each point, and enough between two for at least one a second. A
/// planner's points can be kilometres apart, and a device that leapt would miss the areas between.
pub(super) struct Travel {
    speed_mps: f64,
    departure: Timestamp,
    elapsed_s: f64,
    here: Fix,
    goal: Fix,
    steps_to_goal: u32,
}

impl Travel {
    /// The first fix is at the place and time of `start`.
    pub fn new(start: Fix, speed: TrackSpeed) -> Self {
        Self {
            speed_mps: speed.kmh / KMH_PER_MPS,
            departure: start.time,
            elapsed_s: 0.0,
            here: start,
            goal: start,
            steps_to_goal: 1,
        }
    }

    /// Sets out for the next point. False if that is too near to have a time of its own.
    pub fn head_for(&mut self, goal: Fix) -> bool {
        let seconds = self.here.position.distance_m(goal.position) / self.speed_mps;
        let is_apart = self.time_after(seconds) > self.here.time;
        if is_apart {
            (self.goal, self.steps_to_goal) = (goal, seconds.ceil() as u32);
        }
        is_apart
    }

    pub fn has_arrived(&self) -> bool {
        self.steps_to_goal == 0
    }

    /// The next fix on the way, unless the goal has been reached.
    pub fn step(&mut self) -> Option<Fix> {
        let share = 1.0 / f64::from(self.steps_to_goal);
        self.steps_to_goal = self.steps_to_goal.checked_sub(1)?;
        let (here, goal, has_arrived) = (self.here, self.goal, self.has_arrived());
        let (distance_m, azimuth_deg) = here.position.polar(goal.position);
        let step_m = distance_m * share;
        let position =
            if has_arrived { goal.position } else { here.position.travel(azimuth_deg, step_m) };
        let altitude = |from: Option<f64>, to: Option<f64>| match has_arrived {
            true => to,
            false => from.zip(to).map(|(from, to)| from + (to - from) * share),
        };
        self.elapsed_s += step_m / self.speed_mps;
        self.here = Fix {
            alt_msl_m: altitude(here.alt_msl_m, goal.alt_msl_m),
            alt_hae_m: altitude(here.alt_hae_m, goal.alt_hae_m),
            speed_mps: Some(self.speed_mps),
            bearing_deg: (distance_m > 0.0).then(|| (azimuth_deg + 360.0) % 360.0),
            simulated: true,
            ..Fix::new(self.time_after(0.0), position)
        };
        Some(self.here)
    }

    fn time_after(&self, seconds: f64) -> Timestamp {
        self.departure + Duration::from_millis(((self.elapsed_s + seconds) * 1000.0).round() as u64)
    }
}

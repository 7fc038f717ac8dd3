//! Holds back a fix that the device could not have reached, until the next one has its say.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::model::Fix;

/// About the speed of sound. It stands in where no speed is reported, or the reported one is in doubt.
const TOP_SPEED_MPS: f64 = 350.0;
/// An emergency stop.
const TOP_ACCELERATION_MPS2: f64 = 10.0;
/// An accuracy is one standard deviation, or a rule of thumb.
const ACCURACIES: f64 = 2.0;
const ASSUMED_ACCURACY_M: f64 = 10.0;
/// Reflections move a position by this much before the receiver notices.
const MULTIPATH_M: f64 = 30.0;
/// How far a fix's time may go back, or run ahead of the time that has passed.
const MAX_TIME_STEP: Duration = Duration::from_secs(600);
/// A source that runs faster than real time confirms a jump with any step forward up to this.
const MAX_CONFIRMING_STEP: Duration = Duration::from_secs(6 * 3600);
/// Even fixes that agree with nothing must not lock the receiver out.
const MAX_HELD_IN_A_ROW: u8 = 2;

/// Why a fix is held back.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Jump {
    Time,
    Position,
}

/// How many fixes were held back, by cause.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct HeldBack {
    pub time_jumps: u64,
    pub position_jumps: u64,
    /// Those of both causes that the next fix confirmed.
    pub confirmed: u64,
}

impl HeldBack {
    pub fn total(&self) -> u64 {
        self.time_jumps + self.position_jumps
    }
}

impl std::fmt::Display for HeldBack {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { time_jumps, position_jumps, confirmed } = self;
        write!(
            f,
            "{position_jumps} for a jump in position, {time_jumps} for a jump in time; the next fix confirmed {confirmed}"
        )
    }
}

/// A fix, and when it was measured on the triggers' clock.
#[derive(Debug, Clone, Copy)]
pub(crate) struct TimedFix {
    pub fix: Fix,
    pub at: Duration,
}

#[derive(Default)]
pub(crate) struct FixFilter {
    believed: Option<TimedFix>,
    held: Option<TimedFix>,
    held_in_a_row: u8,
    /// Whether the device was last seen to move faster than its receiver says.
    is_speed_wrong: bool,
    counts: HeldBack,
}

impl FixFilter {
    pub fn counts(&self) -> HeldBack {
        self.counts
    }

    /// Believes the fix or holds it back. If it confirms the one held before, gives that one too.
    pub fn judge(&mut self, next: TimedFix) -> Result<Option<TimedFix>, Jump> {
        let own_jump = self.believed.and_then(|believed| believed.jump_to(&next));
        let jump = match self.believed.filter(|_| self.is_speed_wrong) {
            Some(believed) => believed.jump_within(&next, Some(TOP_SPEED_MPS), MAX_TIME_STEP),
            None => own_jump,
        };
        let confirmed = self.held.take().filter(|held| match jump {
            // A fix from before the believed one is no step on the way to the next.
            None if self.believed.is_some_and(|it| held.fix.time < it.fix.time) => false,
            None => held.jump_to(&next).is_none(),
            Some(_) => held.jump_within(&next, Some(TOP_SPEED_MPS), MAX_CONFIRMING_STEP).is_none(),
        });
        if let Some(jump) =
            jump.filter(|_| confirmed.is_none() && self.held_in_a_row < MAX_HELD_IN_A_ROW)
        {
            (self.held, self.held_in_a_row) = (Some(next), self.held_in_a_row + 1);
            match jump {
                Jump::Time => self.counts.time_jumps += 1,
                Jump::Position => self.counts.position_jumps += 1,
            }
            return Err(jump);
        }
        let last_jump = confirmed.map_or(own_jump, |held| held.jump_to(&next));
        self.is_speed_wrong = last_jump == Some(Jump::Position);
        (self.believed, self.held_in_a_row) = (Some(next), 0);
        self.counts.confirmed += u64::from(confirmed.is_some());
        Ok(confirmed)
    }
}

impl TimedFix {
    fn jump_to(&self, next: &Self) -> Option<Jump> {
        self.jump_within(next, None, MAX_TIME_STEP)
    }

    /// The device is taken to be as fast as either fix says, or as `least_mps`.
    fn jump_within(
        &self,
        next: &Self,
        least_mps: Option<f64>,
        max_ahead: Duration,
    ) -> Option<Jump> {
        let (from, to) = (&self.fix, &next.fix);
        let (step, elapsed) = (to.time.since(from.time), next.at.saturating_sub(self.at));
        if from.time.since(to.time) > MAX_TIME_STEP || step.saturating_sub(elapsed) > max_ahead {
            return Some(Jump::Time);
        }
        let speeds = [from.speed_mps, to.speed_mps, least_mps].into_iter().flatten();
        let speed_mps = speeds.reduce(f64::max).unwrap_or(TOP_SPEED_MPS);
        let seconds = step.max(elapsed).as_secs_f64();
        let mean_mps = (speed_mps + TOP_ACCELERATION_MPS2 * seconds / 2.0)
            .min(TOP_SPEED_MPS.max(speed_mps * 1.1));
        let error_m = |fix: &Fix| ACCURACIES * fix.accuracy_m.unwrap_or(ASSUMED_ACCURACY_M);
        let reach_m = mean_mps * seconds + error_m(from) + error_m(to) + MULTIPATH_M;
        (from.position.distance_m(to.position) > reach_m).then_some(Jump::Position)
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;
    use crate::input::nmea::NOT_BEFORE;
    use crate::model::Position;

    /// What happens to one epoch.
    #[derive(Debug, Clone, Copy)]
    enum Fault {
        None,
        /// This epoch alone is off, by metres or by seconds.
        Outlier(f64),
        Glitch(u64),
        /// From this epoch on, the truth is elsewhere or at another time.
        Carried(f64),
        ClockSet(u64),
    }

    fn faults() -> impl Strategy<Value = Fault> {
        prop_oneof![
            12 => Just(Fault::None),
            1 => (2e4..1e6).prop_map(Fault::Outlier),
            1 => (86_400..9_000_000_u64).prop_map(Fault::Glitch),
            1 => (0.0..1e6).prop_map(Fault::Carried),
            1 => (0..9_000_000_u64).prop_map(Fault::ClockSet),
        ]
    }

    #[test]
    fn the_next_fix_does_not_confirm_a_jump_that_is_older_than_the_last_believed() {
        let (mut filter, stern) = (FixFilter::default(), Position::new(47.0, 11.0).unwrap());
        let mut judge = |position, time_s, at_ms| {
            let fix = Fix::new(NOT_BEFORE + Duration::from_secs(time_s), position);
            let fix = Fix { speed_mps: Some(0.0), ..fix };
            filter.judge(TimedFix { fix, at: Duration::from_millis(at_ms) }).map(|it| it.is_some())
        };
        assert_eq!(judge(stern, 18, 0), Ok(false));
        assert_eq!(judge(stern.travel(0.0, 120.0), 0, 500), Err(Jump::Position));
        assert_eq!(judge(stern, 19, 1000), Ok(false));
    }

    proptest! {
        #![proptest_config(crate::support::testing::seeded(200))]

        /// The reported speed may be right, missing or stuck at 0. Faults are three epochs apart.
        #[test]
        fn no_real_fix_is_held_for_more_than_one_epoch_and_no_lone_bad_one_is_believed(
            step_ms in prop::sample::select(vec![50, 100, 1000, 5000]), speed_mps in 0.0..300.0,
            reports in 0..3_usize, epochs in vec((faults(), -30.0..30.0), 1..60),
        ) {
            let mut filter = FixFilter::default();
            let (mut position, mut clock) = (Position::new(47.0, 11.0).unwrap(), NOT_BEFORE);
            let (step, mut heading_deg, mut was_held) = (Duration::from_millis(step_ms), 0.0, false);
            let spaced = epochs.iter().flat_map(|&(fault, turn)| [(Fault::None, turn), (Fault::None, 0.0), (fault, 0.0)]);
            for (count, (fault, turn_deg)) in (0..).zip(spaced) {
                heading_deg += turn_deg;
                position = position.travel(heading_deg, speed_mps * step.as_secs_f64());
                match fault {
                    Fault::Carried(metres) => position = position.travel(90.0, metres),
                    Fault::ClockSet(seconds) => clock = clock - Duration::from_secs(seconds),
                    _ => {}
                }
                let mut fix = Fix::new(clock + step * count, position);
                (fix.speed_mps, fix.accuracy_m) = ([Some(speed_mps), None, Some(0.0)][reports], Some(4.5));
                match fault {
                    Fault::Outlier(metres) => fix.position = position.travel(90.0, metres),
                    Fault::Glitch(seconds) => fix.time = fix.time + Duration::from_secs(seconds),
                    _ => {}
                }
                let is_held = filter.judge(TimedFix { fix, at: step * count }).is_err();
                match fault {
                    Fault::Outlier(_) | Fault::Glitch(_) => prop_assert!(is_held),
                    Fault::None if reports < 2 => prop_assert!(!is_held),
                    Fault::None => prop_assert!(!(is_held && was_held)),
                    Fault::Carried(_) | Fault::ClockSet(_) => {}
                }
                was_held = is_held && !matches!(fault, Fault::Outlier(_) | Fault::Glitch(_));
            }
        }
    }
}

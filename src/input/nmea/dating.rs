//! Gives epochs their dates. The date is all that one epoch hands on to the next.

use std::collections::VecDeque;
use std::time::Duration;

use super::Tally;
use super::dated::Dated;
use super::glitch::GlitchFilter;
use super::partial_epoch::PartialEpoch;
use super::rollover::Rollover;
use super::time_of_day::TimeOfDay;
use crate::model::Timestamp;

/// A time of day that is further from a clock that is set does not agree with it.
const MAX_CLOCK_ERROR_MS: i64 = 60_000;

/// Where the date comes from when the receiver gives none.
#[derive(Debug, Clone, Copy)]
pub(super) enum Fallback {
    /// The first epoch is on the day of this time.
    Day(Timestamp),
    /// The first epoch is within twelve hours of this time.
    Clock(Timestamp),
}

#[derive(Debug, Default)]
pub(super) struct DateResolver {
    pub fallback: Option<Fallback>,
    pub rollover: Rollover,
    /// When the bytes of a live source last came.
    pub uptime: Duration,
    /// The time of the last epoch whose date can be trusted.
    last: Option<Timestamp>,
    /// Until then, the time that the fallback gave the last epoch without a fix.
    last_assumed: Option<Timestamp>,
    /// Epochs from before the first date, and how many of them may wait for it.
    waiting: VecDeque<PartialEpoch>,
    max_waiting: usize,
    glitches: GlitchFilter,
}

impl DateResolver {
    pub fn new(options: &super::Options, max_waiting: usize) -> Self {
        let fallback = options.date.map(Fallback::Day);
        Self {
            fallback,
            rollover: Rollover::new(options.not_before),
            max_waiting,
            ..Self::default()
        }
    }

    pub fn push(&mut self, partial: PartialEpoch, tally: &mut Tally) {
        if self.last.is_none() {
            // Without a fix, a receiver may give a default date from its firmware.
            let written = Self::written(&partial).filter(|_| partial.has_fix());
            let Some(time) = written.and_then(|time| self.rollover.repair(time)) else {
                self.waiting.push_back(partial);
                if self.waiting.len() > self.max_waiting {
                    self.release_waiting(1, tally);
                }
                return;
            };
            self.date_back_from(time, tally);
        }
        self.date(&partial, tally);
    }

    pub fn pop(&mut self) -> Option<Dated> {
        self.glitches.pop()
    }

    pub fn has_dated(&self) -> bool {
        self.glitches.has_ready()
    }

    /// Stops waiting for the receiver's date.
    pub fn flush(&mut self, tally: &mut Tally) {
        self.release_waiting(self.waiting.len(), tally);
    }

    /// The input has ended, so no epoch waits for another.
    pub fn finish(&mut self, tally: &mut Tally) {
        self.flush(tally);
        self.glitches.finish(tally);
    }

    pub fn has_pending(&self) -> bool {
        !self.waiting.is_empty()
    }

    /// A live receiver was silent, perhaps over midnight.
    pub fn skip(&mut self, silence: Duration) {
        self.last = self.last.map(|last| last + silence);
    }

    fn written(partial: &PartialEpoch) -> Option<Timestamp> {
        let own = partial.date.map(|date| partial.time.on(date));
        own.or_else(|| partial.nearby_date.map(|nearby_date| partial.time.following(nearby_date)))
    }

    fn date_back_from(&mut self, first_written: Timestamp, tally: &mut Tally) {
        let times = self.waiting.iter().rev().map(|partial| partial.time);
        let first = times.fold(first_written, |later, time| time.nearest(later));
        self.last = Some(first);
        self.flush(tally);
    }

    /// Releases the oldest `count` waiting epochs, or all of them once a date is known.
    fn release_waiting(&mut self, count: usize, tally: &mut Tally) {
        let mut given_up = 0;
        while given_up < count || self.last.is_some() {
            let Some(partial) = self.waiting.pop_front() else { return };
            self.date(&partial, tally);
            given_up += 1;
        }
    }

    fn date(&mut self, partial: &PartialEpoch, tally: &mut Tally) {
        // A glitch must not move the date of the epochs after it.
        self.last = self.glitches.returns_to(partial.time).or(self.last);
        let has_position = partial.has_fix();
        let time =
            if has_position { self.time_of_fix(partial) } else { self.time_of_void(partial) };
        let fix = time.and_then(|time| partial.fix(time));
        let dated = Dated { time_of_day: partial.time, time, fix, has_position };
        self.glitches.push(dated, self.uptime, tally);
    }

    fn time_of_fix(&mut self, partial: &PartialEpoch) -> Option<Timestamp> {
        self.last = match (Self::written(partial), self.last) {
            (Some(written), _) => match self.rollover.repair(written) {
                None => return self.time_after_cold_start(partial.time),
                repaired => repaired,
            },
            (None, Some(last)) => Some(partial.time.following(last)),
            (None, None) => self.assumed(partial.time),
        };
        self.last
    }

    /// With its date wrong, the receiver's time of day counts only where something bears it out.
    fn time_after_cold_start(&mut self, time: TimeOfDay) -> Option<Timestamp> {
        if let Some(next) = self.last.and_then(|last| time.soon_after(last)) {
            self.last = Some(next);
            return self.last;
        }
        let Some(clock) = self.rollover.clock else { return self.assumed(time) };
        let nearest = time.nearest(clock);
        Some(if (nearest.millis() - clock.millis()).abs() <= MAX_CLOCK_ERROR_MS {
            nearest
        } else {
            clock
        })
    }

    /// After a cold start a receiver counts from some midnight, which must not move the date.
    fn time_of_void(&mut self, partial: &PartialEpoch) -> Option<Timestamp> {
        let inferred = if let Some(last) = self.last {
            self.last = partial.time.soon_after(last).or(self.last);
            Some(partial.time.following(last))
        } else {
            self.last_assumed = self.assumed(partial.time);
            self.last_assumed
        };
        Self::written(partial).and_then(|written| self.rollover.repaired(written)).or(inferred)
    }

    fn assumed(&self, time: TimeOfDay) -> Option<Timestamp> {
        Some(match self.fallback? {
            Fallback::Day(day) => self
                .last_assumed
                .and_then(|last| time.soon_after(last))
                .unwrap_or(time.on_day_of(day)),
            Fallback::Clock(now) => time.nearest(now),
        })
    }
}

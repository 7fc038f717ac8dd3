//! The triggers' clock. With a live source it is the uptime; with a log it is the log's own time,
//! which runs at any speed but never ahead of an epoch that has yet to be read.

use std::time::Duration;

use crate::input::nmea::Epoch;

pub(super) struct TriggerClock {
    /// The clock's latest reading.
    time: Duration,
    /// An uptime, and the clock's reading then.
    anchor: (Duration, Duration),
    log_speed: f64,
    log: Option<Log>,
}

struct Log {
    began: Duration,
    next: Option<Epoch>,
}

impl TriggerClock {
    pub fn new(log_speed: f64) -> Self {
        Self { time: Duration::ZERO, anchor: Default::default(), log_speed, log: None }
    }

    pub fn time(&self) -> Duration {
        self.time
    }

    /// What the clock reads after a sleep, before it has been advanced. A log has yet to catch up.
    pub fn time_on_waking(&self, uptime: Duration) -> Duration {
        match self.log {
            Some(_) => self.time,
            None => self.anchor.1 + uptime.saturating_sub(self.anchor.0),
        }
    }

    pub fn wants_reading(&self) -> bool {
        self.log.as_ref().is_none_or(|log| log.next.is_none())
    }

    /// Whether the log's next epoch needs time to pass. Its first does not.
    pub fn is_between_epochs(&self) -> bool {
        self.log.as_ref().is_some_and(|log| {
            log.next.as_ref().is_some_and(|epoch| log.began + epoch.offset > self.time)
        })
    }

    pub fn queue(&mut self, uptime: Duration, epoch: Epoch) {
        if self.log.is_none() {
            self.pause_until(uptime);
        }
        self.log.get_or_insert(Log { began: self.time, next: None }).next = Some(epoch);
    }

    /// After the log's end the clock runs in real time, as with a receiver that fell silent.
    pub fn end_log(&mut self, uptime: Duration) {
        self.log = None;
        self.pause_until(uptime);
    }

    /// Keeps the time up to `uptime` from counting on this clock.
    pub fn pause_until(&mut self, uptime: Duration) {
        self.anchor = (uptime, self.time);
    }

    /// Moves towards the present, but stops at `timer` or at the log's next epoch, so that each
    /// happens at its exact time. An epoch comes before a timer of the same instant.
    pub fn advance(&mut self, uptime: Duration, timer: Option<Duration>) -> Step {
        let elapsed = uptime.saturating_sub(self.anchor.0);
        let Some(log) = &mut self.log else {
            self.time = self.anchor.1 + elapsed;
            return if timer.is_some_and(|timer| timer <= self.time) {
                Step::Timer
            } else {
                Step::Present
            };
        };
        let epoch_at = log.next.as_ref().map(|epoch| log.began + epoch.offset);
        let played = Duration::try_from_secs_f64(elapsed.as_secs_f64() * self.log_speed)
            .unwrap_or(Duration::MAX);
        let present =
            self.anchor.1.saturating_add(played).min(epoch_at.unwrap_or(self.time)).max(self.time);
        let timer = timer
            .filter(|timer| *timer <= present && epoch_at.is_none_or(|epoch_at| *timer < epoch_at));
        self.time = timer.unwrap_or(present).max(self.time);
        match log.next.take_if(|_| timer.is_none() && epoch_at <= Some(present)) {
            Some(epoch) => Step::Epoch(epoch),
            None if timer.is_some() => Step::Timer,
            None => Step::Present,
        }
    }

    /// The uptime at which `timer` or the next epoch is due.
    pub fn wake_at(&self, timer: Option<Duration>) -> Option<Duration> {
        let (due, speed) = match &self.log {
            None => (timer?, 1.0),
            Some(Log { began, next }) => {
                let epoch_at = *began + next.as_ref()?.offset;
                (timer.map_or(epoch_at, |timer| timer.min(epoch_at)), self.log_speed)
            }
        };
        let wait =
            Duration::try_from_secs_f64(due.saturating_sub(self.anchor.1).as_secs_f64() / speed)
                .ok()?;
        self.anchor.0.checked_add(wait)
    }
}

#[derive(Debug, PartialEq)]
pub(super) enum Step {
    Timer,
    Epoch(Epoch),
    Present,
}

#[cfg(test)]
mod tests {
    use super::*;

    const fn s(seconds: u64) -> Duration {
        Duration::from_secs(seconds)
    }

    fn epoch(offset_s: u64) -> Epoch {
        Epoch { offset: s(offset_s), time: None, fix: None }
    }

    #[test]
    fn a_log_stops_the_clock_at_each_timer_and_epoch_and_never_runs_ahead() {
        let mut clock = TriggerClock::new(10.0);
        clock.queue(s(0), epoch(60));
        assert_eq!(clock.wake_at(Some(s(20))), Some(s(2)));
        assert_eq!((clock.advance(s(1), Some(s(20))), clock.time()), (Step::Present, s(10)));
        assert_eq!((clock.advance(s(9), Some(s(20))), clock.time()), (Step::Timer, s(20)));
        assert_eq!(clock.advance(s(9), Some(s(60))), Step::Epoch(epoch(60)));
        assert_eq!(clock.advance(s(9), Some(s(60))), Step::Timer);
        assert_eq!((clock.advance(s(9), Some(s(80))), clock.time()), (Step::Present, s(60)));
    }

    #[test]
    fn after_a_log_at_full_speed_time_is_real_again() {
        let mut clock = TriggerClock::new(f64::INFINITY);
        clock.queue(s(5), epoch(3000));
        assert_eq!(clock.advance(s(5), None), Step::Epoch(epoch(3000)));
        clock.end_log(s(6));
        assert_eq!(clock.wake_at(Some(s(3010))), Some(s(16)));
    }
}

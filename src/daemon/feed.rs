//! One destination's part of the driver: its endpoint, its triggers' clock, and the receiver's
//! readings that its core has yet to take. Feeds share nothing, so none waits for another's server.

use std::collections::VecDeque;
use std::time::Duration;

use super::endpoint::Endpoint;
use super::trigger_clock::{Step, TriggerClock};
use crate::agent::Now;
use crate::input::source::Reading;
use crate::model::Timestamp;

/// How long readings are held back for the first configuration.
const START_TIMEOUT: Duration = Duration::from_secs(5);

pub(super) struct Feed {
    pub table: &'static str,
    pub endpoint: Box<dyn Endpoint>,
    pub trigger_clock: TriggerClock,
    /// The time of the latest [`catch_up`](Self::catch_up).
    pub now: Now,
    /// Readings that another feed was ready for sooner.
    pub backlog: VecDeque<Reading>,
    /// Whether the core could take a reading at the latest [`send`](Self::send).
    pub wants_reading: bool,
}

impl Feed {
    pub fn new(table: &'static str, endpoint: Box<dyn Endpoint>, now: Now) -> Self {
        let (trigger_clock, backlog) = (TriggerClock::new(1.0), VecDeque::new());
        Self { table, endpoint, trigger_clock, now, backlog, wants_reading: false }
    }

    pub fn wake(&mut self, uptime: Duration, system_time: Timestamp) {
        let trigger_time = self.trigger_clock.time_on_waking(uptime);
        self.endpoint.handle_wake(Now { uptime, trigger_time, system_time });
    }

    /// Handles the epochs and timers that are due.
    pub fn catch_up(&mut self, uptime: Duration, system_time: Timestamp) {
        loop {
            let step = if self.log_waits(uptime) {
                self.trigger_clock.pause_until(uptime);
                Step::Present
            } else {
                self.trigger_clock.advance(uptime, self.endpoint.core().trigger_deadline())
            };
            let now = Now { uptime, trigger_time: self.trigger_clock.time(), system_time };
            match step {
                Step::Epoch(epoch) => {
                    epoch.fix.into_iter().for_each(|fix| self.endpoint.core().handle_fix(now, fix))
                }
                Step::Timer => self.endpoint.core().handle_timeout(now),
                Step::Present => {
                    if self.endpoint.deadline(now).is_some_and(|deadline| deadline <= uptime) {
                        self.endpoint.core().handle_timeout(now);
                    }
                    self.now = now;
                    return;
                }
            }
        }
    }

    /// Starts to send all that is due, and gives the uptime at which more will be.
    pub fn send(&mut self) -> Option<Duration> {
        let now = self.now;
        self.endpoint.send(now);
        let triggers = match self.log_waits(now.uptime) {
            true => Some(START_TIMEOUT),
            false => self.trigger_clock.wake_at(self.endpoint.core().trigger_deadline()),
        };
        // Without any configuration, the fixes that a receiver has buffered would trigger nothing.
        let is_held = self.endpoint.core().awaits_first_criteria() && now.uptime < START_TIMEOUT;
        self.wants_reading = self.trigger_clock.wants_reading() && !is_held;
        let deadlines = [triggers, is_held.then_some(START_TIMEOUT), self.endpoint.deadline(now)];
        deadlines.into_iter().flatten().min()
    }

    /// Takes the oldest reading of the backlog, if the core wants one.
    pub fn take_reading(&mut self, uptime: Duration) {
        match self.backlog.pop_front_if(|_| self.wants_reading) {
            Some(Reading::Live(fix)) => self.endpoint.core().handle_fix(self.now, fix),
            Some(Reading::Log(epoch)) => self.trigger_clock.queue(uptime, epoch),
            Some(Reading::LogEnded) => self.trigger_clock.end_log(uptime),
            Some(Reading::Health(_)) | None => {}
        }
    }

    /// A fast log could be over before the first configuration has come.
    fn log_waits(&mut self, uptime: Duration) -> bool {
        self.trigger_clock.is_between_epochs()
            && self.endpoint.core().is_starting()
            && uptime < START_TIMEOUT
    }
}

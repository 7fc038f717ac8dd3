//! When to call the issuer. Times are uptimes, so a wrong date does no harm.

use std::time::Duration;

use super::Urgency;
use crate::support::backoff::Backoff;

const SECOND: Duration = Duration::from_secs(1);
/// Taken for a token whose answer gives none.
const USUAL_LIFETIME: Duration = Duration::from_secs(3600);
const LONGEST_LIFETIME: Duration = Duration::from_secs(86_400);
const MAX_RETRY_AFTER: Duration = Duration::from_secs(3600);

pub(super) struct Schedule {
    due_at: Duration,
    last_call_at: Duration,
    failures: Backoff,
    /// The end of the issuer's `Retry-After`.
    paused_until: Duration,
    /// A server that refuses every token must not have the issuer called without pause.
    demands: Backoff,
    next_demand_at: Duration,
}

impl Schedule {
    /// The first call is due at once.
    pub fn new(retry_max: Duration) -> Self {
        Self {
            due_at: Duration::ZERO,
            last_call_at: Duration::ZERO,
            failures: Backoff::new(SECOND, retry_max),
            paused_until: Duration::ZERO,
            demands: Backoff::new(SECOND, retry_max),
            next_demand_at: Duration::ZERO,
        }
    }

    pub fn due_at(&self) -> Duration {
        self.due_at
    }

    pub fn handle_call(&mut self, now: Duration) {
        self.last_call_at = now;
    }

    /// The last quarter of the token's life is left for an issuer that is slow or away.
    pub fn handle_token(&mut self, lifetime: Option<Duration>) {
        let lifetime = lifetime.unwrap_or(USUAL_LIFETIME).min(LONGEST_LIFETIME);
        self.due_at = self.last_call_at + lifetime * 3 / 4;
        self.paused_until = Duration::ZERO;
        self.failures.reset();
    }

    /// `jitter` is from 0 to 1, and keeps a fleet from returning to the issuer all at once.
    pub fn handle_failure(&mut self, now: Duration, retry_after: Option<Duration>, jitter: f64) {
        self.paused_until = now + retry_after.unwrap_or_default().min(MAX_RETRY_AFTER);
        let wait = self.failures.next_wait().mul_f64(1.0 - jitter / 2.0);
        self.due_at = (now + wait).max(self.paused_until);
    }

    /// The token is refused, or there is none.
    pub fn handle_demand(&mut self, now: Duration, urgency: Urgency) {
        let mut at = now.max(self.next_demand_at).max(self.paused_until);
        if urgency == Urgency::Urgent {
            at = at.min(now.max(self.last_call_at + SECOND));
        }
        if at < self.due_at {
            self.due_at = at;
            self.next_demand_at = at + self.demands.next_wait();
        }
    }

    pub fn handle_acceptance(&mut self) {
        self.demands.reset();
        self.next_demand_at = Duration::ZERO;
    }

    /// Failures from before the link came back say nothing about it now.
    pub fn handle_link_up(&mut self) {
        self.failures.reset();
        self.handle_acceptance();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn s(seconds: u64) -> Duration {
        Duration::from_secs(seconds)
    }

    /// Makes the call that is due, which gives a token for an hour. Returns its second.
    fn renew(schedule: &mut Schedule) -> u64 {
        let now = schedule.due_at();
        schedule.handle_call(now);
        schedule.handle_token(Some(s(3600)));
        now.as_secs()
    }

    #[test]
    fn a_token_is_renewed_with_a_quarter_of_its_life_left() {
        for (lifetime, due) in [(Some(s(40)), 130), (None, 2800), (Some(Duration::MAX), 64_900)] {
            let mut schedule = Schedule::new(s(30));
            schedule.handle_call(s(100));
            schedule.handle_token(lifetime);
            assert_eq!(schedule.due_at(), s(due));
        }
    }

    #[test]
    fn refusals_renew_at_once_and_then_ever_more_rarely_until_a_token_is_accepted() {
        let mut schedule = Schedule::new(s(8));
        let mut now = renew(&mut schedule) + 100;
        let mut refuse = |schedule: &mut Schedule| {
            (0..3).for_each(|_| schedule.handle_demand(s(now), Urgency::Normal));
            now = renew(schedule);
            now
        };
        assert_eq!([(); 6].map(|()| refuse(&mut schedule)), [100, 101, 103, 107, 115, 123]);
        schedule.handle_acceptance();
        assert_eq!(refuse(&mut schedule), 123);
    }

    #[test]
    fn only_an_alert_cuts_the_issuer_s_retry_after_short() {
        let mut schedule = Schedule::new(s(30));
        schedule.handle_failure(s(0), Some(s(600)), 0.0);
        schedule.handle_demand(s(5), Urgency::Normal);
        assert_eq!(schedule.due_at(), s(600));
        schedule.handle_demand(s(5), Urgency::Urgent);
        assert_eq!(schedule.due_at(), s(5));
    }

    #[test]
    fn failures_back_off_and_a_refusal_still_gets_a_try_at_once() {
        let mut schedule = Schedule::new(s(30));
        let waits = [(); 7].map(|()| {
            schedule.handle_failure(s(0), None, 0.0);
            schedule.due_at().as_secs()
        });
        assert_eq!(waits, [1, 2, 4, 8, 16, 30, 30]);
        schedule.handle_demand(s(2), Urgency::Normal);
        assert_eq!(schedule.due_at(), s(2));
    }
}

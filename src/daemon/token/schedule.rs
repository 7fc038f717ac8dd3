//! When to call the issuer. Times are uptimes, so a wrong date does no harm.

use std::time::Duration;

use crate::support::backoff::Backoff;
use crate::support::net::Urgency;

const SECOND: Duration = Duration::from_secs(1);
/// Taken for a token whose answer gives none.
const USUAL_LIFETIME: Duration = Duration::from_secs(3600);
const LONGEST_LIFETIME: Duration = Duration::from_secs(86_400);
const MAX_RETRY_AFTER: Duration = Duration::from_secs(3600);
/// After this many answers of the issuer that have not helped, only a person is likely to help.
const FUTILE_ANSWERS: u32 = 10;
/// Calls are then this many times `retry-max` apart, since each costs a handshake.
const FUTILE_SLOWDOWN: u32 = 20;

pub(super) struct Schedule {
    due_at: Duration,
    last_call_at: Duration,
    failures: Backoff,
    /// The end of the issuer's `Retry-After`.
    paused_until: Duration,
    /// A server that refuses every token must not have the issuer called without pause.
    demands: Backoff,
    next_demand_at: Duration,
    retry_max: Duration,
    /// The tokens and the final refusals since a server last accepted a token.
    answers: u32,
    /// When the refresh token should be used at the latest.
    refresh_by: Option<Duration>,
    is_failing: bool,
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
            retry_max,
            answers: 0,
            refresh_by: None,
            is_failing: false,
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
        (self.paused_until, self.refresh_by, self.is_failing) = (Duration::ZERO, None, false);
        self.answers = self.answers.saturating_add(1);
        self.failures.reset();
    }

    /// The refresh token that came with the last token ends too, and perhaps sooner.
    pub fn handle_refresh_lifetime(&mut self, lifetime: Duration) {
        let lifetime = lifetime.min(LONGEST_LIFETIME);
        self.due_at = self.due_at.min(self.last_call_at + lifetime * 3 / 4);
        self.refresh_by = Some(self.last_call_at + lifetime * 15 / 16);
    }

    /// `jitter` is from 0 to 1, and keeps a fleet from returning to the issuer all at once.
    pub fn handle_failure(&mut self, now: Duration, retry_after: Option<Duration>, jitter: f64) {
        self.paused_until = now + retry_after.unwrap_or_default().min(MAX_RETRY_AFTER);
        let wait = self.failures.next_wait().mul_f64(1.0 - jitter / 2.0);
        self.due_at = (now + wait).max(self.paused_until);
        // No pause is worth a lock-out.
        if let Some(last_chance) = self.refresh_by.filter(|at| *at > now) {
            self.due_at = self.due_at.min(last_chance);
        }
        self.is_failing = true;
    }

    /// The last failure was an answer that a repeat is unlikely to change.
    pub fn handle_final_refusal(&mut self) {
        self.answers = self.answers.saturating_add(1);
        self.due_at = self.due_at.max(self.futile_until());
    }

    /// Whether calls have been slowed down, since their answers do not help.
    pub fn is_futile(&self) -> bool {
        self.answers >= FUTILE_ANSWERS
    }

    /// When an alert may have the issuer called, even beside a call that hangs.
    pub fn urgent_at(&self, now: Duration) -> Duration {
        now.max(self.last_call_at + SECOND)
    }

    /// The token is refused, or there is none.
    pub fn handle_demand(&mut self, now: Duration, urgency: Urgency) {
        let mut at = now.max(self.next_demand_at).max(self.paused_until).max(self.futile_until());
        if urgency == Urgency::Urgent {
            at = at.min(self.urgent_at(now));
        }
        if at < self.due_at {
            self.due_at = at;
            self.next_demand_at = at + self.demands.next_wait();
        }
    }

    pub fn handle_acceptance(&mut self) {
        self.demands.reset();
        (self.next_demand_at, self.answers) = (Duration::ZERO, 0);
    }

    /// The link is back, or a secret is new. The failures before say nothing about what happens now.
    pub fn begin_anew(&mut self, now: Duration) {
        if self.is_failing {
            self.due_at = self.due_at.min(now.max(self.paused_until));
        }
        self.failures.reset();
        self.handle_acceptance();
    }

    fn futile_until(&self) -> Duration {
        match self.is_futile() {
            true => self.last_call_at + self.retry_max * FUTILE_SLOWDOWN,
            false => Duration::ZERO,
        }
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
    fn a_refresh_token_is_used_before_it_ends_even_if_the_issuer_asks_for_a_pause() {
        let mut schedule = Schedule::new(s(30));
        schedule.handle_token(Some(s(400)));
        schedule.handle_refresh_lifetime(s(160));
        assert_eq!(schedule.due_at(), s(120));
        schedule.handle_failure(s(120), Some(s(600)), 0.0);
        assert_eq!(schedule.due_at(), s(150));
        schedule.handle_failure(s(150), Some(s(600)), 0.0);
        assert_eq!(schedule.due_at(), s(750));
    }

    #[test]
    fn a_device_that_is_refused_for_a_day_calls_the_issuer_every_ten_minutes() {
        for gives_tokens in [true, false] {
            let (mut schedule, mut calls) = (Schedule::new(s(30)), 0);
            for now in (0..86_400).map(s) {
                schedule.handle_demand(now, Urgency::Normal);
                if schedule.due_at() <= now {
                    calls += 1;
                    schedule.handle_call(now);
                    if gives_tokens {
                        schedule.handle_token(None);
                    } else {
                        schedule.handle_failure(now, None, 1.0);
                        schedule.handle_final_refusal();
                    }
                }
            }
            assert_eq!(calls, 153);
            schedule.handle_demand(s(86_400), Urgency::Urgent);
            assert_eq!(schedule.due_at(), s(86_400));
        }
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

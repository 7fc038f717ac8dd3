//! Whether the server is in reach, and when to try again if it is not.

use std::time::Duration;

use tracing::{debug, info, warn};

use crate::support::backoff::Backoff;

#[derive(Debug, Clone, PartialEq)]
enum State {
    /// No call has ended yet. The on-network criteria hold, and reports wait.
    Starting,
    On,
    Off {
        since: Duration,
        reason: String,
    },
    /// Told that there is no network: no call is made.
    Down {
        since: Duration,
        reason: String,
    },
}

pub(super) struct Link {
    state: State,
    /// Changes whenever calls in flight stop saying anything about the link.
    era: u64,
    backoff: Backoff,
    jitter: fastrand::Rng,
    retry_at: Duration,
    /// The server's `Retry-After`, which no good news shortens.
    not_before: Duration,
    /// When to tell the server, while on network, of a backlog that it does not know of.
    pub announce_at: Option<Duration>,
}

impl Link {
    pub fn new(retry_max: Duration, seed: u64) -> Self {
        Self {
            state: State::Starting,
            era: 0,
            backoff: Backoff::new(std::time::Duration::from_secs(1), retry_max),
            jitter: fastrand::Rng::with_seed(seed),
            retry_at: Duration::ZERO,
            not_before: Duration::ZERO,
            announce_at: None,
        }
    }

    pub fn is_starting(&self) -> bool {
        self.state == State::Starting
    }

    pub fn is_on(&self) -> bool {
        self.state == State::On
    }

    pub fn is_off(&self) -> bool {
        self.outage().is_some()
    }

    pub fn is_down(&self) -> bool {
        matches!(self.state, State::Down { .. })
    }

    pub fn era(&self) -> u64 {
        self.era
    }

    /// Since when the agent is off network, and why.
    pub fn outage(&self) -> Option<(Duration, &str)> {
        match &self.state {
            State::Off { since, reason } | State::Down { since, reason } => Some((*since, reason)),
            State::Starting | State::On => None,
        }
    }

    /// When the next try to get on network is due.
    pub fn retry_at(&self) -> Option<Duration> {
        matches!(self.state, State::Starting | State::Off { .. })
            .then(|| self.retry_at.max(self.not_before))
    }

    pub fn come_on(&mut self, now: Duration) {
        match self.outage() {
            Some((since, _)) => info!("on network after {} s", now.saturating_sub(since).as_secs()),
            None => info!("on network"),
        }
        self.state = State::On;
    }

    pub fn fail(&mut self, now: Duration, reason: String, retry_after: Option<Duration>) {
        // A fleet that lost the network together must not return in step.
        let wait = self.backoff.next_wait().mul_f64(0.5 + self.jitter.f64() / 2.0);
        self.retry_at = now + wait;
        self.not_before = self.not_before.max(now + retry_after.unwrap_or_default());
        let since = self.leave(now, &reason);
        self.state = State::Off { since, reason };
    }

    pub fn go_down(&mut self, now: Duration) {
        let reason = "a link-down event says that there is no network";
        let since = self.leave(now, reason);
        self.state = State::Down { since, reason: reason.into() };
    }

    /// Like `go_down`, but no news to an operator.
    pub fn close(&mut self, now: Duration) {
        self.abandon_calls();
        self.state = State::Down { since: now, reason: "the agent has stopped".into() };
    }

    /// Something says that the network is back: lifts `go_down`, and tries at once.
    pub fn go_up(&mut self, now: Duration) {
        if let Some((since, _)) = self.outage() {
            self.state = State::Off {
                since,
                reason: "the network is back, and the server has yet to answer".into(),
            };
            self.abandon_calls();
            self.hurry(now);
        }
    }

    pub fn hurry(&mut self, now: Duration) {
        self.retry_at = now;
    }

    pub fn abandon_calls(&mut self) {
        self.era += 1;
    }

    /// Only this resets the backoff: a server may take a status and still fail every report.
    pub fn report_acknowledged(&mut self) {
        self.backoff.reset();
    }

    /// Returns when the outage began.
    fn leave(&mut self, now: Duration, reason: &str) -> Duration {
        match self.outage() {
            Some((_, known)) if known == reason => debug!("still off network: {reason}"),
            _ => warn!("off network: {reason}"),
        }
        self.abandon_calls();
        self.announce_at = None;
        self.outage().map_or(now, |(since, _)| since)
    }
}

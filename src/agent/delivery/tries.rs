//! The alerts' tries that are on their way, and when there is room for another.
//!
//! A link that is silent looks like one that is very slow. The first needs a new try every few
//! seconds, and the second needs a try that is left in peace. So one retry at a time gets a long
//! timeout, and the others are given up before they can crowd it out.

use std::time::Duration;

use super::link::Timing;
use super::live::MAX_WAIT;
use crate::model::Verdict;

/// The longest time from one try to the next, on a link that is fast enough.
pub(super) const RETRY_INTERVAL: Duration = Duration::from_secs(4);
/// How many tries may start together, on a link that has just answered one quickly.
const MAX_BURST: usize = 8;
const LONG_TIMEOUT: Duration = Duration::from_secs(60);

/// What an adapter needs to choose the connection and the timers of a try.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Routing {
    /// `None` for the usual one, which a first try has.
    pub timeout: Option<Duration>,
    /// The last try's connection was closed, perhaps because of another message on it.
    pub needs_own_connection: bool,
    /// The last try has had no answer, and may be in a queue.
    pub follows_silence: bool,
}

/// What became of the latest try.
#[derive(Clone, Copy, Default, PartialEq)]
enum Outcome {
    /// There was none, or it was refused or cut off.
    #[default]
    Fruitless,
    Unanswered,
    Accepted,
}

struct InFlight {
    number: u64,
    began: Duration,
    has_long_timeout: bool,
}

#[derive(Default)]
pub(super) struct Tries {
    in_flight: Vec<InFlight>,
    begun: u64,
    latest: Outcome,
    was_cut_off: bool,
    /// When the server last answered a try, and how long that had taken.
    last_answer: Option<(Duration, Duration)>,
}

impl Tries {
    pub fn is_in_flight(&self, number: u64) -> bool {
        self.in_flight.iter().any(|it| it.number == number)
    }

    /// Whether another message could go just ahead of the next try, without delaying or endangering it.
    pub fn has_room_ahead(&self, timing: Timing) -> bool {
        self.latest != Outcome::Accepted && !self.was_cut_off && timing.round_trip < MAX_WAIT
    }

    /// On a slow link a try needs time to finish before the next competes with it.
    pub fn interval(&self, timing: Timing) -> Duration {
        let took = self.last_answer.map_or(Duration::ZERO, |(_, took)| took);
        let needed = took.max(timing.round_trip * 2);
        RETRY_INTERVAL.max(needed.min(timing.latest_answer * 2))
    }

    /// When another try would no longer choke those in flight.
    pub fn room_at(&self, timing: Timing) -> Duration {
        let Some(latest) = self.in_flight.last() else { return Duration::ZERO };
        let is_burst = self.last_answer.is_some_and(|(at, took)| {
            let since = self.in_flight.iter().filter(|it| it.began >= at).count();
            took < MAX_WAIT && latest.began <= at + MAX_WAIT && since < MAX_BURST
        });
        if is_burst { Duration::ZERO } else { latest.began + self.interval(timing) }
    }

    /// Gives the try's number.
    pub fn begin(&mut self, now: Duration, is_retry: bool, timing: Timing) -> (u64, Routing) {
        let has_long_timeout = is_retry && !self.in_flight.iter().any(|it| it.has_long_timeout);
        let least = if has_long_timeout { LONG_TIMEOUT } else { Duration::ZERO };
        let routing = Routing {
            timeout: is_retry.then(|| least.max(self.interval(timing) * 2)),
            needs_own_connection: self.was_cut_off,
            follows_silence: is_retry && self.latest == Outcome::Unanswered,
        };
        (self.begun, self.latest) = (self.begun + 1, Outcome::Unanswered);
        self.in_flight.push(InFlight { number: self.begun, began: now, has_long_timeout });
        (self.begun, routing)
    }

    pub fn end(&mut self, now: Duration, number: u64, verdict: &Verdict) {
        let Some(ended) = self.in_flight.extract_if(.., |it| it.number == number).next() else {
            return;
        };
        if verdict.is_answer() {
            self.last_answer = Some((now, now - ended.began));
        }
        if number == self.begun {
            (self.latest, self.was_cut_off) = match verdict {
                Verdict::Accepted => (Outcome::Accepted, self.was_cut_off),
                Verdict::Disconnected | Verdict::SendAgain => (Outcome::Fruitless, true),
                Verdict::Unreachable(_) => (Outcome::Unanswered, false),
                // The server may take reports only on the connection that has registered.
                Verdict::Refused(_) => (Outcome::Fruitless, false),
            };
        }
    }

    /// Waits no longer for the tries in flight, which may still be acknowledged.
    pub fn abandon(&mut self) {
        self.in_flight.clear();
    }

    /// How earlier tries fared says nothing of a new network, or of the next emergency.
    pub fn forget(&mut self) {
        *self = Self { begun: self.begun, ..Self::default() };
    }
}

//! The alerts' tries that are on their way, and when there is room for another.
//!
//! At the edge of coverage a link loses packets, and TCP then waits longer and longer. So for the first
//! seconds a try that has had no answer is *hedged*: others start beside it, each on a new connection.
//!
//! After that, a link that is silent looks like one that is very slow. The first needs a new try every
//! few seconds, and the second needs a try that is left in peace. So one retry at a time gets a long
//! timeout, and the others are given up before they can crowd it out.

use std::time::Duration;

use super::link::Timing;
use super::live::MAX_WAIT;
use crate::model::Verdict;

/// The longest time from one try to the next, on a link that is fast enough.
pub(super) const RETRY_INTERVAL: Duration = Duration::from_secs(4);
/// The wait after a first refusal.
pub(super) const FIRST_RETRY: Duration = Duration::from_millis(250);
/// The longest pause that a server can ask of an alert.
pub(super) const MAX_RETRY_AFTER: Duration = Duration::from_secs(10);
const HEDGE_INTERVAL: Duration = Duration::from_millis(500);
/// For how long after a first try hedges start, and how long each may take.
const HEDGING: Duration = RETRY_INTERVAL;
/// How many tries may start together, on a link that has just answered one quickly.
const MAX_BURST: usize = 8;
const LONG_TIMEOUT: Duration = Duration::from_secs(60);

/// What an adapter needs to choose the connection and the timers of a try.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Routing {
    /// `None` for the usual one, which a first try has.
    pub timeout: Option<Duration>,
    /// The try is a hedge, or the last one's connection was closed, perhaps because of another message.
    pub needs_own_connection: bool,
    /// The last try has had no answer, and may be in a queue.
    pub follows_silence: bool,
}

/// Whether a first try is hedged.
#[derive(Clone, Copy)]
pub(super) enum Hedging {
    Never,
    /// Of several stored alerts only the first is, or they would choke a slow link.
    IfAlone,
    Always,
    /// At the pace of this round trip, if the latest answers were slower.
    AsFor(Duration),
}

/// The quickest answer of the last minutes. An alarm and what follows it take several packets each,
/// so on a lossy link many answers in a row are slow. That must not pass for a slow link, which gets
/// no hedges.
#[derive(Default)]
pub(super) struct QuickestAnswer(Option<(Duration, Duration)>);

impl QuickestAnswer {
    const LIFE: Duration = Duration::from_secs(300);

    pub fn note(&mut self, now: Duration, Timing { latest_answer, .. }: Timing) {
        let is_better = |(took, at)| latest_answer <= took || now >= at + Self::LIFE;
        if !latest_answer.is_zero() && self.0.is_none_or(is_better) {
            self.0 = Some((latest_answer, now));
        }
    }

    pub fn hedging(&self) -> Hedging {
        self.0.map_or(Hedging::Always, |(took, _)| Hedging::AsFor(took))
    }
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

/// The server's answer to a try.
#[derive(Clone, Copy)]
struct Answer {
    at: Duration,
    took: Duration,
    is_acknowledgement: bool,
}

/// A try that has just begun.
pub(super) struct Begun {
    pub number: u64,
    pub routing: Routing,
    pub is_hedge: bool,
    /// When the next is due, even if this one hangs.
    pub next_at: Duration,
}

#[derive(Default)]
pub(super) struct Tries {
    /// Whether the transport repeats a lost message soon, which makes hedges useless.
    is_retransmitted: bool,
    hedges_until: Duration,
    /// The round trip that sets the pace of the hedges, if not the latest.
    hedges_as_for: Option<Duration>,
    in_flight: Vec<InFlight>,
    begun: u64,
    latest: Outcome,
    was_cut_off: bool,
    last_answer: Option<Answer>,
}

impl Tries {
    pub fn new(is_retransmitted: bool) -> Self {
        Self { is_retransmitted, ..Self::default() }
    }

    pub fn is_in_flight(&self, number: u64) -> bool {
        self.in_flight.iter().any(|it| it.number == number)
    }

    pub fn is_latest(&self, number: u64) -> bool {
        number == self.begun
    }

    /// Whether another message could go just ahead of the next try, without delaying or endangering it.
    pub fn has_room_ahead(&self, timing: Timing) -> bool {
        self.latest != Outcome::Accepted && !self.was_cut_off && timing.round_trip < MAX_WAIT
    }

    /// On a slow link a try needs time to finish before the next competes with it.
    fn interval(&self, timing: Timing) -> Duration {
        let took = self.last_answer.map_or(Duration::ZERO, |answer| answer.took);
        let needed = took.max(timing.round_trip * 2);
        RETRY_INTERVAL.max(needed.min(timing.latest_answer * 2))
    }

    /// When another try would no longer choke those in flight. An acknowledgement makes room for one.
    pub fn room_at(&self, timing: Timing) -> Duration {
        let Some(latest) = self.in_flight.last() else { return Duration::ZERO };
        let is_burst = self.last_answer.is_some_and(|Answer { at, took, is_acknowledgement }| {
            let since = self.in_flight.iter().filter(|it| it.began >= at).count();
            // An acknowledged try may have taken several round trips, for its handshakes.
            let is_quick = took < MAX_WAIT
                || (is_acknowledgement
                    && took < RETRY_INTERVAL
                    && timing.quickest_lately < MAX_WAIT);
            (is_acknowledgement && since == 0)
                || (is_quick && latest.began <= at + MAX_WAIT && since < MAX_BURST)
        });
        let unhedged = latest.began + self.interval(timing);
        if is_burst {
            Duration::ZERO
        } else {
            self.hedge_at(latest.began, timing).unwrap_or(unhedged)
        }
    }

    pub fn begin(
        &mut self,
        now: Duration,
        is_retry: bool,
        hedging: Hedging,
        timing: Timing,
    ) -> Begun {
        let (is_hedged, as_for) = match hedging {
            Hedging::Never => (false, None),
            Hedging::IfAlone => (self.in_flight.is_empty(), None),
            Hedging::Always => (true, None),
            Hedging::AsFor(round_trip) => (true, Some(round_trip)),
        };
        if is_hedged && !is_retry && !self.is_retransmitted {
            self.hedges_as_for = as_for;
            self.hedges_until = now + HEDGING;
        }
        let follows_silence = is_retry && self.latest == Outcome::Unanswered;
        let is_hedge = follows_silence && now < self.hedges_until && !self.in_flight.is_empty();
        let has_long_timeout =
            is_retry && !is_hedge && !self.in_flight.iter().any(|it| it.has_long_timeout);
        let timeout = match (is_hedge, has_long_timeout) {
            (true, _) => HEDGING,
            (_, true) => LONG_TIMEOUT.max(self.interval(timing) * 2),
            _ => self.interval(timing) * 2,
        };
        let routing = Routing {
            timeout: is_retry.then_some(timeout),
            needs_own_connection: is_hedge || self.was_cut_off,
            follows_silence,
        };
        (self.begun, self.latest) = (self.begun + 1, Outcome::Unanswered);
        self.in_flight.push(InFlight { number: self.begun, began: now, has_long_timeout });
        let next_at = self.hedge_at(now, timing).unwrap_or(now + RETRY_INTERVAL);
        Begun { number: self.begun, routing, is_hedge, next_at }
    }

    pub fn end(&mut self, now: Duration, number: u64, verdict: &Verdict) {
        let Some(ended) = self.in_flight.extract_if(.., |it| it.number == number).next() else {
            return;
        };
        if verdict.is_answer() {
            let is_acknowledgement = *verdict == Verdict::Accepted;
            self.last_answer =
                Some(Answer { at: now, took: now - ended.began, is_acknowledgement });
            self.hedges_until = Duration::ZERO;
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

    /// Ends a try that another has made needless, and whose fate says nothing of the link.
    pub fn withdraw(&mut self, number: u64) {
        self.in_flight.retain(|it| it.number != number);
    }

    /// How earlier tries fared says nothing of a new network, or of the next emergency.
    pub fn forget(&mut self) {
        *self = Self { begun: self.begun, ..Self::new(self.is_retransmitted) };
    }

    /// When the latest try is hedged, by the link's timing as it is now: an answer to another message
    /// may have shown since that a slow link has recovered.
    pub fn hedge_of(&self, number: u64, timing: Timing) -> Option<Duration> {
        let latest = self.in_flight.last().filter(|it| it.number == number)?;
        self.hedge_at(latest.began, timing)
    }

    /// When a try that began at `began` is hedged, if it is.
    fn hedge_at(&self, began: Duration, timing: Timing) -> Option<Duration> {
        let quickest_lately =
            timing.quickest_lately.min(self.hedges_as_for.unwrap_or(Duration::MAX));
        Some(overdue_at(began, Timing { quickest_lately, ..timing }))
            .filter(|at| *at <= self.hedges_until)
    }
}

/// When a healthy link would have brought the answer to a try.
pub(super) fn overdue_at(began: Duration, timing: Timing) -> Duration {
    began + HEDGE_INTERVAL.max(timing.quickest_lately * 3 / 2)
}

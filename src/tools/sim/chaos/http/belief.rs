//! `belief`: the server's position and emergency state are those of the last message that the
//! device made, of all that have reached the server. `agrees`: once the faults have stopped, they
//! are the device's own.
//!
//! Across a restart or a step of the device's clock, nothing on the wire need tell which of two
//! messages is the later. `belief` does not judge those; `agrees` does.

use std::collections::HashMap;
use std::time::Duration;

use crate::model::{Fix, Measurement, Timestamp};
use crate::protocol::http::wire::location::{ReportType, UeLocation};

/// The time of a position, and whether there is an emergency.
type State = (Option<Timestamp>, bool);
/// The exchange of a message, and when it was sent: a request that arrives twice has two answers.
type Sending = (u64, Duration);

#[derive(Clone, Copy)]
struct Made {
    order: usize,
    /// Counts the restarts and the steps of the device's clock.
    era: usize,
}

struct Served {
    made: Made,
    state: State,
    is_last_known: bool,
    /// The server may have stopped waiting for an answer, but it takes every report.
    is_taken: bool,
}

#[derive(Default)]
pub(super) struct Belief {
    era: usize,
    has_restarted: bool,
    count: usize,
    /// The last fix of this run, and when it was fed in.
    last_fix: Option<(Duration, Timestamp)>,
    reports: HashMap<String, Made>,
    /// The messages that are no report.
    others: HashMap<Sending, Made>,
    /// The answers that polls have carried, by the name of their call.
    answers: HashMap<String, Made>,
    served: Vec<Served>,
    checked: usize,
    /// The era of the message that the server believed, if it was right when last checked.
    right_in: Option<usize>,
    last_change: Option<Duration>,
    shown: State,
    pub overtaken: u64,
}

impl Belief {
    pub fn on_fix(&mut self, now: Duration, fix: &Fix) {
        let last = self.last_fix.replace((now, fix.time));
        self.era += usize::from(last.is_none_or(|(at, time)| time + (now - at) != fix.time));
    }

    pub fn on_restart(&mut self) {
        (self.era, self.last_fix, self.has_restarted) = (self.era + 1, None, true);
    }

    /// An emergency that ends in the instant of another change leaves no time to tell them by.
    pub fn on_emergency_change(&mut self, now: Duration) {
        self.era += usize::from(self.last_change.replace(now) == Some(now));
    }

    pub fn on_made(&mut self, id: String) {
        let made = self.next();
        self.reports.insert(id, made);
    }

    /// Polls repeat the answer to `call` until one succeeds, and it is as old as the first.
    pub fn on_sent(&mut self, sending: Sending, call: Option<String>) {
        let new = self.next();
        let made = call.map_or(new, |call| *self.answers.entry(call).or_insert(new));
        self.others.insert(sending, made);
    }

    pub fn on_served(&mut self, sending: Sending, location: &UeLocation, is_taken: bool) {
        let report = location.ext.id.as_ref().and_then(|id| self.reports.get(id));
        let made = *report.unwrap_or_else(|| &self.others[&sending]);
        let coordinate =
            location.location_data.as_ref().and_then(|it| it.current_coordinate.as_ref());
        let time = coordinate.and(location.loc_timestamp);
        let state = (time, location.report_type == Some(ReportType::Emergency));
        self.overtaken +=
            u64::from(self.served.last().is_some_and(|it| it.made.order > made.order));
        let is_last_known = location.ext.measurement_code == Some(Measurement::LastKnown);
        self.served.push(Served { made, state, is_last_known, is_taken });
    }

    pub fn check(&mut self, shown: State) -> Option<String> {
        self.shown = shown;
        let news = &self.served[std::mem::replace(&mut self.checked, self.served.len())..];
        if news.is_empty() {
            return None;
        }
        let is_judged = news.iter().all(|it| Some(it.made.era) == self.right_in);
        let position = self.source(|state| state.0.is_some(), |state| state.0 == shown.0);
        let emergency = self.source(|_| true, |state| state.1 == shown.1);
        let is_right = emergency.is_some() && (position.is_some() || !self.has_position());
        self.right_in = emergency.filter(|era| is_right && position.is_none_or(|it| it == *era));
        (is_judged && !is_right).then(|| format!("belief: the server has gone back to {shown:?}"))
    }

    /// A device reports only when a trigger fires, so its position is the last that it has sent. If
    /// that is a last known one after a restart, the server may have a later one than was saved.
    /// With reporting cancelled, the device must not tell of an emergency.
    pub fn check_agrees(&self, is_emergency: bool, is_cancelled: bool) -> Option<String> {
        let (time, shows_emergency) = self.shown;
        let placed = self.served.iter().filter(|it| it.state.0.is_some());
        let is_later_than_saved = (placed.max_by_key(|it| it.made.order))
            .is_some_and(|last| self.has_restarted && last.is_last_known && time > last.state.0);
        let has_position = !self.has_position()
            || is_later_than_saved
            || self.source(|state| state.0.is_some(), |state| state.0 == time).is_some();
        let has_state = shows_emergency == is_emergency || (is_emergency && is_cancelled);
        let shown = self.shown;
        (!(has_position && has_state))
            .then(|| format!("agrees: the server shows {shown:?}; the emergency is {is_emergency}"))
    }

    fn has_position(&self) -> bool {
        self.served.iter().any(|it| it.is_taken && it.state.0.is_some())
    }

    /// The era of the last message that `is_it`, unless one that `counts` was taken and made later.
    fn source(&self, counts: fn(State) -> bool, is_it: impl Fn(State) -> bool) -> Option<usize> {
        let all = self.served.iter().filter(|it| counts(it.state));
        let floor = all.clone().filter(|it| it.is_taken).map(|it| it.made.order).max();
        let found = all.filter(|it| Some(it.made.order) >= floor && is_it(it.state));
        found.map(|it| it.made.era).max()
    }

    fn next(&mut self) -> Made {
        self.count += 1;
        Made { order: self.count, era: self.era }
    }
}

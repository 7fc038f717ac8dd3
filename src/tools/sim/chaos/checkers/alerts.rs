//! `alert`: wherever link and server would take an alert, it arrives within its [`allowance`].
//! `current-last`: a late alert on its own is followed by the current location.

use std::time::Duration;

use super::allowance;
use super::environment::{Change, Environment};
use crate::tools::sim::server_fault::CallKind;

const LATE: Duration = Duration::from_secs(2);
/// A return may be under way, whose steps each take a round trip.
const LOCATION_FOLLOWS: Duration = Duration::from_secs(15);

/// A request of the agent's.
#[derive(Clone)]
pub(in crate::tools::sim::chaos) struct Call {
    pub began: Duration,
    /// Of the reports in it.
    pub ids: Vec<String>,
    pub is_alert_alone: bool,
}

#[derive(Clone, Copy)]
pub(in crate::tools::sim::chaos) struct Answer {
    pub is_acknowledgement: bool,
    pub pause: Option<Duration>,
}

#[derive(Default)]
pub(super) struct Alerts {
    /// Those whose acknowledgement has yet to reach the device.
    waiting: Vec<Alert>,
    location_due: Option<Duration>,
    pub delays: Vec<Duration>,
    pub late_delays: Vec<Duration>,
}

struct Alert {
    /// `None` until the agent has made it.
    id: Option<String>,
    raised_at: Duration,
    /// The end of a pause that the server has asked of this very alert.
    paused_until: Duration,
    /// Whether the alert has been alone, and has met nothing but loss.
    is_hedged: bool,
    state: State,
}

#[derive(Clone, Copy)]
enum State {
    /// The link or the server would not take it.
    Blocked,
    Due {
        since: Duration,
        until: Duration,
        is_timed: bool,
    },
    /// The server has it, or it has been counted as a fault.
    Judged,
}

impl Alerts {
    pub fn on_raised(&mut self, now: Duration, environment: &Environment) {
        let one_more = allowance::other_alerts(1, environment);
        self.waiting.iter_mut().for_each(|alert| alert.extend(|until| until + one_more));
        let is_connected = environment.is_on_network(now) == Some(true);
        let handshakes = allowance::handshakes(environment) * u32::from(!is_connected);
        let state =
            State::new(now, handshakes + allowance::closed_connection(environment), environment);
        self.waiting.iter_mut().for_each(|alert| alert.is_hedged = false);
        let is_hedged = self.waiting.is_empty() && matches!(state, State::Due { .. });
        self.waiting.push(Alert { id: None, raised_at: now, paused_until: now, is_hedged, state });
    }

    pub fn on_made(&mut self, id: String) {
        let alert = self.waiting.iter_mut().find(|alert| alert.id.is_none());
        alert.expect("an alert has an event").id = Some(id);
    }

    /// `accounted` judges whether that was allowed.
    pub fn on_discarded(&mut self, id: &str) {
        self.waiting.retain(|alert| alert.id.as_deref() != Some(id));
    }

    pub fn are_in(&self, call: &Call) -> bool {
        self.waiting.iter().any(|alert| alert.is_in(call))
    }

    pub fn on_change(&mut self, now: Duration, change: Change, environment: &Environment) {
        let others = self.waiting.len().saturating_sub(1) as u32;
        let wasted_tries =
            allowance::refused_page(environment) + allowance::closed_connection(environment);
        let set_up = allowance::other_alerts(others, environment)
            + wasted_tries
            + allowance::handshakes(environment);
        let spacing = allowance::spacing(environment) * u32::from(change != Change::Announced);
        for alert in &mut self.waiting {
            alert.is_hedged &= change == Change::Loss;
            let hedge = allowance::hedge(now - alert.raised_at, environment);
            let spacing = hedge.filter(|_| alert.is_hedged).unwrap_or(spacing);
            let wait = spacing.max(alert.paused_until.saturating_sub(now));
            alert.state = match (alert.state, State::new(now, wait + set_up, environment)) {
                (State::Judged, _) => State::Judged,
                (State::Due { since, until, is_timed }, State::Due { .. })
                    if change == Change::Other =>
                {
                    State::Due { since, until: until + wasted_tries, is_timed }
                }
                (_, anew) => anew,
            };
        }
        if change != Change::Other || !environment.may_send_live(now) {
            self.location_due = None;
        }
    }

    /// The answer to a call that began in worse times may still show a slow link, or ask for a pause.
    /// The next try then follows the latest, which began at `tried_at`, by that link's spacing.
    pub fn on_answer(
        &mut self,
        now: Duration,
        call: &Call,
        answer: Answer,
        tried_at: Duration,
        environment: &Environment,
    ) {
        self.waiting.retain(|alert| !(answer.is_acknowledgement && alert.is_in(call)));
        let others = self.waiting.len().saturating_sub(1) as u32;
        let next_try = allowance::at_once(environment)
            + allowance::other_alerts(others, environment)
            + allowance::handshakes(environment);
        for alert in &mut self.waiting {
            alert.is_hedged &= !alert.is_in(call);
            if let Some(asked) = answer.pause.filter(|_| call.is_alert_alone && alert.is_in(call)) {
                alert.paused_until = now + allowance::pause(asked);
                alert.extend(|until| until.max(now + allowance::pause(asked) + next_try));
            }
            if matches!(alert.state, State::Due { since, .. } if call.began < since) {
                alert.extend(|until| {
                    until.max(tried_at + allowance::spacing(environment) + next_try)
                });
            }
        }
        if !environment.may_send_live(now) {
            self.location_due = None;
        }
    }

    pub fn on_served(&mut self, now: Duration, call: &Call, environment: &Environment) {
        if !call.is_alert_alone {
            self.location_due = None;
        }
        for alert in self.waiting.iter_mut().filter(|alert| alert.is_in(call)) {
            if let State::Due { since, is_timed: true, .. } = alert.state {
                let delays =
                    if since == alert.raised_at { &mut self.delays } else { &mut self.late_delays };
                delays.push(now - since);
            }
            alert.state = State::Judged;
            let is_late_and_alone = call.is_alert_alone && call.began > alert.raised_at + LATE;
            if is_late_and_alone && environment.may_send_live(now) {
                self.location_due = Some(now + LOCATION_FOLLOWS);
            }
        }
    }

    pub fn check(&mut self, now: Duration) -> Option<String> {
        if let Some(due) = self.location_due.take_if(|due| now > *due) {
            return Some(format!("current-last: no location has followed a late alert by {due:?}"));
        }
        self.waiting.iter_mut().find_map(|Alert { id, state, .. }| match *state {
            State::Due { since, until, .. } if now > until => {
                *state = State::Judged;
                Some(format!(
                    "alert: {id:?} could go from {since:?}, and is not there at {until:?}"
                ))
            }
            _ => None,
        })
    }
}

impl Alert {
    fn is_in(&self, call: &Call) -> bool {
        self.id.as_ref().is_some_and(|id| call.ids.contains(id))
    }

    fn extend(&mut self, later: impl FnOnce(Duration) -> Duration) {
        if let State::Due { until, .. } = &mut self.state {
            *until = later(*until);
        }
    }
}

impl State {
    /// `wait` is what may pass before the try that gets through.
    fn new(now: Duration, wait: Duration, environment: &Environment) -> Self {
        if !environment.takes(CallKind::Alert) || environment.may_be_cancelled {
            return Self::Blocked;
        }
        let is_timed = environment.is_fast() && environment.quality.jitter.is_zero();
        Self::Due { since: now, until: now + wait + allowance::at_once(environment), is_timed }
    }
}

//! Shows the common checkers what happens on the way to Traccar, and adds these, by what it shows:
//! `alarm`: after every press an alarm goes off that notifies, and on a steady link Traccar holds it
//! for little more than its own 3 s. No `sos` goes without an emergency or an alert that waits.
//! `marker`: on a steady link a live position gets to the marker in time, whatever the backlog.
//! `truthful`: a position in the track has the time and the place of one fix.

use std::collections::HashMap;
use std::time::Duration;

use super::message::Message;
use crate::agent::{AlertState, Core, Notice};
use crate::model::{Event, Fix, Recorded, ReportId, Timestamp};
use crate::protocol::traccar::tests::stand_in::{Row, SORTING, StandIn};
use crate::support::exchange::{self, Outcome};
use crate::tools::sim::account::Disposition;
use crate::tools::sim::chaos::checkers::{Answer, Call, Common, Handshakes};
use crate::tools::sim::chaos::plan::Plan;
use crate::tools::sim::chaos::totals::Totals;
use crate::tools::sim::network::{Quality, Transit};
use crate::tools::sim::scenario::Action;
use crate::tools::sim::server_fault::CallKind;
use crate::tools::sim::world::Observer;

/// For older reports that were on their way before the alert.
const ALARM_MARGIN: Duration = Duration::from_secs(1);
/// A position may meet a burst just before its wait is over.
const LONGEST_HOLD: Duration = Duration::from_secs(3 + 3 + 3);
/// What a link has delayed arrives within this, and what Traccar holds of it is filed.
const STRAYS_END: Duration = Duration::from_secs(25);
const PRECISION_M: f64 = 0.02;

struct Press {
    at: Duration,
    id: String,
    time: Timestamp,
    is_acknowledged: bool,
    /// When Traccar first had the whole alert.
    served_at: Option<Duration>,
    has_alarm: bool,
}

struct Request {
    kind: CallKind,
    row: Row,
    call: Call,
}

pub(super) struct Checkers {
    common: Common,
    made: Vec<(Duration, Recorded)>,
    presses: Vec<Press>,
    requests: HashMap<u64, Request>,
    fixes: Vec<Fix>,
    is_emergency: bool,
    /// From then on nothing arrives out of its turn, while the link stays as it is.
    steady_from: Duration,
    stepped_back_at: Duration,
    /// The arrival and the time of each live position that Traccar has yet to file.
    sorting: Vec<(Duration, Timestamp)>,
    alarms_seen: usize,
    rows_seen: usize,
}

impl Observer<Message> for Checkers {
    fn on_fix(&mut self, now: Duration, fix: &Fix) {
        self.check_deadlines(now);
        // Traccar holds a position for as long as older ones follow it. The agent believes a step
        // back in time only with the second fix.
        if self.fixes.iter().rev().take(2).any(|earlier| earlier.time >= fix.time) {
            (self.steady_from, self.stepped_back_at) = (self.steady_from.max(now), now);
        }
        self.fixes.push(*fix);
    }

    fn on_action(&mut self, now: Duration, action: &Action) {
        self.check_deadlines(now);
        match action {
            Action::Tell(Event::Emergency(_)) => self.is_emergency = true,
            Action::Tell(Event::EmergencyEnd) => self.is_emergency = false,
            // A new run does not know what Traccar is still sorting.
            Action::Restart | Action::PowerCut => self.steady_from = self.steady_from.max(now),
            _ => {}
        }
        self.common.on_action(now, action);
    }

    fn on_quality(&mut self, now: Duration, quality: Quality) {
        self.check_deadlines(now);
        self.steady_from = now + STRAYS_END;
        self.common.on_quality(now, quality);
    }

    fn on_notice(&mut self, now: Duration, notice: &Notice) {
        self.common.on_notice(now, notice);
        match notice {
            Notice::Created(recorded) => {
                self.presses.extend(recorded.report.is_alert().then(|| Press {
                    at: now,
                    id: recorded.id.to_string(),
                    time: recorded.report.triggered_at,
                    is_acknowledged: false,
                    served_at: None,
                    has_alarm: false,
                }));
                self.made.push((now, Recorded::clone(recorded)));
            }
            // `accounted` judges whether that was allowed.
            Notice::Discarded(id) => {
                let id = id.to_string();
                self.presses.iter_mut().filter(|it| it.id == id).for_each(|it| it.has_alarm = true);
            }
        }
    }

    fn on_transit_end(&mut self, now: Duration, transit: &Transit<Message>) {
        if !transit.is_delivered {
            self.common.on_lost(now, Some(transit.message.exchange));
        }
    }
}

impl Checkers {
    pub fn new(plan: &Plan, stores_nothing: bool, is_narrated: bool) -> Self {
        let handshakes = Handshakes { requests_ahead: 2, ..Handshakes::default() };
        let mut common = Common::new(plan, handshakes, is_narrated);
        common.excuses.has_forbidden_storing = stores_nothing;
        common.narrate(Duration::ZERO, format_args!("{:?}", plan.setup.quality));
        common.on_action(Duration::ZERO, &Action::Restart);
        Self {
            common,
            made: Vec::new(),
            presses: Vec::new(),
            requests: HashMap::new(),
            fixes: Vec::new(),
            is_emergency: false,
            steady_from: Duration::ZERO,
            stepped_back_at: Duration::ZERO,
            sorting: Vec::new(),
            alarms_seen: 0,
            rows_seen: 0,
        }
    }

    /// `is_repeat` says that the request has been sent before, on a connection that closed.
    pub fn on_sent(&mut self, exchange: u64, kind: CallKind, row: &Row, is_repeat: bool) {
        let began = row.arrived_at;
        let (time, place, sos) =
            (row.get("timestamp").map(|_| row.time), row.get("lat"), row.get("alarm"));
        let what = format_args!(
            "#{exchange} {kind:?} {time:?} {place:?} {:?} {sos:?}",
            row.get("trigger")
        );
        self.common.narrate(began, what);
        let waiting = || self.presses.iter().filter(|it| !it.is_acknowledged);
        if row.is_sos() && !is_repeat && !self.is_emergency && waiting().next().is_none() {
            self.common.faults.push(format!("alarm: an sos at {began:?} has no emergency"));
        }
        let is_alert_alone = kind == CallKind::Alert;
        let ids = waiting().filter(|_| is_alert_alone).map(|it| it.id.clone()).collect();
        let call = Call { began, ids, is_alert_alone };
        self.common.on_call(exchange, call.clone());
        self.requests.insert(exchange, Request { kind, row: row.clone(), call });
    }

    /// An alert has arrived with its last request, and stands for all the presses up to its own.
    pub fn on_served(&mut self, now: Duration, exchange: u64) {
        self.check_deadlines(now);
        self.common.narrate(now, format_args!("#{exchange} is taken"));
        let Request { kind, row, call } = &self.requests[&exchange];
        let mut ids = Vec::new();
        if *kind == CallKind::Alert && row.is_sos() && row.position.is_none() {
            let is_its = |press: &Press| {
                row.get("alertTime") == Some(&press.time.to_string()) && press.at <= call.began
            };
            let own = self.presses.iter().rposition(is_its).expect("an alert names its press");
            for press in &mut self.presses[..=own] {
                press.served_at.get_or_insert(now);
                ids.push(press.id.clone());
            }
        }
        let is_newest = self.fixes.last().is_some_and(|fix| fix.time == row.time);
        if *kind == CallKind::Live && row.position.is_some() && is_newest {
            self.sorting.push((now, row.time));
        }
        self.common.on_served(now, &Call { began: call.began, ids, is_alert_alone: false });
    }

    /// Only the allowance for other alerts rests on which the agent takes for acknowledged.
    pub fn on_ended(&mut self, now: Duration, exchange: u64, outcome: &Outcome, core: &Core) {
        self.check_deadlines(now);
        self.common.narrate(
            now,
            format_args!("#{exchange} ends: {:?}", outcome.as_ref().map(|it| it.status())),
        );
        let Ok(answer) = outcome else { return self.common.on_call_ended(exchange) };
        let mut ids = Vec::new();
        for press in self.presses.iter_mut().filter(|it| !it.is_acknowledged) {
            press.is_acknowledged = core.alert_state(&press.id) == AlertState::Acknowledged;
            ids.extend(press.is_acknowledged.then(|| press.id.clone()));
        }
        let is_acknowledgement = !ids.is_empty();
        if is_acknowledgement {
            self.common.on_call(exchange, Call { ids, ..self.requests[&exchange].call });
        }
        let pause = exchange::retry_after(answer.headers(), Timestamp::MIN);
        self.common.on_answer(now, exchange, Answer { is_acknowledgement, pause });
    }

    pub fn on_shown(&mut self, now: Duration, traccar: &StandIn) {
        for alarm in &traccar.alarms[self.alarms_seen..] {
            self.common.narrate(
                now,
                format_args!("an alarm, of the arrival at {:?}", alarm.row.arrived_at),
            );
            let before = self.presses.iter_mut().filter(|it| it.at + SORTING < alarm.row.filed_at);
            before.for_each(|press| press.has_alarm |= alarm.notifies);
        }
        for row in &traccar.track[self.rows_seen..] {
            self.sorting.retain(|it| *it != (row.arrived_at, row.time));
            let is_true = row.position.is_none_or(|position| {
                let mut of_then = self.fixes.iter().rev().filter(|fix| fix.time == row.time);
                of_then.any(|fix| fix.position.distance_m(position) < PRECISION_M)
            });
            if !is_true {
                self.common.faults.push(format!("truthful: {row:?} is not what the receiver said"));
            }
        }
        (self.alarms_seen, self.rows_seen) = (traccar.alarms.len(), traccar.track.len());
    }

    pub fn check_deadlines(&mut self, now: Duration) {
        self.common.check_deadlines(now);
        let environment = &self.common.environment;
        let is_steady = |since: Duration| {
            since >= self.steady_from
                && environment.is_fast()
                && environment.quality.jitter.is_zero()
        };
        let is_timed = |press: &&mut Press| !press.has_alarm && press.at >= self.stepped_back_at;
        let last_press = self.presses.last().map(|it| it.at);
        for press in self.presses.iter_mut().filter(is_timed) {
            // The three requests of a later press may be dated earlier, by another clock.
            let later = environment.round_trip() * 3 * u32::from(last_press > Some(press.at));
            if press
                .served_at
                .is_some_and(|at| is_steady(at) && now > at + SORTING + ALARM_MARGIN + later)
            {
                press.has_alarm = true;
                let fault = format!("alarm: none for the press of {:?} at {now:?}", press.at);
                self.common.faults.push(fault);
            }
        }
        let held = self.sorting.extract_if(.., |(at, _)| now > *at + LONGEST_HOLD);
        for (at, _) in held.filter(|(at, _)| is_steady(*at)) {
            self.common.faults.push(format!("marker: the position of {at:?} is held at {now:?}"));
        }
    }

    pub fn close(
        mut self,
        traccar: &StandIn,
        in_store: Vec<ReportId>,
        totals: &mut Totals,
    ) -> Vec<String> {
        for press in self.presses.iter().filter(|it| !it.has_alarm) {
            self.common.faults.push(format!("alarm: none ever for the press of {:?}", press.at));
        }
        // A request has no id, so Traccar can tell two reports apart only by time and triggers.
        let mut arrivals: HashMap<_, Vec<Duration>> = HashMap::new();
        for row in &traccar.track {
            let likeness =
                (row.position.map(|_| row.time), row.get("trigger").unwrap_or_default().into());
            arrivals.entry(likeness).or_default().push(row.arrived_at);
        }
        let mut at_server = Vec::new();
        for (made_at, Recorded { id, report }) in &self.made {
            let likeness: (_, String) =
                (report.location.position.map(|_| report.time), report.trigger_ids().join(","));
            let later = arrivals.get(&likeness).into_iter().flatten().filter(|at| *at > made_at);
            let pressed = report.is_alert().then(|| report.triggered_at.to_string());
            let is_it = |row: &&Row| {
                pressed.is_some()
                    && row.get("alertTime") == pressed.as_deref()
                    && row.get("trigger") == Some(&likeness.1)
            };
            let as_alarm = traccar.track.iter().filter(is_it).map(|row| &row.arrived_at);
            if let Some(at) = later.chain(as_alarm).min() {
                let way =
                    if *at > *made_at + SORTING { Disposition::History } else { Disposition::Live };
                self.common.account.arrived(*at, &id.to_string(), way, true);
                at_server.push(id.to_string());
            }
        }
        totals.alarms += traccar.alarms.len() as u64;
        self.common.close(at_server, in_store, |_| false, totals)
    }
}

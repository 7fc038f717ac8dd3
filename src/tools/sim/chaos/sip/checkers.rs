//! Shows the common checkers what happens over SIP, and adds:
//! `last-position`: the last report that the server took is not older than another that it took.
//! `truthful`: a report has the time and the place of one fix.
//! With an alert group, a press has reached the server only when its alarm has.

use std::collections::HashMap;
use std::time::Duration;

use super::alarm::Alarm;
use super::pipe::Segment;
use super::variant::Variant;
use crate::agent::Notice;
use crate::model::{Emergency, Fix, Recorded, ReportId, Timestamp};
use crate::protocol::sip::message::Message;
use crate::protocol::sip::tests::server;
use crate::protocol::sip::xml::ReportSeen;
use crate::tools::sim::account::Disposition;
use crate::tools::sim::chaos::checkers::{Answer, Call, Common, Handshakes};
use crate::tools::sim::chaos::plan::Plan;
use crate::tools::sim::chaos::totals::Totals;
use crate::tools::sim::network::{Quality, Transit};
use crate::tools::sim::scenario::Action;
use crate::tools::sim::server_fault::CallKind;
use crate::tools::sim::world::Observer;

/// Seeing that the flow is dead, a new connection, and a challenge. Meanwhile the link also carries the
/// REGISTER, the PUBLISH and the position, twice each for their challenges.
const RECONNECTING: Handshakes = Handshakes {
    round_trips: 4,
    refused_tries: 0,
    kbit: 80.0,
    is_datagram: false,
    requests_ahead: 0,
};
/// A strict server refuses the first try, and wants a REGISTER and a PUBLISH with their challenges.
const REGISTERING: Handshakes = Handshakes { round_trips: 9, refused_tries: 1, ..RECONNECTING };
/// An alarm has 1 kB more than a report, and the handshakes cost up to five copies of it.
const ALARM_KBIT: f64 = 40.0;
const POSITION_FOLLOWS: Duration = Duration::from_secs(15);
/// The coding's step, with a margin.
const PRECISION_M: f64 = 3.0;

/// The schema has no id for a report, so a server can tell two apart only by time and triggers.
type Likeness = (Timestamp, Vec<String>);

/// Reports that look alike, with when each was made, and when such a one arrived.
#[derive(Default)]
struct Alike {
    made: Vec<(Recorded, Duration)>,
    arrivals: Vec<Duration>,
    alarms: usize,
    /// Of the alarms, if the reports have any.
    acknowledged: usize,
}

struct Transaction {
    number: u64,
    began: Duration,
    likeness: Option<Likeness>,
    is_alert: bool,
    is_alarm: bool,
    is_answered: bool,
}

pub(super) struct Checkers {
    common: Common,
    variant: Variant,
    alarm: Alarm,
    reports: HashMap<Likeness, Alike>,
    discarded: Vec<ReportId>,
    /// By Via.
    transactions: HashMap<String, Transaction>,
    fixes: Vec<Fix>,
    /// Whether this run of the agent has had a fix, without which it has no position to send.
    has_fix: bool,
    newest_served: usize,
    /// Since when the last position is an old one, and the agent could have mended that.
    old_since: Option<Duration>,
}

impl Observer<Segment> for Checkers {
    fn on_fix(&mut self, now: Duration, fix: &Fix) {
        self.check_deadlines(now);
        self.fixes.push(*fix);
        self.has_fix = true;
    }

    fn on_action(&mut self, now: Duration, action: &Action) {
        self.check_deadlines(now);
        self.has_fix &= !matches!(action, Action::PowerCut | Action::Restart);
        if let (Action::Tell(event), true) = (action, self.variant.has_group) {
            self.alarm.on_event(now, event);
        }
        self.common.on_action(now, action);
    }

    fn on_quality(&mut self, now: Duration, quality: Quality) {
        self.check_deadlines(now);
        self.common.on_quality(now, quality);
    }

    fn on_notice(&mut self, now: Duration, notice: &Notice) {
        self.common.on_notice(now, notice);
        match notice {
            Notice::Created(recorded) => {
                let triggers = recorded.report.trigger_ids().into_iter().map(|it| it.to_string());
                let on_the_wire = triggers.filter(|it| it != "on-demand").collect();
                let likeness = (recorded.report.time, on_the_wire);
                if self.has_alarm(&likeness) {
                    self.alarm.on_made(now, recorded.id.to_string());
                }
                let alike = self.reports.entry(likeness).or_default();
                alike.made.push((Recorded::clone(recorded), now));
            }
            Notice::Discarded(id) => {
                self.alarm.on_discarded(&id.to_string());
                self.discarded.push(*id);
            }
        }
    }

    /// An alert shares its connection and its registration with all else, so any packet may be one
    /// that it needs.
    fn on_transit_end(&mut self, now: Duration, transit: &Transit<Segment>) {
        if !transit.is_delivered {
            self.common.on_lost(now, None);
        }
    }
}

impl Checkers {
    pub fn new(plan: &Plan, variant: Variant, is_narrated: bool) -> Self {
        let handshakes = if variant.is_strict { REGISTERING } else { RECONNECTING };
        let handshakes = Handshakes {
            is_datagram: !variant.transport.is_stream(),
            kbit: handshakes.kbit + if variant.has_group { ALARM_KBIT } else { 0.0 },
            ..handshakes
        };
        let mut common = Common::new(plan, handshakes, is_narrated);
        common.narrate(Duration::ZERO, format_args!("{variant:?}, {:?}", plan.setup.quality));
        common.on_action(Duration::ZERO, &Action::Restart);
        Self {
            common,
            variant,
            alarm: Alarm::default(),
            reports: HashMap::new(),
            discarded: Vec::new(),
            transactions: HashMap::new(),
            fixes: Vec::new(),
            has_fix: false,
            newest_served: 0,
            old_since: None,
        }
    }

    pub fn on_sent(&mut self, now: Duration, message: &Message) {
        let (via, number) = (message.header("Via").unwrap(), self.transactions.len() as u64);
        if message.method().is_some() && !self.transactions.contains_key(via) {
            let alarm = server::alarm_in(message);
            let (is_on, is_alarm) = (alarm.as_ref().map(|it| it.is_on), alarm.is_some());
            let report = alarm.map_or_else(|| server::report_in(message), |it| it.report);
            let is_alert = report.as_ref().is_some_and(server::is_alert);
            let likeness = report.map(|it| (it.time, it.trigger_ids));
            let method = message.method();
            self.common.narrate(
                now,
                format_args!("#{number} {method:?} {is_on:?} {likeness:?} {via:.28}"),
            );
            let sent = Transaction {
                number,
                began: now,
                likeness,
                is_alert,
                is_alarm,
                is_answered: false,
            };
            self.transactions.insert(via.into(), sent);
        }
    }

    pub fn on_arrival_at_agent(&mut self, now: Duration, message: &Message) {
        self.check_deadlines(now);
        let sent = self.transactions.get_mut(message.header("Via").unwrap());
        let Some(sent) = sent.filter(|sent| !sent.is_answered) else { return };
        sent.is_answered = true;
        let (number, is_acknowledgement) = (sent.number, message.is_success());
        self.common.narrate(now, format_args!("#{number} is answered {:?}", message.status()));
        let Transaction { began, is_alert, is_alarm, .. } = *sent;
        let likeness = sent.likeness.clone().filter(|it| is_alarm == self.has_alarm(it));
        let alike = likeness.and_then(|it| self.reports.get_mut(&it));
        let ids = alike.map_or(Vec::new(), |alike| {
            alike.acknowledged += usize::from(is_acknowledgement);
            let count = if is_acknowledgement { alike.acknowledged } else { usize::MAX };
            alike.first_ids(count, &self.discarded)
        });
        self.common.on_call(number, Call { began, ids, is_alert_alone: is_alert });
        let pause = message.seconds("Retry-After").map(|it| Duration::from_secs(it.into()));
        self.common.on_answer(now, number, Answer { is_acknowledgement, pause });
    }

    pub fn on_raised(&mut self, now: Duration, request: &Message, report: &ReportSeen) {
        self.check_deadlines(now);
        let Transaction { number, began, .. } = self.transactions[request.header("Via").unwrap()];
        self.common.narrate(now, format_args!("#{number} raises the alarm"));
        let likeness = (report.time, report.trigger_ids.clone());
        let is_press = self.has_alarm(&likeness);
        let Some(alike) = self.reports.get_mut(&likeness).filter(|_| is_press) else {
            return self.common.faults.push(format!("truthful: no press like {report:?} was made"));
        };
        alike.alarms += 1;
        let ids = alike.first_ids(alike.alarms, &self.discarded);
        self.alarm.on_raised(&ids);
        self.common.on_served(now, &Call { began, ids, is_alert_alone: true });
        self.note_position(now, report);
    }

    pub fn on_cancelled(&mut self, now: Duration, request: &Message) {
        self.check_deadlines(now);
        let Transaction { number, began, .. } = self.transactions[request.header("Via").unwrap()];
        self.common.narrate(now, format_args!("#{number} cancels the alarm"));
        self.common.faults.extend(self.alarm.on_cancelled(began));
    }

    pub fn on_served(&mut self, now: Duration, request: &Message, report: &ReportSeen) {
        self.check_deadlines(now);
        let Transaction { number, began, is_alert, .. } =
            self.transactions[request.header("Via").unwrap()];
        self.common.narrate(now, format_args!("#{number} is taken"));
        let mut ids = Vec::new();
        let likeness = (report.time, report.trigger_ids.clone());
        let has_alarm = self.has_alarm(&likeness);
        if let Some(alike) = self.reports.get_mut(&likeness) {
            alike.arrivals.push(now);
            ids =
                alike.first_ids(if has_alarm { 0 } else { alike.arrivals.len() }, &self.discarded);
        } else if report.trigger_ids != ["reconnected"] {
            self.common.faults.push(format!("truthful: no report like {report:?} was made"));
        }
        self.common.on_served(now, &Call { began, ids, is_alert_alone: is_alert });
        self.note_position(now, report);
    }

    fn has_alarm(&self, (_, triggers): &Likeness) -> bool {
        self.variant.has_group && triggers.iter().any(|it| it == Emergency::Alert.name())
    }

    /// A server may take the report in an alarm for the current position, as it does any other.
    fn note_position(&mut self, now: Duration, report: &ReportSeen) {
        let Some(position) = report.position else { return };
        let is_its =
            |fix: &Fix| fix.time == report.time && fix.position.distance_m(position) < PRECISION_M;
        let Some(index) = self.fixes.iter().rposition(is_its) else {
            let fault = format!("truthful: {report:?} is not what the receiver said");
            return self.common.faults.push(fault);
        };
        self.newest_served = self.newest_served.max(index);
        self.old_since = (index < self.newest_served).then_some(now);
    }

    pub fn check_deadlines(&mut self, now: Duration) {
        self.common.check_deadlines(now);
        let environment = &self.common.environment;
        let is_way_free =
            environment.takes(CallKind::Alert) && environment.is_on_network(now) == Some(true);
        self.common.faults.extend(self.alarm.check(now, is_way_free));
        if !self.has_fix || self.common.environment.is_on_network(now) != Some(true) {
            self.old_since = self.old_since.map(|_| now);
        }
        if let Some(since) = self.old_since.take_if(|since| now > *since + POSITION_FOLLOWS) {
            let fault = format!("last-position: it has been an old one since {since:?}");
            self.common.faults.push(fault);
        }
    }

    pub fn close(mut self, in_store: Vec<ReportId>, totals: &mut Totals) -> Vec<String> {
        if self.old_since.is_some() && self.has_fix {
            self.common.faults.push("last-position: in the end it is an old one".into());
        }
        self.common.faults.extend(self.alarm.close());
        let mut at_server = Vec::new();
        for Alike { made, arrivals, .. } in self.reports.values() {
            // Of reports that look alike, those are taken to have arrived that most need to have.
            let mut gone = Vec::from_iter(made.iter().filter(|(it, _)| !in_store.contains(&it.id)));
            gone.sort_by_key(|(it, at)| {
                self.discarded.contains(&it.id) || self.common.excuses.may_be_lost(&it.report, *at)
            });
            for ((Recorded { id, .. }, made_at), at) in gone.into_iter().zip(arrivals) {
                let is_late = *at > *made_at + POSITION_FOLLOWS;
                let way = if is_late { Disposition::History } else { Disposition::Live };
                self.common.account.arrived(*at, &id.to_string(), way, true);
                at_server.push(id.to_string());
            }
        }
        let keeps_history = !self.variant.replays;
        self.common.close(at_server, in_store, |it| keeps_history && !it.is_alert(), totals)
    }
}

impl Alike {
    /// One that a full store has dropped cannot be among those that arrived.
    fn first_ids(&self, count: usize, discarded: &[ReportId]) -> Vec<String> {
        let kept = self.made.iter().filter(|(it, _)| !discarded.contains(&it.id));
        kept.take(count).map(|(it, _)| it.id.to_string()).collect()
    }
}

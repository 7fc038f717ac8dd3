//! Gives what happens over SIP to the checkers `alert`, `current-last` and `accounted`, and adds:
//! `last-position`: the last report that the server took is not older than another that it took.
//! `truthful`: a report has the time and the place of one fix.
//! `drains`: in the end the store holds no alert, and with `history = "replay"` nothing.

use std::collections::HashMap;
use std::time::Duration;

use super::Variant;
use crate::agent::Notice;
use crate::model::{Event, Fix, Recorded, ReportId, Timestamp};
use crate::protocol::sip::message::Message;
use crate::protocol::sip::tests::server;
use crate::protocol::sip::xml::ReportSeen;
use crate::tools::sim::account::{Account, Disposition};
use crate::tools::sim::chaos::Totals;
use crate::tools::sim::chaos::checkers::accounted::Excuses;
use crate::tools::sim::chaos::checkers::alerts::{Alerts, Served};
use crate::tools::sim::chaos::checkers::environment::Environment;
use crate::tools::sim::chaos::plan::Plan;
use crate::tools::sim::network::Quality;
use crate::tools::sim::scenario::Action;
use crate::tools::sim::world::StoreContents;

/// Seeing that the flow is dead, a new connection, and a challenge.
const ROUND_TRIPS_TO_RECONNECT: u32 = 4;
/// A strict server's refusal, and then a REGISTER and a PUBLISH with their challenges.
const ROUND_TRIPS_TO_REGISTER: u32 = 5;
/// The REGISTER, the PUBLISH and the position, twice each for their challenges, and the alert again.
const RETURN_KBIT: f64 = 80.0;
const RETRY_INTERVAL: Duration = Duration::from_secs(4);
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
}

pub(super) struct Checkers {
    faults: Vec<String>,
    is_narrated: bool,
    variant: Variant,
    environment: Environment,
    longest_round_trip: Duration,
    alerts: Alerts,
    account: Account,
    excuses: Excuses,
    reports: HashMap<Likeness, Alike>,
    discarded: Vec<ReportId>,
    /// By Via: each transaction's number, and when it began.
    transactions: HashMap<String, (u64, Duration)>,
    fixes: Vec<Fix>,
    /// Whether this run of the agent has had a fix, without which it has no position to send.
    has_fix: bool,
    newest_served: usize,
    /// Since when the last position is an old one, and the agent could have mended that.
    old_since: Option<Duration>,
}

impl Checkers {
    pub fn new(plan: &Plan, variant: Variant, is_narrated: bool) -> Self {
        let checkers = Self {
            faults: Vec::new(),
            is_narrated,
            variant,
            environment: Environment::new(plan.setup.quality),
            longest_round_trip: plan.setup.quality.round_trip.max(Quality::default().round_trip),
            alerts: Alerts::default(),
            account: Account::default(),
            excuses: Excuses {
                has_small_store: plan.setup.agent.max_reports.is_some(),
                ..Excuses::default()
            },
            reports: HashMap::new(),
            discarded: Vec::new(),
            transactions: HashMap::new(),
            fixes: Vec::new(),
            has_fix: false,
            newest_served: 0,
            old_since: None,
        };
        checkers.narrate(Duration::ZERO, format_args!("{variant:?}, {:?}", plan.setup.quality));
        checkers
    }

    pub fn on_fix(&mut self, now: Duration, fix: &Fix) {
        self.check_deadlines(now);
        self.fixes.push(*fix);
        self.has_fix = true;
    }

    pub fn on_quality(&mut self, now: Duration, quality: Quality) {
        self.check_deadlines(now);
        self.narrate(now, format_args!("{quality:?}"));
        let change = self.environment.on_quality(now, quality);
        self.environment.set_up = self.set_up();
        self.alerts.on_change(now, change, &self.environment);
    }

    pub fn on_action(&mut self, now: Duration, action: &Action) {
        self.check_deadlines(now);
        self.narrate(now, format_args!("{action:?}"));
        self.excuses.power_cuts.extend(matches!(action, Action::PowerCut).then_some(now));
        self.has_fix &= !matches!(action, Action::PowerCut | Action::Restart);
        let change = self.environment.on_action(now, action);
        self.environment.set_up = self.set_up();
        self.alerts.on_change(now, change, &self.environment);
        if let Action::Tell(Event::Emergency(_)) = action {
            // On a flow that has long been sound, an alert needs no handshake at all.
            if self.environment.is_on_network(now) == Some(true) {
                self.environment.set_up = Duration::ZERO;
            }
            self.alerts.on_raised(now, &self.environment);
        }
    }

    pub fn on_notice(&mut self, now: Duration, notice: &Notice) {
        self.account.on_notice(now, notice);
        match notice {
            Notice::Created(recorded) => {
                let Recorded { id, report } = &**recorded;
                let triggers =
                    report.trigger_ids().iter().map(ToString::to_string).collect::<Vec<_>>();
                self.narrate(now, format_args!("{id} is made: {triggers:?} of {}", report.time));
                let on_the_wire = triggers.into_iter().filter(|it| it != "on-demand").collect();
                self.reports
                    .entry((report.time, on_the_wire))
                    .or_default()
                    .made
                    .push((Recorded::clone(recorded), now));
                if report.is_alert() {
                    self.alerts.on_made(&id.to_string());
                }
            }
            Notice::Discarded(id) => {
                self.discarded.push(*id);
                self.alerts.on_discarded(&id.to_string());
            }
        }
    }

    pub fn on_sent(&mut self, now: Duration, message: &Message) {
        let (via, number) = (message.header("Via").unwrap(), self.transactions.len() as u64);
        if message.method().is_some() && !self.transactions.contains_key(via) {
            self.transactions.insert(via.into(), (number, now));
            let report = server::report_in(message);
            self.alerts.on_call(now, number, report.as_ref().is_some_and(server::is_alert));
            let what = report.map(|it| (it.time.to_string(), it.trigger_ids));
            self.narrate(now, format_args!("#{number} {:?} {what:?} {via:.28}", message.method()));
        }
    }

    pub fn on_arrival_at_agent(&mut self, now: Duration, message: &Message) {
        let Some(&(number, began)) = self.transactions.get(message.header("Via").unwrap()) else {
            return;
        };
        self.check_deadlines(now);
        self.narrate(now, format_args!("#{number} is answered {:?}", message.status()));
        self.environment.on_answered(now - began);
        if let Some(seconds) = message.seconds("Retry-After") {
            self.environment.on_pause(now, Duration::from_secs(seconds.into()));
        }
        self.environment.set_up = self.set_up();
        self.alerts.on_answer(now, number, &self.environment);
    }

    pub fn on_served(&mut self, now: Duration, request: &Message, report: &ReportSeen) {
        self.check_deadlines(now);
        let (number, sent_at) = self.transactions[request.header("Via").unwrap()];
        self.narrate(now, format_args!("#{number} is taken"));
        let mut ids = Vec::new();
        if let Some(alike) = self.reports.get_mut(&(report.time, report.trigger_ids.clone())) {
            alike.arrivals.push(now);
            // One that a full store has dropped cannot be the one that arrived.
            let kept = alike.made.iter().filter(|(it, _)| !self.discarded.contains(&it.id));
            ids.extend(kept.take(alike.arrivals.len()).map(|(it, _)| it.id.to_string()));
        } else if report.trigger_ids != ["reconnected"] {
            self.faults.push(format!("truthful: no report like {report:?} was made"));
        }
        let served = Served { ids, is_alert_alone: server::is_alert(report), sent_at };
        self.alerts.on_served(now, &served, &self.environment);

        let Some(position) = report.position else { return };
        let is_its =
            |fix: &Fix| fix.time == report.time && fix.position.distance_m(position) < PRECISION_M;
        let Some(index) = self.fixes.iter().rposition(is_its) else {
            return self.faults.push(format!("truthful: {report:?} is not what the receiver said"));
        };
        self.newest_served = self.newest_served.max(index);
        self.old_since = (index < self.newest_served).then_some(now);
    }

    pub fn check_deadlines(&mut self, now: Duration) {
        self.faults.extend(self.alerts.check(now));
        if !self.has_fix || self.environment.is_on_network(now) != Some(true) {
            self.old_since = self.old_since.map(|_| now);
        }
        if let Some(since) = self.old_since.take_if(|since| now > *since + POSITION_FOLLOWS) {
            self.faults.push(format!("last-position: it has been an old one since {since:?}"));
        }
    }

    pub fn close(mut self, in_store: Vec<ReportId>, totals: &mut Totals) -> Vec<String> {
        if self.old_since.is_some() && self.has_fix {
            self.faults.push("last-position: in the end it is an old one".into());
        }
        let mut at_server = Vec::new();
        for Alike { made, arrivals } in self.reports.values() {
            // Of reports that look alike, those are taken to have arrived that most need to have.
            let mut gone = Vec::from_iter(made.iter().filter(|(it, _)| !in_store.contains(&it.id)));
            gone.sort_by_key(|(it, at)| {
                self.discarded.contains(&it.id) || self.excuses.may_be_lost(&it.report, *at)
            });
            for ((Recorded { id, .. }, made_at), at) in gone.into_iter().zip(arrivals) {
                let is_late = *at > *made_at + POSITION_FOLLOWS;
                let way = if is_late { Disposition::History } else { Disposition::Live };
                self.account.arrived(*at, &id.to_string(), way, true);
                at_server.push(id.to_string());
            }
        }
        let (entries, summary) = self.account.close(StoreContents { at_server, in_store });
        for entry in &entries {
            self.faults.extend(self.excuses.check(entry));
            let may_stay = !self.variant.replays && !entry.recorded.report.is_alert();
            if entry.disposition == Disposition::Stored && !may_stay {
                self.faults.push(format!("drains: {} is still stored", entry.recorded.id));
            }
        }
        totals.reports += summary.reports;
        totals.history += summary.history;
        totals.discarded += summary.discarded;
        totals.alert_delays.append(&mut self.alerts.delays);
        totals.late_alert_delays.append(&mut self.alerts.late_delays);
        self.faults
    }

    /// The agent times its waits by the slowest link that it has seen.
    fn set_up(&self) -> Duration {
        let round_trip = self.longest_round_trip.max(self.environment.slowest_answer);
        let registration = round_trip * ROUND_TRIPS_TO_REGISTER + RETRY_INTERVAL;
        let on_the_wire =
            Duration::from_secs_f64(RETURN_KBIT / self.environment.quality.kbit_per_s);
        round_trip * ROUND_TRIPS_TO_RECONNECT
            + registration * u32::from(self.variant.is_strict)
            + on_the_wire * u32::from(self.environment.is_fast())
    }

    fn narrate(&self, now: Duration, what: std::fmt::Arguments) {
        if self.is_narrated {
            println!("{now:9.3?} {what}");
        }
    }
}

//! The promises, judged from what went in and what came out: the fixes and events that were fed in,
//! the link, the server and the two stores. The agent is asked only when it made each report, and
//! which it discarded. Each fault begins with its checker's name.

pub(super) mod accounted;
pub(super) mod alerts;
mod configurations;
pub(super) mod environment;
mod history;
mod live;
mod triggers;
mod truthful;

use std::time::Duration;

use accounted::Excuses;
use alerts::{Alerts, Served};
use configurations::Configurations;
use environment::Environment;
use history::History;
use live::Live;
use triggers::Triggers;
use truthful::Truthful;

use super::Totals;
use super::plan::Plan;
use crate::agent::Notice;
use crate::model::{Event, Fix};
use crate::tools::sim::account::Account;
use crate::tools::sim::message::{Message, Side, Topic};
use crate::tools::sim::network::{Quality, Transit};
use crate::tools::sim::scenario::Action;
use crate::tools::sim::server_fault::CallKind;
use crate::tools::sim::world::{Observer, StoreContents};

pub(super) struct Checkers {
    faults: Vec<String>,
    /// Whether to print all that happens, for a seed that is run alone.
    is_narrated: bool,
    excuses: Excuses,
    /// The exchange of the agent's latest poll, until it ends. It ignores the answers to others.
    open_poll: Option<u64>,
    polled_calls: u64,
    account: Account,
    environment: Environment,
    configurations: Configurations,
    truthful: Truthful,
    history: History,
    alerts: Alerts,
    live: Live,
    triggers: Triggers,
}

impl Checkers {
    pub fn new(plan: &Plan, is_narrated: bool) -> Self {
        Self {
            faults: Vec::new(),
            is_narrated,
            excuses: Excuses {
                has_small_store: plan.setup.agent.max_reports.is_some(),
                ..Excuses::default()
            },
            open_poll: None,
            polled_calls: 0,
            account: Account::default(),
            environment: Environment::new(plan.setup.quality),
            configurations: Configurations::default(),
            truthful: Truthful::new(plan.start),
            history: History::default(),
            alerts: Alerts::default(),
            live: Live::default(),
            triggers: Triggers::default(),
        }
    }

    pub fn on_quality(&mut self, now: Duration, quality: Quality) {
        self.check_deadlines(now);
        self.narrate(now, format_args!("{quality:?}"));
        let change = self.environment.on_quality(now, quality);
        self.alerts.on_change(now, change, &self.environment);
        self.live.on_change(now, &self.environment);
    }

    /// The triggers' clock stops with the drive.
    pub fn on_drive_end(&mut self, now: Duration) {
        self.truthful.on_drive_end(now);
        self.triggers.stop();
    }

    pub fn close(mut self, contents: StoreContents, totals: &mut Totals) -> Vec<String> {
        let in_store = contents.in_store.len();
        if in_store > 0 {
            self.faults.push(format!("drains: {in_store} reports are still stored"));
        }
        let (reports, summary) = self.account.close(contents);
        self.excuses.has_forbidden_storing = self.configurations.has_forbidden_storing();
        self.faults.extend(reports.iter().filter_map(|entry| self.excuses.check(entry)));
        totals.reports += summary.reports;
        totals.history += summary.history;
        totals.discarded += summary.discarded;
        totals.duplicates += summary.duplicates;
        totals.polled_calls += self.polled_calls;
        totals.cancels += self.history.cancelled_midway;
        totals.live_judged += self.live.judged;
        totals.alert_delays.append(&mut self.alerts.delays);
        totals.late_alert_delays.append(&mut self.alerts.late_delays);
        self.faults
    }

    fn check_deadlines(&mut self, now: Duration) {
        self.faults.extend(self.alerts.check(now));
        self.faults.extend(self.live.check(now));
        let is_on_network = self.environment.is_on_network(now);
        self.faults.extend(self.triggers.check(now, is_on_network, &self.configurations));
    }

    fn narrate(&self, now: Duration, what: std::fmt::Arguments) {
        if self.is_narrated {
            println!("{now:9.3?} {what}");
        }
    }
}

impl Observer for Checkers {
    fn on_fix(&mut self, now: Duration, fix: &Fix) {
        self.check_deadlines(now);
        self.truthful.on_fix(now, fix);
        self.triggers.on_fix(now, fix, self.environment.is_on_network(now), &self.configurations);
    }

    fn on_action(&mut self, now: Duration, action: &Action) {
        self.check_deadlines(now);
        self.narrate(now, format_args!("{action:?}"));
        if matches!(action, Action::PowerCut) {
            self.excuses.power_cuts.push(now);
        }
        if matches!(action, Action::PowerCut | Action::Restart) {
            self.truthful.on_restart();
        }
        self.triggers.on_action(now, action);
        let change = self.environment.on_action(now, action);
        self.alerts.on_change(now, change, &self.environment);
        self.live.on_change(now, &self.environment);
        if let Action::Tell(Event::Emergency(_)) = action {
            self.alerts.on_raised(now, &self.environment);
        }
    }

    fn on_notice(&mut self, now: Duration, notice: &Notice) {
        self.account.on_notice(now, notice);
        match notice {
            Notice::Created(recorded) => {
                let id = recorded.id.to_string();
                self.narrate(
                    now,
                    format_args!("{id} is made: {:?}", recorded.report.trigger_ids()),
                );
                self.check_deadlines(now);
                self.triggers.on_report(now);
                if recorded.report.is_alert() {
                    self.alerts.on_made(&id);
                } else if self.environment.is_on_network(now) == Some(true)
                    && !self.configurations.may_be_cancelled()
                {
                    self.live.on_made(now, &id, &self.environment);
                }
                self.truthful.on_made(now, id);
            }
            Notice::Discarded(id) => self.alerts.on_discarded(&id.to_string()),
        }
    }

    fn on_sent(&mut self, message: &Message) {
        if message.from == Side::Agent && message.is_call() && message.topic != Topic::Poll {
            let is_alert = CallKind::of(message) == CallKind::Alert;
            self.alerts.on_call(message.sent_at, message.exchange, is_alert);
        }
        if message.topic == Topic::Poll && message.from == Side::Agent {
            self.open_poll = Some(message.exchange);
        }
        if message.topic == Topic::Registration && message.from == Side::Agent {
            self.configurations.on_registration(message);
            self.environment.may_be_cancelled = self.configurations.may_be_cancelled();
        }
        let Some(location) = message.location() else { return };
        let at = |fault| format!("{fault}, at {:?}", message.sent_at);
        let faults = (self.truthful.check(&location).into_iter())
            .chain(self.history.on_sent(message, &location, &self.truthful))
            .chain(self.live.on_sent(message, &location, &self.truthful));
        self.faults.extend(faults.map(at));
    }

    fn on_transit_end(&mut self, now: Duration, Transit { message, is_delivered }: &Transit) {
        if self.is_narrated {
            let Message { exchange, sent_at, from, topic, .. } = message;
            let fate = if *is_delivered { "arrives" } else { "is lost" };
            let (status, body) =
                (message.status(), String::from_utf8_lossy(&message.body()).into_owned());
            self.narrate(
                now,
                format_args!(
                    "#{exchange} {topic:?} {status:?} from {from:?} of {sent_at:.3?} {fate}: {body}"
                ),
            );
        }
        if !is_delivered || message.from == Side::Agent {
            return;
        }
        if message.is_polled_call() && self.open_poll != Some(message.exchange) {
            return;
        }
        self.polled_calls += u64::from(message.is_polled_call());
        self.check_deadlines(now);
        self.history.on_arrival_at_agent(message);
        self.environment.on_arrival_at_agent(now, message);
        self.alerts.on_answer(now, message.exchange, &self.environment);
        let is_new =
            message.topic == Topic::Configuration && self.configurations.on_arrival(message);
        self.environment.may_be_cancelled = self.configurations.may_be_cancelled();
        if is_new {
            self.triggers.on_configuration(now);
            self.alerts.on_change(now, None, &self.environment);
        }
    }

    fn on_served(&mut self, now: Duration, message: &Message) {
        let Some(location) = message.location() else { return };
        self.check_deadlines(now);
        self.account.delivered(now, message, &location);
        let in_page = location.location_history_data.iter().flatten().map(|event| &event.ext.id);
        let served = Served {
            ids: in_page.chain([&location.ext.id]).flatten().cloned().collect(),
            is_alert_alone: CallKind::of_location(&location) == CallKind::Alert,
            sent_at: message.sent_at,
        };
        self.alerts.on_served(now, &served, &self.environment);
    }

    fn on_call_ended(&mut self, exchange: u64, took: Option<Duration>) {
        self.live.on_call_ended(exchange);
        self.open_poll.take_if(|open| *open == exchange);
        if let Some(took) = took {
            self.environment.on_answered(took);
        }
    }
}

//! The checkers that every protocol has. They judge from what went in and what came out: the fixes
//! and events that were fed in, the link, the server and the two stores. The agent is asked only when
//! it made each report, and which it discarded. Each fault begins with its checker's name.

mod accounted;
mod alerts;
mod allowance;
mod environment;

use std::collections::HashMap;
use std::time::Duration;

use accounted::Excuses;
use alerts::Alerts;
pub(super) use alerts::{Answer, Call};
use environment::Change;
pub(super) use environment::{Environment, Handshakes};

use super::plan::Plan;
use super::totals::Totals;
use crate::agent::Notice;
use crate::model::{Event, Report, ReportId};
use crate::tools::sim::account::Account;
use crate::tools::sim::network::Quality;
use crate::tools::sim::scenario::Action;
use crate::tools::sim::summary::Summary;

pub(super) struct Common {
    pub faults: Vec<String>,
    /// Whether to print all that happens, for a seed that is run alone.
    pub is_narrated: bool,
    pub excuses: Excuses,
    pub account: Account,
    pub environment: Environment,
    alerts: Alerts,
    /// The agent's calls in flight, by number. A poll is none.
    calls: HashMap<u64, Call>,
}

impl Common {
    pub fn new(plan: &Plan, handshakes: Handshakes, is_narrated: bool) -> Self {
        let has_small_store = plan.setup.agent.max_reports.is_some();
        Self {
            faults: Vec::new(),
            is_narrated,
            excuses: Excuses { has_small_store, ..Excuses::default() },
            account: Account::default(),
            environment: Environment::new(plan.setup.quality, handshakes),
            alerts: Alerts::default(),
            calls: HashMap::new(),
        }
    }

    pub fn on_action(&mut self, now: Duration, action: &Action) {
        self.narrate(now, format_args!("{action:?}"));
        self.excuses.power_cuts.extend(matches!(action, Action::PowerCut).then_some(now));
        if let Some(change) = self.environment.on_action(now, action) {
            self.alerts.on_change(now, change, &self.environment);
        }
        match action {
            Action::Tell(Event::Emergency(_)) => self.alerts.on_raised(now, &self.environment),
            Action::PowerCut | Action::Restart => self.calls.clear(),
            _ => {}
        }
    }

    pub fn on_quality(&mut self, now: Duration, quality: Quality) {
        self.narrate(now, format_args!("{quality:?}"));
        self.environment.on_quality(now, quality);
        self.alerts.on_change(now, Change::Interruption, &self.environment);
    }

    pub fn set_may_be_cancelled(&mut self, now: Duration, may_be_cancelled: bool) {
        if std::mem::replace(&mut self.environment.may_be_cancelled, may_be_cancelled)
            != may_be_cancelled
        {
            self.alerts.on_change(now, Change::Other, &self.environment);
        }
    }

    pub fn on_notice(&mut self, now: Duration, notice: &Notice) {
        self.account.on_notice(now, notice);
        match notice {
            Notice::Created(recorded) => {
                let (id, report) = (recorded.id, &recorded.report);
                let (triggers, time) = (report.trigger_ids(), report.time);
                self.narrate(now, format_args!("{id} is made: {triggers:?} of {time}"));
                if report.is_alert() {
                    self.alerts.on_made(id.to_string());
                }
            }
            Notice::Discarded(id) => self.alerts.on_discarded(&id.to_string()),
        }
    }

    pub fn on_call(&mut self, number: u64, call: Call) {
        self.calls.insert(number, call);
    }

    pub fn on_call_ended(&mut self, number: u64) {
        self.calls.remove(&number);
    }

    /// The link has lost the request or the answer of this call, or a packet that any call may need.
    pub fn on_lost(&mut self, now: Duration, number: Option<u64>) {
        let is_a_try = |number| self.calls.get(&number).is_some_and(|it| self.alerts.are_in(it));
        if self.environment.is_lossy() && number.is_none_or(is_a_try) {
            self.check_deadlines(now);
            self.alerts.on_change(now, Change::Loss, &self.environment);
        }
    }

    pub fn on_served(&mut self, now: Duration, call: &Call) {
        self.alerts.on_served(now, call, &self.environment);
    }

    pub fn on_answer(&mut self, now: Duration, number: u64, answer: Answer) {
        let Some(call) = self.calls.remove(&number) else { return };
        self.environment.on_answer(now, now - call.began, answer.pause);
        let tries = self.calls.values().filter(|it| self.alerts.are_in(it));
        let tried_at = tries.map(|it| it.began).fold(call.began, Duration::max);
        self.alerts.on_answer(now, &call, answer, tried_at, &self.environment);
    }

    pub fn check_deadlines(&mut self, now: Duration) {
        self.faults.extend(self.alerts.check(now));
    }

    /// `drains`: in the end the store holds only what `may_stay`.
    pub fn close(
        mut self,
        at_server: Vec<String>,
        in_store: Vec<ReportId>,
        may_stay: impl Fn(&Report) -> bool,
        totals: &mut Totals,
    ) -> Vec<String> {
        let (entries, duplicates) = self.account.close(at_server, in_store.clone());
        let summary = Summary::of(&entries, duplicates);
        let stored = entries.iter().filter(|it| in_store.contains(&it.recorded.id));
        let left = stored.filter(|it| !may_stay(&it.recorded.report)).count();
        self.faults.extend((left > 0).then(|| format!("drains: {left} reports are still stored")));
        self.faults.extend(entries.iter().filter_map(|entry| self.excuses.check(entry)));
        totals.reports += summary.reports;
        totals.history += summary.history;
        totals.discarded += summary.discarded;
        totals.duplicates += summary.duplicates;
        totals.alert_delays.append(&mut self.alerts.delays);
        totals.late_alert_delays.append(&mut self.alerts.late_delays);
        self.faults
    }

    pub fn narrate(&self, now: Duration, what: std::fmt::Arguments) {
        if self.is_narrated {
            println!("{now:9.3?} {what}");
        }
    }
}

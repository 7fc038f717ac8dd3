//! Shows the checkers what happens over TS 24.283.

use std::time::Duration;

use http::StatusCode;
use http::header::RETRY_AFTER;

use super::alarms::Alarms;
use super::belief::Belief;
use super::configurations::Configurations;
use super::history::History;
use super::live::Live;
use super::triggers::Triggers;
use super::truthful::Truthful;
use crate::agent::Notice;
use crate::model::{Event, Fix, ReportId};
use crate::protocol::http::Agent;
use crate::protocol::http::wire::information::Alarm;
use crate::protocol::http::wire::location::UeLocation;
use crate::protocol::http::wire::poll::Query;
use crate::server::Server;
use crate::support::exchange;
use crate::tools::sim::chaos::checkers::{Answer, Call, Common, Handshakes};
use crate::tools::sim::chaos::plan::Plan;
use crate::tools::sim::chaos::totals::Totals;
use crate::tools::sim::message::{Content, Message, Topic};
use crate::tools::sim::network::{Quality, Side, Transit};
use crate::tools::sim::scenario::Action;
use crate::tools::sim::server_fault::CallKind;
use crate::tools::sim::world::Observer;
use crate::tools::sim::world::http::HttpObserver;

pub(super) struct Checkers {
    common: Common,
    /// The exchange of the agent's latest poll, until it ends. The agent ignores the answers to others.
    open_poll: Option<u64>,
    polled_calls: u64,
    configurations: Configurations,
    truthful: Truthful,
    history: History,
    live: Live,
    triggers: Triggers,
    alarms: Alarms,
    belief: Belief,
}

impl Checkers {
    pub fn new(plan: &Plan, is_narrated: bool) -> Self {
        Self {
            common: Common::new(plan, Handshakes::default(), is_narrated),
            open_poll: None,
            polled_calls: 0,
            configurations: Configurations::default(),
            truthful: Truthful::new(plan.start),
            history: History::default(),
            live: Live::default(),
            triggers: Triggers::default(),
            alarms: Alarms::default(),
            belief: Belief::default(),
        }
    }

    /// The triggers' clock stops with the drive.
    pub fn on_drive_end(&mut self, now: Duration) {
        self.truthful.on_drive_end(now);
        self.triggers.stop();
    }

    /// The faults have stopped, and the server has had time to ask.
    pub fn on_calm(&mut self, is_emergency: bool) {
        let is_cancelled = self.configurations.may_be_cancelled();
        self.common.faults.extend(self.belief.check_agrees(is_emergency, is_cancelled));
    }

    pub fn close(
        mut self,
        at_server: Vec<String>,
        alarms: &[Alarm],
        in_store: Vec<ReportId>,
        totals: &mut Totals,
    ) -> Vec<String> {
        self.alarms.on_taken(&at_server);
        self.common.faults.extend(self.alarms.check(alarms));
        totals.alarms += alarms.len() as u64;
        totals.overtaken += self.belief.overtaken;
        totals.polled_calls += self.polled_calls;
        totals.cancels += self.history.cancelled_midway;
        totals.live_judged += self.live.judged;
        self.common.excuses.has_forbidden_storing = self.configurations.has_forbidden_storing();
        self.common.close(at_server, in_store, |_| false, totals)
    }

    fn check_deadlines(&mut self, now: Duration) {
        self.common.check_deadlines(now);
        let is_on_network = self.common.environment.is_on_network(now);
        self.common.faults.extend(self.live.check(now));
        self.common.faults.extend(self.triggers.check(now, is_on_network, &self.configurations));
    }

    fn on_arrival_at_agent(&mut self, now: Duration, message: &Message) {
        if message.is_polled_call() && self.open_poll != Some(message.exchange) {
            return;
        }
        self.polled_calls += u64::from(message.is_polled_call());
        self.check_deadlines(now);
        self.history.on_arrival_at_agent(message);
        if let Content::Response(response) = &message.content {
            let pause = exchange::header(response.headers(), &RETRY_AFTER)
                .filter(|_| [429, 503].contains(&response.status().as_u16()))
                .map(|seconds| Duration::from_secs(seconds.parse().unwrap()));
            let is_acknowledgement = response.status() == StatusCode::CREATED;
            self.common.on_answer(now, message.exchange, Answer { is_acknowledgement, pause });
        }
        let is_new =
            message.topic == Topic::Configuration && self.configurations.on_arrival(message);
        self.common.set_may_be_cancelled(now, self.configurations.may_be_cancelled());
        if is_new {
            self.triggers.on_configuration(now);
        }
    }
}

impl Observer<Message> for Checkers {
    fn on_fix(&mut self, now: Duration, fix: &Fix) {
        self.check_deadlines(now);
        self.truthful.on_fix(now, fix);
        self.belief.on_fix(now, fix);
        let is_on_network = self.common.environment.is_on_network(now);
        self.triggers.on_fix(now, fix, is_on_network, &self.configurations);
    }

    fn on_action(&mut self, now: Duration, action: &Action) {
        self.check_deadlines(now);
        if matches!(action, Action::PowerCut | Action::Restart) {
            self.truthful.on_restart(matches!(action, Action::Restart));
            self.belief.on_restart();
        }
        if matches!(action, Action::Tell(Event::Emergency(_) | Event::EmergencyEnd)) {
            self.belief.on_emergency_change(now);
        }
        self.triggers.on_action(now, action);
        self.common.on_action(now, action);
        self.live.on_change(now, &self.common.environment);
    }

    fn on_quality(&mut self, now: Duration, quality: Quality) {
        self.check_deadlines(now);
        self.common.on_quality(now, quality);
        self.live.on_change(now, &self.common.environment);
    }

    fn on_notice(&mut self, now: Duration, notice: &Notice) {
        self.common.on_notice(now, notice);
        let Notice::Created(recorded) = notice else { return };
        self.check_deadlines(now);
        self.triggers.on_report(now);
        let (id, environment) = (recorded.id.to_string(), &self.common.environment);
        if !recorded.report.is_alert()
            && environment.is_on_network(now) == Some(true)
            && !environment.may_be_cancelled
        {
            self.live.on_made(now, &id, environment);
        }
        if recorded.report.is_alert() {
            self.alarms.on_pressed(id.clone());
        }
        self.belief.on_made(id.clone());
        self.truthful.on_made(now, id);
    }

    fn on_transit_end(
        &mut self,
        now: Duration,
        Transit { message, is_delivered }: &Transit<Message>,
    ) {
        if self.common.is_narrated {
            let Message { exchange, sent_at, from, topic, .. } = message;
            let fate = if *is_delivered { "arrives" } else { "is lost" };
            let (status, body) = (message.status(), message.body());
            let body = String::from_utf8_lossy(&body);
            let what = format!("#{exchange} {topic:?} {status:?} from {from:?} of {sent_at:.3?}");
            self.common.narrate(now, format_args!("{what} {fate}: {body}"));
        }
        if !is_delivered {
            self.common.on_lost(now, Some(message.exchange));
        } else if message.from == Side::Server {
            self.on_arrival_at_agent(now, message);
        }
    }
}

impl HttpObserver for Checkers {
    fn on_sent(&mut self, message: &Message) {
        let (now, location) = (message.sent_at, message.location());
        if message.from == Side::Agent && message.topic == Topic::Poll {
            self.open_poll = Some(message.exchange);
        } else if message.from == Side::Agent && message.is_call() {
            let ids = location.iter().flat_map(|location| ids_in(location)).collect();
            let is_alert_alone = CallKind::of(message) == CallKind::Alert;
            self.common.on_call(message.exchange, Call { began: now, ids, is_alert_alone });
        }
        if message.topic == Topic::Registration && message.from == Side::Agent {
            self.configurations.on_registration(message);
        }
        let Some(location) = location else { return };
        self.belief.on_sent((message.exchange, now), answered_call(message));
        let faults = (self.truthful.check(&location).into_iter())
            .chain(self.history.on_sent(message, &location, &self.truthful))
            .chain(self.live.on_sent(message, &location, &self.truthful));
        self.common.faults.extend(faults.map(|fault| format!("{fault}, at {now:?}")));
    }

    fn on_served(&mut self, now: Duration, message: &Message) {
        let Some(location) = message.location() else { return };
        self.check_deadlines(now);
        self.common.account.delivered(now, message, &location);
        let is_alert_alone = CallKind::of_location(&location) == CallKind::Alert;
        let call = Call { began: message.sent_at, ids: ids_in(&location), is_alert_alone };
        self.common.on_served(now, &call);
        let is_taken = message.is_call() && message.topic != Topic::Poll;
        self.belief.on_served((message.exchange, message.sent_at), &location, is_taken);
        if is_taken {
            self.alarms.on_taken(&call.ids);
        }
    }

    fn on_idle(&mut self, now: Duration, _: &Agent, server: &Server) {
        let faults = [self.alarms.check(&server.open_alarms()), self.belief.check(server.belief())];
        self.common
            .faults
            .extend(faults.into_iter().flatten().map(|it| format!("{it}, at {now:?}")));
    }

    fn on_call_ended(&mut self, exchange: u64) {
        self.common.on_call_ended(exchange);
        self.live.on_call_ended(exchange);
        self.open_poll.take_if(|open| *open == exchange);
    }
}

/// The name of the call whose answer a poll carries.
fn answered_call(message: &Message) -> Option<String> {
    let Content::Request(request) = &message.content else { return None };
    Some(Query::of(request.uri()).ok()?.answers?.0)
}

fn ids_in(location: &UeLocation) -> Vec<String> {
    let in_page = location.location_history_data.iter().flatten().map(|event| &event.ext.id);
    in_page.chain([&location.ext.id]).flatten().cloned().collect()
}

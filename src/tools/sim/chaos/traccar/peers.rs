//! The Traccar agent and the stand-in, with requests over the simulated link.

use std::collections::BTreeMap;
use std::time::Duration;

use super::checkers::Checkers;
use super::message::{Content, Message};
use crate::agent::{Core, Lane, Now};
use crate::model::{Configuration, Event};
use crate::protocol::http::wire::ConfigurationDocument;
use crate::protocol::http::wire::request::LocationRequest;
use crate::protocol::traccar::Agent;
use crate::protocol::traccar::tests::settings;
use crate::protocol::traccar::tests::stand_in::{Row, StandIn};
use crate::support::exchange::{Call, CallError, Outcome};
use crate::tools::sim::chaos::plan::Plan;
use crate::tools::sim::network::{Condition, Packet};
use crate::tools::sim::server_fault::{self, CallKind, WrongAnswer};
use crate::tools::sim::world::{self, Peers, WorldError};

type Scene = world::Scene<Message, Checkers>;

pub(super) struct Traccar {
    pub stand_in: StandIn,
    reporting: Configuration,
    max_reports: Option<u64>,
    /// Absent only in the instant of a restart.
    agent: Option<Agent>,
    /// Each with the time at which it is given up.
    exchanges: BTreeMap<u64, (Call, Duration)>,
}

impl Peers<Checkers> for Traccar {
    type Packet = Message;

    fn core(&mut self) -> &mut Core {
        self.agent().core_mut()
    }

    fn start_agent(&mut self, scene: &mut Scene) -> Result<(), WorldError> {
        (self.agent, self.exchanges) = Default::default();
        let mut settings = settings(&scene.store_path(), self.reporting.clone(), scene.rng.u64(..));
        settings.core.max_reports = self.max_reports.unwrap_or(settings.core.max_reports);
        self.agent = Some(Agent::open(settings, scene.agent_now()).unwrap());
        Ok(())
    }

    fn stop_agent(&mut self, now: Now) {
        self.core().stop(now);
    }

    /// The stand-in keeps its buffer. The real one would lose it, which no agent can know.
    fn start_server(&mut self, scene: &mut Scene) -> Result<(), WorldError> {
        scene.network.cut(scene.now, |message| !message.is_request());
        Ok(())
    }

    fn tell_agent(&mut self, now: Now, event: Event) {
        self.agent().handle_event(now, event);
    }

    fn ask_agent(&mut self, _: &mut Scene, _: &LocationRequest) {
        unreachable!("Traccar asks nothing");
    }

    fn configure_agent(
        &mut self,
        _: &mut Scene,
        _: &ConfigurationDocument,
    ) -> Result<(), WorldError> {
        unreachable!("Traccar configures nothing");
    }

    fn deadline(&mut self, _: Now) -> Option<Duration> {
        let timeout = self.exchanges.values().map(|(_, at)| *at).min();
        [timeout, self.agent().deadline(), self.stand_in.deadline()].into_iter().flatten().min()
    }

    fn advance(&mut self, scene: &mut Scene) {
        self.stand_in.advance(scene.agent_now());
        scene.observer.on_shown(scene.now, &self.stand_in);
        while let Some(exchange) = self.exchange_to_give_up(scene.now) {
            scene.network.cut(scene.now, |message| message.exchange == exchange);
            self.end(scene, exchange, &Err(CallError::Timeout));
        }
        while let Some(call) = self.agent().poll_call(scene.agent_now()) {
            scene.pass_on_notices(self.core());
            self.send(scene, call);
        }
        scene.pass_on_notices(self.core());
    }

    fn receive(&mut self, scene: &mut Scene, Message { exchange, content, .. }: Message) {
        match content {
            Content::Request(call, kind) => {
                let content = Content::Answer(self.serve(scene, exchange, &call, kind));
                let number = scene.next_packet_number();
                scene.network.send(scene.now, Message { number, exchange, content });
            }
            Content::Answer(outcome) => self.end(scene, exchange, &outcome),
        }
        self.advance(scene);
    }

    fn is_busy(&mut self, _: &Scene) -> bool {
        !self.core().is_idle()
    }

    fn keeps_alive(&self) -> bool {
        false
    }
}

impl Traccar {
    pub fn new(plan: &Plan) -> Self {
        Self {
            stand_in: StandIn::new(),
            reporting: Configuration {
                is_cancelled: false,
                ..plan.setup.reporting.read_leniently().0
            },
            max_reports: plan.setup.agent.max_reports.map(u64::from),
            agent: None,
            exchanges: BTreeMap::new(),
        }
    }

    pub fn stores_nothing(&self) -> bool {
        self.reporting.stores_nothing
    }

    fn agent(&mut self) -> &mut Agent {
        self.agent.as_mut().expect("the agent is running")
    }

    /// Like `lmc run`, gives up the other tries of an alert that has been acknowledged.
    fn exchange_to_give_up(&self, now: Duration) -> Option<u64> {
        let agent = self.agent.as_ref()?;
        let is_over = |(call, at): &(Call, Duration)| *at <= now || !agent.is_wanted(call.id);
        self.exchanges.iter().find(|(_, it)| is_over(it)).map(|(exchange, _)| *exchange)
    }

    fn send(&mut self, scene: &mut Scene, call: Call) {
        let kind = match self.agent().lane_of(call.id) {
            Some(Lane::Alert { .. }) => CallKind::Alert,
            Some(Lane::Page) => CallKind::History,
            _ => CallKind::Live,
        };
        let exchange = scene.packets + 1;
        let (row, is_repeat) =
            (Row::read(scene.agent_now(), &call.url), call.needs_new_connection && !call.is_alert);
        scene.observer.on_sent(exchange, kind, &row, is_repeat);
        for _ in 0..=u8::from(scene.network.duplicates()) {
            let content = Content::Request(call.clone().into(), kind);
            let number = scene.next_packet_number();
            scene.network.send(scene.now, Message { number, exchange, content });
        }
        let deadline = scene.now + call.timeout;
        self.exchanges.insert(exchange, (call, deadline));
        if scene.network.condition() == Condition::Down {
            self.end(scene, exchange, &Err(CallError::Failed("no route".into())));
        }
    }

    fn serve(&mut self, scene: &mut Scene, exchange: u64, call: &Call, kind: CallKind) -> Outcome {
        let command = match scene.wrong_answer_to(kind) {
            Some(&WrongAnswer::Status { status, retry_after, body }) => {
                return Ok(server_fault::refusal(status, retry_after, body));
            }
            Some(WrongAnswer::Close) => return Err(CallError::Closed),
            Some(WrongAnswer::CloseIdle) if !call.needs_new_connection => {
                return Err(CallError::Closed);
            }
            Some(WrongAnswer::Body(command)) => command,
            _ => "",
        };
        let answer = self.stand_in.answer(scene.agent_now(), &call.url).map(|_| command.into());
        scene.observer.on_served(scene.now, exchange);
        Ok(answer)
    }

    fn end(&mut self, scene: &mut Scene, exchange: u64, outcome: &Outcome) {
        let Some((call, _)) = self.exchanges.remove(&exchange) else { return };
        self.agent().handle_outcome(scene.agent_now(), call.id, outcome);
        scene.observer.on_ended(scene.now, exchange, outcome, self.core());
    }
}

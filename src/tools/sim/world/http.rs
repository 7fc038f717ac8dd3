//! The real agent and the real server over TS 24.283: carries each one's calls over the link, and
//! their outcomes back.

use std::cell::OnceCell;
use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use http::header::{AUTHORIZATION, CONTENT_ENCODING};
use http::{HeaderValue, Version};

use super::scene::{self, Observer, Peers, WorldError, fault};
use crate::agent::store::Durability;
use crate::agent::{Core, Now};
use crate::model::Event;
use crate::protocol::http::wire::ConfigurationDocument;
use crate::protocol::http::wire::request::LocationRequest;
use crate::protocol::http::{Agent, Settings};
use crate::server::{self, Server, Ticket};
use crate::support::exchange::{Call, CallError, CallId, Outcome, Response, Traffic};
use crate::tools::sim::message::{Content, Message, Topic};
use crate::tools::sim::network::{Condition, Side, Transit};
use crate::tools::sim::scenario::Setup;
use crate::tools::sim::server_fault::{self, CallKind, WrongAnswer};

const TOKEN: &str = "simulated";
const DEVICE: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);

type Scene<O> = scene::Scene<Message, O>;

pub(in crate::tools::sim) trait HttpObserver: Observer<Message> {
    fn on_sent(&mut self, _message: &Message) {}
    /// A message of the agent's has reached the server, and no fault keeps the server from reading it.
    fn on_served(&mut self, _now: Duration, _message: &Message) {}
    /// A call has been answered or given up.
    fn on_call_ended(&mut self, _exchange: u64) {}
    /// Called once the agent has sent all that it wants to.
    fn on_idle(&mut self, _now: Duration, _agent: &Agent, _server: &Server) {}
}

pub(in crate::tools::sim) struct Http {
    setup: Setup,
    /// Absent only in the instant of a restart, as each holds a lock on its store.
    agent: Option<Agent>,
    server: Option<Server>,
    exchanges: BTreeMap<u64, Pending>,
    held_polls: BTreeMap<Ticket, HeldPoll>,
    checks_silent_devices: bool,
    /// Whether the agent's calls share connections, by the rule that `lmc run` has for HTTP/2.
    is_http2: bool,
}

struct Pending {
    caller: Side,
    call: CallId,
    is_on_new_connection: bool,
    is_poll: bool,
    traffic: Traffic,
    connection: Option<u64>,
    /// Its connection takes no further call.
    is_retired: bool,
    deadline: Duration,
}

/// A poll that the server holds.
struct HeldPoll {
    exchange: u64,
    /// What a fault puts in place of the answer's body.
    wrong_body: Option<&'static str>,
}

impl<O: HttpObserver> Peers<O> for Http {
    type Packet = Message;

    fn core(&mut self) -> &mut Core {
        self.agent().core_mut()
    }

    fn start_agent(&mut self, scene: &mut Scene<O>) -> Result<(), WorldError> {
        self.forget_calls_of(scene, Side::Agent);
        self.agent = None;
        let mut settings = Settings {
            durability: Durability::Unsynced,
            keeps_notices: true,
            compress_reports: true,
            ..self.setup.agent.settings(scene.store_path())
        };
        if self.setup.is_behind_nat {
            settings.callback_root = Settings::NO_CALLBACKS.parse().map_err(fault)?;
        }
        scene.rng.fill(&mut settings.entropy);
        self.agent = Some(Agent::open(settings, scene.agent_now()).map_err(fault)?);
        Ok(())
    }

    fn stop_agent(&mut self, now: Now) {
        self.agent().stop(now);
    }

    fn start_server(&mut self, scene: &mut Scene<O>) -> Result<(), WorldError> {
        scene.network.cut(scene.now, |message| message.from == Side::Server);
        self.forget_calls_of(scene, Side::Server);
        for poll in std::mem::take(&mut self.held_polls).into_values() {
            self.answer(scene, Side::Server, poll.exchange, Topic::Poll, Content::Closed);
        }
        self.server = None;
        let Setup { agent, reporting, fetch_history, .. } = &self.setup;
        let reporting = Some(reporting.clone());
        let settings = server::Settings {
            checks_silent_devices: self.checks_silent_devices,
            ..server::Settings::for_one_device(agent.user(), TOKEN, reporting, *fetch_history)
        };
        let (store, seed) = (scene.folder.path().join("lms.db"), scene.rng.u64(..));
        self.server = Some(Server::open(settings, &store, false, seed).map_err(fault)?);
        Ok(())
    }

    fn tell_agent(&mut self, now: Now, event: Event) {
        if matches!(event, Event::LinkUp | Event::ModemRegistered) {
            // Like `lmc run`, trusts no connection of the old network.
            self.exchanges.values_mut().for_each(|pending| pending.is_retired = true);
        }
        self.agent().handle_event(now, event);
    }

    fn ask_agent(&mut self, scene: &mut Scene<O>, request: &LocationRequest) {
        self.server().ask_device(server_now(scene), request.clone());
    }

    fn configure_agent(
        &mut self,
        scene: &mut Scene<O>,
        document: &ConfigurationDocument,
    ) -> Result<(), WorldError> {
        let now = server_now(scene);
        if self.setup.agent.is_target_of(document) {
            return self.server().configure_device(now, document.clone()).map_err(fault);
        }
        self.server().push_to_device(now, document);
        Ok(())
    }

    fn deadline(&mut self, _: Now) -> Option<Duration> {
        let timeouts = self.exchanges.values().map(|pending| pending.deadline).min();
        let deadlines = [timeouts, self.agent().uptime_deadline(), self.server().deadline()];
        deadlines.into_iter().flatten().min()
    }

    fn advance(&mut self, scene: &mut Scene<O>) {
        if self.server().deadline().is_some_and(|deadline| deadline <= scene.now) {
            self.server().handle_timeout(server_now(scene));
        }
        while let Some((&exchange, _)) =
            self.exchanges.iter().find(|(_, pending)| pending.deadline <= scene.now)
        {
            self.give_up(scene, exchange);
        }
        self.send_calls(scene);
    }

    fn receive(&mut self, scene: &mut Scene<O>, message: Message) {
        if let Some(answer) = self.deliver(scene, message) {
            scene.network.send(scene.now, answer);
        }
        self.give_up_needless_calls(scene);
        self.send_calls(scene);
    }

    fn is_busy(&mut self, scene: &Scene<O>) -> bool {
        !self.agent().is_idle()
            || self.exchanges.values().any(|pending| !pending.is_poll)
            || scene.network.carries(|message| message.topic != Topic::Poll)
    }

    fn keeps_alive(&self) -> bool {
        self.setup.is_behind_nat
    }
}

impl Http {
    pub fn new(setup: Setup) -> Self {
        let (exchanges, held_polls) = Default::default();
        Self {
            setup,
            agent: None,
            server: None,
            exchanges,
            held_polls,
            checks_silent_devices: false,
            is_http2: false,
        }
    }

    #[cfg(test)]
    pub fn with_http2(self, is_http2: bool) -> Self {
        Self { is_http2, ..self }
    }

    pub fn agent(&mut self) -> &mut Agent {
        self.agent.as_mut().expect("the agent is running")
    }

    pub fn held_report_ids(&mut self) -> Result<Vec<String>, WorldError> {
        self.server().held_report_ids().map_err(fault)
    }

    /// While this is on, a world in an emergency never settles.
    #[cfg(test)]
    pub fn check_silent_devices(&mut self, scene: &Scene<impl HttpObserver>, is_on: bool) {
        self.checks_silent_devices = is_on;
        self.server().check_silent_devices(server_now(scene), is_on);
    }

    /// Registers and fetches the configuration in no time at all.
    pub fn register_at_once(&mut self, scene: &mut Scene<impl HttpObserver>) {
        while self.agent().core().is_starting()
            && let Some(call) = self.agent().poll_call(scene.agent_now())
        {
            let mut next = Some(self.begin(scene, Side::Agent, &call));
            while let Some(message) = next {
                let transit = Transit { message, is_delivered: true };
                scene.observer.on_transit_end(scene.now, &transit);
                next = self.deliver(scene, transit.message);
            }
        }
    }

    pub fn server(&mut self) -> &mut Server {
        self.server.as_mut().expect("the server is running")
    }

    fn send_calls(&mut self, scene: &mut Scene<impl HttpObserver>) {
        while let Some(call) = self.agent().poll_call(scene.agent_now()) {
            self.send(scene, Side::Agent, &call);
        }
        while let Some((ticket, response)) = self.server().poll_answer() {
            let poll = self.held_polls.remove(&ticket).expect("only polls wait for their answers");
            let mut response = with_body(response, poll.wrong_body);
            // Without its call, the answer to a poll is no more than a wrong answer.
            if poll.wrong_body.is_some() {
                response.headers_mut().clear();
            }
            let topic = Topic::of_poll_answer(&response);
            self.answer(scene, Side::Server, poll.exchange, topic, Content::Response(response));
        }
        while let Some(call) = self.server().poll_call(server_now(scene)) {
            self.send(scene, Side::Server, &call);
        }
        scene.pass_on_notices(self.agent().core_mut());
        if let (Some(agent), Some(server)) = (&self.agent, &self.server) {
            scene.observer.on_idle(scene.now, agent, server);
        }
    }

    fn answer(
        &mut self,
        scene: &mut Scene<impl HttpObserver>,
        from: Side,
        exchange: u64,
        topic: Topic,
        content: Content,
    ) {
        let answer = self.message(scene, from, Some(exchange), topic, content);
        scene.network.send(scene.now, answer);
    }

    fn send(&mut self, scene: &mut Scene<impl HttpObserver>, caller: Side, call: &Call) {
        let request = self.begin(scene, caller, call);
        let exchange = request.exchange;
        if scene.network.duplicates() {
            let copy = Message { number: scene.next_packet_number(), ..request.clone() };
            scene.network.send(scene.now, copy);
        }
        scene.network.send(scene.now, request);
        if caller == Side::Agent && scene.network.condition() == Condition::Down {
            self.end(scene, exchange, Err(CallError::Failed("the network is unreachable".into())));
        }
    }

    fn begin(
        &mut self,
        scene: &mut Scene<impl HttpObserver>,
        caller: Side,
        call: &Call,
    ) -> Message {
        let mut request = call.to_request();
        if caller == Side::Agent {
            let bearer = HeaderValue::try_from(format!("Bearer {TOKEN}")).expect("plain ASCII");
            request.headers_mut().insert(AUTHORIZATION, bearer);
        }
        let topic = Topic::of(&request);
        let mut message = self.message(scene, caller, None, topic, Content::Request(request));
        if self.is_http2 && caller == Side::Agent {
            message.connection = self.connection_to_share(call).or(Some(message.number));
        }
        let pending = Pending {
            caller,
            call: call.id,
            is_poll: topic == Topic::Poll,
            traffic: call.traffic,
            connection: message.connection,
            is_retired: false,
            is_on_new_connection: call.needs_new_connection,
            deadline: scene.now + call.timeout,
        };
        self.exchanges.insert(message.exchange, pending);
        message
    }

    fn connection_to_share(&self, call: &Call) -> Option<u64> {
        let has_room = |connection: &u64| {
            let mut calls = self.exchanges.values().filter(|it| it.connection == Some(*connection));
            calls.all(|other| !other.is_retired && call.traffic.may_share_with(other.traffic))
        };
        let open = self.exchanges.values().rev().filter_map(|pending| pending.connection);
        open.filter(|_| !call.needs_new_connection).find(has_room)
    }

    fn message(
        &mut self,
        scene: &mut Scene<impl HttpObserver>,
        from: Side,
        exchange: Option<u64>,
        topic: Topic,
        content: Content,
    ) -> Message {
        scene.pass_on_notices(self.agent().core_mut());
        let (number, sent_at) = (scene.next_packet_number(), scene.now);
        let (exchange, location) = (exchange.unwrap_or(number), OnceCell::new());
        let connection = self.exchanges.get(&exchange).and_then(|pending| pending.connection);
        let message =
            Message { number, exchange, connection, sent_at, from, topic, content, location };
        scene.observer.on_sent(&message);
        message
    }

    /// Gives the answer, if the message is a request.
    fn deliver(
        &mut self,
        scene: &mut Scene<impl HttpObserver>,
        message: Message,
    ) -> Option<Message> {
        let Message { exchange, from, topic, .. } = message;
        let now = server_now(scene);
        let answer = match (&message.content, self.wrong_answer_to(scene, &message)) {
            (Content::Request(request), _) if from == Side::Server => {
                Content::Response(self.agent().handle_callback(scene.agent_now(), request))
            }
            (_, Some(WrongAnswer::Status { status, retry_after, body })) => {
                Content::Response(server_fault::refusal(status, retry_after, body))
            }
            (_, Some(WrongAnswer::Close)) => Content::Closed,
            (Content::Request(request), wrong_answer) => {
                scene.observer.on_served(scene.now, &message);
                let wrong_body = match wrong_answer {
                    Some(WrongAnswer::Body(body)) => Some(body),
                    _ => None,
                };
                if topic == Topic::Poll {
                    let ticket = self.server().take_request(now, DEVICE, request);
                    self.server().commit(now);
                    self.held_polls.insert(ticket, HeldPoll { exchange, wrong_body });
                    return None;
                }
                let response = self.server().handle_request(now, DEVICE, request);
                Content::Response(with_body(response, wrong_body))
            }
            _ => {
                self.deliver_answer(scene, message);
                return None;
            }
        };
        Some(self.message(scene, from.other(), Some(exchange), topic, answer))
    }

    fn deliver_answer(&mut self, scene: &mut Scene<impl HttpObserver>, message: Message) {
        if message.from == Side::Agent {
            scene.observer.on_served(scene.now, &message);
        }
        let Message { exchange, connection, content, .. } = message;
        if let Content::Response(mut response) = content {
            *response.version_mut() = connection.map_or(Version::HTTP_11, |_| Version::HTTP_2);
            return self.end(scene, exchange, Ok(response));
        }
        let shares = |pending: &Pending| connection.is_some() && pending.connection == connection;
        let streams = self.exchanges.iter().filter(|(it, call)| **it == exchange || shares(call));
        for exchange in Vec::from_iter(streams.map(|(exchange, _)| *exchange)) {
            self.end(scene, exchange, Err(CallError::Closed));
        }
    }

    fn wrong_answer_to(
        &self,
        scene: &Scene<impl HttpObserver>,
        call: &Message,
    ) -> Option<WrongAnswer> {
        if scene.server_faults.is_empty() || call.from != Side::Agent || call.method().is_none() {
            return None;
        }
        let is_reused =
            self.exchanges.get(&call.exchange).is_some_and(|it| !it.is_on_new_connection);
        match scene.wrong_answer_to(CallKind::of(call))? {
            WrongAnswer::CloseIdle => is_reused.then_some(WrongAnswer::Close),
            answer => Some(answer.clone()),
        }
    }

    fn give_up(&mut self, scene: &mut Scene<impl HttpObserver>, exchange: u64) {
        scene.network.cut(scene.now, |message| message.exchange == exchange);
        self.end(scene, exchange, Err(CallError::Timeout));
    }

    /// Like `lmc run`, gives up the other tries of an alert that has been acknowledged.
    fn give_up_needless_calls(&mut self, scene: &mut Scene<impl HttpObserver>) {
        let agent = self.agent.as_ref().expect("the agent is running");
        let is_needless = |it: &Pending| it.caller == Side::Agent && !agent.is_wanted(it.call);
        let needless = self.exchanges.iter().filter(|(_, pending)| is_needless(pending));
        for exchange in Vec::from_iter(needless.map(|(exchange, _)| *exchange)) {
            self.give_up(scene, exchange);
        }
    }

    fn end(&mut self, scene: &mut Scene<impl HttpObserver>, exchange: u64, outcome: Outcome) {
        let Some(Pending { caller, call, connection, .. }) = self.exchanges.remove(&exchange)
        else {
            return;
        };
        let others = self.exchanges.values_mut().filter(|other| other.connection == connection);
        others.for_each(|other| other.is_retired |= outcome.is_err());
        scene.observer.on_call_ended(exchange);
        match caller {
            Side::Agent => self.agent().handle_outcome(scene.agent_now(), call, outcome),
            Side::Server => self.server().handle_outcome(server_now(scene), call, outcome),
        }
    }

    /// A process that ends takes its connections with it.
    fn forget_calls_of(&mut self, scene: &mut Scene<impl HttpObserver>, side: Side) {
        for (exchange, _) in self.exchanges.extract_if(.., |_, pending| pending.caller == side) {
            scene.observer.on_call_ended(exchange);
        }
    }
}

fn server_now<O>(scene: &Scene<O>) -> server::Now {
    server::Now { uptime: scene.now, time: scene.start + scene.now }
}

fn with_body(mut response: Response, wrong_body: Option<&str>) -> Response {
    if let Some(body) = wrong_body {
        response.headers_mut().remove(CONTENT_ENCODING);
        *response.body_mut() = body.into();
    }
    response
}

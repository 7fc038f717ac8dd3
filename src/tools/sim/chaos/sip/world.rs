//! Runs the SIP agent and the scripted server on a virtual clock, with the simulated link between them.

use std::collections::{BTreeMap, HashMap};
use std::ops::ControlFlow;
use std::time::Duration;

use tempfile::TempDir;

use super::Variant;
use super::checkers::Checkers;
use super::pipe::{Content, Pipe, Segment};
use crate::agent::store::Store;
use crate::agent::{Handover, Now};
use crate::model::{Event, Fix, ReportId, Timestamp};
use crate::protocol::sip::message::Message;
use crate::protocol::sip::tests::server::{self, Server};
use crate::protocol::sip::tests::{PROXY, parse, settings};
use crate::protocol::sip::{Action as Order, Agent, ConnectionId, News, Settings};
use crate::tools::sim::chaos::plan::Plan;
use crate::tools::sim::message::Side;
use crate::tools::sim::network::{Condition, Network, Quality, Transit};
use crate::tools::sim::scenario::Action;
use crate::tools::sim::server_fault::{CallKind, ServerFault, WrongAnswer};

type Connection = (u32, ConnectionId);

pub(super) struct World {
    checkers: Checkers,
    variant: Variant,
    max_reports: Option<u64>,
    /// Absent only in the instant of a restart.
    agent: Option<Agent>,
    run: u32,
    server: Server<Connection>,
    configuration: String,
    faults: Vec<ServerFault>,
    /// By Via, so that a datagram that comes again is answered and not acted on.
    answers: HashMap<String, String>,
    network: Network<Segment>,
    /// By sender. The server has closed a connection that is not here.
    pipes: BTreeMap<Connection, [Pipe; 2]>,
    segments: u64,
    start: Timestamp,
    now: Duration,
    drive_end: Option<Duration>,
    rng: fastrand::Rng,
    folder: TempDir,
}

impl World {
    pub fn start(plan: &Plan, variant: Variant, checkers: Checkers) -> Self {
        let mut rng = fastrand::Rng::with_seed(plan.setup.seed);
        let mut world = Self {
            checkers,
            variant,
            max_reports: plan.setup.agent.max_reports.map(u64::from),
            agent: None,
            run: 0,
            server: Server { is_strict: variant.is_strict, ..Server::default() },
            configuration: draw_configuration(&mut rng),
            faults: Vec::new(),
            answers: HashMap::new(),
            network: Network::new(plan.setup.quality, rng.u64(..)),
            pipes: BTreeMap::new(),
            segments: 0,
            start: plan.start,
            now: Duration::ZERO,
            drive_end: None,
            rng,
            folder: tempfile::tempdir().unwrap(),
        };
        world.checkers.on_action(world.now, &Action::Restart);
        world.start_agent();
        world
    }

    pub fn now(&self) -> Duration {
        self.now
    }

    pub fn fix(&mut self, fix: Fix) {
        let now = self.agent_now();
        self.checkers.on_fix(self.now, &fix);
        self.agent().core_mut().handle_fix(now, fix);
        self.pass_on_notices();
    }

    pub fn set_quality(&mut self, quality: Quality) {
        self.checkers.on_quality(self.now, quality);
        self.network.quality = quality;
    }

    /// Stops the triggers' clock.
    pub fn end_drive(&mut self) -> Duration {
        *self.drive_end.insert(self.now)
    }

    pub fn has_drained(&mut self) -> bool {
        let (replays, core) = (self.variant.replays, self.agent().core());
        core.link().is_on() && core.is_idle() && (!replays || core.undelivered() == 0) && {
            let now = self.agent_now();
            !replays || self.agent().status(now).0.set_aside == 0
        }
    }

    pub fn act(&mut self, action: &Action) {
        let now = self.agent_now();
        self.checkers.on_action(self.now, action);
        match action {
            Action::Tell(event) => {
                match event {
                    Event::LinkDown => self.network.set_condition(self.now, Condition::Down),
                    Event::LinkUp => self.network.set_condition(self.now, Condition::Up),
                    _ => {}
                }
                self.agent().handle_event(now, event.clone());
            }
            Action::Blackhole => self.network.set_condition(self.now, Condition::Silent),
            Action::Restore => self.network.set_condition(self.now, Condition::Up),
            Action::Restart => {
                self.agent().stop(now);
                self.start_agent();
            }
            Action::PowerCut => self.start_agent(),
            Action::RestartServer => {
                self.server.restart();
                Vec::from_iter(self.pipes.keys().copied())
                    .into_iter()
                    .for_each(|it| self.hang_up(it));
            }
            Action::ServerRefuses(fault) => self.faults.push(fault.clone()),
            Action::ServerAccepts(kinds) => self.faults.retain(|it| !it.ends_with(kinds)),
            Action::Ask(_) => self.instruct(&format!("<Request RequestId=\"{}\"/>", self.segments)),
            Action::Configure(_) => {
                self.configuration = draw_configuration(&mut self.rng);
                self.instruct(&self.configuration.clone());
            }
        }
        self.pass_on_notices();
    }

    pub fn run_until(&mut self, time: Duration) {
        let mut steps_in_this_instant = 0;
        while self.now < time {
            let now = self.agent_now();
            self.agent().core_mut().handle_timeout(now);
            self.carry_out_orders();
            while let Some(Transit { message, is_delivered }) = self.network.poll(self.now) {
                is_delivered.then(|| self.receive(message));
                self.carry_out_orders();
            }
            let triggers =
                self.agent().core().trigger_deadline().filter(|_| self.drive_end.is_none());
            let deadlines = [triggers, self.agent().deadline(now), self.network.deadline()];
            self.now =
                deadlines.into_iter().flatten().min().map_or(time, |at| at.clamp(self.now, time));
            steps_in_this_instant =
                if self.now == now.uptime { steps_in_this_instant + 1 } else { 0 };
            assert!(steps_in_this_instant < 1000, "the agent spins at {:?}", self.now);
        }
        self.checkers.check_deadlines(self.now);
    }

    /// Gives the reports that are still stored.
    pub fn finish(mut self) -> (Checkers, Vec<ReportId>) {
        let (now, mut in_store) = (self.agent_now(), Vec::new());
        self.agent().stop(now);
        self.pass_on_notices();
        let mut store = Store::open_read_only(&self.folder.path().join("lmc.db")).unwrap();
        let exported = store.export(|stored| {
            in_store.push(stored.recorded.id);
            ControlFlow::Continue(())
        });
        exported.unwrap();
        (self.checkers, in_store)
    }

    fn agent(&mut self) -> &mut Agent {
        self.agent.as_mut().expect("the agent is running")
    }

    fn agent_now(&self) -> Now {
        Now {
            trigger_time: self.drive_end.unwrap_or(self.now),
            ..Now::new(self.now, self.start + self.now)
        }
    }

    fn start_agent(&mut self) {
        self.pass_on_notices();
        self.network.cut(self.now, |segment| segment.from == Side::Agent);
        (self.agent, self.run) = (None, self.run + 1);
        let mut settings = settings(self.folder.path(), self.variant.transport, self.rng.u64(..));
        settings.core.max_reports = self.max_reports.unwrap_or(settings.core.max_reports);
        if self.variant.replays {
            settings.core.capabilities.handover = Handover::Replay(Settings::REPLAY_INTERVAL);
        }
        let now = self.agent_now();
        self.agent.insert(Agent::open(settings, now).unwrap()).handle_token(now, server::TOKEN);
    }

    fn pass_on_notices(&mut self) {
        let notices = self.agent.as_mut().map(|agent| agent.core_mut().take_notices());
        notices.iter().flatten().for_each(|notice| self.checkers.on_notice(self.now, notice));
    }

    fn carry_out_orders(&mut self) {
        let (now, run) = (self.agent_now(), self.run);
        self.pass_on_notices();
        while let Some(order) = self.agent().poll_action(now) {
            self.pass_on_notices();
            match order {
                Order::Open(id) if self.network.condition() == Condition::Down => {
                    self.agent().handle_news(now, id, News::Closed(Some("no route".into())));
                }
                Order::Open(id) => {
                    self.pipes.insert((run, id), Default::default());
                    match self.variant.transport.is_stream() {
                        true => self.send(Side::Agent, (run, id), Content::Syn),
                        false => self.note_opened(id),
                    }
                }
                Order::Send(id, bytes) => {
                    parse(&bytes).iter().for_each(|it| self.checkers.on_sent(self.now, it));
                    self.write(Side::Agent, (run, id), bytes);
                }
                Order::Close(id) if self.variant.transport.is_stream() => {
                    self.network.cut(self.now, |segment| segment.connection == (run, id));
                }
                _ => {}
            }
        }
    }

    fn note_opened(&mut self, id: ConnectionId) {
        let local = ([10, 0, 0, 7], 10_000 + (self.segments % 50_000) as u16).into();
        let now = self.agent_now();
        self.agent().handle_news(now, id, News::Opened { local, proxy: PROXY });
    }

    fn write(&mut self, from: Side, connection: Connection, bytes: Vec<u8>) {
        let content = match self.pipes.get_mut(&connection) {
            Some(pipes) => pipes[from as usize].write(bytes),
            None => Content::Data(0, bytes),
        };
        if !self.variant.transport.is_stream() && self.network.duplicates() {
            self.send(from, connection, content.clone());
        }
        self.send(from, connection, content);
    }

    fn send(&mut self, from: Side, connection: Connection, content: Content) {
        self.segments += 1;
        self.network.send(self.now, Segment { number: self.segments, from, connection, content });
    }

    fn hang_up(&mut self, connection: Connection) {
        if self.variant.transport.is_stream() {
            self.pipes.remove(&connection);
            self.send(Side::Server, connection, Content::Reset);
        }
    }

    fn instruct(&mut self, instruction: &str) {
        if let Some((connection, request)) = self.server.instruct(instruction) {
            self.write(Side::Server, connection, request.into());
        }
    }

    fn receive(&mut self, Segment { from, connection, content, .. }: Segment) {
        let (now, (run, id)) = (self.agent_now(), connection);
        let pieces = match (content, self.pipes.get_mut(&connection)) {
            _ if from == Side::Server && run != self.run => return,
            (Content::Reset, _) => return self.agent().handle_news(now, id, News::Closed(None)),
            (_, None) if from == Side::Agent => return self.hang_up(connection),
            (_, None) => return,
            (Content::Syn, _) if from == Side::Agent => {
                return self.send(Side::Server, connection, Content::Syn);
            }
            (Content::Syn, _) => return self.note_opened(id),
            (Content::Data(place, bytes), Some(pipes)) if self.variant.transport.is_stream() => {
                pipes[from as usize].read(place, bytes)
            }
            (Content::Data(_, bytes), _) => vec![bytes],
        };
        for bytes in pieces {
            match (from, parse(&bytes)) {
                (Side::Server, message) => {
                    message.iter().for_each(|it| self.checkers.on_arrival_at_agent(self.now, it));
                    self.agent().handle_news(now, id, News::Received(bytes));
                }
                (Side::Agent, None) => self.write(Side::Server, connection, b"\r\n".into()),
                (Side::Agent, Some(it)) if it.method().is_some() => self.serve(connection, &it),
                (Side::Agent, Some(_)) => {}
            }
        }
    }

    fn serve(&mut self, connection: Connection, request: &Message) {
        let via = request.header("Via").unwrap().to_owned();
        if let Some(answer) = self.answers.get(&via) {
            return self.write(Side::Server, connection, answer.clone().into());
        }
        let report = server::report_in(request);
        let kind = match (request.method(), &report) {
            (Some("REGISTER"), _) => CallKind::Registration,
            (Some("PUBLISH"), _) => CallKind::Configuration,
            (_, Some(report)) if server::is_alert(report) => CallKind::Alert,
            _ => CallKind::Live,
        };
        let answer =
            match self.faults.iter().rfind(|it| it.kinds.contains(&kind)).map(|it| &it.answer) {
                Some(WrongAnswer::Status { status, retry_after, .. }) => {
                    let pause = retry_after.map(|it| format!("Retry-After: {}\r\n", it.as_secs()));
                    // Any 2xx acknowledges, so that would be a lie that no agent can see through.
                    let status = if status.is_success() { 480 } else { status.as_u16() };
                    server::response(request, status, &pause.unwrap_or_default())
                }
                Some(_) => return self.hang_up(connection),
                None => self.server.answer(connection, request),
            };
        let is_taken = answer.starts_with("SIP/2.0 200");
        self.answers.insert(via, answer.clone());
        self.write(Side::Server, connection, answer.into());
        match report {
            Some(report) if is_taken => self.checkers.on_served(self.now, request, &report),
            None if is_taken && kind == CallKind::Configuration => {
                self.instruct(&self.configuration.clone())
            }
            _ => {}
        }
    }
}

fn draw_configuration(rng: &mut fastrand::Rng) -> String {
    let triggers = [
        format!(
            "<PeriodicReport TriggerId=\"period\">{}</PeriodicReport>",
            [1, 2, 5, 60][rng.usize(..4)]
        ),
        format!("<TravelledDistance TriggerId=\"far\">{}</TravelledDistance>", rng.u32(10..1000)),
    ];
    let triggers: String = triggers.into_iter().filter(|_| rng.u8(..4) > 0).collect();
    format!("<Configuration><TriggeringCriteria>{triggers}</TriggeringCriteria></Configuration>")
}

//! The SIP agent and the scripted server, with connections over the simulated link.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::Duration;

use super::checkers::Checkers;
use super::pipe::{Connection, Content, Pipe, Segment};
use super::variant::Variant;
use crate::agent::{Core, Handover, Now};
use crate::model::Event;
use crate::protocol::http::wire::ConfigurationDocument;
use crate::protocol::http::wire::request::LocationRequest;
use crate::protocol::sip::message::Message;
use crate::protocol::sip::tests::server::{self, AlarmSeen, Server};
use crate::protocol::sip::tests::{PROXY, parse, settings};
use crate::protocol::sip::{Action, Agent, ConnectionId, News, Settings};
use crate::tools::sim::chaos::plan::Plan;
use crate::tools::sim::network::{Condition, Side};
use crate::tools::sim::server_fault::{CallKind, WrongAnswer};
use crate::tools::sim::world::{self, Peers, WorldError};

type Scene = world::Scene<Segment, Checkers>;

pub(super) struct Sip {
    variant: Variant,
    max_reports: Option<u64>,
    /// Absent only in the instant of a restart.
    agent: Option<Agent>,
    run: u32,
    server: Server<Connection>,
    configuration: Option<String>,
    /// By Via, so that a datagram that comes again is answered and not acted on.
    answers: HashMap<String, String>,
    /// By sender. The server has closed a connection that is not here.
    pipes: BTreeMap<Connection, [Pipe; 2]>,
    /// The TCP connections beside a UDP socket.
    streams: BTreeSet<Connection>,
}

impl Peers<Checkers> for Sip {
    type Packet = Segment;

    fn core(&mut self) -> &mut Core {
        self.agent().core_mut()
    }

    fn start_agent(&mut self, scene: &mut Scene) -> Result<(), WorldError> {
        (self.agent, self.run) = (None, self.run + 1);
        let mut settings = settings(scene.folder.path(), self.variant.transport, scene.rng.u64(..));
        settings.core.max_reports = self.max_reports.unwrap_or(settings.core.max_reports);
        settings.alert_group = server::GROUP.parse().ok().filter(|_| self.variant.has_group);
        if self.variant.replays {
            settings.core.capabilities.handover = Handover::Replay(Settings::REPLAY_INTERVAL);
        }
        let now = scene.agent_now();
        self.agent.insert(Agent::open(settings, now).unwrap()).handle_token(now, server::TOKEN);
        Ok(())
    }

    fn stop_agent(&mut self, now: Now) {
        self.agent().stop(now);
    }

    fn start_server(&mut self, scene: &mut Scene) -> Result<(), WorldError> {
        self.server.restart();
        let open = Vec::from_iter(self.pipes.keys().copied());
        open.into_iter().for_each(|connection| self.hang_up(scene, connection));
        Ok(())
    }

    fn tell_agent(&mut self, now: Now, event: Event) {
        self.agent().handle_event(now, event);
    }

    /// Whatever the plan asks for, SIP has only the request for a location.
    fn ask_agent(&mut self, scene: &mut Scene, _: &LocationRequest) {
        self.instruct(scene, &format!("<Request RequestId=\"{}\"/>", scene.packets));
    }

    fn configure_agent(
        &mut self,
        scene: &mut Scene,
        _: &ConfigurationDocument,
    ) -> Result<(), WorldError> {
        self.configuration = None;
        self.send_configuration(scene);
        Ok(())
    }

    fn deadline(&mut self, now: Now) -> Option<Duration> {
        self.agent().deadline(now)
    }

    fn advance(&mut self, scene: &mut Scene) {
        let (now, run) = (scene.agent_now(), self.run);
        scene.pass_on_notices(self.core());
        while let Some(action) = self.agent().poll_action(now) {
            scene.pass_on_notices(self.core());
            match action {
                Action::Open(id) | Action::OpenStream { id, .. }
                    if scene.network.condition() == Condition::Down =>
                {
                    self.agent().handle_news(now, id, News::Closed(Some("no route".into())));
                }
                // A proxy without TCP has no pipe for the connection, and so resets it.
                Action::OpenStream { id, .. } => {
                    self.streams.insert((run, id));
                    if self.variant.takes_streams {
                        self.pipes.insert((run, id), Default::default());
                    }
                    send(scene, Side::Agent, (run, id), Content::Syn);
                }
                Action::Open(id) => {
                    self.pipes.insert((run, id), Default::default());
                    match self.is_stream((run, id)) {
                        true => send(scene, Side::Agent, (run, id), Content::Syn),
                        false => self.note_opened(scene, id),
                    }
                }
                Action::Send(id, bytes) => {
                    parse(&bytes).iter().for_each(|it| scene.observer.on_sent(scene.now, it));
                    self.write(scene, Side::Agent, (run, id), bytes);
                }
                Action::Close(id) if self.is_stream((run, id)) => {
                    scene.network.cut(scene.now, |segment| segment.connection == (run, id));
                }
                _ => {}
            }
        }
    }

    fn receive(&mut self, scene: &mut Scene, segment: Segment) {
        self.deliver(scene, segment);
        self.advance(scene);
    }

    fn is_busy(&mut self, _: &Scene) -> bool {
        !self.core().is_idle()
    }

    fn keeps_alive(&self) -> bool {
        true
    }
}

impl Sip {
    pub fn new(plan: &Plan, variant: Variant) -> Self {
        Self {
            variant,
            max_reports: plan.setup.agent.max_reports.map(u64::from),
            agent: None,
            run: 0,
            server: Server { is_strict: variant.is_strict, ..Server::default() },
            configuration: None,
            answers: HashMap::new(),
            pipes: BTreeMap::new(),
            streams: BTreeSet::new(),
        }
    }

    fn agent(&mut self) -> &mut Agent {
        self.agent.as_mut().expect("the agent is running")
    }

    fn is_stream(&self, connection: Connection) -> bool {
        self.variant.transport.is_stream() || self.streams.contains(&connection)
    }

    fn note_opened(&mut self, scene: &Scene, id: ConnectionId) {
        let local = ([10, 0, 0, 7], 10_000 + (scene.packets % 50_000) as u16).into();
        self.agent().handle_news(scene.agent_now(), id, News::Opened { local, proxy: PROXY });
    }

    fn write(&mut self, scene: &mut Scene, from: Side, connection: Connection, bytes: Vec<u8>) {
        let content = match self.pipes.get_mut(&connection) {
            Some(pipes) => pipes[from as usize].write(bytes),
            None => Content::Data(0, bytes),
        };
        if !self.is_stream(connection) && scene.network.duplicates() {
            send(scene, from, connection, content.clone());
        }
        send(scene, from, connection, content);
    }

    fn hang_up(&mut self, scene: &mut Scene, connection: Connection) {
        if self.is_stream(connection) {
            self.pipes.remove(&connection);
            send(scene, Side::Server, connection, Content::Reset);
        }
    }

    fn instruct(&mut self, scene: &mut Scene, instruction: &str) {
        if let Some((connection, request)) = self.server.instruct(instruction) {
            self.write(scene, Side::Server, connection, request.into());
        }
    }

    fn send_configuration(&mut self, scene: &mut Scene) {
        let draw = || draw_configuration(&mut scene.rng);
        let configuration = self.configuration.get_or_insert_with(draw).clone();
        self.instruct(scene, &configuration);
    }

    fn deliver(&mut self, scene: &mut Scene, Segment { from, connection, content, .. }: Segment) {
        let (now, (run, id), is_stream) =
            (scene.agent_now(), connection, self.is_stream(connection));
        let pieces = match (content, self.pipes.get_mut(&connection)) {
            _ if from == Side::Server && run != self.run => return,
            (Content::Reset, _) => return self.agent().handle_news(now, id, News::Closed(None)),
            (_, None) if from == Side::Agent => return self.hang_up(scene, connection),
            (_, None) => return,
            (Content::Syn, _) if from == Side::Agent => {
                return send(scene, Side::Server, connection, Content::Syn);
            }
            (Content::Syn, _) => return self.note_opened(scene, id),
            (Content::Data(place, bytes), Some(pipes)) if is_stream => {
                pipes[from as usize].read(place, bytes)
            }
            (Content::Data(_, bytes), _) => vec![bytes],
        };
        for bytes in pieces {
            match (from, parse(&bytes)) {
                (Side::Server, message) => {
                    message.iter().for_each(|it| scene.observer.on_arrival_at_agent(scene.now, it));
                    self.agent().handle_news(now, id, News::Received(bytes));
                }
                (Side::Agent, None) => self.write(scene, Side::Server, connection, b"\r\n".into()),
                (Side::Agent, Some(it)) if it.method().is_some() => {
                    self.serve(scene, connection, &it)
                }
                (Side::Agent, Some(_)) => {}
            }
        }
    }

    fn serve(&mut self, scene: &mut Scene, connection: Connection, request: &Message) {
        let via = request.header("Via").unwrap().to_owned();
        if let Some(answer) = self.answers.get(&via) {
            return self.write(scene, Side::Server, connection, answer.clone().into());
        }
        let report = server::report_in(request);
        let alarm = server::alarm_in(request);
        let kind = match (request.method(), &report) {
            (Some("REGISTER"), _) => CallKind::Registration,
            (Some("PUBLISH"), _) => CallKind::Configuration,
            _ if alarm.is_some() => CallKind::Alert,
            (_, Some(report)) if server::is_alert(report) => CallKind::Alert,
            _ => CallKind::Live,
        };
        let answer = match scene.wrong_answer_to(kind) {
            Some(WrongAnswer::Status { status, retry_after, .. }) => {
                let pause = retry_after.map(|it| format!("Retry-After: {}\r\n", it.as_secs()));
                // Any 2xx acknowledges, so that would be a lie that no agent can see through.
                let status = if status.is_success() { 480 } else { status.as_u16() };
                server::response(request, status, &pause.unwrap_or_default())
            }
            Some(_) => return self.hang_up(scene, connection),
            None => self.server.answer(connection, request),
        };
        let is_taken = answer.starts_with("SIP/2.0 200");
        // A 404 says that there is no alarm to cancel.
        let is_cancelled = is_taken || answer.starts_with("SIP/2.0 404");
        match alarm {
            Some(AlarmSeen { is_on: true, report }) if is_taken => {
                scene.observer.on_raised(
                    scene.now,
                    request,
                    &report.expect("an alarm has its report"),
                );
            }
            Some(AlarmSeen { is_on: false, .. }) if is_cancelled => {
                scene.observer.on_cancelled(scene.now, request);
            }
            _ => {}
        }
        self.answers.insert(via, answer.clone());
        self.write(scene, Side::Server, connection, answer.into());
        match report {
            Some(report) if is_taken => scene.observer.on_served(scene.now, request, &report),
            None if is_taken && kind == CallKind::Configuration => self.send_configuration(scene),
            _ => {}
        }
    }
}

fn send(scene: &mut Scene, from: Side, connection: Connection, content: Content) {
    let segment = Segment { number: scene.next_packet_number(), from, connection, content };
    scene.network.send(scene.now, segment);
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

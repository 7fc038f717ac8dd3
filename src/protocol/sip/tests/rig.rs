//! Joins the agent to the scripted server by a link with no delay, and feeds it a fix each second.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::SocketAddr;
use std::time::Duration;

use tempfile::TempDir;

use super::server::{self, Server};
use super::{PROXY, parse, settings};
use crate::agent::{Now, Status};
use crate::input::nmea::NOT_BEFORE;
use crate::model::{Event, Fix, Position};
use crate::protocol::sip::message::Message;
use crate::protocol::sip::xml::ReportSeen;
use crate::protocol::sip::{Action, Agent, ConnectionId, News, Settings, Standing, Transport};

/// Gives another answer than the server's. An empty one is none.
type Script = Box<dyn FnMut(&Message) -> Option<String>>;

pub(super) struct Sent {
    pub at_ms: u64,
    pub connection: ConnectionId,
    pub message: Message,
    pub bytes: usize,
}

pub(super) struct Rig {
    agent: Option<Agent>,
    pub server: Server<ConnectionId>,
    pub script: Script,
    /// Whatever is sent on these vanishes.
    pub dead: BTreeSet<ConnectionId>,
    /// All vanishes, and no stream opens.
    pub is_silent: bool,
    pub answers_pings: bool,
    /// Whether a UDP proxy takes TCP too.
    pub takes_streams: bool,
    /// Each stream beside a UDP socket, with that socket.
    pub streams: BTreeMap<ConnectionId, ConnectionId>,
    pub now_ms: u64,
    pub open: BTreeSet<ConnectionId>,
    pub sent: Vec<Sent>,
    pub pings_at_ms: Vec<u64>,
    /// The reports that the server has taken, each with the millisecond of its arrival.
    pub taken: Vec<(u64, ReportSeen)>,
    pub to_strangers: Vec<(SocketAddr, Message)>,
    /// Each token that the agent has asked to have renewed, and whether that was for an alert.
    pub refused_tokens: Vec<(Option<String>, bool)>,
    pub password_reads: usize,
    news: VecDeque<(ConnectionId, News)>,
    transport: Transport,
    pub adjust: Box<dyn Fn(&mut Settings)>,
    pub folder: TempDir,
}

pub(super) fn periodic(seconds: u32) -> String {
    format!(
        "<Configuration><TriggeringCriteria><PeriodicReport TriggerId=\"tick\">{seconds}</PeriodicReport>\
         </TriggeringCriteria></Configuration>"
    )
}

/// A report as `trigger@second of measurement`.
pub(super) fn brief(report: &ReportSeen) -> String {
    format!("{}@{}", report.trigger_ids.join("+"), report.time.since(NOT_BEFORE).as_secs())
}

impl Rig {
    /// Nothing has been sent yet.
    pub fn new(transport: Transport, adjust: impl Fn(&mut Settings) + 'static) -> Self {
        let mut rig = Self {
            agent: None,
            server: Server::default(),
            script: Box::new(|_| None),
            dead: BTreeSet::new(),
            is_silent: false,
            answers_pings: true,
            takes_streams: false,
            streams: BTreeMap::new(),
            now_ms: 0,
            open: BTreeSet::new(),
            sent: Vec::new(),
            pings_at_ms: Vec::new(),
            taken: Vec::new(),
            to_strangers: Vec::new(),
            refused_tokens: Vec::new(),
            password_reads: 0,
            news: VecDeque::new(),
            transport,
            adjust: Box::new(adjust),
            folder: tempfile::tempdir().unwrap(),
        };
        rig.start_agent();
        rig
    }

    /// On network at second 3, with no configuration, and with nothing noted.
    pub fn started(transport: Transport, adjust: impl Fn(&mut Settings) + 'static) -> Self {
        let mut rig = Self::new(transport, adjust);
        rig.run_to(3.0);
        rig.sent.clear();
        rig
    }

    /// Like [`started`](Self::started), and it has just sent its first periodic report.
    pub fn reporting(
        transport: Transport,
        period_s: u32,
        adjust: impl Fn(&mut Settings) + 'static,
    ) -> Self {
        let mut rig = Self::started(transport, adjust);
        assert_eq!(rig.instruct(&periodic(period_s)).status(), Some(200));
        assert_eq!(rig.take_reports(), ["tick@3"]);
        rig.sent.clear();
        rig
    }

    /// Starts the agent anew, with its store locked for as long as the result lives.
    pub fn start_agent_with_locked_store(&mut self) -> rusqlite::Connection {
        self.agent = None;
        let locker = rusqlite::Connection::open(self.folder.path().join("lmc.db")).unwrap();
        locker.execute_batch("PRAGMA locking_mode = EXCLUSIVE; BEGIN EXCLUSIVE").unwrap();
        self.start_agent();
        locker
    }

    /// In place of the one that runs, as after a power cut.
    pub fn start_agent(&mut self) {
        self.agent = None;
        (self.open, self.dead, self.server.binding) = Default::default();
        let mut settings = settings(self.folder.path(), self.transport, self.now_ms);
        (self.adjust)(&mut settings);
        let (now, has_tokens) = (self.now(), settings.has_tokens);
        self.server.service = settings.service;
        let agent = self.agent.insert(Agent::open(settings, now).unwrap());
        has_tokens.then(|| agent.handle_token(now, server::TOKEN));
    }

    pub fn agent(&mut self) -> &mut Agent {
        self.agent.as_mut().unwrap()
    }

    pub fn now(&self) -> Now {
        let uptime = Duration::from_millis(self.now_ms);
        Now::new(uptime, NOT_BEFORE + uptime)
    }

    pub fn status(&self) -> Status {
        self.agent.as_ref().unwrap().status(self.now()).0
    }

    pub fn has_problem(&self, words: &str) -> bool {
        self.status().problems.iter().any(|problem| problem.contains(words))
    }

    pub fn standing(&self) -> Standing {
        self.agent.as_ref().unwrap().status(self.now()).1
    }

    pub fn flow(&self) -> ConnectionId {
        self.server.binding.expect("the agent is registered")
    }

    pub fn run_to(&mut self, seconds: f64) {
        let end_ms = (seconds * 1000.0) as u64;
        self.exchange();
        while self.now_ms < end_ms {
            let (now, agent) = (self.now(), self.agent());
            let deadline =
                agent.deadline(now).into_iter().chain(agent.core().trigger_deadline()).min();
            assert!(deadline.is_none_or(|at| at > now.uptime), "the agent spins at {now:?}");
            let due_ms = deadline.map_or(u64::MAX, |at| at.as_nanos().div_ceil(1_000_000) as u64);
            self.now_ms = due_ms.min(end_ms).min((self.now_ms / 1000 + 1) * 1000);
            let now = self.now();
            if self.now_ms.is_multiple_of(1000) {
                let position = Position::new(47.0 + self.now_ms as f64 * 1e-7, 11.0).unwrap();
                self.agent().core_mut().handle_fix(now, Fix::new(now.system_time, position));
            }
            self.exchange();
        }
    }

    pub fn tell(&mut self, event: Event) {
        let now = self.now();
        self.agent().handle_event(now, event);
        self.exchange();
    }

    pub fn give_token(&mut self, token: &str) {
        let now = self.now();
        self.agent().handle_token(now, token);
        self.exchange();
    }

    pub fn stop(&mut self) {
        let now = self.now();
        self.agent().stop(now);
        self.exchange();
    }

    pub fn give(&mut self, connection: ConnectionId, news: News) {
        self.news.push_back((connection, news));
        self.exchange();
    }

    /// Sends bytes down the flow, and gives the agent's answers.
    pub fn deliver(&mut self, bytes: impl Into<Vec<u8>>) -> Vec<Message> {
        let before = self.sent.len();
        self.give(self.flow(), News::Received(bytes.into()));
        let sent = self.sent[before..].iter().map(|it| it.message.clone());
        sent.filter(|it| it.status().is_some()).collect()
    }

    pub fn instruct(&mut self, elements: &str) -> Message {
        let (_, request) = self.server.instruct(elements).unwrap();
        self.deliver(request).remove(0)
    }

    /// Answers each request of this method with this status.
    pub fn refuse(&mut self, method: &'static str, status: u16, headers: &'static str) {
        self.script = Box::new(move |request| {
            (request.method() == Some(method)).then(|| server::response(request, status, headers))
        });
    }

    /// Answers no request of this method.
    pub fn ignore(&mut self, method: &'static str) {
        self.script = Box::new(move |request| (request.method() == Some(method)).then(String::new));
    }

    pub fn behave(&mut self) {
        self.script = Box::new(|_| None);
    }

    pub fn requests(&self, method: &str) -> Vec<&Sent> {
        self.sent.iter().filter(|it| it.message.method() == Some(method)).collect()
    }

    pub fn times_of(&self, method: &str) -> Vec<u64> {
        self.requests(method).iter().map(|it| it.at_ms).collect()
    }

    pub fn methods(&self) -> Vec<&str> {
        self.sent.iter().filter_map(|it| it.message.method()).collect()
    }

    /// Those taken since the last call.
    pub fn take_reports(&mut self) -> Vec<String> {
        self.taken.drain(..).map(|(_, report)| brief(&report)).collect()
    }

    fn exchange(&mut self) {
        let now = self.now();
        for _ in 0..10_000 {
            self.agent().core_mut().handle_timeout(now);
            while let Some(action) = self.agent().poll_action(now) {
                self.act(action);
            }
            let Some((connection, news)) = self.news.pop_front() else { return };
            self.agent().handle_news(now, connection, news);
        }
        panic!("the two sides never fall silent");
    }

    fn act(&mut self, action: Action) {
        match action {
            Action::Open(id) => {
                self.open.insert(id);
                let local = ([10, 0, 0, 7], 40_000 + self.sent.len() as u16).into();
                if !self.is_silent || !self.transport.is_stream() {
                    self.news.push_back((id, News::Opened { local, proxy: PROXY }));
                }
            }
            Action::OpenStream { id, beside } if self.takes_streams => {
                self.streams.insert(id, beside);
                let opened = News::Opened { local: ([10, 0, 0, 7], 50_000).into(), proxy: PROXY };
                self.news.extend((!self.is_silent).then_some((id, opened)));
            }
            Action::OpenStream { id, .. } => self.news.push_back((id, News::Closed(None))),
            Action::Close(id) => drop(self.open.take(&id)),
            Action::Send(id, bytes) => self.carry(id, &bytes),
            Action::SendTo(_, address, bytes) => {
                self.to_strangers.push((address, parse(&bytes).unwrap()))
            }
            Action::RenewToken { refused, is_for_alert } => {
                self.refused_tokens.push((refused, is_for_alert))
            }
            Action::ReadPassword => self.password_reads += 1,
            Action::NoteTokenAccepted => {}
        }
    }

    fn carry(&mut self, connection: ConnectionId, bytes: &[u8]) {
        if self.is_silent && self.transport.is_stream() {
            self.dead.insert(connection);
        }
        let arrives = !self.is_silent && !self.dead.contains(&connection);
        let Some(message) = parse(bytes) else {
            self.pings_at_ms.push(self.now_ms);
            let pong = (connection, News::Received(b"\r\n".into()));
            return self.news.extend((arrives && self.answers_pings).then_some(pong));
        };
        if arrives && message.method().is_some() {
            let sender = *self.streams.get(&connection).unwrap_or(&connection);
            let answer =
                (self.script)(&message).unwrap_or_else(|| self.server.answer(sender, &message));
            let report = server::report_in(&message).filter(|_| answer.starts_with("SIP/2.0 2"));
            self.taken.extend(report.map(|report| (self.now_ms, report)));
            self.news
                .extend((!answer.is_empty()).then(|| (connection, News::Received(answer.into()))));
        }
        self.sent.push(Sent { at_ms: self.now_ms, connection, message, bytes: bytes.len() });
    }
}

//! A device that drives north with a fix a second, 200 ms of round trip from the stand-in.

use std::time::Duration;

use serde_json::{Value, json};
use tempfile::TempDir;

use super::stand_in::{Row, StandIn};
use crate::agent::{Now, Status};
use crate::input::nmea::NOT_BEFORE;
use crate::model::{Emergency, Event, Fix, Position, Timestamp};
use crate::protocol::Fallback;
use crate::protocol::traccar::{Agent, Settings};
use crate::support::exchange::{Call, CallError, Outcome};

const ONE_WAY: Duration = Duration::from_millis(100);
const TICK: Duration = Duration::from_millis(20);

/// What becomes of a request: a delay on its way there, and an outcome in place of Traccar's.
type Mischief = Box<dyn FnMut(&Row) -> (Duration, Option<Outcome>)>;

pub(super) struct Rig {
    pub now: Duration,
    pub traccar: StandIn,
    pub settings: Settings,
    /// Every request, as of the time that it left.
    pub sent: Vec<Row>,
    pub has_fixes: bool,
    /// What the receiver adds to the true time.
    pub clock_error_s: i64,
    pub mischief: Mischief,
    agent: Option<Agent>,
    requests: Vec<(Duration, Call, Option<Outcome>)>,
    answers: Vec<(Duration, Call, Outcome)>,
    _folder: TempDir,
}

pub(super) fn every(seconds: u32) -> Value {
    json!({ "periodicReport": { "triggerId": "period", "periodicReport": seconds } })
}

pub(super) fn place(second: u64) -> Position {
    Position::new(47.0 + second as f64 / 1e4, 11.0).unwrap()
}

pub(super) fn time(second: u64) -> Timestamp {
    NOT_BEFORE + Duration::from_secs(86_400 + second)
}

impl Rig {
    pub fn new(criteria: Value) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let reporting: Fallback =
            json!({ "triggeringCriteria": criteria }).to_string().parse().unwrap();
        let mut rig = Self {
            now: Duration::ZERO,
            traccar: StandIn::new(),
            settings: super::settings(&folder.path().join("lmc.db"), reporting.configuration(), 0),
            sent: Vec::new(),
            has_fixes: true,
            clock_error_s: 0,
            mischief: Box::new(|_| Default::default()),
            agent: None,
            requests: Vec::new(),
            answers: Vec::new(),
            _folder: folder,
        };
        rig.restart();
        rig
    }

    /// Reports every two seconds, and has done so for ten.
    pub fn driving() -> Self {
        let mut rig = Self::new(every(2));
        rig.run(10.0);
        rig
    }

    pub fn agent(&mut self) -> &mut Agent {
        self.agent.as_mut().unwrap()
    }

    pub fn restart(&mut self) {
        let now = self.clock();
        self.agent.take().into_iter().for_each(|mut agent| agent.core_mut().stop(now));
        (self.requests, self.answers) = Default::default();
        self.settings.core.seeds.id_prefix += 1;
        self.agent = Some(Agent::open(self.settings.clone(), now).unwrap());
    }

    pub fn tell(&mut self, event: Event) {
        let now = self.clock();
        self.agent().handle_event(now, event);
    }

    pub fn press(&mut self) -> Duration {
        self.tell(Event::Emergency(Emergency::Alert));
        self.now
    }

    pub fn outage(&mut self, seconds: f64) {
        self.tell(Event::LinkDown);
        self.run(seconds);
        self.tell(Event::LinkUp);
    }

    pub fn status(&mut self) -> Status {
        let now = self.clock();
        self.agent().status(now)
    }

    pub fn run(&mut self, seconds: f64) {
        let end = self.now + Duration::from_secs_f64(seconds);
        while self.now < end {
            self.step();
            self.now += TICK;
        }
    }

    /// The seconds of the drive that the track has a report of.
    pub fn seconds_in_track(&self) -> Vec<u64> {
        let reports = self.traccar.track.iter().filter(|row| row.get("trigger") == Some("period"));
        reports.map(|row| row.time.since(time(0)).as_secs()).collect()
    }

    fn clock(&self) -> Now {
        Now::new(self.now, time(0) + self.now)
    }

    fn step(&mut self) {
        let (now, agent) = (self.clock(), self.agent.as_mut().unwrap());
        if self.has_fixes && self.now.subsec_nanos() == 0 {
            let second = self.now.as_secs();
            let dated = Timestamp::from_millis(time(second).millis() + self.clock_error_s * 1000);
            let mut fix = Fix::new(dated, place(second));
            (fix.speed_mps, fix.bearing_deg, fix.hdop) = (Some(11.1), Some(0.0), Some(0.9));
            (fix.alt_hae_m, fix.accuracy_m) = (Some(612.5), Some(4.5));
            agent.core_mut().handle_fix(now, fix);
        }
        agent.core_mut().handle_timeout(now);
        self.traccar.advance(now);
        for (_, call, outcome) in self.requests.extract_if(.., |(at, ..)| *at <= now.uptime) {
            let outcome = outcome.unwrap_or_else(|| Ok(self.traccar.answer(now, &call.url)));
            self.answers.push((now.uptime + ONE_WAY, call, outcome));
        }
        for (_, call, outcome) in self.answers.extract_if(.., |(at, ..)| *at <= now.uptime) {
            agent.handle_outcome(now, call.id, &outcome);
        }
        for (_, call, _) in
            Vec::from_iter(self.requests.extract_if(.., |it| !agent.is_wanted(it.1.id)))
        {
            agent.handle_outcome(now, call.id, &Err(CallError::Timeout));
        }
        while let Some(call) = agent.poll_call(now) {
            let row = Row::read(now, &call.url);
            let (delay, outcome) = (self.mischief)(&row);
            self.requests.push((now.uptime + ONE_WAY + delay, call, outcome));
            self.sent.push(row);
        }
    }
}

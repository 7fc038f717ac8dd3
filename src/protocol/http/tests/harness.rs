//! An agent, a clock and a server, all in the test's hands.

use std::time::Duration;

use geographiclib_rs::{DirectGeodesic, Geodesic};
use http::{HeaderMap, Method, StatusCode};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::agent::store::Durability;
use crate::agent::{Now, Status};
use crate::model::{Event, Fix, Position, Timestamp};
use crate::protocol::http::{Agent, Settings};
use crate::support::exchange::{self, CallError, CallId, Outcome, Request, Response};

pub const USER: &str = "sip:unit7@mcptt.example.org";
pub const HOME: (f64, f64) = (47.0, 11.0);
/// 2026-03-01T09:00:00Z.
const START: Timestamp = Timestamp::from_millis(1_772_355_600_000);

pub fn s(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

pub fn time(second: u64) -> Timestamp {
    START + s(second)
}

/// The second of the journey at which a report was measured.
pub fn second_of(report: &Value) -> u64 {
    report["locTimestamp"].as_str().unwrap().parse::<Timestamp>().unwrap().since(START).as_secs()
}

pub fn periodic(id: &str, seconds: u32) -> Value {
    json!({ "periodicReport": { "triggerId": id, "periodicReport": seconds } })
}

pub fn distance(id: &str, metres: u32) -> Value {
    json!({ "travelledDistance": { "triggerId": id, "travelledDistance": metres } })
}

pub fn every(seconds: u32) -> Value {
    json!({ "triggeringCriteria": periodic("p", seconds) })
}

pub fn place(north_m: f64, east_m: f64) -> Position {
    let (lat, lon) = Geodesic::wgs84().direct(
        HOME.0,
        HOME.1,
        east_m.atan2(north_m).to_degrees(),
        north_m.hypot(east_m),
    );
    Position::new(lat, lon).unwrap()
}

/// The fixes of one of the synthetic logs.
pub fn fixes_in(name: &str) -> Vec<Fix> {
    let mut decoder = crate::Decoder::new();
    decoder.push(Duration::ZERO, crate::support::testing::synthetic_log(name).as_bytes());
    std::iter::from_fn(|| decoder.poll_fix(Duration::MAX)).collect()
}

/// A fix with a speed and an accuracy.
pub fn measured(
    second: u64,
    (north_m, east_m): (f64, f64),
    speed_mps: f64,
    accuracy_m: f64,
) -> Fix {
    let bare = Fix::new(time(second), place(north_m, east_m));
    Fix { speed_mps: Some(speed_mps), accuracy_m: Some(accuracy_m), ..bare }
}

/// Errors north and east, with this deviation. Each second keeps the part `memory` of the last.
pub fn noise(seed: u64, deviation_m: f64, memory: f64) -> impl Iterator<Item = (f64, f64)> {
    let (mut rng, mut error) = (fastrand::Rng::with_seed(seed), [0.0; 2]);
    std::iter::repeat_with(move || {
        for metres in &mut error {
            let normal = (0..12).map(|_| rng.f64()).sum::<f64>() - 6.0;
            *metres = *metres * memory + normal * deviation_m * (1.0 - memory * memory).sqrt();
        }
        error.into()
    })
}

/// A call as the server saw it.
#[derive(Debug, Clone)]
pub struct Sent {
    pub at: Duration,
    pub method: Method,
    pub path: String,
    pub headers: HeaderMap,
    pub is_gzipped: bool,
    pub is_on_new_connection: bool,
    pub body: Value,
}

impl Sent {
    pub fn kind(&self) -> &'static str {
        match self.method.as_str() {
            _ if self.path.contains("/polls/") => "poll",
            "GET" => "fetch",
            "PUT" => "renew",
            "DELETE" => "deregister",
            _ if self.path.ends_with("/registrations") => "register",
            _ if self.body["locationHistoryData"].is_array() => "page",
            _ if self.body["locationHistoryStatus"].is_object() => "status",
            _ => "report",
        }
    }

    pub fn events(&self) -> &[Value] {
        self.body["locationHistoryData"].as_array().map_or(&[], Vec::as_slice)
    }
}

pub enum Reply {
    Usual,
    /// The usual answer, this late.
    After(Duration),
    With(Response),
    Refused,
    Closed,
    Never,
}

pub fn status(code: u16) -> Reply {
    Reply::With(response(code, &[], &json!({})))
}

pub fn response(code: u16, headers: &[(&'static str, &str)], body: &Value) -> Response {
    let mut response = exchange::json_response(StatusCode::from_u16(code).unwrap(), body);
    for (name, value) in headers {
        response.headers_mut().insert(*name, value.parse().unwrap());
    }
    response
}

pub struct Harness {
    agent: Option<Agent>,
    pub now: Duration,
    /// The system clock at uptime zero.
    pub system_start: Timestamp,
    pub configuration: Value,
    pub sent: Vec<Sent>,
    /// The calls that were answered with a 201.
    pub acknowledged: Vec<Sent>,
    pub folder: TempDir,
    script: Box<dyn FnMut(&Sent) -> Reply>,
    adjust: fn(&mut Settings),
    outcomes: Vec<(Duration, CallId, Outcome)>,
    pub starts: u8,
}

impl Harness {
    pub fn new(configuration: Value) -> Self {
        Self::with(configuration, |_| {})
    }

    pub fn with(configuration: Value, adjust: fn(&mut Settings)) -> Self {
        let mut harness = Self::unstarted(configuration, adjust);
        harness.power_cut();
        harness
    }

    /// `power_cut` starts it.
    pub fn unstarted(configuration: Value, adjust: fn(&mut Settings)) -> Self {
        Self {
            agent: None,
            now: Duration::ZERO,
            system_start: START,
            configuration,
            sent: Vec::new(),
            acknowledged: Vec::new(),
            folder: tempfile::tempdir().unwrap(),
            script: Box::new(|_| Reply::Usual),
            adjust,
            outcomes: Vec::new(),
            starts: 0,
        }
    }

    /// Back on network with a report stored for each of the seconds 1 to `count`, and no timer running.
    pub fn with_backlog(count: u64, adjust: fn(&mut Settings)) -> Self {
        let criteria = json!({ "triggeringCriteria": {}, "ext": { "offNetworkTriggeringCriteria": distance("d", 10) } });
        let mut harness = Self::with(criteria, adjust);
        harness.tell("link-down");
        harness.drive(count, 20.0);
        harness.tell("link-up");
        harness.sent.clear();
        harness
    }

    pub fn settings(&self) -> Settings {
        let (server, own) =
            ("http://lms.example/root/".parse().unwrap(), "http://10.0.0.7:8481".parse().unwrap());
        let defaults = Settings::new(USER, server, own, self.folder.path().join("lmc.db"));
        let mut settings =
            Settings { durability: Durability::Unsynced, entropy: [self.starts; 48], ..defaults };
        (self.adjust)(&mut settings);
        settings
    }

    pub fn agent(&mut self) -> &mut Agent {
        self.agent.as_mut().unwrap()
    }

    pub fn clock(&self) -> Now {
        Now::new(self.now, self.system_start + self.now)
    }

    pub fn status(&self) -> Status {
        self.agent.as_ref().unwrap().status(self.clock())
    }

    pub fn script(&mut self, script: impl FnMut(&Sent) -> Reply + 'static) {
        self.script = Box::new(script);
    }

    pub fn stop(&mut self) {
        let now = self.clock();
        if let Some(call) = self.agent().stop(now) {
            self.serve(&call);
        }
        self.agent = None;
    }

    pub fn restart_with(&mut self, adjust: fn(&mut Settings)) {
        self.stop();
        self.adjust = adjust;
        self.power_cut();
    }

    /// Starts the agent anew, and lets it give up waiting for a fix if it has a status to send.
    pub fn power_cut(&mut self) {
        self.start();
        if self.agent().core().is_starting() && self.status().registered {
            self.wait(2);
        }
    }

    pub fn start(&mut self) {
        self.agent = None;
        self.outcomes.clear();
        self.starts += 1;
        self.agent = Some(Agent::open(self.settings(), self.clock()).unwrap());
        self.pump();
    }

    /// A fix at this instant, before any timer.
    pub fn fix(&mut self, north_m: f64, east_m: f64) {
        self.give(Fix::new(START + self.now, place(north_m, east_m)));
    }

    pub fn give(&mut self, fix: Fix) {
        let now = self.clock();
        self.agent().handle_fix(now, fix);
        self.pump();
    }

    /// Gives each fix at its own time, counted from the first.
    pub fn play(&mut self, fixes: &[Fix]) {
        let start = self.now;
        for fix in fixes {
            self.run_until(start + fix.time.since(fixes[0].time));
            self.give(*fix);
        }
    }

    /// A fix each second, `mps` further north for each second since the start.
    pub fn drive(&mut self, seconds: u64, mps: f64) {
        for _ in 0..seconds {
            self.step_to(mps * (self.now.as_secs() + 1) as f64, 0.0);
        }
    }

    pub fn step_to(&mut self, north_m: f64, east_m: f64) {
        self.run_until(s(self.now.as_secs() + 1));
        self.fix(north_m, east_m);
    }

    /// Takes `NAME KEY=VALUE…`.
    pub fn tell(&mut self, words: &str) {
        let mut words = words.split(' ');
        let name = words.next().unwrap();
        self.event(Event::parse(name, words.map(|word| word.split_once('=').unwrap())).unwrap());
    }

    pub fn event(&mut self, event: Event) {
        let now = self.clock();
        self.agent().handle_event(now, event);
        self.pump();
    }

    pub fn wait(&mut self, seconds: u64) {
        self.run_until(self.now + s(seconds));
        self.pump();
    }

    /// What is due at `end` itself is left for the next step.
    pub fn run_until(&mut self, end: Duration) {
        while self.now < end {
            self.pump();
            let next = self
                .outcomes
                .iter()
                .map(|(at, ..)| *at)
                .min()
                .into_iter()
                .chain(self.agent().deadline())
                .min();
            assert!(
                next.is_none_or(|next| next > self.now),
                "the agent would spin at {:?}",
                self.now
            );
            self.now = next.map_or(end, |next| next.min(end));
        }
    }

    pub fn ask(&mut self, request: Value) -> Value {
        let (code, body) = self.call_back("request", &request.to_string());
        assert_eq!(code, 200, "{body}");
        body
    }

    pub fn push(&mut self, configuration: Value) {
        assert_eq!(self.call_back("configuration", &configuration.to_string()), (204, Value::Null));
    }

    pub fn call_back(&mut self, name: &str, body: &str) -> (u16, Value) {
        let mut request = Request::new(body.into());
        *request.method_mut() = Method::POST;
        *request.uri_mut() = self.agent().secret().path(name).parse().unwrap();
        let now = self.clock();
        let response = self.agent().handle_callback(now, &request);
        self.pump();
        (response.status().as_u16(), serde_json::from_slice(response.body()).unwrap_or_default())
    }

    /// For each call in flight, whether the agent still needs it.
    pub fn wanted_calls(&self) -> Vec<bool> {
        self.outcomes.iter().map(|(_, id, _)| self.agent.as_ref().unwrap().is_wanted(*id)).collect()
    }

    pub fn all(&self, kind: &str) -> Vec<&Sent> {
        self.sent.iter().filter(|sent| sent.kind() == kind).collect()
    }

    pub fn last(&self, kind: &str) -> &Value {
        &self.all(kind).last().unwrap_or_else(|| panic!("no {kind} was sent")).body
    }

    pub fn kinds(&self) -> Vec<&'static str> {
        self.sent.iter().map(Sent::kind).collect()
    }

    /// Each live report as `SECOND:ID+ID`, by the second at which it was sent.
    pub fn reports(&self) -> Vec<String> {
        self.all("report").iter().map(|sent| describe(sent.at.as_secs(), &sent.body)).collect()
    }

    /// The time of measurement of each report in an acknowledged page.
    pub fn handed_over(&self) -> Vec<u64> {
        self.acknowledged.iter().flat_map(Sent::events).map(second_of).collect()
    }

    /// Brings the link up and fetches everything. Gives each report as `SECOND:ID+ID`, oldest first.
    pub fn history(&mut self) -> Vec<String> {
        self.tell("link-up");
        self.ask(json!({ "requestLocationHistory": {} }));
        let mut events: Vec<_> = self.acknowledged.iter().flat_map(Sent::events).rev().collect();
        events.sort_by_key(|event| second_of(event));
        events.into_iter().map(|event| describe(second_of(event), event)).collect()
    }

    fn pump(&mut self) {
        let now = self.clock();
        loop {
            self.agent().handle_timeout(now);
            while let Some(call) = self.agent().poll_call(now) {
                self.serve(&call);
            }
            let Some(due) = self.outcomes.iter().position(|(at, ..)| *at <= self.now) else {
                return;
            };
            let (_, id, outcome) = self.outcomes.remove(due);
            self.agent().handle_outcome(now, id, outcome);
        }
    }

    fn serve(&mut self, call: &exchange::Call) {
        let body = exchange::plain_body(&call.headers, &call.body, usize::MAX / 2).unwrap();
        let sent = Sent {
            at: self.now,
            method: call.method.clone(),
            path: call.url.to_string(),
            headers: call.headers.clone(),
            is_gzipped: call.headers.contains_key("content-encoding"),
            is_on_new_connection: call.needs_new_connection,
            body: serde_json::from_slice(&body).unwrap_or_default(),
        };
        let (delay, outcome) = match (self.script)(&sent) {
            Reply::Usual => (Duration::ZERO, Ok(self.usual(&sent))),
            Reply::After(delay) if delay < call.timeout => (delay, Ok(self.usual(&sent))),
            Reply::With(response) => (Duration::ZERO, Ok(response)),
            Reply::Refused => (Duration::ZERO, Err(CallError::Failed("Connection refused".into()))),
            Reply::Closed => (Duration::ZERO, Err(CallError::Closed)),
            Reply::Never | Reply::After(_) => (call.timeout, Err(CallError::Timeout)),
        };
        if outcome.as_ref().is_ok_and(|response| response.status() == 201) {
            self.acknowledged.push(sent.clone());
        }
        self.outcomes.push((self.now + delay, call.id, outcome));
        self.sent.push(sent);
    }

    fn usual(&self, sent: &Sent) -> Response {
        match sent.kind() {
            "register" => response(201, &[("location", "registrations/1")], &sent.body),
            "renew" => response(200, &[], &sent.body),
            "poll" => exchange::empty_response(StatusCode::NO_CONTENT),
            "fetch" => response(200, &[], &self.configuration),
            _ => response(201, &[], &json!({})),
        }
    }
}

fn describe(second: u64, report: &Value) -> String {
    let ids: Vec<_> =
        report["triggerId"].as_array().unwrap().iter().map(|id| id.as_str().unwrap()).collect();
    format!("{second}:{}", ids.join("+"))
}

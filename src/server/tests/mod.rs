//! Two servers, scripted devices and a requester, on a virtual clock.

mod access;
mod alarms;
mod alerts;
mod aliases;
mod belief;
mod cancel;
mod clients;
mod configurations;
mod console;
mod device;
mod history;
mod partner;
mod polls;
mod reporting;
mod requests;
mod versions;

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use device::{Radio, report};
use http::{HeaderValue, StatusCode};
use serde_json::{Value, json};
use tempfile::TempDir;

use super::{Caller, Now, Partner, Secrets, Server, Settings, Ticket, User, Users};
use crate::model::Timestamp;
use crate::support::exchange::{self, Call, CallError, CallId, Outcome, Request, Response};

/// The ports of the servers of the two systems, and of the requester.
const HOME: u16 = 1;
const ABROAD: u16 = 2;
const INBOX: u16 = 3;
const UNIT7: &str = "sip:unit7@home.example";
const UNIT8: &str = "sip:unit8@home.example";
const UNIT9: &str = "sip:unit9@abroad.example";
const SECRET_UNIT: &str = "sip:secret@abroad.example";
const CREWS: &str = "sip:crews@home.example";
/// May locate anybody.
const DISPATCH: &str = "sip:dispatch@home.example";
/// May locate only `UNIT7`.
const CLERK: &str = "sip:clerk@home.example";
const LEADER: &str = "sip:leader@home.example";
/// May locate only the functional alias `LEADER`.
const DEPUTY: &str = "sip:deputy@home.example";
const REQUESTS: &str = "/lms-information/v1/requests";
const SUBSCRIPTIONS: &str = "/lms-information/v1/subscriptions";
const REPORTS: &str = "/lms-reporting/v1/locationreports";
const TICK: Duration = Duration::from_millis(100);
/// The tests start at this second, and their stored reports are from before it.
const START_S: i64 = 100_000;

fn at(second: i64) -> Timestamp {
    Timestamp::from_millis(1_800_000_000_000 + second * 1000)
}

/// Everybody's token is their name.
struct Names {
    callers: Vec<Caller>,
    own_domain: &'static str,
    secrets: AtomicU64,
}

impl Secrets for Names {
    fn caller(&self, token: &str) -> Option<Caller> {
        self.callers.iter().find(|caller| caller.name() == token).cloned()
    }

    fn for_partner(&self, _: &str) -> Option<HeaderValue> {
        format!("Bearer {}", self.own_domain).try_into().ok()
    }

    fn unguessable(&self) -> Option<String> {
        Some(format!("secret{}", self.secrets.fetch_add(1, Ordering::Relaxed)))
    }
}

fn settings(port: u16) -> Settings {
    let list = |ids: &[&str]| ids.iter().map(ToString::to_string).collect();
    let user = |id, groups, may_locate| {
        Arc::new(User {
            ids: list(&[id]),
            groups: list(groups),
            may_locate: list(may_locate),
            is_behind_nat: false,
        })
    };
    let (own_domain, partner_domain, partner_port, people) = if port == HOME {
        let crew = [UNIT7, UNIT8].map(|id| user(id, &[CREWS], &[]));
        let staff = [user(DISPATCH, &[], &["*"]), user(CLERK, &[], &[UNIT7])];
        (
            "home.example",
            "abroad.example",
            ABROAD,
            [&crew[..], &staff, &[user(DEPUTY, &[], &[LEADER])]].concat(),
        )
    } else {
        (
            "abroad.example",
            "home.example",
            HOME,
            vec![user(UNIT9, &[], &[]), user(SECRET_UNIT, &[], &[])],
        )
    };
    let root = |port| format!("http://127.0.0.1:{port}").parse().unwrap();
    let may_locate = list(if port == HOME { &["*"] } else { &[UNIT9] });
    let partner = Arc::new(Partner {
        domain: partner_domain.into(),
        api_root: root(partner_port),
        may_locate,
    });
    let mut users = Users::default();
    people.iter().for_each(|user| users.add(user).unwrap());
    let callers =
        people.into_iter().map(Caller::User).chain([Caller::Partner(partner.clone())]).collect();
    let criteria = json!({ "periodicReport": { "triggerId": "tick", "periodicReport": 10 } });
    Settings {
        api_root: root(port),
        domain: Some(own_domain.into()),
        users,
        partners: vec![partner],
        secrets: Arc::new(Names { callers, own_domain, secrets: AtomicU64::new(0) }),
        ..Settings::for_one_device(
            "",
            "",
            Some(json!({ "triggeringCriteria": criteria }).into()),
            false,
        )
    }
}

struct Answer {
    status: u16,
    /// The path in its `Location`.
    location: String,
    body: Value,
}

struct Lab {
    now: Now,
    folder: TempDir,
    servers: BTreeMap<u16, Server>,
    radios: BTreeMap<u16, Radio>,
    /// Requests that wait for a server's answer, and the server and call that made them, if one did.
    pending: BTreeMap<(u16, Ticket), Option<(u16, CallId)>>,
    answer: Option<Response>,
    /// Long polls at the home server, with their answers once they have them.
    polls: BTreeMap<Ticket, Option<Response>>,
    /// What the requester has acknowledged, and how it answers.
    inbox: Vec<Value>,
    inbox_status: StatusCode,
}

impl Lab {
    fn new() -> Self {
        Self::with(|_| {})
    }

    fn with(adjust: impl Fn(&mut Settings)) -> Self {
        let mut lab = Self {
            now: Now { uptime: Duration::ZERO, time: at(START_S) },
            folder: TempDir::new().unwrap(),
            servers: BTreeMap::new(),
            radios: BTreeMap::new(),
            pending: BTreeMap::new(),
            answer: None,
            polls: BTreeMap::new(),
            inbox: Vec::new(),
            inbox_status: StatusCode::NO_CONTENT,
        };
        lab.restart_with(HOME, adjust);
        lab.restart(ABROAD);
        lab
    }

    fn restart(&mut self, port: u16) {
        self.restart_with(port, |_| {});
    }

    fn restart_with(&mut self, port: u16, adjust: impl Fn(&mut Settings)) {
        let mut settings = settings(port);
        adjust(&mut settings);
        let path = self.folder.path().join(port.to_string());
        self.servers.insert(port, Server::open(settings, &path, true, port.into()).unwrap());
    }

    fn home(&mut self) -> &mut Server {
        self.servers.get_mut(&HOME).unwrap()
    }

    /// Calls the caller's own system.
    fn call(&mut self, who: &str, method: &str, path: &str, body: Value) -> Answer {
        let port = if who.ends_with("@abroad.example") { ABROAD } else { HOME };
        let request = http::Request::builder()
            .method(method)
            .uri(path)
            .header("authorization", format!("Bearer {who}"));
        self.submit(port, &request.body(body.to_string().into()).unwrap(), None);
        self.pump();
        for _ in 0..100 {
            if let Some(response) = self.answer.take() {
                let location = exchange::header(response.headers(), &http::header::LOCATION);
                return Answer {
                    status: response.status().as_u16(),
                    location: location.map_or("", |uri| &uri["http://127.0.0.1:1".len()..]).into(),
                    body: serde_json::from_slice(response.body()).unwrap_or_default(),
                };
            }
            self.now.uptime += TICK;
            self.pump();
        }
        panic!("no answer to {method} {path}");
    }

    /// Posts a request or subscription with the members that every one needs.
    fn post(&mut self, who: &str, path: &str, members: Value) -> Answer {
        self.call(who, "POST", path, request_body(members))
    }

    /// Asks for a user's history, and returns the request's path.
    fn ask_history(&mut self, user: &str, filter: Value) -> String {
        let members = json!({ "mcServiceIds": [user], "requestLocationHistory": filter });
        let answer = self.post(DISPATCH, REQUESTS, members);
        assert_eq!(answer.status, 201, "{}", answer.body);
        answer.location
    }

    fn notifications(&self, request: &str) -> Vec<&Value> {
        let id = request.rsplit('/').next().unwrap();
        self.inbox
            .iter()
            .filter(|n| n["ext"]["requestId"] == id || n["subscriptionID"] == id)
            .collect()
    }

    /// The seconds of the reports that a request has got.
    fn history(&self, request: &str) -> Vec<i64> {
        let locations = self
            .notifications(request)
            .into_iter()
            .flat_map(|n| n["mcUEResponseList"].as_array().unwrap());
        let reports =
            locations.filter_map(|l| l["ext"]["locationHistoryData"].as_array()).flatten();
        reports.map(device::second_of).collect()
    }

    /// `None` while a request is open, and then what its answer lacks.
    fn ending(&self, request: &str) -> Option<&str> {
        let notifications = self.notifications(request);
        let (last, earlier) = notifications.split_last()?;
        assert!(earlier.iter().all(|notification| notification["ext"]["last"] == false));
        (last["ext"]["last"] == true).then(|| last["ext"]["incomplete"].as_str().unwrap_or(""))
    }

    /// Each device sends a page a tick.
    fn run(&mut self, ticks: u32) {
        for _ in 0..ticks {
            self.pass(TICK);
            for port in Vec::from_iter(self.radios.keys().copied()) {
                self.send_page(port);
            }
        }
    }

    fn pass(&mut self, time: Duration) {
        self.now = Now { uptime: self.now.uptime + time, time: self.now.time + time };
        self.pump();
    }

    fn submit(&mut self, port: u16, request: &Request, origin: Option<(u16, CallId)>) {
        let server = self.servers.get_mut(&port).unwrap();
        let ticket = server.take_request(self.now, Ipv4Addr::LOCALHOST.into(), request);
        server.commit(self.now);
        self.pending.insert((port, ticket), origin);
    }

    /// Moves messages until nothing more happens at this instant.
    fn pump(&mut self) {
        for _ in 0..10_000 {
            if !Vec::from_iter(self.servers.keys().copied()).into_iter().any(|port| self.step(port))
            {
                return;
            }
        }
        panic!("the servers never come to rest");
    }

    fn step(&mut self, port: u16) -> bool {
        let (server, now) = (self.servers.get_mut(&port).unwrap(), self.now);
        if let Some((ticket, response)) = server.poll_answer() {
            match self.pending.remove(&(port, ticket)) {
                None => drop(self.polls.insert(ticket, Some(response))),
                Some(Some((origin, call))) => {
                    self.servers.get_mut(&origin).unwrap().handle_outcome(now, call, Ok(response))
                }
                Some(None) => self.answer = Some(response),
            }
        } else if let Some(call) = server.poll_call(now) {
            if let Some(outcome) = self.carry(port, &call) {
                self.servers.get_mut(&port).unwrap().handle_outcome(now, call.id, outcome);
            }
        } else if server.deadline().is_some_and(|deadline| deadline <= now.uptime) {
            server.handle_timeout(now);
        } else {
            return false;
        }
        true
    }

    fn carry(&mut self, from: u16, call: &Call) -> Option<Outcome> {
        let (to, body) =
            (call.url.port().unwrap(), serde_json::from_slice(&call.body).unwrap_or_default());
        if self.servers.contains_key(&to) {
            self.submit(to, &call.to_request(), Some((from, call.id)));
            return None;
        }
        Some(match self.radios.get_mut(&to) {
            Some(radio) if radio.is_online => radio.answer(self.now.time, call.url.path(), body),
            None if to == INBOX => {
                self.inbox.extend(self.inbox_status.is_success().then_some(body));
                Ok(exchange::empty_response(self.inbox_status))
            }
            _ => Err(CallError::Failed("connection refused".into())),
        })
    }
}

fn request_body(mut members: Value) -> Value {
    members["mclocClientID"] = json!("console");
    if members["locationNotificationUri"].is_null() {
        members["locationNotificationUri"] = json!(format!("http://127.0.0.1:{INBOX}/"));
    }
    members
}

fn newest_first(seconds: impl DoubleEndedIterator<Item = i64>) -> Vec<i64> {
    seconds.rev().collect()
}

//! Takes each of the core's messages through its requests to one verdict.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use super::query::Query;
use super::settings::Settings;
use super::verdict::verdict;
use crate::agent::{Departure, Lane, Link, MessageId, Now};
use crate::model::{ReportId, Verdict};
use crate::support::exchange::{Call, CallError, CallId, Outcome};

/// What became of one request.
pub(crate) struct Receipt {
    pub report: Option<ReportId>,
    pub is_live: bool,
    pub verdict: Verdict,
    pub took: Duration,
}

/// A request, and those of its message that go one by one after it.
pub(super) struct Request {
    pub message: MessageId,
    pub lane: Lane,
    pub queries: VecDeque<Query>,
    /// When the queries were made.
    pub made_at: Duration,
    pub needs_new_connection: bool,
}

/// A request that has ended.
pub(super) struct Ended {
    pub message: MessageId,
    pub lane: Lane,
    pub query: Query,
    pub departure: Departure,
    pub verdict: Verdict,
    /// The verdict on the whole message, if this was its last request.
    pub of_message: Option<Verdict>,
}

#[derive(Default)]
pub(super) struct Calls {
    due: VecDeque<Request>,
    in_flight: BTreeMap<CallId, (Request, Departure)>,
    /// The first failure of each page that still has requests on their way.
    failures: BTreeMap<MessageId, Verdict>,
    made: u64,
}

impl Calls {
    pub fn has_any_due(&self) -> bool {
        !self.due.is_empty()
    }

    pub fn push(&mut self, request: Request) {
        self.due.push_back(request);
    }

    pub fn get(&self, id: CallId) -> Option<&Request> {
        self.in_flight.get(&id).map(|(request, _)| request)
    }

    /// The newest first.
    pub fn in_flight(&self) -> impl Iterator<Item = &Request> {
        self.in_flight.values().rev().map(|(request, _)| request)
    }

    pub fn take_due(&mut self) -> Option<Request> {
        self.due.pop_front()
    }

    pub fn begin(&mut self, now: Now, request: Request, link: &Link, settings: &Settings) -> Call {
        self.made += 1;
        let (id, timeout) = (CallId(self.made), link.timeout(settings.timeout));
        let mut call = settings.call(id, &request.queries[0], timeout);
        call.needs_new_connection = request.needs_new_connection;
        if let Lane::Alert { routing, .. } = request.lane {
            (call.is_alert, call.timeout) = (true, routing.timeout.unwrap_or(timeout));
        }
        self.in_flight.insert(id, (request, link.departure(now.uptime)));
        call
    }

    pub fn end(&mut self, now: Now, id: CallId, outcome: &Outcome) -> Option<Ended> {
        let (mut request, departure) = self.in_flight.remove(&id)?;
        // Servers close idle connections, and a request may cross that on its way.
        if matches!(outcome, Err(CallError::Closed)) && !request.needs_new_connection {
            self.due.push_front(Request { needs_new_connection: true, ..request });
            return None;
        }
        let Request { message, lane, .. } = request;
        let (query, verdict) = (request.queries.pop_front()?, verdict(outcome, now.system_time));
        if verdict != Verdict::Accepted {
            self.failures.entry(message).or_insert_with(|| verdict.clone());
        } else if !request.queries.is_empty() {
            // For an alert, this chooses the connection that has just answered.
            let needs_new_connection = matches!(lane, Lane::Alert { .. });
            self.due.push_front(Request { needs_new_connection, ..request });
        }
        let of_message = self.verdict_on(message);
        Some(Ended { message, lane, query, departure, verdict, of_message })
    }

    /// Gives the verdict on the request's message, if that has no other request left.
    pub fn give_up(&mut self, request: &Request) -> Option<Verdict> {
        self.failures.entry(request.message).or_insert(Verdict::SendAgain);
        self.verdict_on(request.message)
    }

    fn verdict_on(&mut self, message: MessageId) -> Option<Verdict> {
        let is_over = self.due.iter().chain(self.in_flight()).all(|it| it.message != message);
        is_over.then(|| self.failures.remove(&message).unwrap_or(Verdict::Accepted))
    }
}

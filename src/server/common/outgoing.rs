//! The HTTP calls that the server makes, and when to try one again.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use http::header::{ACCEPT_ENCODING, AUTHORIZATION, CONTENT_ENCODING};
use http::{Method, StatusCode};
use url::{Position, Url};

use super::now::Now;
use crate::support::backoff::Backoff;
use crate::support::exchange::{self, Call, CallId, GZIP, Outcome};
use crate::support::limits::MAX_MESSAGE_BYTES;
use crate::support::problem::Problem;

const FIRST_RETRY: Duration = Duration::from_millis(500);
const LONGEST_RETRY: Duration = Duration::from_secs(30);
const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(600);
const SHORTEST_SECRET_BYTES: usize = 16;

/// The names in the OpenAPI of a request's body and of its answer's.
pub(crate) type Schemas = [&'static str; 2];

/// Every call that has had no outcome yet. The part that started one remembers what it is for.
#[derive(Default)]
pub(crate) struct Outgoing {
    made: u64,
    queue: VecDeque<Call>,
    in_flight: BTreeMap<CallId, InFlight>,
}

struct InFlight {
    schemas: Schemas,
    secrets: Vec<String>,
}

impl Outgoing {
    pub fn prepare(&mut self, method: Method, url: Url, timeout: Duration) -> Call {
        self.made += 1;
        let mut call = Call::new(CallId(self.made), method, url, timeout);
        call.headers.insert(ACCEPT_ENCODING, GZIP);
        call
    }

    /// Starts a call to a URI that its receiver gave, whose path may hold secrets.
    pub fn start_callback(&mut self, call: Call, schemas: Schemas) -> CallId {
        let path = call.url[Position::BeforePath..].to_owned();
        self.start(call, schemas, &path)
    }

    /// `confidential` is text of the call that a refusal must not repeat, besides its token.
    pub fn start(&mut self, call: Call, schemas: Schemas, confidential: &str) -> CallId {
        let id = call.id;
        self.in_flight.insert(id, InFlight { schemas, secrets: secrets_in(&call, confidential) });
        self.queue.push_back(call);
        id
    }

    pub fn next(&mut self) -> Option<Call> {
        self.queue.pop_front()
    }

    pub fn schemas(&self, id: CallId) -> Option<Schemas> {
        self.in_flight.get(&id).map(|call| call.schemas)
    }

    /// Blanks the call's secrets in a refusal, whose text goes to the log and to requesters.
    pub fn finish(&mut self, id: CallId, outcome: &mut Outcome) {
        let Some(InFlight { secrets, .. }) = self.in_flight.remove(&id) else { return };
        if let Ok(refusal) = outcome
            && !refusal.status().is_success()
        {
            let plain = exchange::plain_body(refusal.headers(), refusal.body(), MAX_MESSAGE_BYTES);
            let text = String::from_utf8_lossy(&plain.unwrap_or_default()).replace("\\/", "/");
            *refusal.body_mut() =
                secrets.iter().fold(text, |text, secret| text.replace(secret, "…")).into();
            refusal.headers_mut().remove(CONTENT_ENCODING);
        }
    }

    #[cfg(test)]
    pub fn is_empty(&self) -> bool {
        self.in_flight.is_empty()
    }

    pub fn forget_all(&mut self) {
        self.queue.clear();
        self.in_flight.clear();
    }
}

fn secrets_in(call: &Call, confidential: &str) -> Vec<String> {
    let token =
        exchange::header(&call.headers, &AUTHORIZATION).and_then(|v| v.strip_prefix("Bearer "));
    let parts =
        confidential.split(['/', '?', '&', '=']).filter(|part| part.len() >= SHORTEST_SECRET_BYTES);
    parts.chain(token).map(str::to_owned).collect()
}

/// Keeps to one call at a time to one receiver, with growing waits after failures.
#[derive(Default)]
pub(crate) struct Retry {
    /// The call whose outcome is awaited.
    pub call: Option<CallId>,
    pub not_before: Duration,
    /// `None` unless the last call failed.
    backoff: Option<Backoff>,
}

impl Retry {
    /// Returns whether this is the first failure in a row, which is the one worth logging.
    pub fn back_off(&mut self, now: Now, outcome: &Outcome) -> bool {
        let asked =
            outcome.as_ref().ok().and_then(|r| exchange::retry_after(r.headers(), now.time));
        let is_first = !self.has_failed();
        let wait = self.backoff.get_or_insert(Backoff::new(FIRST_RETRY, LONGEST_RETRY)).next_wait();
        self.not_before = now.uptime + wait.max(asked.unwrap_or_default().min(LONGEST_RETRY_AFTER));
        is_first
    }

    pub fn has_failed(&self) -> bool {
        self.backoff.is_some()
    }

    pub fn clear_failures(&mut self) {
        (self.not_before, self.backoff) = (Duration::ZERO, None);
    }
}

/// Whether the receiver understood and said no, so that trying again is pointless.
pub(crate) fn is_refusal(outcome: &Outcome) -> bool {
    use StatusCode as S;
    let refusals = [S::BAD_REQUEST, S::FORBIDDEN, S::PAYLOAD_TOO_LARGE, S::NOT_IMPLEMENTED];
    outcome.as_ref().is_ok_and(|response| refusals.contains(&response.status()))
}

pub(crate) fn describe(outcome: &Outcome) -> String {
    outcome.as_ref().map_or_else(ToString::to_string, Problem::describe)
}

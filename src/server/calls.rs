//! The calls that the server has started, and when to try one again.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use http::header::{ACCEPT_ENCODING, AUTHORIZATION, CONTENT_ENCODING};
use http::{Method, StatusCode};
use url::{Position, Url};

use super::device::DeviceKey;
use super::errand::Errand;
use super::order::{Kind, Remote};
use super::{Now, Schemas, Ticket};
use crate::support::exchange::{self, Call, CallId, GZIP, Outcome};
use crate::support::limits::MAX_MESSAGE_BYTES;
use crate::support::problem::Problem;

const FIRST_RETRY: Duration = Duration::from_millis(500);
const LONGEST_RETRY: Duration = Duration::from_secs(30);
const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(600);
const SHORTEST_SECRET_BYTES: usize = 16;

pub(super) enum Purpose {
    Device(DeviceKey, Errand),
    /// An order's id, and the notification's number.
    Notify(String, u64),
    /// An order's id and kind, and the part of it that the partner was sent.
    Forward(String, Kind, Remote),
    CancelAtPartner(Ticket),
    Withdraw,
}

impl Purpose {
    pub fn schemas(&self) -> Schemas {
        match self {
            Self::Device(_, Errand::Configure(_)) => ["LocationConfiguration"; 2],
            Self::Device(..) => ["LocationRequest", "MCUELocation"],
            Self::Notify(..) => ["LocationNotification"; 2],
            Self::Forward(_, Kind::Subscription, _) => ["LocationSubscriptionRequest"; 2],
            Self::Forward(..) | Self::CancelAtPartner(_) | Self::Withdraw => {
                ["ClientOriginatingLocationRequest"; 2]
            }
        }
    }
}

#[derive(Default)]
pub(super) struct Calls {
    made: u64,
    queue: VecDeque<Call>,
    /// With the secrets that each call carries.
    flying: BTreeMap<CallId, (Purpose, Vec<String>)>,
}

impl Calls {
    pub fn prepare(&mut self, method: Method, url: Url, timeout: Duration) -> Call {
        self.made += 1;
        let mut call = Call::new(CallId(self.made), method, url, timeout);
        call.headers.insert(ACCEPT_ENCODING, GZIP);
        call
    }

    pub fn start(&mut self, call: Call, purpose: Purpose) -> CallId {
        let id = call.id;
        let secrets = secrets_in(&call, &purpose);
        self.flying.insert(id, (purpose, secrets));
        self.queue.push_back(call);
        id
    }

    pub fn next(&mut self) -> Option<Call> {
        self.queue.pop_front()
    }

    pub fn purpose(&self, id: CallId) -> Option<&Purpose> {
        self.flying.get(&id).map(|(purpose, _)| purpose)
    }

    /// A refusal may quote the call's URI or token, and goes to the log and to requesters.
    pub fn land(&mut self, id: CallId, outcome: &mut Outcome) -> Option<Purpose> {
        let (purpose, secrets) = self.flying.remove(&id)?;
        if let Ok(refusal) = outcome
            && !refusal.status().is_success()
        {
            let plain = exchange::plain_body(refusal.headers(), refusal.body(), MAX_MESSAGE_BYTES);
            let text = String::from_utf8_lossy(&plain.unwrap_or_default()).replace("\\/", "/");
            *refusal.body_mut() =
                secrets.iter().fold(text, |text, secret| text.replace(secret, "…")).into();
            refusal.headers_mut().remove(CONTENT_ENCODING);
        }
        Some(purpose)
    }

    #[cfg(test)]
    pub fn is_empty(&self) -> bool {
        self.flying.is_empty()
    }

    pub fn forget_all(&mut self) {
        self.queue.clear();
        self.flying.clear();
    }
}

fn secrets_in(call: &Call, purpose: &Purpose) -> Vec<String> {
    let token =
        exchange::header(&call.headers, &AUTHORIZATION).and_then(|v| v.strip_prefix("Bearer "));
    let in_uri = match purpose {
        Purpose::Device(..) | Purpose::Notify(..) => &call.url[Position::BeforePath..],
        Purpose::Forward(_, _, remote) => &remote.secret,
        Purpose::CancelAtPartner(_) | Purpose::Withdraw => "",
    };
    let parts =
        in_uri.split(['/', '?', '&', '=']).filter(|part| part.len() >= SHORTEST_SECRET_BYTES);
    parts.chain(token).map(str::to_owned).collect()
}

/// One call at a time to one receiver, with growing waits after failures.
#[derive(Default)]
pub(super) struct Line {
    pub call: Option<CallId>,
    pub not_before: Duration,
    failures: u32,
}

impl Line {
    /// Returns whether this is the first failure in a row, which is the one worth logging.
    pub fn back_off(&mut self, now: Now, outcome: &Outcome) -> bool {
        let asked =
            outcome.as_ref().ok().and_then(|r| exchange::retry_after(r.headers(), now.time));
        let wait = (FIRST_RETRY * (1 << self.failures.min(8))).min(LONGEST_RETRY);
        self.not_before = now.uptime + wait.max(asked.unwrap_or_default().min(LONGEST_RETRY_AFTER));
        self.failures += 1;
        self.failures == 1
    }

    pub fn has_failed(&self) -> bool {
        self.failures > 0
    }

    pub fn clear_failures(&mut self) {
        (self.not_before, self.failures) = (Duration::ZERO, 0);
    }
}

/// Whether the receiver understood and said no, so that trying again is pointless.
pub(super) fn is_refusal(outcome: &Outcome) -> bool {
    use StatusCode as S;
    let refusals = [S::BAD_REQUEST, S::FORBIDDEN, S::PAYLOAD_TOO_LARGE, S::NOT_IMPLEMENTED];
    outcome.as_ref().is_ok_and(|response| refusals.contains(&response.status()))
}

pub(super) fn describe(outcome: &Outcome) -> String {
    outcome.as_ref().map_or_else(ToString::to_string, Problem::describe)
}

//! The calls that the server has started, and when to try one again.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use http::header::ACCEPT_ENCODING;
use http::{Method, StatusCode};
use url::Url;

use super::device::DeviceKey;
use super::errand::Errand;
use super::order::{Kind, Remote};
use super::{Now, Schemas, Ticket};
use crate::wire::Problem;
use crate::wire::exchange::{self, Call, CallId, GZIP, Outcome};

const FIRST_RETRY: Duration = Duration::from_millis(500);
const LONGEST_RETRY: Duration = Duration::from_secs(30);
const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(600);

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
    flying: BTreeMap<CallId, Purpose>,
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
        self.flying.insert(id, purpose);
        self.queue.push_back(call);
        id
    }

    pub fn next(&mut self) -> Option<Call> {
        self.queue.pop_front()
    }

    pub fn purpose(&self, id: CallId) -> Option<&Purpose> {
        self.flying.get(&id)
    }

    pub fn land(&mut self, id: CallId) -> Option<Purpose> {
        self.flying.remove(&id)
    }

    pub fn is_empty(&self) -> bool {
        self.flying.is_empty()
    }

    pub fn forget_all(&mut self) {
        self.queue.clear();
        self.flying.clear();
    }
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

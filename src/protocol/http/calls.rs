//! The calls in flight, and what the server's answers have shown of how to call it.

use std::collections::BTreeMap;
use std::time::Duration;

use http::{Method, StatusCode};
use url::Url;

use super::verdict::verdict;
use crate::agent::{Departure, Link, MessageId};
use crate::model::{Timestamp, Verdict};
use crate::support::exchange::{self, Call, CallError, CallId, Outcome};

pub(super) enum Purpose {
    Message {
        id: MessageId,
        is_alert: bool,
    },
    Registration {
        is_renewal: bool,
        callback_root: Url,
        client_id: String,
    },
    /// Of a registration that another has replaced. Should this fail, that one runs out by itself.
    Deregistration,
    Fetch,
}

pub(super) struct InFlight {
    pub purpose: Purpose,
    pub departure: Departure,
    is_gzipped: bool,
    is_on_new_connection: bool,
}

/// Whether the server takes gzipped pages (RFC 7694).
#[derive(Debug, Clone, Copy, PartialEq)]
enum Gzip {
    NotOffered,
    Offered,
    Refused,
}

pub(super) struct Calls {
    in_flight: BTreeMap<CallId, InFlight>,
    made: u64,
    timeout: Duration,
    gzip: Gzip,
    /// Set when a reused connection has closed, until all that was due then has been sent.
    needs_new_connections: bool,
}

impl Calls {
    pub fn new(timeout: Duration) -> Self {
        Self {
            in_flight: BTreeMap::new(),
            made: 0,
            timeout,
            gzip: Gzip::NotOffered,
            needs_new_connections: false,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.in_flight.is_empty()
    }

    /// Whether such a call has been made since the link was last lost, and has yet to end.
    pub fn has(&self, link: &Link, is_such: impl Fn(&Purpose) -> bool) -> bool {
        self.in_flight
            .values()
            .any(|call| link.is_current(call.departure) && is_such(&call.purpose))
    }

    pub fn message_in(&self, id: CallId) -> Option<MessageId> {
        let Purpose::Message { id, .. } = self.in_flight.get(&id)?.purpose else { return None };
        Some(id)
    }

    pub fn may_gzip(&self) -> bool {
        self.gzip == Gzip::Offered
    }

    pub fn make(&mut self, link: &Link, method: Method, url: Url) -> Call {
        self.made += 1;
        let mut call = Call::new(CallId(self.made), method, url, link.timeout(self.timeout));
        call.needs_new_connection = self.needs_new_connections;
        call
    }

    pub fn begin(&mut self, call: &Call, purpose: Purpose, departure: Departure) {
        let is_gzipped = call.headers.contains_key(http::header::CONTENT_ENCODING);
        let is_on_new_connection = call.needs_new_connection;
        self.in_flight
            .insert(call.id, InFlight { purpose, departure, is_gzipped, is_on_new_connection });
    }

    pub fn note_nothing_due(&mut self) {
        self.needs_new_connections = false;
    }

    /// Its outcome will be ignored.
    pub fn forget_fetch(&mut self) {
        self.in_flight.retain(|_, call| !matches!(call.purpose, Purpose::Fetch));
    }

    /// Gives the call, and the verdict on it. That on a registration or a fetch is what the outcome
    /// means if it is not the success that they look for themselves.
    pub fn end(
        &mut self,
        id: CallId,
        outcome: &Outcome,
        server_time: Timestamp,
    ) -> Option<(InFlight, Verdict)> {
        let call = self.in_flight.remove(&id)?;
        let verdict = match outcome {
            // Servers close idle connections, and a call may cross that on its way.
            Err(CallError::Closed) if !call.is_on_new_connection => {
                self.needs_new_connections = true;
                Verdict::SendAgain
            }
            Ok(response)
                if call.is_gzipped && response.status() == StatusCode::UNSUPPORTED_MEDIA_TYPE =>
            {
                self.gzip = Gzip::Refused;
                Verdict::SendAgain
            }
            _ => verdict(outcome, matches!(call.purpose, Purpose::Message { .. }), server_time),
        };
        let is_offer = outcome.as_ref().is_ok_and(|it| exchange::accepts_gzip(it.headers()));
        if is_offer && self.gzip == Gzip::NotOffered {
            self.gzip = Gzip::Offered;
        }
        Some((call, verdict))
    }
}

//! The calls in flight, and what the server's answers have shown of how to call it.

use std::collections::BTreeMap;
use std::time::Duration;

use http::{Method, Version};
use url::Url;

use super::compression::{Coding, Compression};
use super::verdict::verdict;
use crate::agent::{Departure, Link, MessageId};
use crate::model::{Timestamp, Verdict};
use crate::support::exchange::{Call, CallError, CallId, Outcome};

pub(super) enum Purpose {
    Message {
        id: MessageId,
        is_alert: bool,
        is_page: bool,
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
    coding: Option<Coding>,
    is_on_new_connection: bool,
}

pub(super) struct Calls {
    in_flight: BTreeMap<CallId, InFlight>,
    made: u64,
    timeout: Duration,
    pub compression: Compression,
    /// Whether the latest answer came by HTTP/2, in which calls share the poll's connection.
    pub is_http2: bool,
    /// Set when a reused connection has closed, until all that was due then has been sent.
    needs_new_connections: bool,
}

impl Calls {
    pub fn new(timeout: Duration) -> Self {
        Self {
            in_flight: BTreeMap::new(),
            made: 0,
            timeout,
            compression: Compression::default(),
            is_http2: false,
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

    pub fn make(&mut self, link: &Link, method: Method, url: Url) -> Call {
        self.made += 1;
        let mut call = Call::new(CallId(self.made), method, url, link.timeout(self.timeout));
        call.needs_new_connection = self.needs_new_connections;
        call
    }

    pub fn begin(&mut self, call: &Call, purpose: Purpose, departure: Departure) {
        let (coding, is_on_new_connection) = (Coding::of(call), call.needs_new_connection);
        self.in_flight
            .insert(call.id, InFlight { purpose, departure, coding, is_on_new_connection });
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
        now: Duration,
        id: CallId,
        outcome: &Outcome,
        server_time: Timestamp,
    ) -> Option<(InFlight, Verdict)> {
        let call = self.in_flight.remove(&id)?;
        let is_page = matches!(call.purpose, Purpose::Message { is_page: true, .. });
        let verdict = match outcome {
            // Servers close idle connections, and a call may cross that on its way.
            Err(CallError::Closed) if !call.is_on_new_connection => {
                self.needs_new_connections = true;
                Verdict::SendAgain
            }
            Ok(response)
                if let Some(coding) = call.coding
                    && self.compression.handle_answer(now, coding, is_page, response.status()) =>
            {
                Verdict::SendAgain
            }
            _ => verdict(outcome, matches!(call.purpose, Purpose::Message { .. }), server_time),
        };
        if let Ok(response) = outcome {
            self.compression.note_offers(response);
            self.is_http2 = response.version() == Version::HTTP_2;
        }
        Some((call, verdict))
    }
}

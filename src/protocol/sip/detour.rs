//! With UDP, takes large requests over TCP (RFC 3261 clause 18.1.1), as a path may drop IP fragments.
//!
//! The proxy may have no TCP, a firewall may drop it, and a server may take requests only from the
//! socket that registered. So the stream never replaces the datagrams. It carries the first copy, and
//! the retransmissions go by UDP. Where datagrams have done better, they go first, and the stream takes
//! one retransmission. Either way a slow link carries no more copies than without the stream.

use std::time::Duration;

use super::connections::{ConnectionId, Connections};
use super::transaction::{Transaction, patience};

const LARGEST_DATAGRAM: usize = 1300;
/// After this long the stream gets another chance to go first.
const DATAGRAMS_FIRST_FOR: Duration = Duration::from_secs(600);
/// Nothing keeps the stream alive, so a NAT may have forgotten it after this.
const LONGEST_IDLE: Duration = Duration::from_secs(25);
/// A stream that owes an answer for this many times the usual wait is replaced.
const DEAD_AFTER: u32 = 4;

/// What has become of a request's copy for the stream.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum StreamCopy {
    /// The request is small, or its connection is a stream.
    Needless,
    /// It takes the place of a retransmission, once the stream is open.
    Spare,
    /// It is the first copy, and waits for this stream to open.
    Waiting(ConnectionId),
    Sent(ConnectionId),
}

#[derive(Default)]
pub(super) struct Detour {
    /// The stream, and the socket whose proxy it leads to.
    stream: Option<(ConnectionId, ConnectionId)>,
    datagrams_first_until: Duration,
}

/// The connection that a request was made for, and how fast the link is.
#[derive(Clone, Copy)]
pub(super) struct Way {
    pub connection: ConnectionId,
    pub round_trip: Duration,
    /// Whether an earlier try has had no answer, perhaps because the stream is stuck.
    pub follows_silence: bool,
}

impl Detour {
    /// Whether the connection is the stream, and is worth keeping open.
    pub fn keeps(&self, connections: &Connections, id: ConnectionId) -> bool {
        self.stream
            .is_some_and(|(stream, beside)| stream == id && connections.get(beside).is_some())
    }

    /// Sends a request for the first time. `may_detour` is false for a REGISTER, which binds its own socket.
    pub fn begin(
        &mut self,
        now: Duration,
        connections: &mut Connections,
        (transaction, may_detour): (&mut Transaction, bool),
        way: Way,
    ) -> StreamCopy {
        let is_large = may_detour && transaction.bytes.len() > LARGEST_DATAGRAM;
        if !is_large || way.follows_silence || now < self.datagrams_first_until {
            connections.ask(now, way.connection, transaction.take_copy());
            return if is_large { StreamCopy::Spare } else { StreamCopy::Needless };
        }
        // An alert must not wait long for a stream that may never open.
        transaction.hold_until(now + patience(Duration::ZERO));
        let copy = StreamCopy::Waiting(self.stream(now, connections, way));
        self.advance(now, connections, (transaction, copy), false, way)
    }

    /// Sends the next copy, if a retransmission `is_due` or the first has waited for the stream.
    pub fn advance(
        &mut self,
        now: Duration,
        connections: &mut Connections,
        (transaction, copy): (&mut Transaction, StreamCopy),
        is_due: bool,
        way: Way,
    ) -> StreamCopy {
        // A stream that is giving answers is only busy, and a datagram would queue up behind it.
        let is_busy = |stream| {
            let heard_at = connections.get(stream).and_then(|it| it.heard_at);
            let heard_at = heard_at.filter(|at| *at > transaction.sent_at);
            heard_at.is_some_and(|at| now < at + patience(way.round_trip) * DEAD_AFTER)
        };
        let stream = match copy {
            StreamCopy::Sent(stream) if is_busy(stream) => return copy,
            StreamCopy::Waiting(stream) => Some(stream),
            _ if !is_due => return copy,
            StreamCopy::Needless => None,
            StreamCopy::Spare | StreamCopy::Sent(_) => Some(self.stream(now, connections, way)),
        };
        let unused = stream.filter(|it| copy != StreamCopy::Sent(*it));
        let is_open = unused.and_then(|it| connections.get(it)).map(|it| it.ends.is_some());
        if !is_due && is_open == Some(false) {
            return copy;
        }
        if !transaction.has_left() {
            transaction.begin_timer(now);
        }
        let bytes = transaction.take_copy();
        match unused {
            Some(stream) if is_open == Some(true) => {
                let text =
                    String::from_utf8_lossy(&bytes).replacen("SIP/2.0/UDP", "SIP/2.0/TCP", 1);
                connections.ask(now, stream, text.into());
                StreamCopy::Sent(stream)
            }
            _ => {
                connections.ask(now, way.connection, bytes);
                unused.map_or(copy, |_| StreamCopy::Spare)
            }
        }
    }

    /// Takes the outcome of a large request, which came on this connection.
    pub fn note_outcome(&mut self, now: Duration, connection: ConnectionId, is_success: bool) {
        let is_on_stream = self.stream.is_some_and(|(stream, _)| stream == connection);
        if is_on_stream && is_success {
            self.datagrams_first_until = Duration::ZERO;
        } else if is_on_stream != is_success && now >= self.datagrams_first_until {
            self.datagrams_first_until = now + DATAGRAMS_FIRST_FOR;
        }
    }

    /// The stream, or a new one if it may be dead.
    fn stream(&mut self, now: Duration, connections: &mut Connections, way: Way) -> ConnectionId {
        if let Some((id, _)) = self.stream {
            let is_fit = connections.get(id).is_some_and(|it| match it.silent_since {
                Some(since) => now < since + patience(way.round_trip) * DEAD_AFTER,
                None => it.heard_at.is_none_or(|at| now < at + LONGEST_IDLE),
            });
            if is_fit {
                return id;
            }
            connections.close(id);
        }
        self.stream.insert((connections.open_stream(now, way.connection), way.connection)).0
    }
}

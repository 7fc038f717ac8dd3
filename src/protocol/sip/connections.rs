//! The connections to the proxy. With UDP, a connection is a socket.
//!
//! One of them is the *flow* (RFC 5626): the agent registers on it, and the server's requests come
//! down it. There are others only for a while: a flow that has been given up, whose requests may yet
//! be answered, and those opened for an alert while the flow is silent. The first of these to get an
//! answer becomes the flow.

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::time::Duration;

use super::Transport;
use super::message::{self, Frame, Framer};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct ConnectionId(u64);

/// What the driver is to do. The enum has no `Debug`, as the bytes may hold a token.
pub(crate) enum Action {
    /// Looks the proxy up and connects, and then gives [`News::Opened`] or [`News::Closed`].
    Open(ConnectionId),
    /// Likewise opens a TCP connection, to the address that this UDP socket sends to.
    OpenStream {
        id: ConnectionId,
        beside: ConnectionId,
    },
    Send(ConnectionId, Vec<u8>),
    /// Answers a datagram that did not come from the proxy.
    SendTo(ConnectionId, SocketAddr, Vec<u8>),
    /// Ends a connection, or the try to open it. No more news of that connection is wanted.
    Close(ConnectionId),
    /// The proxy has refused the password, which may have been changed in its file.
    ReadPassword,
    /// The server has refused this token, or an alert that came without one.
    RenewToken {
        refused: Option<String>,
        is_for_alert: bool,
    },
    /// The server has taken the token, so the next refusal is news to its source.
    NoteTokenAccepted,
}

/// What the driver tells of a connection.
pub(crate) enum News {
    Opened {
        local: SocketAddr,
        proxy: SocketAddr,
    },
    /// The next bytes of a stream, or one datagram from the proxy.
    Received(Vec<u8>),
    /// A datagram from another port of the proxy's address.
    FromOtherPort(SocketAddr, Vec<u8>),
    /// A datagram from anybody else.
    FromStranger(SocketAddr, Vec<u8>),
    /// With the cause, unless the proxy simply hung up.
    Closed(Option<String>),
}

pub(super) struct Connection {
    /// Our end and the proxy's, once the connection is open.
    pub ends: Option<(SocketAddr, SocketAddr)>,
    /// When something whole last came from the proxy.
    pub heard_at: Option<Duration>,
    /// Since when the agent has been waiting for the connection to open, or for any answer on it.
    pub silent_since: Option<Duration>,
    /// A flow that was given up never becomes the flow again.
    is_retired: bool,
    is_stream: bool,
    framer: Framer,
}

pub(super) struct Connections {
    transport: Transport,
    all: BTreeMap<ConnectionId, Connection>,
    flow: Option<ConnectionId>,
    opened: u64,
    pub actions: VecDeque<Action>,
}

impl Connections {
    pub fn new(transport: Transport) -> Self {
        Self { transport, all: BTreeMap::new(), flow: None, opened: 0, actions: VecDeque::new() }
    }

    pub fn get(&self, id: ConnectionId) -> Option<&Connection> {
        self.all.get(&id)
    }

    pub fn ids(&self) -> Vec<ConnectionId> {
        self.all.keys().copied().collect()
    }

    pub fn flow(&self) -> Option<ConnectionId> {
        self.flow
    }

    pub fn flow_or_open(&mut self, now: Duration) -> ConnectionId {
        let id = self.flow.unwrap_or_else(|| self.open(now));
        *self.flow.insert(id)
    }

    /// Whether the flow has owed the agent a word since `at` or earlier.
    pub fn is_flow_silent_since(&self, at: Duration) -> bool {
        let since = self.flow.and_then(|id| self.all[&id].silent_since);
        since.is_some_and(|since| since <= at)
    }

    /// Opens a connection that is not the flow.
    pub fn open(&mut self, now: Duration) -> ConnectionId {
        let id = self.add(now, self.transport.is_stream());
        self.actions.push_back(Action::Open(id));
        id
    }

    /// Opens a TCP connection beside a UDP socket. It never becomes the flow.
    pub fn open_stream(&mut self, now: Duration, beside: ConnectionId) -> ConnectionId {
        let id = self.add(now, true);
        self.retire(id);
        self.actions.push_back(Action::OpenStream { id, beside });
        id
    }

    fn add(&mut self, now: Duration, is_stream: bool) -> ConnectionId {
        self.opened += 1;
        let id = ConnectionId(self.opened);
        let connection = Connection {
            ends: None,
            heard_at: None,
            silent_since: Some(now),
            is_retired: false,
            is_stream,
            framer: Framer::default(),
        };
        self.all.insert(id, connection);
        id
    }

    pub fn note_opened(&mut self, id: ConnectionId, local: SocketAddr, proxy: SocketAddr) {
        if let Some(connection) = self.all.get_mut(&id) {
            (connection.ends, connection.silent_since) = (Some((local, proxy)), None);
        }
    }

    /// Sends something that the proxy has to answer.
    pub fn ask(&mut self, now: Duration, id: ConnectionId, bytes: Vec<u8>) {
        self.expect_answer(now, id);
        self.actions.extend(self.all.contains_key(&id).then_some(Action::Send(id, bytes)));
    }

    pub fn expect_answer(&mut self, now: Duration, id: ConnectionId) {
        self.all.entry(id).and_modify(|it| it.silent_since = it.silent_since.or(Some(now)));
    }

    /// Gives what the bytes complete. Part of a message is no sign of life, since a wrong length may
    /// have left the stream waiting for ever.
    pub fn receive(&mut self, now: Duration, id: ConnectionId, bytes: &[u8]) -> Vec<Frame> {
        let Some(connection) = self.all.get_mut(&id) else { return Vec::new() };
        let frames = match connection.is_stream {
            true => connection.framer.push(bytes),
            false => vec![message::datagram(bytes)],
        };
        if !frames.is_empty() {
            connection.heard_at = Some(now);
        }
        // The proxy's own requests do not show that it hears the agent's.
        if frames.iter().any(|it| !matches!(it, Frame::Message(it) if it.method().is_some())) {
            connection.silent_since = None;
        }
        frames
    }

    /// Makes a connection that has just been answered the flow, unless the flow has been heard since
    /// the question was asked. Gives the flow that it replaces.
    pub fn promote(&mut self, id: ConnectionId, asked_at: Duration) -> Option<ConnectionId> {
        let is_better = self.flow.is_none() || self.is_flow_silent_since(asked_at);
        let is_candidate = self.flow != Some(id) && self.get(id).is_some_and(|it| !it.is_retired);
        if is_better && is_candidate { self.flow.replace(id) } else { None }
    }

    /// Keeps new requests off this connection.
    pub fn retire(&mut self, id: ConnectionId) {
        self.flow.take_if(|flow| *flow == id);
        self.all.entry(id).and_modify(|connection| connection.is_retired = true);
    }

    pub fn close(&mut self, id: ConnectionId) {
        self.retire(id);
        if self.all.remove(&id).is_some() {
            self.actions.push_back(Action::Close(id));
        }
    }
}

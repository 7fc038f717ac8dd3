//! The connections to the SIP proxy, each in a task of its own, and what they show of its addresses.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use memchr::memmem;
use tokio::sync::{mpsc, oneshot};
use tokio::time::sleep;

use super::config::Proxy;
use super::connection::{Task, Write, is_response};
use crate::protocol::sip::{Action, ConnectionId, News};
use crate::support::backoff::Backoff;
use crate::support::net::{self, Fault, Host, Names, Urgency};
use crate::support::system::Stopwatch;

/// A proxy that sends requests and reads no answers must not fill the memory.
const QUEUED_WRITES: usize = 256;
const QUEUED_NEWS: usize = 16;
/// How long a connection that is being closed may go on writing.
const LINGER: Duration = Duration::from_millis(200);
/// A move to another address costs a handshake and a registration, and all may answer 503.
const PAUSE_BETWEEN_MOVES: [Duration; 2] = [Duration::from_millis(250), Duration::from_secs(600)];

pub(super) struct Sockets {
    proxy: Arc<Proxy>,
    host: Host,
    open: BTreeMap<ConnectionId, Socket>,
    to_agent: mpsc::Sender<(ConnectionId, News)>,
    news: mpsc::Receiver<(ConnectionId, News)>,
    /// Connections that were closed here, which the agent has yet to hear of.
    closed: Vec<(ConnectionId, &'static str)>,
    clock: Stopwatch,
    moves: Backoff,
    next_move_at: Duration,
}

/// Dropping a socket closes the connection.
struct Socket {
    writes: mpsc::Sender<Write>,
    ends: Option<(SocketAddr, SocketAddr)>,
    /// The proxy's address, once that has answered.
    peer: Arc<OnceLock<SocketAddr>>,
    /// Whether nothing has come since the agent's last request or ping.
    is_owed_answer: bool,
    /// Whether no final response has come since its last request. A sick proxy may still answer a
    /// ping, or say 100.
    is_owed_response: bool,
    is_heard: bool,
    _keeps_open: oneshot::Sender<()>,
}

impl Socket {
    fn note_if_silent(&self, host: &Host, fault: Fault) {
        let is_silent = self.is_owed_answer || self.is_owed_response;
        self.peer.get().filter(|_| is_silent).inspect(|it| host.note_fault(**it, fault));
    }
}

impl Sockets {
    pub fn new(proxy: Proxy, names: &Names) -> Self {
        let (to_agent, news) = mpsc::channel(QUEUED_NEWS);
        Self {
            host: Host::new(&proxy.host, proxy.port, names),
            proxy: proxy.into(),
            open: BTreeMap::new(),
            to_agent,
            news,
            closed: Vec::new(),
            clock: Stopwatch::start(),
            moves: Backoff::new(PAUSE_BETWEEN_MOVES[0], PAUSE_BETWEEN_MOVES[1]),
            next_move_at: Duration::ZERO,
        }
    }

    pub fn problems(&self) -> Vec<String> {
        [self.host.problems(), self.proxy.tls.problems()].concat()
    }

    /// Gives back an action that is not about a socket.
    pub fn act(&mut self, action: Action, urgency: Urgency) -> Option<Action> {
        match action {
            Action::Open(id) => {
                // The agent opens a connection beside another when that one is silent.
                self.open.values().for_each(|it| it.note_if_silent(&self.host, Fault::Late));
                self.connect(id, None, urgency);
            }
            Action::OpenStream { id, beside } => {
                let socket = self.open.get(&beside);
                let first = socket.and_then(|it| it.ends).map(|(_, proxy)| proxy);
                match socket.and_then(|it| it.peer.get().copied()).or(first) {
                    Some(proxy) => self.connect(id, Some(proxy), urgency),
                    None => self.closed.push((id, "the socket beside it has closed")),
                }
            }
            Action::Send(id, bytes) => self.write(id, (None, bytes)),
            Action::SendTo(id, address, bytes) => self.write(id, (Some(address), bytes)),
            Action::Close(id) => {
                self.open
                    .remove(&id)
                    .inspect(|socket| socket.note_if_silent(&self.host, Fault::Silent));
            }
            other => return Some(other),
        }
        None
    }

    /// Nothing is lost if the wait is given up.
    pub async fn receive(&mut self) -> (ConnectionId, News) {
        if let Some((id, cause)) = self.closed.pop() {
            return (id, News::Closed(Some(cause.into())));
        }
        loop {
            let (id, news) = self.news.recv().await.expect("this holds a sender");
            let Some(socket) = self.open.get_mut(&id) else { continue };
            match &news {
                News::Opened { local, proxy } => socket.ends = Some((*local, *proxy)),
                News::Received(bytes) => {
                    (socket.is_owed_answer, socket.is_heard) = (false, true);
                    socket.is_owed_response &= final_statuses(bytes).next().is_none();
                    self.judge_answer(id, bytes);
                }
                // Proxies close idle connections, and a request may cross that on its way.
                News::Closed(_) => {
                    let peer = socket.peer.get().filter(|_| !socket.is_heard);
                    peer.inspect(|peer| self.host.note_fault(**peer, Fault::HungUp));
                    (socket.is_owed_answer, socket.is_owed_response) = (false, false);
                }
                News::FromOtherPort(..) | News::FromStranger(..) => {}
            }
            return (id, news);
        }
    }

    /// Ends the connections from an address that no longer leads to the proxy.
    pub fn follow_routes(&mut self) {
        let has_moved = |_: &ConnectionId, socket: &mut Socket| {
            socket.ends.is_some_and(|(local, proxy)| {
                net::source_address(&proxy).is_ok_and(|own| own != local.ip())
            })
        };
        let moved = self.open.extract_if(.., has_moved);
        self.closed.extend(moved.map(|(id, _)| (id, "the device's address has changed")));
    }

    /// After a 503 the next address is tried (RFC 3263 clause 4.3), and likewise if a proxy cannot
    /// reach its registrar. The adapter knows no addresses, so the status is looked for here.
    fn judge_answer(&mut self, id: ConnectionId, bytes: &[u8]) {
        let Some(&peer) = self.open[&id].peer.get() else { return };
        let (now, is_register) =
            (self.clock.elapsed(), memmem::find(bytes, b" REGISTER\r\n").is_some());
        let is_sick = |it: &u16| *it == 503 || (is_register && [408, 500, 504].contains(it));
        if let Some(status) = final_statuses(bytes).find(is_sick) {
            self.host.note_fault(peer, Fault::Unavailable(status));
            if self.host.best_first(None).first() != Some(&peer) && self.next_move_at <= now {
                self.next_move_at = now + self.moves.next_wait();
                self.open.remove(&id);
                self.closed.push((id, "the proxy cannot serve, and has another address"));
            }
        } else if final_statuses(bytes).any(|status| status < 300) {
            self.host.note_success(peer);
            // The server behind the proxy may be the one that is away, and each move ends in a 200.
            if now >= self.next_move_at + PAUSE_BETWEEN_MOVES[1] {
                self.moves.reset();
            }
        }
    }

    fn write(&mut self, id: ConnectionId, write: Write) {
        let Some(socket) = self.open.get_mut(&id) else { return };
        let is_request = !is_response(&write.1);
        socket.is_owed_answer |= is_request;
        socket.is_owed_response |= is_request && !write.1.trim_ascii().is_empty();
        if let Err(mpsc::error::TrySendError::Full(_)) = socket.writes.try_send(write) {
            self.open.remove(&id);
            self.closed.push((id, "the proxy does not read what it is sent"));
        }
    }

    fn connect(&mut self, id: ConnectionId, stream_to: Option<SocketAddr>, urgency: Urgency) {
        let ((writes, queue), (_keeps_open, closing)) =
            (mpsc::channel(QUEUED_WRITES), oneshot::channel());
        let task = Task {
            id,
            proxy: self.proxy.clone(),
            host: self.host.clone(),
            to_agent: self.to_agent.clone(),
            stream_to,
            peer: Arc::default(),
        };
        let peer = task.peer.clone();
        let socket = Socket {
            writes,
            ends: None,
            peer,
            is_owed_answer: false,
            is_owed_response: false,
            is_heard: false,
            _keeps_open,
        };
        self.open.insert(id, socket);
        tokio::spawn(async move {
            let lingered = async {
                let _ = closing.await;
                sleep(LINGER).await;
            };
            tokio::select! {
                () = task.run(urgency, queue) => {}
                () = lingered => {}
            }
        });
    }
}

/// The statuses of the final responses that begin in these bytes.
fn final_statuses(bytes: &[u8]) -> impl Iterator<Item = u16> {
    const START: &[u8] = b"SIP/2.0 ";
    let digits =
        memmem::find_iter(bytes, START).filter_map(|at| bytes[at + START.len()..].get(..3));
    digits.filter_map(|it| str::from_utf8(it).ok()?.parse().ok()).filter(|status| *status >= 200)
}

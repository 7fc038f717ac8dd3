//! The task that moves the bytes of one connection to the SIP proxy.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpStream, UdpSocket};
use tokio::sync::mpsc;

use super::config::Proxy;
use crate::protocol::sip::{ConnectionId, News, Transport};
use crate::support::exchange::CallError;
use crate::support::net::{self, Fault, Host, Urgency};
use crate::support::system::Stopwatch;

/// The kernel must not deliver an old report minutes after the agent has given it up.
const UNACKNOWLEDGED_LIFE_MS: u32 = 30_000;
const READ_BYTES: usize = 8 << 10;
const LARGEST_DATAGRAM: usize = 65_535;

/// Bytes, and the address for them if that is not the proxy's.
pub(super) type Write = (Option<SocketAddr>, Vec<u8>);

pub(super) struct Task {
    pub id: ConnectionId,
    pub proxy: Arc<Proxy>,
    pub host: Host,
    pub to_agent: mpsc::Sender<(ConnectionId, News)>,
    /// For a TCP connection beside a UDP socket, the address that the socket sends to.
    pub stream_to: Option<SocketAddr>,
    /// Set to the address that has won.
    pub peer: Arc<OnceLock<SocketAddr>>,
}

impl Task {
    /// Ends with the news that the connection has closed.
    pub async fn run(self, urgency: Urgency, queue: mpsc::Receiver<Write>) {
        let ended = match (self.stream_to, self.proxy.transport) {
            (Some(address), _) => self.connect_beside_datagrams(address, queue).await,
            (None, Transport::Udp) => self.carry_datagrams(urgency, queue).await,
            (None, Transport::Tcp | Transport::Tls) => self.connect(urgency, queue).await,
        };
        let cause = match ended.map_err(|error| CallError::of(&error)) {
            Ok(()) | Err(CallError::Closed) => None,
            Err(cause) => Some(format!("{}: {cause}", self.proxy.url)),
        };
        self.tell(News::Closed(cause)).await;
    }

    async fn connect(&self, urgency: Urgency, queue: mpsc::Receiver<Write>) -> io::Result<()> {
        let handshake = |tcp: TcpStream, proxy| async move {
            // Emulators lack this option, and the agent works without it.
            let _ = rustix::net::sockopt::set_tcp_user_timeout(&tcp, UNACKNOWLEDGED_LIFE_MS);
            let opened = opened(tcp.local_addr()?, proxy);
            let tls = (self.proxy.transport == Transport::Tls).then(|| self.proxy.tls.current());
            Ok((opened, proxy, self.host.secure(tcp, tls).await?))
        };
        let (opened, proxy, stream) = self.host.connect(urgency, None, handshake).await?;
        self.peer.get_or_init(|| proxy);
        self.carry_stream(opened, stream, queue).await
    }

    /// A proxy may be sound and yet have no TCP, so nothing here counts against its address.
    async fn connect_beside_datagrams(
        &self,
        proxy: SocketAddr,
        queue: mpsc::Receiver<Write>,
    ) -> io::Result<()> {
        let tcp = TcpStream::connect(proxy).await?;
        let _ = tcp.set_nodelay(true);
        let _ = rustix::net::sockopt::set_tcp_user_timeout(&tcp, UNACKNOWLEDGED_LIFE_MS);
        self.carry_stream(opened(tcp.local_addr()?, proxy), tcp, queue).await
    }

    async fn carry_stream(
        &self,
        opened: News,
        stream: impl AsyncRead + AsyncWrite,
        mut queue: mpsc::Receiver<Write>,
    ) -> io::Result<()> {
        self.tell(opened).await;
        let (mut reader, mut writer) = tokio::io::split(stream);
        let read = async {
            let mut buffer = vec![0; READ_BYTES];
            while let length @ 1.. = reader.read(&mut buffer).await? {
                self.tell(News::Received(buffer[..length].into())).await;
            }
            Ok(())
        };
        let write = async {
            while let Some((_, bytes)) = queue.recv().await {
                if writer.write_all(&bytes).await.is_err() || writer.flush().await.is_err() {
                    // The reader gets what the proxy said last, such as a TLS alert, and then ends too.
                    std::future::pending::<()>().await;
                }
            }
            writer.shutdown().await
        };
        tokio::select! {
            ended = read => ended,
            ended = write => ended,
        }
    }

    /// The socket is not connected, so that a stranger can be given its 403.
    async fn carry_datagrams(
        &self,
        urgency: Urgency,
        mut queue: mpsc::Receiver<Write>,
    ) -> io::Result<()> {
        self.host.resolve(urgency).await?;
        let mut addresses = self.host.best_first(None);
        // One socket cannot race both families, and IPv4 is the likelier to be served.
        addresses.sort_by_key(|address| (self.host.standing(*address), address.is_ipv6()));
        let routes = addresses.iter().map(|proxy| Ok((net::source_address(proxy)?, *proxy)));
        let (own, first) = routes.reduce(io::Result::or).ok_or(ErrorKind::AddrNotAvailable)??;
        let socket = UdpSocket::bind((own, 0)).await?;
        self.tell(opened(socket.local_addr()?, first)).await;
        let mut race = DatagramRace::new(&self.host, first, socket.local_addr()?);
        let mut buffer = Vec::with_capacity(LARGEST_DATAGRAM);
        loop {
            buffer.clear();
            tokio::select! {
                received = socket.recv_buf_from(&mut buffer) => self.tell(match received?.1 {
                    source if race.hears(source) => {
                        self.peer.get_or_init(|| source);
                        News::Received(buffer.clone())
                    }
                    source if race.tried.iter().any(|it| it.ip() == source.ip()) => {
                        News::FromOtherPort(source, buffer.clone())
                    }
                    source => News::FromStranger(source, buffer.clone()),
                }).await,
                write = queue.recv() => match write {
                    Some((None, bytes)) => race.send(&socket, bytes).await?,
                    Some((Some(stranger), bytes)) => drop(socket.send_to(&bytes, stranger).await),
                    None => return Ok(()),
                },
                () = race.clock.sleep_until(race.next_at) => race.widen(&socket).await,
            }
        }
    }

    async fn tell(&self, news: News) {
        let _ = self.to_agent.send((self.id, news)).await;
    }
}

/// With no handshake to race, the first requests go to one address after another, until one answers.
struct DatagramRace<'a> {
    host: &'a Host,
    local: SocketAddr,
    clock: Stopwatch,
    tried: Vec<SocketAddr>,
    winner: Option<SocketAddr>,
    /// A loser may have taken the registration too, and its requests need their answers.
    last_heard: SocketAddr,
    /// The latest, while there is no winner.
    request: Vec<u8>,
    next_at: Option<Duration>,
}

impl<'a> DatagramRace<'a> {
    fn new(host: &'a Host, first: SocketAddr, local: SocketAddr) -> Self {
        Self {
            host,
            local,
            clock: Stopwatch::start(),
            tried: vec![first],
            winner: None,
            last_heard: first,
            request: Vec::new(),
            next_at: None,
        }
    }

    async fn send(&mut self, socket: &UdpSocket, bytes: Vec<u8>) -> io::Result<()> {
        if let Some(winner) = self.winner {
            let to = if is_response(&bytes) { self.last_heard } else { winner };
            return socket.send_to(&bytes, to).await.map(drop);
        }
        for address in &self.tried[1..] {
            let _ = socket.send_to(&bytes, address).await;
        }
        socket.send_to(&bytes, self.tried[0]).await?;
        self.request = bytes;
        self.next_at.get_or_insert(self.clock.elapsed() + Host::ATTEMPT_DELAY);
        Ok(())
    }

    /// Only an address that the socket's own leads to can join. Any other gets the next socket.
    async fn widen(&mut self, socket: &UdpSocket) {
        self.tried.last().inspect(|late| self.host.note_fault(**late, Fault::Late));
        let can_join = |address: &SocketAddr| {
            !self.tried.contains(address)
                && net::source_address(address).is_ok_and(|own| own == self.local.ip())
        };
        let next = self.host.best_first(None).into_iter().find(can_join);
        self.next_at = next.map(|_| self.clock.elapsed() + Host::ATTEMPT_DELAY);
        match next {
            Some(next) => {
                self.tried.push(next);
                let _ = socket.send_to(&self.request, next).await;
            }
            None => self.host.look_up_again(),
        }
    }

    /// Whether a datagram from this address is the proxy's.
    fn hears(&mut self, source: SocketAddr) -> bool {
        let Some(place) = self.tried.iter().position(|address| *address == source) else {
            return false;
        };
        if self.winner.is_none() {
            self.tried[..place].iter().for_each(|it| self.host.note_fault(*it, Fault::Silent));
            self.host.note_success(source);
            (self.winner, self.next_at, self.request) = (Some(source), None, Vec::new());
        }
        self.last_heard = source;
        true
    }
}

pub(super) fn is_response(message: &[u8]) -> bool {
    message.starts_with(b"SIP/2.0 ")
}

/// Without the scope of a link-local address, which a SIP header cannot hold.
fn opened(local: SocketAddr, proxy: SocketAddr) -> News {
    News::Opened { local: SocketAddr::new(local.ip(), local.port()), proxy }
}

//! The connections to the SIP proxy, each in a task of its own. The tasks move bytes,
//! and read none of them.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpStream, UdpSocket};
use tokio::sync::{mpsc, oneshot};
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsConnector;

use super::config::Proxy;
use crate::protocol::sip::{Action, ConnectionId, News, Transport};
use crate::support::net;

/// A proxy that sends requests and reads no answers must not fill the memory.
const QUEUED_WRITES: usize = 256;
const QUEUED_NEWS: usize = 16;
/// How long one address may take while there are others to try.
const ADDRESS_TIMEOUT: Duration = Duration::from_secs(2);
/// How long a connection that is being closed may go on writing.
const LINGER: Duration = Duration::from_millis(200);
/// The kernel must not deliver an old report minutes after the agent has given it up.
const UNACKNOWLEDGED_LIFE_MS: u32 = 30_000;
const READ_BYTES: usize = 8 << 10;
const LARGEST_DATAGRAM: usize = 65_535;

/// Bytes, and the address for them if that is not the proxy's.
type Write = (Option<SocketAddr>, Vec<u8>);

pub(super) struct Sockets {
    proxy: Arc<Proxy>,
    open: BTreeMap<ConnectionId, Socket>,
    opened: usize,
    to_agent: mpsc::Sender<(ConnectionId, News)>,
    news: mpsc::Receiver<(ConnectionId, News)>,
    /// Connections that were closed here, which the agent has yet to hear of.
    closed: Vec<(ConnectionId, &'static str)>,
}

/// Dropping a socket closes the connection.
struct Socket {
    writes: mpsc::Sender<Write>,
    ends: Option<(SocketAddr, SocketAddr)>,
    _keeps_open: oneshot::Sender<()>,
}

/// A connection's own end of the channels.
struct Task {
    id: ConnectionId,
    proxy: Arc<Proxy>,
    to_agent: mpsc::Sender<(ConnectionId, News)>,
}

impl Sockets {
    pub fn new(proxy: Proxy) -> Self {
        let (to_agent, news) = mpsc::channel(QUEUED_NEWS);
        Self {
            proxy: proxy.into(),
            open: BTreeMap::new(),
            opened: 0,
            to_agent,
            news,
            closed: Vec::new(),
        }
    }

    /// Gives back an action that is not about a socket.
    pub fn act(&mut self, action: Action) -> Option<Action> {
        match action {
            Action::Open(id) => self.connect(id),
            Action::Send(id, bytes) => self.write(id, (None, bytes)),
            Action::SendTo(id, address, bytes) => self.write(id, (Some(address), bytes)),
            Action::Close(id) => drop(self.open.remove(&id)),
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
            if let News::Opened { local, proxy } = news {
                socket.ends = Some((local, proxy));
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

    fn write(&mut self, id: ConnectionId, write: Write) {
        let sent = self.open.get(&id).map(|socket| socket.writes.try_send(write));
        if let Some(Err(mpsc::error::TrySendError::Full(_))) = sent {
            self.open.remove(&id);
            self.closed.push((id, "the proxy does not read what it is sent"));
        }
    }

    fn connect(&mut self, id: ConnectionId) {
        let ((writes, queue), (_keeps_open, closing)) =
            (mpsc::channel(QUEUED_WRITES), oneshot::channel());
        self.open.insert(id, Socket { writes, ends: None, _keeps_open });
        let task = Task { id, proxy: self.proxy.clone(), to_agent: self.to_agent.clone() };
        let number = self.opened;
        self.opened += 1;
        tokio::spawn(async move {
            let lingered = async {
                let _ = closing.await;
                sleep(LINGER).await;
            };
            tokio::select! {
                ended = task.run(number, queue) => task.tell(News::Closed(task.cause(ended))).await,
                () = lingered => {}
            }
        });
    }
}

impl Task {
    /// `number` counts the connections.
    async fn run(&self, number: usize, queue: mpsc::Receiver<Write>) -> io::Result<()> {
        let Proxy { host, port, transport, tls, .. } = &*self.proxy;
        let mut addresses = Vec::from_iter(tokio::net::lookup_host((host.as_str(), *port)).await?);
        if *transport == Transport::Udp {
            // Only silence shows that an address is no good, so each new socket tries the next.
            addresses.sort_by_key(SocketAddr::is_ipv6);
            let first = number % addresses.len().max(1);
            addresses.rotate_left(first);
            return self.carry_datagrams(&addresses, queue).await;
        }
        let stream = connect(&addresses).await?;
        stream.set_nodelay(true)?;
        // Emulators lack this option, and the agent works without it.
        let _ = rustix::net::sockopt::set_tcp_user_timeout(&stream, UNACKNOWLEDGED_LIFE_MS);
        let opened = opened(stream.local_addr()?, stream.peer_addr()?);
        if *transport == Transport::Tcp {
            return self.carry_stream(opened, Box::new(stream), queue).await;
        }
        let name = ServerName::try_from(host.clone()).map_err(io::Error::other)?;
        let stream = TlsConnector::from(Arc::new(tls.clone())).connect(name, stream).await?;
        self.carry_stream(opened, Box::new(stream), queue).await
    }

    async fn carry_stream(
        &self,
        opened: News,
        stream: Box<dyn Stream>,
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
        addresses: &[SocketAddr],
        mut queue: mpsc::Receiver<Write>,
    ) -> io::Result<()> {
        let routes = addresses.iter().map(|proxy| Ok((net::source_address(proxy)?, *proxy)));
        let (own, proxy) = routes.reduce(io::Result::or).ok_or(ErrorKind::AddrNotAvailable)??;
        let socket = UdpSocket::bind((own, 0)).await?;
        self.tell(opened(socket.local_addr()?, proxy)).await;
        let mut buffer = Vec::with_capacity(LARGEST_DATAGRAM);
        loop {
            buffer.clear();
            tokio::select! {
                received = socket.recv_buf_from(&mut buffer) => self.tell(match received?.1 {
                    source if source == proxy => News::Received(buffer.clone()),
                    source => News::FromStranger(source, buffer.clone()),
                }).await,
                write = queue.recv() => match write {
                    Some((None, bytes)) => drop(socket.send_to(&bytes, proxy).await?),
                    Some((Some(stranger), bytes)) => drop(socket.send_to(&bytes, stranger).await),
                    None => return Ok(()),
                },
            }
        }
    }

    async fn tell(&self, news: News) {
        let _ = self.to_agent.send((self.id, news)).await;
    }

    fn cause(&self, ended: io::Result<()>) -> Option<String> {
        let error = ended.err()?;
        let is_hang_up =
            matches!(error.kind(), ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset);
        let cause =
            net::explain_tls(&error).or_else(|| (!is_hang_up).then(|| error.to_string()))?;
        Some(format!("{}: {cause}", self.proxy.url))
    }
}

trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<S: AsyncRead + AsyncWrite + Send + Unpin> Stream for S {}

/// Without the scope of a link-local address, which a SIP header cannot hold.
fn opened(local: SocketAddr, proxy: SocketAddr) -> News {
    News::Opened { local: SocketAddr::new(local.ip(), local.port()), proxy }
}

async fn connect(addresses: &[SocketAddr]) -> io::Result<TcpStream> {
    let (last, others) = addresses.split_last().ok_or(ErrorKind::AddrNotAvailable)?;
    for address in others {
        if let Ok(Ok(stream)) = timeout(ADDRESS_TIMEOUT, TcpStream::connect(address)).await {
            return Ok(stream);
        }
    }
    TcpStream::connect(last).await
}

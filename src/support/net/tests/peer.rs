//! A peer on loopback that works only as far as its mood says.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard};

use h2::Reason;
use hyper::body::Bytes;
use rustls::{HandshakeKind, ServerConfig};
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio_rustls::TlsAcceptor;

/// A request with this header is held for good.
pub(super) const UNANSWERED: &str = "unanswered";

/// What a peer does. A connection or a request that is held goes on when the mood changes.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Mood {
    Answers(u16),
    /// For good: its queue of connections is full, so the kernel drops each SYN.
    DropsPackets,
    HoldsHandshakes,
    HoldsRequests,
    HoldsAll,
    HangsUpOnHandshakes,
    HangsUpOnRequests,
    /// In HTTP/2, ends each new stream for this reason.
    Resets(Reason),
    /// In HTTP/2, sends a GOAWAY before its answer.
    GoesAway,
}

#[derive(Default)]
pub(crate) struct Seen {
    pub connections: usize,
    pub handshakes: Vec<HandshakeKind>,
    pub closed: usize,
    /// The number of each one's connection, from 1, and its head.
    pub requests: Vec<(usize, String)>,
}

/// Speaks TLS, and then HTTP or SIP, whichever it is spoken to in.
pub(crate) struct Peer {
    pub address: SocketAddr,
    mood: watch::Sender<Mood>,
    /// Connections in HTTP/2 up to this number neither read nor write.
    frozen: watch::Sender<usize>,
    seen: Arc<Mutex<Seen>>,
    _task: JoinSet<()>,
}

impl Peer {
    pub(super) fn start(tls: &ServerConfig, streams: Option<u32>, mood: Mood) -> Self {
        let (mut tls, frozen) = (tls.clone(), watch::Sender::new(0));
        tls.alpn_protocols.extend(streams.map(|_| b"h2".to_vec()));
        let socket = TcpSocket::new_v4().unwrap();
        socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
        let (address, mut task) = (socket.local_addr().unwrap(), JoinSet::new());
        let (moods, seen) = (watch::Sender::new(mood), Arc::<Mutex<Seen>>::default());
        if mood == Mood::DropsPackets {
            let full = (socket.listen(0).unwrap(), std::net::TcpStream::connect(address).unwrap());
            task.spawn(async move {
                let _full = full;
                std::future::pending().await
            });
        } else {
            let (mood, frozen, seen) = (moods.subscribe(), frozen.subscribe(), seen.clone());
            let each = Connection { number: 0, tls: tls.into(), streams, mood, frozen, seen };
            task.spawn(accept(socket.listen(64).unwrap(), each));
        }
        Self { address, mood: moods, frozen, seen, _task: task }
    }

    pub fn turn(&self, mood: Mood) {
        self.mood.send_replace(mood);
    }

    /// As a NAT that has forgotten them would.
    pub fn freeze_connections(&self) {
        self.frozen.send_replace(self.seen().connections);
    }

    pub fn thaw_connections(&self) {
        self.frozen.send_replace(0);
    }

    pub fn seen(&self) -> MutexGuard<'_, Seen> {
        self.seen.lock().unwrap()
    }

    /// For each request, the number of its [`call`] and that of its connection.
    pub fn calls(&self) -> Vec<(u64, usize)> {
        let number = |head: &str| head.split([' ', '/']).nth(2).unwrap().parse().unwrap();
        self.seen().requests.iter().map(|(connection, head)| (number(head), *connection)).collect()
    }
}

async fn accept(listener: TcpListener, each: Connection) {
    let mut connections = JoinSet::new();
    for number in 1.. {
        let (tcp, _) = listener.accept().await.unwrap();
        each.seen().connections = number;
        let mut connection = Connection { number, ..each.clone() };
        connections.spawn(async move {
            connection.serve(tcp).await;
            connection.seen().closed += 1;
        });
    }
}

#[derive(Clone)]
struct Connection {
    number: usize,
    tls: Arc<ServerConfig>,
    streams: Option<u32>,
    mood: watch::Receiver<Mood>,
    frozen: watch::Receiver<usize>,
    seen: Arc<Mutex<Seen>>,
}

impl Connection {
    async fn serve(&mut self, tcp: TcpStream) -> Option<()> {
        (self.mood_after(Mood::HoldsHandshakes).await? != Mood::HangsUpOnHandshakes)
            .then_some(())?;
        let stream = TlsAcceptor::from(self.tls.clone()).accept(tcp).await.ok()?;
        self.seen().handshakes.extend(stream.get_ref().1.handshake_kind());
        if stream.get_ref().1.alpn_protocol().is_some() {
            return self.serve_http2(stream).await;
        }
        let mut stream = BufReader::new(stream);
        loop {
            let head = read_request(&mut stream).await?;
            let protocol = if head.contains("SIP/2.0") { "SIP/2.0" } else { "HTTP/1.1" };
            self.seen().requests.push((self.number, head.clone()));
            if head.contains(UNANSWERED) {
                continue;
            }
            let status = match self.mood_after(Mood::HoldsRequests).await? {
                Mood::Answers(status) => status,
                Mood::HangsUpOnRequests => return None,
                _ => 201,
            };
            let answer = format!("{protocol} {status} \r\nContent-Length: 2\r\n\r\n{{}}");
            stream.write_all(answer.as_bytes()).await.ok()?;
        }
    }

    async fn serve_http2(&mut self, stream: impl AsyncRead + AsyncWrite + Unpin) -> Option<()> {
        let mut builder = h2::server::Builder::new();
        let handshake = builder.max_concurrent_streams(self.streams?).handshake::<_, Bytes>(stream);
        let (mut connection, mut held) = (handshake.await.ok()?, Vec::new());
        loop {
            let (request, mut reply) = connection.accept().await?.ok()?;
            self.frozen.wait_for(|last| *last < self.number).await.ok()?;
            let (method, path, headers) =
                (request.method(), request.uri().path(), request.headers());
            self.seen().requests.push((self.number, format!("{method} {path} HTTP/2 {headers:?}")));
            if headers.contains_key(UNANSWERED) {
                held.push(reply);
                continue;
            }
            let mut answer = http::Response::builder().status(201);
            match self.mood_after(Mood::HoldsRequests).await? {
                Mood::Answers(status) => answer = answer.status(status),
                Mood::HangsUpOnRequests => return None,
                Mood::Resets(reason) => reply.send_reset(reason),
                Mood::GoesAway => connection.graceful_shutdown(),
                _ => {}
            }
            let _ = reply.send_response(answer.body(()).unwrap(), true);
        }
    }

    async fn mood_after(&mut self, holds: Mood) -> Option<Mood> {
        self.mood.wait_for(|mood| ![holds, Mood::HoldsAll].contains(mood)).await.ok().map(|it| *it)
    }

    fn seen(&self) -> MutexGuard<'_, Seen> {
        self.seen.lock().unwrap()
    }
}

async fn read_request(
    stream: &mut BufReader<impl AsyncRead + AsyncWrite + Unpin>,
) -> Option<String> {
    let mut head = String::new();
    while !head.ends_with("\r\n\r\n") {
        stream.read_line(&mut head).await.ok().filter(|length| *length > 0)?;
    }
    let length = head.lines().find_map(|line| line.strip_prefix("content-length: "));
    stream.read_exact(&mut vec![0; length.map_or(0, |it| it.parse().unwrap())]).await.ok()?;
    Some(head)
}

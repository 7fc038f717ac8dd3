//! Peers that only half work, on loopback, and a resolver that asks no name server.

mod reach;

use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Condvar, Mutex, MutexGuard};
use std::time::Duration;

use http::Method;
use rustls::{ClientConfig, HandshakeKind, ServerConfig};
use tempfile::TempDir;
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio_rustls::TlsAcceptor;

use super::{ClientTls, Names, Reloading, ServerTls, Transport};
use crate::support::exchange::{Call, CallId};
use crate::support::file::TextFile;

pub(crate) const NAME: &str = "lms.test";
/// Only a failing test waits this long.
const DEADLINE: Duration = Duration::from_secs(30);

pub(crate) async fn soon<T>(step: impl Future<Output = T>) -> T {
    tokio::time::timeout(DEADLINE, step).await.expect("it has waited for something that hangs")
}

pub(crate) async fn until(mut holds: impl FnMut() -> bool) {
    soon(async {
        while !holds() {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    })
    .await;
}

/// A POST to [`NAME`] that no timeout rescues.
pub(crate) fn call(number: u64) -> Call {
    let url = format!("https://{NAME}/{number}").parse().unwrap();
    Call::new(CallId(number), Method::POST, url, DEADLINE * 100)
}

pub(crate) fn try_of_alert(number: u64, needs_new_connection: bool) -> Call {
    Call { is_alert: true, needs_new_connection, ..call(number) }
}

#[derive(Clone, Default)]
pub(crate) enum Answer {
    Addresses(Vec<SocketAddr>),
    #[default]
    Failure,
    /// A look-up hangs until there is another answer.
    None,
}

/// A host called [`NAME`], with its certificate and its resolver.
pub(crate) struct Site {
    pub folder: TempDir,
    server_tls: Reloading<ServerConfig>,
    /// The answer, and the number of look-ups so far.
    resolver: Arc<(Mutex<(Answer, usize)>, Condvar)>,
}

impl Site {
    pub fn new() -> Self {
        let folder = TempDir::new().unwrap();
        let papers = rcgen::generate_simple_self_signed([NAME.into()]).unwrap();
        let [cert_file, key_file] = ["cert.pem", "key.pem"].map(|name| folder.path().join(name));
        std::fs::write(&cert_file, papers.cert.pem()).unwrap();
        std::fs::write(&key_file, papers.signing_key.serialize_pem()).unwrap();
        let tls = ServerTls { cert_file, key_file, client_ca_file: None }.load(&no_file(), "tls");
        Self { folder, server_tls: tls.unwrap(), resolver: Arc::default() }
    }

    /// With an address for each mood.
    pub fn with<const N: usize>(moods: [Mood; N]) -> (Self, [Peer; N]) {
        let site = Self::new();
        let peers = moods.map(|mood| site.peer(mood));
        site.answer(Answer::Addresses(peers.iter().map(|peer| peer.address).collect()));
        (site, peers)
    }

    pub fn peer(&self, mood: Mood) -> Peer {
        Peer::start(self.server_tls.current(), mood)
    }

    pub fn answer(&self, answer: Answer) {
        self.resolver.0.lock().unwrap().0 = answer;
        self.resolver.1.notify_all();
    }

    pub fn look_ups(&self) -> usize {
        self.resolver.0.lock().unwrap().1
    }

    /// Those of a process that starts now, and finds what earlier ones have saved.
    pub fn names(&self) -> Names {
        let resolver = self.resolver.clone();
        let names = Names::resolved_by(move |_, _| {
            let mut state = resolver.0.lock().unwrap();
            state.1 += 1;
            match &resolver.1.wait_while(state, |it| matches!(it.0, Answer::None)).unwrap().0 {
                Answer::Addresses(addresses) => Ok(addresses.clone()),
                _ => Err(io::Error::other("Temporary failure in name resolution")),
            }
        });
        names.saved_beside(&self.folder.path().join("lmc.db"))
    }

    pub fn client_tls(&self) -> Reloading<ClientConfig> {
        let ca_file = Some(self.folder.path().join("cert.pem"));
        ClientTls { ca_file, ..ClientTls::default() }.load(&no_file(), "tls", true).unwrap()
    }

    pub fn transport(&self) -> Transport {
        Transport { names: self.names(), ..self.client_tls().into() }
    }
}

fn no_file() -> TextFile {
    TextFile { path: "lmc.toml".into(), text: String::new() }
}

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
    seen: Arc<Mutex<Seen>>,
    _task: JoinSet<()>,
}

impl Peer {
    fn start(tls: Arc<ServerConfig>, mood: Mood) -> Self {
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
            task.spawn(accept(socket.listen(64).unwrap(), tls, moods.subscribe(), seen.clone()));
        }
        Self { address, mood: moods, seen, _task: task }
    }

    pub fn turn(&self, mood: Mood) {
        self.mood.send_replace(mood);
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

async fn accept(
    listener: TcpListener,
    tls: Arc<ServerConfig>,
    mood: watch::Receiver<Mood>,
    seen: Arc<Mutex<Seen>>,
) {
    let mut connections = JoinSet::new();
    for number in 1.. {
        let (tcp, _) = listener.accept().await.unwrap();
        seen.lock().unwrap().connections = number;
        let (tls, mood, seen) = (tls.clone(), mood.clone(), seen.clone());
        connections.spawn(async move {
            serve(number, tcp, tls, mood, &seen).await;
            seen.lock().unwrap().closed += 1;
        });
    }
}

async fn serve(
    number: usize,
    tcp: TcpStream,
    tls: Arc<ServerConfig>,
    mut mood: watch::Receiver<Mood>,
    seen: &Mutex<Seen>,
) -> Option<()> {
    let at_first = *mood
        .wait_for(|mood| ![Mood::HoldsHandshakes, Mood::HoldsAll].contains(mood))
        .await
        .ok()?;
    (at_first != Mood::HangsUpOnHandshakes).then_some(())?;
    let stream = TlsAcceptor::from(tls).accept(tcp).await.ok()?;
    seen.lock().unwrap().handshakes.extend(stream.get_ref().1.handshake_kind());
    let mut stream = BufReader::new(stream);
    loop {
        let head = read_request(&mut stream).await?;
        let protocol = if head.contains("SIP/2.0") { "SIP/2.0" } else { "HTTP/1.1" };
        seen.lock().unwrap().requests.push((number, head));
        let status = match *mood
            .wait_for(|mood| ![Mood::HoldsRequests, Mood::HoldsAll].contains(mood))
            .await
            .ok()?
        {
            Mood::Answers(status) => status,
            Mood::HangsUpOnRequests => return None,
            _ => 201,
        };
        let answer = format!("{protocol} {status} \r\nContent-Length: 2\r\n\r\n{{}}");
        stream.write_all(answer.as_bytes()).await.ok()?;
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

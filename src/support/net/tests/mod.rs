//! Peers that only half work, on loopback, and a resolver that asks no name server.

mod http2;
mod peer;
mod reach;

use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Condvar, Mutex};
use std::time::Duration;

use http::Method;
pub(crate) use peer::{Mood, Peer};
use rustls::{ClientConfig, ServerConfig};
use tempfile::TempDir;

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
    /// The most streams at once, if its peers offer HTTP/2.
    streams: Option<u32>,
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
        Self { folder, server_tls: tls.unwrap(), streams: None, resolver: Arc::default() }
    }

    pub fn offering_http2(self, streams: u32) -> Self {
        Self { streams: Some(streams), ..self }
    }

    /// With an address for each mood.
    pub fn with<const N: usize>(moods: [Mood; N]) -> (Self, [Peer; N]) {
        let site = Self::new();
        let peers = moods.map(|mood| site.peer(mood));
        site.answer(Answer::Addresses(peers.iter().map(|peer| peer.address).collect()));
        (site, peers)
    }

    pub fn peer(&self, mood: Mood) -> Peer {
        Peer::start(&self.server_tls.current(), self.streams, mood)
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

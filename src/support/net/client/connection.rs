//! One HTTP/1.1 connection: to a server, to a proxy, or through a proxy's tunnel.

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use http::header::{ACCEPT, CACHE_CONTROL, HOST, USER_AGENT};
use http::{HeaderValue, Method, Request, Response, Uri};
use http_body_util::Full;
use hyper::body::{Bytes, Incoming};
use hyper::client::conn::http1::{self, SendRequest};
use hyper_util::rt::TokioIo;
use rustls::ClientConfig;
use socket2::{SockRef, TcpKeepalive};
use tokio::net::TcpStream;
use tokio::task::JoinSet;
use url::{Position, Url};

use crate::support::exchange::{Call, CallError};
use crate::support::net::proxy::Proxy;
use crate::support::net::reach::{Host, Names, Stream};
use crate::support::net::source_address;
use crate::support::net::tls::Reloading;

/// Firewalls refuse a request without one.
const AGENT: HeaderValue = HeaderValue::from_static(concat!("mcloc/", env!("CARGO_PKG_VERSION")));
/// A peer or a NAT that has forgotten a connection answers a probe with a reset. There are enough
/// probes to outlast any call, so that mere silence ends none.
const PROBES: TcpKeepalive = TcpKeepalive::new()
    .with_time(Duration::from_secs(2))
    .with_interval(Duration::from_secs(2))
    .with_retries(120);

/// What all of a client's connections have in common.
#[derive(Clone)]
pub(crate) struct Transport {
    pub tls: Reloading<ClientConfig>,
    pub proxy: Option<Proxy>,
    pub names: Names,
    /// Probes would cost an idle device half as much again, so they are only for a call that must
    /// wait long and cannot be repeated.
    pub sends_probes: bool,
}

impl From<Reloading<ClientConfig>> for Transport {
    fn from(tls: Reloading<ClientConfig>) -> Self {
        Self { tls, proxy: None, names: Names::default(), sends_probes: false }
    }
}

/// The way to one origin.
pub(super) struct Route {
    origin: Url,
    transport: Transport,
    /// The proxy, or else the origin's own host.
    pub host: Host,
}

/// Dropping one closes it.
pub(crate) struct Connection {
    sender: SendRequest<Full<Bytes>>,
    task: JoinSet<hyper::Result<()>>,
    local: SocketAddr,
    pub peer: SocketAddr,
    /// The certificates with which it was made.
    pub(super) tls: Option<Arc<ClientConfig>>,
    /// Whether it has carried a request.
    pub(super) is_used: bool,
}

impl Route {
    pub fn new(origin: &Url, transport: Transport) -> Self {
        let next_hop = transport.proxy.as_ref().map_or(origin, Proxy::url);
        let host = Host::new(name(next_hop), port(next_hop), &transport.names);
        Self { origin: origin.clone(), transport, host }
    }

    /// What the files hold now, if this route has any use for it.
    pub fn tls(&self) -> Option<Arc<ClientConfig>> {
        let Transport { tls, proxy, .. } = &self.transport;
        (self.is_https() || proxy.as_ref().is_some_and(Proxy::uses_tls)).then(|| tls.current())
    }

    pub async fn handshake(&self, tcp: TcpStream, peer: SocketAddr) -> io::Result<Connection> {
        if self.transport.sends_probes {
            // Without probes, the call only waits for longer.
            let _ = SockRef::from(&tcp).set_tcp_keepalive(&PROBES);
        }
        let (local, tls, proxy) = (tcp.local_addr()?, self.tls(), self.transport.proxy.as_ref());
        let first_tls = tls.clone().filter(|_| proxy.is_none_or(Proxy::uses_tls));
        let mut stream = self.host.secure(tcp, first_tls).await?;
        if let (Some(proxy), Some(tls), true) = (proxy, &tls, self.is_https()) {
            stream = self.tunnel(stream, proxy, tls.clone()).await?;
        }
        let (sender, task) = speak_http(stream).await?;
        Ok(Connection { sender, task, local, peer, tls, is_used: false })
    }

    /// Why no connection could be made.
    pub fn explain(&self, error: &io::Error) -> CallError {
        let reason = match CallError::of(error) {
            CallError::Failed(reason) => reason,
            _ => "the connection closed during its handshake".into(),
        };
        CallError::Failed(match &self.transport.proxy {
            Some(proxy) => proxy.explain(&reason),
            None => reason,
        })
    }

    /// The call, with the headers that are the transport's business.
    pub fn request(&self, call: &Call, body: Bytes) -> Result<Request<Full<Bytes>>, CallError> {
        let proxy = self.transport.proxy.as_ref().filter(|_| !self.is_https());
        let start = if proxy.is_some() { Position::BeforeScheme } else { Position::BeforePath };
        let (target, authority) = (
            &call.url[start..Position::AfterQuery],
            &call.url[Position::BeforeHost..Position::AfterPort],
        );
        let mut request = request(call.method.clone(), target, authority, proxy)
            .map_err(|error| CallError::Failed(error.to_string()))?;
        *request.body_mut() = Full::new(body);
        let headers = request.headers_mut();
        headers.insert(ACCEPT, HeaderValue::from_static("*/*"));
        if call.method == Method::GET {
            // All devices fetch the same URL, and a cache would give one the answer to another.
            headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-cache"));
        }
        headers.extend(call.headers.clone());
        Ok(request)
    }

    async fn tunnel(
        &self,
        to_proxy: Stream,
        proxy: &Proxy,
        tls: Arc<ClientConfig>,
    ) -> io::Result<Stream> {
        let authority = format!("{}:{}", name(&self.origin), port(&self.origin));
        let connect = request(Method::CONNECT, &authority, &authority, Some(proxy));
        let (mut sender, _task) = speak_http(to_proxy).await?;
        let answer = sender.send_request(connect.map_err(io::Error::other)?).await;
        let answer = answer.map_err(io::Error::other)?;
        if !answer.status().is_success() {
            return Err(io::Error::other(Proxy::refusal(answer.status())));
        }
        let tunnel = hyper::upgrade::on(answer).await.map_err(io::Error::other)?;
        Stream::secure_tunnel(TokioIo::new(tunnel), name(&self.origin), tls).await
    }

    fn is_https(&self) -> bool {
        self.origin.scheme() == "https"
    }
}

impl Connection {
    pub(super) fn is_open(&self) -> bool {
        !self.sender.is_closed()
    }

    /// Gives the head of the answer.
    pub(super) async fn send(
        &mut self,
        request: Request<Full<Bytes>>,
    ) -> Result<Response<Incoming>, CallError> {
        self.is_used = true;
        self.sender.send_request(request).await.map_err(|error| {
            // What the peer said before the request, such as a TLS alert, ends the task.
            match self.task.join_next().now_or_never() {
                Some(Some(Ok(Err(cause)))) => CallError::of(&cause),
                _ => CallError::of(&error),
            }
        })
    }

    /// Waits until it could take another request, or has closed.
    pub(super) async fn is_reusable(&mut self) -> bool {
        self.sender.ready().await.is_ok()
    }

    /// Ends once the device has lost the connection's address and has another, so that no answer
    /// can come. An address that is merely gone may come back.
    pub fn orphaned(&self) -> impl Future<Output = ()> + use<> {
        let (mut local, peer) = (self.local, self.peer);
        local.set_port(0);
        let is_gone = move || {
            UdpSocket::bind(local)
                .is_err_and(|error| error.kind() == io::ErrorKind::AddrNotAvailable)
        };
        async move {
            while !(source_address(&peer).is_ok_and(|own| own != local.ip()) && is_gone()) {
                tokio::time::sleep(Host::ATTEMPT_DELAY).await;
            }
        }
    }
}

async fn speak_http(
    stream: Stream,
) -> io::Result<(SendRequest<Full<Bytes>>, JoinSet<hyper::Result<()>>)> {
    let handshake = http1::handshake(TokioIo::new(stream)).await;
    let ((sender, connection), mut task) = (handshake.map_err(io::Error::other)?, JoinSet::new());
    task.spawn(connection.with_upgrades());
    Ok((sender, task))
}

/// `proxy` is the one that reads the request, if any does.
fn request(
    method: Method,
    target: &str,
    authority: &str,
    proxy: Option<&Proxy>,
) -> http::Result<Request<Full<Bytes>>> {
    let request = Request::builder().method(method).uri(target.parse::<Uri>()?);
    let mut request =
        request.header(HOST, authority).header(USER_AGENT, AGENT).body(Full::default())?;
    request.headers_mut().extend(proxy.and_then(Proxy::authorization));
    Ok(request)
}

fn name(url: &Url) -> &str {
    url.host_str().unwrap_or_default()
}

fn port(url: &Url) -> u16 {
    url.port_or_known_default().unwrap_or_default()
}

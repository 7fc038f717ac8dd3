//! The way to one origin: straight, through a proxy or its tunnel, and in which version of HTTP.

use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use http::header::{CACHE_CONTROL, HOST, USER_AGENT};
use http::{HeaderValue, Method, Request, Response, Uri};
use hyper::body::Bytes;
use hyper_util::rt::TokioIo;
use rustls::ClientConfig;
use socket2::{SockRef, TcpKeepalive};
use tokio::net::TcpStream;
use tracing::warn;
use url::{Position, Url};

use super::connection::{Connection, Http1, Wire};
use super::http2::{self, Share};
use crate::support::exchange::{Call, CallError};
use crate::support::net::body::Body;
use crate::support::net::proxy::Proxy;
use crate::support::net::reach::{Host, Names, Stream};
use crate::support::net::tls::Reloading;
use crate::support::net::{ALPN_HTTP1, ALPN_HTTP2};
use crate::support::system::Stopwatch;

/// Firewalls refuse a request without one.
const AGENT: HeaderValue = HeaderValue::from_static(concat!("mcloc/", env!("CARGO_PKG_VERSION")));
/// A peer or a NAT that has forgotten a connection answers a probe with a reset. There are enough
/// probes to outlast any call, so that mere silence ends none.
const PROBES: TcpKeepalive = TcpKeepalive::new()
    .with_time(Duration::from_secs(2))
    .with_interval(Duration::from_secs(2))
    .with_retries(120);
/// For how long HTTP/2 is not offered to a peer with which it has gone wrong.
const HTTP2_PAUSE: Duration = Duration::from_secs(3600);

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum HttpVersion {
    /// HTTP/2 where the TLS handshake offers it.
    Negotiated,
    Http1,
    /// Without TLS too.
    Http2,
}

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

pub(super) struct Route {
    origin: Url,
    transport: Transport,
    version: HttpVersion,
    since_http2_failed: Mutex<Option<Stopwatch>>,
    /// The proxy, or else the origin's own host.
    pub host: Host,
}

impl Route {
    pub fn new(origin: &Url, transport: Transport, version: HttpVersion) -> Self {
        let next_hop = transport.proxy.as_ref().map_or(origin, Proxy::url);
        let host = Host::new(name(next_hop), port(next_hop), &transport.names);
        Self {
            origin: origin.clone(),
            transport,
            version,
            since_http2_failed: Mutex::default(),
            host,
        }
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
        let is_http2_paused =
            self.since_http2_failed().is_some_and(|it| it.elapsed() < HTTP2_PAUSE);
        let alpn: &[_] = match self.version {
            HttpVersion::Negotiated if !is_http2_paused => &[ALPN_HTTP2, ALPN_HTTP1],
            HttpVersion::Http2 => &[ALPN_HTTP2],
            _ => &[],
        };
        let stream = match proxy {
            None => self.host.secure_offering(tcp, tls.clone(), alpn).await?,
            Some(proxy) => {
                let stream =
                    self.host.secure(tcp, tls.clone().filter(|_| proxy.uses_tls())).await?;
                match self.reading_proxy() {
                    Some(_) => stream,
                    None => self.tunnel(stream, proxy, tls.clone(), alpn).await?,
                }
            }
        };
        let wire = match self.version == HttpVersion::Http2 || stream.alpn() == Some(ALPN_HTTP2) {
            true => Wire::Http2(Share::handshake(stream).await?),
            false => Wire::Http1(Http1::handshake(stream).await?),
        };
        Ok(Connection { wire, local, peer, tls, is_used: false })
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

    /// Gives the head of the answer.
    pub async fn send(
        &self,
        connection: &mut Connection,
        call: &Call,
        body: Bytes,
    ) -> Result<Response<Body>, CallError> {
        let request = self.request(call, matches!(connection.wire, Wire::Http2(_)));
        let request = request.map_err(|error| CallError::Failed(error.to_string()))?.map(|()| body);
        let is_first = !std::mem::replace(&mut connection.is_used, true);
        match &mut connection.wire {
            Wire::Http1(http1) => Ok(http1.send(request).await?.map(Body::Http1)),
            Wire::Http2(share) => {
                share.send(request).await.map_err(|it| self.judge_http2(&it, is_first))
            }
        }
    }

    /// A peer whose HTTP/2 is of no use is spoken to in HTTP/1.1, where that is allowed.
    fn judge_http2(&self, error: &h2::Error, is_first_request: bool) -> CallError {
        if !http2::is_incompatibility(error, is_first_request) {
            return http2::call_error(error);
        }
        if self.version == HttpVersion::Http2 {
            return CallError::Failed(format!("HTTP/2 fails ({error}); see server.http"));
        }
        warn!("HTTP/2 fails ({error}), so HTTP/1.1 is used for the next hour");
        *self.since_http2_failed() = Some(Stopwatch::start());
        CallError::Closed
    }

    /// The call's head, with the headers that are the transport's business.
    fn request(&self, call: &Call, is_http2: bool) -> http::Result<Request<()>> {
        let proxy = self.reading_proxy();
        let is_whole = is_http2 || proxy.is_some();
        let start = if is_whole { Position::BeforeScheme } else { Position::BeforePath };
        let (target, authority) = (
            &call.url[start..Position::AfterQuery],
            &call.url[Position::BeforeHost..Position::AfterPort],
        );
        let host = Some(authority).filter(|_| !is_http2);
        let mut request = request(call.method.clone(), target, host, proxy)?;
        let headers = request.headers_mut();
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
        tls: Option<Arc<ClientConfig>>,
        alpn: &[&[u8]],
    ) -> io::Result<Stream> {
        let authority = format!("{}:{}", name(&self.origin), port(&self.origin));
        let connect = request(Method::CONNECT, &authority, Some(&authority), Some(proxy));
        let connect = connect.map_err(io::Error::other)?.map(|()| Bytes::new());
        let mut to_proxy = Http1::handshake(to_proxy).await?;
        let answer = to_proxy.send(connect).await.map_err(|error| match error {
            CallError::Closed => io::ErrorKind::UnexpectedEof.into(),
            other => io::Error::other(other),
        })?;
        if !answer.status().is_success() {
            return Err(io::Error::other(Proxy::refusal(answer.status())));
        }
        let tunnel = TokioIo::new(hyper::upgrade::on(answer).await.map_err(io::Error::other)?);
        Stream::secure_tunnel(tunnel, name(&self.origin), tls.filter(|_| self.is_https()), alpn)
            .await
    }

    /// The proxy, if it reads the requests. TLS and HTTP/2 pass it in a tunnel.
    fn reading_proxy(&self) -> Option<&Proxy> {
        let needs_tunnel = self.is_https() || self.version == HttpVersion::Http2;
        self.transport.proxy.as_ref().filter(|_| !needs_tunnel)
    }

    fn since_http2_failed(&self) -> MutexGuard<'_, Option<Stopwatch>> {
        self.since_http2_failed.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn is_https(&self) -> bool {
        self.origin.scheme() == "https"
    }
}

/// `proxy` is the one that reads the request, if any does.
fn request(
    method: Method,
    target: &str,
    host: Option<&str>,
    proxy: Option<&Proxy>,
) -> http::Result<Request<()>> {
    let request = Request::builder().method(method).uri(target.parse::<Uri>()?);
    let request = host.into_iter().fold(request, |request, host| request.header(HOST, host));
    let mut request = request.header(USER_AGENT, AGENT).body(())?;
    request.headers_mut().extend(proxy.and_then(Proxy::authorization));
    Ok(request)
}

fn name(url: &Url) -> &str {
    url.host_str().unwrap_or_default()
}

fn port(url: &Url) -> u16 {
    url.port_or_known_default().unwrap_or_default()
}

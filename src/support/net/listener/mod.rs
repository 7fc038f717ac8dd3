//! Takes HTTP requests, within limits on every size, count and wait.

#[cfg(feature = "server")]
mod http2;
#[cfg(test)]
mod tests;

use std::convert::Infallible;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use http::header::{CACHE_CONTROL, CONTENT_LENGTH};
use http::request::Parts;
use http::{HeaderValue, StatusCode};
use http_body_util::Full;
use hyper::body::{Bytes, Incoming};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use rustls::ServerConfig;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tracing::{debug, warn};

use super::body::Body;
use super::delayed_acks::DelayedAcks;
use super::tls::Reloading;
use crate::support::exchange::{self, Request, Response};
use crate::support::problem::Problem;
use crate::support::system::Stopwatch;
use crate::support::words::count;

const MAX_HEAD_BYTES: usize = 16 << 10;
const ACCEPT_QUEUE: u32 = 4096;
/// After a failed `accept`, which mostly means that file descriptors ran out.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
/// How long a sender that has been refused may go on sending.
const LINGER: Duration = Duration::from_secs(5);

#[derive(Debug, Clone, Copy)]
pub(crate) struct Limits {
    pub connections: usize,
    pub body_bytes: usize,
    /// For the TLS handshake, for a request's head, and for an idle connection.
    pub head_timeout: Duration,
    pub body_timeout: Duration,
    /// Of admitted requests; a burst of one second's worth is let through.
    pub requests_per_s: u32,
}

pub(crate) trait Handler: Send + Sync + 'static {
    /// Refuses an unauthenticated request by its head alone, before its body is read or it counts
    /// against the rate limit.
    fn admit(&self, head: &Parts) -> Result<(), Problem>;

    fn respond(&self, peer: IpAddr, request: Request) -> impl Future<Output = Response> + Send;
}

pub(crate) struct Listener {
    socket: TcpListener,
    tls: Option<Reloading<ServerConfig>>,
    offers_http2: bool,
}

impl Listener {
    pub fn bind(address: SocketAddr, tls: Option<Reloading<ServerConfig>>) -> io::Result<Self> {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        Ok(Self { socket: socket.listen(ACCEPT_QUEUE)?, tls, offers_http2: false })
    }

    /// Beside HTTP/1.1. A device's own listeners do without, which keeps its program small.
    #[cfg(feature = "server")]
    pub fn offering_http2(self) -> Self {
        Self { offers_http2: true, ..self }
    }

    pub fn address(&self) -> io::Result<SocketAddr> {
        self.socket.local_addr()
    }

    /// Serves until it is dropped, which closes every connection.
    pub async fn serve(self, limits: Limits, handler: impl Handler) {
        let shared = Arc::new(Shared {
            handler,
            limits,
            offers_http2: self.offers_http2,
            rate: Mutex::new(RateLimiter::new(limits.requests_per_s)),
        });
        let mut tasks = JoinSet::new();
        let mut open: Vec<(AbortHandle, Arc<AtomicBool>)> = Vec::new();
        loop {
            let (stream, peer) = match self.socket.accept().await {
                Ok(accepted) => accepted,
                Err(error) => {
                    warn!("cannot accept a connection: {error}");
                    tokio::time::sleep(ACCEPT_PAUSE).await;
                    continue;
                }
            };
            while tasks.try_join_next().is_some() {}
            open.retain(|(task, _)| !task.is_finished());
            if open.len() >= limits.connections {
                // Close the oldest unauthenticated connection, so that idle sockets cannot lock a
                // real peer out.
                let unauthenticated =
                    open.iter().position(|(_, admitted)| !admitted.load(Ordering::Relaxed));
                debug!(%peer, "at the limit of {} connections", limits.connections);
                open.remove(unauthenticated.unwrap_or(0)).0.abort();
            }
            let admitted = Arc::new(AtomicBool::new(false));
            let connection = Connection {
                shared: shared.clone(),
                peer: peer.ip().to_canonical(),
                admitted: admitted.clone(),
            };
            open.push((tasks.spawn(connection.run(stream, self.tls.clone())), admitted));
            // Lets the new connection authenticate before a flood of others closes it.
            tokio::task::yield_now().await;
        }
    }
}

struct Shared<H> {
    handler: H,
    limits: Limits,
    offers_http2: bool,
    rate: Mutex<RateLimiter>,
}

/// One connection.
struct Connection<H> {
    shared: Arc<Shared<H>>,
    peer: IpAddr,
    admitted: Arc<AtomicBool>,
}

impl<H: Handler> Connection<H> {
    async fn run(self, stream: TcpStream, tls: Option<Reloading<ServerConfig>>) {
        // If this fails, replies are only slower.
        let _ = stream.set_nodelay(true);
        let head_timeout = self.shared.limits.head_timeout;
        let Some(tls) = tls.map(|tls| tls.current()) else {
            #[cfg(feature = "server")]
            if self.shared.offers_http2 {
                let is_http2 = timeout(head_timeout, http2::begins_with_preface(&stream)).await;
                let Ok(is_http2) = is_http2 else { return };
                return self.serve_http(stream, is_http2).await;
            }
            return self.serve_http(stream, false).await;
        };
        #[cfg(feature = "server")]
        let tls = if self.shared.offers_http2 { http2::offered_in(&tls).into() } else { tls };
        let stream = DelayedAcks::new(stream, self.shared.offers_http2);
        match timeout(head_timeout, TlsAcceptor::from(tls).accept(stream)).await {
            Ok(Ok(stream)) => {
                let is_http2 = stream.get_ref().1.alpn_protocol() == Some(super::ALPN_HTTP2);
                self.serve_http(stream, is_http2).await;
            }
            Ok(Err(error)) => {
                let reason = super::tls::explain(&error).unwrap_or_else(|| error.to_string());
                debug!(peer = %self.peer, "TLS handshake failed: {reason}");
            }
            Err(_) => debug!(peer = %self.peer, "TLS handshake timed out"),
        }
    }

    async fn serve_http(&self, mut stream: impl AsyncRead + AsyncWrite + Unpin, is_http2: bool) {
        let served = match is_http2 {
            // Boxed, as its state is large.
            #[cfg(feature = "server")]
            true => Box::pin(self.serve_http2(&mut stream)).await.map_err(|it| it.to_string()),
            _ => self.serve_http1(&mut stream).await.map_err(|it| it.to_string()),
        };
        if let Err(error) = served {
            debug!(peer = %self.peer, "connection ended: {error}");
        }
        // Closing on unread bytes resets the connection, and the sender would never see its refusal.
        self.admitted.store(false, Ordering::Relaxed);
        let lingering = async {
            stream.shutdown().await?;
            tokio::io::copy(&mut stream, &mut tokio::io::sink()).await
        };
        let _ = timeout(LINGER, lingering).await;
    }

    async fn serve_http1(&self, stream: impl AsyncRead + AsyncWrite + Unpin) -> hyper::Result<()> {
        let service = service_fn(|request: http::Request<Incoming>| async {
            let (head, body) = request.into_parts();
            let response = self.answer(head, Body::Http1(body)).await;
            Ok::<_, Infallible>(response.map(|body| Full::new(Bytes::from(body))))
        });
        http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(self.shared.limits.head_timeout)
            .max_buf_size(MAX_HEAD_BYTES)
            .half_close(true)
            .serve_connection(TokioIo::new(stream), service)
            .await
    }

    async fn answer(&self, head: Parts, body: Body) -> Response {
        let mut response = self.answer_or_refuse(head, body).await.unwrap_or_else(Response::from);
        // Each answer is for one caller, and a front end's cache must not give it to another.
        response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
        response
    }

    async fn answer_or_refuse(&self, head: Parts, body: Body) -> Result<Response, Problem> {
        let Shared { handler, limits, rate, .. } = &*self.shared;
        handler.admit(&head)?;
        self.admitted.store(true, Ordering::Relaxed);
        let body = timeout(limits.body_timeout, read_body(&head, body, limits.body_bytes))
            .await
            .map_err(|_| {
            let detail = format!("the body took longer than {} s", limits.body_timeout.as_secs());
            Problem::new(StatusCode::REQUEST_TIMEOUT, detail)
        })??;
        if !rate.lock().is_ok_and(|mut rate| rate.allows_one_more()) {
            let detail = format!("more than {} a second", count(limits.requests_per_s, "request"));
            return Err(Problem::new(StatusCode::TOO_MANY_REQUESTS, detail));
        }
        Ok(handler.respond(self.peer, Request::from_parts(head, body)).await)
    }
}

async fn read_body(head: &Parts, mut body: Body, limit: usize) -> Result<Vec<u8>, Problem> {
    let promised = exchange::header(&head.headers, &CONTENT_LENGTH).and_then(|it| it.parse().ok());
    let mut bytes = Vec::new();
    while promised.unwrap_or(0).max(bytes.len() as u64) <= limit as u64 {
        let Some(data) = body.next().await else { return Ok(bytes) };
        bytes.extend_from_slice(&data.map_err(|why| Problem::new(StatusCode::BAD_REQUEST, why))?);
    }
    Err(exchange::too_large(limit))
}

/// The generic cell rate algorithm: a token bucket in one number.
struct RateLimiter {
    clock: Stopwatch,
    spacing: Duration,
    next_arrival: Duration,
}

impl RateLimiter {
    fn new(per_s: u32) -> Self {
        Self {
            clock: Stopwatch::start(),
            spacing: Duration::from_secs(1) / per_s,
            next_arrival: Duration::ZERO,
        }
    }

    fn allows_one_more(&mut self) -> bool {
        let now = self.clock.elapsed();
        let next_arrival = self.next_arrival.max(now) + self.spacing;
        let is_allowed = next_arrival <= now + Duration::from_secs(1);
        if is_allowed {
            self.next_arrival = next_arrival;
        }
        is_allowed
    }
}

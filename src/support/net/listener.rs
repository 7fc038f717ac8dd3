//! Takes HTTP requests, within limits on every size, count and wait.

use std::convert::Infallible;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use http::header::CACHE_CONTROL;
use http::request::Parts;
use http::{HeaderValue, StatusCode};
use http_body_util::{BodyExt, Full};
use hyper::body::{Body, Bytes, Incoming};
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
}

impl Listener {
    pub fn bind(address: SocketAddr, tls: Option<Reloading<ServerConfig>>) -> io::Result<Self> {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        Ok(Self { socket: socket.listen(ACCEPT_QUEUE)?, tls })
    }

    pub fn address(&self) -> io::Result<SocketAddr> {
        self.socket.local_addr()
    }

    /// Serves until it is dropped, which closes every connection.
    pub async fn serve(self, limits: Limits, handler: impl Handler) {
        let shared = Arc::new(Shared {
            handler,
            limits,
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
        let Some(tls) = tls else { return self.serve_http(stream).await };
        let handshake = TlsAcceptor::from(tls.current()).accept(stream);
        match timeout(self.shared.limits.head_timeout, handshake).await {
            Ok(Ok(stream)) => self.serve_http(stream).await,
            Ok(Err(error)) => {
                let reason = super::tls::explain(&error).unwrap_or_else(|| error.to_string());
                debug!(peer = %self.peer, "TLS handshake failed: {reason}");
            }
            Err(_) => debug!(peer = %self.peer, "TLS handshake timed out"),
        }
    }

    async fn serve_http(&self, mut stream: impl AsyncRead + AsyncWrite + Unpin) {
        let service = service_fn(|request| async {
            let mut response = self.answer(request).await.unwrap_or_else(Response::from);
            // Each answer is for one caller, and a front end's cache must not give it to another.
            response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
            Ok::<_, Infallible>(response.map(|body| Full::new(Bytes::from(body))))
        });
        let served = http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(self.shared.limits.head_timeout)
            .max_buf_size(MAX_HEAD_BYTES)
            .half_close(true)
            .serve_connection(TokioIo::new(&mut stream), service)
            .await;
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

    async fn answer(&self, request: http::Request<Incoming>) -> Result<Response, Problem> {
        let Shared { handler, limits, rate } = &*self.shared;
        let (head, body) = request.into_parts();
        handler.admit(&head)?;
        self.admitted.store(true, Ordering::Relaxed);
        let body = timeout(limits.body_timeout, read_body(body, limits.body_bytes))
            .await
            .map_err(|_| {
                let detail =
                    format!("the body took longer than {} s", limits.body_timeout.as_secs());
                Problem::new(StatusCode::REQUEST_TIMEOUT, detail)
            })??;
        if !rate.lock().is_ok_and(|mut rate| rate.allows_one_more()) {
            let detail = format!("more than {} a second", count(limits.requests_per_s, "request"));
            return Err(Problem::new(StatusCode::TOO_MANY_REQUESTS, detail));
        }
        Ok(handler.respond(self.peer, Request::from_parts(head, body)).await)
    }
}

async fn read_body(mut body: Incoming, limit: usize) -> Result<Vec<u8>, Problem> {
    let mut bytes = Vec::new();
    // The hint is what Content-Length still promises.
    while (bytes.len() as u64).saturating_add(body.size_hint().lower()) <= limit as u64 {
        let Some(frame) = body.frame().await else { return Ok(bytes) };
        let frame = frame.map_err(|error| Problem::new(StatusCode::BAD_REQUEST, error))?;
        bytes.extend_from_slice(&frame.into_data().unwrap_or_default());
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

#[cfg(test)]
mod tests {
    use tokio::io::AsyncReadExt;

    use super::*;

    struct Anyone;

    impl Handler for Anyone {
        fn admit(&self, _: &Parts) -> Result<(), Problem> {
            Ok(())
        }

        async fn respond(&self, _: IpAddr, _: Request) -> Response {
            Response::default()
        }
    }

    /// What a sender hears who stops after `sent`.
    async fn heard_after(sent: &str, head_timeout: Duration, body_timeout: Duration) -> String {
        let limits =
            Limits { connections: 1, body_bytes: 9, head_timeout, body_timeout, requests_per_s: 9 };
        let listener = Listener::bind(([127, 0, 0, 1], 0).into(), None).unwrap();
        let mut socket = TcpStream::connect(listener.address().unwrap()).await.unwrap();
        socket.write_all(sent.as_bytes()).await.unwrap();
        tokio::spawn(listener.serve(limits, Anyone));
        let mut heard = String::new();
        timeout(Duration::from_secs(60), socket.read_to_string(&mut heard)).await.unwrap().unwrap();
        heard
    }

    #[tokio::test]
    async fn a_slow_sender_is_cut_off_in_the_head_and_told_so_in_the_body() {
        let (short, long) = (Duration::from_millis(50), Duration::from_secs(600));
        assert_eq!(heard_after("", short, long).await, "");
        assert_eq!(heard_after("POST / HTTP/1.1\r\nHost:", short, long).await, "");
        let heard = heard_after("POST / HTTP/1.1\r\nContent-Length: 2\r\n\r\n{", long, short).await;
        assert!(
            heard.starts_with("HTTP/1.1 408") && heard.contains("the body took longer"),
            "{heard}"
        );
    }
}

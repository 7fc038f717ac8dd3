//! Sends a core's calls, on the connections of hyper and h2. A ready-made client would hide what an
//! alert needs: the socket, the choice of connection, and the moment at which a request leaves.

mod connection;
mod http2;
mod pool;
mod route;

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

pub(crate) use connection::Connection;
use http::StatusCode;
use http::header::{AUTHORIZATION, LOCATION};
use hyper::body::Bytes;
use pool::Pool;
pub(crate) use pool::Reuse;
use route::Route;
pub(crate) use route::{HttpVersion, Transport};
use url::Url;

use super::body::Body;
use super::reach::{Fault, Host, Urgency};
use super::{is_loopback, peer_url};
use crate::support::exchange::{self, Call, CallError, Outcome, Response};
use crate::support::system::Stopwatch;

const MAX_REDIRECTS: usize = 5;
/// Past this, a new connection costs less than the rest of an answer that nobody reads.
const LONGEST_DISCARD: Duration = Duration::from_secs(2);
/// Each time that this many origins have been added, those that are not in use are forgotten.
const SWEEP_AFTER_ORIGINS: usize = 64;

/// Where a 307 or a 308 may lead.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Redirects {
    /// To any host, for calls to a configured server.
    Anywhere,
    /// To the same host, for calls to an address that a peer chose and that was checked.
    SameHost,
}

/// Clones share their connections. No error quotes a URL, which may hold a secret.
#[derive(Clone)]
pub(crate) struct Client(Arc<Shared>);

struct Shared {
    transport: Transport,
    redirects: Redirects,
    version: HttpVersion,
    /// By origin.
    pools: Mutex<BTreeMap<String, Arc<Pool>>>,
}

impl Client {
    /// One that speaks HTTP/1.1.
    pub fn new(transport: impl Into<Transport>, redirects: Redirects) -> Self {
        Self::speaking(HttpVersion::Http1, transport.into(), redirects)
    }

    pub fn speaking(version: HttpVersion, transport: Transport, redirects: Redirects) -> Self {
        Self(Shared { transport, redirects, version, pools: Mutex::default() }.into())
    }

    pub async fn send(&self, call: Call) -> Outcome {
        let (clock, reuse) = (Stopwatch::start(), Reuse::of(&call));
        let connection = self.connect(&call, reuse).await?;
        let timeout = call.timeout.saturating_sub(clock.elapsed());
        self.send_on(connection, Call { timeout, ..call }, reuse).await
    }

    /// The first half of [`send`](Self::send), in which nothing of the call leaves the device.
    pub async fn connect(&self, call: &Call, reuse: Reuse) -> Result<Connection, CallError> {
        let pool = self.pool(&call.url);
        let connection = pool.connection(reuse, call.traffic, call.timeout);
        pool.route
            .host
            .pace
            .timeout(call.timeout, connection)
            .await
            .unwrap_or(Err(CallError::Timeout))
    }

    /// The second half, which has the call's timeout anew.
    pub async fn send_on(
        &self,
        mut connection: Connection,
        mut call: Call,
        reuse: Reuse,
    ) -> Outcome {
        let (clock, limit) = (Stopwatch::start(), call.timeout);
        let body = Bytes::from(std::mem::take(&mut call.body));
        // The answer that led away from the token's origin.
        let mut departure = None;
        for _ in 0..=MAX_REDIRECTS {
            let response = self.exchange(connection, &call, body.clone(), reuse.urgency()).await?;
            let Some(next) = self.redirect(&call.url, &response).filter(|_| call.follows_redirects)
            else {
                // That is no verdict on a token which was not sent: the redirect is the cause.
                let misses_token =
                    matches!(response.status(), StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN);
                return Ok(departure.filter(|_| misses_token).unwrap_or(response));
            };
            if next.origin() != call.url.origin() && call.headers.remove(AUTHORIZATION).is_some() {
                departure = Some(response);
            }
            (call.url, call.timeout) = (next, limit.saturating_sub(clock.elapsed()));
            connection = self.connect(&call, Reuse::Trusted).await?;
            call.timeout = limit.saturating_sub(clock.elapsed());
        }
        Err(CallError::Failed(format!("more than {MAX_REDIRECTS} redirects")))
    }

    /// The first hop on the way to `url`.
    pub fn host(&self, url: &Url) -> Host {
        self.pool(url).route.host.clone()
    }

    /// Idle connections may have died with an old network, and each would cost a timeout to find out.
    pub fn close_idle(&self) {
        self.pools().values().for_each(|pool| pool.close_all());
    }

    /// What needs attention on the way to `url`.
    pub fn problems(&self, url: &Url) -> Vec<String> {
        [self.host(url).problems(), self.0.transport.tls.problems()].concat()
    }

    /// One request and its answer, and what they show of the address and the other connections.
    async fn exchange(
        &self,
        mut connection: Connection,
        call: &Call,
        body: Bytes,
        urgency: Urgency,
    ) -> Outcome {
        let pool = self.pool(&call.url);
        let (route, host) = (&pool.route, &pool.route.host);
        let (peer, was_used, sent_at) = (connection.peer, connection.is_used, pool.clock.elapsed());
        let answer = async {
            Ok(read(route.send(&mut connection, call, body).await?, call.max_answer_bytes).await)
        };
        // On a narrow link, the next try would only be in this one's way.
        let turn = (urgency == Urgency::Urgent).then(|| host.pace.occupy());
        let answer =
            host.pace.timeout(call.timeout, answer).await.unwrap_or(Err(CallError::Timeout));
        drop(turn);
        let (response, rest) = answer.inspect_err(|error| {
            match error {
                // Servers close idle connections, and a call may cross that on its way.
                CallError::Closed if was_used => {}
                CallError::Closed => host.note_fault(peer, Fault::HungUp),
                CallError::Timeout if was_used => host.note_fault(peer, Fault::Late),
                CallError::Timeout => host.note_fault(peer, Fault::Silent),
                CallError::Failed(reason) => host.note_fault(peer, Fault::Failed(reason.clone())),
            }
            // What has ended this connection has most likely ended the others. But an alert's tries
            // are given up early, and prove little.
            if urgency == Urgency::Normal {
                pool.close_unheard_since(sent_at);
            }
        })?;
        host.pace.note_exchange(pool.clock.elapsed() - sent_at);
        if urgency == Urgency::Urgent {
            pool.note_answer_to_try(peer, response.status().is_success());
        }
        match response.status() {
            status if status.is_server_error() => {
                host.note_fault(peer, Fault::Unavailable(status.as_u16()));
                host.look_up_if_stale();
            }
            _ => host.note_success(peer),
        }
        let time_left = (sent_at + call.timeout).saturating_sub(pool.clock.elapsed());
        let is_reusable = connection.finish(rest);
        if host.pace.timeout(time_left.min(LONGEST_DISCARD), is_reusable).await == Some(true) {
            // The other tries of an acknowledged alert are about to be withdrawn.
            pool.put(connection, urgency == Urgency::Normal || !response.status().is_success());
        }
        Ok(response)
    }

    fn pool(&self, url: &Url) -> Arc<Pool> {
        let (origin, mut pools) = (url.origin().ascii_serialization(), self.pools());
        if !pools.contains_key(&origin) && (pools.len() + 1) % SWEEP_AFTER_ORIGINS == 0 {
            pools.retain(|_, pool| Arc::strong_count(pool) > 1 || pool.has_idle());
        }
        let new = || Pool::new(Route::new(url, self.0.transport.clone(), self.0.version)).into();
        pools.entry(origin).or_insert_with(new).clone()
    }

    fn pools(&self) -> MutexGuard<'_, BTreeMap<String, Arc<Pool>>> {
        self.0.pools.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn redirect(&self, from: &Url, response: &Response) -> Option<Url> {
        let to = redirect_target(from, response)?;
        let is_downgrade = from.scheme() == "https" && to.scheme() != "https";
        let is_allowed = self.0.redirects == Redirects::Anywhere || to.host() == from.host();
        // Plain HTTP off loopback was allowed if the call itself used it.
        let to = peer_url(to.as_str(), !is_loopback(from)).ok()?;
        (is_allowed && !is_downgrade).then_some(to)
    }
}

/// Where the answer leads, if it is a 307 or a 308.
pub(crate) fn redirect_target(from: &Url, response: &Response) -> Option<Url> {
    let is_redirect = matches!(
        response.status(),
        StatusCode::TEMPORARY_REDIRECT | StatusCode::PERMANENT_REDIRECT
    );
    from.join(exchange::header(response.headers(), &LOCATION).filter(|_| is_redirect)?).ok()
}

/// Gives the answer, and what is unread of its body. A body that breaks off or is past the limit is
/// cut: its status still counts, and its reader refuses it.
async fn read(answer: http::Response<Body>, limit: usize) -> (Response, Body) {
    let ((head, mut rest), mut body) = (answer.into_parts(), Vec::new());
    while body.len() <= limit
        && let Some(Ok(data)) = rest.next().await
    {
        body.extend_from_slice(&data);
    }
    (Response::from_parts(head, body), rest)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::support::file::TextFile;
    use crate::support::net::ClientTls;

    fn is_followed(redirects: Redirects, from: &str, status: u16, to: &str) -> bool {
        let file = TextFile { path: "lmc.toml".into(), text: String::new() };
        let client =
            Client::new(ClientTls::default().load(&file, "tls", false).unwrap(), redirects);
        let response = http::Response::builder().status(status).header(LOCATION, to);
        client.redirect(&from.parse().unwrap(), &response.body(Vec::new()).unwrap()).is_some()
    }

    #[test]
    fn a_redirect_never_leads_to_less_protection() {
        use Redirects::{Anywhere, SameHost};
        assert!(is_followed(Anywhere, "https://a.example", 307, "https://b.example"));
        assert!(is_followed(Anywhere, "http://a.example", 308, "/moved"));
        assert!(is_followed(SameHost, "https://a.example", 308, "https://a.example:8443"));
        assert!(!is_followed(SameHost, "https://a.example", 308, "https://b.example"));
        assert!(!is_followed(Anywhere, "https://a.example", 302, "/moved"));
        assert!(!is_followed(Anywhere, "https://a.example", 307, "http://a.example"));
        assert!(!is_followed(Anywhere, "http://localhost", 307, "http://a.example"));
        assert!(!is_followed(Anywhere, "https://a.example", 307, "https://me:word@a.example"));
        assert!(!is_followed(Anywhere, "http://localhost", 307, "file:///moved"));
    }
}

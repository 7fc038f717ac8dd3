//! Sends a core's calls.

use std::error::Error;
use std::time::Duration;

use http::StatusCode;
use http::header::{AUTHORIZATION, LOCATION};
use hyper::body::Bytes;
use rustls::ClientConfig;
use tokio::time::timeout;
use url::Url;

use super::{Proxy, is_loopback, peer_url, tls};
use crate::support::exchange::{self, Call, CallError, Outcome, Response};
use crate::support::limits::MAX_PAGE_BYTES;
use crate::support::system::Stopwatch;

const MAX_REDIRECTS: usize = 5;
/// Past this, a new connection costs less than the rest of an answer that nobody reads.
const LONGEST_DISCARD: Duration = Duration::from_secs(2);
/// Shorter than nginx and `lms` keep an idle connection, and long enough to spare a device that
/// reports once a minute a handshake for each report.
const IDLE_CONNECTION_LIFE: Duration = Duration::from_secs(70);

/// Where a 307 or a 308 may lead.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Redirects {
    /// To any host, for calls to a configured server.
    Anywhere,
    /// To the same host, for calls to an address that a peer chose and that was checked.
    SameHost,
}

/// Clones share their connections.
#[derive(Clone)]
pub(crate) struct Client {
    http: reqwest::Client,
    proxy: Option<Proxy>,
    redirects: Redirects,
}

impl Client {
    #[cfg(any(feature = "server", test))]
    pub fn new(tls: ClientConfig, redirects: Redirects) -> Self {
        Self::through(None, tls, redirects)
    }

    pub fn through(proxy: Option<Proxy>, tls: ClientConfig, redirects: Redirects) -> Self {
        let builder = reqwest::Client::builder()
            .tls_backend_preconfigured(tls)
            .redirect(reqwest::redirect::Policy::none())
            // A proxy from the environment would see tokens and positions.
            .no_proxy()
            // Every call has a timeout, and probes would cost an idle device half as much again.
            .tcp_keepalive(None)
            .tcp_keepalive_interval(None)
            .tcp_keepalive_retries(None)
            .pool_idle_timeout(IDLE_CONNECTION_LIFE);
        let builder = proxy.iter().fold(builder, |builder, it| builder.proxy(it.for_reqwest()));
        let http = builder.build().expect("a client with its TLS given has nothing to load");
        Self { http, proxy, redirects }
    }

    /// No error quotes the URL, which may hold a secret.
    pub async fn send(&self, call: Call) -> Outcome {
        let (clock, limit) = (Stopwatch::start(), call.timeout);
        let (response, rest) =
            timeout(limit, self.follow(call)).await.unwrap_or(Err(CallError::Timeout))?;
        let _ = timeout(limit.saturating_sub(clock.elapsed()).min(LONGEST_DISCARD), discard(rest))
            .await;
        Ok(response)
    }

    /// Gives the answer, and what is unread of its body.
    async fn follow(&self, call: Call) -> Result<(Response, reqwest::Response), CallError> {
        let Call {
            method, mut url, mut headers, body, follows_redirects, max_answer_bytes, ..
        } = call;
        let body = Bytes::from(body);
        for _ in 0..=MAX_REDIRECTS {
            let request = self.http.request(method.clone(), url.clone()).headers(headers.clone());
            let answer = request.body(body.clone()).send().await;
            let mut answer = answer.map_err(|error| self.describe(error))?;
            let response = read(&mut answer, max_answer_bytes).await;
            let Some(next) = self.redirect(&url, &response).filter(|_| follows_redirects) else {
                return Ok((response, answer));
            };
            if next.origin() != url.origin() {
                headers.remove(AUTHORIZATION);
            }
            url = next;
        }
        Err(CallError::Failed(format!("more than {MAX_REDIRECTS} redirects")))
    }

    fn describe(&self, error: reqwest::Error) -> CallError {
        let proxy = self.proxy.as_ref().filter(|_| error.is_connect());
        match (describe(error), proxy) {
            (CallError::Failed(reason), Some(proxy)) => CallError::Failed(proxy.explain(&reason)),
            (error, _) => error,
        }
    }

    fn redirect(&self, from: &Url, response: &Response) -> Option<Url> {
        let is_redirect = [StatusCode::TEMPORARY_REDIRECT, StatusCode::PERMANENT_REDIRECT]
            .contains(&response.status());
        let to = from.join(exchange::header(response.headers(), &LOCATION)?).ok()?;
        let is_downgrade = from.scheme() == "https" && to.scheme() != "https";
        let is_allowed = self.redirects == Redirects::Anywhere || to.host() == from.host();
        // Plain HTTP off loopback was allowed if the call itself used it.
        let to = peer_url(to.as_str(), !is_loopback(from)).ok()?;
        (is_redirect && is_allowed && !is_downgrade).then_some(to)
    }
}

/// A body that breaks off or is past the limit is cut: its status still counts, and its reader refuses it.
async fn read(answer: &mut reqwest::Response, limit: usize) -> Response {
    let mut response = exchange::empty_response(answer.status());
    *response.headers_mut() = std::mem::take(answer.headers_mut());
    while response.body().len() <= limit
        && let Ok(Some(chunk)) = answer.chunk().await
    {
        response.body_mut().extend_from_slice(&chunk);
    }
    response
}

/// A connection is used again only if its answer was read to the end, and a server may send a whole
/// page back.
async fn discard(mut rest: reqwest::Response) {
    let mut bytes = 0;
    while bytes <= MAX_PAGE_BYTES
        && let Ok(Some(chunk)) = rest.chunk().await
    {
        bytes += chunk.len();
    }
}

/// The innermost cause is the one that an operator can act on.
fn describe(error: reqwest::Error) -> CallError {
    let error = error.without_url();
    let causes =
        std::iter::successors(Some(&error as &(dyn Error + 'static)), |&cause| cause.source());
    let innermost = causes.last().expect("the chain begins with the error");
    match tls::explain(innermost) {
        Some(explained) => CallError::Failed(explained),
        None if !error.is_connect() && is_closure(innermost) => CallError::Closed,
        None => CallError::Failed(innermost.to_string()),
    }
}

fn is_closure(cause: &(dyn Error + 'static)) -> bool {
    use std::io::ErrorKind::{BrokenPipe, ConnectionAborted, ConnectionReset, UnexpectedEof};
    let by_kernel = |error: &std::io::Error| {
        matches!(error.kind(), BrokenPipe | ConnectionAborted | ConnectionReset | UnexpectedEof)
    };
    let by_hyper = |error: &hyper::Error| {
        error.is_incomplete_message() || error.is_closed() || error.is_canceled()
    };
    cause.downcast_ref().is_some_and(by_kernel) || cause.downcast_ref().is_some_and(by_hyper)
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

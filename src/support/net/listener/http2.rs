//! Serves one connection in HTTP/2. A handler sees each request as HTTP/1.1 would have brought it.

use std::time::{Duration, UNIX_EPOCH};

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use h2::server::{Builder, SendResponse};
use h2::{Reason, RecvStream};
use http::header::{CONTENT_LENGTH, DATE, HOST, TRANSFER_ENCODING};
use http::request::Parts;
use http::{HeaderValue, Method, Request, Response};
use hyper::body::Bytes;
use rustls::ServerConfig;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};

use super::{Connection, Handler, LINGER, MAX_HEAD_BYTES};
use crate::support::net::body::Body;
use crate::support::net::{ALPN_HTTP1, ALPN_HTTP2};
use crate::support::system;

const MAX_STREAMS: u32 = 32;
/// A page of history then waits for no window.
const WINDOW_BYTES: u32 = 1 << 20;

pub(super) fn offered_in(tls: &ServerConfig) -> ServerConfig {
    let mut tls = tls.clone();
    tls.alpn_protocols = [ALPN_HTTP2, ALPN_HTTP1, b"http/1.0"].map(Vec::from).into();
    tls
}

/// Without TLS, a client that knows of HTTP/2 simply begins with its preface (RFC 9113 clause 3.3).
pub(super) async fn begins_with_preface(stream: &TcpStream) -> bool {
    let mut start = [0; 3];
    stream.peek(&mut start).await.is_ok() && start == *b"PRI"
}

impl<H: Handler> Connection<H> {
    pub(super) async fn serve_http2(
        &self,
        stream: impl AsyncRead + AsyncWrite + Unpin,
    ) -> Result<(), h2::Error> {
        let idle_timeout = self.shared.limits.head_timeout;
        let handshake = Builder::new()
            .max_concurrent_streams(MAX_STREAMS)
            .max_header_list_size(MAX_HEAD_BYTES as u32)
            .initial_window_size(WINDOW_BYTES)
            .initial_connection_window_size(WINDOW_BYTES)
            .handshake(stream);
        let Ok(connection) = timeout(idle_timeout, handshake).await else { return Ok(()) };
        let (mut connection, mut requests) = (connection?, FuturesUnordered::new());
        let ended = loop {
            tokio::select! {
                biased;
                Some(()) = requests.next() => {}
                accepted = connection.accept() => match accepted {
                    // A request that its sender has reset is still carried out, and so still counts.
                    Some(Ok(_)) if requests.len() >= 2 * MAX_STREAMS as usize => {
                        connection.abrupt_shutdown(Reason::ENHANCE_YOUR_CALM);
                    }
                    Some(Ok((request, reply))) => requests.push(self.serve_stream(request, reply)),
                    Some(Err(error)) => break Err(error),
                    None => break Ok(()),
                },
                () = sleep(idle_timeout), if requests.is_empty() => {
                    // A long answer may still be on its way.
                    if !connection.has_streams() {
                        connection.abrupt_shutdown(Reason::NO_ERROR);
                        let _ = timeout(LINGER, connection.accept()).await;
                        break Ok(());
                    }
                }
            }
        };
        drop(connection);
        // An alert that has arrived counts, even if its sender has gone.
        let _ = timeout(LINGER, requests.count()).await;
        ended
    }

    async fn serve_stream(&self, request: Request<RecvStream>, mut reply: SendResponse<Bytes>) {
        let (mut head, body) = request.into_parts();
        as_in_http1(&mut head, !body.is_end_stream());
        let wants_body = head.method != Method::HEAD;
        let (mut head, body) = self.answer(head, Body::Http2(body)).await.into_parts();
        head.headers.entry(DATE).or_insert_with(date);
        let is_whole = body.is_empty() || !wants_body;
        // Either step fails only if the caller has gone.
        if let Ok(mut stream) = reply.send_response(Response::from_parts(head, ()), is_whole)
            && !is_whole
        {
            let _ = stream.send_data(body.into(), true);
        }
    }
}

/// Names the host in a header, and announces a body in one, so that a handler can refuse it unread.
fn as_in_http1(head: &mut Parts, has_body: bool) {
    let host = head.uri.authority().and_then(|it| HeaderValue::from_str(it.as_str()).ok());
    head.headers.extend(host.map(|host| (HOST, host)));
    head.uri = head.uri.path_and_query().cloned().map(Into::into).unwrap_or_default();
    if has_body && !head.headers.contains_key(CONTENT_LENGTH) {
        head.headers.insert(TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
    }
}

fn date() -> HeaderValue {
    let now = UNIX_EPOCH + Duration::from_millis(system::time().millis().max(0).cast_unsigned());
    httpdate::fmt_http_date(now).try_into().expect("a date is ASCII")
}

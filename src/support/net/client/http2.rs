//! An HTTP/2 connection, and the rule by which calls share it.
//!
//! Streams share their connection's fate: one lost packet holds all of them up, and a NAT forgets all
//! of them at once. So a connection carries the long poll and one other call. A second call goes on
//! another connection, as it would with HTTP/1.1, and never waits behind one that hangs.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, Waker};

use h2::Reason;
use h2::client::{Builder, SendRequest};
use http::header::CONTENT_LENGTH;
use http::{Request, Response};
use hyper::body::Bytes;
use tokio::task::JoinSet;

use crate::support::exchange::{CallError, Traffic};
use crate::support::net::body::Body;
use crate::support::net::reach::Stream;

/// Enough for a front end's cookies and policies.
const MAX_HEAD_BYTES: u32 = 64 << 10;

/// One holder's part in a connection, which closes when the last share is dropped.
pub(super) struct Share {
    session: Arc<Mutex<Session>>,
    /// The call that this share is lent to. The pool's own share has none.
    claim: Option<Traffic>,
    awaits_answer: bool,
}

struct Session {
    sender: SendRequest<Bytes>,
    task: JoinSet<()>,
    is_corked: Arc<AtomicBool>,
    claims: Vec<Traffic>,
    /// A call has failed here, so the connection takes no more. Those under way may still end well.
    is_retired: bool,
}

impl Share {
    /// Waits for no word from the server, so a first request costs no more round trips than in HTTP/1.1.
    pub async fn handshake(stream: Stream) -> io::Result<Self> {
        // The preface and the settings then share a packet with the first request, even on a spare.
        let is_corked = stream.stay_corked();
        let (sender, connection) = Builder::new()
            .enable_push(false)
            .max_header_list_size(MAX_HEAD_BYTES)
            // The server's limit is not known yet, and a stream beyond it would be refused.
            .initial_max_send_streams(1)
            .handshake(stream)
            .await
            .map_err(|error| error.into_io().unwrap_or(io::ErrorKind::InvalidData.into()))?;
        let mut task = JoinSet::new();
        // Each stream is told of the connection's error too.
        task.spawn(async { drop(connection.await) });
        let session = Session { sender, task, is_corked, claims: Vec::new(), is_retired: false };
        Ok(Self { session: Arc::new(session.into()), claim: None, awaits_answer: false })
    }

    /// False after a GOAWAY too.
    pub fn is_open(&self) -> bool {
        let session = self.session();
        let ready = session.sender.clone().poll_ready(&mut Context::from_waker(Waker::noop()));
        !session.is_retired && !matches!(ready, Poll::Ready(Err(_)))
    }

    pub fn has_room_for(&self, traffic: Traffic) -> bool {
        let session = self.session();
        session.claims.len() < session.sender.current_max_send_streams()
            && session.claims.iter().all(|other| traffic.may_share_with(*other))
    }

    pub fn carries(&self, traffic: Traffic) -> bool {
        self.session().claims.contains(&traffic)
    }

    pub fn is_of_same_connection(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.session, &other.session)
    }

    /// A share for one call, unless this one is lent itself.
    pub fn lend(&self, traffic: Traffic) -> Option<Self> {
        self.claim.is_none().then(|| {
            self.session().claims.push(traffic);
            Self { session: self.session.clone(), claim: Some(traffic), awaits_answer: false }
        })
    }

    /// Gives the head of the answer.
    pub async fn send(&mut self, request: Request<Bytes>) -> Result<Response<Body>, h2::Error> {
        self.awaits_answer = true;
        let (mut head, body) = request.into_parts();
        // Some front ends refuse a body without a length.
        head.headers.extend((!body.is_empty()).then(|| (CONTENT_LENGTH, body.len().into())));
        self.session().is_corked.store(false, Ordering::Relaxed);
        let mut sender = self.session().sender.clone();
        let (answer, mut stream) =
            sender.send_request(Request::from_parts(head, ()), body.is_empty())?;
        if !body.is_empty() {
            stream.send_data(body, true)?;
        }
        Ok(answer.await?.map(Body::Http2))
    }

    /// The call has its answer, and makes room for another.
    pub fn release(&mut self) {
        self.awaits_answer = false;
        let claim = self.claim.take();
        let claims = &mut self.session().claims;
        if let Some(place) = claims.iter().position(|it| Some(*it) == claim) {
            claims.remove(place);
        }
    }

    fn session(&self) -> MutexGuard<'_, Session> {
        self.session.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        let has_failed = self.awaits_answer;
        self.release();
        let mut session = self.session();
        session.is_retired |= has_failed;
        if session.is_retired && session.claims.is_empty() {
            session.task.abort_all();
        }
    }
}

/// Whether the error shows that this peer and this client cannot speak HTTP/2 with each other.
pub(super) fn is_incompatibility(error: &h2::Error, is_first_request: bool) -> bool {
    match error.reason() {
        // nginx also hangs up on a request in this way.
        Some(Reason::PROTOCOL_ERROR) if error.is_reset() && error.is_remote() => is_first_request,
        Some(
            Reason::HTTP_1_1_REQUIRED
            | Reason::INADEQUATE_SECURITY
            | Reason::PROTOCOL_ERROR
            | Reason::COMPRESSION_ERROR
            | Reason::FRAME_SIZE_ERROR
            | Reason::FLOW_CONTROL_ERROR,
        ) => true,
        _ => false,
    }
}

/// A GOAWAY or a reset stream is what a closed connection is in HTTP/1.1.
pub(super) fn call_error(error: &h2::Error) -> CallError {
    match error.get_io() {
        Some(cause) => CallError::of(cause),
        None if error.is_remote() => CallError::Closed,
        None => CallError::Failed(error.to_string()),
    }
}

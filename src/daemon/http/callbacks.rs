//! The listener that the server calls.

use std::net::IpAddr;
use std::time::Duration;

use http::StatusCode;
use http::request::Parts;
use tokio::sync::{mpsc, oneshot};

use crate::protocol::http::Secret;
use crate::support::exchange::{Request, Response};
use crate::support::limits::MAX_MESSAGE_BYTES;
use crate::support::net::{Handler, Limits, Listener};
use crate::support::problem::Problem;

/// A request, and where its answer goes.
pub(super) type Callback = (Box<Request>, oneshot::Sender<Response>);

pub(in crate::daemon) const LIMITS: Limits = Limits {
    connections: 64,
    body_bytes: MAX_MESSAGE_BYTES,
    head_timeout: Duration::from_secs(10),
    body_timeout: Duration::from_secs(30),
    requests_per_s: 200,
};

pub(super) async fn serve(listener: Listener, secret: Secret, agent: mpsc::Sender<Callback>) {
    listener.serve(LIMITS, CallbackHandler { secret, agent }).await;
}

struct CallbackHandler {
    secret: Secret,
    agent: mpsc::Sender<Callback>,
}

impl Handler for CallbackHandler {
    fn admit(&self, head: &Parts) -> Result<(), Problem> {
        self.secret.callback_in(head.uri.path()).map(drop)
    }

    async fn respond(&self, _: IpAddr, request: Request) -> Response {
        let (sender, answer) = oneshot::channel();
        let _ = self.agent.send((request.into(), sender)).await;
        answer.await.unwrap_or_else(|_| stopping())
    }
}

pub(in crate::daemon) fn stopping() -> Response {
    Problem::new(StatusCode::SERVICE_UNAVAILABLE, "the agent is stopping").into()
}

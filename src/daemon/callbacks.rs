//! The listener that the server calls.

use std::net::IpAddr;
use std::time::Duration;

use http::StatusCode;
use http::request::Parts;

use super::Handle;
use crate::protocol::http::Secret;
use crate::support::exchange::{Request, Response};
use crate::support::limits::MAX_MESSAGE_BYTES;
use crate::support::net::{Handler, Limits, Listener};
use crate::support::problem::Problem;

pub(super) const LIMITS: Limits = Limits {
    connections: 64,
    body_bytes: MAX_MESSAGE_BYTES,
    head_timeout: Duration::from_secs(10),
    body_timeout: Duration::from_secs(30),
    requests_per_s: 200,
};

pub(super) async fn serve(listener: Listener, secret: Secret, agent: Handle) {
    listener.serve(LIMITS, CallbackHandler { secret, agent }).await;
}

struct CallbackHandler {
    secret: Secret,
    agent: Handle,
}

impl Handler for CallbackHandler {
    fn admit(&self, head: &Parts) -> Result<(), Problem> {
        self.secret.callback_in(head.uri.path()).map(drop)
    }

    async fn respond(&self, _: IpAddr, request: Request) -> Response {
        self.agent.callback(request).await.unwrap_or_else(stopping)
    }
}

pub(super) fn stopping() -> Response {
    Problem::new(StatusCode::SERVICE_UNAVAILABLE, "the agent is stopping").into()
}

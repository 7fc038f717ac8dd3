//! The listener that the server calls.

use std::net::IpAddr;

use http::request::Parts;
use tokio::sync::{mpsc, oneshot};

use crate::daemon::listener::{LIMITS, stopping};
use crate::protocol::http::Secret;
use crate::support::exchange::{Request, Response};
use crate::support::net::{Handler, Listener};
use crate::support::problem::Problem;

/// A request, and where its answer goes.
pub(super) type Callback = (Box<Request>, oneshot::Sender<Response>);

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

//! What the agent's HTTP listeners have in common.

use std::net::SocketAddr;
use std::time::Duration;

use http::StatusCode;
use rustls::ServerConfig;

use super::endpoint::StartError;
use crate::support::exchange::Response;
use crate::support::limits::MAX_MESSAGE_BYTES;
use crate::support::net::{Limits, Listener, Reloading};
use crate::support::problem::Problem;

pub(super) const LIMITS: Limits = Limits {
    connections: 64,
    body_bytes: MAX_MESSAGE_BYTES,
    head_timeout: Duration::from_secs(10),
    body_timeout: Duration::from_secs(30),
    requests_per_s: 200,
};

pub(super) fn listen(
    address: SocketAddr,
    tls: Option<Reloading<ServerConfig>>,
) -> Result<Listener, StartError> {
    Listener::bind(address, tls).map_err(|error| StartError::Listen(address.to_string(), error))
}

pub(super) fn stopping() -> Response {
    Problem::new(StatusCode::SERVICE_UNAVAILABLE, "the agent is stopping").into()
}

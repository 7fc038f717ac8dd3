//! The control socket, both ends: a JSON object a line each way.

mod client;
mod connection;
mod file;
mod server;

pub(crate) use client::{Client, ClientError, flush, status, status_as_told};
pub(super) use server::Server;

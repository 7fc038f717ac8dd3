//! A location management client for mission-critical devices.

mod ask;
#[doc(hidden)]
pub mod cli;
mod export;
mod file;
mod gnss;
mod model;
mod modem;
mod net;
mod serve;
mod server;
mod source;
mod system;
#[cfg(test)]
mod testing;
mod web;
mod wire;

pub use model::{Emergency, Event, EventError, Fix, Position, RadioUpdate, Timestamp};
pub use wire::exchange::{Call, CallError, CallId};

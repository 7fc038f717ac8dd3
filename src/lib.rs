//! A location management client for mission-critical devices.

mod agent;
mod ask;
#[doc(hidden)]
pub mod cli;
mod daemon;
mod export;
mod file;
mod fleet;
mod gnss;
mod model;
mod modem;
mod net;
mod serve;
mod server;
mod sim;
mod source;
mod store;
mod system;
#[cfg(test)]
mod testing;
mod trigger;
mod web;
mod wire;

pub use agent::{Agent, LinkState, Now, OpenError, Settings, Status};
pub use gnss::Decoder;
pub use model::{Emergency, Event, EventError, Fix, Position, RadioUpdate, Timestamp};
pub use store::Losses;
pub use wire::exchange::{Call, CallError, CallId};

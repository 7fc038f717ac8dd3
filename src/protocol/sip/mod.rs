//! Location management over SIP and XML: TS 24.379 clause 13 for MCPTT, and its twins in TS 24.282
//! (MCData) and TS 24.281 (MCVideo).
//!
//! [`Agent`] is the core with this adapter. There is no I/O here: a driver carries out the [`Action`]s, and
//! tells the agent what its connections do. `docs/development/architecture.md` shows how the parts fit
//! together.

mod adapter;
mod alarm;
mod authorisation;
mod client;
mod configuration;
mod connections;
mod context;
mod credentials;
mod detour;
mod digest;
mod incoming;
mod instructions;
mod keep_alive;
pub(crate) mod message;
mod probe;
mod registration;
mod reports;
mod service;
mod session;
mod settings;
#[cfg(test)]
pub(crate) mod tests;
mod transaction;
mod verdict;
pub(crate) mod xml;

pub(crate) use adapter::Agent;
pub(crate) use alarm::AlarmStanding;
pub(crate) use connections::{Action, ConnectionId, News};
pub(crate) use message::Uri;
pub(crate) use probe::Probe;
pub(crate) use reports::Receipt;
pub(crate) use service::Service;
pub(crate) use session::Standing;
pub(crate) use settings::{Account, Settings, Transport};

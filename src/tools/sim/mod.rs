//! The real agent and its server, with their real stores, on a virtual clock and a simulated link.

mod account;
mod clock;
mod coverage;
mod expectation;
mod figures;
mod gaps;
pub(crate) mod junit;
mod message;
mod network;
mod outcome;
mod page;
mod replay;
mod scenario;
mod server_fault;
mod summary;
mod timeline;
mod trace;
mod world;

pub(crate) use clock::clock;
pub(crate) use outcome::Replay;
pub(crate) use replay::{ReplayError, replay};
pub(crate) use scenario::{OutageKind, Scenario};

#[cfg(test)]
mod chaos;

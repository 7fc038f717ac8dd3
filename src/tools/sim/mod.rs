//! The real agent and server cores, with their real stores, on a virtual clock and a simulated link.

mod account;
mod coverage;
mod expectation;
mod figures;
pub(crate) mod junit;
mod message;
mod network;
mod page;
mod replay;
mod scenario;
mod server_fault;
mod summary;
mod timeline;
mod trace;
mod world;

pub(crate) use replay::{Replay, ReplayError, replay};
pub(crate) use scenario::{OutageKind, Scenario};
pub(crate) use timeline::clock;

#[cfg(test)]
mod chaos;

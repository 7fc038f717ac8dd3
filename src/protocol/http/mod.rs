//! TS 24.283: location management over HTTP and JSON.
//!
//! The public [`Agent`] is the core with this adapter. The adapter registers, fetches the
//! configuration, answers callbacks or polls for them, and turns messages into calls and answers into verdicts.

mod adapter;
mod callbacks;
mod calls;
mod compression;
mod configuration;
mod encode;
mod poll;
mod registration;
mod secret;
mod server_clock;
mod settings;
#[cfg(test)]
mod tests;
mod verdict;
pub(crate) mod wire;

pub use adapter::Agent;
pub(crate) use secret::Secret;
pub use settings::Settings;

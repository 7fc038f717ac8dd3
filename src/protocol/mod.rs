//! The protocols that carry what the agent's core has to say. An adapter does no I/O.

pub(crate) mod http;
mod location_configuration;
#[cfg(feature = "sip")]
pub(crate) mod sip;
#[cfg(feature = "daemon")]
pub(crate) mod traccar;

pub use location_configuration::{Fallback, FallbackError};

//! The protocols that carry what the agent's core has to say. An adapter does no I/O.

pub(crate) mod http;
#[cfg(feature = "sip")]
pub(crate) mod sip;

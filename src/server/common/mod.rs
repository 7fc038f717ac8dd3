//! What every part of the server works with: the settings, the caller, the time, and the HTTP
//! messages that come in and go out.

pub(crate) mod access;
mod context;
pub(crate) mod held_poll;
pub(crate) mod incoming;
mod now;
pub(crate) mod outgoing;
pub(crate) mod settings;

pub(crate) use context::Context;
pub(crate) use now::Now;

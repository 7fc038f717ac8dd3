//! TS 24.283: location management over HTTP and JSON.

pub(crate) mod wire;

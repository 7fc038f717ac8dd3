//! What every layer may use: files, clocks, HTTP as plain values, sockets and TLS, export formats,
//! and the drawing of the two web pages.

pub(crate) mod backoff;
pub(crate) mod exchange;
pub(crate) mod export;
pub(crate) mod file;
pub(crate) mod json;
pub(crate) mod limits;
pub(crate) mod lock;
pub(crate) mod net;
pub(crate) mod open_files;
pub(crate) mod problem;
pub(crate) mod system;
#[cfg(test)]
pub(crate) mod testing;
pub(crate) mod web;

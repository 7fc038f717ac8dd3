//! What every layer may use: files, clocks, HTTP as plain values, sockets and TLS, export formats,
//! and the drawing of the two web pages.

pub(crate) mod backoff;
pub(crate) mod content_coding;
pub(crate) mod exchange;
#[cfg(feature = "_runtime")]
pub(crate) mod export;
#[cfg(feature = "_runtime")]
pub(crate) mod file;
pub(crate) mod json;
pub(crate) mod limits;
pub(crate) mod lock;
#[cfg(feature = "_runtime")]
pub(crate) mod net;
#[cfg(feature = "server")]
pub(crate) mod open_files;
pub(crate) mod problem;
pub(crate) mod system;
#[cfg(test)]
pub(crate) mod testing;
#[cfg(feature = "server")]
pub(crate) mod web;
pub(crate) mod words;
mod wrong_value;

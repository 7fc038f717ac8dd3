//! The JSON of a LocationConfiguration (TS 24.283). A server sends one over HTTP, and for every
//! protocol it is the form in which an operator writes the [`Fallback`].

mod area;
pub(super) mod common;
pub(super) mod criteria;
mod document;
mod fallback;
pub(super) mod node;

pub(super) use document::read_items;
pub(crate) use document::{ConfigurationDocument, Target};
pub use fallback::{Fallback, FallbackError};

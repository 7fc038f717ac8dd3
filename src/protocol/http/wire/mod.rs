//! The JSON of TS 24.283, to and from the model. The standard's misspellings stay in here.

mod area;
mod common;
mod configuration;
mod criteria;
pub(crate) mod information;
pub(crate) mod location;
mod node;
#[cfg(feature = "_runtime")]
mod point;
pub(crate) mod poll;
mod registration;
pub(crate) mod request;

pub(crate) use configuration::{ConfigurationDocument, Target};
pub(crate) use registration::{Granted, Registration};

/// The API that devices call, below the API root.
pub(crate) const REPORTING_API: &str = "/lms-reporting/v1";

#[cfg(all(test, feature = "_runtime"))]
mod tests;

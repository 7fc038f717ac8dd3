//! TS 24.283: HTTP and JSON, to and from the model. The standard's misspellings stay in here.

mod area;
mod common;
mod configuration;
mod criteria;
pub(crate) mod exchange;
pub(crate) mod information;
pub(crate) mod json;
pub(crate) mod limits;
pub(crate) mod location;
mod node;
mod problem;
mod registration;
pub(crate) mod request;

pub(crate) use configuration::{ConfigurationDocument, Target};
pub(crate) use json::Invalid;
pub(crate) use problem::Problem;
pub(crate) use registration::{Granted, Registration};

/// The API that devices call, below the API root.
pub(crate) const REPORTING_API: &str = "/lms-reporting/v1";

#[cfg(test)]
mod tests;

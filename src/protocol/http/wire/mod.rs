//! The JSON of TS 24.283, to and from the model. The standard's misspellings stay in here.

#[cfg(feature = "_runtime")]
pub(crate) mod identity;
pub(crate) mod information;
pub(crate) mod location;
#[cfg(feature = "_runtime")]
mod point;
pub(crate) mod poll;
mod registration;
pub(crate) mod request;

pub(crate) use crate::protocol::location_configuration::{ConfigurationDocument, Target};
pub(crate) use registration::{Granted, Registration};

/// The API that devices call, below the API root.
pub(crate) const REPORTING_API: &str = "/lms-reporting/v1";

#[cfg(all(test, feature = "_runtime"))]
mod tests;

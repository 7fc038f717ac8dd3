//! The secret in the callback URIs, which lets the server call the device and keeps strangers out.

use http::StatusCode;
use subtle::ConstantTimeEq;

use super::wire::poll::{CONFIGURATION, REQUEST};
use crate::support::problem::Problem;

/// The unguessable part of the callback URIs. It has no `Debug`, so that it cannot reach a log.
#[derive(Clone)]
pub(crate) struct Secret(String);

impl Secret {
    pub(super) fn new(random: u128) -> Self {
        Self(format!("{random:032x}"))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub(super) fn path(&self, callback: &str) -> String {
        format!("/{}/{callback}", self.0)
    }

    /// The callback that a path names. Whatever a proxy put before the secret does not matter.
    pub fn callback_in<'a>(&self, path: &'a str) -> Result<&'a str, Problem> {
        let mut segments = path.rsplit('/');
        match (segments.next(), segments.next()) {
            (Some(callback @ (CONFIGURATION | REQUEST)), Some(secret))
                if bool::from(secret.as_bytes().ct_eq(self.0.as_bytes())) =>
            {
                Ok(callback)
            }
            _ => Err(Problem::new(StatusCode::NOT_FOUND, "no such callback")),
        }
    }
}

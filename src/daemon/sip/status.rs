//! What SIP adds to the status and the metrics.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::config::TABLE;
use crate::daemon::destination::Gauge;
use crate::daemon::snapshot::Snapshot;

#[derive(Serialize, Deserialize)]
pub(super) struct Details {
    pub proxy: String,
    /// `None` while the device is not registered.
    pub registration_expires_s: Option<u64>,
    /// `None` if no token is configured.
    pub authorised: Option<bool>,
}

impl Details {
    pub fn of(snapshot: &Snapshot) -> Option<Self> {
        Self::deserialize(snapshot.details.get(TABLE)?).ok()
    }

    pub fn lines(self) -> Vec<(&'static str, String)> {
        let Self { proxy, registration_expires_s, authorised } = self;
        let left = registration_expires_s.map(Duration::from_secs).map(humantime::format_duration);
        let registered = match left {
            Some(left) => format!("yes, through {proxy}, for another {left}"),
            None => format!("no; the proxy is {proxy}"),
        };
        let authorised = match authorised {
            Some(true) => "yes",
            Some(false) => "no",
            None => "not tried, as there is no token",
        };
        vec![("registered", registered), ("authorised", authorised.into())]
    }

    pub fn gauges(self) -> Vec<Gauge> {
        let authorised = self.authorised.map(f64::from);
        let left = self.registration_expires_s.map(|seconds| seconds as f64);
        vec![
            ("authorised", "Whether the server has accepted the token.", authorised),
            ("registration_expires_seconds", "What is left of the registration.", left),
        ]
    }
}

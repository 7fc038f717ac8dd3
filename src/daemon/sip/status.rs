//! What SIP adds to the status and the metrics.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::config::TABLE;
use crate::daemon::destination::Gauge;
use crate::daemon::snapshot::Snapshot;
use crate::protocol::sip::AlarmStanding;

pub(super) const NO_GROUP: &str = "sip.alert-group is not set, so an emergency alert is only a \
    location report, and alarms nobody unless the device's MC client raises the alarm";

#[derive(Serialize, Deserialize)]
pub(super) struct Details {
    pub proxy: String,
    /// `None` while the device is not registered.
    pub registration_expires_s: Option<u64>,
    /// `None` if no token is configured.
    pub authorised: Option<bool>,
    /// An agent that is older than the alarm raises none.
    #[serde(default = "no_group")]
    pub alarm: AlarmStanding,
    /// The server's words, while it refuses the alarm or its cancel.
    pub alarm_refusal: Option<String>,
}

fn no_group() -> AlarmStanding {
    AlarmStanding::NoGroup
}

impl Details {
    pub fn of(snapshot: &Snapshot) -> Option<Self> {
        Self::deserialize(snapshot.details.get(TABLE)?).ok()
    }

    pub fn lines(self) -> Vec<(&'static str, String)> {
        let Self { proxy, registration_expires_s, authorised, alarm, alarm_refusal } = self;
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
        let alarm = match alarm {
            AlarmStanding::NoGroup => "none can be raised, as sip.alert-group is not set",
            AlarmStanding::Off => "off",
            AlarmStanding::Raising => "not raised yet; the agent keeps trying",
            AlarmStanding::Refused => "refused, and the agent keeps trying",
            AlarmStanding::Raised => "raised; the server has sent no receipt",
            AlarmStanding::Confirmed => "raised, and confirmed by the server's receipt",
            AlarmStanding::Cancelling => "not cancelled yet; the agent keeps trying",
            AlarmStanding::Cancelled => "cancelled",
        };
        let alarm = alarm_refusal.map_or(alarm.into(), |why| format!("{alarm}: {why}"));
        vec![("registered", registered), ("authorised", authorised.into()), ("alarm", alarm)]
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

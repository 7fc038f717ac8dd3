//! What a running agent says of itself.

use serde::{Deserialize, Serialize};

use crate::agent::Status;
use crate::input::source::Health;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Snapshot {
    #[serde(flatten)]
    pub agent: Status,
    /// The receiver's counts of sentences, and of what was skipped.
    pub gnss: serde_json::Value,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sip: Option<SipSnapshot>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct SipSnapshot {
    pub proxy: String,
    /// `None` while the device is not registered.
    pub registration_expires_s: Option<u64>,
    /// `None` if no token is configured.
    pub authorised: Option<bool>,
}

impl From<Status> for Snapshot {
    fn from(agent: Status) -> Self {
        Self { agent, gnss: serde_json::Value::Null, sip: None }
    }
}

impl Snapshot {
    pub(super) fn with_source(mut self, source: &Health) -> Self {
        self.agent.problems.extend(source.problem.clone());
        Self { gnss: serde_json::to_value(&source.tally).unwrap_or_default(), ..self }
    }
}

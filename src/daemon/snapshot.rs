//! What a running agent says of itself.

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::agent::Status;

/// The state of one destination. The first destination's snapshot is the agent's too.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Snapshot {
    #[serde(flatten)]
    pub agent: Status,
    /// What the protocol adds, under the name of its table. The agent's snapshot also has the
    /// receiver's counts here, and each further destination's snapshot under the name of its table.
    #[serde(flatten)]
    pub details: Map<String, Value>,
}

impl From<Status> for Snapshot {
    fn from(agent: Status) -> Self {
        Self { agent, details: Map::new() }
    }
}

impl Snapshot {
    pub(super) fn with(mut self, name: &str, detail: impl Serialize) -> Self {
        self.details.insert(name.into(), serde_json::to_value(detail).unwrap_or_default());
        self
    }

    /// The destinations after the first, each with the name of its table.
    pub fn further_destinations(&self) -> impl Iterator<Item = (&str, Self)> {
        let details = self.details.iter();
        details.filter_map(|(name, it)| Some((&**name, serde_json::from_value(it.clone()).ok()?)))
    }
}

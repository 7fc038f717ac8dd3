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
}

impl Snapshot {
    pub(super) fn new(mut agent: Status, source: &Health) -> Self {
        agent.problems.extend(source.problem.clone());
        Self { agent, gnss: serde_json::to_value(&source.tally).unwrap_or_default() }
    }
}

//! What the core is given at its start.

use std::path::PathBuf;
use std::time::Duration;

use super::store::Durability;
use crate::model::Configuration;

pub(crate) struct Settings {
    pub mc_service_ids: Vec<String>,
    pub store: PathBuf,
    pub durability: Durability,
    pub max_reports: u64,
    /// How long a report that is not acknowledged may be in memory only.
    pub sync_within: Duration,
    pub max_fix_age: Duration,
    /// The longest wait between tries to reach the server.
    pub retry_max: Duration,
    /// In force until a server has given a configuration.
    pub fallback: Option<Configuration>,
    /// Whether to note each report that is made or discarded, for a caller that checks the counts.
    pub keeps_notices: bool,
    pub capabilities: Capabilities,
    pub seeds: Seeds,
}

/// What an adapter's protocol can carry.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Capabilities {
    /// Whether a location can come with the status of the stored reports.
    pub status: bool,
    /// Whether a server can tell stored reports from the current location. If not, they stay stored.
    pub history: bool,
    /// The most stored reports in one message.
    pub reports_per_message: usize,
}

/// All the randomness that the core will ever use.
#[derive(Clone, Copy)]
pub(crate) struct Seeds {
    pub client_id: [u8; 16],
    pub id_prefix: u64,
    pub jitter: u64,
}

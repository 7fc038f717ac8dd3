//! The adapter and the stand-in on a virtual clock. A test judges by what Traccar would show.

mod alarms;
mod history;
mod reports;
mod rig;
pub(crate) mod stand_in;

use std::path::Path;
use std::time::Duration;

use super::Settings;
use crate::agent::store::Durability;
use crate::agent::{self, Seeds};
use crate::model::Configuration;

pub(crate) fn settings(store: &Path, reporting: Configuration, seed: u64) -> Settings {
    Settings {
        core: agent::Settings {
            mc_service_ids: Vec::new(),
            store: store.into(),
            durability: Durability::Unsynced,
            max_reports: agent::Settings::MAX_REPORTS,
            sync_within: agent::Settings::SYNC_WITHIN,
            max_fix_age: Duration::from_secs(5),
            retry_max: agent::Settings::RETRY_MAX,
            fallback: Some(reporting),
            keeps_notices: true,
            capabilities: Settings::CAPABILITIES,
            seeds: Seeds {
                client_id: u128::from(seed).to_le_bytes(),
                id_prefix: seed,
                jitter: seed,
            },
        },
        url: "https://traccar.example.org:5055".parse().unwrap(),
        device_id: stand_in::DEVICE_ID.into(),
        timeout: agent::Settings::TIMEOUT,
    }
}

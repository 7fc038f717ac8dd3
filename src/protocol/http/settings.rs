//! What an agent is given at its start.

use std::path::PathBuf;
use std::time::Duration;

use url::Url;

use super::secret::Secret;
use crate::agent::store::Durability;
use crate::agent::{self, Capabilities, Handover, Seeds};
use crate::protocol::Fallback;
use crate::protocol::http::wire::{REPORTING_API, poll};

/// How an [`Agent`](super::Agent) is set up. The fields mirror the keys of `lmc`'s configuration file.
///
/// It is not `Clone`: two starts with the same entropy would give two reports the same id.
pub struct Settings {
    /// The user's identities, one for each MC service.
    pub mc_service_ids: Vec<String>,
    /// The groups whose configurations apply to this user.
    pub groups: Vec<String>,
    /// A name for the device that people can read.
    pub ue_label: Option<String>,
    /// The server, without `/lms-reporting/v1`.
    pub api_root: Url,
    /// Where the server can reach [`Agent::handle_callback`](super::Agent::handle_callback).
    /// Where it cannot, as behind NAT, this is [`Settings::NO_CALLBACKS`].
    pub callback_root: Url,
    /// The SQLite file.
    pub store: PathBuf,
    /// The most reports that the store holds.
    pub max_reports: u64,
    /// How long a report that is not acknowledged may be in memory only. Longer means fewer writes
    /// to flash, and more to lose in a power cut. Reports made in an emergency are synced at once.
    pub sync_within: Duration,
    /// The most reports in a page of history.
    pub max_page_reports: usize,
    /// How long a fix counts as fresh.
    pub max_fix_age: Duration,
    /// How long a call may take.
    pub timeout: Duration,
    /// The longest wait between tries to reach the server.
    pub retry_max: Duration,
    /// Whether messages carry the member `ext`.
    pub extensions: bool,
    /// Whether live reports are compressed too, where the server offers that, and not only pages of
    /// history. Off by default, and on in `lmc`.
    pub compress_reports: bool,
    /// In force until a server has given a configuration. Without either, only alerts are recorded.
    pub fallback: Option<Fallback>,
    pub(crate) durability: Durability,
    pub(crate) keeps_notices: bool,
    /// All the randomness that the agent will ever use.
    pub(crate) entropy: [u8; 48],
}

impl Settings {
    /// The `callback_root` of a device that no server can call. The agent then takes requests and
    /// configurations by long poll (an extension), if the server offers one.
    pub const NO_CALLBACKS: &str = poll::NO_CALLBACKS_ROOT;

    /// The defaults, with fresh entropy for ids and the callback secret.
    pub fn new(mc_service_id: &str, api_root: Url, callback_root: Url, store: PathBuf) -> Self {
        Self {
            mc_service_ids: vec![mc_service_id.to_owned()],
            groups: Vec::new(),
            ue_label: None,
            api_root,
            callback_root,
            store,
            max_reports: agent::Settings::MAX_REPORTS,
            sync_within: agent::Settings::SYNC_WITHIN,
            max_page_reports: 2000,
            max_fix_age: Duration::from_secs(5),
            timeout: agent::Settings::TIMEOUT,
            retry_max: agent::Settings::RETRY_MAX,
            extensions: true,
            compress_reports: false,
            fallback: None,
            durability: Durability::Synced,
            keeps_notices: false,
            entropy: crate::support::system::entropy(),
        }
    }

    pub(super) fn has_callbacks(&self) -> bool {
        !poll::takes_no_calls(&self.callback_root)
    }

    pub(super) fn wants_poll(&self) -> bool {
        !self.has_callbacks() && self.extensions
    }

    /// The root of the URIs in a registration.
    pub(super) fn registered_root(&self) -> Url {
        match self.wants_poll() {
            true => Url::parse(poll::POLLING_ROOT).expect("a URL"),
            false => self.callback_root.clone(),
        }
    }

    pub(super) fn poll_seed(&self) -> u64 {
        !self.for_core().seeds.jitter
    }

    pub(super) fn secret(&self) -> Secret {
        Secret::new(u128::from_le_bytes(self.entropy_part(1)))
    }

    pub(super) fn for_core(&self) -> agent::Settings {
        let rest = u128::from_le_bytes(self.entropy_part(2));
        agent::Settings {
            mc_service_ids: self.mc_service_ids.clone(),
            store: self.store.clone(),
            durability: self.durability,
            max_reports: self.max_reports,
            sync_within: self.sync_within,
            max_fix_age: self.max_fix_age,
            retry_max: self.retry_max,
            fallback: self.fallback.as_ref().map(Fallback::configuration),
            keeps_notices: self.keeps_notices,
            capabilities: Capabilities {
                status: true,
                location_in_answer: true,
                orders_by_time: true,
                retransmits: false,
                separate_alarm: false,
                locates_every_alert: false,
                handover: Handover::Pages(self.max_page_reports),
            },
            seeds: Seeds {
                client_id: self.entropy_part(0),
                id_prefix: rest as u64,
                jitter: (rest >> 64) as u64,
            },
        }
    }

    fn entropy_part(&self, index: usize) -> [u8; 16] {
        self.entropy.as_chunks().0[index]
    }

    /// A resource of the reporting API, such as `/registrations`.
    pub(crate) fn resource(&self, path: &str) -> Url {
        below(&self.api_root, &format!("{REPORTING_API}{path}"))
    }
}

/// Unlike `Url::join`, keeps the root's own path.
pub(super) fn below(root: &Url, path: &str) -> Url {
    let mut url = root.clone();
    url.set_path(&format!("{}{path}", root.path().trim_end_matches('/')));
    url
}

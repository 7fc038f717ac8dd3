//! What the agent remembers across a restart, besides reports.

use std::collections::BTreeMap;
use std::fmt;

use rusqlite::{Connection, OptionalExtension};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tracing::warn;

use super::{Owner, Result};

const MAX_ALIASES: usize = 64;

/// Whether the device is inside each area, by the area's fingerprint.
pub(crate) type AreaSides = BTreeMap<u32, bool>;

#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Persisted {
    pub client_id: Option<String>,
    pub session: Session,
    pub losses: Losses,
}

/// Belongs to one user, and is dropped when another takes the device.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Session {
    pub owner: Owner,
    /// The whole configuration, in a form that only the protocol's adapter understands.
    pub configuration: Option<serde_json::Value>,
    pub is_emergency: bool,
    pub aliases: Vec<String>,
    pub is_upload_suspended: bool,
    pub area_sides: AreaSides,
}

impl Session {
    pub fn activate_alias(&mut self, alias: String) {
        self.deactivate_alias(&alias);
        if self.aliases.len() == MAX_ALIASES {
            let oldest = self.aliases.remove(0);
            warn!("more than {MAX_ALIASES} functional aliases are active; forgetting {oldest:?}");
        }
        self.aliases.push(alias);
    }

    pub fn deactivate_alias(&mut self, alias: &str) {
        self.aliases.retain(|active| active != alias);
    }
}

/// Reports that will never reach the server, by cause, over the life of the store.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Losses {
    /// Dropped to make room in a full store.
    pub store_full: u64,
    /// Not delivered while the configuration said `historyReporting: false`.
    pub history_off: u64,
    /// Dropped from memory while the disk could not be written.
    pub disk_failed: u64,
    /// Unreadable in a damaged store.
    pub store_damaged: u64,
}

impl Losses {
    /// All causes together.
    pub fn total(&self) -> u64 {
        self.store_full + self.history_off + self.disk_failed + self.store_damaged
    }

    /// Counts only grow, so the greater of two copies is the later.
    pub(crate) fn take_greater(&mut self, other: Self) {
        self.store_full = self.store_full.max(other.store_full);
        self.history_off = self.history_off.max(other.history_off);
        self.disk_failed = self.disk_failed.max(other.disk_failed);
        self.store_damaged = self.store_damaged.max(other.store_damaged);
    }
}

impl fmt::Display for Losses {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let causes = [
            (self.store_full, "the store was full"),
            (self.history_off, "the configuration forbids storing"),
            (self.disk_failed, "the disk could not be written"),
            (self.store_damaged, "the store was damaged"),
        ];
        let told: Vec<_> = causes
            .iter()
            .filter(|(n, _)| *n > 0)
            .map(|(n, why)| format!("{n} because {why}"))
            .collect();
        if told.is_empty() { f.write_str("none") } else { f.write_str(&told.join(", ")) }
    }
}

impl Persisted {
    pub(super) fn read(connection: &Connection) -> Result<Self> {
        Ok(Self {
            client_id: get(connection, "client-id")?,
            session: get(connection, "session")?,
            losses: get(connection, "losses")?,
        })
    }

    /// Each part that can be read.
    pub(super) fn rescue(connection: &Connection) -> Self {
        Self {
            client_id: get(connection, "client-id").unwrap_or_default(),
            session: get(connection, "session").unwrap_or_default(),
            losses: get(connection, "losses").unwrap_or_default(),
        }
    }

    /// Writes only the parts that differ from what is on disk.
    pub(super) fn write(&self, connection: &Connection, on_disk: &Self) -> Result<()> {
        put(connection, "client-id", &self.client_id, &on_disk.client_id)?;
        put(connection, "session", &self.session, &on_disk.session)?;
        put(connection, "losses", &self.losses, &on_disk.losses)
    }
}

fn get<T: DeserializeOwned + Default>(connection: &Connection, key: &str) -> Result<T> {
    let text: Option<String> = connection
        .query_row("SELECT value FROM state WHERE key = ?", [key], |row| row.get(0))
        .optional()?;
    Ok(text.map(|text| serde_json::from_str(&text)).transpose()?.unwrap_or_default())
}

fn put<T: Serialize + PartialEq>(
    connection: &Connection,
    key: &str,
    value: &T,
    on_disk: &T,
) -> Result<()> {
    if value != on_disk {
        connection
            .prepare_cached("REPLACE INTO state VALUES (?, ?)")?
            .execute((key, serde_json::to_string(value)?))?;
    }
    Ok(())
}

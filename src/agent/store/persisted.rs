//! What the agent remembers across a restart, besides reports.

use std::collections::BTreeMap;
use std::fmt;

use rusqlite::{Connection, OptionalExtension};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tracing::warn;

use super::{Owner, Result, SavedPosition};
use crate::model::ReportId;

const MAX_ALIASES: usize = 64;
const MAX_ALIASES_OFF: usize = 1024;
const MAX_ACKNOWLEDGED_ALERTS: usize = 128;
const MAX_RAISED_ALARMS: usize = 1000;

/// Whether the device is inside each area, by the area's fingerprint.
pub(crate) type AreaSides = BTreeMap<u32, bool>;

#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Persisted {
    pub client_id: Option<String>,
    pub session: Session,
    pub losses: Losses,
    /// Belongs to the session's user. It is apart from the session, which is large and rarely changes.
    pub last_position: Option<SavedPosition>,
    /// The prefixes and counters of the latest, for whoever waits for one across a restart.
    pub acknowledged_alerts: Vec<(u64, u64)>,
}

/// Belongs to one user, and is dropped when another takes the device.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Session {
    pub owner: Owner,
    /// The whole configuration, in a form that only the protocol's adapter understands.
    pub configuration: Option<serde_json::Value>,
    pub is_emergency: bool,
    #[serde(skip_serializing_if = "KeptAlarm::is_blank")]
    pub alarm: KeptAlarm,
    pub aliases: Vec<String>,
    pub is_upload_suspended: bool,
    pub area_sides: AreaSides,
    #[serde(skip)]
    pub ended: Ended,
}

/// The alarm at a server that needs messages of their own to raise and to cancel one.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct KeptAlarm {
    /// From an emergency alert to the end of its emergency.
    pub is_on: bool,
    /// From that end until the cancel, or a later alarm, is sure to be the last to have arrived.
    pub is_cancel_owed: bool,
    /// The prefixes and counters of the stored alerts whose alarm has been raised.
    raised: Vec<(u64, u64)>,
}

impl KeptAlarm {
    pub fn has_raised(&self, ReportId { prefix, counter }: ReportId) -> bool {
        self.raised.contains(&(prefix, counter))
    }

    pub fn note_raised(&mut self, ReportId { prefix, counter }: ReportId) {
        self.raised.drain(..(self.raised.len() + 1).saturating_sub(MAX_RAISED_ALARMS));
        self.raised.push((prefix, counter));
    }

    /// The alert has left the store.
    pub fn forget(&mut self, ReportId { prefix, counter }: ReportId) {
        self.raised.retain(|id| *id != (prefix, counter));
    }

    fn end(&mut self) {
        self.is_cancel_owed |= std::mem::take(&mut self.is_on);
    }

    fn is_blank(&self) -> bool {
        *self == Self::default()
    }
}

/// What has ended since the start, and must not come back from a store that opens late.
#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Ended {
    emergency: bool,
    aliases: Vec<String>,
}

impl Session {
    pub fn end_emergency(&mut self) {
        (self.is_emergency, self.ended.emergency) = (false, true);
        self.alarm.end();
    }

    /// An alert may have been stored when the agent knew of no alarm, and needs its cancel too.
    pub fn note_alarm_raised(&mut self) {
        if !self.alarm.is_on && !self.alarm.is_cancel_owed {
            (self.alarm.is_on, self.alarm.is_cancel_owed) = (self.is_emergency, !self.is_emergency);
        }
    }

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
        let ended = &mut self.ended.aliases;
        ended.retain(|known| known != alias);
        ended.drain(..(ended.len() + 1).saturating_sub(MAX_ALIASES_OFF));
        ended.push(alias.into());
    }

    fn take_up(&mut self, stored: &Self) {
        if self.configuration.is_none() {
            self.configuration.clone_from(&stored.configuration);
            self.is_upload_suspended |= stored.is_upload_suspended;
        }
        self.is_emergency |= stored.is_emergency && !self.ended.emergency;
        let mut alarm = stored.alarm.clone();
        if self.ended.emergency {
            alarm.end();
        }
        self.alarm.is_on |= alarm.is_on;
        self.alarm.is_cancel_owed |= alarm.is_cancel_owed;
        self.alarm.raised.splice(..0, alarm.raised);
        let is_untouched =
            |it: &&String| !self.ended.aliases.contains(it) && !self.aliases.contains(it);
        let mut aliases = Vec::from_iter(stored.aliases.iter().filter(is_untouched).cloned());
        aliases.append(&mut self.aliases);
        self.aliases = aliases.split_off(aliases.len().saturating_sub(MAX_ALIASES));
        self.area_sides.extend(&stored.area_sides);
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

    fn add(&mut self, other: Self) {
        self.store_full += other.store_full;
        self.history_off += other.history_off;
        self.disk_failed += other.disk_failed;
        self.store_damaged += other.store_damaged;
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
    /// Adds what an earlier run has left in a store. What is here already is later, and wins.
    pub fn take_up(&mut self, stored: &Self) {
        self.client_id = stored.client_id.clone().or(self.client_id.take());
        self.losses.add(stored.losses);
        self.acknowledged_alerts.splice(..0, stored.acknowledged_alerts.iter().copied());
        if self.session.owner.includes(&stored.session.owner) {
            self.session.take_up(&stored.session);
            self.last_position = self.last_position.or(stored.last_position);
        }
    }

    pub fn note_acknowledged_alert(&mut self, ReportId { prefix, counter }: ReportId) {
        let alerts = &mut self.acknowledged_alerts;
        alerts.drain(..(alerts.len() + 1).saturating_sub(MAX_ACKNOWLEDGED_ALERTS));
        alerts.push((prefix, counter));
    }

    pub(super) fn read(connection: &Connection) -> Result<Self> {
        Ok(Self {
            client_id: get(connection, "client-id")?,
            session: get(connection, "session")?,
            losses: get(connection, "losses")?,
            last_position: get(connection, "last-position")?,
            acknowledged_alerts: get(connection, "acknowledged-alerts")?,
        })
    }

    /// Each part that can be read.
    pub(super) fn rescue(connection: &Connection) -> Self {
        Self {
            client_id: get(connection, "client-id").unwrap_or_default(),
            session: get(connection, "session").unwrap_or_default(),
            losses: get(connection, "losses").unwrap_or_default(),
            last_position: get(connection, "last-position").unwrap_or_default(),
            acknowledged_alerts: get(connection, "acknowledged-alerts").unwrap_or_default(),
        }
    }

    /// Writes only the parts that differ from what is on disk.
    pub(super) fn write(&self, connection: &Connection, on_disk: &Self) -> Result<()> {
        put(connection, "client-id", &self.client_id, &on_disk.client_id)?;
        put(connection, "session", &self.session, &on_disk.session)?;
        put(connection, "last-position", &self.last_position, &on_disk.last_position)?;
        let alerts = &self.acknowledged_alerts;
        put(connection, "acknowledged-alerts", alerts, &on_disk.acknowledged_alerts)?;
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

//! The reports that the server holds.

use rusqlite::params;

use super::{Store, StoreError};
use crate::model::Timestamp;
use crate::wire::json::is_default;
use crate::wire::location::HistoryEvent;

const DELETED_AT_ONCE: u32 = 5000;

impl Store {
    /// Keeps one copy of each report, by its id or else by its content. Gives back the new ones.
    pub fn add_reports(
        &mut self,
        device: i64,
        received: Timestamp,
        is_history: bool,
        reports: Vec<HistoryEvent>,
    ) -> Vec<HistoryEvent> {
        self.attempt(|db| {
            let mut find = db.prepare_cached(
                "SELECT 1 FROM reports WHERE device = ? AND time = ? AND content = ?",
            )?;
            let mut insert = db.prepare_cached(
                "INSERT OR IGNORE INTO reports (device, time, received, is_history, id, content, ext)
                 VALUES (?, ?, ?, ?, ?, ?, ?)",
            )?;
            let mut added = Vec::new();
            // Oldest first, so that reports of one time are read in the order that they came in.
            for mut report in reports.into_iter().rev() {
                let time = report.loc_timestamp.unwrap_or(received).millis();
                let mut ext = std::mem::take(&mut report.ext);
                let id = ext.id.take();
                let content = serde_json::to_string(&report)?;
                let rest = (!is_default(&ext)).then(|| serde_json::to_string(&ext)).transpose()?;
                let is_copy = id.is_none() && find.exists(params![device, time, content])?;
                let row = params![device, time, received.millis(), is_history, id, content, rest];
                if !is_copy && insert.execute(row)? == 1 {
                    ext.id = id;
                    added.push(HistoryEvent { ext, ..report });
                }
            }
            added.reverse();
            Ok(added)
        })
    }

    /// Returns how many it deleted.
    pub fn delete_some_received_before(&mut self, limit: Timestamp) -> usize {
        self.attempt(|db| {
            let mut delete = db.prepare_cached(
                "DELETE FROM reports
                 WHERE seq IN (SELECT seq FROM reports ORDER BY seq LIMIT ?) AND received < ?",
            )?;
            Ok(delete.execute(params![DELETED_AT_ONCE, limit.millis()])?)
        })
    }

    pub fn report_ids(&self) -> Result<Vec<String>, StoreError> {
        let mut query =
            self.db.prepare_cached("SELECT id FROM reports WHERE id IS NOT NULL ORDER BY seq")?;
        Ok(query.query_map([], |row| row.get(0))?.collect::<Result<_, _>>()?)
    }
}

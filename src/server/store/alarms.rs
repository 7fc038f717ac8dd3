//! Alarms, open and acknowledged.

use rusqlite::{OptionalExtension, params};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::database::{Store, StoreError};
use crate::model::Timestamp;
use crate::protocol::http::wire::information::Acknowledgement;

impl Store {
    /// With their ids, oldest first.
    pub fn open_alarms<T: DeserializeOwned>(&self) -> Result<Vec<(i64, T)>, StoreError> {
        let mut query = self
            .db
            .prepare("SELECT id, body FROM alarms WHERE acknowledged_at IS NULL ORDER BY id")?;
        let rows = query.query_and_then([], |row| {
            let (id, body): (i64, String) = row.try_into()?;
            Ok((id, serde_json::from_str(&body)?))
        })?;
        rows.collect()
    }

    /// Gives its id, which no alarm has had before.
    pub fn add_alarm(&mut self, alarm: &impl Serialize) -> i64 {
        self.attempt(|db| {
            let mut insert = db.prepare_cached("INSERT INTO alarms (body) VALUES (?)")?;
            Ok(insert.insert([serde_json::to_string(alarm)?])?)
        })
    }

    pub fn change_alarm(&mut self, id: i64, alarm: &impl Serialize) {
        self.attempt(|db| {
            let mut update = db.prepare_cached("UPDATE alarms SET body = ? WHERE id = ?")?;
            Ok(update.execute(params![serde_json::to_string(alarm)?, id])?)
        });
    }

    /// The alarm, and its acknowledgement if it has one.
    pub fn alarm<T: DeserializeOwned>(&mut self, id: i64) -> Option<(T, Option<Acknowledgement>)> {
        self.attempt(|db| {
            let query = "SELECT body, acknowledged_by, acknowledged_at FROM alarms WHERE id = ?";
            let row: Option<(String, Option<String>, Option<i64>)> =
                db.query_row(query, [id], |row| row.try_into()).optional()?;
            let Some((body, by, at)) = row else { return Ok(None) };
            let acknowledgement = by.zip(at).map(|(by, at)| Acknowledgement {
                acknowledged_by: by,
                acknowledged_at: Timestamp::from_millis(at),
            });
            Ok(Some((serde_json::from_str(&body)?, acknowledgement)))
        })
    }

    pub fn acknowledge_alarm(&mut self, id: i64, it: &Acknowledgement) {
        self.attempt(|db| {
            let update = "UPDATE alarms SET acknowledged_by = ?, acknowledged_at = ? WHERE id = ?";
            Ok(db.execute(update, params![it.acknowledged_by, it.acknowledged_at.millis(), id])?)
        });
    }

    pub fn delete_alarms_acknowledged_before(&mut self, limit: Timestamp) {
        self.attempt(|db| {
            Ok(db.execute("DELETE FROM alarms WHERE acknowledged_at < ?", [limit.millis()])?)
        });
    }
}

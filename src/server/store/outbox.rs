//! Notifications that wait for their receiver.

use rusqlite::{OptionalExtension, params};
use serde_json::value::RawValue;

use super::database::Store;
use crate::protocol::http::wire::information::Notification;

impl Store {
    pub fn add_notification(&mut self, request: &str, number: u64, body: &Notification) {
        self.attempt(|db| {
            let row = params![request, number.cast_signed(), serde_json::to_string(body)?];
            Ok(db.prepare_cached("INSERT INTO outbox VALUES (?, ?, ?)")?.execute(row)?)
        });
    }

    pub fn notification(&mut self, request: &str, number: u64) -> Option<Box<RawValue>> {
        self.attempt(|db| {
            let mut query =
                db.prepare_cached("SELECT body FROM outbox WHERE owner = ? AND number = ?")?;
            let body = query.query_row(params![request, number.cast_signed()], |row| row.get(0));
            Ok(body.optional()?.map(RawValue::from_string).transpose()?)
        })
    }

    pub fn drop_notifications(&mut self, request: &str, up_to: u64) {
        self.attempt(|db| {
            let mut delete =
                db.prepare_cached("DELETE FROM outbox WHERE owner = ? AND number <= ?")?;
            Ok(delete.execute(params![request, up_to.cast_signed()])?)
        });
    }
}

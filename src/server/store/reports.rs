//! The reports that the server holds.

use rusqlite::{Row, params, params_from_iter};
use serde::{Deserialize, Serialize};

use super::database::{Store, StoreError};
use crate::model::Timestamp;
use crate::protocol::http::wire::location::HistoryEvent;

const DELETED_AT_ONCE: u32 = 5000;
/// So that a search for a rare trigger holds up no device.
const SCANNED_AT_ONCE: usize = 20_000;

#[derive(Default)]
pub(crate) struct Scan {
    pub reports: Vec<HistoryEvent>,
    /// Where to go on, if the floor was not reached.
    pub stopped_at: Option<Cursor>,
}

pub(crate) struct Received {
    pub seq: i64,
    pub is_history: bool,
    pub report: HistoryEvent,
}

/// A place among a device's reports, which are ordered by time, trigger time and arrival.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Cursor {
    time: i64,
    triggered: i64,
    seq: i64,
}

impl Cursor {
    /// Above every report of this time.
    pub fn top_of(time: Timestamp) -> Self {
        Self { time: time.millis(), triggered: i64::MAX, seq: i64::MAX }
    }

    pub fn bottom_of(time: Timestamp) -> Self {
        Self { time: time.millis(), triggered: i64::MIN, seq: 0 }
    }
}

/// From a row that starts with `id, content, ext`.
pub(super) fn report_in(row: &Row) -> Result<HistoryEvent, StoreError> {
    let mut report: HistoryEvent = serde_json::from_str(&row.get::<_, String>(1)?)?;
    if let Some(ext) = row.get::<_, Option<String>>(2)? {
        report.ext = serde_json::from_str(&ext)?;
    }
    report.ext.id = row.get(0)?;
    Ok(report)
}

impl Store {
    /// The wanted reports between two places, newest first, and at most `most` of them.
    pub fn scan(
        &mut self,
        device: i64,
        from: Cursor,
        floor: Cursor,
        most: usize,
        is_wanted: impl Fn(&HistoryEvent) -> bool,
    ) -> Scan {
        self.attempt(|db| {
            let mut query = db.prepare_cached(
                "SELECT id, content, ext, time, triggered, seq FROM reports
                 WHERE device = ?
                     AND (time, triggered, seq) < (?, ?, ?) AND (time, triggered, seq) > (?, ?, ?)
                 ORDER BY time DESC, triggered DESC, seq DESC",
            )?;
            let bounds = [from, floor].map(|place| [place.time, place.triggered, place.seq]);
            let mut rows =
                query.query(params_from_iter([&[device], bounds.as_flattened()].concat()))?;
            let (mut reports, mut place, mut scanned) = (Vec::new(), from, 0);
            while let Some(row) = rows.next()? {
                if reports.len() == most || scanned == SCANNED_AT_ONCE {
                    return Ok(Scan { reports, stopped_at: Some(place) });
                }
                reports.extend(Some(report_in(row)?).filter(&is_wanted));
                place = Cursor { time: row.get(3)?, triggered: row.get(4)?, seq: row.get(5)? };
                scanned += 1;
            }
            Ok(Scan { reports, stopped_at: None })
        })
    }

    /// In the order of arrival: the first `most` after `after`, or else the last `most`.
    pub fn arrivals(&mut self, device: i64, after: Option<i64>, most: u32) -> Vec<Received> {
        self.attempt(|db| {
            let mut query = db.prepare_cached(
                "SELECT id, content, ext, seq, is_history FROM reports
                 WHERE device = ?1 AND seq > coalesce(?2,
                     (SELECT seq FROM reports WHERE device = ?1 ORDER BY seq DESC LIMIT ?3, 1), 0)
                 ORDER BY seq LIMIT ?3",
            )?;
            let rows = query.query_and_then(params![device, after, most], |row| {
                Ok(Received { report: report_in(row)?, seq: row.get(3)?, is_history: row.get(4)? })
            })?;
            rows.collect()
        })
    }

    /// A new device gets a higher number, so that it never inherits reports.
    pub fn highest_device(&mut self) -> i64 {
        self.attempt(|db| {
            let mut query = db.prepare_cached("SELECT coalesce(max(device), 0) FROM reports")?;
            Ok(query.query_row([], |row| row.get(0))?)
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

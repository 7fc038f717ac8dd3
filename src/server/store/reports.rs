//! The reports that the server holds.

use std::fmt;
use std::str::FromStr;

use rusqlite::{Row, params, params_from_iter};
use serde::{Deserialize, Serialize};

use super::database::{Store, StoreError};
use super::selection::Span;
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
    pub place: Cursor,
    pub is_history: bool,
    pub report: HistoryEvent,
}

/// A place among a device's reports, which are ordered by time, trigger time and arrival.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Cursor {
    time: i64,
    triggered: i64,
    /// Counts the reports as they arrive.
    pub seq: i64,
}

impl Cursor {
    /// From a row that has `time, triggered, seq` after the report.
    fn in_row(row: &Row) -> rusqlite::Result<Self> {
        Ok(Self { time: row.get(3)?, triggered: row.get(4)?, seq: row.get(5)? })
    }

    /// Of the report's measurement, or else of its arrival.
    pub fn time(self) -> Timestamp {
        Timestamp::from_millis(self.time)
    }

    /// Above every report of this time.
    pub fn top_of(time: Timestamp) -> Self {
        Self { time: time.millis(), triggered: i64::MAX, seq: i64::MAX }
    }

    pub fn bottom_of(time: Timestamp) -> Self {
        Self { time: time.millis(), triggered: i64::MIN, seq: 0 }
    }
}

impl fmt::Display for Cursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}_{}_{}", self.time, self.triggered, self.seq)
    }
}

impl FromStr for Cursor {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        match Vec::from_iter(text.split('_').map(str::parse))[..] {
            [Ok(time), Ok(triggered), Ok(seq)] => Ok(Self { time, triggered, seq }),
            _ => Err(()),
        }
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

/// From a row that goes on with `time, triggered, seq, is_history`.
fn received_in(row: &Row) -> Result<Received, StoreError> {
    Ok(Received { place: Cursor::in_row(row)?, is_history: row.get(6)?, report: report_in(row)? })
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
                place = Cursor::in_row(row)?;
                scanned += 1;
            }
            Ok(Scan { reports, stopped_at: None })
        })
    }

    /// In the order of arrival: the first `most` after `after`, or else the last `most`.
    pub fn arrivals(&mut self, device: i64, after: Option<i64>, most: u32) -> Vec<Received> {
        self.attempt(|db| {
            let mut query = db.prepare_cached(
                "SELECT id, content, ext, time, triggered, seq, is_history FROM reports
                 WHERE device = ?1 AND seq > coalesce(?2,
                     (SELECT seq FROM reports WHERE device = ?1 ORDER BY seq DESC LIMIT ?3, 1), 0)
                 ORDER BY seq LIMIT ?3",
            )?;
            let rows = query.query_and_then(params![device, after, most], received_in)?;
            rows.collect()
        })
    }

    /// The newest `most` of a span of time, oldest first.
    pub fn within(&mut self, device: i64, span: Span, most: u32) -> Vec<Received> {
        let mut reports: Vec<_> = self.attempt(|db| {
            let mut query = db.prepare_cached(
                "SELECT id, content, ext, time, triggered, seq, is_history FROM reports
                 WHERE device = ? AND time BETWEEN ? AND ?
                 ORDER BY time DESC, triggered DESC, seq DESC LIMIT ?",
            )?;
            let bounds = params![device, span.start.millis(), span.end.millis(), most];
            query.query_and_then(bounds, received_in)?.collect()
        });
        reports.reverse();
        reports
    }

    /// The oldest `most` that are above a place and no later than `end`, oldest first.
    pub fn following(
        &mut self,
        device: i64,
        floor: Cursor,
        end: Timestamp,
        most: u32,
    ) -> Vec<Received> {
        self.attempt(|db| {
            let mut query = db.prepare_cached(
                "SELECT id, content, ext, time, triggered, seq, is_history FROM reports
                 WHERE device = ? AND (time, triggered, seq) > (?, ?, ?) AND time <= ?
                 ORDER BY time, triggered, seq LIMIT ?",
            )?;
            let bounds =
                params![device, floor.time, floor.triggered, floor.seq, end.millis(), most];
            query.query_and_then(bounds, received_in)?.collect()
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

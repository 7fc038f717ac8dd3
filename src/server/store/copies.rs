//! Keeps one copy of each report, however often and in whatever parts it arrives.

use std::collections::HashMap;

use rusqlite::{Connection, params};
use serde_json::Value;

use super::database::{Store, StoreError};
use super::reports::report_in;
use crate::model::Timestamp;
use crate::protocol::http::wire::location::HistoryEvent;
use crate::support::json::is_default;

/// A report that the store did not hold, or held only in part.
#[derive(Clone)]
pub(crate) struct Added {
    pub report: HistoryEvent,
    /// The part that it held.
    pub completes: Option<Box<HistoryEvent>>,
}

/// Where one message's reports go.
struct Arrivals<'a> {
    db: &'a Connection,
    device: i64,
    received: Timestamp,
    is_history: bool,
    /// Twins within one page are no resends: a tunnel gives many of one last known position.
    twins: HashMap<String, u32>,
}

impl Store {
    /// Knows a report by its id, or else by its content. Gives back the new ones, and those that
    /// were held only in part, as after a request for some of their items.
    pub fn add_reports(
        &mut self,
        device: i64,
        received: Timestamp,
        is_history: bool,
        reports: Vec<HistoryEvent>,
    ) -> Vec<Added> {
        self.attempt(|db| {
            let mut arrivals = Arrivals { db, device, received, is_history, twins: HashMap::new() };
            let mut added = Vec::new();
            // Oldest first, so that reports of one time are read in the order that they came in.
            for report in reports.into_iter().rev() {
                added.extend(match report.ext.id {
                    Some(_) => arrivals.add_by_id(report)?,
                    None => arrivals.add_by_content(report)?,
                });
            }
            added.reverse();
            Ok(added)
        })
    }
}

impl Arrivals<'_> {
    fn add_by_id(&self, mut report: HistoryEvent) -> Result<Option<Added>, StoreError> {
        if self.insert(&mut report)? {
            return Ok(Some(Added { report, completes: None }));
        }
        let mut find = (self.db).prepare_cached(
            "SELECT id, content, ext, seq FROM reports WHERE device = ? AND id = ?",
        )?;
        let mut rows = find.query(params![self.device, report.ext.id])?;
        let Some(row) = rows.next()? else { return Ok(None) };
        let (held, seq) = (report_in(row)?, row.get(3)?);
        drop(rows);
        let fuller = completed(&held, &report)?;
        if fuller == held { Ok(None) } else { self.replace(seq, held, fuller) }
    }

    fn add_by_content(&mut self, mut report: HistoryEvent) -> Result<Option<Added>, StoreError> {
        let (time, content) = (self.time_of(&report), content_of(&mut report)?);
        let mut count = self.db.prepare_cached(
            "SELECT count(*) FILTER (WHERE content = ?), count(*) FROM reports WHERE device = ? AND time = ?",
        )?;
        let (copies, of_that_time): (u32, u32) =
            count.query_row(params![content, self.device, time], |row| row.try_into())?;
        if copies >= *self.twins.entry(content).and_modify(|count| *count += 1).or_insert(1) {
            return Ok(None);
        }
        if of_that_time > copies
            && let Some((seq, held)) = self.other_copy(&report)?
        {
            return if report.has_position() { self.replace(seq, held, report) } else { Ok(None) };
        }
        Ok(self.insert(&mut report)?.then_some(Added { report, completes: None }))
    }

    /// A report without an id that is this one, but for the position that only one of them has.
    fn other_copy(&self, report: &HistoryEvent) -> Result<Option<(i64, HistoryEvent)>, StoreError> {
        let mut find = self.db.prepare_cached(
            "SELECT id, content, ext, seq FROM reports
             WHERE device = ? AND time = ? AND id IS NULL
                 AND (content LIKE '%\"geographicalCoordinate\":%') != ?",
        )?;
        let has_position = report.has_position();
        let mut rows = find.query(params![self.device, self.time_of(report), has_position])?;
        while let Some(row) = rows.next()? {
            let held = report_in(row)?;
            let (part, whole) = if has_position { (&held, report) } else { (report, &held) };
            if part.trigger_id == whole.trigger_id
                && completed(part, whole)?.location_data == whole.location_data
            {
                return Ok(Some((row.get(3)?, held)));
            }
        }
        Ok(None)
    }

    /// The fuller copy counts as a new arrival, so that those who follow arrivals see it.
    fn replace(
        &self,
        seq: i64,
        part: HistoryEvent,
        mut report: HistoryEvent,
    ) -> Result<Option<Added>, StoreError> {
        self.db.prepare_cached("DELETE FROM reports WHERE seq = ?")?.execute([seq])?;
        Ok(self.insert(&mut report)?.then(|| Added { report, completes: Some(part.into()) }))
    }

    /// Returns `false` if a report with its id is there.
    fn insert(&self, report: &mut HistoryEvent) -> Result<bool, StoreError> {
        let (time, content) = (self.time_of(report), content_of(report)?);
        let triggered = report.ext.triggered_at.map_or(time, Timestamp::millis);
        let id = report.ext.id.take();
        let rest =
            (!is_default(&report.ext)).then(|| serde_json::to_string(&report.ext)).transpose()?;
        report.ext.id = id;
        let mut insert = self.db.prepare_cached(
            "INSERT OR IGNORE INTO reports (device, time, triggered, received, is_history, id, content, ext)
             VALUES (?, ?, ?, ?, ?, ?, ?, ?)",
        )?;
        let (received, id) = (self.received.millis(), &report.ext.id);
        let row =
            params![self.device, time, triggered, received, self.is_history, id, content, rest];
        Ok(insert.execute(row)? == 1)
    }

    fn time_of(&self, report: &HistoryEvent) -> i64 {
        report.loc_timestamp.unwrap_or(self.received).millis()
    }
}

/// The report without its `ext`, which is taken out only for as long as this takes.
fn content_of(report: &mut HistoryEvent) -> Result<String, StoreError> {
    let ext = std::mem::take(&mut report.ext);
    let content = serde_json::to_string(report);
    report.ext = ext;
    Ok(content?)
}

/// `held`, with the items of location that only `other` has.
fn completed(held: &HistoryEvent, other: &HistoryEvent) -> Result<HistoryEvent, StoreError> {
    let mut fuller = held.clone();
    if held.location_data != other.location_data {
        let mut items = serde_json::to_value(&held.location_data)?;
        fill(&mut items, serde_json::to_value(&other.location_data)?);
        fuller.location_data = serde_json::from_value(items)?;
    }
    Ok(fuller)
}

fn fill(held: &mut Value, other: Value) {
    match (held, other) {
        (Value::Object(held), Value::Object(other)) => {
            for (name, value) in other {
                fill(held.entry(name).or_insert(Value::Null), value);
            }
        }
        (held @ Value::Null, other) => *held = other,
        _ => {}
    }
}

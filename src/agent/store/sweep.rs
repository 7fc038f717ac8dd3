//! Finds the sound rows of one stream in a damaged store, a few at a time.
//!
//! A damaged page stops a scan. So a sweep leaps ever further past the damage until a scan works
//! again, and reads back from there too.

use rusqlite::{Connection, ErrorCode};

use super::Result;
use super::catalog::Stream;
use super::row::{Rank, Row};
use crate::model::Timestamp;

/// In one sweep. Each damaged page takes a few dozen to get around.
const MAX_SCANS: usize = 50_000;
pub(super) const ROWS_PER_READ: usize = 128;
// A scan has no end of its own, as one garbled key would pass for that. It ends at a sound row.
const FORWARDS: &str = "SELECT * FROM reports \
    WHERE (stream, time_ms, run, counter) > (?, ?, ?, ?) ORDER BY 1, 2, 3, 4";
const BACKWARDS: &str = "SELECT * FROM reports \
    WHERE (stream, time_ms, run, counter) < (?, ?, ?, ?) ORDER BY 1 DESC, 2 DESC, 3 DESC, 4 DESC";

pub(super) struct Sweep {
    /// 1 or -1.
    direction: i64,
    origin_ms: i64,
    leap_ms: i64,
    scans: usize,
    scan: Scan,
    /// While `scan` reads back from a leap: how the scan onwards from there ended.
    onwards: Option<Reach>,
}

struct Scan {
    direction: i64,
    /// The scan goes on beyond this rank.
    at: Rank,
    has_found_a_row: bool,
}

/// How a scan ended.
#[derive(Clone, Copy, PartialEq)]
enum Reach {
    EndOfStream,
    /// With the time of the last sound row before it, if there was one.
    Damage(Option<i64>),
}

impl Sweep {
    pub fn forwards() -> Self {
        Self::new(Timestamp::MIN, 1)
    }

    /// The sweep that finds what this one may have leapt over.
    pub fn reverse(&self) -> Option<Self> {
        (self.direction > 0).then(|| Self::new(Timestamp::MAX, -1))
    }

    fn new(origin: Timestamp, direction: i64) -> Self {
        let (origin_ms, scan) = (origin.millis(), Scan::new(origin.millis(), direction));
        Self { direction, origin_ms, leap_ms: 0, scans: 0, scan, onwards: None }
    }

    /// Adds up to [`ROWS_PER_READ`] rows to `found`, and says whether the sweep is over. A row may
    /// be found more than once.
    pub fn read(
        &mut self,
        damaged: &Connection,
        stream: &Stream,
        found: &mut Vec<Row>,
    ) -> Result<bool> {
        let Some(ended) = self.scan.read(damaged, stream, found)? else { return Ok(false) };
        let from_ms = self.origin_ms + self.direction * self.leap_ms;
        let reach = match self.onwards.take() {
            Some(onwards) => onwards,
            None if self.leap_ms > 0 && ended != Reach::Damage(None) => {
                (self.onwards, self.scan) = (Some(ended), Scan::new(from_ms, -self.direction));
                return Ok(false);
            }
            None => ended,
        };
        let times = Timestamp::MIN.millis()..=Timestamp::MAX.millis();
        match reach {
            Reach::Damage(Some(last_sound)) => (self.origin_ms, self.leap_ms) = (last_sound, 1),
            Reach::Damage(None) if times.contains(&from_ms) => self.leap_ms += self.leap_ms / 4 + 1,
            _ => return Ok(true),
        }
        self.scan = Scan::new(self.origin_ms + self.direction * self.leap_ms, self.direction);
        self.scans += 1;
        Ok(self.scans == MAX_SCANS)
    }
}

impl Scan {
    fn new(time_ms: i64, direction: i64) -> Self {
        let before_all = -direction * i64::MAX;
        let at = Rank { time_ms, run: before_all, counter: before_all };
        Self { direction, at, has_found_a_row: false }
    }

    /// `None` while the scan goes on. Fails only for a lock, which is no damage.
    fn read(
        &mut self,
        damaged: &Connection,
        stream: &Stream,
        found: &mut Vec<Row>,
    ) -> Result<Option<Reach>> {
        let sql = if self.direction > 0 { FORWARDS } else { BACKWARDS };
        let Ok(mut statement) = damaged.prepare_cached(sql) else {
            return Ok(Some(Reach::EndOfStream));
        };
        let from = self.at;
        let mut rows = statement.query((stream.id, from.time_ms, from.run, from.counter))?;
        let mut is_stopped = false;
        for _ in 0..ROWS_PER_READ {
            match rows.next().map(|columns| columns.map(Row::read)) {
                Ok(Some(Ok(row))) if row.stream != stream.id => {
                    return Ok(Some(Reach::EndOfStream));
                }
                Ok(Some(Ok(row))) if row.report(&stream.traits).is_ok() => {
                    if row.rank.cmp(&from) == self.direction.cmp(&0) {
                        (self.at, self.has_found_a_row) = (row.rank, true);
                    }
                    found.push(row);
                }
                Ok(Some(_)) => {}
                Ok(None) => return Ok(Some(Reach::EndOfStream)),
                Err(error) if error.sqlite_error_code() == Some(ErrorCode::DatabaseBusy) => {
                    return Err(error.into());
                }
                Err(_) => {
                    is_stopped = true;
                    break;
                }
            }
        }
        // Damaged pointers can form a loop, so a read that gets no further has met damage too.
        let last_sound = self.has_found_a_row.then_some(self.at.time_ms);
        Ok((is_stopped || self.at == from).then_some(Reach::Damage(last_sound)))
    }
}

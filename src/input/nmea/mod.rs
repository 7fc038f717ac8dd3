//! From a receiver's bytes to fixes. Nothing here opens a port or reads a clock.
//!
//! Bytes are cut into frames, frames are cleaned up and parsed into sentences, sentences gather in
//! epochs, and each epoch gets a date. `NmeaLog` and [`Decoder`] differ only in how long they
//! can wait for the rest of an epoch, or for a date.

mod assembler;
mod clean;
mod dated;
mod dating;
mod decoder;
mod frame;
mod glitch;
#[cfg(feature = "daemon")]
mod log;
mod partial_epoch;
mod receivers;
mod rollover;
mod scanner;
mod sentence;
#[cfg(all(test, feature = "daemon"))]
pub(crate) mod tests;
mod time_check;
mod time_of_day;

use std::time::Duration;

use chrono::{NaiveDate, NaiveTime};
pub use decoder::Decoder;
#[cfg(feature = "daemon")]
pub(super) use log::NmeaLog;
pub(super) use partial_epoch::METRES_PER_DOP;
pub(super) use rollover::Rollover;

pub(crate) use super::tally::{Cause, Tally};
use crate::model::{Fix, Timestamp};

/// 2026-01-01. No live receiver is right to say an earlier date.
pub(crate) const NOT_BEFORE: Timestamp = Timestamp::from_millis(1_767_225_600_000);

#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Options {
    /// Any time on the day of the first epoch, for input that has no date of its own.
    pub date: Option<Timestamp>,
    /// Earlier dates move forward by whole 1024 weeks.
    pub not_before: Option<Timestamp>,
    pub ignore_checksums: bool,
}

/// One time of day in a log, with or without a fix.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Epoch {
    /// The log's own monotonic time since its first epoch.
    pub offset: Duration,
    /// `None` while the log has given no date.
    pub time: Option<Timestamp>,
    pub fix: Option<Fix>,
}

/// For `deserialize_with`: a TOML date, with or without quotes.
#[cfg(feature = "daemon")]
pub(crate) fn toml_date<'de, D>(deserializer: D) -> Result<Option<Timestamp>, D::Error>
where
    D: serde::Deserializer<'de>,
{
    use serde::de::{Deserialize, Error};
    let text = match toml::Value::deserialize(deserializer)? {
        toml::Value::String(text) => text,
        toml::Value::Datetime(date) => date.to_string(),
        _ => return Err(Error::custom("must be a date such as 2026-03-01")),
    };
    parse_date(&text).map(Some).map_err(Error::custom)
}

/// Reads a date as its midnight in UTC, or a whole RFC 3339 time.
pub(crate) fn parse_date(text: &str) -> Result<Timestamp, String> {
    let refusal = || format!("{text:.40?} is not a date such as 2026-03-01");
    // Without four digits, 01-02-03 would pass for the year 1.
    if text.trim().find('-') != Some(4) {
        return Err(refusal());
    }
    match text.trim().parse() {
        Ok(date) => Ok(midnight(date)),
        Err(_) => text.trim().parse().map_err(|_| refusal()),
    }
}

fn midnight(date: NaiveDate) -> Timestamp {
    Timestamp::from_millis(date.and_time(NaiveTime::MIN).and_utc().timestamp_millis())
}

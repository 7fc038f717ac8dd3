//! An epoch with its date, if one is known.

use super::time_of_day::TimeOfDay;
use crate::model::{Fix, Timestamp};

#[derive(Debug, Clone, Copy)]
pub(super) struct Dated {
    pub time_of_day: TimeOfDay,
    pub time: Option<Timestamp>,
    pub fix: Option<Fix>,
    /// Whether the epoch has all that a fix needs, but perhaps for the date.
    pub has_position: bool,
}

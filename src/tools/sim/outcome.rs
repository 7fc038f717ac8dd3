//! What a replay found.

use super::account::Entry;
use super::expectation::Check;
use super::gaps::Gaps;
use super::summary::Summary;
use super::timeline::Timeline;
use crate::model::{Position, Timestamp};

pub(crate) struct Replay {
    pub start: Timestamp,
    pub summary: Summary,
    pub checks: Vec<Check>,
    /// What was not put to the test.
    pub warnings: Vec<String>,
    pub timeline: Timeline,
    pub gaps: Gaps,
    pub(super) reports: Vec<Entry>,
    /// Every fix, if there is a page to draw.
    pub(super) path: Vec<Position>,
}

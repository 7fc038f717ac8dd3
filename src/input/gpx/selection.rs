//! Picks the points that make the journey: a file's tracks, else its routes, else its waypoints.

use std::collections::VecDeque;

use super::point::{Kind, Point};
use crate::input::tally::Tally;

/// Waypoints and routes stand before the tracks in a file, so they wait for what follows. A pipe
/// cannot be read twice, and so the oldest is used when more than this many wait.
pub(super) const MAX_WAITING: usize = 10_000;

pub(super) struct Selection {
    /// The best kind so far.
    kind: Option<Kind>,
    waiting: VecDeque<Point>,
    needs_times: bool,
}

impl Selection {
    pub fn new(needs_times: bool) -> Self {
        Self { kind: None, waiting: VecDeque::new(), needs_times }
    }

    pub fn kind(&self) -> Option<Kind> {
        self.kind
    }

    /// Gives a point that need wait no longer.
    pub fn push(&mut self, point: Point, tally: &mut Tally) -> Option<Point> {
        tally.points += 1;
        if Some(point.kind) > self.kind {
            let untimed = std::mem::take(&mut tally.untimed_points);
            tally.unused_points += untimed + std::mem::take(&mut self.waiting).len() as u64;
            self.kind = Some(point.kind);
        }
        if Some(point.kind) < self.kind {
            tally.unused_points += 1;
        } else if point.time.is_none() && (self.needs_times || point.kind == Kind::Waypoint) {
            // Without times, waypoints are places in no order.
            tally.untimed_points += 1;
        } else if point.kind == Kind::Track {
            return Some(point);
        } else {
            let oldest = if self.waiting.len() == MAX_WAITING { self.pop() } else { None };
            self.waiting.push_back(point);
            return oldest;
        }
        None
    }

    /// For the end of the file, when nothing better can come.
    pub fn pop(&mut self) -> Option<Point> {
        self.waiting.pop_front()
    }
}

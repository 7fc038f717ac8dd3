//! From a GPX 1.0 or 1.1 file to epochs, as a stream.
//!
//! `xml` cuts the bytes into tags, `parser` gathers those into points, and `selection` keeps the
//! points of the journey. Each is a fix at its own time, or else `travel` gives it one.

mod parser;
mod point;
mod selection;
#[cfg(test)]
mod tests;
mod travel;
mod xml;

use std::time::Duration;
use std::{io, mem};

use memchr::memmem;
use parser::Parser;
use point::{Kind, Point};
use selection::Selection;
use tracing::warn;
pub(crate) use travel::TrackSpeed;
use travel::Travel;
use xml::{Document, Fault};

use super::nmea::{Epoch, NOT_BEFORE, Options, Rollover};
use super::recording::{Input, LogClock};
use super::tally::{Cause, Tally};
use crate::model::{Fix, Timestamp};

/// A point that is further from the last fix in time waits for the next, which may show it wrong.
const ORDINARY_STEP: Duration = Duration::from_secs(1);
/// A time that goes further back, and stays there, begins another track.
const MAX_STEP_BACK: Duration = Duration::from_secs(60);

pub(super) enum GpxError {
    Read(io::Error),
    Bad { line: u64, reason: String },
    NoFix(Cause),
}

pub(super) struct GpxLog {
    name: String,
    options: Options,
    track_speed: Option<TrackSpeed>,
    document: Document,
    parser: Parser,
    has_ended: bool,
    selection: Selection,
    /// What was read to judge the time of the point before it.
    ahead: Option<Result<Option<Point>, GpxError>>,
    /// With a track speed, from the first point on.
    travel: Option<Travel>,
    rollover: Rollover,
    /// The time of the last fix.
    last_time: Option<Timestamp>,
    clock: LogClock,
    has_told_of_times: bool,
}

impl GpxLog {
    pub fn new(
        name: &str,
        input: Input,
        options: Options,
        track_speed: Option<TrackSpeed>,
    ) -> Self {
        Self {
            name: name.into(),
            options,
            track_speed,
            document: Document::new(input),
            parser: Parser::default(),
            has_ended: false,
            selection: Selection::new(track_speed.is_none()),
            ahead: None,
            travel: None,
            rollover: Rollover::new(options.not_before),
            last_time: None,
            clock: LogClock::default(),
            has_told_of_times: false,
        }
    }

    pub fn next(&mut self, tally: &mut Tally) -> Result<Option<Epoch>, GpxError> {
        loop {
            if let Some(fix) = self.travel.as_mut().and_then(Travel::step) {
                return Ok(Some(self.epoch(fix.time, Some(fix), tally)));
            }
            let Some(point) = self.ahead.take().unwrap_or_else(|| self.next_point(tally))? else {
                return self.end(tally).map(|()| None);
            };
            if let Some(speed) = self.track_speed {
                self.travel_to(&point, speed, tally);
            } else if let Some(epoch) = self.as_recorded(&point, tally) {
                return Ok(Some(epoch));
            }
        }
    }

    /// Whether the bytes read so far seem to hold no further point.
    pub fn needs_input(&self) -> bool {
        !self.has_ended
            && self.ahead.is_none()
            && self.travel.as_ref().is_none_or(Travel::has_arrived)
            && memmem::find(self.document.unparsed(), b"pt>").is_none()
    }

    fn next_point(&mut self, tally: &mut Tally) -> Result<Option<Point>, GpxError> {
        while !self.has_ended {
            let parsed = self.parser.next(&mut self.document);
            tally.bytes = self.document.bytes_read();
            match parsed {
                Ok(Some(point)) => match self.selection.push(point, tally) {
                    None => continue,
                    point => return Ok(point),
                },
                Ok(None) => {}
                Err(fault) => self.tolerate(fault, tally.points)?,
            }
            self.has_ended = true;
        }
        Ok(self.selection.pop())
    }

    /// A logger that lost power leaves its file without an end. Any other fault is an error.
    fn tolerate(&self, fault: Fault, points: u64) -> Result<(), GpxError> {
        let line = self.document.line();
        let mut reason = match fault {
            Fault::Read(error) => return Err(GpxError::Read(error)),
            Fault::Bad(reason) => reason,
            Fault::Unclosed if self.document.has_runaway_markup() => {
                "a tag, quote, comment or CDATA section is never closed".into()
            }
            Fault::Unclosed if points == 0 => "it is cut short before any point is whole".into(),
            Fault::Unclosed => {
                warn!("{} is cut short at line {line}; its whole points are read", self.name);
                return Ok(());
            }
        };
        // In a file of one long line, the line says nothing.
        if points > line {
            reason += &format!(" (after point {points})");
        }
        Err(GpxError::Bad { line, reason })
    }

    fn as_recorded(&mut self, point: &Point, tally: &mut Tally) -> Option<Epoch> {
        if point.lacks_zone && !mem::replace(&mut self.has_told_of_times, true) {
            warn!("{} has times without a zone; they are taken for UTC, as GPX says", self.name);
        }
        let Some(time) = self.rollover.repair(point.time?) else {
            tally.undated_epochs += 1;
            return None;
        };
        if self.last_time == Some(time) {
            tally.repeated_points += 1;
            return None;
        }
        if self.is_out_of_order(time, tally) {
            tally.time_glitches += 1;
            if tally.time_glitches == 1 {
                warn!("{} has points whose times are out of order; they are skipped", self.name);
            }
            return None;
        }
        Some(self.epoch(time, point.fix(time), tally))
    }

    /// Such a point would make the timers count the same seconds twice.
    fn is_out_of_order(&mut self, time: Timestamp, tally: &mut Tally) -> bool {
        let Some(last) = self.last_time else { return false };
        if (last..=last + ORDINARY_STEP).contains(&time) {
            return false;
        }
        let ahead = self.next_point(tally);
        let next = ahead.as_ref().ok().and_then(|point| self.rollover.repaired((*point)?.time?));
        self.ahead = Some(ahead);
        let is_behind = (last - MAX_STEP_BACK..last).contains(&time);
        next.is_some_and(|next| is_behind || (next >= last && !(last..=next).contains(&time)))
    }

    fn travel_to(&mut self, point: &Point, speed: TrackSpeed, tally: &mut Tally) {
        if point.time.is_some() && !mem::replace(&mut self.has_told_of_times, true) {
            warn!("{} has times of its own, which the track speed replaces", self.name);
        }
        let departure = self.options.date.or(point.time).unwrap_or(NOT_BEFORE);
        match (point.fix(departure), &mut self.travel) {
            (None, _) => tally.void_epochs += 1,
            (Some(start), None) => self.travel = Some(Travel::new(start, speed)),
            (Some(goal), Some(travel)) => {
                tally.repeated_points += u64::from(!travel.head_for(goal))
            }
        }
    }

    fn epoch(&mut self, time: Timestamp, fix: Option<Fix>, tally: &mut Tally) -> Epoch {
        match fix {
            Some(_) => (self.last_time, tally.fixes) = (Some(time), tally.fixes + 1),
            None => tally.void_epochs += 1,
        }
        Epoch { offset: self.clock.advance(Some(time), None, tally), time: Some(time), fix }
    }

    fn end(&self, tally: &Tally) -> Result<(), GpxError> {
        let without_own_time = tally.untimed_points + tally.repeated_points;
        if tally.fixes == 0 {
            return Err(GpxError::NoFix(match self.selection.kind() {
                None => Cause::NoPoints,
                Some(_) if tally.void_epochs > without_own_time => Cause::Void,
                Some(Kind::Waypoint) => Cause::OnlyWaypoints,
                Some(_) => Cause::NoTimes,
            }));
        }
        // Planners give a time to the first point only, or the same to all.
        if without_own_time > tally.fixes && self.travel.is_none() {
            warn!(
                "most points of {} have no time of their own, and are skipped; to use them all, \
                 give a speed with --track-speed-kmh (gnss.track-speed-kmh)",
                self.name
            );
        }
        Ok(())
    }
}

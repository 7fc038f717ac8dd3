//! Which of a device's messages it made last. They may overtake each other, an alert may be hours
//! late, and the device's clock may be wrong, jump, or run as fast as a log is played.
//!
//! The agent's report ids count up, and settle the matter within one run. An answer is later than
//! all that had arrived when it was asked for. Otherwise the device's times decide, unless they show
//! that its clock has been set back.

use serde::{Deserialize, Serialize};

use super::message::{is_alert, made_at};
use crate::model::{Measurement, Timestamp};
use crate::protocol::http::wire::location::HistoryEvent;

/// No message but an alert or an answer arrives this long after one that has overtaken it: the
/// agent gives up a call after 10 s.
const OVERTAKING_MS: i64 = 30_000;
/// A message that is dated within this of its arrival agrees with the server's clock.
const ON_TIME_MS: i64 = 10_000;
/// Longer than the delays of a link, so that only a clock jumps this far.
const JUMP_MS: i64 = 600_000;

/// The run of the agent that made a report, and the report's number in that run.
#[derive(Clone, Copy, Serialize, Deserialize)]
struct Serial(u64, u64);

impl Serial {
    fn of(id: &str) -> Option<Self> {
        let (run, number) = id.split_once('-').filter(|(run, _)| run.len() == 16)?;
        Some(Self(u64::from_str_radix(run, 16).ok()?, number.parse().ok()?))
    }

    /// `None` if they are of different runs.
    fn follows(self, other: Self) -> Option<bool> {
        (self.0 == other.0).then_some(self.1 > other.1)
    }
}

/// What places the top level of a message among the others. Times are milliseconds since 1970.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Stamp {
    /// By the device's clock, or else the time of arrival.
    made: i64,
    arrived: i64,
    serial: Option<Serial>,
    /// Without a fix, a device may be telling the time by its system's clock.
    has_fix: bool,
    #[serde(skip)]
    is_alert: bool,
    /// Whether it is known to have left the device as soon as it was made.
    #[serde(skip)]
    is_prompt: bool,
    /// When the server asked, if it is an answer. The long poll repeats one for as long as it fails.
    #[serde(skip)]
    asked: Option<i64>,
    /// Whether its fix is dated after the position that the server has.
    #[serde(skip)]
    has_newer_fix: bool,
}

impl Stamp {
    pub fn of(
        top: &HistoryEvent,
        is_report: bool,
        asked: Option<Timestamp>,
        known_fix: Option<Timestamp>,
        now: Timestamp,
    ) -> Self {
        let made = made_at(top).unwrap_or(now).millis();
        let serial = top.ext.id.as_deref().filter(|_| is_report).and_then(Serial::of);
        let is_alert = is_alert(&top.trigger_id);
        let has_fix = top.has_position()
            && top.ext.measurement_code != Some(Measurement::LastKnown)
            && top.loc_timestamp.is_some_and(|time| (made - time.millis()).abs() < JUMP_MS);
        let is_prompt = !is_alert && (!is_report || serial.is_some());
        let has_newer_fix = has_fix && top.loc_timestamp > known_fix;
        let (arrived, asked) = (now.millis(), asked.map(Timestamp::millis));
        Self { made, arrived, serial, has_fix, is_alert, is_prompt, asked, has_newer_fix }
    }

    /// How far the device's clock seems to be ahead of the server's.
    fn lead(self) -> i64 {
        self.made - self.arrived
    }

    /// Whether it arrived so soon after `last` that `last` may have overtaken it.
    fn is_close_behind(self, last: Self) -> bool {
        self.arrived - last.arrived < OVERTAKING_MS
    }

    fn is_asked_after(self, last: Self) -> bool {
        self.asked.is_some_and(|asked| asked > last.arrived)
    }

    /// Whether the link explains that it is dated no later than `last`, as well as another clock does.
    fn may_be_overtaken_by(self, last: Self) -> bool {
        let is_just_before = self.is_close_behind(last) && last.made - self.made < OVERTAKING_MS;
        let is_of_other_run = self.serial.zip(last.serial).is_some_and(|(a, b)| a.0 != b.0);
        self.asked.is_some() || (is_just_before && !self.has_newer_fix && !is_of_other_run)
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Place {
    Last,
    /// By its time, which a clock that was ahead for a moment would explain as well.
    SeemsLast,
    /// Of one time with the last, which may have overtaken it.
    Tied,
    /// By its time, which a clock that was set back a little would explain as well.
    SeemsEarlier,
    Earlier,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Order {
    /// Of the message that was made last, if one has come since the device registered.
    last: Option<Stamp>,
    /// Or else the last before that. The device may have started again since, with another clock.
    #[serde(skip_serializing_if = "Option::is_none")]
    before_registration: Option<Stamp>,
    /// The last before the device's clock jumped ahead.
    #[serde(skip_serializing_if = "Option::is_none")]
    before_jump: Option<Stamp>,
    /// The latest that was dated before the last, and may have been made after it.
    #[serde(skip_serializing_if = "Option::is_none")]
    left_aside: Option<Stamp>,
    /// Whether the device has had a fix since it registered. An alert is no proof, as it may be older.
    has_had_fix: bool,
    /// The highest of the agent's present run.
    serial: Option<Serial>,
    #[serde(skip_serializing_if = "Option::is_none")]
    former_run: Option<u64>,
}

impl Order {
    pub fn note_registration(&mut self) {
        self.before_registration = self.last.take().or(self.before_registration);
        (self.before_jump, self.has_had_fix) = (None, false);
    }

    pub fn has_had_fix(&self) -> bool {
        self.has_had_fix
    }

    pub fn has_arrived_after(&self, time: Timestamp) -> bool {
        self.last.is_some_and(|last| last.arrived > time.millis())
    }

    /// How far the last fix was dated before its arrival, in milliseconds.
    pub fn lag_ms(&self) -> Option<i64> {
        self.last.filter(|last| last.has_fix).map(|last| -last.lead())
    }

    pub fn place(&self, new: Stamp) -> Place {
        let follows = |other: Option<Serial>| new.serial?.follows(other?);
        if follows(self.serial) == Some(false) {
            return Place::Earlier;
        }
        let is_of_former_run = new.serial.is_some_and(|it| Some(it.0) == self.former_run);
        // A registration can overtake a message too, and a run that is known has no new clock.
        let is_of_known_run = is_of_former_run || follows(self.serial).is_some();
        let before = self.before_registration;
        let before = before.filter(|&last| is_of_known_run || new.may_be_overtaken_by(last));
        let Some(last) = self.last.or(before) else { return Place::Last };
        if let Some(follows) = follows(last.serial) {
            return if follows { Place::Last } else { Place::Earlier };
        }
        let is_first_fix =
            new.has_fix && !last.has_fix && !self.has_had_fix && !new.may_be_overtaken_by(last);
        let may_be_late =
            !new.is_asked_after(last) && (new.is_close_behind(last) || new.asked.is_some());
        if is_of_former_run && (new.is_alert || new.is_close_behind(last)) {
            Place::Earlier
        } else if new.made == last.made && !new.is_asked_after(last) {
            Place::Tied
        } else if new.lead() > last.lead().max(0) + ON_TIME_MS && may_be_late {
            Place::SeemsLast
        } else if new.made >= last.made || is_first_fix || self.is_set_back(last, new) {
            Place::Last
        } else {
            Place::SeemsEarlier
        }
    }

    /// Whether a message that is dated before the last was made after it all the same.
    fn is_set_back(&self, last: Stamp, new: Stamp) -> bool {
        let is_last_on_time = last.lead().abs() <= ON_TIME_MS;
        // The wider the jump, the less exactly the clock has to come back.
        let is_back_at = |lead: i64| {
            let jump = last.lead() - lead;
            jump > ON_TIME_MS && (new.lead() - lead).abs() <= (jump / 20).max(ON_TIME_MS / 2)
        };
        let is_back_from_jump = (self.before_jump)
            .is_some_and(|before| new.made > before.made && is_back_at(before.lead()));
        // Some devices send their stored reports as live ones, long after a report that was on time.
        let cannot_be_late = !new.is_alert
            && new.asked.is_none()
            && !new.is_close_behind(last)
            && (new.is_prompt || !is_last_on_time);
        new.is_asked_after(last)
            || is_back_at(0)
            || (is_back_from_jump && !is_last_on_time)
            || cannot_be_late
    }

    pub fn leave_aside(&mut self, new: Stamp) {
        self.left_aside = Some(new);
    }

    /// Whether a message that was left aside may have overtaken this one.
    pub fn may_be_behind_one_left_aside(&self, new: Stamp) -> bool {
        self.left_aside.is_some_and(|aside| {
            new.made < aside.made && new.is_close_behind(aside) && !new.is_asked_after(aside)
        })
    }

    /// Takes a message for the one that was made last.
    pub fn advance(&mut self, new: Stamp) {
        match self.last.map(|last| new.lead() - last.lead()) {
            Some(step) if step > JUMP_MS => self.before_jump = self.last,
            Some(step) if step < -JUMP_MS => self.before_jump = None,
            _ => {}
        }
        (self.last, self.before_registration) = (Some(new), None);
        self.has_had_fix |= new.has_fix && !new.is_alert;
        let Some(serial) = new.serial else { return };
        if self.serial.is_some_and(|known| known.0 == serial.0) {
            self.serial = Some(serial);
        } else if !new.is_alert {
            // Only now is the run known to be the present one, as an alert outlives its run.
            self.former_run = self.serial.replace(serial).map(|former| former.0);
        }
    }
}

//! Follows one receiver where two share a stream, as behind a ship's multiplexer.
//!
//! Both may have the same talker, so a second receiver shows only in what it says: the time
//! leaves and returns again and again, or one instant has two positions that are far apart.

use super::glitch::MAX_STEP_MS;
use super::sentence::{Kind, Sentence};
use super::time_of_day::{MAX_SKEW_MS, TimeOfDay};
use crate::input::tally::Tally;
use crate::model::Position;

/// A longer step between two epochs is a break in the time.
const MAX_EPOCH_MS: i64 = 1500;
/// One receiver's solutions for one instant differ by less.
const APART_M: f64 = 50.0;
/// The other receiver takes over after this long, which is before the last fix is stale.
const TAKEOVER_MS: i64 = 3000;
const FORGET_AFTER_MS: i64 = 10_000;

/// What to do with a sentence that has a time and a place for a position.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Verdict {
    Followed,
    Other,
    /// The time has returned, so the epoch before this sentence was not the followed receiver's.
    Returned {
        /// Whether the sentence belongs to an epoch that has been given out.
        is_repeat: bool,
    },
}

/// The latest epoch of one receiver.
#[derive(Debug, Clone, Copy)]
struct Latest {
    time: TimeOfDay,
    position: Option<Position>,
    /// A bit for each kind of sentence.
    kinds: u8,
}

#[derive(Debug, Clone, Copy)]
struct Other {
    latest: Latest,
    /// One stray epoch may be a glitch of the only receiver there is.
    is_confirmed: bool,
    /// The followed receiver's time when this one was last heard.
    heard_at: TimeOfDay,
    /// This receiver's first time since the followed one last had a new epoch.
    alone_since: Option<TimeOfDay>,
}

#[derive(Debug, Default)]
pub(super) struct Receivers {
    followed: Option<Latest>,
    /// The epoch before the last break in the time, and the time after that break.
    before_break: Option<(Latest, TimeOfDay)>,
    other: Option<Other>,
    has_warned: bool,
}

impl Receivers {
    pub fn judge(&mut self, sentence: &Sentence, time: TimeOfDay, tally: &mut Tally) -> Verdict {
        let heard = Latest { time, position: sentence.values.position, kinds: bit(sentence.kind) };
        let Some(followed) = self.followed else { return self.follow(heard) };
        self.other.take_if(|it| followed.time.millis_after(it.heard_at).abs() > FORGET_AFTER_MS);
        let is_others = self.other.is_some_and(|other| other.claims(&heard, &followed));
        if is_others || heard.contradicts(&followed) {
            return self.hear_other(heard, followed, tally);
        }
        let step_ms = heard.step_ms(&followed);
        let is_late = (-MAX_SKEW_MS..0).contains(&step_ms) && followed.kinds & heard.kinds == 0;
        if is_late {
            return Verdict::Followed;
        }
        if !heard.continues(&followed) {
            match self.before_break.take().filter(|it| is_return(&heard, &followed, it)) {
                Some((before, _)) => return self.return_to(before, heard, followed),
                None => self.before_break = Some((followed, time)),
            }
        }
        self.follow(heard)
    }

    fn follow(&mut self, heard: Latest) -> Verdict {
        if let Some(other) = &mut self.other
            && self.followed.is_some_and(|followed| followed.time != heard.time)
        {
            other.alone_since = None;
        }
        self.followed = Some(heard.joined_to(self.followed));
        Verdict::Followed
    }

    fn return_to(&mut self, before: Latest, heard: Latest, stray: Latest) -> Verdict {
        let is_confirmed = self.other.is_some_and(|other| stray.step_ms(&other.latest) >= 0);
        self.other =
            Some(Other { latest: stray, is_confirmed, heard_at: heard.time, alone_since: None });
        self.followed = Some(heard.joined_to(Some(before)));
        // A stray epoch that is further off is dropped by the glitch filter, which has its date.
        match heard.step_ms(&stray).abs() <= MAX_STEP_MS {
            true => Verdict::Returned { is_repeat: heard.time == before.time },
            false => Verdict::Followed,
        }
    }

    fn hear_other(&mut self, heard: Latest, followed: Latest, tally: &mut Tally) -> Verdict {
        let alone_since = self.other.and_then(|other| other.alone_since).unwrap_or(heard.time);
        let latest = heard.joined_to(self.other.map(|other| other.latest));
        let other = |latest, heard_at, alone_since| {
            Some(Other { latest, is_confirmed: true, heard_at, alone_since })
        };
        if !std::mem::replace(&mut self.has_warned, true) {
            tracing::warn!(
                "two receivers seem to share this source, with times {:.1} s apart; \
                 one is followed for as long as it has a fix",
                heard.step_ms(&followed).abs() as f64 / 1000.0
            );
        }
        let has_failed =
            followed.position.is_none() || heard.time.millis_after(alone_since) >= TAKEOVER_MS;
        if has_failed && heard.position.is_some() {
            (self.followed, self.other) = (Some(latest), other(followed, heard.time, None));
            self.before_break = None;
            return Verdict::Followed;
        }
        self.other = other(latest, followed.time, Some(alone_since));
        tally.second_receiver += 1;
        Verdict::Other
    }
}

impl Other {
    fn claims(&self, heard: &Latest, followed: &Latest) -> bool {
        match self.is_confirmed {
            true => heard.misfit(&self.latest) < heard.misfit(followed),
            false => heard.continues(&self.latest) && !heard.continues(followed),
        }
    }
}

impl Latest {
    fn step_ms(&self, earlier: &Self) -> i64 {
        if self.time == earlier.time { 0 } else { self.time.millis_after(earlier.time) }
    }

    fn continues(&self, earlier: &Self) -> bool {
        (0..=MAX_EPOCH_MS).contains(&self.step_ms(earlier))
    }

    /// Whether this gives the same sentence for the same instant, and another place.
    fn contradicts(&self, earlier: &Self) -> bool {
        self.time == earlier.time
            && self.kinds & earlier.kinds != 0
            && self.distance_m(earlier).is_some_and(|metres| metres > APART_M)
    }

    /// How badly this follows `earlier`. Time counts before place, since a fast device is far from
    /// its own last position.
    fn misfit(&self, earlier: &Self) -> impl Ord + use<> {
        let step_ms = self.step_ms(earlier);
        let is_fix_changed = self.position.is_some() != earlier.position.is_some();
        let remoteness = self.distance_m(earlier).map_or(0, |metres| (metres / APART_M) as u32);
        (step_ms < 0, !self.continues(earlier), remoteness, is_fix_changed, step_ms.abs())
    }

    fn distance_m(&self, other: &Self) -> Option<f64> {
        let (one, other) = self.position.zip(other.position)?;
        Some(if one == other { 0.0 } else { one.distance_m(other) })
    }

    fn joined_to(self, earlier: Option<Self>) -> Self {
        match earlier.filter(|earlier| earlier.time == self.time) {
            Some(Self { position, kinds, .. }) => {
                Self { position: position.or(self.position), kinds: kinds | self.kinds, ..self }
            }
            None => self,
        }
    }
}

/// Whether `heard` undoes a break that has only just happened.
fn is_return(heard: &Latest, stray: &Latest, (before, broke_to): &(Latest, TimeOfDay)) -> bool {
    let is_recent = stray.time.millis_after(*broke_to) <= MAX_EPOCH_MS;
    let comes_back = heard.step_ms(stray) < 0 && heard.step_ms(before) >= 0;
    is_recent && (comes_back || heard.continues(before))
}

fn bit(kind: Kind) -> u8 {
    1 << kind as u8
}

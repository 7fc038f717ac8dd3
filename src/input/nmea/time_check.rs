//! Finds the kinds of sentence whose time disagrees with RMC's and GGA's.
//!
//! A GLL, GNS or ZDA with a new time may come after a gap, or from a wrong clock. Only the next
//! RMC or GGA can tell, so the sentence waits for it, and so do those behind it.

use std::collections::VecDeque;

use super::Tally;
use super::sentence::{Kind, Sentence};
use super::time_of_day::{MAX_SKEW_MS, TimeOfDay};

const CHECKED: [Kind; 3] = [Kind::Gll, Kind::Gns, Kind::Zda];
const MAX_WAITING: usize = 32;
/// Once RMC and GGA have been missing for this long, the other kinds have the only time there is.
const MAX_OVERRULED_MS: i64 = 60_000;

#[derive(Debug, Default)]
pub(super) struct TimeCheck {
    /// The time of the last RMC or GGA.
    trusted: Option<TimeOfDay>,
    /// The same, or that of a later sentence that was passed on.
    latest: Option<TimeOfDay>,
    /// Whether RMC or GGA has come since the source last paused.
    is_trusted_recent: bool,
    clocks: [Clock; CHECKED.len()],
    waiting: VecDeque<Sentence>,
    ready: VecDeque<Sentence>,
}

/// What one kind of sentence says of the time.
#[derive(Debug, Default)]
struct Clock {
    /// The clock's last time, if one has come since the last RMC or GGA.
    heard: Option<TimeOfDay>,
    /// The clock's time when it was last found to disagree.
    wrong_at: Option<TimeOfDay>,
}

impl TimeCheck {
    /// Whether the sentence can go on at once. If not, [`pop`](Self::pop) may give it later.
    #[inline]
    pub fn admit(&mut self, sentence: &Sentence, tally: &mut Tally) -> bool {
        match (sentence.kind, sentence.values.time, index_of(sentence.kind)) {
            (Kind::Rmc | Kind::Gga, Some(time), _) => self.settle(time, tally),
            (_, Some(time), Some(index)) => return self.check(sentence, time, index, tally),
            _ if self.waiting.len() >= MAX_WAITING => self.release(),
            _ => {}
        }
        self.pass(sentence)
    }

    #[inline]
    pub fn has_ready(&self) -> bool {
        !self.ready.is_empty()
    }

    pub fn pop(&mut self) -> Option<Sentence> {
        self.ready.pop_front()
    }

    pub fn has_pending(&self) -> bool {
        !self.waiting.is_empty()
    }

    /// The source has paused or ended, so what waits is judged by its own burst.
    pub fn flush(&mut self, tally: &mut Tally) {
        if let Some(time) = self.trusted.filter(|_| self.is_trusted_recent) {
            self.settle(time, tally);
        }
        self.release();
    }

    /// Keeps the sentences in their order.
    #[inline]
    fn pass(&mut self, sentence: &Sentence) -> bool {
        match (self.waiting.is_empty(), self.ready.is_empty()) {
            (true, true) => return true,
            (true, false) => self.ready.push_back(*sentence),
            (false, _) => self.waiting.push_back(*sentence),
        }
        false
    }

    fn check(
        &mut self,
        sentence: &Sentence,
        time: TimeOfDay,
        index: usize,
        tally: &mut Tally,
    ) -> bool {
        let clock = &mut self.clocks[index];
        clock.heard = Some(time);
        let runs_on = |wrong| (0..=MAX_OVERRULED_MS).contains(&time.millis_after(wrong));
        let is_near_latest = self.latest.is_some_and(|latest| is_near(time, latest));
        if !is_near_latest && clock.wrong_at.is_some_and(runs_on) {
            let kept = self.overrule(sentence, tally);
            self.ready.extend(kept);
            return false;
        }
        if self.waiting.iter().any(|earlier| earlier.kind == sentence.kind) {
            // A whole cycle has gone by without RMC or GGA.
            self.release();
        } else if !is_near_latest {
            self.waiting.push_back(*sentence);
            return false;
        }
        self.latest = Some(time);
        self.pass(sentence)
    }

    /// Judges what has come since the last RMC or GGA by the one at `time`.
    fn settle(&mut self, time: TimeOfDay, tally: &mut Tally) {
        let before = self.trusted.replace(time);
        (self.latest, self.is_trusted_recent) = (Some(time), true);
        let agrees = |other: TimeOfDay| {
            is_near(other, time)
                || before.is_some_and(|before| {
                    is_near(other, before)
                        || (other.millis_after(before) > 0 && time.millis_after(other) > 0)
                })
        };
        for clock in &mut self.clocks {
            if let Some(heard) = clock.heard.take() {
                clock.wrong_at = (!agrees(heard)).then_some(heard);
            }
        }
        while let Some(sentence) = self.waiting.pop_front() {
            let is_wrong = index_of(sentence.kind).is_some()
                && sentence.values.time.is_some_and(|own| !agrees(own));
            let kept = if is_wrong { self.overrule(&sentence, tally) } else { Some(sentence) };
            self.ready.extend(kept);
        }
    }

    fn release(&mut self) {
        let checked = self.waiting.iter().filter(|sentence| index_of(sentence.kind).is_some());
        self.latest = checked.rev().find_map(|sentence| sentence.values.time).or(self.latest);
        self.ready.append(&mut self.waiting);
        self.is_trusted_recent = false;
    }

    /// A position without a time cannot be placed. ZDA is kept for its date, which may be the only one.
    fn overrule(&self, sentence: &Sentence, tally: &mut Tally) -> Option<Sentence> {
        let (own, trusted) = sentence.values.time.zip(self.trusted)?;
        tally.disagreeing += 1;
        // One alone may be the end of an epoch whose start was not heard.
        if tally.disagreeing == 2 {
            tracing::warn!(
                "the time in {} is {} s off that in RMC and GGA, and is ignored",
                format!("{:?}", sentence.kind).to_uppercase(),
                (own.millis_after(trusted).abs() + 500) / 1000
            );
        }
        let mut zda = *sentence;
        zda.values.date = Some(trusted.midnight_nearest(own.on(sentence.values.date?)));
        zda.values.time = Some(trusted);
        Some(zda)
    }
}

#[inline]
fn index_of(kind: Kind) -> Option<usize> {
    CHECKED.iter().position(|checked| *checked == kind)
}

fn is_near(one: TimeOfDay, other: TimeOfDay) -> bool {
    one == other || one.millis_after(other).abs() <= MAX_SKEW_MS
}

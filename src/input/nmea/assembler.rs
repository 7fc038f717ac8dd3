//! Sorts sentences into epochs.
//!
//! Only a sentence with a position starts an epoch: ZDA may run a second ahead, GST may come early
//! or late, and VTG and GSA have no time at all.

use super::Tally;
use super::calendar::TimeOfDay;
use super::draft::Draft;
use super::sentence::{Kind, Sentence};
use crate::model::Timestamp;

/// How far one kind of sentence may run ahead of the others, or behind them.
const MAX_SKEW_MS: i64 = 2000;

#[derive(Debug, Default)]
pub(super) struct Assembler {
    current: Option<Draft>,
    /// How many epochs have begun.
    pub epochs: u64,
    /// Whether the current epoch has been handed out. It stays, to tell its stragglers.
    is_closed: bool,
    /// Whether the source has paused since, so that what has no time starts the next epoch.
    has_paused: bool,
    /// The VTG, GSA and GST that came ahead of their epoch.
    early: [Option<Sentence>; 3],
    /// The newest time with a date that was no epoch's own.
    nearby: Option<Timestamp>,
    /// The last time of each kind that carries a position.
    last_times: [Option<TimeOfDay>; 4],
}

impl Assembler {
    /// The newest epoch, open or closed.
    pub fn current(&self) -> Option<&Draft> {
        self.current.as_ref()
    }

    pub fn open(&self) -> Option<&Draft> {
        self.current().filter(|_| !self.is_closed)
    }

    /// Returns the epoch that this sentence shows to be over.
    pub fn add(&mut self, sentence: &Sentence, tally: &mut Tally) -> Option<Draft> {
        match (sentence.kind, sentence.values.time) {
            (kind, Some(time)) if kind.has_position() => return self.place(sentence, time, tally),
            (kind, None) if kind.has_position() && sentence.values.is_void => {
                // The receiver has lost its time too. What follows is not the open epoch's.
                tally.untimed += 1;
                return self.close();
            }
            (kind, None) if kind.has_position() => tally.untimed += 1,
            (Kind::Zda, _) => self.note_date(sentence),
            _ => self.attach(sentence),
        }
        None
    }

    pub fn close(&mut self) -> Option<Draft> {
        let draft = self.open().copied();
        self.is_closed = true;
        draft
    }

    /// A live source has fallen silent between two bursts.
    pub fn pause(&mut self) -> Option<Draft> {
        self.has_paused = true;
        self.early = Default::default();
        self.close()
    }

    fn place(&mut self, sentence: &Sentence, time: TimeOfDay, tally: &mut Tally) -> Option<Draft> {
        let last_of_kind = self.last_times[sentence.kind as usize].replace(time);
        if let Some(draft) = &mut self.current {
            if draft.takes(sentence, time) {
                draft.add(sentence);
                self.has_paused = false;
                return None;
            }
            // A kind that goes forward behind the others lags; one that goes back starts a new log.
            let is_behind = (1..=MAX_SKEW_MS).contains(&draft.time.millis_after(time));
            if is_behind && last_of_kind.is_none_or(|last| time.millis_after(last) >= 0) {
                tally.late += 1;
                self.note_date(sentence);
                return None;
            }
        }
        let over = self.close();
        self.start(sentence, time);
        over
    }

    fn start(&mut self, sentence: &Sentence, time: TimeOfDay) {
        self.epochs += 1;
        let mut draft = Draft::new(time);
        draft.nearby = self.nearby.take();
        draft.add(sentence);
        for early in self.early.iter_mut().filter_map(Option::take) {
            if early.values.time.is_none_or(|its_own| its_own == time) {
                draft.add(&early);
            }
        }
        (self.current, self.is_closed, self.has_paused) = (Some(draft), false, false);
    }

    fn attach(&mut self, sentence: &Sentence) {
        let time = sentence.values.time;
        let is_its_epoch =
            |draft: &&mut Draft| time.map_or(!self.has_paused, |it| it == draft.time);
        if let Some(draft) = self.current.as_mut().filter(is_its_epoch) {
            draft.add(sentence);
        } else if time.is_some() || self.has_paused {
            self.early[sentence.kind as usize - Kind::Vtg as usize] = Some(*sentence);
        }
    }

    /// Keeps the date of a sentence that is no epoch's own.
    fn note_date(&mut self, sentence: &Sentence) {
        let values = &sentence.values;
        let Some((date, time)) = values.date.zip(values.time).filter(|_| !values.is_void) else {
            return;
        };
        self.nearby = Some(time.on(date));
        let Some(draft) = &mut self.current else { return };
        if draft.time == time {
            draft.kinds.insert(sentence);
        }
        if draft.time.millis_after(time).abs() <= MAX_SKEW_MS {
            draft.nearby = self.nearby;
        }
    }
}

//! Sorts sentences into epochs.
//!
//! Only a sentence with a position starts an epoch: ZDA may run a second ahead, GST may come early
//! or late, and VTG and GSA have no time at all.

use super::Tally;
use super::partial_epoch::PartialEpoch;
use super::receivers::{Receivers, Verdict};
use super::sentence::{Kind, Sentence};
use super::time_of_day::{MAX_SKEW_MS, TimeOfDay};
use crate::model::Timestamp;

#[derive(Debug, Default)]
pub(super) struct Assembler {
    current: Option<PartialEpoch>,
    /// How many epochs have begun.
    pub epochs: u64,
    /// Whether the current epoch has been handed out. The epoch is kept to recognise late sentences.
    is_closed: bool,
    /// Whether the source has paused since. A sentence without a time then belongs to the next
    /// epoch.
    has_paused: bool,
    /// The VTG, GSA, GST and GBS that came ahead of their epoch.
    early: [Option<Sentence>; 4],
    /// The newest date and time from a sentence that belongs to no epoch, such as an early ZDA.
    nearby_date: Option<Timestamp>,
    /// The last time of each kind that carries a position.
    last_times: [Option<TimeOfDay>; 4],
    /// The time of the last ZDA, until a position has come after it.
    zda_time: Option<TimeOfDay>,
    receivers: Receivers,
    /// Whether the last position was a second receiver's, and so are the sentences behind it.
    is_hearing_other: bool,
}

impl Assembler {
    /// The newest epoch, open or closed.
    pub fn current(&self) -> Option<&PartialEpoch> {
        self.current.as_ref()
    }

    pub fn open(&self) -> Option<&PartialEpoch> {
        self.current().filter(|_| !self.is_closed)
    }

    /// Returns the epoch that this sentence shows to be over.
    pub fn add(&mut self, sentence: &Sentence, tally: &mut Tally) -> Option<PartialEpoch> {
        match (sentence.kind, sentence.values.time) {
            (kind, Some(time)) if kind.has_position() => {
                if self.is_followed(sentence, time, tally) {
                    return self.place(sentence, time, tally);
                }
                // The followed receiver may send no date of its own.
                self.note_date(sentence);
            }
            // In NMEA 0183 version 1.5, GLL has no time of its own.
            (Kind::Gll, None) if let Some(time) = self.time_for_gll() => {
                return self.place(sentence, time, tally);
            }
            (kind, None) if kind.has_position() && sentence.values.is_void => {
                // The receiver has lost its time as well as its fix, so later sentences are not
                // part of the open epoch.
                tally.untimed += 1;
                return self.close();
            }
            (kind, None) if kind.has_position() => tally.untimed += 1,
            (Kind::Zda, time) => {
                self.zda_time = time;
                self.note_date(sentence);
            }
            _ if self.is_hearing_other => {}
            _ => self.attach(sentence),
        }
        None
    }

    pub fn close(&mut self) -> Option<PartialEpoch> {
        let partial = self.open().copied();
        self.is_closed = true;
        partial
    }

    /// A live source has fallen silent between two bursts.
    pub fn pause(&mut self) -> Option<PartialEpoch> {
        self.has_paused = true;
        self.early = Default::default();
        self.close()
    }

    /// The source has been silent for so long that the last ZDA no longer tells the time.
    pub fn forget_zda(&mut self) {
        self.zda_time = None;
    }

    /// ZDA may run a second ahead, so it is used only where no other kind has a position.
    fn time_for_gll(&self) -> Option<TimeOfDay> {
        let others = &self.last_times[..Kind::Gll as usize];
        self.zda_time.filter(|_| others.iter().all(Option::is_none))
    }

    fn is_followed(&mut self, sentence: &Sentence, time: TimeOfDay, tally: &mut Tally) -> bool {
        let verdict = self.receivers.judge(sentence, time, tally);
        self.is_hearing_other = verdict == Verdict::Other;
        let Verdict::Returned { is_repeat } = verdict else { return !self.is_hearing_other };
        tally.time_glitches += u64::from(self.close().is_some());
        self.current = None;
        !is_repeat
    }

    fn place(
        &mut self,
        sentence: &Sentence,
        time: TimeOfDay,
        tally: &mut Tally,
    ) -> Option<PartialEpoch> {
        let last_of_kind = self.last_times[sentence.kind as usize].replace(time);
        self.zda_time = None;
        if let Some(partial) = &mut self.current {
            if partial.takes(sentence, time) {
                let kinds = partial.kinds;
                partial.add(sentence);
                tally.repeated += u64::from(partial.kinds == kinds);
                self.has_paused = false;
                return None;
            }
            // Some receivers send one kind of sentence late, after the next epoch has begun. Only
            // its date is used. If its own time has gone back, though, a new log has begun.
            let is_behind = (1..=MAX_SKEW_MS).contains(&partial.time.millis_after(time));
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
        let mut partial = PartialEpoch::new(time);
        partial.nearby_date = self.nearby_date.take();
        partial.add(sentence);
        for early in self.early.iter_mut().filter_map(Option::take) {
            if early.values.time.is_none_or(|its_own| its_own == time) {
                partial.add(&early);
            }
        }
        (self.current, self.is_closed, self.has_paused) = (Some(partial), false, false);
    }

    fn attach(&mut self, sentence: &Sentence) {
        let time = sentence.values.time;
        let is_its_epoch =
            |partial: &&mut PartialEpoch| time.map_or(!self.has_paused, |it| it == partial.time);
        if let Some(partial) = self.current.as_mut().filter(is_its_epoch) {
            partial.add(sentence);
        } else if time.is_some() || self.has_paused {
            self.early[sentence.kind as usize - Kind::Vtg as usize] = Some(*sentence);
        }
    }

    /// Keeps the date of a ZDA or a late sentence, for the epochs around it.
    fn note_date(&mut self, sentence: &Sentence) {
        let values = &sentence.values;
        let Some((date, time)) = values.date.zip(values.time).filter(|_| !values.is_void) else {
            return;
        };
        self.nearby_date = Some(time.on(date));
        let Some(partial) = &mut self.current else { return };
        if partial.time == time {
            partial.kinds.insert(sentence);
        }
        if partial.time.millis_after(time).abs() <= MAX_SKEW_MS {
            partial.nearby_date = self.nearby_date;
        }
    }
}

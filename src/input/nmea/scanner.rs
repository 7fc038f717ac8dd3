//! Turns bytes into the sentences that can be trusted, and counts the others.

use std::collections::VecDeque;

use super::Tally;
use super::frame::{Checksum, Frame, Framer};
use super::sentence::{Kind, Parser, Sentence};
use super::time_check::TimeCheck;

/// This many sentences in a row without a checksum show a source that sends none.
const UNCHECKED_IN_A_ROW: usize = 8;

/// Whether the source sends checksums. If it does, a sentence without one is damaged.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
enum Checksums {
    #[default]
    Unknown,
    Sent,
    NotSent,
}

#[derive(Debug, Default)]
pub(super) struct Scanner {
    framer: Framer,
    filter: ChecksumFilter,
    times: TimeCheck,
    /// Whether the input pauses after the bytes that are there.
    is_pausing: bool,
}

impl Scanner {
    pub fn new(ignore_checksums: bool) -> Self {
        Self {
            filter: ChecksumFilter { ignore_checksums, ..ChecksumFilter::default() },
            ..Self::default()
        }
    }

    pub fn push(&mut self, bytes: &[u8], tally: &mut Tally) {
        tally.bytes += bytes.len() as u64;
        self.framer.push(bytes);
    }

    pub fn next(&mut self, tally: &mut Tally) -> Option<Sentence> {
        loop {
            if self.times.has_ready() {
                return self.times.pop();
            }
            let sentence = self.next_sound(tally);
            match &sentence {
                Some(sound) if self.times.admit(sound, tally) => return sentence,
                Some(_) => {}
                None if std::mem::take(&mut self.is_pausing) => self.times.flush(tally),
                None => return None,
            }
        }
    }

    #[inline]
    fn next_sound(&mut self, tally: &mut Tally) -> Option<Sentence> {
        loop {
            if self.filter.checksums == Checksums::NotSent
                && let Some(sentence) = self.filter.held.pop_front()
            {
                return Some(sentence);
            }
            let Some(frame) = self.framer.next() else {
                tally.binary_bytes += std::mem::take(&mut self.framer.binary_bytes);
                return None;
            };
            if let Some(sentence) = self.filter.admit(frame, tally) {
                return Some(sentence);
            }
        }
    }

    pub fn is_in_sentence(&self) -> bool {
        self.framer.is_in_sentence()
    }

    /// The input has paused, so decide now on the sentences that wait.
    pub fn flush(&mut self) {
        self.is_pausing = true;
        if !self.filter.held.is_empty() {
            self.filter.checksums = Checksums::NotSent;
        }
    }

    /// Whether sentences wait for [`Self::flush`].
    pub fn has_pending(&self) -> bool {
        !self.filter.held.is_empty() || self.times.has_pending()
    }

    /// The input is over, perhaps in the middle of a line.
    pub fn end_line(&mut self) {
        self.framer.push(b"\n");
    }
}

#[derive(Debug, Default)]
struct ChecksumFilter {
    ignore_checksums: bool,
    checksums: Checksums,
    /// Sentences without a checksum, while it is unknown whether they should have one.
    held: VecDeque<Sentence>,
    parser: Parser,
}

impl ChecksumFilter {
    fn admit(&mut self, frame: Frame, tally: &mut Tally) -> Option<Sentence> {
        let Some(kind) = Kind::of(frame.body) else {
            tally.sentences += u64::from(frame.checksum == Checksum::Right);
            return None;
        };
        tally.sentences += 1;
        match frame.checksum {
            Checksum::Cut => tally.cut_short += 1,
            Checksum::Absent if !kind.is_whole(frame.body) => tally.cut_short += 1,
            _ if self.ignore_checksums => return self.parse(kind, frame, tally),
            Checksum::Absent if self.checksums == Checksums::Sent => tally.missing_checksums += 1,
            Checksum::Absent => {
                let sentence = self.parse(kind, frame, tally)?;
                self.held.push_back(sentence);
                if self.held.len() == UNCHECKED_IN_A_ROW {
                    self.checksums = Checksums::NotSent;
                }
            }
            Checksum::Wrong => {
                self.saw_checksum(tally);
                tally.wrong_checksums += 1;
            }
            Checksum::Right => {
                self.saw_checksum(tally);
                return self.parse(kind, frame, tally);
            }
        }
        None
    }

    fn saw_checksum(&mut self, tally: &mut Tally) {
        self.checksums = Checksums::Sent;
        tally.missing_checksums += self.held.len() as u64;
        self.held.clear();
    }

    fn parse(&mut self, kind: Kind, frame: Frame, tally: &mut Tally) -> Option<Sentence> {
        let sentence = self.parser.parse(kind, frame.body);
        tally.corrupt += u64::from(sentence.is_none());
        sentence
    }
}

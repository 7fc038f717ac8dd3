//! Decodes a live receiver, where a fix cannot wait for the next epoch.

use std::collections::VecDeque;
use std::time::Duration;

use super::assembler::Assembler;
use super::dating::{DateResolver, Fallback};
use super::partial_epoch::{Kinds, PartialEpoch};
use super::scanner::Scanner;
use super::sentence::Sentence;
use super::{NOT_BEFORE, Options, Tally};
use crate::model::{Fix, Timestamp};

/// This long without a byte ends a burst.
const SILENCE: Duration = Duration::from_millis(250);
/// The same, once a source has been seen to pause in the middle of an epoch.
const LONG_SILENCE: Duration = Duration::from_millis(800);
/// However busy the line, an epoch closes this long after it began. At 4800 baud one can take 2 s.
const MAX_EPOCH: Duration = Duration::from_millis(2500);
/// The cycle is every kind of sentence in this many epochs, since some come only now and then.
const CYCLE_EPOCHS: usize = 32;
/// The first epoch heard may lack its start, so it takes two to know the cycle.
const EPOCHS_TO_LEARN: usize = 2;
/// How many epochs of one burst may wait for the receiver's first date.
const MAX_UNDATED: usize = 20;
/// After a longer silence the date is moved on, since midnight may have passed unseen.
const LONG_GAP: Duration = Duration::from_secs(3600);

/// Turns the NMEA 0183 bytes of a live receiver into fixes. It does no I/O and reads no clock.
///
/// `uptime` is any monotonic time. After each [`push`](Self::push), and at each
/// [`deadline`](Self::deadline), call [`poll_fix`](Self::poll_fix) until it gives `None`.
/// Dates before 2026 are taken for a GPS week rollover, and move forward by whole 1024 weeks. An
/// epoch whose time jumps waits for the next, and gives no fix if the time comes straight back.
///
/// ```
/// use std::time::Duration;
///
/// let mut decoder = mcloc::Decoder::new();
/// let sentence = b"$GNRMC,120000.00,A,4807.0380,N,01131.0000,E,0.0,,010326,,,A*69\r\n";
/// decoder.push(Duration::ZERO, sentence);
/// let after_silence = decoder.deadline().unwrap();
/// let fix = decoder.poll_fix(after_silence).unwrap();
/// assert_eq!(fix.time.to_string(), "2026-03-01T12:00:00.000Z");
/// ```
#[derive(Debug)]
pub struct Decoder {
    options: Options,
    scanner: Scanner,
    assembler: Assembler,
    dates: DateResolver,
    tally: Tally,
    /// The kinds of sentence in the last epochs.
    cycle: VecDeque<Kinds>,
    silence: Duration,
    last_byte: Duration,
    /// When the newest epoch began.
    epoch_start: Duration,
    /// Whether no sentence has come since the last silence.
    is_paused: bool,
}

impl Default for Decoder {
    fn default() -> Self {
        Self::new()
    }
}

impl Decoder {
    /// A decoder that has heard nothing yet.
    pub fn new() -> Self {
        Self::with(Options::default())
    }

    pub(crate) fn with(mut options: Options) -> Self {
        options.not_before.get_or_insert(NOT_BEFORE);
        Self {
            options,
            scanner: Scanner::new(options.ignore_checksums),
            assembler: Assembler::default(),
            dates: DateResolver::new(&options, MAX_UNDATED),
            tally: Tally::default(),
            cycle: VecDeque::new(),
            silence: SILENCE,
            last_byte: Duration::ZERO,
            epoch_start: Duration::ZERO,
            is_paused: false,
        }
    }

    /// Tells the time of the system clock, which dates the fixes of a receiver that sends neither
    /// RMC nor ZDA, and tells a week rollover from a cold start. A clock that is plainly not set is
    /// ignored.
    pub fn set_clock(&mut self, now: Timestamp) {
        let clock = (now >= NOT_BEFORE).then_some(now);
        self.dates.rollover.clock = clock;
        if self.options.date.is_none() {
            self.dates.fallback = clock.map(Fallback::Clock);
        }
    }

    /// Takes the bytes that came at `uptime`, cut anywhere.
    pub fn push(&mut self, uptime: Duration, bytes: &[u8]) {
        if bytes.is_empty() {
            return;
        }
        // A complete epoch is closed without a deadline, so the silence after it is noticed only
        // now.
        let was_silent = uptime.saturating_sub(self.last_byte) >= self.silence;
        if was_silent && self.deadline().is_none() && self.assembler.current().is_some() {
            self.pause();
        }
        if uptime.saturating_sub(self.last_byte) > MAX_EPOCH {
            self.assembler.forget_zda();
        }
        (self.last_byte, self.dates.uptime) = (uptime, uptime);
        self.scanner.push(bytes, &mut self.tally);
        self.scan();
    }

    /// The next fix that is whole at `uptime`.
    pub fn poll_fix(&mut self, uptime: Duration) -> Option<Fix> {
        if self.deadline().is_some_and(|deadline| deadline <= uptime) {
            self.pause();
        }
        std::iter::from_fn(|| self.dates.pop()).find_map(|epoch| epoch.fix)
    }

    /// When to call [`poll_fix`](Self::poll_fix) if no more bytes come; `None` if nothing waits.
    pub fn deadline(&self) -> Option<Duration> {
        let silence = if self.scanner.is_in_sentence() { MAX_EPOCH } else { self.silence };
        let quiet = self.last_byte.saturating_add(silence);
        if self.assembler.open().is_some() {
            return Some(quiet.min(self.epoch_start.saturating_add(MAX_EPOCH)));
        }
        (self.scanner.has_pending() || self.dates.has_pending()).then_some(quiet)
    }

    /// The stream broke. What comes next may be another receiver, so only the date is kept.
    pub(crate) fn handle_disconnect(&mut self) {
        self.scanner.end_line();
        self.scan();
        self.pause();
        self.dates.finish(&mut self.tally);
        self.scanner = Scanner::new(self.options.ignore_checksums);
        self.cycle.clear();
    }

    pub(crate) fn tally(&self) -> &Tally {
        &self.tally
    }

    fn pause(&mut self) {
        self.scanner.flush();
        self.scan();
        let over = self.assembler.pause();
        self.date(over);
        self.dates.flush(&mut self.tally);
        self.is_paused = true;
    }

    fn scan(&mut self) {
        while let Some(sentence) = self.scanner.next(&mut self.tally) {
            self.add(&sentence);
        }
    }

    fn add(&mut self, sentence: &Sentence) {
        let (epochs, kinds) = (self.assembler.epochs, self.assembler.current().map(|it| it.kinds));
        let over = self.assembler.add(sentence, &mut self.tally);
        self.date(over);
        let Some(&partial) = self.assembler.current() else { return };
        if self.assembler.epochs > epochs {
            self.begin_epoch(kinds);
        } else if self.is_paused && kinds != Some(partial.kinds) {
            self.silence = LONG_SILENCE;
        }
        self.is_paused = false;
        if self.is_whole(&partial) {
            let over = self.assembler.close();
            self.date(over);
        }
    }

    fn begin_epoch(&mut self, last_kinds: Option<Kinds>) {
        if self.cycle.len() == CYCLE_EPOCHS {
            self.cycle.pop_front();
        }
        self.cycle.extend(last_kinds);
        let absence = self.last_byte.saturating_sub(self.epoch_start);
        if absence > LONG_GAP {
            self.dates.skip(absence);
        }
        self.epoch_start = self.last_byte;
    }

    /// An epoch without a fix is not closed early, since another talker may still bring one.
    fn is_whole(&self, partial: &PartialEpoch) -> bool {
        let with_cycle = self.cycle.iter().fold(partial.kinds, |all, &kinds| all.union(kinds));
        self.cycle.len() >= EPOCHS_TO_LEARN && with_cycle == partial.kinds && partial.has_fix()
    }

    fn date(&mut self, partial: Option<PartialEpoch>) {
        if let Some(partial) = partial {
            self.dates.push(partial, &mut self.tally);
        }
    }
}

//! Reads a log of NMEA, where an epoch can wait for the next, and for the log's first date.

use std::io::{self, Read};

use super::assembler::Assembler;
use super::dated::Dated;
use super::dating::DateResolver;
use super::scanner::Scanner;
use super::{Epoch, Options, Tally};
use crate::input::recording::{Input, LogClock};

const CHUNK_BYTES: usize = 64 << 10;
/// How many epochs may wait for a log's first date.
const MAX_UNDATED: usize = 10_000;
/// With a date to fall back on, a pipe's first fixes should not wait long.
const MAX_UNDATED_WITH_FALLBACK: usize = 100;

pub(in crate::input) struct NmeaLog {
    /// `None` after its end.
    input: Option<Input>,
    /// A read error, which waits until the epochs before it have been given out.
    error: Option<io::Error>,
    chunk: Vec<u8>,
    scanner: Scanner,
    assembler: Assembler,
    dates: DateResolver,
    last: Option<Dated>,
    clock: LogClock,
}

impl NmeaLog {
    pub fn new(input: Input, options: Options) -> Self {
        let max_undated = options.date.map_or(MAX_UNDATED, |_| MAX_UNDATED_WITH_FALLBACK);
        Self {
            input: Some(input),
            error: None,
            chunk: vec![0; CHUNK_BYTES],
            scanner: Scanner::new(options.ignore_checksums),
            assembler: Assembler::default(),
            dates: DateResolver::new(&options, max_undated),
            last: None,
            clock: LogClock::default(),
        }
    }

    pub fn next(&mut self, tally: &mut Tally) -> io::Result<Option<Epoch>> {
        loop {
            if let Some(dated) = self.dates.pop() {
                return Ok(Some(self.place(dated, tally)));
            }
            if self.scan(tally) {
                continue;
            }
            let Some(input) = &mut self.input else {
                return self.error.take().map_or(Ok(None), Err);
            };
            match input.read(&mut self.chunk) {
                Ok(length @ 1..) => self.scanner.push(&self.chunk[..length], tally),
                end => self.end(end.err(), tally),
            }
        }
    }

    /// Whether the bytes read so far hold no further epoch.
    pub fn needs_input(&mut self, tally: &mut Tally) -> bool {
        while !self.dates.has_dated() {
            if !self.scan(tally) {
                return true;
            }
        }
        false
    }

    fn place(&mut self, dated: Dated, tally: &mut Tally) -> Epoch {
        let last = self.last.replace(dated);
        let step_ms = last.map(|last| dated.time_of_day.millis_after(last.time_of_day));
        let offset = self.clock.advance(dated.time, step_ms, tally);
        Epoch { offset, time: dated.time, fix: dated.fix }
    }

    /// Takes in sentences up to the end of an epoch. False if the bytes ran out first.
    fn scan(&mut self, tally: &mut Tally) -> bool {
        while let Some(sentence) = self.scanner.next(tally) {
            if let Some(partial) = self.assembler.add(&sentence, tally) {
                self.dates.push(partial, tally);
                return true;
            }
        }
        false
    }

    fn end(&mut self, error: Option<io::Error>, tally: &mut Tally) {
        (self.input, self.error) = (None, error);
        self.scanner.end_line();
        while self.scan(tally) {}
        self.scanner.flush();
        while self.scan(tally) {}
        if let Some(partial) = self.assembler.close() {
            self.dates.push(partial, tally);
        }
        self.dates.finish(tally);
    }
}

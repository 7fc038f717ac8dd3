//! Reads a log, in constant memory.

use std::fs::File;
use std::io::{self, Read};
use std::mem;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use super::assembler::Assembler;
use super::dating::DateResolver;
use super::encoding::{self, Input};
use super::log_clock::LogClock;
use super::scanner::Scanner;
use super::{Cause, Epoch, Options, Tally};

const CHUNK_BYTES: usize = 64 << 10;
/// How many epochs may wait for a log's first date.
const MAX_UNDATED: usize = 10_000;
/// With a date to fall back on, a pipe's first fixes should not wait long.
const MAX_UNDATED_WITH_FALLBACK: usize = 100;

#[derive(Debug, thiserror::Error)]
pub(crate) enum LogError {
    #[error("cannot open {name}: {error}")]
    Open { name: String, error: io::Error },
    #[error("cannot read {name}: {error}")]
    Read { name: String, error: io::Error },
    #[error("no fix in {name}: {cause}")]
    NoFix { name: String, cause: Cause },
}

impl LogError {
    /// Whether the command line is at fault, and not the log.
    pub fn is_usage(&self) -> bool {
        matches!(self, Self::NoFix { cause: Cause::NoDate | Cause::NoSoundDate, .. })
    }
}

enum State {
    /// The encoding is not yet known.
    Fresh(Input),
    Reading(Input),
    /// The error comes after the epochs that were read before it.
    Over(Option<LogError>),
}

/// Every epoch of a log, in its order. A log without any fix ends with an error.
pub(crate) struct LogReader {
    name: String,
    state: State,
    chunk: Vec<u8>,
    raw_bytes: Arc<AtomicU64>,
    size: Option<u64>,
    scanner: Scanner,
    assembler: Assembler,
    dates: DateResolver,
    log_clock: LogClock,
    tally: Tally,
}

impl LogReader {
    /// `-` is standard input.
    pub fn open(path: &Path, options: Options) -> Result<Self, LogError> {
        if path == Path::new("-") {
            return Ok(Self { name: "standard input".into(), ..Self::new(io::stdin(), options) });
        }
        let name = path.display().to_string();
        match File::open(path).and_then(|file| Ok((file.metadata()?, file))) {
            Ok((metadata, file)) => {
                let size = metadata.is_file().then_some(metadata.len());
                Ok(Self { name, size, ..Self::new(file, options) })
            }
            Err(error) => Err(LogError::Open { name, error }),
        }
    }

    pub fn new(input: impl Read + Send + 'static, options: Options) -> Self {
        let raw_bytes = Arc::default();
        let max_undated = options.date.map_or(MAX_UNDATED, |_| MAX_UNDATED_WITH_FALLBACK);
        Self {
            name: "the log".into(),
            state: State::Fresh(Box::new(Counted { input, bytes: Arc::clone(&raw_bytes) })),
            chunk: vec![0; CHUNK_BYTES],
            raw_bytes,
            size: None,
            scanner: Scanner::new(options.ignore_checksums),
            assembler: Assembler::default(),
            dates: DateResolver::new(&options, max_undated),
            log_clock: LogClock::default(),
            tally: Tally::default(),
        }
    }

    /// The bytes read before any unpacking, and the size of a regular file.
    pub fn progress(&self) -> (u64, Option<u64>) {
        (self.raw_bytes.load(Ordering::Relaxed), self.size)
    }

    pub fn tally(&self) -> &Tally {
        &self.tally
    }

    /// The error that the log will end with for lack of a date, unless one is still to come.
    pub fn lack_of_date(&self) -> Option<LogError> {
        let cause = self.tally.cause_since(&Tally::default())?;
        Some(LogError::NoFix { name: self.name.clone(), cause }).filter(LogError::is_usage)
    }

    /// Whether the next epoch has yet to be read from a pipe or a device.
    pub fn may_block(&mut self) -> bool {
        while self.size.is_none() && !self.dates.has_dated() {
            if !self.scan() {
                return true;
            }
        }
        false
    }

    /// Takes in sentences up to the end of an epoch. False if the bytes ran out first.
    fn scan(&mut self) -> bool {
        while let Some(sentence) = self.scanner.next(&mut self.tally) {
            if let Some(partial) = self.assembler.add(&sentence, &mut self.tally) {
                self.dates.push(partial, &mut self.tally);
                return true;
            }
        }
        false
    }

    fn read(&mut self, mut input: Input) -> State {
        match input.read(&mut self.chunk) {
            Ok(0) => return self.end(None),
            Ok(length) => self.scanner.push(&self.chunk[..length], &mut self.tally),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            // A logger that lost power leaves its gzip stream cut, as it would its last line.
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
                tracing::warn!("{} is cut short: {error}", self.name);
                return self.end(None);
            }
            Err(error) => return self.end(Some(error)),
        }
        State::Reading(input)
    }

    fn end(&mut self, error: Option<io::Error>) -> State {
        self.scanner.end_line();
        while self.scan() {}
        self.scanner.flush();
        while self.scan() {}
        if let Some(partial) = self.assembler.close() {
            self.dates.push(partial, &mut self.tally);
        }
        self.dates.finish(&mut self.tally);
        let name = self.name.clone();
        State::Over(match (error, self.tally.cause_since(&Tally::default())) {
            (Some(error), _) => Some(LogError::Read { name, error }),
            (None, cause) => cause.map(|cause| LogError::NoFix { name, cause }),
        })
    }
}

impl Iterator for LogReader {
    type Item = Result<Epoch, LogError>;

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            if let Some(dated) = self.dates.pop() {
                return Some(Ok(self.log_clock.place(dated, &mut self.tally)));
            }
            if self.scan() {
                continue;
            }
            self.state = match mem::replace(&mut self.state, State::Over(None)) {
                State::Fresh(raw) => match encoding::plain(raw) {
                    Ok(input) => State::Reading(input),
                    Err(error) => self.end(Some(error)),
                },
                State::Reading(input) => self.read(input),
                State::Over(error) => return error.map(Err),
            };
        }
    }
}

struct Counted<R> {
    input: R,
    bytes: Arc<AtomicU64>,
}

impl<R: Read> Read for Counted<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.input.read(buffer)?;
        self.bytes.fetch_add(length as u64, Ordering::Relaxed);
        Ok(length)
    }
}

//! Reads a log, NMEA or GPX, in constant memory.

mod encoding;
mod format;

use std::fs::File;
use std::io::{self, Read};
use std::mem;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

pub(super) use format::Format;

use super::gpx::{GpxError, GpxLog, TrackSpeed};
use super::nmea::{self, Epoch, NmeaLog};
use super::recording::Input;
use super::tally::{Cause, Tally};

#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct LogOptions {
    /// The `date` and `not_before` of these options hold for GPX too.
    pub nmea: nmea::Options,
    pub track_speed: Option<TrackSpeed>,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum LogError {
    #[error("cannot open {name}: {error}")]
    Open { name: String, error: io::Error },
    #[error("cannot read {name}: {error}")]
    Read { name: String, error: io::Error },
    #[error("{name}, line {line}: {reason}")]
    BadGpx { name: String, line: u64, reason: String },
    #[error("no fix in {name}: {cause}")]
    NoFix { name: String, cause: Cause },
}

impl LogError {
    /// Whether the command line is at fault, and not the log.
    pub fn is_usage(&self) -> bool {
        use Cause::{NoDate, NoSoundDate, NoTimes};
        matches!(self, Self::NoFix { cause: NoDate | NoSoundDate | NoTimes, .. })
    }
}

enum State {
    /// The encoding and the format are not yet known.
    Fresh(Input),
    Nmea(Box<NmeaLog>),
    Gpx(Box<GpxLog>),
    Over,
}

/// Every epoch of a log, in its order. An error comes after the epochs that were read before it,
/// and a log without any fix ends with one.
pub(crate) struct LogReader {
    name: String,
    options: LogOptions,
    state: State,
    raw_bytes: Arc<AtomicU64>,
    size: Option<u64>,
    tally: Tally,
}

impl LogReader {
    /// `-` is standard input.
    pub fn open(path: &Path, options: LogOptions) -> Result<Self, LogError> {
        if path == Path::new("-") {
            return Ok(Self::new("standard input", io::stdin(), options));
        }
        let name = path.display().to_string();
        match File::open(path).and_then(|file| Ok((file.metadata()?, file))) {
            Ok((metadata, file)) => {
                let size = metadata.is_file().then_some(metadata.len());
                Ok(Self { size, ..Self::new(&name, file, options) })
            }
            Err(error) => Err(LogError::Open { name, error }),
        }
    }

    pub fn new(name: &str, input: impl Read + Send + 'static, options: LogOptions) -> Self {
        let raw_bytes = Arc::default();
        Self {
            name: name.into(),
            options,
            state: State::Fresh(Box::new(Counted { input, bytes: Arc::clone(&raw_bytes) })),
            raw_bytes,
            size: None,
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
        self.lack_of_fixes().filter(LogError::is_usage)
    }

    /// Whether the next epoch has yet to be read from a pipe or a device.
    pub fn may_block(&mut self) -> bool {
        self.size.is_none()
            && match &mut self.state {
                State::Nmea(log) => log.needs_input(&mut self.tally),
                State::Gpx(log) => log.needs_input(),
                State::Fresh(_) | State::Over => true,
            }
    }

    /// The error that playing the log would end with. NMEA has none after its first fix, and
    /// is read no further.
    pub fn check(mut self) -> Result<(), LogError> {
        while let Some(epoch) = self.next() {
            if epoch?.fix.is_some() && matches!(self.state, State::Nmea(_)) {
                break;
            }
        }
        Ok(())
    }

    fn read(&mut self) -> Result<Option<Epoch>, LogError> {
        let name = || self.name.clone();
        let unreadable = |error| LogError::Read { name: name(), error };
        if let State::Fresh(raw) = &mut self.state {
            let raw = mem::replace(raw, Box::new(io::empty()));
            self.state = begin(raw, &self.name, self.options).map_err(unreadable)?;
        }
        let epoch = match &mut self.state {
            State::Nmea(log) => log.next(&mut self.tally).map_err(unreadable)?,
            State::Gpx(log) => log.next(&mut self.tally).map_err(|error| match error {
                GpxError::Read(error) => unreadable(error),
                GpxError::Bad { line, reason } => LogError::BadGpx { name: name(), line, reason },
                GpxError::NoFix(cause) => LogError::NoFix { name: name(), cause },
            })?,
            State::Fresh(_) | State::Over => return Ok(None),
        };
        match epoch {
            None => self.lack_of_fixes().map_or(Ok(None), Err),
            epoch => Ok(epoch),
        }
    }

    /// The GPX reader has causes of its own.
    fn lack_of_fixes(&self) -> Option<LogError> {
        let State::Nmea(_) = self.state else { return None };
        let cause = match self.tally.cause_since(&Tally::default())? {
            Cause::NotNmea => Cause::UnknownFormat,
            cause => cause,
        };
        Some(LogError::NoFix { name: self.name.clone(), cause })
    }
}

fn begin(raw: Input, name: &str, options: LogOptions) -> io::Result<State> {
    let input = Box::new(UpToCut { input: Some(encoding::plain(raw)?), name: name.into() });
    Ok(match Format::detect(input)? {
        (Format::Nmea, input) => State::Nmea(NmeaLog::new(input, options.nmea).into()),
        (Format::Gpx, input) => {
            State::Gpx(GpxLog::new(name, input, options.nmea, options.track_speed).into())
        }
    })
}

impl Iterator for LogReader {
    type Item = Result<Epoch, LogError>;

    fn next(&mut self) -> Option<Self::Item> {
        let next = self.read().transpose();
        if !matches!(next, Some(Ok(_))) {
            self.state = State::Over;
        }
        next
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

/// Ends where a gzip stream is cut, as a logger that lost power leaves it. It is never
/// interrupted, and its end is final, even on a terminal.
struct UpToCut {
    input: Option<Input>,
    name: String,
}

impl Read for UpToCut {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while let Some(input) = &mut self.input {
            match input.read(buffer) {
                Ok(0) => self.input = None,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
                    tracing::warn!("{} is cut short: {error}", self.name);
                    self.input = None;
                }
                read => return read,
            }
        }
        Ok(0)
    }
}

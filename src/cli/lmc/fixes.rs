//! `lmc fixes`, and the arguments of every command that reads a log.

use std::io::{self, BufWriter, Write};
use std::path::PathBuf;
use std::sync::mpsc::{self, SyncSender};
use std::{mem, thread};

use super::Failure;
use crate::agent::{FixFilter, Jump, TimedFix};
use crate::input::gpx::TrackSpeed;
use crate::input::log::{LogError, LogOptions, LogReader};
use crate::input::nmea::{self, Epoch, Options};
use crate::model::Timestamp;
use crate::support::export::{Format, Point, TrackWriter};

const OUTPUT_BUFFER_BYTES: usize = 64 << 10;
const BATCH_FIXES: usize = 256;
const BATCHES_AHEAD: usize = 4;

/// Print the fixes in a receiver's log or a GPX file
#[derive(clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    input: LogArgs,
    /// How to write the fixes
    #[arg(long, value_enum, default_value_t, ignore_case = true)]
    format: Format,
    /// Print only the fixes that the agent would hold back as impossible jumps, and count them
    #[arg(long)]
    held_back: bool,
}

#[derive(clap::Args)]
pub(super) struct LogArgs {
    /// An NMEA 0183 log or a GPX file, plain or gzipped; - is standard input
    // The id `log` is the global --log's.
    #[arg(id = "nmea", value_name = "LOG")]
    pub(super) log: PathBuf,
    /// The UTC date of the first epoch, for a log without RMC or ZDA or a GPX track without times
    #[arg(long, value_name = "YYYY-MM-DD", value_parser = nmea::parse_date)]
    date: Option<Timestamp>,
    /// Move earlier dates forward by whole 1024 weeks, to undo a GPS week rollover
    #[arg(long, value_name = "YYYY-MM-DD", value_parser = nmea::parse_date)]
    not_before: Option<Timestamp>,
    /// Read sentences whose checksum is wrong or missing
    #[arg(long)]
    ignore_checksums: bool,
    /// Travel along a GPX track or route at this many km/h, for one that has no times
    #[arg(long, value_name = "KMH")]
    track_speed_kmh: Option<TrackSpeed>,
}

impl LogArgs {
    /// Each flag overrides its part of `defaults`.
    pub(super) fn open(&self, defaults: LogOptions) -> Result<LogReader, Failure> {
        let nmea = Options {
            date: self.date.or(defaults.nmea.date),
            not_before: self.not_before.or(defaults.nmea.not_before),
            ignore_checksums: self.ignore_checksums || defaults.nmea.ignore_checksums,
        };
        let track_speed = self.track_speed_kmh.or(defaults.track_speed);
        Ok(LogReader::open(&self.log, LogOptions { nmea, track_speed })?)
    }
}

impl From<LogError> for Failure {
    fn from(error: LogError) -> Self {
        if error.is_usage() { Self::usage(error) } else { Self::failed(error) }
    }
}

pub(super) fn run(args: Args) -> Result<(), Failure> {
    let mut log = args.input.open(LogOptions::default())?;
    let out = BufWriter::with_capacity(OUTPUT_BUFFER_BYTES, io::stdout().lock());
    let mut filter = args.held_back.then(FixFilter::default);
    let mut track = match filter {
        // Only a report's columns have room for the cause.
        Some(_) => TrackWriter::new(out, args.format),
        None => TrackWriter::of_fixes(out, args.format),
    };
    // Printing is a fifth of the work, so the log is read on meanwhile.
    let (sender, batches) = mpsc::sync_channel(BATCHES_AHEAD);
    let reader = thread::Builder::new().spawn(move || (read(&mut log, sender), log))?;
    for batch in batches {
        for timed in batch {
            let point = Point::from(&timed.fix);
            match filter.as_mut().map(|filter| filter.judge(timed)) {
                None => track.write(&point)?,
                Some(Ok(_)) => {}
                Some(Err(jump)) => {
                    let kind = if jump == Jump::Time { "time-jump" } else { "position-jump" };
                    track.write(&Point { kind: Some(kind), ..point })?;
                }
            }
        }
        track.flush()?;
    }
    let (outcome, log) = reader.join().expect("the reader does not panic");
    if log.tally().fixes > 0 {
        track.finish()?;
    }
    if log.tally().sentences + log.tally().points > 0 {
        // The fixes are out; a closed standard error does not undo that.
        let _ = writeln!(io::stderr(), "{}", log.tally());
        if let Some(filter) = filter {
            let _ = writeln!(io::stderr(), "held back: {}", filter.counts());
        }
    }
    Ok(outcome?)
}

/// Sends the fixes, up to the log's end or its error.
fn read(log: &mut LogReader, batches: SyncSender<Vec<TimedFix>>) -> Result<(), LogError> {
    let (mut batch, mut outcome) = (Vec::new(), Ok(()));
    while let Some(epoch) = log.next() {
        match epoch {
            Ok(Epoch { fix, offset, .. }) => {
                batch.extend(fix.map(|fix| TimedFix { fix, at: offset }));
            }
            Err(error) => outcome = Err(error),
        }
        // A pipe may be a live receiver, whose reader wants each fix as it comes.
        let is_due = batch.len() == BATCH_FIXES || log.may_block();
        if is_due && batches.send(mem::take(&mut batch)).is_err() {
            break;
        }
    }
    // If nobody takes it, printing has failed, and that is the error to tell.
    let _ = batches.send(batch);
    outcome
}

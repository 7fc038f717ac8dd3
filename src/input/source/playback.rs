//! Plays a log, once or in a loop.

use std::path::PathBuf;
use std::time::Duration;

use tracing::info;

use super::{GnssConfig, Reading, ReadingSender};
use crate::input::log::{LogError, LogOptions, LogReader};
use crate::input::nmea::{Cause, Epoch, Tally};
use crate::input::recording::Input;
use crate::model::{Fix, Timestamp};
use crate::support::system;

/// The time from the log's last epoch to its first, when it loops.
const LOOP_GAP: Duration = Duration::from_secs(1);
/// The tally goes out once in this many epochs.
const EPOCHS_PER_TALLY: usize = 60;

pub(super) enum Log {
    File(PathBuf),
    /// A pipe can be read only once.
    Pipe(Input),
}

pub(super) enum End {
    Played,
    /// The file is empty or will not open, which may yet change.
    NotReady(String),
}

pub(super) async fn play(log: Log, config: &GnssConfig, sender: &mut ReadingSender) -> End {
    let mut player = Player {
        options: config.log_options(),
        is_looped: config.is_looped,
        dates: match config.as_of_now {
            true => Dates::AsOfNow { began: system::time(), speed: config.speed() },
            false => Dates::AsRecorded,
        },
        sender: sender.clone(),
    };
    let played = tokio::task::spawn_blocking(move || (player.play(log), player.sender)).await;
    // Cancelled only when the runtime stops; a panic is passed on.
    let (end, used) = match played {
        Ok(played) => played,
        Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
        Err(_) => return End::Played,
    };
    *sender = used;
    end
}

struct Player {
    options: LogOptions,
    is_looped: bool,
    dates: Dates,
    sender: ReadingSender,
}

impl Player {
    fn play(&mut self, log: Log) -> End {
        let mut start = Duration::ZERO;
        let path = match log {
            Log::File(path) => path,
            Log::Pipe(input) => {
                let mut log = LogReader::new(&self.sender.name, input, self.options);
                if let Err(error) = self.play_once(&mut log, start) {
                    self.report(Some(error.to_string()), log.tally());
                }
                return End::Played;
            }
        };
        loop {
            let mut log = match LogReader::open(&path, self.options) {
                Ok(log) => log,
                Err(error) => return self.fail(&error, start, &Tally::default()),
            };
            match self.play_once(&mut log, start) {
                Ok(Some(end)) if self.is_looped => start = end + LOOP_GAP,
                Ok(_) => return End::Played,
                Err(error) => return self.fail(&error, start, log.tally()),
            }
        }
    }

    /// Returns the offset of the last epoch, or `None` if nobody listens any more.
    fn play_once(
        &mut self,
        log: &mut LogReader,
        start: Duration,
    ) -> Result<Option<Duration>, LogError> {
        let (mut end, mut count) = (start, 0);
        while let Some(epoch) = log.next() {
            let epoch = self.dates.place(epoch?, start);
            if count % EPOCHS_PER_TALLY == 0 {
                self.report(log.lack_of_date().map(|error| error.to_string()), log.tally());
            }
            if self.sender.readings.blocking_send(Reading::Log(epoch)).is_err() {
                return Ok(None);
            }
            (end, count) = (epoch.offset, count + 1);
        }
        if start.is_zero() {
            info!("{}: {}", self.sender.name, log.tally());
        }
        self.report(None, log.tally());
        Ok(Some(end))
    }

    fn fail(&mut self, error: &LogError, start: Duration, tally: &Tally) -> End {
        match error {
            LogError::Open { .. } | LogError::NoFix { cause: Cause::Empty, .. }
                if start.is_zero() =>
            {
                End::NotReady(error.to_string())
            }
            _ => {
                self.report(Some(error.to_string()), tally);
                End::Played
            }
        }
    }

    fn report(&mut self, problem: Option<String>, tally: &Tally) {
        if let Some(reading) = self.sender.change(problem, tally) {
            // If nobody listens, the next epoch finds that out.
            let _ = self.sender.readings.blocking_send(reading);
        }
    }
}

/// What times the fixes are given.
#[derive(Clone, Copy)]
enum Dates {
    AsRecorded,
    /// The moment at which each is played. A fast log that kept its own pace would run into the
    /// future, and a server would hold its last fix for the newest long after.
    AsOfNow {
        began: Timestamp,
        speed: f64,
    },
}

impl Dates {
    /// `start` is the offset at which this pass through the log begins.
    fn place(self, epoch: Epoch, start: Duration) -> Epoch {
        let offset = epoch.offset + start;
        let moved = |time: Timestamp| match self {
            // Each pass gets later times, or a server would take its fixes for old ones.
            Self::AsRecorded => time + start,
            Self::AsOfNow { speed: f64::INFINITY, .. } => system::time(),
            Self::AsOfNow { began, speed } => {
                let played = Duration::try_from_secs_f64(offset.as_secs_f64() / speed);
                began + played.unwrap_or(Duration::MAX)
            }
        };
        let fix = epoch.fix.map(|fix| Fix { time: moved(fix.time), ..fix });
        Epoch { offset, time: fix.map(|fix| fix.time).or(epoch.time.map(moved)), fix }
    }
}

//! Plays a regular file as a log, once or in a loop.

use std::path::{Path, PathBuf};
use std::time::Duration;

use tracing::info;

use super::{GnssConfig, Reading, ReadingSender};
use crate::input::nmea::{Cause, Epoch, LogError, LogReader, Options, Tally};

/// The time from the log's last epoch to its first, when it loops.
const LOOP_GAP: Duration = Duration::from_secs(1);
/// The tally goes out once in this many epochs.
const EPOCHS_PER_TALLY: usize = 60;

pub(super) enum End {
    Played,
    /// The file is empty or will not open, which may yet change.
    NotReady(String),
}

pub(super) async fn play(path: &Path, config: &GnssConfig, sender: &mut ReadingSender) -> End {
    let mut player = Player {
        path: path.into(),
        options: config.options(),
        is_looped: config.is_looped,
        sender: sender.clone(),
    };
    let played = tokio::task::spawn_blocking(move || (player.play(), player.sender)).await;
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
    path: PathBuf,
    options: Options,
    is_looped: bool,
    sender: ReadingSender,
}

impl Player {
    fn play(&mut self) -> End {
        let mut start = Duration::ZERO;
        loop {
            let mut log = match LogReader::open(&self.path, self.options) {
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
            let epoch = delayed(epoch?, start);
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

/// Each pass of a looped log gets later times, or a server would take its fixes for old ones.
fn delayed(mut epoch: Epoch, delay: Duration) -> Epoch {
    epoch.offset += delay;
    epoch.time = epoch.time.map(|time| time + delay);
    if let Some(fix) = &mut epoch.fix {
        fix.time = fix.time + delay;
    }
    epoch
}

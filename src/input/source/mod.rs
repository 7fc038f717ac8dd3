//! Reads the receiver for a running agent, and keeps reading whatever happens to it.

mod baud;
mod config;
mod live;
mod playback;
mod port;
#[cfg(test)]
pub(crate) mod tests;
mod udp;

use std::time::Duration;

pub(crate) use config::GnssConfig;
use config::Source;
use playback::Log;
use port::Port;
use tokio::sync::mpsc;
use tracing::{info, warn};

use crate::input::nmea::{Epoch, Tally};
use crate::model::Fix;
use crate::support::backoff::Backoff;

/// A full queue holds the source back, so a fast one loses nothing.
const QUEUE: usize = 256;

#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Reading {
    Live(Fix),
    /// Sent as fast as it is read. The driver plays it at its offset.
    Log(Epoch),
    /// Nothing more will come.
    LogEnded,
    Health(Health),
}

#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Health {
    /// Why there are no fixes, in plain words. The problem has been logged.
    pub problem: Option<String>,
    pub tally: Tally,
}

/// Reads until the returned end is dropped. The channel never closes before that.
pub(crate) fn spawn(config: GnssConfig) -> mpsc::Receiver<Reading> {
    let (readings, receiver) = mpsc::channel(QUEUE);
    tokio::spawn(async move {
        let reading = read(&config, ReadingSender::new(readings.clone(), &config.source));
        tokio::select! {
            () = readings.closed() => {}
            () = reading => readings.closed().await,
        }
    });
    receiver
}

/// What came of opening a source and listening to it.
enum Outcome {
    /// The source must be opened again, for this reason.
    Problem(String),
    /// The source is a log, which has yet to be played.
    Log(Log),
}

async fn read(config: &GnssConfig, mut sender: ReadingSender) {
    let mut live = live::Live::new(config);
    let mut backoff = reopen_backoff();
    loop {
        let outcome = match &config.source {
            Source::Path(path) if path.is_file() => Outcome::Log(Log::File(path.clone())),
            source => match Port::open(config, live.baud()).await {
                Ok(port) => {
                    let sentences = live.tally().sentences;
                    let outcome = live.listen(port, &mut sender).await;
                    if live.tally().sentences > sentences {
                        backoff.reset();
                    }
                    outcome
                }
                Err(error) => {
                    Outcome::Problem(format!("cannot open {source}: {}", port::explain(&error)))
                }
            },
        };
        let problem = match outcome {
            Outcome::Problem(problem) => problem,
            Outcome::Log(log) => match playback::play(log, config, &mut sender).await {
                playback::End::Played => return sender.send(Reading::LogEnded).await,
                playback::End::NotReady(problem) => problem,
            },
        };
        sender.report(Some(problem), live.tally()).await;
        if config.source == Source::Stdin {
            return;
        }
        tokio::time::sleep(backoff.next_wait()).await;
    }
}

/// The pause between tries to open a device: short for a loose plug, longer for an absent device.
pub(super) fn reopen_backoff() -> Backoff {
    Backoff::new(Duration::from_millis(100), Duration::from_secs(5)).growing_by(50)
}

/// Sends readings to the agent. A problem is logged when it begins and ends, and not at each try.
#[derive(Clone)]
struct ReadingSender {
    readings: mpsc::Sender<Reading>,
    name: String,
    health: Health,
}

impl ReadingSender {
    fn new(readings: mpsc::Sender<Reading>, source: &Source) -> Self {
        Self { readings, name: source.to_string(), health: Health::default() }
    }

    async fn send(&self, reading: Reading) {
        // With the agent gone, `spawn` is about to drop this task.
        let _ = self.readings.send(reading).await;
    }

    async fn report(&mut self, problem: Option<String>, tally: &Tally) {
        if let Some(reading) = self.change(problem, tally) {
            self.send(reading).await;
        }
    }

    fn change(&mut self, problem: Option<String>, tally: &Tally) -> Option<Reading> {
        match &problem {
            same if *same == self.health.problem && *tally == self.health.tally => return None,
            same if *same == self.health.problem => {}
            Some(problem) => warn!("{problem}"),
            None => info!("{} gives fixes", self.name),
        }
        self.health = Health { problem, tally: tally.clone() };
        Some(Reading::Health(self.health.clone()))
    }
}

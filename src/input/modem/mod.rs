//! Learns the serving cell, and whether there is a network at all, from a modem's AT port.

mod at;
mod dialogue;
#[cfg(test)]
mod tests;

use std::io;
use std::path::PathBuf;
use std::time::Duration;

use dialogue::Dialogue;
use serde::Deserialize;
use serial2_tokio::SerialPort;
use tokio::sync::mpsc;
use tracing::{info, warn};

use crate::input::source::{open_serial, reopen_backoff};
use crate::model::Event;
use crate::support::file::{FileError, TextFile};
use crate::support::system::Stopwatch;

const MIN_POLL: Duration = Duration::from_millis(100);
/// A port that takes no more bytes has hung.
const WRITE_TIMEOUT: Duration = Duration::from_secs(5);

/// The `[modem]` table.
#[derive(Debug, Clone, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub(crate) struct ModemConfig {
    #[serde(alias = "device", alias = "source")]
    port: PathBuf,
    #[serde(default = "default_baud")]
    baud: u32,
    /// How often to ask, in case the modem was reset or sends its news to another port.
    #[serde(default = "default_poll", with = "humantime_serde")]
    poll: Duration,
}

fn default_baud() -> u32 {
    115_200
}

fn default_poll() -> Duration {
    Duration::from_secs(30)
}

impl ModemConfig {
    pub fn check(&mut self, file: &TextFile) -> Result<(), FileError> {
        if self.port.as_os_str().is_empty() {
            return Err(file.fault("modem.port", "is empty; give the path of the AT port"));
        }
        if self.baud == 0 {
            return Err(file.fault("modem.baud", "must be a baud rate such as 115200"));
        }
        if self.poll < MIN_POLL {
            return Err(file.fault("modem.poll", format!("must be at least {MIN_POLL:?}")));
        }
        self.port = file.resolve(&self.port);
        Ok(())
    }
}

/// Never ends. A lost port says nothing of the network, so it sends no event.
pub(crate) async fn run(config: ModemConfig, events: mpsc::Sender<Event>) {
    let mut modem = Modem { config, events, clock: Stopwatch::start(), problem: None };
    let mut backoff = reopen_backoff();
    let mut dialogue = Dialogue::default();
    loop {
        dialogue = Dialogue::new(modem.clock.elapsed(), modem.config.poll, dialogue.reported);
        let Err(error) = modem.talk(&mut dialogue).await;
        let problem = format!("the modem at {}: {error}", modem.config.port.display());
        if modem.problem.as_ref() != Some(&problem) {
            warn!("{problem}");
            modem.problem = Some(problem);
        }
        if dialogue.has_answered() {
            backoff.reset();
        }
        tokio::time::sleep(backoff.next_wait()).await;
    }
}

struct Modem {
    config: ModemConfig,
    events: mpsc::Sender<Event>,
    clock: Stopwatch,
    /// The last problem that was logged, until the modem speaks again.
    problem: Option<String>,
}

impl Modem {
    async fn talk(&mut self, dialogue: &mut Dialogue) -> io::Result<std::convert::Infallible> {
        let port = open_serial(&self.config.port, self.config.baud)?;
        let mut chunk = [0; 512];
        loop {
            self.act(&port, dialogue).await?;
            tokio::select! {
                biased;
                read = port.read(&mut chunk) => match read? {
                    0 => return Err(io::Error::other("it has hung up")),
                    length => dialogue.handle_bytes(self.clock.elapsed(), &chunk[..length]),
                },
                () = self.clock.sleep_until(Some(dialogue.deadline())) => {}
            }
        }
    }

    async fn act(&mut self, port: &SerialPort, dialogue: &mut Dialogue) -> io::Result<()> {
        if let Some(command) = dialogue.poll_command(self.clock.elapsed()) {
            tokio::time::timeout(WRITE_TIMEOUT, port.write_all(command.as_bytes())).await??;
        }
        while let Some(event) = dialogue.poll_event() {
            // Nobody listens only while the agent stops.
            let _ = self.events.send(event).await;
        }
        if dialogue.is_dead() {
            return Err(io::Error::other("it does not answer; is this its AT port and baud rate?"));
        }
        if dialogue.has_answered() && self.problem.take().is_some() {
            info!("the modem at {} answers", self.config.port.display());
        }
        Ok(())
    }
}

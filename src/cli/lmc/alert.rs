//! `lmc event` for an emergency: gets the alert to the agent, and says what becomes of it.

use std::io::{self, Write};
use std::path::Path;
use std::thread::sleep;
use std::time::Duration;

use super::Failure;
use crate::agent::AlertState;
use crate::daemon::control::{Client, ClientError};
use crate::daemon::{AlertProgress, PROTOCOLS};
use crate::model::Emergency;
use crate::support::system::Stopwatch;

/// Without `--wait`, an alert still outlasts a restart of the service, or a deleted socket.
const AGENT_WAIT: Duration = Duration::from_secs(3);
const POLL_INTERVAL: Duration = Duration::from_millis(20);
/// The interval grows to this in a long wait, for the battery's sake.
const MAX_POLL_INTERVAL: Duration = Duration::from_millis(500);
/// Even the shortest wait gives the agent the time to answer.
const MIN_ANSWER_TIMEOUT: Duration = Duration::from_millis(500);

pub(super) struct Alert<'a> {
    socket: &'a Path,
    event: &'a str,
    clock: Stopwatch,
}

impl<'a> Alert<'a> {
    pub fn new(socket: &'a Path, event: &'a str) -> Self {
        Self { socket, event, clock: Stopwatch::start() }
    }

    pub fn raise(&self) -> Result<(), Failure> {
        let (mut agent, is_reported) = loop {
            match self.tell(Client::ANSWER_TIMEOUT) {
                Err(ClientError::Unreachable(_)) if self.clock.elapsed() < AGENT_WAIT => {
                    sleep(POLL_INTERVAL)
                }
                result => break result.map_err(Failure::failed)?,
            }
        };
        if !is_reported {
            say("the alert is stored but not sent, because the server has cancelled reporting");
        } else if let Ok(AlertProgress { obstacle: Some(why), .. }) = agent.follow_alert(None) {
            say(&format!("the alert cannot be sent just now, and the agent keeps trying: {why}"));
        }
        self.warn(&mut agent);
        Ok(())
    }

    /// In doubt the alert is raised again, since two are better than none.
    pub fn raise_and_wait(&self, wait: Duration) -> Result<(), Failure> {
        let (mut ids, mut was_taken) = (None::<Vec<String>>, false);
        loop {
            let timeout = wait.saturating_sub(self.clock.elapsed()).max(MIN_ANSWER_TIMEOUT);
            let progress = match &ids {
                Some(ids) => Client::connect(self.socket, timeout)
                    .and_then(|mut agent| agent.follow_alert(Some(ids))),
                None => match self.tell(timeout).map(|(agent, _)| self.first_progress(agent)) {
                    Ok(Err(ClientError::Refused(why))) if why.starts_with("expected") => {
                        return Err(Failure::failed(
                            "the agent has taken the alert, but is too old to say when a server \
                             acknowledges it; restart the agent after an upgrade",
                        ));
                    }
                    told => told.flatten(),
                },
            };
            let why = match progress {
                Ok(AlertProgress { state: AlertState::Acknowledged, .. }) => return Ok(()),
                Ok(AlertProgress { state: AlertState::Waiting, ids: waiting, obstacle }) => {
                    (ids, was_taken) = (Some(waiting), true);
                    let why = obstacle.unwrap_or_else(|| "the server has yet to answer".into());
                    format!("{why}; the agent keeps trying")
                }
                Ok(AlertProgress { state: AlertState::Unknown, .. }) => {
                    say("the agent has no trace of the alert after a restart");
                    (ids, was_taken) = (None, false);
                    "the agent has lost it; raise it again".into()
                }
                Err(error) if was_taken => format!("{error}; the agent had taken the alert"),
                Err(error) => error.to_string(),
            };
            let left = wait.saturating_sub(self.clock.elapsed());
            if left.is_zero() {
                let (wait, why) = (humantime::format_duration(wait), printable(&why));
                return Err(Failure::failed(format!(
                    "no server has acknowledged the alert within {wait}: {why}"
                )));
            }
            sleep((self.clock.elapsed() / 50).clamp(POLL_INTERVAL, MAX_POLL_INTERVAL).min(left));
        }
    }

    fn first_progress(&self, mut agent: Client) -> Result<AlertProgress, ClientError> {
        agent.follow_alert(None).inspect(|_| self.warn(&mut agent))
    }

    /// Says so if a destination takes the alert and alarms nobody. The alert has been raised by now.
    fn warn(&self, agent: &mut Client) {
        let is_press = self.event == Emergency::Alert.name();
        let Some(Ok(first)) = is_press.then(|| agent.status()) else { return };
        let further = Vec::from_iter(first.further_destinations().map(|(_, snapshot)| snapshot));
        for snapshot in [&first].into_iter().chain(&further) {
            PROTOCOLS.iter().filter_map(|it| it.alert_warning(snapshot)).for_each(say);
        }
    }

    fn tell(&self, timeout: Duration) -> Result<(Client, bool), ClientError> {
        let mut agent = Client::connect(self.socket, timeout)?;
        let is_reported = agent.tell(self.event, &[])?;
        Ok((agent, is_reported))
    }
}

/// With standard error closed, the alert has still been raised.
fn say(text: &str) {
    let _ = writeln!(io::stderr(), "lmc: {}", printable(text));
}

/// A reason may quote the server, whose text must not steer a terminal.
fn printable(text: &str) -> String {
    text.replace(char::is_control, " ")
}

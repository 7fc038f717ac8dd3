//! The end that `lmc`'s other commands use.

use std::io::{self, BufRead, BufReader, ErrorKind, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use serde_json::{Value, json};

use super::file::connect;
use crate::daemon::handle::AlertProgress;
use crate::daemon::snapshot::Snapshot;

#[derive(Debug, thiserror::Error)]
pub(crate) enum ClientError {
    /// The agent has not got the request.
    #[error(transparent)]
    Unreachable(io::Error),
    /// The agent may have carried the request out.
    #[error("the agent did not answer")]
    NoAnswer,
    #[error("{0}")]
    Refused(String),
}

impl From<ClientError> for io::Error {
    fn from(error: ClientError) -> Self {
        match error {
            ClientError::Unreachable(error) => error,
            error => Self::other(error),
        }
    }
}

pub(crate) struct Client(BufReader<UnixStream>);

impl Client {
    pub const ANSWER_TIMEOUT: Duration = Duration::from_secs(30);

    /// `timeout` is for each answer.
    pub fn connect(socket: &Path, timeout: Duration) -> Result<Self, ClientError> {
        let stream = connect(socket).and_then(|it| it.set_read_timeout(Some(timeout)).map(|()| it));
        stream.map(|stream| Self(BufReader::new(stream))).map_err(|error| {
            let (kind, what) = match error.kind() {
                ErrorKind::NotFound | ErrorKind::ConnectionRefused => {
                    (ErrorKind::NotFound, "no agent is running at")
                }
                _ => (ErrorKind::Other, "cannot reach the agent at"),
            };
            let message = format!("{what} {}: {error}", socket.display());
            ClientError::Unreachable(io::Error::new(kind, message))
        })
    }

    /// Gives `false` for an alert that is only stored.
    pub fn tell(&mut self, name: &str, keys: &[(String, String)]) -> Result<bool, ClientError> {
        let keys = keys.iter().map(|(key, value)| (key.as_str(), value.as_str()));
        let answer = self.exchange(&keys.chain([("event", name)]).collect())?;
        Ok(answer["reported"] != false)
    }

    /// Without `ids`, this is about the alert that was last told here. An older agent refuses it.
    pub fn follow_alert(&mut self, ids: Option<&[String]>) -> Result<AlertProgress, ClientError> {
        let mut request = json!({ "command": "alert" });
        ids.into_iter().for_each(|ids| request["ids"] = json!(ids));
        serde_json::from_value(self.exchange(&request)?).map_err(|_| ClientError::NoAnswer)
    }

    pub fn status(&mut self) -> Result<Snapshot, ClientError> {
        let answer = self.exchange(&json!({ "command": "status" }))?;
        serde_json::from_value(answer).map_err(|_| ClientError::NoAnswer)
    }

    fn exchange(&mut self, request: &Value) -> Result<Value, ClientError> {
        // An older agent that refuses the connection says why, and may have closed it by now.
        let written = self.0.get_mut().write_all(format!("{request}\n").as_bytes());
        let mut text = String::new();
        let answer = self.0.read_line(&mut text).ok().and_then(|_| text.parse::<Value>().ok());
        match (answer, written) {
            (Some(answer), _) => match answer["error"].as_str() {
                Some(reason) => Err(ClientError::Refused(reason.into())),
                None => Ok(answer),
            },
            (None, Ok(())) => Err(ClientError::NoAnswer),
            (None, Err(error)) => {
                let error = io::Error::other(format!("the agent closed the connection: {error}"));
                Err(ClientError::Unreachable(error))
            }
        }
    }
}

pub(crate) fn status(socket: &Path) -> io::Result<Snapshot> {
    Ok(serde_json::from_value(status_as_told(socket)?)?)
}

/// Without defaults for what an older agent does not say, such as that no alert waits.
pub(crate) fn status_as_told(socket: &Path) -> io::Result<Value> {
    command(socket, "status")
}

pub(crate) fn flush(socket: &Path) -> io::Result<()> {
    command(socket, "flush").map(drop)
}

fn command(socket: &Path, name: &str) -> io::Result<Value> {
    Ok(Client::connect(socket, Client::ANSWER_TIMEOUT)?.exchange(&json!({ "command": name }))?)
}

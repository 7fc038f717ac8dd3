//! The control socket, both ends: a JSON object a line each way.

use std::fs::{self, DirBuilder, File};
use std::io::{self, BufRead, ErrorKind, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde_json::{Map, Value, json};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};
use tokio::task::JoinSet;
use tracing::{debug, info, warn};

use super::endpoint::StartError;
use super::handle::Handle;
use super::snapshot::Snapshot;
use crate::model::Event;

const MAX_LINE_BYTES: u64 = 16 << 10;
const MAX_CONNECTIONS: usize = 64;
/// A socket's address holds no longer path.
const MAX_PATH_BYTES: usize = 107;
const ANSWER_TIMEOUT: Duration = Duration::from_secs(30);
const RETRY: Duration = Duration::from_secs(1);

/// Gives the task that serves the socket. A disk that is full or read-only must not keep the agent
/// from reporting, so then the task waits until the socket can be made.
pub(super) fn open(
    path: PathBuf,
    agent: Handle,
) -> Result<impl Future<Output = ()> + use<>, StartError> {
    use ErrorKind::{QuotaExceeded, ReadOnlyFilesystem, StorageFull};
    let mut socket = match Socket::bind(&path) {
        Ok(socket) => Some(socket),
        Err(error) if matches!(error.kind(), StorageFull | QuotaExceeded | ReadOnlyFilesystem) => {
            warn!("no events and no status until {} can be made: {error}", path.display());
            None
        }
        Err(error) => return Err(StartError::Listen(path.display().to_string(), error)),
    };
    Ok(async move {
        loop {
            if let Some(socket) = socket {
                return socket.serve(agent).await;
            }
            tokio::time::sleep(RETRY).await;
            socket = Socket::bind(&path).ok().inspect(|_| info!("{} is made", path.display()));
        }
    })
}

/// The listening end. Dropping it removes the socket's file.
struct Socket {
    listener: UnixListener,
    path: PathBuf,
}

impl Socket {
    fn bind(path: &Path) -> io::Result<Self> {
        if let Some(folder) = path.parent() {
            DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
        }
        if let Ok(file) = fs::symlink_metadata(path) {
            if !file.file_type().is_socket() {
                return Err(io::Error::other("a file that is no socket has this name"));
            }
            match connect(path) {
                Ok(_) => return Err(io::Error::other("another agent is listening there")),
                // Left by an agent that was killed.
                Err(error) if error.kind() == ErrorKind::ConnectionRefused => {
                    fs::remove_file(path)?
                }
                Err(error) => return Err(error),
            }
        }
        let listener = with_short_name(path, |name| UnixListener::bind(name))?;
        fs::set_permissions(path, fs::Permissions::from_mode(0o600))?;
        Ok(Self { listener, path: path.into() })
    }

    async fn serve(self, agent: Handle) {
        let mut connections = JoinSet::new();
        loop {
            let mut stream = match self.listener.accept().await {
                Ok((stream, _)) => stream,
                Err(error) => {
                    warn!("cannot accept on the control socket: {error}");
                    tokio::time::sleep(RETRY).await;
                    continue;
                }
            };
            while connections.try_join_next().is_some() {}
            // The file's mode alone would leave a gap between its creation and `chmod`.
            let is_owner = stream
                .peer_cred()
                .is_ok_and(|peer| [0, rustix::process::geteuid().as_raw()].contains(&peer.uid()));
            if is_owner && connections.len() < MAX_CONNECTIONS {
                connections.spawn(serve_connection(stream, agent.clone()));
            } else if is_owner {
                let _ = stream
                    .write_all(&line(&refusal(format!("more than {MAX_CONNECTIONS} connections"))))
                    .await;
            }
        }
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        if let Err(error) = fs::remove_file(&self.path) {
            debug!("cannot remove {}: {error}", self.path.display());
        }
    }
}

async fn serve_connection(stream: UnixStream, agent: Handle) -> io::Result<()> {
    let mut stream = BufReader::new(stream);
    loop {
        let mut request = Vec::new();
        let length =
            (&mut stream).take(MAX_LINE_BYTES).read_until(b'\n', &mut request).await? as u64;
        if length == 0 {
            return Ok(());
        }
        if length == MAX_LINE_BYTES {
            return stream
                .write_all(&line(&refusal(format!("a line is longer than {MAX_LINE_BYTES} bytes"))))
                .await;
        }
        if !request.trim_ascii().is_empty() {
            stream
                .write_all(&line(&answer(&request, &agent).await.unwrap_or_else(refusal)))
                .await?;
        }
    }
}

async fn answer(request: &[u8], agent: &Handle) -> Result<Value, String> {
    let mut members: Map<String, Value> =
        serde_json::from_slice(request).map_err(|error| format!("not a JSON object: {error}"))?;
    let done = |()| json!({ "ok": true });
    let event = members.remove("event").or_else(|| members.remove("do"));
    let answer = match (event, members.get("command").and_then(Value::as_str)) {
        (Some(Value::String(name)), _) => {
            let event = Event::from_members(&name, &members).map_err(|error| error.to_string())?;
            let is_alert = matches!(event, Event::Emergency(_));
            agent.tell(event).await.map(|is_reported| match is_alert {
                true => json!({ "ok": true, "reported": is_reported }),
                false => done(()),
            })
        }
        (None, Some("status")) => agent.snapshot().await.map(|snapshot| json!(snapshot)),
        (None, Some("flush")) => agent.flush().await.map(done),
        _ => return Err(r#"expected {"event": NAME, KEY: VALUE…} or {"command": "status"}"#.into()),
    };
    answer.ok_or("the agent is stopping".into())
}

fn refusal(reason: String) -> Value {
    json!({ "ok": false, "error": reason })
}

fn line(message: &Value) -> Vec<u8> {
    format!("{message}\n").into_bytes()
}

pub(crate) fn status(socket: &Path) -> io::Result<Snapshot> {
    Ok(serde_json::from_value(exchange(socket, &json!({ "command": "status" }))?)?)
}

pub(crate) fn flush(socket: &Path) -> io::Result<()> {
    exchange(socket, &json!({ "command": "flush" })).map(drop)
}

/// Gives `false` for an alert that is only stored.
pub(crate) fn tell(socket: &Path, name: &str, keys: &[(String, String)]) -> io::Result<bool> {
    let keys = keys.iter().map(|(key, value)| (key.as_str(), value.as_str()));
    exchange(socket, &keys.chain([("event", name)]).collect())
        .map(|answer| answer["reported"] != false)
}

fn exchange(socket: &Path, request: &Value) -> io::Result<Value> {
    let mut stream = connect(socket).map_err(|error| {
        let is_absent = matches!(error.kind(), ErrorKind::NotFound | ErrorKind::ConnectionRefused);
        let what = if is_absent { "no agent is running at" } else { "cannot reach the agent at" };
        let kind = if is_absent { ErrorKind::NotFound } else { ErrorKind::Other };
        io::Error::new(kind, format!("{what} {}: {error}", socket.display()))
    })?;
    stream.set_read_timeout(Some(ANSWER_TIMEOUT))?;
    let mut text = String::new();
    // An agent that refuses the connection says why, and may have closed it by now.
    let _ = stream.write_all(&line(request));
    let answer: Value = io::BufReader::new(stream)
        .read_line(&mut text)
        .ok()
        .and_then(|_| serde_json::from_str(&text).ok())
        .ok_or_else(|| io::Error::other("the agent did not answer"))?;
    match answer["error"].as_str() {
        Some(reason) => Err(io::Error::other(reason.to_owned())),
        None => Ok(answer),
    }
}

fn connect(path: &Path) -> io::Result<std::os::unix::net::UnixStream> {
    with_short_name(path, |name| std::os::unix::net::UnixStream::connect(name))
}

/// A path that is too long for a socket's address is reached through its open folder.
fn with_short_name<T>(path: &Path, open: impl FnOnce(&Path) -> io::Result<T>) -> io::Result<T> {
    match (path.parent(), path.file_name()) {
        (Some(folder), Some(name)) if path.as_os_str().len() > MAX_PATH_BYTES => {
            let folder = File::open(folder)?;
            open(&Path::new("/proc/self/fd").join(folder.as_raw_fd().to_string()).join(name))
        }
        _ => open(path),
    }
}

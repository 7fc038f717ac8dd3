//! Accepts connections, keeps room for the button, and keeps the socket's file in place.

use std::collections::VecDeque;
use std::io::ErrorKind;
use std::path::PathBuf;
use std::time::Duration;

use tokio::net::UnixStream;
use tokio::sync::oneshot;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tracing::{info, warn};

use super::connection::{self, MAX_CONNECTIONS};
use super::file::Socket;
use crate::daemon::endpoint::StartError;
use crate::daemon::handle::{Handle, Part};
use crate::daemon::path_watch::PathWatch;

/// Further connections wait in the kernel while this many are open or being read to their end.
const MAX_TASKS: usize = 8 * MAX_CONNECTIONS;
const RETRY: Duration = Duration::from_secs(1);
/// How long a stop waits for the lines that have been received.
const STOP_TIMEOUT: Duration = Duration::from_secs(1);

/// Dropping this ends a connection, once what it has sent is carried out.
type Seat = oneshot::Sender<()>;

pub(in crate::daemon) struct Server {
    path: PathBuf,
    socket: Option<Socket>,
    problem: Option<String>,
    agent: Handle,
    tasks: JoinSet<()>,
    /// These stay for as long as they like.
    regular: Vec<Seat>,
    /// Those beyond [`MAX_CONNECTIONS`], of which the oldest makes room for a new one.
    extra: VecDeque<Seat>,
}

impl Server {
    /// A disk that is full or read-only must not keep the agent from reporting, so then the socket
    /// is made later.
    pub fn open(path: PathBuf, agent: Handle) -> Result<Self, StartError> {
        use ErrorKind::{QuotaExceeded, ReadOnlyFilesystem, StorageFull};
        let socket = match Socket::bind(&path) {
            Ok(socket) => Some(socket),
            Err(error)
                if matches!(error.kind(), StorageFull | QuotaExceeded | ReadOnlyFilesystem) =>
            {
                None
            }
            Err(error) => return Err(StartError::Listen(path.display().to_string(), error)),
        };
        let (tasks, regular, extra) = (JoinSet::new(), Vec::new(), VecDeque::new());
        Ok(Self { path, socket, problem: None, agent, tasks, regular, extra })
    }

    /// Serves until `stop`, and then carries out what has been received.
    pub async fn serve(mut self, stop: impl Future<Output = ()>) {
        let mut stop = std::pin::pin!(stop);
        let mut watch = PathWatch::new([self.path.clone()]);
        'serving: loop {
            self.mend().await;
            let is_in_place = self.socket.is_some();
            // One wait lasts through many connections, which must not put it off.
            let mut changed = std::pin::pin!(async {
                if is_in_place { watch.changed().await } else { sleep(RETRY).await }
            });
            loop {
                let listener = self.socket.as_ref().map(|socket| &socket.listener);
                let listener = listener.filter(|_| self.tasks.len() < MAX_TASKS);
                tokio::select! {
                    () = &mut stop => break 'serving,
                    () = &mut changed => break,
                    Some(_) = self.tasks.join_next() => {}
                    Some(accepted) = async { Some(listener?.accept().await) } => match accepted {
                        Ok((stream, _)) => self.admit(stream),
                        Err(error) => {
                            warn!("cannot accept on the control socket: {error}");
                            self.extra.clear();
                            sleep(RETRY / 10).await;
                        }
                    },
                }
            }
        }
        self.close_socket();
        (self.regular, self.extra) = Default::default();
        let _ = timeout(STOP_TIMEOUT, self.tasks.join_all()).await;
    }

    fn admit(&mut self, stream: UnixStream) {
        // The file's mode alone would leave a gap between its creation and `chmod`.
        let owners = [0, rustix::process::geteuid().as_raw()];
        if !stream.peer_cred().is_ok_and(|peer| owners.contains(&peer.uid())) {
            return;
        }
        self.regular.retain(|seat| !seat.is_closed());
        self.extra.retain(|seat| !seat.is_closed());
        let (seat, unseated) = oneshot::channel();
        let is_extra = self.regular.len() == MAX_CONNECTIONS;
        if is_extra {
            self.extra.drain(..(self.extra.len() + 1).saturating_sub(MAX_CONNECTIONS));
            self.extra.push_back(seat);
        } else {
            self.regular.push(seat);
        }
        self.tasks.spawn(connection::serve(stream, self.agent.clone(), is_extra, unseated));
    }

    async fn mend(&mut self) {
        if self.socket.as_ref().is_some_and(Socket::is_in_place) {
            return;
        }
        self.close_socket();
        let path = self.path.display();
        let bound = Socket::bind_again(&self.path);
        let problem = bound.as_ref().err().map(|error| {
            format!(
                "no events and no status until {path} can be made: {error}; see that its disk is \
                 writable and that nothing else uses the name"
            )
        });
        match &problem {
            None => info!("{path} is made"),
            Some(new) if problem != self.problem => warn!("{new}"),
            Some(_) => {}
        }
        (self.socket, self.problem) = (bound.ok(), problem.clone());
        self.agent.set_problem(Part::ControlSocket, problem).await;
    }

    /// A connection that has yet to be accepted may have an alert in it.
    fn close_socket(&mut self) {
        if let Some(socket) = self.socket.take() {
            socket.waiting().take(MAX_TASKS).for_each(|stream| self.admit(stream));
        }
    }
}

//! How other tasks speak to the agent.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};
use tokio::sync::{mpsc, oneshot};

use super::path_watch::PathWatch;
use super::snapshot::Snapshot;
use crate::agent::AlertState;
use crate::input::modem::ModemNews;
use crate::model::Event;

const QUEUED_COMMANDS: usize = 16;

pub(super) enum Command {
    Event(Event, oneshot::Sender<Taken>),
    FollowAlert(Vec<String>, oneshot::Sender<AlertProgress>),
    Problem(Part, Option<String>),
    Snapshot(oneshot::Sender<Snapshot>),
    Flush(oneshot::Sender<()>),
    CheckStores,
}

/// A part outside the destinations, which tells the agent of its problem.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Part {
    Modem,
    ControlSocket,
    Stores,
}

/// What the agent has made of an event.
pub(crate) struct Taken {
    /// Whether reports go to a server, which they do unless every server has cancelled reporting.
    pub is_reported: bool,
    /// The latest alert has an id for each destination.
    pub alert_ids: Vec<String>,
}

/// How far an alert has come, at the destination where it has come furthest.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct AlertProgress {
    pub ids: Vec<String>,
    pub state: AlertState,
    /// Why the alert cannot be sent just now, if that goes for every destination.
    pub obstacle: Option<String>,
}

/// The start and the end of an emergency have a queue of their own, so that they keep their order
/// and wait behind nothing else.
pub(super) struct Commands {
    emergencies: mpsc::Receiver<Command>,
    others: mpsc::Receiver<Command>,
}

impl Commands {
    pub async fn next(&mut self) -> Option<Command> {
        tokio::select! {
            command = self.emergencies.recv() => command,
            command = self.others.recv() => command,
        }
    }
}

/// Each method gives `None` once the agent has stopped.
#[derive(Clone)]
pub(crate) struct Handle {
    emergencies: mpsc::Sender<Command>,
    others: mpsc::Sender<Command>,
}

impl Handle {
    pub(super) fn new() -> (Self, Commands) {
        let [first, second] = [(); 2].map(|()| mpsc::channel(QUEUED_COMMANDS));
        (
            Self { emergencies: first.0, others: second.0 },
            Commands { emergencies: first.1, others: second.1 },
        )
    }

    /// Returns once the agent has acted, so an emergency's report is on disk by then.
    pub async fn tell(&self, event: Event) -> Option<Taken> {
        let is_emergency = matches!(event, Event::Emergency(_) | Event::EmergencyEnd);
        let queue = if is_emergency { &self.emergencies } else { &self.others };
        ask(queue, |done| Command::Event(event, done)).await
    }

    pub(super) async fn follow_alert(&self, ids: Vec<String>) -> Option<AlertProgress> {
        ask(&self.others, |answer| Command::FollowAlert(ids, answer)).await
    }

    pub(super) async fn follow_modem(self, mut modem: mpsc::Receiver<ModemNews>) {
        while let Some(news) = modem.recv().await {
            match news {
                ModemNews::Event(event) => self.tell(event).await.map(drop),
                ModemNews::Problem(problem) => self.set_problem(Part::Modem, problem).await,
            };
        }
    }

    /// An empty store sets no timer, and would not notice that a disk is mounted over it.
    pub(super) async fn watch_stores(self, paths: Vec<PathBuf>) {
        let mut watch = PathWatch::new(paths);
        while self.others.send(Command::CheckStores).await.is_ok() {
            watch.changed().await;
        }
    }

    pub(super) async fn set_problem(&self, part: Part, problem: Option<String>) -> Option<()> {
        self.others.send(Command::Problem(part, problem)).await.ok()
    }

    pub async fn snapshot(&self) -> Option<Snapshot> {
        ask(&self.others, Command::Snapshot).await
    }

    /// Returns once the reports that waited in memory are on disk, if the disk works.
    pub(super) async fn flush(&self) -> Option<()> {
        ask(&self.others, Command::Flush).await
    }
}

async fn ask<T>(
    queue: &mpsc::Sender<Command>,
    command: impl FnOnce(oneshot::Sender<T>) -> Command,
) -> Option<T> {
    let (sender, answer) = oneshot::channel();
    queue.send(command(sender)).await.ok()?;
    answer.await.ok()
}

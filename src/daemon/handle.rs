//! How other tasks speak to the agent.

use tokio::sync::{mpsc, oneshot};

use super::snapshot::Snapshot;
use crate::input::modem::ModemNews;
use crate::model::Event;

const QUEUED_COMMANDS: usize = 16;

pub(super) enum Command {
    Event(Event, oneshot::Sender<bool>),
    ModemProblem(Option<String>),
    Snapshot(oneshot::Sender<Snapshot>),
    Flush(oneshot::Sender<()>),
}

/// Each method gives `None` once the agent has stopped.
#[derive(Clone)]
pub(crate) struct Handle(mpsc::Sender<Command>);

impl Handle {
    pub(super) fn new() -> (Self, mpsc::Receiver<Command>) {
        let (sender, commands) = mpsc::channel(QUEUED_COMMANDS);
        (Self(sender), commands)
    }

    /// Returns once the agent has acted, so an emergency's report is on disk by then. Says whether
    /// reports go to a server, which they do unless every server has cancelled reporting.
    pub async fn tell(&self, event: Event) -> Option<bool> {
        self.ask(|done| Command::Event(event, done)).await
    }

    pub(super) async fn follow_modem(self, mut modem: mpsc::Receiver<ModemNews>) {
        while let Some(news) = modem.recv().await {
            match news {
                ModemNews::Event(event) => self.tell(event).await.map(drop),
                ModemNews::Problem(it) => self.0.send(Command::ModemProblem(it)).await.ok(),
            };
        }
    }

    pub async fn snapshot(&self) -> Option<Snapshot> {
        self.ask(Command::Snapshot).await
    }

    /// Returns once the reports that waited in memory are on disk, if the disk works.
    pub(super) async fn flush(&self) -> Option<()> {
        self.ask(Command::Flush).await
    }

    async fn ask<T>(&self, command: impl FnOnce(oneshot::Sender<T>) -> Command) -> Option<T> {
        let (sender, answer) = oneshot::channel();
        self.0.send(command(sender)).await.ok()?;
        answer.await.ok()
    }
}

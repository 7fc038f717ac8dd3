//! Learns the serving cell, and whether there is a network at all, from a modem's AT port or from
//! ModemManager.

mod at;
mod config;
mod dialogue;
#[cfg(feature = "modem-manager")]
mod managed;
mod port;
mod reported;
#[cfg(test)]
mod tests;

use config::Access;
pub(crate) use config::{ModemConfig, ModemTable};
use reported::Reported;
use tokio::sync::mpsc;
use tracing::{info, warn};

use crate::input::source::reopen_backoff;
use crate::model::Event;

#[derive(Debug, Clone, PartialEq)]
pub(crate) enum ModemNews {
    Event(Event),
    /// What is wrong with the modem, in plain words, or that nothing is any more. Already logged.
    Problem(Option<String>),
}

/// Follows the modem until the returned end is dropped.
pub(crate) fn spawn(config: ModemConfig) -> mpsc::Receiver<ModemNews> {
    let (news, receiver) = mpsc::channel(1);
    let name = config.to_string();
    let sender = NewsSender { news: news.clone(), name, problem: None, has_worked: false };
    tokio::spawn(async move {
        tokio::select! {
            () = news.closed() => {}
            () = follow(config, sender) => {}
        }
    });
    receiver
}

async fn follow(config: ModemConfig, mut sender: NewsSender) {
    let (mut reported, mut backoff) = (Reported::default(), reopen_backoff());
    loop {
        let Err(error) = match &config.access {
            Access::Port(port) => port::talk(port, config.poll, &mut reported, &mut sender).await,
            #[cfg(feature = "modem-manager")]
            Access::ModemManager => managed::watch(config.poll, &mut reported, &mut sender).await,
        };
        // A lost modem says nothing of the network, which the device may reach in another way.
        reported.forget_cell();
        sender.send_events(&mut reported).await;
        sender.set_problem(Some(error.to_string())).await;
        if std::mem::take(&mut sender.has_worked) {
            backoff.reset();
        }
        tokio::time::sleep(backoff.next_wait()).await;
    }
}

/// Sends the modem's news. A problem is logged when it begins and ends, and not at each try.
struct NewsSender {
    news: mpsc::Sender<ModemNews>,
    name: String,
    problem: Option<String>,
    has_worked: bool,
}

impl NewsSender {
    async fn send_events(&self, reported: &mut Reported) {
        while let Some(event) = reported.poll_event() {
            self.send(ModemNews::Event(event)).await;
        }
    }

    async fn set_problem(&mut self, cause: Option<String>) {
        self.has_worked |= cause.is_none();
        let problem = cause.map(|cause| format!("{}: {cause}", self.name));
        match &problem {
            same if *same == self.problem => return,
            Some(problem) => warn!("{problem}"),
            None => info!("{} answers", self.name),
        }
        self.problem.clone_from(&problem);
        self.send(ModemNews::Problem(problem)).await;
    }

    async fn send(&self, news: ModemNews) {
        // With nobody listening, `spawn` is about to drop this task.
        let _ = self.news.send(news).await;
    }
}

//! The messages that have yet to get their verdict.

use std::collections::BTreeMap;
use std::time::Duration;

use super::alerts::Try;
use super::live::SentReport;
use crate::agent::history::SentPage;

/// Pairs a message with its verdict.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct MessageId(u64);

/// The kinds of message. None waits for another kind.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Lane {
    /// An earlier try may hang, so an adapter gives this one a new connection. The core sets the
    /// timeout of a retry.
    Alert {
        timeout: Option<Duration>,
    },
    Live,
    /// The current location, with the status of the stored reports.
    Status,
    /// The current location alone.
    Location,
    Page,
}

pub(super) enum Sent {
    Alert(Try),
    Live(Box<SentReport>),
    Status { stored: u64 },
    Location,
    Page(SentPage),
}

/// When a message left, and in which generation of the link.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Departure {
    pub at: Duration,
    pub generation: u64,
}

#[derive(Default)]
pub(super) struct InFlight {
    messages: BTreeMap<MessageId, (Sent, Departure)>,
    sent: u64,
}

impl Sent {
    pub fn lane(&self) -> Lane {
        match self {
            Self::Alert(sent) => Lane::Alert { timeout: sent.timeout },
            Self::Live(_) => Lane::Live,
            Self::Status { .. } => Lane::Status,
            Self::Location => Lane::Location,
            Self::Page(_) => Lane::Page,
        }
    }
}

impl InFlight {
    pub fn insert(&mut self, sent: Sent, departure: Departure) -> MessageId {
        self.sent += 1;
        self.messages.insert(MessageId(self.sent), (sent, departure));
        MessageId(self.sent)
    }

    pub fn remove(&mut self, id: MessageId) -> Option<(Sent, Departure)> {
        self.messages.remove(&id)
    }

    pub fn is_empty(&self) -> bool {
        self.messages.is_empty()
    }

    pub fn count(&self, lane: Lane, generation: u64) -> usize {
        let current = self.messages.values().filter(|(_, it)| it.generation == generation);
        current.filter(|(sent, _)| sent.lane() == lane).count()
    }

    pub fn pages(&self) -> impl Iterator<Item = &SentPage> {
        self.messages.values().filter_map(|(sent, _)| match sent {
            Sent::Page(page) => Some(page),
            _ => None,
        })
    }
}

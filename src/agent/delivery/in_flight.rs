//! The messages that have yet to get their verdict.

use std::collections::BTreeMap;

use super::alarm::CancelTry;
use super::alerts::{Form, Try};
use super::link::Departure;
use super::live::SentReport;
use super::tries::Routing;
use crate::agent::history::SentPage;

/// Pairs a message with its verdict.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct MessageId(u64);

/// The kinds of message. None waits for another kind.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Lane {
    Alert {
        routing: Routing,
        is_late: bool,
        kind: AlertKind,
    },
    Live,
    /// The current location, with the status of the stored reports.
    Status,
    /// The current location alone.
    Location,
    /// Stored reports: a page, or one report of a replay.
    Page,
}

/// What a message in the alerts' lane is for. Only a protocol with a separate alarm gets the last two.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum AlertKind {
    Report,
    /// The message raises the alarm, and has the alert's report with it.
    Alarm,
    /// The message cancels the alarm, and its location is not to be sent.
    Cancel,
}

pub(super) enum Sent {
    Alert(Try),
    Cancel(CancelTry),
    /// The current location just ahead of an alert, whose own verdict is the one that counts.
    AheadOfAlert,
    Live(Box<SentReport>),
    Status {
        stored: u64,
    },
    Location,
    Page(SentPage),
}

#[derive(Default)]
pub(super) struct InFlight {
    messages: BTreeMap<MessageId, (Sent, Departure)>,
    sent: u64,
}

impl Sent {
    pub fn lane(&self) -> Lane {
        match self {
            Self::Alert(sent) => {
                let kind = if sent.is_alarm { AlertKind::Alarm } else { AlertKind::Report };
                Lane::Alert { routing: sent.routing, is_late: sent.form != Form::Fresh, kind }
            }
            Self::Cancel(CancelTry { routing, .. }) => {
                Lane::Alert { routing: *routing, is_late: false, kind: AlertKind::Cancel }
            }
            Self::Live(_) => Lane::Live,
            Self::Status { .. } => Lane::Status,
            Self::Location | Self::AheadOfAlert => Lane::Location,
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

    pub fn get(&self, id: MessageId) -> Option<&Sent> {
        self.messages.get(&id).map(|(sent, _)| sent)
    }

    pub fn remove(&mut self, id: MessageId) -> Option<(Sent, Departure)> {
        self.messages.remove(&id)
    }

    pub fn is_empty(&self) -> bool {
        self.messages.is_empty()
    }

    /// A location that goes ahead of an alert does not count, as nothing is to wait for it.
    pub fn count(&self, lane: Lane, generation: u64) -> usize {
        let current = self.messages.values().filter(|(_, it)| it.generation == generation);
        current
            .filter(|(sent, _)| sent.lane() == lane && !matches!(sent, Sent::AheadOfAlert))
            .count()
    }

    pub fn pages(&self) -> impl Iterator<Item = &SentPage> {
        self.messages.values().filter_map(|(sent, _)| match sent {
            Sent::Page(page) => Some(page),
            _ => None,
        })
    }
}

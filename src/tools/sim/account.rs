//! Finds out where each report ended. The agent is asked only what it created and discarded; the
//! rest comes from the link and from the two stores themselves.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use super::message::Message;
use crate::agent::Notice;
use crate::model::{Recorded, ReportId};
use crate::protocol::http::wire::location::UeLocation;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Disposition {
    Live,
    History,
    Stored,
    Discarded,
    Lost,
}

impl Disposition {
    pub fn name(self) -> &'static str {
        match self {
            Self::Live => "live",
            Self::History => "history",
            Self::Stored => "stored",
            Self::Discarded => "discarded",
            Self::Lost => "lost",
        }
    }
}

/// One report, and what became of it.
pub(super) struct Entry {
    pub recorded: Recorded,
    pub disposition: Disposition,
    pub made_at: Duration,
    /// When it first reached the server, if the server holds it.
    pub arrived_at: Option<Duration>,
}

impl Entry {
    pub fn is_at_server(&self) -> bool {
        self.arrived_at.is_some()
    }

    /// How old the report's position was when the report was made.
    pub fn age_when_made(&self) -> Duration {
        self.recorded.report.triggered_at.since(self.recorded.report.time)
    }

    /// The report's timestamp on the replay's clock, which has no jump where two logs were joined.
    pub fn measured_at(&self) -> Duration {
        self.made_at.saturating_sub(self.age_when_made())
    }
}

#[derive(Default)]
pub(super) struct Account {
    created: Vec<(Duration, Recorded)>,
    discarded: HashSet<ReportId>,
    arrivals: HashMap<String, Arrival>,
}

struct Arrival {
    first_at: Duration,
    first_as: Disposition,
    /// What an answer carries is always published too, so only publications count as duplicates.
    times_published: u64,
}

impl Account {
    pub fn on_notice(&mut self, now: Duration, notice: &Notice) {
        match notice {
            Notice::Created(recorded) => self.created.push((now, Recorded::clone(recorded))),
            Notice::Discarded(id) => drop(self.discarded.insert(*id)),
        }
    }

    /// `location` is the content of `message`, which has reached the server.
    pub fn delivered(&mut self, now: Duration, message: &Message, location: &UeLocation) {
        let live = location.ext.id.iter().map(|id| (id, Disposition::Live));
        let history = location
            .location_history_data
            .iter()
            .flatten()
            .filter_map(|event| event.ext.id.as_ref());
        for (id, first_as) in live.chain(history.map(|id| (id, Disposition::History))) {
            self.arrived(now, id, first_as, message.is_call());
        }
    }

    pub fn arrived(&mut self, now: Duration, id: &str, first_as: Disposition, is_published: bool) {
        let first = Arrival { first_at: now, first_as, times_published: 0 };
        self.arrivals.entry(id.into()).or_insert(first).times_published += u64::from(is_published);
    }

    /// Every report in the order of its creation, and how many were published once too often.
    pub fn close(self, at_server: Vec<String>, in_store: Vec<ReportId>) -> (Vec<Entry>, u64) {
        let at_server: HashSet<_> = at_server.into_iter().collect();
        let in_store: HashSet<_> = in_store.into_iter().collect();
        let entry = |(made_at, recorded): (Duration, Recorded)| {
            let name = recorded.id.to_string();
            let arrival = self.arrivals.get(&name).filter(|_| at_server.contains(&name));
            let disposition = match arrival {
                Some(arrival) => arrival.first_as,
                None if in_store.contains(&recorded.id) => Disposition::Stored,
                None if self.discarded.contains(&recorded.id) => Disposition::Discarded,
                None => Disposition::Lost,
            };
            Entry { recorded, disposition, made_at, arrived_at: arrival.map(|it| it.first_at) }
        };
        let duplicates = self.arrivals.values().map(|it| it.times_published.saturating_sub(1));
        (self.created.into_iter().map(entry).collect(), duplicates.sum())
    }
}

//! Finds out where each report ended. The agent is asked only what it created and discarded; the
//! rest comes from the link and from the two stores themselves.

use std::collections::{HashMap, HashSet};

use super::message::Message;
use super::summary::Summary;
use super::world::StoreContents;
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

#[derive(Default)]
pub(super) struct Account {
    created: Vec<Recorded>,
    discarded: HashSet<ReportId>,
    arrivals: HashMap<String, Arrival>,
}

struct Arrival {
    first_as: Disposition,
    /// What an answer carries is always published too, so only publications count as duplicates.
    times_published: u64,
}

impl Account {
    pub fn on_notice(&mut self, notice: &Notice) {
        match notice {
            Notice::Created(recorded) => self.created.push(Recorded::clone(recorded)),
            Notice::Discarded(id) => drop(self.discarded.insert(*id)),
        }
    }

    /// `location` is the content of `message`, which has reached the server.
    pub fn delivered(&mut self, message: &Message, location: &UeLocation) {
        let live = location.ext.id.iter().map(|id| (id, Disposition::Live));
        let history = location
            .location_history_data
            .iter()
            .flatten()
            .filter_map(|event| event.ext.id.as_ref());
        for (id, first_as) in live.chain(history.map(|id| (id, Disposition::History))) {
            let arrival =
                self.arrivals.entry(id.clone()).or_insert(Arrival { first_as, times_published: 0 });
            arrival.times_published += u64::from(message.is_call());
        }
    }

    /// Every report in the order of its creation, and the sums. `fixes` is left at zero.
    pub fn close(self, contents: StoreContents) -> (Vec<(Recorded, Disposition)>, Summary) {
        let at_server: HashSet<_> = contents.at_server.into_iter().collect();
        let in_store: HashSet<_> = contents.in_store.into_iter().collect();
        let fate = |id: ReportId| match self.arrivals.get_key_value(&id.to_string()) {
            Some((name, arrival)) if at_server.contains(name) => arrival.first_as,
            _ if in_store.contains(&id) => Disposition::Stored,
            _ if self.discarded.contains(&id) => Disposition::Discarded,
            _ => Disposition::Lost,
        };
        let fates: Vec<_> = self.created.iter().map(|recorded| fate(recorded.id)).collect();
        let count = |wanted| fates.iter().filter(|fate| **fate == wanted).count() as u64;
        let summary = Summary {
            fixes: 0,
            reports: fates.len() as u64,
            live: count(Disposition::Live),
            history: count(Disposition::History),
            stored: count(Disposition::Stored),
            discarded: count(Disposition::Discarded),
            lost: count(Disposition::Lost),
            duplicates: self
                .arrivals
                .values()
                .map(|arrival| arrival.times_published.saturating_sub(1))
                .sum(),
        };
        (self.created.into_iter().zip(fates).collect(), summary)
    }
}

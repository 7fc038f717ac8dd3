//! When a device has held which functional alias, as far as its messages show.

use serde::{Deserialize, Serialize};

use super::message::made_at;
use crate::model::{Timestamp, has_identity, is_same_identity};
use crate::protocol::http::wire::location::HistoryEvent;

/// Past this, those that ended first are forgotten.
const MAX_ENDED: usize = 64;

/// From the first to the last of a row of messages that named the alias, by the device's clock.
#[derive(Serialize, Deserialize)]
struct Tenure {
    alias: String,
    from: Timestamp,
    until: Timestamp,
}

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Tenures {
    running: Vec<Tenure>,
    ended: Vec<Tenure>,
}

impl Tenures {
    pub(super) fn is_empty(&self) -> bool {
        self.running.is_empty() && self.ended.is_empty()
    }

    /// Takes the aliases of the message that the device made last.
    pub(super) fn note(&mut self, aliases: &[String], made: Timestamp) {
        let has_ended = |it: &mut Tenure| !has_identity(aliases, &it.alias) || made < it.from;
        self.ended.extend(self.running.extract_if(.., has_ended));
        self.ended.drain(..self.ended.len().saturating_sub(MAX_ENDED));
        for alias in aliases {
            match self.running.iter_mut().find(|it| is_same_identity(&it.alias, alias)) {
                Some(tenure) => tenure.until = made,
                None => self.running.push(Tenure { alias: alias.clone(), from: made, until: made }),
            }
        }
    }

    /// Whether the report was made under one of these aliases.
    pub fn cover(&self, aliases: &[String], report: &HistoryEvent) -> bool {
        let Some(made) = made_at(report) else { return false };
        (self.running.iter().chain(&self.ended))
            .any(|it| (it.from..=it.until).contains(&made) && has_identity(aliases, &it.alias))
    }
}

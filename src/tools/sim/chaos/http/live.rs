//! `live-first`: live reports flow whenever link and server would take them, and wait for nothing
//! but each other. `live-fresh`: none is sent after more than 2 s.

use std::collections::{BTreeSet, HashSet};
use std::time::Duration;

use super::truthful::Truthful;
use crate::protocol::http::wire::location::UeLocation;
use crate::tools::sim::chaos::checkers::Environment;
use crate::tools::sim::message::Message;
use crate::tools::sim::server_fault::CallKind;

const MAX_WAIT: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(super) struct Live {
    /// Each with the time by which it, or a newer one, must be sent.
    unsent: Vec<(String, Duration)>,
    sent: HashSet<String>,
    in_flight: BTreeSet<u64>,
    last_made_at: Option<Duration>,
    pub judged: u64,
}

impl Live {
    /// For a report that is made while the agent must be on network.
    pub fn on_made(&mut self, now: Duration, id: &str, environment: &Environment) {
        let is_first_in_line =
            self.last_made_at.replace(now) != Some(now) && self.in_flight.is_empty();
        let wait = if is_first_in_line { Duration::ZERO } else { MAX_WAIT };
        // On a link that it has just seen to be slow, the agent does not let one report overtake another.
        if wait.is_zero() || environment.latest_answer < MAX_WAIT {
            self.unsent.push((id.into(), now + wait));
            self.judged += 1;
        }
    }

    pub fn on_change(&mut self, now: Duration, environment: &Environment) {
        if environment.is_on_network(now) != Some(true) {
            self.unsent.clear();
        }
    }

    pub fn on_sent(
        &mut self,
        message: &Message,
        location: &UeLocation,
        made: &Truthful,
    ) -> Option<String> {
        let is_live = message.is_call() && CallKind::of_location(location) == CallKind::Live;
        let id = location.ext.id.as_ref().filter(|_| is_live)?;
        self.in_flight.insert(message.exchange);
        let (order, made_at) = (made.order_of(id), made.made_at(id)?);
        self.unsent.retain(|(waiting, _)| made.order_of(waiting) > order);
        let is_first_try = self.sent.insert(id.clone());
        (is_first_try && message.sent_at > made_at + MAX_WAIT)
            .then(|| format!("live-fresh: {id} of {made_at:?} has waited too long"))
    }

    pub fn on_call_ended(&mut self, exchange: u64) {
        self.in_flight.remove(&exchange);
    }

    pub fn check(&mut self, now: Duration) -> Option<String> {
        let (id, due) = self.unsent.extract_if(.., |(_, due)| now > *due).last()?;
        Some(format!("live-first: {id} is not sent by {due:?}"))
    }
}

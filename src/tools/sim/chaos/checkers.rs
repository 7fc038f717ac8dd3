//! The promises, judged from the link and the two stores, with none of the agent's own logic.
//! Each fault begins with its checker's name.

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use super::Totals;
use crate::agent::Notice;
use crate::model::{Recorded, Timestamp};
use crate::protocol::http::Agent;
use crate::protocol::http::wire::location::{HistoryEvent, UeLocation};
use crate::protocol::http::wire::request::LocationRequest;
use crate::tools::sim::account::{Account, Disposition};
use crate::tools::sim::message::{Message, Topic};
use crate::tools::sim::network::Transit;
use crate::tools::sim::scenario::Action;
use crate::tools::sim::world::{Observer, StoreContents};

/// Time of measurement, then the order of creation.
type Place = (Timestamp, usize);

#[derive(Default)]
pub(super) struct Checkers {
    faults: Vec<String>,
    /// Whether to print all that happens, for a seed that is run alone.
    is_narrated: bool,
    may_discard: bool,
    forbade_storing: bool,
    account: Account,
    /// By id: when it was created, as which in order, and what it said.
    created: HashMap<String, (Duration, usize, Recorded)>,
    power_cuts: Vec<Duration>,
    /// The history requests that reached the agent, by id.
    requests: HashMap<String, LocationRequest>,
    transfer: Option<Transfer>,
    cancel: Cancel,
    live: Live,
}

/// The pages published so far under one request.
struct Transfer {
    request_id: Option<String>,
    number: u64,
    oldest: Option<Place>,
    reports: u64,
}

#[derive(Default)]
struct Cancel {
    forbids_requested: bool,
    forbids_unasked: bool,
    statuses_in_flight: BTreeSet<u64>,
    confirmed_midway: u64,
}

#[derive(Default)]
struct Live {
    is_on_network: bool,
    /// The latest report made on network, until it is sent.
    unsent: Option<String>,
    in_flight: BTreeSet<u64>,
}

impl Checkers {
    pub fn new(may_discard: bool, is_narrated: bool) -> Self {
        Self { is_narrated, may_discard, ..Self::default() }
    }

    pub fn close(
        mut self,
        contents: StoreContents,
        is_on_network: bool,
        totals: &mut Totals,
    ) -> Vec<String> {
        if !contents.in_store.is_empty() || !is_on_network {
            let stored = contents.in_store.len();
            self.faults.push(format!(
                "drains: {stored} reports are still stored; on network: {is_on_network}"
            ));
        }
        let (reports, summary) = self.account.close(contents);
        for (Recorded { id, report }, fate) in reports {
            let created_at = self.created[&id.to_string()].0;
            let last_second = created_at..created_at + Duration::from_secs(1);
            let is_excused = match fate {
                Disposition::Lost => {
                    let is_cut_off =
                        |cut: &Duration| last_second.contains(cut) && !report.is_emergency;
                    // What may not be stored lives only in memory, however long it waits.
                    self.power_cuts
                        .iter()
                        .any(|cut| is_cut_off(cut) || (*cut >= created_at && self.forbade_storing))
                }
                Disposition::Discarded => self.may_discard,
                _ => true,
            };
            if !is_excused {
                self.faults.push(format!("accounted: {id} of {created_at:?} is {}", fate.name()));
            }
        }
        totals.reports += summary.reports;
        totals.history += summary.history;
        totals.discarded += summary.discarded;
        totals.duplicates += summary.duplicates;
        totals.cancels += self.cancel.confirmed_midway;
        self.faults
    }

    fn check_page(&mut self, message: &Message, page: &UeLocation, events: &[HistoryEvent]) {
        let number = page.ext.history_page.expect("a page has a number").number;
        let is_published = message.method().is_some();
        let continued = self
            .transfer
            .take_if(|t| is_published && t.request_id == page.report_id && t.number + 1 == number);
        let mut transfer = continued.unwrap_or(Transfer {
            request_id: page.report_id.clone(),
            number,
            oldest: None,
            reports: 0,
        });
        (transfer.number, transfer.reports) = (number, transfer.reports + events.len() as u64);
        let request = page.report_id.as_ref().and_then(|id| self.requests.get(id));
        let mut fault =
            |what: String| self.faults.push(format!("{what}, at {:?}", message.sent_at));
        for event in events {
            let id = event.ext.id.as_deref().unwrap_or_default();
            let Some((_, order, _)) =
                self.created.get(id).filter(|(.., made)| HistoryEvent::from(made) == *event)
            else {
                return fault(format!("truthful: {id} is not the report that was made"));
            };
            let place = (event.loc_timestamp.expect("a report has a time"), *order);
            if transfer.oldest.replace(place).is_some_and(|newer| newer <= place) {
                fault(format!("newest-first: {id} follows an older report"));
            }
            if request.is_some_and(|request| !is_wanted(request, event, transfer.reports)) {
                fault(format!("filter: {id} is not what {:?} asked for", page.report_id));
            }
        }
        if is_published {
            let Cancel { forbids_requested, forbids_unasked, .. } = self.cancel;
            if if page.report_id.is_some() { forbids_requested } else { forbids_unasked } {
                fault("cancel: a page starts after the confirmation".into());
            }
            self.transfer = Some(transfer);
        }
    }
}

/// `count` is how many reports the transfer has held so far.
fn is_wanted(request: &LocationRequest, event: &HistoryEvent, count: u64) -> bool {
    let Some(filter) = &request.request_location_history else { return false };
    let named = filter
        .trigger_criteria
        .as_ref()
        .and_then(|criteria| criteria["periodicReport"]["triggerId"].as_str());
    let ids: Vec<_> = request.ext.trigger_ids.iter().map(String::as_str).chain(named).collect();
    filter.start_time.is_none_or(|start| event.loc_timestamp >= Some(start))
        && filter.end_time.is_none_or(|end| event.loc_timestamp <= Some(end))
        && filter.number_of_reports.is_none_or(|most| count <= most)
        && (ids.is_empty() || event.trigger_id.iter().any(|id| ids.contains(&&**id)))
}

impl Observer for Checkers {
    fn on_action(&mut self, now: Duration, action: &Action) {
        if self.is_narrated {
            println!("{now:9.3?} {action:?}");
        }
        if matches!(action, Action::PowerCut) {
            self.power_cuts.push(now);
        }
    }

    fn on_notice(&mut self, now: Duration, notice: &Notice) {
        self.account.on_notice(notice);
        if let Notice::Created(recorded) = notice {
            self.created.insert(
                recorded.id.to_string(),
                (now, self.created.len(), Recorded::clone(recorded)),
            );
            self.live.unsent = self.live.is_on_network.then(|| recorded.id.to_string());
        }
    }

    fn on_sent(&mut self, message: &Message) {
        let Some(location) = message.location() else { return };
        if let Some(events) = &location.location_history_data {
            self.check_page(message, &location, events);
        } else if message.method().is_some() && location.ext.id.is_some() {
            self.live.in_flight.insert(message.exchange);
            self.live.unsent.take_if(|id| Some(&*id) == location.ext.id.as_ref());
        } else if message.method().is_some() {
            self.cancel.statuses_in_flight.insert(message.exchange);
        }
        // A cancel that names a request stops only that one; those come from the server's own logic.
        if let Some(cancelled) =
            location.ext.history_cancelled.filter(|_| location.report_id.is_none())
        {
            (self.cancel.forbids_requested, self.cancel.forbids_unasked) = (true, true);
            self.cancel.confirmed_midway += u64::from(cancelled.remaining > 0);
        }
    }

    fn on_transit_end(&mut self, now: Duration, Transit { message, is_delivered }: &Transit) {
        if self.is_narrated {
            let Message { exchange, sent_at, from, topic, .. } = message;
            let (fate, body) = (if *is_delivered { "arrives" } else { "is lost" }, message.body());
            println!(
                "{now:9.3?} #{exchange} {topic:?} from {from:?} of {sent_at:.3?} {fate}: {}",
                String::from_utf8_lossy(&body)
            );
        }
        if !is_delivered {
            return;
        }
        if let Some(location) = message.location() {
            self.account.delivered(message, &location);
        } else if let Some(request) =
            message.location_request().filter(|request| request.request_location_history.is_some())
        {
            self.cancel.forbids_requested = false;
            self.requests.extend(request.request_id.clone().map(|id| (id, request)));
        } else if message.topic == Topic::Configuration && message.schema().is_some() {
            self.cancel.forbids_unasked = false;
            self.forbade_storing |=
                message.body().windows(24).any(|text| text == br#""historyReporting":false"#);
        }
    }

    fn on_call_ended(&mut self, _: Duration, exchange: u64) {
        self.live.in_flight.remove(&exchange);
        // A return to the network sends the emergency events, whatever was cancelled before.
        if self.cancel.statuses_in_flight.remove(&exchange) {
            self.cancel.forbids_unasked = false;
        }
    }

    fn on_idle(&mut self, now: Duration, agent: &Agent) {
        let live = &mut self.live;
        live.is_on_network = agent.core().link().is_on();
        // Only another live report is a reason to wait.
        if let Some(id) = live.unsent.take_if(|_| !live.is_on_network || live.in_flight.is_empty())
            && live.is_on_network
        {
            self.faults.push(format!("live-first: {id} waits at {now:?}"));
        }
    }
}

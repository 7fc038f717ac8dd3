//! `newest-first`, `filter` and `cancel`: what the pages of history hold, and when they start.

use std::collections::HashMap;

use super::truthful::Truthful;
use crate::model::{Emergency, Timestamp};
use crate::protocol::http::wire::location::{HistoryEvent, HistoryPage, UeLocation};
use crate::protocol::http::wire::request::LocationRequest;
use crate::tools::sim::message::{Message, Topic};

/// Time of measurement, then the order of creation.
type Place = (Option<Timestamp>, Option<usize>);

#[derive(Default)]
pub(super) struct History {
    /// The history requests that reached the agent, by id.
    requests: HashMap<String, LocationRequest>,
    transfer: Option<Transfer>,
    /// To learn whether a rejected report is at fault, the agent may send an older one first.
    has_seen_rejection: bool,
    forbids_requested: bool,
    forbids_unasked: bool,
    pub cancelled_midway: u64,
}

/// The pages published so far under one request.
#[derive(Default)]
struct Transfer {
    request_id: Option<String>,
    number: u64,
    oldest: Option<Place>,
    reports: u64,
}

impl History {
    pub fn on_sent(
        &mut self,
        message: &Message,
        location: &UeLocation,
        made: &Truthful,
    ) -> Option<String> {
        let events = location.location_history_data.as_deref();
        let fault = events.and_then(|events| self.check_page(message, location, events, made));
        // A cancel that names a request stops only that one; those come from the server's own logic.
        if let Some(cancelled) =
            location.ext.history_cancelled.filter(|_| location.report_id.is_none())
        {
            if message.topic != Topic::Poll {
                (self.forbids_requested, self.forbids_unasked) = (true, true);
            }
            self.cancelled_midway += u64::from(cancelled.remaining > 0);
        }
        fault
    }

    pub fn on_arrival_at_agent(&mut self, message: &Message) {
        self.has_seen_rejection |= message.topic == Topic::Report
            && message.status().is_some_and(|status| [400, 413, 422].contains(&status.as_u16()));
        let request = message.location_request().filter(|it| it.request_location_history.is_some());
        if let Some(request) = request {
            (self.forbids_requested, self.forbids_unasked) = (false, false);
            self.requests.extend(request.request_id.clone().map(|id| (id, request)));
        } else if message.topic == Topic::Configuration && message.schema().is_some() {
            self.forbids_unasked = false;
        }
        // A confirmation that goes up a poll may leave long after the cancel, and more than once.
        let is_cancel = |it: &LocationRequest| {
            let most = it.request_location_history.as_ref().and_then(|it| it.number_of_reports);
            it.request_id.is_none() && (it.ext.cancel_history || most == Some(0))
        };
        if message.is_polled_call() && message.location_request().as_ref().is_some_and(is_cancel) {
            (self.forbids_requested, self.forbids_unasked) = (true, true);
        }
    }

    fn check_page(
        &mut self,
        message: &Message,
        page: &UeLocation,
        events: &[HistoryEvent],
        made: &Truthful,
    ) -> Option<String> {
        let HistoryPage { number, last } = page.ext.history_page.expect("a page has a number");
        // Alerts go unasked, outside any transfer, and whatever was cancelled.
        let has_only_alerts =
            page.report_id.is_none() && !events.is_empty() && events.iter().all(is_alert);
        let is_of_transfer = message.is_call() && !(has_only_alerts && number == 1 && last);
        let continued = self.transfer.take_if(|t| {
            is_of_transfer && t.request_id == page.report_id && t.number + 1 == number
        });
        let mut transfer = continued.unwrap_or_default();
        (transfer.request_id, transfer.number) = (page.report_id.clone(), number);
        transfer.reports += events.len() as u64;
        let request = page.report_id.as_ref().and_then(|id| self.requests.get(id));
        for event in events {
            let id = event.ext.id.as_deref().unwrap_or_default();
            let place = (event.loc_timestamp, made.order_of(id));
            if transfer.oldest.is_some_and(|newer| newer <= place) {
                return Some(format!("newest-first: {id} follows an older report"));
            }
            let may_be_probe = self.has_seen_rejection && events.len() == 1;
            transfer.oldest = if may_be_probe { transfer.oldest } else { Some(place) };
            if request.is_some_and(|request| !is_wanted(request, event, transfer.reports)) {
                return Some(format!("filter: {id} is not what {:?} asked for", page.report_id));
            }
        }
        if !is_of_transfer {
            return None;
        }
        self.transfer = Some(transfer);
        let is_forbidden =
            if page.report_id.is_some() { self.forbids_requested } else { self.forbids_unasked };
        is_forbidden.then(|| "cancel: a page starts after the confirmation".into())
    }
}

fn is_alert(event: &HistoryEvent) -> bool {
    Emergency::ALL
        .iter()
        .any(|emergency| event.trigger_id.iter().any(|id| &**id == emergency.name()))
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

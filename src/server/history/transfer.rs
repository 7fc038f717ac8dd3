//! One history transfer from a device (TS 23.280 clause 10.9.3.9.2.1).
//!
//! Pages come newest first, so once a page is here, nothing newer than it is missing. Only a last
//! page or an empty answer proves that a transfer is over. After a silence the server asks again,
//! which also serves devices that mark no page as the last.

use std::time::Duration;

use crate::model::Timestamp;
use crate::protocol::http::wire::location::UeLocation;
use crate::protocol::http::wire::request::{LocationRequest, RequestedHistory};
use crate::server::devices::message::is_unasked_alerts;
use crate::server::requesters::{Progress, TargetId};
use crate::server::store::Span;

/// The silence that ends a transfer whose last page will be marked, or of which nothing is known.
const LONG_SILENCE: Duration = Duration::from_secs(45);
/// The same, where the device marks no page as the last, or the answer held everything.
const SHORT_SILENCE: Duration = Duration::from_secs(2);
/// The same, for the first page, whose pace is not yet known.
const FIRST_SILENCE: Duration = Duration::from_secs(6);

/// For whom a transfer was started.
#[derive(Clone, PartialEq)]
pub(crate) enum Owner {
    /// The setting `fetch-history`.
    Fetch,
    Operator,
    Target(TargetId),
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Phase {
    /// The device has yet to answer the request.
    Requested,
    /// The device has answered, and pages bring the rest.
    Paging,
    /// The answer held the whole selection, and the pages only repeat it.
    Repeating,
}

/// How far a message has brought a transfer.
#[derive(Clone, Copy)]
pub(crate) struct Step {
    /// The time of the oldest report in the message.
    pub oldest: Option<Timestamp>,
    /// The whole selection is here.
    pub is_whole: bool,
    /// No page will follow.
    pub is_over: bool,
}

pub(crate) struct Transfer {
    /// Tells it from earlier transfers of the device.
    pub number: u64,
    pub owner: Owner,
    /// A cancelled transfer runs on only for as long as another request needs it.
    pub is_cancelled: bool,
    request_id: Option<String>,
    asked: RequestedHistory,
    names_triggers: bool,
    /// The transfer asks for only some items of each report.
    is_narrowed: bool,
    phase: Phase,
    last_heard: Duration,
    /// The silence after which it counts as ended.
    silence: Duration,
}

impl Transfer {
    pub fn new(number: u64, owner: Owner, request: LocationRequest, now: Duration) -> Self {
        let asked = request.request_location_history.unwrap_or_default();
        Self {
            number,
            owner,
            is_cancelled: false,
            request_id: request.request_id,
            names_triggers: asked.trigger_criteria.is_some() || !request.ext.trigger_ids.is_empty(),
            is_narrowed: request.requested_location_info.is_some(),
            asked,
            last_heard: now,
            silence: LONG_SILENCE,
            phase: Phase::Requested,
        }
    }

    fn span(&self) -> Span {
        Span::new(self.asked.start_time, self.asked.end_time)
    }

    /// The times of which it brings every report, if it runs to its end.
    pub fn fetches_whole(&self) -> Option<Span> {
        (self.takes_all_of_span() && self.asked.number_of_reports.is_none()).then(|| self.span())
    }

    /// Whether it selects what a request is missing, and its pages can be told from others.
    pub fn serves(&self, progress: &Progress) -> bool {
        self.request_id.is_some()
            && self.takes_all_of_span()
            && self.span().covers(progress.missing())
    }

    fn takes_all_of_span(&self) -> bool {
        !self.names_triggers && !self.is_narrowed
    }

    pub fn is_narrowed(&self) -> bool {
        self.is_narrowed
    }

    pub fn phase(&self) -> Phase {
        self.phase
    }

    pub fn pace(&self) -> Duration {
        self.asked.pace()
    }

    pub fn is_owned_by(&self, request: &str) -> bool {
        matches!(&self.owner, Owner::Target((owner, _)) if owner == request)
    }

    /// The uptime at which it counts as ended, unless a page comes first.
    pub fn deadline(&self) -> Duration {
        self.last_heard + self.pace() + self.silence
    }

    /// Takes a published message. `None` if it is no page of this transfer.
    pub fn handle_page(&mut self, message: &UeLocation, now: Duration) -> Option<Step> {
        let marker = message.ext.history_page;
        if (message.location_history_data.is_none() && marker.is_none())
            || is_unasked_alerts(message)
        {
            return None;
        }
        if marker.is_none() && self.phase != Phase::Requested {
            self.silence = SHORT_SILENCE + now.saturating_sub(self.last_heard + self.pace()) * 2;
        }
        self.last_heard = now;
        let is_last = marker.is_some_and(|page| page.last);
        let step = Step { oldest: oldest_in(message), is_whole: is_last, is_over: is_last };
        (message.report_id == self.request_id).then_some(step)
    }

    /// Takes the device's answer to the request.
    pub fn handle_answer(&mut self, answer: &UeLocation, now: Duration) -> Step {
        let count = answer.location_history_data.as_ref().map_or(0, Vec::len) as u64;
        let stored = answer.location_history_status.as_ref().map(|status| status.stored_reports);
        let most = stored.into_iter().chain(self.asked.number_of_reports).min();

        let is_whole = match answer.ext.history_page {
            Some(page) => page.last,
            // A device that has reports and is asked for all may send even the first page apart.
            None if count == 0 && self.fetches_whole() != Some(Span::new(None, None)) => true,
            None => most.map_or(count == 0, |most| count >= most),
        };
        if is_whole || answer.ext.history_page.is_none() {
            // A link that is slow with the answer is as slow with each page.
            let least = if is_whole { SHORT_SILENCE } else { FIRST_SILENCE };
            self.silence = least + now.saturating_sub(self.last_heard) * 4;
        }
        self.phase = if is_whole { Phase::Repeating } else { Phase::Paging };
        self.last_heard = now;
        Step { oldest: oldest_in(answer), is_whole, is_over: is_whole && count == 0 }
    }
}

fn oldest_in(message: &UeLocation) -> Option<Timestamp> {
    message.location_history_data.iter().flatten().filter_map(|report| report.loc_timestamp).min()
}

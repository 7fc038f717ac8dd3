//! What the server knows of one client of one user. The serde names are those of store format 1.

use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::message::{Arrival, is_alert, is_unasked_alerts, top_level};
use crate::model::{Measurement, Timestamp, has_identity};
use crate::protocol::http::wire::location::{HistoryEvent, HistoryStatus, ReportType, UeLocation};
use crate::protocol::http::wire::{Registration, poll};
use crate::server::common::outgoing::Retry;
use crate::server::store::Span;
use crate::support::limits::MAX_TRIGGERS;

const MAX_FETCHED_SPANS: usize = 8;
const MAX_ALIASES: usize = 64;
const DAY: Duration = Duration::from_secs(86_400);

/// With the user in the key, nobody can reach another's device by its client id.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct DeviceKey {
    pub user: String,
    pub client: String,
}

impl fmt::Display for DeviceKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.user)
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Device {
    /// The device's reports are stored under this number.
    pub number: i64,
    pub first_heard: Timestamp,
    pub heard: Timestamp,
    /// The registration is kept after its expiry, as the device may only be out of reach.
    pub registration: Option<Registered>,
    #[serde(rename = "said")]
    pub reported: Reported,
    #[serde(rename = "owed")]
    pub pending: Pending,
    #[serde(skip)]
    pub retry: Retry,
    /// History transfers in a row that brought nothing new.
    #[serde(skip)]
    pub stalled_transfers: u32,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Registered {
    pub id: String,
    pub terms: Registration,
    /// Whether its URIs may be called.
    pub is_callable: bool,
}

impl Registered {
    pub fn polls(&self) -> bool {
        poll::will_poll(&self.terms.request_uri)
    }

    /// At its URIs, or by poll.
    pub fn takes_calls(&self) -> bool {
        self.is_callable || self.polls()
    }
}

/// The state that a device last reported.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Reported {
    /// One of its user's ids that it answers to.
    pub mc_service_id: Option<String>,
    pub label: Option<String>,
    pub aliases: Vec<String>,
    pub in_emergency: bool,
    pub current: Option<HistoryEvent>,
    /// The latest time of measurement since it registered; an older message is late.
    pub latest: Option<Timestamp>,
    pub status: Option<HistoryStatus>,
    /// `status` covers every report that the device has stored from before this time.
    pub announced_until: Option<Timestamp>,
    /// The device has been away, and has not said since what it has stored.
    #[serde(default)]
    pub owes_status: bool,
    /// How many reports it has stored: those in `status`, less the pages that have come since.
    pub backlog: u64,
    /// Times that were fetched whole since it was last away.
    #[serde(rename = "drained")]
    pub fetched: Vec<Span>,
}

/// What the server has yet to do at the device, besides serving requesters.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Pending {
    #[serde(flatten)]
    pub fetch: Fetch,
    /// The device must be told to stop sending history.
    pub cancel: bool,
    /// How many changes its configuration has had, and how many of them it has acknowledged.
    pub configurations: u64,
    pub configurations_taken: u64,
}

impl Pending {
    pub fn has_configuration(&self) -> bool {
        self.configurations > self.configurations_taken
    }

    pub fn has_any(&self) -> bool {
        self.fetch == Fetch::Due || self.cancel || self.has_configuration()
    }
}

/// The setting `fetch-history` for one device: asking, unprompted, for the history it announces.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(from = "StoredFetch", into = "StoredFetch")]
pub(crate) enum Fetch {
    #[default]
    Idle,
    Due,
    /// A cancel has suspended it, until the next request for history.
    Suspended,
}

impl Fetch {
    /// A suspension stays.
    pub fn set_due(&mut self, is_due: bool) {
        if *self != Self::Suspended {
            *self = if is_due { Self::Due } else { Self::Idle };
        }
    }

    pub fn resume(&mut self) {
        if *self == Self::Suspended {
            *self = Self::Idle;
        }
    }
}

#[derive(Serialize, Deserialize)]
struct StoredFetch {
    fetch: bool,
    is_fetch_suspended: bool,
}

impl From<StoredFetch> for Fetch {
    fn from(stored: StoredFetch) -> Self {
        match (stored.is_fetch_suspended, stored.fetch) {
            (true, _) => Self::Suspended,
            (false, true) => Self::Due,
            (false, false) => Self::Idle,
        }
    }
}

impl From<Fetch> for StoredFetch {
    fn from(fetch: Fetch) -> Self {
        Self { fetch: fetch == Fetch::Due, is_fetch_suspended: fetch == Fetch::Suspended }
    }
}

impl Device {
    pub fn new(number: i64, now: Timestamp) -> Self {
        Self {
            number,
            first_heard: now,
            heard: now,
            registration: None,
            reported: Reported::default(),
            pending: Pending::default(),
            retry: Retry::default(),
            stalled_transfers: 0,
        }
    }

    /// The device's registration, if the device can be called under it now.
    pub fn callable_registration(&self, now: Timestamp) -> Option<&Registered> {
        self.registration.as_ref().filter(|it| it.takes_calls() && it.terms.expires > now)
    }

    pub fn is_registered(&self, now: Timestamp) -> bool {
        self.registration.as_ref().is_some_and(|registered| registered.terms.expires > now)
    }

    pub fn is_callable(&self, now: Timestamp) -> bool {
        self.callable_registration(now).is_some()
    }

    /// Whether it cannot be called, or the last call to it failed.
    pub fn is_out_of_reach(&self, now: Timestamp) -> bool {
        !self.is_callable(now) || self.retry.has_failed()
    }

    /// After a restart or a lost link, an earlier call may never end, and more may be stored.
    pub fn reconnect(&mut self) {
        (self.retry, self.stalled_transfers) = (Retry::default(), 0);
        self.reported.fetched.clear();
    }

    /// Somebody wants its history, so earlier cancels and stalls no longer count.
    pub fn note_history_request(&mut self) {
        self.pending.fetch.resume();
        self.stalled_transfers = 0;
    }

    /// The server now holds every report of this span that the device had.
    pub fn note_fetched(&mut self, span: Span) {
        let reported = &mut self.reported;
        if span == Span::new(None, None) {
            self.pending.fetch.set_due(false);
            (reported.status, reported.backlog) = (Some(HistoryStatus::default()), 0);
        } else if reported.announced_until.is_some_and(|until| span.end < until)
            && !reported.fetched.contains(&span)
        {
            reported.fetched.insert(0, span);
            reported.fetched.truncate(MAX_FETCHED_SPANS);
        }
    }
}

impl Reported {
    /// Takes in the top level of a message, and returns whether that is the current location now.
    /// History never comes here.
    pub fn update(&mut self, message: &UeLocation, is_report: bool, now: Timestamp) -> bool {
        let (top, time) = (top_level(message), measured_at(message));
        if self.is_late(time, now) {
            return false;
        }
        // A registration forgets `latest`, and an alert from before it may be the first to arrive.
        let known = self.current.as_ref().and_then(|current| current.loc_timestamp);
        let is_late_alert = self.latest.is_none() && is_alert(&message.trigger_id) && time < known;
        self.latest = time.filter(|_| !is_late_alert).or(self.latest);
        self.label = message.ue_label.clone().or(self.label.take());
        if is_report || message.report_type.is_some() {
            self.in_emergency = message.report_type == Some(ReportType::Emergency);
        }
        let mut aliases = message.ext.functional_aliases.clone();
        aliases.extend(
            message.functional_alias.clone().filter(|alias| !has_identity(&aliases, alias)),
        );
        aliases.truncate(MAX_ALIASES);
        if is_report || !aliases.is_empty() || !message.ext.mc_service_ids.is_empty() {
            self.aliases = aliases;
        }
        let is_no_news = self.current.as_ref().is_some_and(|current| {
            let has_lost_position = top.ext.measurement_code == Some(Measurement::NoPosition)
                && current.ext.measurement_code != Some(Measurement::NoPosition);
            let is_newer = time.is_some() && time != current.loc_timestamp;
            has_lost_position || (is_late_alert && time.is_some()) || !(is_report || is_newer)
        });
        let is_current = top.location_data.is_some() && !is_no_news;
        if is_current {
            self.current = Some(top);
        }
        is_current
    }

    pub fn update_backlog(&mut self, message: &UeLocation, arrival: Arrival) {
        let is_published = arrival.is_published();
        if let Some(status) = &message.location_history_status {
            (self.backlog, self.owes_status) = (status.stored_reports, false);
            self.status.insert(status.clone()).trigger_id.truncate(MAX_TRIGGERS);
        }
        if is_published {
            let page = message.location_history_data.iter().flatten();
            let gone = page.filter(|report| arrival != Arrival::Narrowed || report.has_position());
            self.backlog = self.backlog.saturating_sub(gone.count() as u64);
        }
        // A device that has been away says so before it publishes anything but alerts.
        let is_alerts = is_alert(&message.trigger_id) || is_unasked_alerts(message);
        let is_status_current = is_published && !is_alerts && !self.owes_status;
        if is_status_current || message.location_history_status.is_some() {
            self.announced_until = measured_at(message).or(self.announced_until);
        }
    }

    /// One report dated far ahead must not freeze the position for good.
    fn is_late(&self, time: Option<Timestamp>, now: Timestamp) -> bool {
        time.zip(self.latest).is_some_and(|(time, latest)| {
            let is_correction = latest > now + DAY && (now - DAY..now + DAY).contains(&time);
            time < latest && !is_correction
        })
    }
}

/// Without a position, a message is dated by the device's own clock, which may be far off.
fn measured_at(message: &UeLocation) -> Option<Timestamp> {
    let has_position = message.location_data.is_some()
        && message.ext.measurement_code != Some(Measurement::NoPosition);
    message.loc_timestamp.filter(|_| has_position)
}

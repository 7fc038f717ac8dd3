//! What the server knows of one client of one user. The serde names are those of store format 1.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::reported::{Freshness, Reported};
use crate::model::Timestamp;
use crate::protocol::http::wire::location::HistoryStatus;
use crate::protocol::http::wire::{Registration, poll};
use crate::server::common::outgoing::Retry;
use crate::server::store::Span;

const MAX_FETCHED_SPANS: usize = 8;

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
    /// When it was last asked whether the server's belief is right.
    #[serde(skip)]
    pub checked: Option<Timestamp>,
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
            checked: None,
        }
    }

    /// `None` if it has given no position.
    pub fn freshness(&self) -> Option<Freshness> {
        let current = self.reported.current.as_ref().filter(|it| it.has_position())?;
        // Store format 1 has only the device's own time.
        let measured = current.loc_timestamp.map_or(self.heard, |time| time.min(self.heard));
        self.reported.freshness.or(Some(Freshness { measured, code: current.ext.measurement_code }))
    }

    /// Whether its silence may hide something: a device need not say that its emergency has ended.
    pub fn needs_checking(&self) -> bool {
        self.reported.in_emergency || self.reported.is_in_doubt
    }

    pub fn has_work(&self) -> bool {
        let Pending { fetch, cancel, .. } = self.pending;
        fetch == Fetch::Due || cancel || self.pending.has_configuration() || self.needs_checking()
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

//! What the server knows of one client of one user.

use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::access::forbidden;
use super::calls::Line;
use super::report::top_level;
use super::selection::Span;
use super::transfer::Transfer;
use super::{Server, State, User};
use crate::model::{Measurement, Timestamp};
use crate::protocol::http::wire::Registration;
use crate::protocol::http::wire::location::{HistoryEvent, HistoryStatus, ReportType, UeLocation};
use crate::support::limits::MAX_TRIGGERS;
use crate::support::problem::Problem;

const MAX_DEVICES_OF_A_USER: usize = 1024;
const MAX_ALIASES: usize = 64;
const DAY: Duration = Duration::from_secs(86_400);

/// With the user in the key, nobody can reach another's device by its client id.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct DeviceKey {
    pub user: String,
    pub client: String,
}

impl fmt::Display for DeviceKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.user)
    }
}

#[derive(Serialize, Deserialize)]
pub(super) struct Device {
    /// Its reports are stored under this.
    pub number: i64,
    pub first_heard: Timestamp,
    pub heard: Timestamp,
    /// Stays when it expires, as the device may only be out of reach.
    pub registration: Option<Registered>,
    pub said: Said,
    pub owed: Owed,
    #[serde(skip)]
    pub line: Line,
    #[serde(skip)]
    pub transfer: Option<Transfer>,
    /// Transfers in a row that brought nothing new.
    #[serde(skip)]
    pub stalls: u32,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Registered {
    pub id: String,
    pub terms: Registration,
    pub is_callable: bool,
}

/// The latest that a device has said of itself.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Said {
    /// One of its user's ids that it answers to.
    pub mc_service_id: Option<String>,
    pub label: Option<String>,
    pub aliases: Vec<String>,
    pub in_emergency: bool,
    pub current: Option<HistoryEvent>,
    /// The latest time of measurement since it registered; an older message is late.
    pub latest: Option<Timestamp>,
    pub status: Option<HistoryStatus>,
    /// It has stored nothing older than this that `status` does not cover.
    pub announced_until: Option<Timestamp>,
    /// `status`, less the pages since.
    pub backlog: u64,
    /// Times that were fetched whole since it was last away.
    pub drained: Vec<Span>,
}

/// What the server has yet to do at the device, besides serving requesters.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Owed {
    pub fetch: bool,
    pub is_fetch_suspended: bool,
    pub cancel: bool,
    /// Counts of changes to its configuration: made, and acknowledged.
    pub configurations: u64,
    pub configurations_taken: u64,
}

impl Owed {
    pub fn is_configuration(&self) -> bool {
        self.configurations > self.configurations_taken
    }

    pub fn is_any(&self) -> bool {
        self.fetch || self.cancel || self.is_configuration()
    }
}

impl Device {
    /// Its registration, if it can be called under it now.
    pub fn reachable(&self, now: Timestamp) -> Option<&Registration> {
        let registered = self.registration.as_ref().filter(|r| r.is_callable)?;
        (registered.terms.expires > now).then_some(&registered.terms)
    }

    pub fn is_registered(&self, now: Timestamp) -> bool {
        self.registration.as_ref().is_some_and(|registered| registered.terms.expires > now)
    }

    /// A restart or a lost link has ended its transfer, and a call from before may never end.
    pub fn start_afresh(&mut self) {
        self.line = Line::default();
        (self.transfer, self.stalls) = (None, 0);
        self.said.drained.clear();
    }

    /// Until the next request for history.
    pub fn suspend_fetch(&mut self) {
        self.owed.fetch = false;
        self.owed.is_fetch_suspended = true;
    }
}

impl Said {
    /// Takes in the top level of a message, and returns whether that is the current location now.
    /// History never comes here.
    pub fn update(&mut self, message: &UeLocation, is_report: bool, now: Timestamp) -> bool {
        let (top, time) = (top_level(message), measured_at(message));
        if self.is_late(time, now) {
            return false;
        }
        self.latest = time.or(self.latest);
        self.label = message.ue_label.clone().or(self.label.take());
        if is_report || message.report_type.is_some() {
            self.in_emergency = message.report_type == Some(ReportType::Emergency);
        }
        let mut aliases = message.ext.functional_aliases.clone();
        aliases.extend(message.functional_alias.clone().filter(|alias| !aliases.contains(alias)));
        aliases.truncate(MAX_ALIASES);
        if is_report || !aliases.is_empty() || !message.ext.mc_service_ids.is_empty() {
            self.aliases = aliases;
        }
        let is_no_news = self.current.as_ref().is_some_and(|current| {
            let has_lost_position = top.ext.measurement_code == Some(Measurement::NoPosition)
                && current.ext.measurement_code != Some(Measurement::NoPosition);
            let is_newer = time.is_some() && time != current.loc_timestamp;
            has_lost_position || !(is_report || is_newer)
        });
        let is_current = top.location_data.is_some() && !is_no_news;
        if is_current {
            self.current = Some(top);
        }
        is_current
    }

    pub fn update_backlog(&mut self, message: &UeLocation, is_published: bool) {
        if let Some(status) = &message.location_history_status {
            self.backlog = status.stored_reports;
            self.status.insert(status.clone()).trigger_id.truncate(MAX_TRIGGERS);
        }
        if is_published {
            let page = message.location_history_data.as_ref().map_or(0, Vec::len);
            self.backlog = self.backlog.saturating_sub(page as u64);
        }
        // A device that has been away publishes its status before anything else.
        if is_published || message.location_history_status.is_some() {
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

impl State {
    pub(super) fn devices_of(&self, user: &str) -> impl Iterator<Item = (&DeviceKey, &Device)> {
        let first = DeviceKey { user: user.into(), client: String::new() };
        self.devices.range(first..).take_while(move |(key, _)| key.user == user)
    }

    /// Whether the UE seems to be back under another client id, as when its store was lost.
    pub(super) fn is_replaced(&self, key: &DeviceKey) -> bool {
        let Some(old) = self.devices.get(key) else { return false };
        self.devices_of(&key.user).any(|(_, new)| {
            new.number > old.number
                && new.first_heard >= old.heard
                && new.said.label == old.said.label
        })
    }

    pub(super) fn is_gone(&self, key: &DeviceKey, now: Timestamp) -> bool {
        self.devices.get(key).is_some_and(|device| !device.is_registered(now))
            && self.is_replaced(key)
    }
}

impl Server {
    /// The device that has just called, which may be a new one.
    pub(super) fn calling_device(
        &mut self,
        user: &User,
        client: &str,
    ) -> Result<(DeviceKey, &mut Device), Problem> {
        let key = DeviceKey { user: user.name().clone(), client: client.into() };
        let now = self.now.time;
        if self.state.devices.get(&key).is_none() {
            if self.state.devices_of(&key.user).count() >= MAX_DEVICES_OF_A_USER {
                return Err(forbidden(format!(
                    "a user has at most {MAX_DEVICES_OF_A_USER} clients"
                )));
            }
            let numbers = self.state.devices.iter().map(|(_, device)| device.number);
            let highest = numbers.fold(self.store.highest_device(), i64::max);
            let device = Device {
                number: highest + 1,
                first_heard: now,
                heard: now,
                registration: None,
                said: Said::default(),
                owed: Owed::default(),
                line: Line::default(),
                transfer: None,
                stalls: 0,
            };
            self.state.devices.insert(key.clone(), device);
        }
        let device = self.state.devices.get_mut(&key).expect("it is there or was just added");
        device.heard = now;
        Ok((key, device))
    }
}

//! The API that requesters call: requests, subscriptions, their notifications, and alarms.

use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_with_macros::skip_serializing_none;

use super::ConfigurationDocument;
use super::location::{HistoryEvent, HistoryEventExt, HistoryStatus, LocationInfo};
use super::request::RequestedHistory;
use crate::model::Timestamp;
use crate::support::json::Invalid;
use crate::support::json::{check_id, is_default, present};

/// Below the API root.
pub(crate) const INFORMATION_API: &str = "/lms-information/v1";
const MAX_TARGETS: usize = 1024;

/// ClientOriginatingLocationRequest or LocationSubscriptionRequest, which share most members.
/// Has no `Debug`, because the notification URI may hold a secret.
#[skip_serializing_none]
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct InformationRequest {
    #[serde(rename = "mclocClientID")]
    pub client_id: String,
    #[serde(rename = "locationNotificationUri")]
    pub notification_uri: String,
    #[serde(rename = "mcServiceIds", default, skip_serializing_if = "Vec::is_empty")]
    pub users: Vec<String>,
    #[serde(rename = "functionalAliasIds", default, skip_serializing_if = "Vec::is_empty")]
    pub aliases: Vec<String>,
    #[serde(rename = "mcServiceGroupIds", default, skip_serializing_if = "Vec::is_empty")]
    pub groups: Vec<String>,
    #[serde(default, deserialize_with = "present", skip_serializing_if = "is_default")]
    pub refresh: bool,
    #[serde(rename = "requestLocationHistory")]
    pub history: Option<RequestedHistory>,
    #[serde(rename = "requestHistoryStatus")]
    pub status: Option<bool>,
    /// Only in a subscription.
    #[serde(rename = "expTime")]
    pub expires: Option<Timestamp>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub ext: InformationRequestExt,
}

#[skip_serializing_none]
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct InformationRequestExt {
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub trigger_ids: Vec<String>,
    pub requesting_mc_service_id: Option<String>,
    pub requesting_functional_alias_id: Option<String>,
    /// Only in the server's answer, as are the two below.
    pub request_id: Option<String>,
    pub poll_id: Option<String>,
    pub cancelled: Option<Cancellation>,
}

/// Whose transmission stops (TS 23.280 table 10.9.2.15-1).
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Cancellation {
    Lmc,
    Lms,
    Both,
    /// Only in a confirmation.
    None,
}

impl Cancellation {
    pub fn of(stops_device: bool, stops_server: bool) -> Self {
        match (stops_device, stops_server) {
            (true, true) => Self::Both,
            (true, false) => Self::Lmc,
            (false, true) => Self::Lms,
            (false, false) => Self::None,
        }
    }

    pub fn stops_device(self) -> bool {
        matches!(self, Self::Lmc | Self::Both)
    }

    pub fn stops_server(self) -> bool {
        matches!(self, Self::Lms | Self::Both)
    }
}

impl fmt::Display for Cancellation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

/// What a requester needs from the server's answers, whatever else they hold.
#[derive(Default, Deserialize)]
pub(crate) struct Receipt {
    #[serde(rename = "expTime")]
    pub expires: Option<Timestamp>,
    #[serde(default)]
    pub ext: InformationRequestExt,
}

impl InformationRequest {
    pub fn check(&self) -> Result<(), Invalid> {
        let lists = [
            ("mcServiceIds", &self.users),
            ("functionalAliasIds", &self.aliases),
            ("mcServiceGroupIds", &self.groups),
        ];
        for (member, ids) in lists {
            if ids.len() > MAX_TARGETS {
                return Err(Invalid::new(member, format!("has more than {MAX_TARGETS} items")));
            }
            ids.iter().try_for_each(|id| check_id(member, id))?;
        }
        if self.targets().next().is_none() {
            let reason = "must name a target, unless functionalAliasIds or mcServiceGroupIds does";
            return Err(Invalid::new("mcServiceIds", reason));
        }
        let requester = [
            ("ext.requestingMcServiceId", &self.ext.requesting_mc_service_id),
            ("ext.requestingFunctionalAliasId", &self.ext.requesting_functional_alias_id),
        ];
        for (member, id) in requester {
            check_id(member, id.as_deref().unwrap_or_default())?;
        }
        check_id("mclocClientID", &self.client_id)
    }

    pub fn targets(&self) -> impl Iterator<Item = &String> {
        self.users.iter().chain(&self.aliases).chain(&self.groups)
    }

    pub fn retain_targets(&mut self, keep: impl Fn(&String) -> bool) {
        for ids in [&mut self.users, &mut self.aliases, &mut self.groups] {
            ids.retain(&keep);
        }
    }
}

/// LocationNotification.
#[skip_serializing_none]
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Notification {
    #[serde(rename = "mcUEResponseList", default)]
    pub locations: Vec<UserLocation>,
    pub requesting_mc_service_id: Option<String>,
    #[serde(rename = "requestingfunctionalAliasId")]
    pub requesting_functional_alias_id: Option<String>,
    #[serde(rename = "subscriptionID")]
    pub subscription_id: Option<String>,
    #[serde(default)]
    pub ext: NotificationExt,
}

#[skip_serializing_none]
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct NotificationExt {
    pub request_id: Option<String>,
    /// Counts from 1. A notification that is sent again keeps its number.
    pub number: Option<u64>,
    pub last: Option<bool>,
    /// With `last`: why the answer may lack something.
    pub incomplete: Option<String>,
}

/// MCUserLocation.
#[skip_serializing_none]
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct UserLocation {
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub mc_service_ids: Vec<String>,
    #[serde(rename = "functionalAliasIds", default, skip_serializing_if = "Vec::is_empty")]
    pub aliases: Vec<String>,
    #[serde(rename = "mcServiceUELabel")]
    pub ue_label: Option<String>,
    pub location_info: Option<LocationInfo>,
    #[serde(default)]
    pub ext: UserLocationExt,
}

/// The members of MCUELocation that MCUserLocation lacks.
#[skip_serializing_none]
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct UserLocationExt {
    #[serde(rename = "mclocClientId")]
    pub client_id: Option<String>,
    pub loc_timestamp: Option<Timestamp>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub trigger_id: Vec<Arc<str>>,
    #[serde(flatten)]
    pub report: HistoryEventExt,
    pub location_history_status: Option<HistoryStatus>,
    pub location_history_data: Option<Vec<HistoryEvent>>,
}

impl UserLocation {
    pub fn set_top_level(&mut self, report: HistoryEvent) {
        self.location_info = report.location_data;
        self.ext.loc_timestamp = report.loc_timestamp;
        self.ext.trigger_id = report.trigger_id;
        self.ext.report = report.ext;
    }

    pub fn top_level(&self) -> HistoryEvent {
        HistoryEvent {
            trigger_id: self.ext.trigger_id.clone(),
            loc_timestamp: self.ext.loc_timestamp,
            location_data: self.location_info.clone(),
            ext: self.ext.report.clone(),
        }
    }
}

/// What a change of configuration takes away from any of its users (extension).
#[derive(Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Losses {
    pub cancels_reporting: bool,
    pub drops_emergency_criteria: bool,
}

impl Losses {
    /// Adds those of one user. Unless `before` is a whole configuration, the device may have anything.
    pub fn add(&mut self, before: Option<&ConfigurationDocument>, after: &ConfigurationDocument) {
        if after.is_update() {
            return;
        }
        let read = |document: &ConfigurationDocument| {
            let (configuration, _) = document.read_leniently();
            let criteria = configuration.emergency.criteria.unwrap_or_default();
            (!configuration.is_cancelled, !criteria.is_empty())
        };
        let (reported, had_criteria) =
            before.filter(|it| !it.is_update()).map_or((true, true), read);
        let (reports, has_criteria) = read(after);
        self.cancels_reporting |= reported && !reports;
        self.drops_emergency_criteria |= had_criteria && !has_criteria;
    }
}

/// An extension, as are all the types of alarms.
#[derive(Serialize, Deserialize)]
pub(crate) struct AlarmList {
    pub alarms: Vec<Alarm>,
}

/// An alert that nobody has acknowledged.
#[skip_serializing_none]
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Alarm {
    pub id: String,
    pub user: String,
    #[serde(rename = "mclocClientId")]
    pub client_id: Option<String>,
    pub label: Option<String>,
    /// The time of the button, by the device's clock.
    pub triggered_at: Timestamp,
    pub received_at: Timestamp,
    /// How many alerts it stands for: one, except in a flood. The rest is of the last to arrive.
    pub count: u64,
    pub report: HistoryEvent,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Acknowledgement {
    pub acknowledged_by: String,
    pub acknowledged_at: Timestamp,
}

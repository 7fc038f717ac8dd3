//! LocationRequest.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use serde_with_macros::skip_serializing_none;

use crate::model::{HistoryFilter, Request, RequestKind, Timestamp, TriggerFilter};
use crate::protocol::location_configuration::node::{Node, Trail};
use crate::protocol::location_configuration::{criteria, read_items};
use crate::support::json::Invalid;
use crate::support::json::{check_id, is_default};
use crate::support::limits::MAX_TRIGGERS;

const CRITERIA_PATH: [&str; 2] = ["requestLocationHistory", "triggerCriteria"];

#[skip_serializing_none]
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct LocationRequest {
    /// Added to the standard in V19.3.0.
    pub request_id: Option<String>,
    pub requested_mc_service_id: Option<String>,
    pub requesting_mc_service_id: Option<String>,
    pub requested_functional_alias_id: Option<String>,
    pub requesting_functional_alias_id: Option<String>,
    pub requested_location_info: Option<Value>,
    pub request_location_history: Option<RequestedHistory>,
    pub request_history_status: Option<bool>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub ext: RequestExt,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct RequestExt {
    #[serde(default, skip_serializing_if = "is_default")]
    pub cancel_history: bool,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub trigger_ids: Vec<String>,
}

/// RequestedLocationHistory.
#[skip_serializing_none]
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct RequestedHistory {
    pub number_of_reports: Option<u64>,
    pub start_time: Option<Timestamp>,
    pub end_time: Option<Timestamp>,
    pub trigger_criteria: Option<Value>,
    pub minimum_interval_length: Option<u32>,
}

impl RequestedHistory {
    /// The filter that this makes together with `ext.triggerIds`.
    pub fn filter(&self, trigger_ids: &[String]) -> Result<HistoryFilter, Invalid> {
        if self.start_time.zip(self.end_time).is_some_and(|(start, end)| start > end) {
            return Err(Invalid::new("requestLocationHistory.startTime", "is after endTime"));
        }
        if trigger_ids.len() > MAX_TRIGGERS {
            return Err(Invalid::new(
                "ext.triggerIds",
                format!("has more than {MAX_TRIGGERS} items"),
            ));
        }
        let mut triggers = match &self.trigger_criteria {
            Some(value) => {
                criteria::read_filter(&Node::root(value, &CRITERIA_PATH, &Trail::default()))?
            }
            None => TriggerFilter::default(),
        };
        for id in trigger_ids {
            check_id("ext.triggerIds", id)?;
            triggers.ids.push(id.as_str().into());
        }
        Ok(HistoryFilter {
            start: self.start_time,
            end: self.end_time,
            triggers,
            newest: self.number_of_reports,
        })
    }

    /// Checks criteria that a user wrote, at `path`. An unknown member is a typo, and would select everything.
    pub fn check_own_criteria(written: &Value, path: &[&str]) -> Result<(), Invalid> {
        check_strictly(written, path, criteria::read_filter)
    }

    /// The least time between pages.
    pub fn pace(&self) -> Duration {
        Duration::from_secs(self.minimum_interval_length.unwrap_or(0).into())
    }
}

impl LocationRequest {
    /// Reads a request that a user wrote, in which an unknown member is a typo.
    pub fn from_own_file(written: &Value) -> Result<Self, Invalid> {
        let request: Self = serde_path_to_error::deserialize(written)?;
        request.clone().read()?;
        let history = request.request_location_history.as_ref();
        if let Some(criteria) = history.and_then(|history| history.trigger_criteria.as_ref()) {
            RequestedHistory::check_own_criteria(criteria, &CRITERIA_PATH)?;
        }
        if let Some(items) = &request.requested_location_info {
            check_strictly(items, &["requestedLocationInfo"], read_items)?;
        }
        // Whatever does not survive being read and written again was not understood.
        let mut understood = request.clone();
        understood.ext = RequestExt { cancel_history: true, trigger_ids: vec![String::new()] };
        match first_missing(written, &serde_json::json!(understood)) {
            Some(member) => Err(Invalid::new(&member, "unknown member")),
            None => Ok(request),
        }
    }

    pub fn read(self) -> Result<Request, Invalid> {
        let ids = [
            ("requestId", &self.request_id),
            ("requestedMcServiceId", &self.requested_mc_service_id),
            ("requestingMcServiceId", &self.requesting_mc_service_id),
            ("requestedFunctionalAliasId", &self.requested_functional_alias_id),
        ];
        for (member, id) in ids {
            check_id(member, id.as_deref().unwrap_or_default())?;
        }
        let kind = match &self.request_location_history {
            _ if self.ext.cancel_history => RequestKind::Cancel,
            Some(history) => RequestKind::History {
                filter: history.filter(&self.ext.trigger_ids)?,
                pace: history.pace(),
            },
            None if self.request_history_status == Some(true) => RequestKind::Status,
            None => RequestKind::Location,
        };
        let items = match &self.requested_location_info {
            Some(value) => {
                read_items(&Node::root(value, &["requestedLocationInfo"], &Trail::default()))?
            }
            None => None,
        };
        Ok(Request {
            id: self.request_id,
            requested_user: self.requested_mc_service_id,
            requested_alias: self.requested_functional_alias_id,
            requesting_user: self.requesting_mc_service_id,
            items,
            kind,
        })
    }
}

/// Refuses a member that `read` does not ask for.
fn check_strictly<T>(
    written: &Value,
    path: &[&str],
    read: impl FnOnce(&Node) -> Result<T, Invalid>,
) -> Result<(), Invalid> {
    let trail = Trail::default();
    let root = Node::root(written, path, &trail);
    read(&root)?;
    root.first_unknown().map_or(Ok(()), Err)
}

/// The dotted path of a member that `whole` has and `part` lacks.
fn first_missing(whole: &Value, part: &Value) -> Option<String> {
    whole.as_object()?.iter().find_map(|(name, value)| match part.get(name) {
        Some(inner) => first_missing(value, inner).map(|path| format!("{name}.{path}")),
        None => (!value.is_null()).then(|| name.clone()),
    })
}

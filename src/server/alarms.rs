//! Alarms, an extension: each alert stays before the dispatchers until one of them acknowledges it.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use http::StatusCode;
use serde::{Deserialize, Serialize};
use tracing::{info, warn};

use super::common::Context;
use super::common::access::{Caller, not_found};
use super::common::incoming::Incoming;
use super::common::settings::Settings;
use super::devices::DeviceKey;
use super::devices::message::made_at;
use super::store::{Added, Store, StoreError};
use crate::model::Timestamp;
use crate::protocol::http::wire::information::{Acknowledgement, Alarm, AlarmList};
use crate::protocol::http::wire::location::HistoryEvent;
use crate::support::exchange::{Response, json_response};
use crate::support::problem::Problem;

/// The newest of them takes any further alerts of the device.
const MAX_OPEN_OF_A_DEVICE: usize = 32;

/// An alarm, as the store has it.
#[derive(Serialize, Deserialize)]
struct Raised {
    device: DeviceKey,
    label: Option<String>,
    received: Timestamp,
    report: HistoryEvent,
    count: u64,
}

impl Raised {
    fn triggered(&self) -> Timestamp {
        made_at(&self.report).unwrap_or(self.received)
    }

    fn describe(&self, id: i64) -> Alarm {
        Alarm {
            id: id.to_string(),
            user: self.device.user.clone(),
            client_id: Some(self.device.client.clone()).filter(|client| !client.is_empty()),
            label: self.label.clone(),
            triggered_at: self.triggered(),
            received_at: self.received,
            count: self.count,
            report: self.report.clone(),
        }
    }
}

/// The open alarms of each device, with their ids, oldest first. They are written through to the
/// store.
#[derive(Default)]
pub(crate) struct Alarms(BTreeMap<DeviceKey, Vec<(i64, Raised)>>);

impl Alarms {
    pub fn load(store: &Store) -> Result<Self, StoreError> {
        let mut alarms = Self::default();
        for (id, raised) in store.open_alarms::<Raised>()? {
            alarms.0.entry(raised.device.clone()).or_default().push((id, raised));
        }
        Ok(alarms)
    }

    /// Opens the alarm of an alert. A fuller copy of an alert only completes the alarm that it has.
    pub fn raise(&mut self, cx: &mut Context, key: &DeviceKey, label: Option<&str>, alert: Added) {
        let Added { report, completes } = alert;
        if let Some(part) = completes {
            let mut open = self.0.get_mut(key).into_iter().flatten();
            if let Some((id, raised)) = open.find(|(_, raised)| raised.report == *part) {
                raised.report = report;
                cx.store.change_alarm(*id, raised);
            }
            return;
        }
        if self.is_open_for_other_client(key, &report) {
            return;
        }
        let (label, received) = (label.map(str::to_owned), cx.now.time);
        let raised = Raised { device: key.clone(), label, received, report, count: 1 };
        let open = self.0.entry(key.clone()).or_default();
        if let Some((id, newest)) = open.get_mut(MAX_OPEN_OF_A_DEVICE - 1) {
            *newest = Raised { count: newest.count + 1, ..raised };
            cx.store.change_alarm(*id, newest);
            if newest.count.is_power_of_two() {
                warn!("alarm {id}: {key} has sent {} alerts under this alarm", newest.count);
            }
        } else {
            let id = cx.store.add_alarm(&raised);
            warn!("alarm {id}: {key} raised an alert at {}", raised.triggered());
            open.push((id, raised));
        }
    }

    /// An agent whose store opens late changes its client id, perhaps between two tries of an alert.
    fn is_open_for_other_client(&self, key: &DeviceKey, alert: &HistoryEvent) -> bool {
        let others = self.0.iter().filter(|(other, _)| other.user == key.user && *other != key);
        let mut open = others.flat_map(|(_, open)| open).map(|(_, raised)| &raised.report);
        alert.ext.id.is_some()
            && open.any(|it| it.ext.id == alert.ext.id && made_at(it) == made_at(alert))
    }

    /// The open alarms that a caller may see, newest first, each with its device. Reads no disk.
    pub fn open_for(&self, settings: &Settings, caller: &Caller) -> Vec<(&DeviceKey, Alarm)> {
        let shown = self.0.iter().filter(|(key, _)| may_see(settings, caller, key));
        let mut open = Vec::from_iter(shown.flat_map(|(_, open)| open));
        open.sort_by_key(|(id, _)| Reverse(*id));
        open.into_iter().map(|(id, raised)| (&raised.device, raised.describe(*id))).collect()
    }

    /// `GET /alarms`.
    pub fn list(&self, cx: &Context, incoming: &Incoming) -> Result<Response, Problem> {
        incoming.caller.user()?;
        let open = self.open_for(&cx.settings, &incoming.caller);
        let alarms = open.into_iter().map(|(_, alarm)| alarm).collect();
        Ok(json_response(StatusCode::OK, &AlarmList { alarms }))
    }

    /// `POST /alarms/ID/acknowledgement`. The first acknowledgement stands.
    pub fn acknowledge(
        &mut self,
        cx: &mut Context,
        caller: &Caller,
        id: &str,
    ) -> Result<Response, Problem> {
        let found = id.parse().ok().and_then(|id| Some((id, cx.store.alarm::<Raised>(id)?)));
        let (id, (Raised { device, .. }, earlier)) = found
            .filter(|(_, (raised, _))| may_see(&cx.settings, caller, &raised.device))
            .ok_or_else(|| not_found("no such alarm"))?;
        let acknowledgement = earlier.unwrap_or_else(|| {
            let (acknowledged_by, acknowledged_at) = (caller.name().into(), cx.now.time);
            let acknowledgement = Acknowledgement { acknowledged_by, acknowledged_at };
            cx.store.acknowledge_alarm(id, &acknowledgement);
            info!("alarm {id} of {device}: acknowledged by {}", caller.name());
            acknowledgement
        });
        self.0.entry(device).or_default().retain(|(open, _)| *open != id);
        self.0.retain(|_, open| !open.is_empty());
        Ok(json_response(StatusCode::OK, &acknowledgement))
    }
}

/// An alarm outlives its user's entry in the configuration, so the id alone is enough.
fn may_see(settings: &Settings, caller: &Caller, key: &DeviceKey) -> bool {
    let user = settings.users.get(&key.user);
    matches!(caller, Caller::User(_))
        && (caller.may_locate(&key.user) || user.is_some_and(|user| caller.may_locate_user(user)))
}

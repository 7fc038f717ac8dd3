//! All devices that the server has heard from.

use std::collections::{BTreeMap, BTreeSet};

use super::device::{Device, DeviceKey};
use crate::model::Timestamp;
use crate::protocol::http::wire::information::UserLocation;
use crate::server::common::Context;
use crate::server::common::access::{User, forbidden};
use crate::server::common::settings::Settings;
use crate::server::store::{Store, StoreError, Table};
use crate::support::problem::Problem;

const DOCUMENT_KIND: &str = "device";
const MAX_DEVICES_OF_A_USER: usize = 1024;

#[derive(Default)]
pub(crate) struct Devices {
    table: Table<DeviceKey, Device>,
    /// When each device last polled. Kept in memory, so that an idle poll writes nothing to the disk.
    polled: BTreeMap<DeviceKey, Timestamp>,
    /// Those that may need a call, so that no commit has to look through the whole fleet.
    with_work: BTreeSet<DeviceKey>,
}

impl Devices {
    pub fn load(store: &Store) -> Result<Self, StoreError> {
        let table = Table::<_, Device>::load(store, DOCUMENT_KIND)?;
        let with_work = BTreeSet::from_iter(table.keys_where(|_, device| device.has_work()));
        Ok(Self { table, polled: BTreeMap::new(), with_work })
    }

    pub fn save(&mut self, store: &mut Store) {
        self.note_work();
        self.table.save(store, DOCUMENT_KIND);
    }

    /// The devices that may need a call, whether or not a requester waits for them.
    pub fn with_work(&mut self) -> Vec<DeviceKey> {
        self.note_work();
        self.with_work.iter().cloned().collect()
    }

    fn note_work(&mut self) {
        for key in self.table.changed() {
            if self.table.get(key).is_some_and(Device::has_work) {
                self.with_work.insert(key.clone());
            } else {
                self.with_work.remove(key);
            }
        }
    }

    pub fn get(&self, key: &DeviceKey) -> Option<&Device> {
        self.table.get(key)
    }

    pub fn get_mut(&mut self, key: &DeviceKey) -> Option<&mut Device> {
        self.table.get_mut(key)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&DeviceKey, &Device)> {
        self.table.iter()
    }

    pub fn keys_where(&self, is_wanted: impl Fn(&DeviceKey, &Device) -> bool) -> Vec<DeviceKey> {
        self.table.keys_where(is_wanted)
    }

    pub fn of_user(&self, user: &str) -> impl Iterator<Item = (&DeviceKey, &Device)> {
        let first = DeviceKey { user: user.into(), client: String::new() };
        self.table.range(first..).take_while(move |(key, _)| key.user == user)
    }

    /// Whether the UE seems to be back under another client id, as when its store was lost.
    pub fn is_replaced(&self, key: &DeviceKey) -> bool {
        let Some(old) = self.table.get(key) else { return false };
        let heard = self.last_heard(key, old);
        self.of_user(&key.user).any(|(_, new)| {
            let has_taken_over = (new.reported.has_reported() && new.first_heard >= heard)
                || (old.registration.is_none() && new.registration.is_some());
            new.number > old.number && has_taken_over && new.reported.label == old.reported.label
        })
    }

    /// Whether an answer is whole without this client: it was replaced, or it has never reported
    /// and another client of the user does.
    pub fn is_dispensable(&self, key: &DeviceKey) -> bool {
        let reports =
            |(key, it): (_, &Device)| it.reported.has_reported() && !self.is_replaced(key);
        let is_mute = self.get(key).is_some_and(|device| !device.reported.has_reported());
        self.is_replaced(key) || (is_mute && self.of_user(&key.user).any(reports))
    }

    /// Whether it was replaced, and its registration has ended too.
    pub fn is_gone(&self, key: &DeviceKey, now: Timestamp) -> bool {
        self.get(key).is_some_and(|device| !device.is_registered(now)) && self.is_replaced(key)
    }

    /// The device that has just called, which may be a new one.
    pub fn heard_from(
        &mut self,
        cx: &mut Context,
        user: &User,
        client: &str,
    ) -> Result<(DeviceKey, &mut Device), Problem> {
        let key = DeviceKey { user: user.name().clone(), client: client.into() };
        let now = cx.now.time;
        if self.table.get(&key).is_none() {
            if self.of_user(&key.user).count() >= MAX_DEVICES_OF_A_USER {
                return Err(forbidden(format!(
                    "a user has at most {MAX_DEVICES_OF_A_USER} clients"
                )));
            }
            let numbers = self.table.iter().map(|(_, device)| device.number);
            let highest = numbers.fold(cx.store.highest_device(), i64::max);
            self.table.insert(key.clone(), Device::new(highest + 1, now));
        }
        self.polled.remove(&key);
        let device = self.table.get_mut(&key).expect("it is there or was just added");
        device.heard = now;
        Ok((key, device))
    }

    pub fn note_poll(&mut self, key: &DeviceKey, now: Timestamp) {
        self.polled.insert(key.clone(), now);
    }

    /// Has the next `save` write down the polls so far.
    pub fn keep_polls(&mut self) {
        for (key, polled) in std::mem::take(&mut self.polled) {
            if let Some(device) = self.table.get_mut(&key) {
                device.heard = device.heard.max(polled);
            }
        }
    }

    /// When a device's latest message or poll arrived.
    pub fn last_heard(&self, key: &DeviceKey, device: &Device) -> Timestamp {
        self.polled.get(key).map_or(device.heard, |polled| device.heard.max(*polled))
    }

    /// A device's identities, current location and status, as the server has them.
    pub fn last_known(&self, settings: &Settings, key: &DeviceKey) -> UserLocation {
        let ids = settings.users.get(&key.user).map(|user| user.ids.clone());
        let mut location =
            UserLocation { mc_service_ids: ids.unwrap_or_default(), ..Default::default() };
        if let Some(device) = self.get(key) {
            location.ext.client_id = Some(key.client.clone()).filter(|client| !client.is_empty());
            location.aliases.clone_from(&device.reported.aliases);
            location.ue_label.clone_from(&device.reported.label);
            location.ext.location_history_status.clone_from(&device.reported.status);
            location.set_top_level(device.reported.current.clone().unwrap_or_default());
            // A status may have said since that this fix is no longer fresh.
            let code = &mut location.ext.report.measurement_code;
            *code = device.freshness().map_or(*code, |freshness| freshness.code);
        }
        location
    }

    /// Forgets the devices that are not registered and were last heard before `limit`.
    pub fn forget_silent(&mut self, limit: Timestamp, now: Timestamp) {
        self.table.retain(|device| device.heard >= limit || device.is_registered(now));
    }
}

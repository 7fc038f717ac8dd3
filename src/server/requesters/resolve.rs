//! From the ids in a request to devices and partners, with the check that the caller may ask.

use std::collections::{BTreeMap, BTreeSet};

use super::request::Kind;
use super::target::Target;
use crate::model::{has_identity, is_same_identity};
use crate::protocol::http::wire::information::InformationRequest;
use crate::server::common::Context;
use crate::server::common::access::{Caller, User, check_may_locate, forbidden, not_found};
use crate::server::devices::{DeviceKey, Devices};
use crate::support::problem::Problem;

/// Whom a request is about.
#[derive(Default)]
pub(crate) struct Resolved {
    pub targets: BTreeMap<DeviceKey, Target>,
    /// Their domains.
    pub partners: BTreeSet<String>,
}

impl Resolved {
    pub fn add(&mut self, device: DeviceKey) -> &mut Target {
        self.targets.entry(device.clone()).or_insert(Target::new(device))
    }
}

pub(crate) fn resolve(
    cx: &Context,
    devices: &Devices,
    caller: &Caller,
    asked: &InformationRequest,
    kind: Kind,
) -> Result<Resolved, Problem> {
    // A client that was replaced still has a history, but no location or status.
    let is_relevant = |key: &DeviceKey| kind == Kind::History || !devices.is_gone(key, cx.now.time);
    let devices_of = |user: &User| {
        let known = devices.of_user(user.name()).map(|(key, _)| key);
        let mut keys: Vec<_> = known.filter(|key| is_relevant(key)).cloned().collect();
        // A user who never had a device is still a target, and so gets an answer.
        if keys.is_empty() {
            keys.push(DeviceKey { user: user.name().clone(), client: String::new() });
        }
        keys
    };
    let mut resolved = Resolved::default();
    for id in asked.targets() {
        let Some(partner) = cx.settings.partner_for(id) else { continue };
        if matches!(caller, Caller::Partner(_)) {
            return Err(forbidden(format!("{id}: a partner's request is never passed on")));
        }
        check_may_locate(caller.may_locate(id), id)?;
        resolved.partners.insert(partner.domain.clone());
    }
    let is_local = |id: &&String| cx.settings.partner_for(id).is_none();
    for id in asked.users.iter().filter(is_local) {
        let user = cx.settings.user_for(caller, id)?;
        // A device may compare ids letter by letter, so it gets the configured spelling.
        let configured = user.ids.iter().find(|known| is_same_identity(known, id));
        for key in devices_of(user) {
            resolved.add(key).mc_service_id = configured.cloned();
        }
    }
    for group in asked.groups.iter().filter(is_local) {
        for user in cx.settings.members_for(caller, group)? {
            devices_of(&user).into_iter().for_each(|key| _ = resolved.add(key));
        }
    }
    for alias in asked.aliases.iter().filter(is_local) {
        let holders = devices.keys_where(|key, device| {
            let user = cx.settings.users.get(&key.user);
            has_identity(&device.reported.aliases, alias)
                && user.is_some_and(|user| caller.may_locate(alias) || caller.may_locate_user(user))
                && is_relevant(key)
        });
        check_may_locate(!holders.is_empty() || caller.may_locate(alias), alias)?;
        for key in holders {
            resolved.add(key).alias = Some(alias.clone());
        }
    }
    if kind != Kind::Subscription && resolved.targets.is_empty() && resolved.partners.is_empty() {
        return Err(not_found("functionalAliasIds: no device has one of these active"));
    }
    Ok(resolved)
}

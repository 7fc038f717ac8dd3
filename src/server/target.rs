//! From the targets of a request to devices and partners, with the check that the caller may ask.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::access::{forbidden, not_found};
use super::device::DeviceKey;
use super::order::{Kind, Leg};
use super::{Caller, Partner, Server, User};
use crate::protocol::http::wire::information::Enquiry;
use crate::support::problem::Problem;

/// Whom an enquiry is about.
#[derive(Default)]
pub(super) struct Targets {
    pub legs: BTreeMap<DeviceKey, Leg>,
    /// By domain.
    pub partners: BTreeMap<String, Arc<Partner>>,
}

impl Targets {
    pub fn add(&mut self, device: DeviceKey) -> &mut Leg {
        self.legs.entry(device.clone()).or_insert(Leg {
            device,
            mc_service_id: None,
            alias: None,
            awaits_device: true,
            is_delivered: false,
            answer: None,
            history: None,
        })
    }
}

impl Server {
    pub(super) fn resolve(
        &self,
        caller: &Caller,
        asked: &Enquiry,
        kind: Kind,
    ) -> Result<Targets, Problem> {
        let mut targets = Targets::default();
        for id in asked.targets() {
            let Some(partner) = self.partner_for(id) else { continue };
            if matches!(caller, Caller::Partner(_)) {
                return Err(forbidden(format!("{id}: a partner's request is never passed on")));
            }
            check(caller.may_locate(id), id)?;
            targets.partners.insert(partner.domain.clone(), partner.clone());
        }
        let is_local = |id: &&String| self.partner_for(id).is_none();
        for id in asked.users.iter().filter(is_local) {
            for key in self.devices_to_ask(self.user_for(caller, id)?, kind) {
                targets.add(key).mc_service_id = Some(id.clone());
            }
        }
        for group in asked.groups.iter().filter(is_local) {
            for user in self.members_for(caller, group)? {
                self.devices_to_ask(&user, kind).into_iter().for_each(|key| _ = targets.add(key));
            }
        }
        for alias in asked.aliases.iter().filter(is_local) {
            for key in self.holders_for(caller, alias, kind)? {
                targets.add(key).alias = Some(alias.clone());
            }
        }
        if kind != Kind::Subscription && targets.legs.is_empty() && targets.partners.is_empty() {
            return Err(not_found("functionalAliasIds: no device has one of these active"));
        }
        Ok(targets)
    }

    /// The partner whose domain an id is in, unless it is of a user here.
    pub(super) fn partner_for(&self, id: &str) -> Option<&Arc<Partner>> {
        let domain = domain_of(id).filter(|_| self.settings.users.get(id).is_none())?;
        self.settings.partners.iter().find(|partner| partner.domain.eq_ignore_ascii_case(domain))
    }

    pub(super) fn is_local(&self, id: &str) -> bool {
        let domains = domain_of(id).zip(self.settings.domain.as_ref());
        self.settings.users.get(id).is_some()
            || domains.is_some_and(|(its, own)| its.eq_ignore_ascii_case(own))
    }

    /// Only a caller who might locate a user learns that there is none.
    pub(super) fn user_for(&self, caller: &Caller, id: &str) -> Result<&Arc<User>, Problem> {
        let user = self.settings.users.get(id);
        check(caller.may_locate(id) || user.is_some_and(|user| caller.may_locate_user(user)), id)?;
        user.ok_or_else(|| not_found(format!("{id} is no user here, and in no partner's domain")))
    }

    /// The members of a group that the caller may locate.
    pub(super) fn members_for(
        &self,
        caller: &Caller,
        group: &String,
    ) -> Result<Vec<Arc<User>>, Problem> {
        let is_wanted =
            |user: &&Arc<User>| user.groups.contains(group) && caller.may_locate_user(user);
        let members: Vec<_> = self.settings.users.iter().filter(is_wanted).cloned().collect();
        if members.is_empty() {
            check(caller.may_locate(group), group)?;
            return Err(not_found(format!("{group} is no group here, and in no partner's domain")));
        }
        Ok(members)
    }

    fn holders_for(
        &self,
        caller: &Caller,
        alias: &String,
        kind: Kind,
    ) -> Result<Vec<DeviceKey>, Problem> {
        let holders = self.state.devices.keys_where(|key, device| {
            let user = self.settings.users.get(&key.user);
            device.said.aliases.contains(alias)
                && user.is_some_and(|user| caller.may_locate(alias) || caller.may_locate_user(user))
                && self.is_worth_asking(key, kind)
        });
        check(!holders.is_empty() || caller.may_locate(alias), alias)?;
        Ok(holders)
    }

    /// A user who never had a device still gets a leg, and so an answer.
    fn devices_to_ask(&self, user: &User, kind: Kind) -> Vec<DeviceKey> {
        let known = self.state.devices_of(user.name()).map(|(key, _)| key);
        let mut keys: Vec<_> =
            known.filter(|key| self.is_worth_asking(key, kind)).cloned().collect();
        if keys.is_empty() {
            keys.push(DeviceKey { user: user.name().clone(), client: String::new() });
        }
        keys
    }

    /// A client that was replaced has a past, but no present.
    fn is_worth_asking(&self, key: &DeviceKey, kind: Kind) -> bool {
        kind == Kind::History || !self.state.is_gone(key, self.now.time)
    }
}

fn check(is_allowed: bool, id: &str) -> Result<(), Problem> {
    if is_allowed { Ok(()) } else { Err(forbidden(format!("this caller may not locate {id}"))) }
}

/// The host of a SIP URI.
fn domain_of(id: &str) -> Option<&str> {
    id.rsplit_once('@')?.1.split([':', ';', '?', '>']).next()
}

//! The location reporting configuration (TS 23.280 clause 10.9.2.1), handed out and changed.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::Arc;

use http::StatusCode;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tracing::info;

use super::overdue::ReportPeriods;
use super::registry::Devices;
use crate::protocol::http::wire::information::Losses;
use crate::protocol::http::wire::{ConfigurationDocument, Target};
use crate::server::common::access::{User, forbidden, not_found};
use crate::server::common::incoming::Incoming;
use crate::server::common::settings::Settings;
use crate::server::store::{Store, StoreError, Table};
use crate::support::exchange::{Response, json_response};
use crate::support::json::Invalid;
use crate::support::problem::Problem;

const DOCUMENT_KIND: &str = "configuration";
const MAX_REMEMBERED_TRIGGERS: usize = 4096;

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
struct UserConfiguration {
    /// A whole configuration, which takes the place of the server's own. While the server has none
    /// to update, it is all the updates so far, as one.
    own: Option<ConfigurationDocument>,
    changed_by: Option<String>,
    /// The kind behind each trigger id ever handed out, as reports carry only the id.
    trigger_kinds: BTreeMap<String, String>,
}

impl UserConfiguration {
    fn learn_triggers(&mut self, document: &ConfigurationDocument) {
        let (read, _) = document.read_leniently();
        let all = [read.normal.criteria, read.emergency.criteria, read.off_network];
        for trigger in all.iter().flatten().flatten() {
            self.trigger_kinds
                .insert(trigger.reported_id().to_string(), trigger.rule.kind().to_string());
        }
        while self.trigger_kinds.len() > MAX_REMEMBERED_TRIGGERS {
            self.trigger_kinds.pop_first();
        }
    }
}

#[derive(Default)]
pub(crate) struct Configurations {
    by_user: Table<String, UserConfiguration>,
    /// A cache, as a console asks for those of every user again and again.
    periods: BTreeMap<String, ReportPeriods>,
}

impl Configurations {
    pub fn load(store: &Store) -> Result<Self, StoreError> {
        Ok(Self { by_user: Table::load(store, DOCUMENT_KIND)?, periods: BTreeMap::new() })
    }

    pub fn save(&mut self, store: &mut Store) {
        self.by_user.save(store, DOCUMENT_KIND);
    }

    /// `GET /configurations`.
    pub fn hand_out(
        &mut self,
        settings: &Settings,
        incoming: &Incoming,
    ) -> Result<Response, Problem> {
        let user = incoming.caller.user()?.name();
        let document = self
            .in_force(settings, user)
            .ok_or_else(|| not_found("this user has no configuration"))?;
        let response = json_response(StatusCode::OK, &document);
        let before = self.by_user.get(user);
        let mut after = before.cloned().unwrap_or_default();
        after.learn_triggers(&document);
        if before != Some(&after) {
            self.by_user.insert(user.clone(), after);
        }
        Ok(response)
    }

    /// `/configrequest`. Whoever may locate a user may say how they report.
    pub fn request_change(
        &mut self,
        settings: &Settings,
        devices: &mut Devices,
        incoming: &Incoming,
    ) -> Result<Response, Problem> {
        let by = incoming.caller.user()?.name();
        let (change, users) = read_change(settings, incoming)?;
        self.change(settings, devices, &users, &change, Some(by))?;
        Ok(json_response(StatusCode::CREATED, &change))
    }

    /// `/configrequest/preview`, an extension: what a change would take away. It changes nothing.
    pub fn preview(&self, settings: &Settings, incoming: &Incoming) -> Result<Response, Problem> {
        incoming.caller.user()?;
        let (change, users) = read_change(settings, incoming)?;
        let mut losses = Losses::default();
        for user in &users {
            let after = self.changed(settings, user.name(), &change)?;
            losses.add(self.in_force(settings, user.name()).as_deref(), &after);
        }
        Ok(json_response(StatusCode::OK, &losses))
    }

    /// The kind behind each trigger id that a user's reports may carry.
    pub fn trigger_kinds(&self, settings: &Settings, user: &String) -> BTreeMap<String, String> {
        let mut stored = self.by_user.get(user).cloned().unwrap_or_default();
        if let Some(document) = self.in_force(settings, user) {
            stored.learn_triggers(&document);
        }
        stored.trigger_kinds
    }

    pub fn report_periods(&mut self, settings: &Settings, user: &String) -> ReportPeriods {
        if !self.periods.contains_key(user) {
            let document = self.in_force(settings, user);
            let periods = document.map(|it| ReportPeriods::of(&it.read_leniently().0));
            self.periods.insert(user.clone(), periods.unwrap_or_default());
        }
        self.periods[user]
    }

    fn in_force<'a>(
        &'a self,
        settings: &'a Settings,
        user: &String,
    ) -> Option<Cow<'a, ConfigurationDocument>> {
        let own = self.by_user.get(user).and_then(|stored| stored.own.as_ref());
        match (own, &settings.reporting) {
            (Some(update), Some(base)) if update.is_update() => {
                Some(update.merged_with(Some(base)).map_or(Cow::Borrowed(base), Cow::Owned))
            }
            (own, base) => own.or(base.as_ref()).map(Cow::Borrowed),
        }
    }

    /// What a user has after a change. An update that has no base here is for the device to apply.
    fn changed(
        &self,
        settings: &Settings,
        user: &String,
        change: &ConfigurationDocument,
    ) -> Result<ConfigurationDocument, Invalid> {
        let before = self.in_force(settings, user);
        let after = change.applied_to(before.as_deref())?;
        if !change.is_update() || before.is_some_and(|before| !before.is_update()) {
            return Ok(after);
        }
        let would_cancel = after.read_leniently().0.is_cancelled;
        let mut update = Value::from(after);
        update["configScope"] = json!("UPDATE");
        if would_cancel {
            // This leaves a device's own criteria alone, and one that has none still sends alerts.
            update["triggeringCriteria"] = json!({});
        }
        Ok(update.into())
    }

    /// All that the server has for the user, so that a push that is lost or repeated does no harm.
    pub fn to_push(&self, settings: &Settings, user: &String, addressee: &str) -> Value {
        let document = self.in_force(settings, user);
        let is_own = self.by_user.get(user).is_some_and(|stored| stored.own.is_some());
        let is_update = is_own && document.as_ref().is_some_and(|it| it.is_update());
        let mut body = document.map_or_else(|| json!({}), |it| json!(it));
        body["configScope"] = json!(if is_update { "UPDATE" } else { "FULL" });
        body["ext"]["mcServiceId"] = json!(addressee);
        if let Some(by) = self.by_user.get(user).and_then(|c| c.changed_by.as_ref()) {
            body["mcServiceId"] = json!(by);
        }
        body
    }

    /// Changes all the users' configurations, or none.
    pub fn change(
        &mut self,
        settings: &Settings,
        devices: &mut Devices,
        users: &[Arc<User>],
        change: &ConfigurationDocument,
        by: Option<&str>,
    ) -> Result<(), Invalid> {
        let merged = users.iter().map(|user| self.changed(settings, user.name(), change));
        for (user, full) in users.iter().zip(merged.collect::<Result<Vec<_>, _>>()?) {
            let user = user.name();
            let mut stored = self.by_user.get(user).cloned().unwrap_or_default();
            stored.learn_triggers(&full);
            (stored.own, stored.changed_by) = (Some(full), by.map(str::to_owned));
            self.by_user.insert(user.clone(), stored);
            self.periods.remove(user);
            for key in devices.keys_where(|key, _| key.user == *user) {
                if let Some(device) = devices.get_mut(&key) {
                    device.pending.configurations += 1;
                }
            }
            info!("{user} has a new configuration");
        }
        Ok(())
    }
}

/// The body of a `/configrequest`, and the users that it is for.
fn read_change(
    settings: &Settings,
    incoming: &Incoming,
) -> Result<(ConfigurationDocument, Vec<Arc<User>>), Problem> {
    let change: ConfigurationDocument = incoming.read()?;
    let mut users = Vec::new();
    for target in change.targets()? {
        match &target {
            Target::User(id) | Target::Group(id) if settings.partner_for(id).is_some() => {
                return Err(forbidden(format!("{id} is configured by its own system")));
            }
            Target::User(id) => users.push(settings.user_for(&incoming.caller, id)?.clone()),
            Target::Group(id) => users.extend(settings.members_for(&incoming.caller, id)?),
        }
    }
    if users.is_empty() {
        return Err(
            Invalid::new("ext.mcServiceId", "is missing, and so is ext.mcServiceGroupId").into()
        );
    }
    Ok((change, users))
}

//! The location reporting configuration (TS 23.280 clause 10.9.2.1), handed out and changed.

use std::collections::BTreeMap;
use std::sync::Arc;

use http::StatusCode;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tracing::info;

use super::access::{forbidden, not_found};
use super::route::Visit;
use super::{Now, Server, User};
use crate::protocol::http::wire::{ConfigurationDocument, Target};
use crate::support::exchange::{Response, json_response};
use crate::support::json::Invalid;
use crate::support::problem::Problem;

const MAX_REMEMBERED_TRIGGERS: usize = 4096;

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct UserConfiguration {
    /// In full. It takes the place of the server's own.
    own: Option<ConfigurationDocument>,
    changed_by: Option<String>,
    /// The kind behind each trigger id ever handed out, as reports carry only the id.
    trigger_kinds: BTreeMap<String, String>,
}

impl UserConfiguration {
    fn learn_triggers(&mut self, document: &ConfigurationDocument) {
        let Ok(read) = document.read() else { return };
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

impl Server {
    /// Plays the operator: changes every user's configuration, as `/configrequest` would.
    pub fn configure_device(
        &mut self,
        now: Now,
        document: ConfigurationDocument,
    ) -> Result<(), Invalid> {
        let users: Vec<_> = self.settings.users.iter().cloned().collect();
        self.configure(&users, &document, None)?;
        self.commit(now);
        Ok(())
    }

    pub(super) fn hand_out_configuration(&mut self, visit: &Visit) -> Result<Response, Problem> {
        let user = visit.caller.user()?.name();
        let document = self
            .configuration_of(user)
            .ok_or_else(|| not_found("this user has no configuration"))?;
        let response = json_response(StatusCode::OK, document);
        let before = self.state.configurations.get(user);
        let mut after = before.cloned().unwrap_or_default();
        after.learn_triggers(document);
        if before != Some(&after) {
            self.state.configurations.insert(user.clone(), after);
        }
        Ok(response)
    }

    /// `/configrequest`. Whoever may locate a user may say how they report.
    pub(super) fn request_configuration(&mut self, visit: &Visit) -> Result<Response, Problem> {
        let by = visit.caller.user()?.name();
        let change: ConfigurationDocument = visit.read()?;
        let mut users = Vec::new();
        for target in change.targets()? {
            match &target {
                Target::User(id) | Target::Group(id) if self.partner_for(id).is_some() => {
                    return Err(forbidden(format!("{id} is configured by its own system")));
                }
                Target::User(id) => users.push(self.user_for(&visit.caller, id)?.clone()),
                Target::Group(id) => users.extend(self.members_for(&visit.caller, id)?),
            }
        }
        if users.is_empty() {
            return Err(Invalid::new(
                "ext.mcServiceId",
                "is missing, and so is ext.mcServiceGroupId",
            )
            .into());
        }
        self.configure(&users, &change, Some(by))?;
        Ok(json_response(StatusCode::CREATED, &change))
    }

    /// The kind behind each trigger id that a user's reports may carry.
    pub(super) fn trigger_kinds(&self, user: &String) -> BTreeMap<String, String> {
        let mut kept = self.state.configurations.get(user).cloned().unwrap_or_default();
        if let Some(document) = self.configuration_of(user) {
            kept.learn_triggers(document);
        }
        kept.trigger_kinds
    }

    fn configuration_of(&self, user: &String) -> Option<&ConfigurationDocument> {
        let own = self.state.configurations.get(user).and_then(|kept| kept.own.as_ref());
        own.or(self.settings.reporting.as_ref())
    }

    /// Always the full configuration, so that a push that is lost or repeated does no harm.
    pub(super) fn configuration_to_push(&self, user: &String, addressee: &str) -> Value {
        let mut body = self.configuration_of(user).map_or_else(|| json!({}), |full| json!(full));
        body["configScope"] = json!("FULL");
        body["ext"]["mcServiceId"] = json!(addressee);
        if let Some(by) = self.state.configurations.get(user).and_then(|c| c.changed_by.as_ref()) {
            body["mcServiceId"] = json!(by);
        }
        body
    }

    /// Changes all the users' configurations, or none.
    fn configure(
        &mut self,
        users: &[Arc<User>],
        change: &ConfigurationDocument,
        by: Option<&str>,
    ) -> Result<(), Invalid> {
        let merged = users.iter().map(|user| change.applied_to(self.configuration_of(user.name())));
        for (user, full) in users.iter().zip(merged.collect::<Result<Vec<_>, _>>()?) {
            let user = user.name();
            let mut kept = self.state.configurations.get(user).cloned().unwrap_or_default();
            kept.learn_triggers(&full);
            (kept.own, kept.changed_by) = (Some(full), by.map(str::to_owned));
            self.state.configurations.insert(user.clone(), kept);
            for key in self.state.devices.keys_where(|key, _| key.user == *user) {
                if let Some(device) = self.state.devices.get_mut(&key) {
                    device.owed.configurations += 1;
                }
            }
            info!("{user} has a new configuration");
        }
        Ok(())
    }
}

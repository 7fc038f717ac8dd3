//! Gets the server's configuration to the core, whether it is fetched or pushed.

use std::time::Duration;

use http::StatusCode;
use tracing::warn;

use super::settings::Settings;
use super::wire::{ConfigurationDocument, Target};
use crate::agent::{Core, Now};
use crate::support::backoff::RetryTimer;
use crate::support::exchange::{self, Response};
use crate::support::json::Invalid;
use crate::support::problem::Problem;

pub(super) struct ConfigurationClient {
    /// When to fetch.
    pub timer: RetryTimer,
    /// Why the server's configuration is not in use.
    problem: Option<String>,
}

impl ConfigurationClient {
    pub fn new(retry_max: Duration) -> Self {
        Self { timer: RetryTimer::new(retry_max), problem: None }
    }

    pub fn problem(&self) -> Option<&String> {
        self.problem.as_ref()
    }

    /// An invalid configuration changes nothing.
    pub fn handle_push(
        &mut self,
        now: Now,
        core: &mut Core,
        settings: &Settings,
        document: &ConfigurationDocument,
    ) -> Result<(), Problem> {
        let whole = merged(core, settings, document)?;
        core.handle_configuration(now, whole.read()?, whole.into());
        self.problem = None;
        Ok(())
    }

    /// Takes the answer to a fetch, and says whether that was one: a 200, or word that there is no
    /// configuration.
    pub fn handle_answer(
        &mut self,
        now: Now,
        core: &mut Core,
        settings: &Settings,
        response: &Response,
    ) -> bool {
        let problem = match (response.status(), exchange::read_answer(response)) {
            (StatusCode::OK, Ok(document)) => {
                self.timer.reset(None);
                let refusal = apply_fetched(now, core, settings, &document).err();
                refusal.map(|it| format!("the server's configuration is refused: {}", it.detail))
            }
            (StatusCode::OK, Err(problem)) => {
                // It may be a captive portal's page, so it is tried again.
                self.timer.back_off(now.uptime, None);
                Some(format!("the server's configuration cannot be read: {}", problem.detail))
            }
            (StatusCode::NO_CONTENT | StatusCode::NOT_FOUND, _) => {
                self.timer.reset(None);
                Some("the server has no configuration to give".into())
            }
            _ => return false,
        };
        self.set_problem(problem);
        true
    }

    pub fn handle_refusal(&mut self, now: Now, response: &Response, retry_after: Option<Duration>) {
        self.timer.back_off(now.uptime, retry_after);
        let answer = Problem::describe(response);
        self.set_problem(Some(format!("the configuration cannot be fetched: {answer}")));
    }

    fn set_problem(&mut self, problem: Option<String>) {
        if let Some(problem) = problem.as_ref().filter(|_| problem != self.problem) {
            warn!("{problem}");
        }
        self.problem = problem;
    }
}

/// The same configuration fetched again disturbs no trigger.
fn apply_fetched(
    now: Now,
    core: &mut Core,
    settings: &Settings,
    document: &ConfigurationDocument,
) -> Result<(), Problem> {
    let whole = merged(core, settings, document)?;
    let (configuration, document) = (whole.read()?, whole.into());
    if core.configuration_document() != Some(&document) {
        core.handle_configuration(now, configuration, document);
    }
    Ok(())
}

/// The whole configuration that holds once `document` is applied to the one in force.
fn merged(
    core: &Core,
    settings: &Settings,
    document: &ConfigurationDocument,
) -> Result<ConfigurationDocument, Problem> {
    for target in document.targets()? {
        let (member, id, ours) = match &target {
            Target::User(id) => ("ext.mcServiceId", id, &settings.mc_service_ids),
            Target::Group(id) => ("ext.mcServiceGroupId", id, &settings.groups),
        };
        if !ours.contains(id) {
            let reason = format!("{id:?} is not this user or one of their groups");
            return Err(Problem::forbidden(Invalid::new(member, reason)));
        }
    }
    let current = core.configuration_document().cloned().map(ConfigurationDocument::from);
    Ok(document.applied_to(current.as_ref())?)
}

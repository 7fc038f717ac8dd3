//! Gets the server's configuration to the core, whether it is fetched or pushed.

use std::time::Duration;

use http::StatusCode;
use serde_json::Value;
use tracing::warn;

use super::settings::Settings;
use super::wire::{ConfigurationDocument, Target};
use crate::agent::{Core, Job, JobName, Now};
use crate::model::{Configuration, is_same_identity};
use crate::protocol::Fallback;
use crate::support::backoff::Backoff;
use crate::support::exchange::{self, Response};
use crate::support::json::Invalid;
use crate::support::problem::Problem;
use crate::support::words::count;

const FETCH: JobName = JobName {
    activity: "fetching the configuration",
    problem: "the configuration cannot be fetched",
};
/// A server that answers, but has no usable configuration, is asked again ever more rarely.
const ASK_AGAIN: (Duration, Duration) = (Duration::from_secs(1), Duration::from_secs(300));
/// How often a device fetches that no new configuration can be pushed to.
const REFETCH_PERIOD: Duration = Duration::from_secs(300);
/// A configuration may have a thousand faults.
const MAX_LISTED_FAULTS: usize = 10;

pub(super) struct ConfigurationClient {
    pub fetch: Job,
    ask_again: Backoff,
    fetched_at: Option<Duration>,
    /// Why the latest fetch gave no configuration.
    unusable: Option<String>,
    /// The parts of the configuration in force that cannot be used.
    skipped: Vec<String>,
}

impl ConfigurationClient {
    pub fn new(core: &Core, settings: &Settings) -> Self {
        let mut client = Self {
            fetch: Job::new(FETCH, settings.retry_max),
            ask_again: Backoff::new(ASK_AGAIN.0, ASK_AGAIN.1),
            fetched_at: None,
            unusable: None,
            skipped: Vec::new(),
        };
        client.note_restored(core, settings);
        client
    }

    /// Lists the faults of the configuration that the core has taken from its store.
    pub fn note_restored(&mut self, core: &Core, settings: &Settings) {
        if let Some(document) = in_force(core, settings) {
            self.set_skipped(&document.read_leniently().1);
        }
    }

    pub fn problems(&self) -> impl Iterator<Item = &String> {
        self.fetch.problem().into_iter().chain(&self.unusable).chain(&self.skipped)
    }

    pub fn fetch_at(&self, takes_pushes: bool) -> Option<Duration> {
        let again = self.fetched_at.filter(|_| !takes_pushes);
        let again = again.map(|at| (at + REFETCH_PERIOD).max(self.fetch.free_at()));
        self.fetch.due_at().into_iter().chain(again).min()
    }

    pub fn fetch_now(&mut self, now: Now) {
        self.fetch.reset_backoff();
        self.fetch.schedule(now.uptime);
    }

    /// An invalid configuration changes nothing.
    pub fn handle_push(
        &mut self,
        now: Now,
        core: &mut Core,
        settings: &Settings,
        document: &ConfigurationDocument,
    ) -> Result<(), Problem> {
        check_targets(settings, document)?;
        let whole = document.applied_to(in_force(core, settings).as_ref())?;
        let (configuration, faults) = whole.read_leniently();
        let kept = to_keep(core, settings, document, whole)?;
        core.handle_configuration(now, configuration, kept.into());
        self.unusable = None;
        self.set_skipped(&faults);
        Ok(())
    }

    /// Takes the answer to a fetch, unless it is a refusal: then this gives `false`.
    pub fn handle_answer(
        &mut self,
        now: Now,
        core: &mut Core,
        settings: &Settings,
        response: &Response,
    ) -> bool {
        let result = match response.status() {
            StatusCode::OK => self.take_fetched(now, core, settings, response),
            StatusCode::NO_CONTENT | StatusCode::NOT_FOUND => Err(format!(
                "the server has no configuration to give: it answered {}",
                response.status()
            )),
            _ => return false,
        };
        self.fetched_at = Some(now.uptime);
        self.fetch.succeed();
        self.fetch.unschedule();
        match &result {
            Ok(()) => self.ask_again.reset(),
            Err(problem) => {
                self.fetch.schedule(now.uptime + self.ask_again.next_wait());
                if self.unusable.as_ref() != Some(problem) {
                    warn!("{problem}");
                }
            }
        }
        self.unusable = result.err();
        true
    }

    /// Nobody hears a refusal of what was fetched, so every trigger that can be used is.
    fn take_fetched(
        &mut self,
        now: Now,
        core: &mut Core,
        settings: &Settings,
        response: &Response,
    ) -> Result<(), String> {
        let document: ConfigurationDocument =
            exchange::read_answer(response).map_err(|problem| {
                format!("the fetched configuration cannot be read: {}", problem.detail)
            })?;
        let refused = |why: String| format!("the fetched configuration is refused: {why}");
        check_targets(settings, &document).map_err(|problem| refused(problem.detail))?;
        let merged = document.merged_with(in_force(core, settings).as_ref());
        let whole = merged.map_err(|invalid| refused(invalid.to_string()))?;
        let (configuration, mut faults) = whole.read_leniently();
        faults.extend(document.scope_fault());
        if let Some(fault) = faults.first().filter(|_| !configuration.has_triggers()) {
            return Err(refused(fault.to_string()));
        }
        let kept = to_keep(core, settings, &document, whole);
        let kept = kept.map_err(|invalid| refused(invalid.to_string()))?;
        self.set_skipped(&faults);
        // The same configuration fetched again disturbs no trigger.
        if given(core).as_ref() != Some(&kept) {
            core.handle_configuration(now, configuration, kept.into());
        }
        Ok(())
    }

    fn set_skipped(&mut self, faults: &[Invalid]) {
        let describe = |fault| format!("a part of the fetched configuration is not used: {fault}");
        let mut skipped = Vec::from_iter(faults.iter().take(MAX_LISTED_FAULTS).map(describe));
        if let Some(more @ 1..) = faults.len().checked_sub(MAX_LISTED_FAULTS) {
            let more = count(more, "more part");
            skipped.push(format!("the agent does not use {more} of the fetched configuration"));
        }
        if skipped != self.skipped {
            skipped.iter().for_each(|problem| warn!("{problem}"));
        }
        self.skipped = skipped;
    }
}

/// Decodes a document in the store, for the core.
pub(super) fn read(kept: &Value, settings: &Settings) -> Result<Configuration, String> {
    let whole = restore(&ConfigurationDocument::from(kept.clone()), settings);
    Ok(whole.map_err(|why| why.to_string())?.read_leniently().0)
}

/// The whole configuration that a document in the store stands for.
fn restore(
    kept: &ConfigurationDocument,
    settings: &Settings,
) -> Result<ConfigurationDocument, Invalid> {
    kept.merged_with(settings.fallback.as_ref().map(Fallback::document))
}

fn in_force(core: &Core, settings: &Settings) -> Option<ConfigurationDocument> {
    match given(core) {
        Some(kept) => restore(&kept, settings).ok(),
        None => settings.fallback.as_ref().map(|fallback| fallback.document().clone()),
    }
}

/// An update of the fallback is stored as an update, so that nothing of the fallback ever passes
/// for the server's word, and the operator can still change the rest.
fn to_keep(
    core: &Core,
    settings: &Settings,
    document: &ConfigurationDocument,
    whole: ConfigurationDocument,
) -> Result<ConfigurationDocument, Invalid> {
    let earlier = given(core);
    let rests_on_fallback =
        settings.fallback.is_some() && earlier.as_ref().is_none_or(|it| it.is_update());
    match rests_on_fallback && document.is_update() {
        true => document.joined_to(earlier.as_ref()),
        false => Ok(whole),
    }
}

fn given(core: &Core) -> Option<ConfigurationDocument> {
    core.configuration_document().cloned().map(ConfigurationDocument::from)
}

fn check_targets(settings: &Settings, document: &ConfigurationDocument) -> Result<(), Problem> {
    for target in document.targets()? {
        let (member, id, ours) = match &target {
            Target::User(id) => ("ext.mcServiceId", id, &settings.mc_service_ids),
            Target::Group(id) => ("ext.mcServiceGroupId", id, &settings.groups),
        };
        if !ours.iter().any(|ours| is_same_identity(ours, id)) {
            let reason = format!("{id:?} is not this user or one of their groups");
            return Err(Problem::forbidden(Invalid::new(member, reason)));
        }
    }
    Ok(())
}

//! Carries out the configurations and requests that a trusted server sends.

use std::time::Duration;

use serde_json::Value;
use tracing::warn;

use super::configuration::Given;
use super::incoming::Answer;
use super::xml::{self, Instruction, XmlError};
use super::{Settings, Uri};
use crate::agent::{Core, Now};
use crate::model::{Configuration, Request, RequestKind};

/// A server sends its configuration as soon as it knows the device, if it has one to send.
const CONFIGURATION_WAIT: Duration = Duration::from_secs(2);

/// The log-on is a trigger, so it waits for the configuration that may name it.
#[derive(Clone, Copy)]
enum FirstConfiguration {
    NotYetAwaited,
    Awaited { until: Duration },
    Settled,
}

pub(super) struct Instructions {
    given: Option<Given>,
    first: FirstConfiguration,
    /// Why the latest document was refused, or what the latest request had that the agent ignores.
    latest_problems: Vec<String>,
    /// The latest message that was refused unread, since a document was last followed.
    turned_away: Option<String>,
}

impl Instructions {
    pub fn new() -> Self {
        Self {
            given: None,
            first: FirstConfiguration::NotYetAwaited,
            latest_problems: Vec::new(),
            turned_away: None,
        }
    }

    /// Takes up a document in the store, and decodes it for the core.
    pub fn restore(&mut self, kept: &Value, settings: &Settings) -> Result<Configuration, String> {
        let given = self.given.insert(Given::from_document(kept)?);
        Ok(given.configured.configuration(settings.core.fallback.as_ref()))
    }

    /// Who sent the latest configuration, if that is still a trusted identity.
    pub fn report_target(&self, settings: &Settings) -> Uri {
        let sender = self.given.as_ref().and_then(|given| given.sender.parse().ok());
        sender.and_then(|it| settings.trusted_identity(&it)).unwrap_or(&settings.server).clone()
    }

    pub fn problems(&self) -> Vec<String> {
        let configured = self.given.iter().flat_map(Given::problems);
        configured.chain(self.latest_problems.iter().chain(&self.turned_away).cloned()).collect()
    }

    /// Anybody may send such messages, so only the first reaches the log.
    pub fn note_turned_away(&mut self, problem: String) {
        if self.turned_away.is_none() {
            warn!("{problem}");
        }
        self.turned_away = Some(problem);
    }

    pub fn deadline(&self, core: &Core) -> Option<Duration> {
        let FirstConfiguration::Awaited { until } = self.first else { return None };
        core.link().is_configuring().then_some(until)
    }

    /// Ends a return to the network. There is no configuration to fetch, so only the first waits.
    pub fn advance(&mut self, now: Now, core: &mut Core) {
        if !core.link().is_configuring() {
            return;
        }
        match self.first {
            FirstConfiguration::NotYetAwaited => {
                self.first = FirstConfiguration::Awaited { until: now.uptime + CONFIGURATION_WAIT };
            }
            FirstConfiguration::Awaited { until } if now.uptime < until => {}
            _ => {
                self.first = FirstConfiguration::Settled;
                core.handle_configuration_settled(now);
            }
        }
    }

    /// Does all that the document says, or else nothing.
    pub fn follow(
        &mut self,
        now: Now,
        core: &mut Core,
        settings: &Settings,
        (sender, document): (&Uri, &[u8]),
    ) -> Answer {
        let (given, requests) = match self.read(settings, sender, document) {
            Ok(read) => read,
            Err(cause) => {
                self.note_problems(vec![format!(
                    "the server's latest document was refused: {cause}"
                )]);
                return Answer::refusal(400, cause);
            }
        };
        self.turned_away = None;
        if let Some(given) = given {
            self.configure(now, core, settings, given);
        }
        self.note_problems(requests.iter().flat_map(|it| it.problems.clone()).collect());
        for xml::LocationRequest { id, .. } in requests {
            let request = Request {
                id,
                requested_user: None,
                requested_alias: None,
                requesting_user: None,
                items: None,
                kind: RequestKind::Location,
            };
            // A request that names no user and reads no store cannot fail. The report goes by itself.
            drop(core.handle_request(now, request));
        }
        Answer::ok()
    }

    fn read(
        &self,
        settings: &Settings,
        sender: &Uri,
        document: &[u8],
    ) -> Result<(Option<Given>, Vec<xml::LocationRequest>), XmlError> {
        let (mut changed, mut requests) = (None, Vec::new());
        for instruction in xml::read(settings.service, document)? {
            match instruction {
                Instruction::Request(request) => requests.push(request),
                Instruction::Configuration(change) => {
                    let before = changed.or_else(|| self.given.clone());
                    let configured =
                        before.map(|it| it.configured).unwrap_or_default().apply(change)?;
                    changed = Some(Given { configured, sender: sender.to_string() });
                }
            }
        }
        Ok((changed, requests))
    }

    fn configure(&mut self, now: Now, core: &mut Core, settings: &Settings, given: Given) {
        let known = self.problems();
        for problem in given.problems().iter().filter(|it| !known.contains(it)) {
            warn!("{problem}");
        }
        let mut configuration = given.configured.configuration(settings.core.fallback.as_ref());
        // A server may repeat its configuration after every REGISTER, more often than the interval ends.
        configuration.starts_minimum_interval &=
            self.given.as_ref().is_none_or(|before| before.configured != given.configured);
        core.handle_configuration(now, configuration, given.to_document());
        if self.given.replace(given).is_none() {
            core.repeat_log_on(now);
        }
        self.first = FirstConfiguration::Settled;
    }

    fn note_problems(&mut self, mut problems: Vec<String>) {
        problems.dedup();
        for problem in problems.iter().filter(|it| !self.latest_problems.contains(it)) {
            warn!("{problem}");
        }
        self.latest_problems = problems;
    }
}

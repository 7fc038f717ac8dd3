//! Keeps the agent registered, and its configuration fetched.

use std::time::Duration;

use http::header::{ACCEPT_ENCODING, LOCATION};
use http::{Method, StatusCode};
use tracing::{info, warn};
use url::Url;

use super::calls::{Job, Purpose};
use super::reporting::Delivery;
use super::settings::below;
use super::{Agent, Now};
use crate::input::nmea::NOT_BEFORE;
use crate::model::{Signal, Timestamp};
use crate::protocol::http::wire::{Granted, Registration};
use crate::support::backoff::Backoff;
use crate::support::exchange::{self, Call, Outcome, Response};
use crate::support::problem::Problem;

const ASKED_LIFETIME: Duration = Duration::from_secs(3600);
/// Assumed where no clock can be trusted to say what the server's `expTime` means.
const GUESSED_LIFETIME: Duration = Duration::from_secs(60);
/// By then nothing that the run before sent is still on its way.
const RENEWAL_AFTER_RESTART: Duration = Duration::from_secs(60);
const SHORTEST_RENEWAL: Duration = Duration::from_millis(250);
/// A stop must not hang on a server that is out of reach.
const FAREWELL_TIMEOUT: Duration = Duration::from_secs(2);

pub(super) struct Registrar {
    registered: Option<Registered>,
    /// The server's `Date`, and the uptime at which it came.
    server_clock: Option<(Timestamp, Duration)>,
    renewal: Chore,
    fetch: Chore,
    /// Whether a configuration has been asked for since the agent came on network.
    has_tried_fetch: bool,
    pub has_logged_on: bool,
    /// A registration that the run before this one sent may still be on its way, and would replace ours.
    may_be_overtaken: bool,
    /// Why the server's configuration is not in use.
    pub configuration_problem: Option<String>,
}

struct Registered {
    /// `None` if the server gave no `Location`, so that renewing means registering again.
    resource: Option<Url>,
    lifetime: Duration,
    expires_at: Duration,
    /// The server may have the wrong address, or none, so nothing else is worth sending first.
    is_stale: bool,
    /// The link's era when the server last confirmed it.
    confirmed_in: u64,
}

/// A call that the server may refuse while it still takes reports.
struct Chore {
    due_at: Option<Duration>,
    backoff: Backoff,
}

impl Chore {
    fn done(&mut self, next: Option<Duration>) {
        self.due_at = next;
        self.backoff.reset();
    }

    fn refused(&mut self, now: Duration, retry_after: Option<Duration>) {
        self.due_at = Some(now + self.backoff.next_wait().max(retry_after.unwrap_or_default()));
    }
}

impl Registrar {
    pub fn new(retry_max: Duration, is_restart: bool) -> Self {
        let chore = || Chore {
            due_at: None,
            backoff: Backoff::new(std::time::Duration::from_secs(1), retry_max),
        };
        Self {
            registered: None,
            server_clock: None,
            renewal: chore(),
            fetch: chore(),
            has_tried_fetch: false,
            has_logged_on: false,
            may_be_overtaken: is_restart,
            configuration_problem: None,
        }
    }

    pub fn is_registered(&self, now: Duration) -> bool {
        self.registered
            .as_ref()
            .is_some_and(|registered| now < registered.expires_at && !registered.is_stale)
    }

    pub fn renewal_at(&self) -> Option<Duration> {
        self.renewal.due_at
    }

    pub fn fetch_at(&self) -> Option<Duration> {
        self.fetch.due_at
    }

    pub fn awaits_configuration(&self) -> bool {
        !self.has_tried_fetch
    }

    /// Our address has changed, or the server answered as if it did not know us.
    pub fn mark_stale(&mut self) {
        if let Some(registered) = &mut self.registered {
            registered.is_stale = true;
            self.renewal.due_at = Some(Duration::ZERO);
        }
    }

    pub fn note_response(&mut self, now: Duration, response: &Response) {
        self.server_clock =
            exchange::date(response.headers()).map(|date| (date, now)).or(self.server_clock);
    }

    /// A server that restarted during the outage may have forgotten us, and only a renewal shows that.
    pub fn came_on(&mut self, now: Duration, era: u64) {
        self.fetch.done(Some(now));
        self.has_tried_fetch = false;
        if self.registered.as_ref().is_none_or(|registered| registered.confirmed_in != era) {
            self.renewal.done(Some(now));
        }
    }
}

impl Agent {
    /// The best guess at the server's clock; `None` if there is no reason to trust any.
    pub(super) fn server_time(&self, now: Now) -> Option<Timestamp> {
        let told =
            self.registrar.server_clock.map(|(date, at)| date + now.uptime.saturating_sub(at));
        told.or([now.system_time, self.situation.time(now)]
            .into_iter()
            .find(|time| *time >= NOT_BEFORE))
    }

    pub(super) fn registration_call(&mut self, now: Now) -> (Call, Purpose) {
        let callback = |name| below(&self.settings.callback_root, &self.secret.path(name)).into();
        let registration = Registration {
            client_id: self.client_id.clone(),
            expires: self.server_time(now).unwrap_or(NOT_BEFORE) + ASKED_LIFETIME,
            configuration_uri: callback(super::callbacks::CONFIGURATION),
            request_uri: callback(super::callbacks::REQUEST),
        };
        let known = self
            .registrar
            .registered
            .as_ref()
            .filter(|registered| now.uptime < registered.expires_at);
        let call = match known.and_then(|registered| registered.resource.clone()) {
            Some(resource) => self.call(Method::PUT, resource),
            None => self.call(Method::POST, self.settings.resource("/registrations")),
        };
        let purpose = Purpose::Registration {
            is_renewal: call.method == Method::PUT,
            root: self.settings.callback_root.clone(),
        };
        (call.with_json(&registration), purpose)
    }

    pub(super) fn fetch_call(&mut self) -> (Call, Purpose) {
        let mut call =
            self.call(Method::GET, self.settings.resource("/configurations")).following_redirects();
        call.headers.insert(ACCEPT_ENCODING, exchange::GZIP);
        (call, Purpose::Fetch)
    }

    pub(super) fn deregistration(&mut self) -> Option<Call> {
        let resource =
            self.registrar.registered.take()?.resource.filter(|_| !self.link.is_down())?;
        let mut call = self.call(Method::DELETE, resource).following_redirects();
        call.timeout = call.timeout.min(FAREWELL_TIMEOUT);
        Some(call)
    }

    /// `root` is the callback address that was sent.
    pub(super) fn registration_ended(
        &mut self,
        now: Now,
        is_renewal: bool,
        root: &Url,
        outcome: &Outcome,
    ) {
        let Ok(response) = outcome else { return self.call_failed(now, Job::Register, outcome) };
        match (is_renewal, response.status().as_u16()) {
            (false, 201) => self.registered(now, response, true),
            // A captive portal's 200 is no registration.
            (true, 200)
                if exchange::read_answer::<serde::de::IgnoredAny>(response).is_ok()
                    || response.body().is_empty() =>
            {
                self.registered(now, response, false);
            }
            (true, 204) => self.registered(now, response, false),
            (true, 403..=405 | 410) => {
                info!("the server has forgotten the registration");
                self.registrar.registered = None;
                self.registrar.renewal.due_at = Some(now.uptime);
            }
            _ if self.is_chore_refusal(response) => {
                warn!("the server refused the registration: {}", Problem::describe(response));
                self.registrar.renewal.refused(now.uptime, self.retry_after(now, response));
            }
            _ => return self.call_failed(now, Job::Register, outcome),
        }
        if *root != self.settings.callback_root {
            self.registrar.mark_stale();
        }
    }

    pub(super) fn fetch_ended(&mut self, now: Now, outcome: &Outcome) {
        let Ok(response) = outcome else { return self.call_failed(now, Job::Fetch, outcome) };
        let problem = match (response.status(), exchange::read_answer(response)) {
            (StatusCode::OK, Ok(document)) => {
                self.registrar.fetch.done(None);
                let refusal = self.configure(now, &document, Delivery::Fetched).err();
                refusal.map(|problem| {
                    format!("the server's configuration is refused: {}", problem.detail)
                })
            }
            (StatusCode::OK, Err(problem)) => {
                // It may be a captive portal's page, so it is tried again.
                self.registrar.fetch.refused(now.uptime, None);
                Some(format!("the server's configuration cannot be read: {}", problem.detail))
            }
            (StatusCode::NO_CONTENT | StatusCode::NOT_FOUND, _) => {
                self.registrar.fetch.done(None);
                Some("the server has no configuration to give".into())
            }
            _ if self.is_chore_refusal(response) => {
                self.registrar.fetch.refused(now.uptime, self.retry_after(now, response));
                Some(format!(
                    "the configuration cannot be fetched: {}",
                    Problem::describe(response)
                ))
            }
            _ => return self.call_failed(now, Job::Fetch, outcome),
        };
        if let Some(problem) =
            problem.as_ref().filter(|_| problem != self.registrar.configuration_problem)
        {
            warn!("{problem}");
        }
        self.registrar.configuration_problem = problem;
        self.registrar.has_tried_fetch = true;
        // Only now are the criteria known that the log-on may trigger.
        if !std::mem::replace(&mut self.registrar.has_logged_on, true) {
            self.signal(now, Signal::LogOn);
        }
    }

    /// Whether an answer leaves live reporting alone: it does unless it is about the token, or asks for a pause.
    fn is_chore_refusal(&self, response: &Response) -> bool {
        self.link.is_on() && ![401, 429, 503].contains(&response.status().as_u16())
    }

    fn registered(&mut self, now: Now, response: &Response, is_new: bool) {
        let before = self.registrar.registered.take().filter(|_| !is_new);
        let granted = exchange::read_answer::<Granted>(response).ok().map(|granted| {
            let lifetime = self.server_time(now).map(|time| granted.expires.since(time));
            lifetime
                .filter(|lifetime| !lifetime.is_zero())
                .map_or(GUESSED_LIFETIME, |l| l.max(SHORTEST_RENEWAL * 2))
        });
        let lifetime =
            granted.or(before.as_ref().map(|before| before.lifetime)).unwrap_or(GUESSED_LIFETIME);
        self.registrar.registered = Some(Registered {
            resource: before
                .map_or_else(|| self.registration_resource(response), |before| before.resource),
            lifetime,
            expires_at: now.uptime + lifetime,
            is_stale: false,
            confirmed_in: self.link.era(),
        });
        let mut renewal = (lifetime.min(ASKED_LIFETIME) / 2).max(SHORTEST_RENEWAL);
        if std::mem::take(&mut self.registrar.may_be_overtaken) {
            renewal = renewal.min(RENEWAL_AFTER_RESTART);
        }
        self.registrar.renewal.done(Some(now.uptime + renewal));
        if is_new {
            info!("registered as {} for {} s", self.client_id, lifetime.as_secs());
            self.registrar.fetch.done(Some(now.uptime));
        }
        let has_backlog = self.ledger.tally().offered > 0;
        if self.link.is_starting() && !has_backlog {
            self.come_on(now);
        } else if self.link.is_on() && is_new && has_backlog {
            // The server could not ask for what the last status announced.
            self.link.announce_at = Some(now.uptime);
        }
    }

    /// A server behind a proxy may name itself by an address that the token must not go to.
    fn registration_resource(&self, response: &Response) -> Option<Url> {
        let collection = self.settings.resource("/registrations");
        let named = collection.join(exchange::header(response.headers(), &LOCATION)?).ok()?;
        if named.origin() == collection.origin() {
            return Some(named);
        }
        Some(below(&collection, &format!("/{}", named.path_segments()?.next_back()?)))
    }
}

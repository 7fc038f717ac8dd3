//! The public agent: which call goes out next, and whose business its outcome is.

use std::collections::BTreeMap;
use std::time::Duration;

use http::header::ACCEPT_ENCODING;
use http::{Method, StatusCode};
use tracing::{debug, info, warn};
use url::Url;

use super::configuration::ConfigurationClient;
use super::registration::{ASKED_LIFETIME, Answer, RegistrationClient};
use super::secret::{CONFIGURATION, REQUEST, Secret};
use super::server_clock::ServerClock;
use super::settings::{Settings, below};
use super::wire::{self, ConfigurationDocument};
use super::{callbacks, encode, verdict};
use crate::agent::{Core, Lane, MessageId, Now, OpenError, Outgoing, Registration, Status};
use crate::input::nmea::NOT_BEFORE;
use crate::model::{Event, Fix, Refusal, RefusalKind, Timestamp, Verdict};
use crate::support::exchange::{self, Call, CallError, CallId, Outcome};
use crate::support::limits::MAX_MESSAGE_BYTES;
use crate::support::problem::Problem;

/// A stop must not hang on a server that is out of reach.
const DEREGISTRATION_TIMEOUT: Duration = Duration::from_secs(2);

/// A location management client.
///
/// After any `handle_*`, send what [`poll_call`](Self::poll_call) gives until it gives `None`, and
/// then wait for more input or for [`deadline`](Self::deadline).
pub struct Agent {
    core: Core,
    settings: Settings,
    secret: Secret,
    registration: RegistrationClient,
    configuration: ConfigurationClient,
    server_clock: ServerClock,
    gzip: Gzip,
    in_flight: BTreeMap<CallId, InFlight>,
    calls_made: u64,
}

/// Whether the server takes gzipped pages (RFC 7694).
#[derive(Debug, Clone, Copy, PartialEq)]
enum Gzip {
    NotOffered,
    Offered,
    Refused,
}

struct InFlight {
    purpose: Purpose,
    sent_at: Duration,
    generation: u64,
}

enum Purpose {
    Message { id: MessageId, is_gzipped: bool },
    Registration { is_renewal: bool, callback_root: Url },
    Fetch,
}

impl Agent {
    /// Opens the store, and takes up the configuration and the emergency state kept in it.
    pub fn open(settings: Settings, now: Now) -> Result<Self, OpenError> {
        let core = Core::open(settings.for_core(), now, |document| {
            ConfigurationDocument::from(document.clone()).read().map_err(|why| why.to_string())
        })?;
        let registrations = settings.resource("/registrations");
        Ok(Self {
            secret: settings.secret(),
            registration: RegistrationClient::new(
                registrations,
                settings.retry_max,
                core.is_restart(),
            ),
            configuration: ConfigurationClient::new(settings.retry_max),
            server_clock: ServerClock::default(),
            gzip: Gzip::NotOffered,
            in_flight: BTreeMap::new(),
            calls_made: 0,
            core,
            settings,
        })
    }

    /// Takes the receiver's latest fix.
    pub fn handle_fix(&mut self, now: Now, fix: Fix) {
        self.core.handle_fix(now, fix);
    }

    /// Takes news from the MC client or the radio.
    pub fn handle_event(&mut self, now: Now, event: Event) {
        self.core.handle_event(now, event);
    }

    /// Does whatever is due.
    pub fn handle_timeout(&mut self, now: Now) {
        self.core.handle_timeout(now);
    }

    /// Tells the agent where its callbacks can now be reached, so that it updates its registration.
    pub fn handle_new_address(&mut self, callback_root: Url) {
        if self.settings.callback_root != callback_root {
            self.settings.callback_root = callback_root;
            self.registration.mark_stale();
        }
    }

    /// Answers an HTTP request that arrived at [`Settings::callback_root`].
    pub fn handle_callback(
        &mut self,
        now: Now,
        request: &http::Request<Vec<u8>>,
    ) -> http::Response<Vec<u8>> {
        let callback = match self.secret.callback_in(request.uri().path()) {
            Ok(callback) => callback,
            Err(stranger) => return stranger.into(),
        };
        if request.method() != Method::POST {
            return Problem::new(StatusCode::METHOD_NOT_ALLOWED, "callbacks take POST").into();
        }
        self.core.handle_server_contact(now);
        let result = match callback {
            CONFIGURATION => self.take_configuration(now, request),
            _ => callbacks::answer(now, &mut self.core, &self.settings, request),
        };
        result.unwrap_or_else(|problem| {
            warn!("refused the server's {callback}: {}", problem.detail);
            problem.into()
        })
    }

    /// The next request to send. The caller adds the `Authorization` header.
    pub fn poll_call(&mut self, now: Now) -> Option<Call> {
        let is_due = |at: Option<Duration>| at.is_some_and(|at| at <= now.uptime);
        let (call, purpose) = if self.must_register_first(now.uptime) {
            is_due(self.core.link().retry_at()).then(|| self.registration_call(now))?
        } else if let Some(outgoing) = self.core.poll_outgoing(now) {
            self.report_call(outgoing)
        } else if is_due(self.fetch_at()) {
            self.fetch_call()
        } else {
            is_due(self.renewal_at()).then(|| self.registration_call(now))?
        };
        let generation = self.core.link().generation();
        self.in_flight.insert(call.id, InFlight { purpose, sent_at: now.uptime, generation });
        Some(call)
    }

    /// Takes the answer to a call, or the reason why there is none.
    pub fn handle_outcome(
        &mut self,
        now: Now,
        id: CallId,
        outcome: Result<http::Response<Vec<u8>>, CallError>,
    ) {
        let Some(InFlight { purpose, sent_at, generation }) = self.in_flight.remove(&id) else {
            return;
        };
        if let Ok(response) = &outcome {
            self.server_clock.note_response(now, response);
            if self.gzip == Gzip::NotOffered && exchange::accepts_gzip(response.headers()) {
                self.gzip = Gzip::Offered;
            }
        }
        let link = self.core.link();
        let (was_on, is_current) = (link.is_on(), generation == link.generation());
        match purpose {
            Purpose::Message { id, is_gzipped } => {
                self.report_ended(now, id, is_gzipped, is_current, &outcome);
            }
            _ if !is_current => {}
            Purpose::Registration { is_renewal, callback_root } => {
                let took = now.uptime.saturating_sub(sent_at);
                self.registration_ended(now, is_renewal, took, &outcome);
                if callback_root != self.settings.callback_root {
                    self.registration.mark_stale();
                }
            }
            Purpose::Fetch => self.fetch_ended(now, &outcome),
        }
        if !was_on && self.core.link().is_on() {
            self.configuration.timer.reset(Some(now.uptime));
            self.registration.handle_return(now.uptime, generation);
        }
    }

    /// The uptime at which to call [`handle_timeout`](Self::handle_timeout), if nothing happens before.
    pub fn deadline(&self) -> Option<Duration> {
        self.uptime_deadline().into_iter().chain(self.core.trigger_deadline()).min()
    }

    /// Reads no disk, so it may be called as often as wanted.
    pub fn status(&self, now: Now) -> Status {
        let mut status = self.core.status(now);
        status.registered = self.registration.is_valid(now.uptime);
        status.problems.extend(self.configuration.problem().cloned());
        status
    }

    /// Puts every unacknowledged report on disk, and gives the call that deregisters. Outcomes
    /// of calls still in flight may be handled afterwards, which saves sending those reports again.
    pub fn stop(&mut self, now: Now) -> Option<Call> {
        let resource = self.registration.end().filter(|_| !self.core.link().is_down());
        let mut call = resource.map(|it| self.call(Method::DELETE, it).following_redirects());
        call.iter_mut().for_each(|call| call.timeout = call.timeout.min(DEREGISTRATION_TIMEOUT));
        self.core.stop(now);
        call
    }

    /// Like [`deadline`](Self::deadline), but without the triggers, which a log may run on another clock.
    pub(crate) fn uptime_deadline(&self) -> Option<Duration> {
        let first_registration =
            self.core.link().retry_at().filter(|_| self.must_register_first(Duration::ZERO));
        let messages = first_registration.or(self.core.outgoing_deadline());
        [messages, self.fetch_at(), self.renewal_at(), self.core.store_deadline()]
            .into_iter()
            .flatten()
            .min()
    }

    pub(crate) fn core(&self) -> &Core {
        &self.core
    }

    pub(crate) fn core_mut(&mut self) -> &mut Core {
        &mut self.core
    }

    pub(crate) fn secret(&self) -> &Secret {
        &self.secret
    }

    /// Whether there is nothing to hand over or to wait for just now.
    pub(crate) fn is_idle(&self) -> bool {
        self.in_flight.is_empty() && self.core.is_idle()
    }

    /// Off network, a registration that has run out comes before the status.
    fn must_register_first(&self, now: Duration) -> bool {
        !self.core.link().is_on() && !self.registration.is_valid(now)
    }

    fn fetch_at(&self) -> Option<Duration> {
        let is_free = self.is_free(|purpose| matches!(purpose, Purpose::Fetch));
        self.configuration.timer.due_at().filter(|_| is_free && !self.core.is_sending_alerts())
    }

    /// After a return, the renewal keeps out of the way of the configuration.
    fn renewal_at(&self) -> Option<Duration> {
        let is_free = self.is_free(|purpose| matches!(purpose, Purpose::Registration { .. }));
        self.registration.timer.due_at().filter(|_| is_free && !self.core.link().is_configuring())
    }

    /// Whether the agent is on network, and has no such call in flight.
    fn is_free(&self, is_such: impl Fn(&Purpose) -> bool) -> bool {
        let link = self.core.link();
        let mut current =
            self.in_flight.values().filter(|call| call.generation == link.generation());
        link.is_on() && !current.any(|call| is_such(&call.purpose))
    }

    fn call(&mut self, method: Method, url: Url) -> Call {
        self.calls_made += 1;
        // On a link that only just carries a status, a page or any two calls at once need longer.
        let link = self.core.link();
        let round_trip = link.round_trip().filter(|_| link.is_on()).unwrap_or_default();
        Call::new(CallId(self.calls_made), method, url, self.settings.timeout.max(round_trip * 3))
    }

    fn report_call(&mut self, Outgoing { id, lane, message }: Outgoing) -> (Call, Purpose) {
        let page = message.page.as_ref().map(|page| (page.number, page.reports.len()));
        let location = encode::ue_location(message, &self.core, &self.settings);
        let call = self.call(Method::POST, self.settings.resource("/locationreports"));
        let call = call.with_json(&location);
        let is_gzipped = lane == Lane::Page && self.gzip == Gzip::Offered;
        let call = if is_gzipped { call.gzipped() } else { call };
        if let Some((number, reports)) = page {
            debug!(number, reports, bytes = call.body.len(), "sending a page");
        }
        (call, Purpose::Message { id, is_gzipped })
    }

    fn registration_call(&mut self, now: Now) -> (Call, Purpose) {
        self.core.handle_registering(now);
        let callback_root = self.settings.callback_root.clone();
        let callback = |name| below(&callback_root, &self.secret.path(name)).into();
        let registration = wire::Registration {
            client_id: self.core.client_id().to_owned(),
            expires: self.server_time(now).unwrap_or(NOT_BEFORE) + ASKED_LIFETIME,
            configuration_uri: callback(CONFIGURATION),
            request_uri: callback(REQUEST),
        };
        let call = match self.registration.resource(now.uptime).cloned() {
            Some(resource) => self.call(Method::PUT, resource),
            None => self.call(Method::POST, self.registration.collection().clone()),
        };
        let purpose =
            Purpose::Registration { is_renewal: call.method == Method::PUT, callback_root };
        (call.with_json(&registration), purpose)
    }

    fn fetch_call(&mut self) -> (Call, Purpose) {
        let mut call = self.call(Method::GET, self.settings.resource("/configurations"));
        call.headers.insert(ACCEPT_ENCODING, exchange::GZIP);
        (call.following_redirects(), Purpose::Fetch)
    }

    fn report_ended(
        &mut self,
        now: Now,
        id: MessageId,
        is_gzipped: bool,
        is_current: bool,
        outcome: &Outcome,
    ) {
        let status = outcome.as_ref().ok().map(http::Response::status);
        let verdict =
            if is_current && is_gzipped && status == Some(StatusCode::UNSUPPORTED_MEDIA_TYPE) {
                self.gzip = Gzip::Refused;
                Verdict::SendAgain
            } else {
                verdict::verdict(outcome, self.server_time(now).unwrap_or(now.system_time))
            };
        if is_current {
            self.note_verdict(&verdict);
        }
        self.core.handle_verdict(now, id, &verdict);
    }

    fn registration_ended(
        &mut self,
        now: Now,
        is_renewal: bool,
        took: Duration,
        outcome: &Outcome,
    ) {
        let Ok(response) = outcome else { return self.call_failed(now, "registering", outcome) };
        let (server_time, generation) = (self.server_time(now), self.core.link().generation());
        let answer = Answer { response, is_renewal, took, server_time, generation };
        match self.registration.handle_answer(now.uptime, &answer) {
            Some(registration) => {
                if let Registration::New { .. } = registration {
                    let lifetime = self.registration.lifetime().unwrap_or_default().as_secs();
                    info!("registered as {} for {lifetime} s", self.core.client_id());
                    self.configuration.timer.reset(Some(now.uptime));
                }
                self.core.handle_registration(now, registration);
            }
            None if self.is_retried_alone(response.status()) => {
                warn!("the server refused the registration: {}", Problem::describe(response));
                let retry_after = self.failure(now, outcome).retry_after();
                self.registration.timer.back_off(now.uptime, retry_after);
            }
            None => self.call_failed(now, "registering", outcome),
        }
    }

    fn fetch_ended(&mut self, now: Now, outcome: &Outcome) {
        let Self { configuration, core, settings, .. } = self;
        match outcome {
            Ok(response) if configuration.handle_answer(now, core, settings, response) => {}
            Ok(response) if self.is_retried_alone(response.status()) => {
                let retry_after = self.failure(now, outcome).retry_after();
                self.configuration.handle_refusal(now, response, retry_after);
            }
            _ => return self.call_failed(now, "fetching the configuration", outcome),
        }
        self.core.handle_configuration_settled(now);
    }

    fn take_configuration(
        &mut self,
        now: Now,
        request: &exchange::Request,
    ) -> Result<exchange::Response, Problem> {
        let document = exchange::read_request(request, MAX_MESSAGE_BYTES)?;
        self.configuration.handle_push(now, &mut self.core, &self.settings, &document)?;
        // What is being fetched may be older than this, and must not replace it. The fetch is still
        // due, so another follows.
        self.in_flight.retain(|_, call| !matches!(call.purpose, Purpose::Fetch));
        Ok(exchange::empty_response(StatusCode::NO_CONTENT))
    }

    /// A refusal leaves live reporting alone, unless it is about the token or asks for a pause.
    fn is_retried_alone(&self, status: StatusCode) -> bool {
        self.core.link().is_on() && ![401, 429, 503].contains(&status.as_u16())
    }

    fn call_failed(&mut self, now: Now, what: &str, outcome: &Outcome) {
        let verdict = self.failure(now, outcome);
        self.note_verdict(&verdict);
        let reason = format!("{what} failed: {}", verdict.cause().unwrap_or_default());
        self.core.handle_link_lost(now, reason, verdict.retry_after());
    }

    fn note_verdict(&mut self, verdict: &Verdict) {
        if let Verdict::Refused(Refusal { kind: RefusalKind::NotRegistered, .. }) = verdict {
            self.registration.mark_stale();
        }
    }

    fn failure(&self, now: Now, outcome: &Outcome) -> Verdict {
        verdict::failure(outcome, self.server_time(now).unwrap_or(now.system_time))
    }

    fn server_time(&self, now: Now) -> Option<Timestamp> {
        self.server_clock.time(now, self.core.time(now))
    }
}

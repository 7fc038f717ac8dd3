//! The public agent: which call goes out next, and whose business its outcome is.

use std::time::Duration;

use http::header::ACCEPT_ENCODING;
use http::{Method, StatusCode};
use tracing::{debug, info, warn};
use url::Url;

use super::calls::{Calls, InFlight, Purpose};
use super::configuration::{self, ConfigurationClient};
use super::poll::{Next, PollClient};
use super::registration::{ASKED_LIFETIME, Answer, RegistrationClient};
use super::secret::Secret;
use super::server_clock::ServerClock;
use super::settings::{Settings, below};
use super::verdict::verdict;
use super::wire;
use super::wire::poll::{CONFIGURATION, Offer, REQUEST};
use super::{callbacks, encode};
use crate::agent::{Core, Departure, Lane, Now, OpenError, Outgoing, Registration, Status};
use crate::input::nmea::NOT_BEFORE;
use crate::model::{Event, Fix, Refusal, RefusalKind, Timestamp, Verdict};
use crate::support::exchange::{self, Call, CallError, CallId, Outcome, Response, Traffic};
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
    poll: PollClient,
    server_clock: ServerClock,
    calls: Calls,
}

impl Agent {
    /// Opens the store, and takes up the configuration and the emergency state kept in it.
    pub fn open(settings: Settings, now: Now) -> Result<Self, OpenError> {
        let core = Core::open(settings.for_core(), now, |it| configuration::read(it, &settings))?;
        let registrations = settings.resource("/registrations");
        Ok(Self {
            secret: settings.secret(),
            registration: RegistrationClient::new(
                registrations,
                settings.retry_max,
                core.is_restart(),
            ),
            configuration: ConfigurationClient::new(&core, &settings),
            poll: PollClient::new(settings.retry_max, settings.poll_seed()),
            server_clock: ServerClock::default(),
            calls: Calls::new(settings.timeout),
            core,
            settings,
        })
    }

    /// Takes the receiver's latest fix. One that the device could not have reached waits for the next.
    pub fn handle_fix(&mut self, now: Now, fix: Fix) {
        self.core.handle_fix(now, fix);
    }

    /// Takes news from the MC client or the radio.
    pub fn handle_event(&mut self, now: Now, event: Event) {
        self.core.handle_event(now, event);
    }

    /// Tells the agent that the device has woken from sleep, before any other input. The fix
    /// becomes stale, the link is checked and the registration is renewed.
    pub fn handle_wake(&mut self, now: Now) {
        self.core.handle_wake(now);
        self.poll.replace();
        self.registration.mark_stale();
    }

    /// Does whatever is due.
    pub fn handle_timeout(&mut self, now: Now) {
        self.core.handle_timeout(now);
    }

    /// Tells the agent where its callbacks can now be reached, so that it updates its registration.
    /// Without callbacks, it says that the device's address has changed, so that the poll is replaced.
    pub fn handle_new_address(&mut self, callback_root: Url) {
        self.poll.replace();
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
        self.serve(now, callback, request)
    }

    /// The next request to send. The caller adds the `Authorization` header. A long poll stays
    /// open for about a minute, so no call may wait for another.
    pub fn poll_call(&mut self, now: Now) -> Option<Call> {
        self.follow_store(now);
        let Some((call, purpose)) = self.next_call(now) else {
            let may_poll = self.poll_at().is_some();
            let Self { poll, calls, core, .. } = self;
            let make = |method, url| calls.make(core.link(), method, url);
            let call = may_poll.then(|| poll.poll_call(now.uptime, make)).flatten();
            self.calls.note_nothing_due();
            return call;
        };
        self.calls.begin(&call, purpose, self.core.link().departure(now.uptime));
        Some(call)
    }

    /// Takes the answer to a call, or the reason why there is none.
    pub fn handle_outcome(
        &mut self,
        now: Now,
        id: CallId,
        outcome: Result<http::Response<Vec<u8>>, CallError>,
    ) {
        if let Ok(response) = &outcome {
            self.server_clock.note_response(now, response);
            if let Some(date) = exchange::date(response.headers()) {
                self.core.handle_server_time(now, date);
            }
        }
        let server_time = self.server_time(now).unwrap_or(now.system_time);
        if self.poll.is_open(id) {
            return self.poll_ended(now, outcome, server_time);
        }
        let ended = self.calls.end(now.uptime, id, &outcome, server_time);
        let Some((call, verdict)) = ended else { return };
        if outcome.is_err() && (verdict == Verdict::SendAgain || self.calls.is_http2) {
            // A NAT that has forgotten one connection has most likely forgotten all, and in HTTP/2
            // that one may well have been the poll's.
            self.poll.replace();
        }
        let InFlight { purpose, departure, .. } = call;
        let (was_on, response) = (self.core.link().is_on(), outcome.as_ref().ok());
        if response.is_some() {
            self.core.handle_answer(now, departure);
        }
        match purpose {
            Purpose::Message { id, is_alert, .. } => {
                if is_alert && verdict == Verdict::Accepted {
                    self.end_pauses();
                }
                if let Verdict::Refused(Refusal { kind: RefusalKind::NotRegistered, .. }) = verdict
                {
                    self.registration.mark_stale();
                }
                self.core.handle_verdict(now, id, &verdict);
            }
            _ if !self.core.link().is_current(departure) => {}
            Purpose::Deregistration => {}
            Purpose::Registration { is_renewal, callback_root, client_id } => {
                self.registration_ended(now, is_renewal, departure, response, &verdict);
                if callback_root != self.settings.callback_root {
                    self.registration.mark_stale();
                }
                if client_id != self.core.client_id() {
                    self.registration.replace();
                }
            }
            Purpose::Fetch => self.fetch_ended(now, departure, response, &verdict),
        }
        if !was_on && self.core.link().is_on() {
            self.resume(now);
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
        let problems = self.configuration.problems().chain(self.registration.job.problem());
        status.problems.extend(problems.cloned());
        if status.registered && self.core.link().is_on() {
            status.problems.extend(self.why_unreachable().map(|cause| {
                format!("the device cannot be asked for history, as it has no callback and {cause}")
            }));
        }
        status
    }

    /// Puts every unacknowledged report on disk, and gives the call that deregisters. Outcomes
    /// of calls still in flight may be handled afterwards, which saves sending those reports again.
    pub fn stop(&mut self, now: Now) -> Option<Call> {
        let resource = self.registration.end().filter(|_| !self.core.link().is_down());
        let mut call = resource.map(|it| self.call(Method::DELETE, it).following_redirects());
        call.iter_mut().for_each(|call| call.timeout = call.timeout.min(DEREGISTRATION_TIMEOUT));
        self.poll.stop();
        self.core.stop(now);
        call
    }

    /// Like [`deadline`](Self::deadline), but without the triggers, which a log may run on another clock.
    pub(crate) fn uptime_deadline(&self) -> Option<Duration> {
        // A registration does not wait for the first fix, as the status does.
        let registration = self.core.link().retry_at().filter(|at| self.must_register_first(*at));
        [
            registration,
            self.core.outgoing_deadline(),
            self.fetch_at(),
            self.renewal_at(),
            self.poll_at(),
            self.core.store_deadline(),
        ]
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
        !self.awaits_outcomes() && self.poll.is_idle() && self.core.is_idle()
    }

    /// False for a try of alerts that another has got through. The caller may then give it up, with
    /// [`CallError::Timeout`].
    pub(crate) fn is_wanted(&self, id: CallId) -> bool {
        self.calls.message_in(id).is_none_or(|message| self.core.is_wanted(message))
    }

    /// Whether a call other than the poll is in flight.
    pub(crate) fn awaits_outcomes(&self) -> bool {
        !self.calls.is_empty()
    }

    /// Why the server can neither call the device nor reach it by poll, if so.
    fn why_unreachable(&self) -> Option<String> {
        match self.settings.wants_poll() {
            true => self.poll.obstacle(),
            false => (!self.settings.has_callbacks())
                .then(|| "server.extensions = false rules out the poll".into()),
        }
    }

    fn poll_at(&self) -> Option<Duration> {
        self.poll.due_at().filter(|_| self.core.link().is_on() && !self.core.is_sending_alerts())
    }

    /// Off network, a registration that has run out comes before the status.
    fn must_register_first(&self, now: Duration) -> bool {
        !self.core.link().is_on()
            && !self.registration.is_valid(now)
            && !self.registration.job.is_paused(now)
    }

    fn fetch_at(&self) -> Option<Duration> {
        let is_free = self.is_free(|purpose| matches!(purpose, Purpose::Fetch));
        let takes_pushes = self.settings.has_callbacks() || self.poll.is_working();
        self.configuration
            .fetch_at(takes_pushes)
            .filter(|_| is_free && !self.core.is_sending_alerts())
    }

    /// After a return, the renewal keeps out of the way of the configuration.
    fn renewal_at(&self) -> Option<Duration> {
        let is_free = self.is_free(|purpose| matches!(purpose, Purpose::Registration { .. }));
        self.registration.job.due_at().filter(|_| is_free && !self.core.link().is_configuring())
    }

    /// Whether the agent is on network, and has no such call in flight.
    fn is_free(&self, is_such: impl Fn(&Purpose) -> bool) -> bool {
        self.core.link().is_on() && !self.calls.has(self.core.link(), is_such)
    }

    /// A store that opens late brings its own client id and configuration.
    fn follow_store(&mut self, now: Now) {
        if self.core.take_up_store(now, |it| configuration::read(it, &self.settings)) {
            self.configuration.note_restored(&self.core, &self.settings);
            self.registration.replace();
        }
    }

    fn next_call(&mut self, now: Now) -> Option<(Call, Purpose)> {
        let is_due = |at: Option<Duration>| at.is_some_and(|at| at <= now.uptime);
        if self.must_register_first(now.uptime) && is_due(self.core.link().retry_at()) {
            Some(self.registration_call(now))
        } else if let Some(outgoing) = self.core.poll_outgoing(now) {
            Some(self.report_call(now, outgoing))
        } else if is_due(self.fetch_at()) {
            Some(self.fetch_call())
        } else if self.core.link().is_on()
            && let Some(old) = self.registration.take_replaced()
        {
            Some((self.call(Method::DELETE, old).following_redirects(), Purpose::Deregistration))
        } else {
            is_due(self.renewal_at()).then(|| self.registration_call(now))
        }
    }

    fn call(&mut self, method: Method, url: Url) -> Call {
        self.calls.make(self.core.link(), method, url)
    }

    fn report_call(&mut self, now: Now, outgoing: Outgoing) -> (Call, Purpose) {
        let Outgoing { id, lane, message, .. } = outgoing;
        let (is_alert, is_page) = (matches!(lane, Lane::Alert { .. }), message.page.is_some());
        let page = message.page.as_ref().map(|page| (page.number, page.reports.len()));
        let location = encode::ue_location(message, &self.core, &self.settings);
        let call = self.call(Method::POST, self.settings.resource("/locationreports"));
        let mut call = call.with_json(&location);
        let Calls { compression, is_http2, .. } = &self.calls;
        if let Some((number, reports)) = page {
            // The OpenAPI lets a server send the whole page back in its 201.
            call.headers.insert(ACCEPT_ENCODING, exchange::GZIP);
            call = if compression.may_gzip() { call.gzipped() } else { call };
            call.traffic = if is_alert { Traffic::Prompt } else { Traffic::Bulk };
            debug!(number, reports, bytes = call.body.len(), "sending a page");
        } else if !is_alert {
            // An alert fits one packet as it is, and must not lose a round trip to a refused coding.
            call =
                compression.shrink_report(now.uptime, call, &location, &self.settings, *is_http2);
        }
        if let Lane::Alert { routing, .. } = lane {
            call.is_alert = true;
            call.needs_new_connection |= routing.needs_own_connection || routing.follows_silence;
            call.timeout = routing.timeout.unwrap_or(call.timeout);
        }
        (call, Purpose::Message { id, is_alert, is_page })
    }

    fn registration_call(&mut self, now: Now) -> (Call, Purpose) {
        self.core.handle_registering(now);
        let callback_root = self.settings.callback_root.clone();
        let root = self.settings.registered_root();
        let callback = |name| below(&root, &self.secret.path(name)).into();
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
        let (is_renewal, client_id) = (call.method == Method::PUT, registration.client_id.clone());
        let purpose = Purpose::Registration { is_renewal, callback_root, client_id };
        (call.with_json(&registration), purpose)
    }

    fn fetch_call(&mut self) -> (Call, Purpose) {
        let mut call = self.call(Method::GET, self.settings.resource("/configurations"));
        call.headers.insert(ACCEPT_ENCODING, exchange::GZIP);
        (call.following_redirects(), Purpose::Fetch)
    }

    fn registration_ended(
        &mut self,
        now: Now,
        is_renewal: bool,
        departure: Departure,
        response: Option<&Response>,
        failure: &Verdict,
    ) {
        let server_time = self.server_time(now);
        let answer =
            response.map(|response| Answer { response, is_renewal, departure, server_time });
        let Some(registration) =
            answer.and_then(|it| self.registration.handle_answer(now.uptime, &it))
        else {
            return self.core.handle_job_failure(
                now,
                &mut self.registration.job,
                departure,
                failure,
            );
        };
        // A renewal whose answer is no registration leaves the offer as it was.
        let has_terms = |it: &&Response| exchange::read_answer::<wire::Granted>(it).is_ok();
        if let Some(granted) =
            response.filter(|it| registration != Registration::Renewed || has_terms(it))
        {
            let path = Offer::path_in(granted).filter(|_| self.settings.wants_poll());
            self.poll.set_offer(path.map(|path| self.settings.resource(&path)));
        }
        if let Registration::New { .. } = registration {
            let lifetime = self.registration.lifetime().unwrap_or_default().as_secs();
            info!("registered as {} for {lifetime} s", self.core.client_id());
            self.configuration.fetch_now(now);
        }
        self.core.handle_registration(now, registration);
    }

    fn fetch_ended(
        &mut self,
        now: Now,
        departure: Departure,
        response: Option<&Response>,
        failure: &Verdict,
    ) {
        let Self { configuration, core, settings, .. } = self;
        if !response.is_some_and(|it| configuration.handle_answer(now, core, settings, it)) {
            core.handle_job_failure(now, &mut configuration.fetch, departure, failure);
        }
        if core.link().is_on() && *failure != Verdict::SendAgain {
            core.handle_configuration_settled(now);
        }
    }

    fn poll_ended(&mut self, now: Now, outcome: Outcome, server_time: Timestamp) {
        let retry_after = verdict(&outcome, false, server_time).retry_after();
        match self.poll.handle_outcome(now.uptime, outcome, retry_after) {
            Next::Nothing => {}
            Next::Renew => self.registration.mark_stale(),
            Next::Serve(mut call) => {
                call.accept_gzip(self.calls.compression.may_gzip());
                let response = self.serve(now, call.callback, &call.request);
                self.poll.answer(call.name, response);
            }
        }
    }

    /// Answers a call of the server's, whichever way it came.
    fn serve(&mut self, now: Now, callback: &str, request: &exchange::Request) -> Response {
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

    fn end_pauses(&mut self) {
        self.registration.job.end_pause();
        self.configuration.fetch.end_pause();
        self.poll.end_pause();
    }

    /// Back on network: the configuration may have changed, and the server may have forgotten us.
    fn resume(&mut self, now: Now) {
        self.registration.handle_return(now.uptime, self.core.link().generation());
        self.poll.handle_return();
        self.configuration.fetch_now(now);
        if self.configuration.fetch.is_paused(now.uptime) {
            self.core.handle_configuration_settled(now);
        }
    }

    fn take_configuration(
        &mut self,
        now: Now,
        request: &exchange::Request,
    ) -> Result<Response, Problem> {
        let document = exchange::read_request(request, MAX_MESSAGE_BYTES)?;
        self.configuration.handle_push(now, &mut self.core, &self.settings, &document)?;
        // What is being fetched may be older than this, and must not replace it. The fetch is still
        // due, so another follows.
        self.calls.forget_fetch();
        Ok(exchange::empty_response(StatusCode::NO_CONTENT))
    }

    fn server_time(&self, now: Now) -> Option<Timestamp> {
        self.server_clock.time(now, self.core.time(now))
    }
}

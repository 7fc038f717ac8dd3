//! The reference server's core. It has no socket, clock or entropy: it is told what happened, and
//! asked what to send and when to wake it.
//!
//! Input only changes state. [`Server::commit`] then starts whatever that state calls for and
//! writes it down, and nothing leaves before that. So a restart needs no code of its own.
//!
//! `docs/development/architecture.md` shows the parts, and which may import which.

mod alarms;
mod common;
mod console;
mod device_calls;
mod devices;
pub(crate) mod driver;
mod history;
pub(crate) mod init;
mod parts;
mod requesters;
mod route;
mod store;

use std::net::IpAddr;
use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use common::Context;
pub(crate) use common::Now;
use common::access::{Caller, Partner, Secrets, User, Users};
pub(crate) use common::incoming::Ticket;
use common::outgoing::Schemas;
use common::settings::CallbackHost;
pub(crate) use common::settings::Settings;
use device_calls::DeviceCalls;
use http::StatusCode;
use http::header::{ACCEPT_ENCODING, DATE};
use parts::Parts;
use route::{Gate, schemas_of};
use store::Store;
pub(crate) use store::StoreError;
use tracing::error;

use crate::protocol::http::wire::ConfigurationDocument;
use crate::protocol::http::wire::request::LocationRequest;
use crate::support::exchange::{CODINGS, Call, CallId, Outcome, Request, Response};
use crate::support::json::Invalid;
use crate::support::problem::Problem;

/// How long the server starts nothing after its store has failed.
const STORE_PAUSE: Duration = Duration::from_secs(1);
const SWEEP_PERIOD: Duration = Duration::from_secs(600);

/// The end of the year 9999, in seconds since 1970.
const LAST_HTTP_DATE_S: i64 = 253_402_300_799;

pub(crate) struct Server {
    cx: Context,
    parts: Parts,
    device_calls: DeviceCalls,
    last_ticket: Ticket,
    paused_until: Duration,
    next_sweep: Duration,
}

impl Server {
    /// Without `durable` nothing is synced, which suits only a simulation.
    pub fn open(
        settings: Settings,
        path: &Path,
        durable: bool,
        seed: u64,
    ) -> Result<Self, StoreError> {
        let store = Store::open(path, durable)?;
        let mut parts = Parts::load(&store)?;
        let mut cx = Context::new(settings, store, seed);
        if parts.devices.iter().next().is_some()
            || parts.requesters.requests.iter().next().is_some()
        {
            cx.wake_at(Duration::ZERO);
        }
        parts.requesters.review(&mut cx);
        Ok(Self {
            cx,
            parts,
            device_calls: DeviceCalls::default(),
            last_ticket: Ticket::default(),
            paused_until: Duration::ZERO,
            next_sweep: Duration::ZERO,
        })
    }

    pub fn gate(&self) -> Gate {
        Gate::new(&self.cx)
    }

    /// Answers a request that waits for nobody, as all of a device's do but its polls.
    pub fn handle_request(&mut self, now: Now, peer: IpAddr, request: &Request) -> Response {
        let ticket = self.take_request(now, peer, request);
        self.commit(now);
        let place = self.cx.answers.iter().position(|(answered, _)| *answered == ticket);
        match place.and_then(|place| self.cx.answers.remove(place)) {
            Some((_, response)) => self.with_common_headers(response),
            None => Problem::new(StatusCode::GATEWAY_TIMEOUT, "the answer is not there yet").into(),
        }
    }

    pub fn handle_outcome(&mut self, now: Now, call: CallId, outcome: Outcome) {
        self.take_outcome(now, call, outcome);
        self.commit(now);
    }

    pub fn handle_timeout(&mut self, now: Now) {
        self.commit(now);
    }

    /// Like `handle_request`, for a driver that commits many inputs at once.
    pub fn take_request(&mut self, now: Now, peer: IpAddr, request: &Request) -> Ticket {
        self.cx.now = now;
        self.last_ticket = self.last_ticket.next();
        let ticket = self.last_ticket;
        let Self { cx, parts, device_calls, .. } = self;
        let answer = route::dispatch(cx, parts, device_calls, ticket, peer, request);
        let answer = answer.unwrap_or_else(|problem| Some(problem.into()));
        self.cx.answers.extend(answer.map(|answer| (ticket, answer)));
        ticket
    }

    /// Like `handle_outcome`, for a driver that commits many inputs at once.
    pub fn take_outcome(&mut self, now: Now, call: CallId, mut outcome: Outcome) {
        let Self { cx, parts, device_calls, .. } = self;
        cx.now = now;
        cx.outgoing.finish(call, &mut outcome);
        // Only the part that started the call knows its id.
        device_calls.handle_outcome(cx, parts, call, &outcome);
        parts.requesters.handle_outcome(cx, &mut parts.devices, call, &outcome);
        parts.cancels.handle_outcome(call, &outcome);
    }

    /// Starts what is due and makes all durable. Poll for calls and answers only after this.
    pub fn commit(&mut self, now: Now) {
        let Self { cx, parts, device_calls, .. } = self;
        (cx.now, cx.deadline) = (now, None);
        if cx.is_due(self.paused_until) {
            parts.requesters.expire(cx);
            device_calls.start_due(cx, parts);
            parts.requesters.notify(cx, &parts.devices);
            parts.cancels.confirm(cx, &parts.devices);
            self.sweep();
        }
        self.parts.save(&mut self.cx.store);
        if let Err(error) = self.cx.store.commit() {
            self.roll_back(&error);
        }
    }

    /// The last commit, which also writes down when each device last polled.
    pub fn stop(&mut self, now: Now) {
        self.parts.devices.keep_polls();
        self.commit(now);
    }

    pub fn poll_call(&mut self, now: Now) -> Option<Call> {
        self.cx.now = now;
        self.cx.outgoing.next()
    }

    /// For a call that has had no outcome yet.
    pub fn schemas_of_call(&self, call: CallId) -> Option<Schemas> {
        self.cx.outgoing.schemas(call)
    }

    pub fn poll_answer(&mut self) -> Option<(Ticket, Response)> {
        let (ticket, response) = self.cx.answers.pop_front()?;
        Some((ticket, self.with_common_headers(response)))
    }

    /// The uptime at which to call `handle_timeout`. Just after `open` it may be in the past.
    pub fn deadline(&self) -> Option<Duration> {
        self.cx.deadline
    }

    /// Whether no call is queued, in flight or waiting for its time.
    #[cfg(test)]
    pub fn is_idle(&self) -> bool {
        self.cx.outgoing.is_empty() && self.cx.deadline.is_none()
    }

    /// Of the device that was heard last: the time of its position, and whether it is in an emergency.
    #[cfg(test)]
    pub fn belief(&self) -> (Option<crate::model::Timestamp>, bool) {
        let device = self.parts.devices.iter().map(|(_, it)| it).max_by_key(|it| it.heard);
        device.map_or((None, false), |devices::Device { reported, .. }| {
            let current = reported.current.as_ref().filter(|it| it.has_position());
            (current.and_then(|it| it.loc_timestamp), reported.in_emergency)
        })
    }

    /// As a dispatcher who may locate anybody sees them.
    #[cfg(test)]
    pub fn open_alarms(&self) -> Vec<crate::protocol::http::wire::information::Alarm> {
        let anybody = Caller::User(User { may_locate: vec!["*".into()], ..User::default() }.into());
        let open = self.parts.alarms.open_for(&self.cx.settings, &anybody);
        open.into_iter().map(|(_, alarm)| alarm).collect()
    }

    #[cfg(test)]
    pub fn check_silent_devices(&mut self, now: Now, is_on: bool) {
        self.cx.settings.checks_silent_devices = is_on;
        self.commit(now);
    }

    pub fn held_report_ids(&self) -> Result<Vec<String>, StoreError> {
        self.cx.store.report_ids()
    }

    /// For a simulated operator: changes every user's configuration, as `/configrequest` would.
    pub fn configure_device(
        &mut self,
        now: Now,
        document: ConfigurationDocument,
    ) -> Result<(), Invalid> {
        let (settings, parts) = (&self.cx.settings, &mut self.parts);
        let users: Vec<_> = settings.users.iter().cloned().collect();
        parts.configurations.change(settings, &mut parts.devices, &users, &document, None)?;
        self.commit(now);
        Ok(())
    }

    /// For a simulated operator: sends this request as it is, once, to every registered device.
    pub fn ask_device(&mut self, now: Now, request: LocationRequest) {
        self.cx.now = now;
        self.device_calls.ask_all(&mut self.cx, &mut self.parts, &request);
        self.commit(now);
    }

    /// For a simulated operator's mistake: pushes this unchecked, once, and keeps nothing of it.
    pub fn push_to_device(&mut self, now: Now, document: &ConfigurationDocument) {
        self.cx.now = now;
        self.device_calls.push_to_all(&mut self.cx, &mut self.parts, document);
    }

    fn with_common_headers(&self, mut response: Response) -> Response {
        // `httpdate` panics outside these years.
        let seconds = (self.cx.now.time.millis() / 1000).clamp(0, LAST_HTTP_DATE_S).cast_unsigned();
        let date = httpdate::fmt_http_date(UNIX_EPOCH + Duration::from_secs(seconds));
        response.headers_mut().insert(DATE, date.try_into().expect("a date is ASCII"));
        // An idle device pays for each byte of an empty poll's answer, all day.
        if response.status() != StatusCode::NO_CONTENT {
            response.headers_mut().insert(ACCEPT_ENCODING, CODINGS);
        }
        response
    }

    /// Goes back to what is on disk, as a restart would, and takes back every answer.
    fn roll_back(&mut self, error: &StoreError) {
        error!("nothing is acknowledged while the store fails: {error}");
        let refusal = Problem::new(StatusCode::SERVICE_UNAVAILABLE, "the server's store failed");
        let Self { cx, parts, .. } = self;
        let tickets = (cx.answers.iter().map(|(ticket, _)| *ticket))
            .chain(parts.requesters.held_tickets())
            .chain(self.device_calls.tickets())
            .chain(parts.cancels.tickets());
        cx.answers = tickets.map(|ticket| (ticket, refusal.clone().into())).collect();
        cx.outgoing.forget_all();
        self.device_calls = DeviceCalls::default();
        self.paused_until = cx.now.uptime + STORE_PAUSE;
        cx.deadline = Some(self.paused_until);
        *parts = Parts::load(&cx.store).unwrap_or_else(|error| {
            cx.store.close(error);
            Parts::default()
        });
        parts.requesters.review(cx);
    }

    /// Deletes what is past the retention, a little at a time, and writes down the devices' polls.
    fn sweep(&mut self) {
        let Self { cx, parts, .. } = self;
        let Some(retention) = cx.settings.retention else { return };
        if !cx.is_due(self.next_sweep) {
            return;
        }
        let limit = cx.now.time - retention;
        if cx.store.delete_some_received_before(limit) == 0 {
            cx.store.delete_alarms_acknowledged_before(limit);
            parts.devices.keep_polls();
            parts.devices.forget_silent(limit, cx.now.time);
            parts.transfers.retain_devices(&parts.devices);
            self.device_calls.retain_devices(cx, &parts.devices);
            self.next_sweep = cx.now.uptime + SWEEP_PERIOD.min(retention);
        }
        cx.wake_at(self.next_sweep);
    }
}

#[cfg(test)]
mod tests;

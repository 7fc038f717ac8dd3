//! The reference server's core. It has no socket, clock or entropy: it is told what happened, and
//! asked what to send and when to wake it.
//!
//! Input only changes state. [`Server::commit`] then starts whatever that state calls for and
//! writes it down, and nothing leaves before that. So a restart needs no code of its own.
//!
//! A caller's request or subscription is an *order*. A request has a *leg* for each device that it
//! is about, and an order has a *remote* for each partner. A call to a device is an *errand*.

mod access;
mod calls;
mod cancel;
mod configuration;
mod console;
mod delivery;
mod device;
pub(crate) mod driver;
mod enquiry;
mod errand;
mod need;
mod order;
mod partner;
mod registration;
mod report;
mod route;
mod selection;
mod settings;
mod store;
mod table;
mod target;
mod transfer;

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use std::path::Path;
use std::time::Duration;

pub(crate) use access::{CallbackHost, Caller, Secrets};
use calls::{Calls, Purpose};
use cancel::Cancelling;
use configuration::UserConfiguration;
use device::{Device, DeviceKey};
use http::StatusCode;
use http::header::{ACCEPT_ENCODING, DATE};
use order::Order;
pub(crate) use route::{Gate, schemas_of};
pub(crate) use settings::{Partner, Settings, User, Users};
use store::Store;
pub(crate) use store::StoreError;
use table::Table;
use tracing::error;

use crate::model::Timestamp;
use crate::support::exchange::{Call, CallId, GZIP, Outcome, Request, Response};
use crate::support::problem::Problem;

/// How long the server starts nothing after its store has failed.
const STORE_PAUSE: Duration = Duration::from_secs(1);
const SWEEP_PERIOD: Duration = Duration::from_secs(600);

#[derive(Debug, Clone, Copy)]
pub(crate) struct Now {
    /// Monotonic: for retries and silences.
    pub uptime: Duration,
    /// For expiry, which outlives a restart.
    pub time: Timestamp,
}

/// Pairs a request with its answer, which may wait for a partner or a device.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Ticket(u64);

/// The names in the OpenAPI of a request's body and of its answer's.
pub(crate) type Schemas = [&'static str; 2];

pub(crate) struct Server {
    gate: Gate,
    settings: Settings,
    store: Store,
    state: State,
    now: Now,
    rng: fastrand::Rng,
    calls: Calls,
    tickets: u64,
    answers: VecDeque<(Ticket, Response)>,
    cancellings: BTreeMap<Ticket, Cancelling>,
    wake: Option<Duration>,
    paused_until: Duration,
    next_sweep: Duration,
}

/// What is kept in memory, and written through to the store.
#[derive(Default)]
struct State {
    devices: Table<DeviceKey, Device>,
    /// By user.
    configurations: Table<String, UserConfiguration>,
    /// By id.
    orders: Table<String, Order>,
}

impl State {
    fn load(store: &Store) -> Result<Self, StoreError> {
        Ok(Self {
            devices: Table::load(store, "device")?,
            configurations: Table::load(store, "configuration")?,
            orders: Table::load(store, "order")?,
        })
    }

    fn save(&mut self, store: &mut Store) {
        self.devices.save(store, "device");
        self.configurations.save(store, "configuration");
        self.orders.save(store, "order");
    }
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
        let state = State::load(&store)?;
        let has_past =
            state.devices.iter().next().is_some() || state.orders.iter().next().is_some();
        let mut server = Self {
            gate: Gate::new(&settings),
            cancellings: BTreeMap::new(),
            wake: has_past.then_some(Duration::ZERO),
            settings,
            store,
            state,
            now: Now { uptime: Duration::ZERO, time: Timestamp::MIN },
            rng: fastrand::Rng::with_seed(seed),
            calls: Calls::default(),
            tickets: 0,
            answers: VecDeque::new(),
            paused_until: Duration::ZERO,
            next_sweep: Duration::ZERO,
        };
        server.review_orders();
        Ok(server)
    }

    pub fn gate(&self) -> Gate {
        self.gate.clone()
    }

    /// Answers a request that waits for nobody, as all of a device's do.
    pub fn handle_request(&mut self, now: Now, peer: IpAddr, request: &Request) -> Response {
        let ticket = self.take_request(now, peer, request);
        self.commit(now);
        let place = self.answers.iter().position(|(answered, _)| *answered == ticket);
        match place.and_then(|place| self.answers.remove(place)) {
            Some((_, response)) => self.stamped(response),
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
        self.now = now;
        self.tickets += 1;
        let ticket = Ticket(self.tickets);
        let answer = self.dispatch(ticket, peer, request).unwrap_or_else(|p| Some(p.into()));
        self.answers.extend(answer.map(|answer| (ticket, answer)));
        ticket
    }

    /// Like `handle_outcome`, for a driver that commits many inputs at once.
    pub fn take_outcome(&mut self, now: Now, call: CallId, mut outcome: Outcome) {
        self.now = now;
        match self.calls.land(call, &mut outcome) {
            Some(Purpose::Device(key, errand)) => self.errand_ended(&key, call, errand, outcome),
            Some(Purpose::Notify(id, number)) => self.notification_ended(&id, number, &outcome),
            Some(Purpose::Forward(id, kind, sent)) => self.forward_ended(&id, kind, sent, &outcome),
            Some(Purpose::CancelAtPartner(ticket)) => self.partner_cancel_ended(ticket, &outcome),
            Some(Purpose::Withdraw) | None => {}
        }
    }

    /// Starts what is due and makes all durable. Poll for calls and answers only after this.
    pub fn commit(&mut self, now: Now) {
        self.now = now;
        self.wake = None;
        if self.is_due(self.paused_until) {
            self.expire_orders();
            self.advance_devices();
            self.advance_deliveries();
            self.confirm_cancels();
            self.sweep();
        }
        self.state.save(&mut self.store);
        if let Err(error) = self.store.commit() {
            self.fall_back(&error);
        }
    }

    pub fn poll_call(&mut self, now: Now) -> Option<Call> {
        self.now = now;
        self.calls.next()
    }

    /// For a call that has had no outcome yet.
    pub fn schemas_of_call(&self, call: CallId) -> Option<Schemas> {
        self.calls.purpose(call).map(Purpose::schemas)
    }

    pub fn poll_answer(&mut self) -> Option<(Ticket, Response)> {
        let (ticket, response) = self.answers.pop_front()?;
        Some((ticket, self.stamped(response)))
    }

    /// The uptime at which to call `handle_timeout`. Just after `open` it may be in the past.
    pub fn deadline(&self) -> Option<Duration> {
        self.wake
    }

    /// Whether no call is queued, in flight or waiting for its time.
    #[cfg(test)]
    pub fn is_idle(&self) -> bool {
        self.calls.is_empty() && self.wake.is_none()
    }

    pub fn held_report_ids(&self) -> Result<Vec<String>, StoreError> {
        self.store.report_ids()
    }

    /// Whether `uptime` has come. If not, the server wakes then.
    fn is_due(&mut self, uptime: Duration) -> bool {
        let is_due = uptime <= self.now.uptime;
        if !is_due {
            self.wake_at(uptime);
        }
        is_due
    }

    fn wake_at(&mut self, uptime: Duration) {
        self.wake = Some(self.wake.map_or(uptime, |wake| wake.min(uptime)));
    }

    /// Unique, but no secret. The time keeps a restart with the same seed from repeating one.
    fn new_id(&mut self) -> String {
        format!("{:016x}", self.rng.u64(..) ^ self.now.time.millis().cast_unsigned())
    }

    fn stamped(&self, mut response: Response) -> Response {
        let date = self.now.time.to_chrono().format("%a, %d %b %Y %H:%M:%S GMT").to_string();
        response.headers_mut().insert(DATE, date.try_into().expect("a date is ASCII"));
        response.headers_mut().insert(ACCEPT_ENCODING, GZIP);
        response
    }

    /// Goes back to what is on disk, as a restart would, and takes back every answer.
    fn fall_back(&mut self, error: &StoreError) {
        error!("nothing is acknowledged while the store fails: {error}");
        let refusal = Problem::new(StatusCode::SERVICE_UNAVAILABLE, "the server's store failed");
        let held = self.state.orders.iter().filter_map(|(_, order)| order.held_answer.as_ref());
        let tickets = (self.answers.iter().map(|(ticket, _)| *ticket))
            .chain(held.map(|held| held.ticket))
            .chain(std::mem::take(&mut self.cancellings).into_keys());
        self.answers = tickets.map(|ticket| (ticket, refusal.clone().into())).collect();
        self.calls.forget_all();
        self.paused_until = self.now.uptime + STORE_PAUSE;
        self.wake = Some(self.paused_until);
        self.state = State::load(&self.store).unwrap_or_else(|error| {
            self.store.close(error);
            State::default()
        });
        self.review_orders();
    }

    /// Deletes what is past the retention, a part at a time.
    fn sweep(&mut self) {
        let Some(retention) = self.settings.retention else { return };
        if !self.is_due(self.next_sweep) {
            return;
        }
        let limit = self.now.time - retention;
        if self.store.delete_some_received_before(limit) == 0 {
            self.state
                .devices
                .retain(|device| device.heard >= limit || device.is_registered(self.now.time));
            self.next_sweep = self.now.uptime + SWEEP_PERIOD.min(retention);
        }
        self.wake_at(self.next_sweep);
    }
}

#[cfg(test)]
mod tests;

//! The server's parts together, and the inputs that concern several of them.

use http::StatusCode;

use super::alarms::Alarms;
use super::common::Context;
use super::common::access::Caller;
use super::common::incoming::{Incoming, Ticket, read_page};
use super::devices::message::{Arrival, check_sizes};
use super::devices::{Configurations, DeviceKey, Devices, reporting};
use super::history::{Cancels, Step, Transfer, Transfers, missing};
use super::requesters::{Draft, Requesters, notifications};
use super::store::{Store, StoreError};
use crate::protocol::http::wire::information::Cancellation;
use crate::protocol::http::wire::location::UeLocation;
use crate::support::exchange::{Response, json_response};
use crate::support::problem::Problem;

/// Devices, configurations, alarms and requests are written through to the store. Transfers and
/// cancels end with the process.
#[derive(Default)]
pub(crate) struct Parts {
    pub devices: Devices,
    pub configurations: Configurations,
    pub alarms: Alarms,
    pub requesters: Requesters,
    pub transfers: Transfers,
    pub cancels: Cancels,
}

impl Parts {
    pub fn load(store: &Store) -> Result<Self, StoreError> {
        Ok(Self {
            devices: Devices::load(store)?,
            configurations: Configurations::load(store)?,
            alarms: Alarms::load(store)?,
            requesters: Requesters::load(store)?,
            ..Self::default()
        })
    }

    pub fn save(&mut self, store: &mut Store) {
        self.devices.save(store);
        self.configurations.save(store);
        self.requesters.requests.save(store);
    }

    /// `POST /locationreports`.
    pub fn report(&mut self, cx: &mut Context, incoming: &Incoming) -> Result<Response, Problem> {
        let user = incoming.caller.user()?;
        let message: UeLocation = read_page(incoming.request)?;
        check_sizes(&message)?;
        let client = reporting::sender(cx, &self.devices, user, &message)?;
        let (key, device) = self.devices.heard_from(cx, user, &client)?;
        // The schema asks for a body, but the device may be paying for each byte of it.
        let receipt = UeLocation { report_id: message.report_id.clone(), ..UeLocation::default() };
        if reporting::note_return(cx, &key, device, &message) {
            self.transfers.end(&key);
        }
        let step =
            self.transfers.get_mut(&key).and_then(|t| t.handle_page(&message, cx.now.uptime));
        let is_narrowed =
            step.is_some() && self.transfers.get(&key).is_some_and(Transfer::is_narrowed);
        let arrival = if is_narrowed { Arrival::Narrowed } else { Arrival::Published };
        self.receive(cx, &key, message, arrival, step);
        Ok(json_response(StatusCode::CREATED, &receipt))
    }

    /// Stores a device's message, and passes what is new in it to alarms, subscribers and requests.
    /// `step` is what it means to the device's transfer.
    pub fn receive(
        &mut self,
        cx: &mut Context,
        key: &DeviceKey,
        message: UeLocation,
        arrival: Arrival,
        step: Option<Step>,
    ) {
        let Some(device) = self.devices.get_mut(key) else { return };
        let mut news = reporting::record(cx, key, device, message, arrival);
        for alert in news.alerts.drain(..) {
            self.alarms.raise(cx, key, device.reported.label.as_deref(), alert);
        }
        let requests = &mut self.requesters.requests;
        notifications::tell_subscribers(cx, &self.devices, requests, key, &news);
        if news.status.is_some() {
            missing::apply_status(cx, &self.devices, requests, key);
        }
        if let Some(step) = step {
            self.transfers.advance(&mut self.devices, requests, key, step);
        }
    }

    pub fn accept(
        &mut self,
        cx: &mut Context,
        caller: &Caller,
        draft: Draft,
    ) -> Result<(), Problem> {
        self.requesters.accept(cx, &mut self.devices, &self.configurations, caller, draft)
    }

    pub fn cancel(&mut self, cx: &mut Context, ticket: Ticket, id: &String, from: Cancellation) {
        let Self { devices, requesters, transfers, cancels, .. } = self;
        cancels.start(cx, devices, &mut requesters.requests, transfers, (ticket, id), from);
    }
}

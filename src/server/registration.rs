//! `/registrations`: where a device can be called.

use std::time::Duration;

use http::StatusCode;
use tracing::info;
use url::Url;

use super::Server;
use super::access::{forbidden, not_found};
use super::device::{Device, DeviceKey, Registered};
use super::route::{Visit, created};
use crate::protocol::http::wire::{REPORTING_API, Registration};
use crate::support::exchange::{Response, empty_response, json_response};
use crate::support::json::Invalid;
use crate::support::json::check_id;
use crate::support::problem::Problem;

const LONGEST_REGISTRATION: Duration = Duration::from_secs(3600);
/// A registration must have URIs, so a device that takes no calls names this host (extension).
const NO_CALLBACKS_HOST: &str = "no-callbacks.invalid";

impl Server {
    pub(super) fn register(&mut self, visit: &Visit) -> Result<Response, Problem> {
        let user = visit.caller.user()?;
        let id = self.new_id();
        let granted = self.grant(visit, &id)?;
        let uri = visit.uri_of(&self.settings, &format!("{REPORTING_API}/registrations/{id}"));
        let response = created(&uri, &granted.terms);
        let (key, device) = self.calling_device(user, &granted.terms.client_id)?;
        device.registration = Some(granted);
        device.said.latest = None;
        device.start_afresh();
        info!("{key} registered from {}", visit.peer);
        Ok(response)
    }

    pub(super) fn renew(&mut self, visit: &Visit, id: &str) -> Result<Response, Problem> {
        let user = visit.caller.user()?;
        let key = self.find_registration(visit, id)?;
        let granted = self.grant(visit, id)?;
        let terms = &granted.terms;
        if terms.client_id != key.client {
            return Err(Invalid::new("mclocClientID", "is not that of this registration").into());
        }
        let response = json_response(StatusCode::OK, terms);
        let (_, device) = self.calling_device(user, &key.client)?;
        if device.registration.as_ref().is_some_and(|r| r.terms.request_uri != terms.request_uri) {
            device.start_afresh();
        }
        device.line.clear_failures();
        device.registration = Some(granted);
        Ok(response)
    }

    pub(super) fn deregister(&mut self, visit: &Visit, id: &str) -> Result<Response, Problem> {
        let key = self.find_registration(visit, id)?;
        let (_, device) = self.calling_device(visit.caller.user()?, &key.client)?;
        device.registration = None;
        device.said.aliases.clear();
        device.start_afresh();
        info!("{key} deregistered");
        Ok(empty_response(StatusCode::NO_CONTENT))
    }

    /// The registration that was asked for, with the expiry that it gets.
    fn grant(&self, visit: &Visit, id: &str) -> Result<Registered, Problem> {
        let mut terms: Registration = visit.read()?;
        check_id("mclocClientID", &terms.client_id)?;
        let takes_no_calls =
            Url::parse(&terms.request_uri).is_ok_and(|url| url.domain() == Some(NO_CALLBACKS_HOST));
        let is_callable = !takes_no_calls && !visit.caller.user()?.is_behind_nat;
        if is_callable {
            let check =
                |member, uri| self.settings.check_callback(&visit.caller, visit.peer, member, uri);
            check("locationConfigUri", &terms.configuration_uri)?;
            check("locationRequestUri", &terms.request_uri)?;
        }
        // A time in the past is no fault: the device's clock may not be set yet.
        let latest = self.now.time + LONGEST_REGISTRATION;
        if terms.expires <= self.now.time || terms.expires > latest {
            terms.expires = latest;
        }
        Ok(Registered { id: id.into(), terms, is_callable })
    }

    fn find_registration(&self, visit: &Visit, id: &str) -> Result<DeviceKey, Problem> {
        let is_it = |(_, device): &(&DeviceKey, &Device)| {
            device.is_registered(self.now.time)
                && device.registration.as_ref().is_some_and(|registered| registered.id == id)
        };
        match self.state.devices_of(visit.caller.user()?.name()).find(is_it) {
            Some((key, _)) => Ok(key.clone()),
            None if self.state.devices.iter().any(|device| is_it(&device)) => {
                Err(forbidden("this registration is another user's"))
            }
            None => Err(not_found("no such registration; it may have expired")),
        }
    }
}

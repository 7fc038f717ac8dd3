//! `/registrations`: where a device can be called.
//!
//! Each procedure gives its answer, and the device's key if its connection has begun anew, which
//! ends a history transfer.

use std::time::Duration;

use http::StatusCode;
use serde::Serialize;
use tracing::info;
use url::Url;

use super::device::{Device, DeviceKey, Registered};
use super::registry::Devices;
use crate::protocol::http::wire::poll::{self, Offer};
use crate::protocol::http::wire::{REPORTING_API, Registration};
use crate::server::common::Context;
use crate::server::common::access::{forbidden, not_found};
use crate::server::common::incoming::{Incoming, created};
use crate::support::exchange::{Response, empty_response, json_response};
use crate::support::json::Invalid;
use crate::support::json::check_id;
use crate::support::problem::Problem;

pub(super) const LONGEST_REGISTRATION: Duration = Duration::from_secs(3600);

/// The answer to a registration.
#[derive(Serialize)]
struct Grant<'a> {
    #[serde(flatten)]
    terms: &'a Registration,
    #[serde(flatten)]
    offer: Option<Offer>,
}

impl<'a> From<&'a Registered> for Grant<'a> {
    fn from(registered: &'a Registered) -> Self {
        let offer = registered.polls().then(|| Offer::new(&registered.id));
        Self { terms: &registered.terms, offer }
    }
}

type Registering = Result<(Response, Option<DeviceKey>), Problem>;

pub(crate) fn register(
    cx: &mut Context,
    devices: &mut Devices,
    incoming: &Incoming,
) -> Registering {
    let user = incoming.caller.user()?;
    let id = cx.new_id();
    let granted = grant(cx, incoming, &id)?;
    let uri = incoming.uri_of(&cx.settings, &format!("{REPORTING_API}/registrations/{id}"));
    let response = created(&uri, &Grant::from(&granted));
    let (key, device) = devices.heard_from(cx, user, &granted.terms.client_id)?;
    device.registration = Some(granted);
    device.reported.note_registration();
    device.reconnect();
    info!("{key} registered from {}", incoming.peer);
    Ok((response, Some(key)))
}

pub(crate) fn renew(
    cx: &mut Context,
    devices: &mut Devices,
    incoming: &Incoming,
    id: &str,
) -> Registering {
    let user = incoming.caller.user()?;
    let key = find(cx, devices, incoming, id)?;
    let granted = grant(cx, incoming, id)?;
    let terms = &granted.terms;
    if terms.client_id != key.client {
        return Err(Invalid::new("mclocClientID", "is not that of this registration").into());
    }
    let response = json_response(StatusCode::OK, &Grant::from(&granted));
    let (_, device) = devices.heard_from(cx, user, &key.client)?;
    let has_moved =
        device.registration.as_ref().is_some_and(|r| r.terms.request_uri != terms.request_uri);
    if has_moved {
        device.reconnect();
    }
    device.retry.clear_failures();
    device.registration = Some(granted);
    Ok((response, has_moved.then_some(key)))
}

pub(crate) fn deregister(
    cx: &mut Context,
    devices: &mut Devices,
    incoming: &Incoming,
    id: &str,
) -> Registering {
    let key = find(cx, devices, incoming, id)?;
    let (_, device) = devices.heard_from(cx, incoming.caller.user()?, &key.client)?;
    device.registration = None;
    device.reported.aliases.clear();
    device.reconnect();
    info!("{key} deregistered");
    Ok((empty_response(StatusCode::NO_CONTENT), Some(key)))
}

/// The registration that was asked for, with the expiry that it gets.
fn grant(cx: &Context, incoming: &Incoming, id: &str) -> Result<Registered, Problem> {
    let mut terms: Registration = incoming.read()?;
    check_id("mclocClientID", &terms.client_id)?;
    let takes_no_calls = Url::parse(&terms.request_uri).is_ok_and(|it| poll::takes_no_calls(&it));
    let is_callable = !takes_no_calls && !incoming.caller.user()?.is_behind_nat;
    if is_callable {
        let check =
            |member, uri| cx.settings.check_callback(&incoming.caller, incoming.peer, member, uri);
        check("locationConfigUri", &terms.configuration_uri)?;
        check("locationRequestUri", &terms.request_uri)?;
    }
    // A time in the past is no fault: the device's clock may not be set yet.
    let latest = cx.now.time + LONGEST_REGISTRATION;
    if terms.expires <= cx.now.time || terms.expires > latest {
        terms.expires = latest;
    }
    Ok(Registered { id: id.into(), terms, is_callable })
}

/// The caller's device that has this registration.
pub(super) fn find(
    cx: &Context,
    devices: &Devices,
    incoming: &Incoming,
    id: &str,
) -> Result<DeviceKey, Problem> {
    let is_it = |(_, device): &(&DeviceKey, &Device)| {
        device.is_registered(cx.now.time)
            && device.registration.as_ref().is_some_and(|registered| registered.id == id)
    };
    match devices.of_user(incoming.caller.user()?.name()).find(is_it) {
        Some((key, _)) => Ok(key.clone()),
        None if devices.iter().any(|device| is_it(&device)) => {
            Err(forbidden("this registration is another user's"))
        }
        None => Err(not_found("no such registration; it may have expired")),
    }
}

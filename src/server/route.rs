//! From a method and a path to the part that serves it.

use std::net::IpAddr;
use std::sync::Arc;

use http::header::{CONTENT_LENGTH, TRANSFER_ENCODING};
use http::{Method, StatusCode};
use tracing::debug;

use super::common::Context;
use super::common::access::{Caller, RelaySecrets, Secrets, not_found};
use super::common::incoming::{Incoming, Ticket};
use super::common::outgoing::Schemas;
use super::console::Action;
use super::device_calls::DeviceCalls;
use super::history::cancel_scope;
use super::parts::Parts;
use super::requesters::{self, Draft, RELAY_PATH};
use super::{console, devices};
use crate::protocol::http::wire::REPORTING_API;
use crate::protocol::http::wire::information::INFORMATION_API;
use crate::protocol::http::wire::poll::Query;
use crate::support::exchange::{self, Request, Response};
use crate::support::problem::Problem;

#[derive(Clone, Copy)]
enum Route<'a> {
    Register,
    Renew(&'a str),
    Deregister(&'a str),
    DevicePoll(&'a str),
    Report,
    Configuration,
    Identity,
    Request,
    Cancel(&'a str),
    Subscribe(Option<&'a str>),
    Unsubscribe(&'a str),
    RequesterPoll(&'a str),
    Configure,
    PreviewConfiguration,
    Alarms,
    Acknowledge(&'a str),
    Devices,
    Device(&'a str, Action),
}

impl<'a> Route<'a> {
    fn of(method: &Method, path: &'a str) -> Result<Self, Problem> {
        use Method as M;
        const CONSOLE: &str = "/console";
        let below = |api| Some((api, path.strip_prefix(api)?.strip_prefix('/')?));
        let (api, rest) = [REPORTING_API, INFORMATION_API, CONSOLE]
            .into_iter()
            .find_map(below)
            .unwrap_or_default();
        let routes: &[(Method, Self)] = match (api, &Vec::from_iter(rest.split('/'))[..]) {
            (REPORTING_API, ["registrations"]) => &[(M::POST, Self::Register)],
            (REPORTING_API, ["registrations", id]) => {
                &[(M::PUT, Self::Renew(id)), (M::DELETE, Self::Deregister(id))]
            }
            (REPORTING_API, ["polls", id]) => {
                &[(M::GET, Self::DevicePoll(id)), (M::POST, Self::DevicePoll(id))]
            }
            (REPORTING_API, ["locationreports"]) => &[(M::POST, Self::Report)],
            (REPORTING_API, ["configurations"]) => &[(M::GET, Self::Configuration)],
            (REPORTING_API, ["identity"]) => &[(M::GET, Self::Identity)],
            (INFORMATION_API, ["requests"]) => &[(M::POST, Self::Request)],
            (INFORMATION_API, ["requests", id]) => &[(M::DELETE, Self::Cancel(id))],
            (INFORMATION_API, ["subscriptions"]) => &[(M::POST, Self::Subscribe(None))],
            (INFORMATION_API, ["subscriptions", id]) => {
                &[(M::PUT, Self::Subscribe(Some(id))), (M::DELETE, Self::Unsubscribe(id))]
            }
            (INFORMATION_API, ["polls", id]) => &[(M::GET, Self::RequesterPoll(id))],
            (INFORMATION_API, ["configrequest"]) => &[(M::POST, Self::Configure)],
            (INFORMATION_API, ["configrequest", "preview"]) => {
                &[(M::POST, Self::PreviewConfiguration)]
            }
            (INFORMATION_API, ["alarms"]) => &[(M::GET, Self::Alarms)],
            (INFORMATION_API, ["alarms", id, "acknowledgement"]) => {
                &[(M::POST, Self::Acknowledge(id))]
            }
            (CONSOLE, ["devices"]) => &[(M::GET, Self::Devices)],
            (CONSOLE, ["devices", n, "track"]) => &[(M::GET, Self::Device(n, Action::Track))],
            (CONSOLE, ["devices", n, "location"]) => &[(M::POST, Self::Device(n, Action::Locate))],
            (CONSOLE, ["devices", n, "history"]) => &[
                (M::GET, Self::Device(n, Action::Download)),
                (M::POST, Self::Device(n, Action::FetchHistory)),
                (M::DELETE, Self::Device(n, Action::CancelHistory)),
            ],
            _ => return Err(not_found("no such resource")),
        };
        routes.iter().find(|(known, _)| known == method).map(|&(_, route)| route).ok_or_else(|| {
            let known: Vec<_> = routes.iter().map(|(method, _)| method.as_str()).collect();
            let detail = format!("this resource takes {}", known.join(" and "));
            Problem::new(StatusCode::METHOD_NOT_ALLOWED, detail)
        })
    }
}

/// The schemas of a request's body and of its answer's, if it is one of TS 24.283.
pub(crate) fn schemas_of(request: &Request) -> Option<Schemas> {
    let path = request.uri().path();
    let schema = match Route::of(request.method(), path) {
        _ if relay_secret(request.method(), path).is_some() => "LocationNotification",
        Ok(Route::Register | Route::Renew(_) | Route::Deregister(_)) => "LMCRegistration",
        Ok(Route::Report) => "MCUELocation",
        Ok(Route::Configuration | Route::Configure) => "LocationConfiguration",
        Ok(Route::Request | Route::Cancel(_)) => "ClientOriginatingLocationRequest",
        Ok(Route::Subscribe(_) | Route::Unsubscribe(_)) => "LocationSubscriptionRequest",
        Ok(Route::RequesterPoll(_)) => "LocationNotification",
        Ok(Route::DevicePoll(_)) => {
            let (_, status) = Query::of(request.uri()).ok()?.answers.unwrap_or_default();
            let answer = if status.is_success() { "MCUELocation" } else { "ProblemDetails" };
            return Some([answer, "LocationRequest"]);
        }
        _ => return None,
    };
    Some([schema; 2])
}

fn relay_secret<'a>(method: &Method, path: &'a str) -> Option<&'a str> {
    path.strip_prefix(RELAY_PATH)?.strip_prefix('/').filter(|_| method == Method::POST)
}

/// Turns a stranger away before their body is read. The gate works on any thread.
#[derive(Clone)]
pub(crate) struct Gate {
    secrets: Arc<dyn Secrets>,
    relay_secrets: RelaySecrets,
}

impl Gate {
    pub(super) fn new(cx: &Context) -> Self {
        Self { secrets: cx.settings.secrets.clone(), relay_secrets: cx.relay_secrets.clone() }
    }

    pub fn admit(&self, head: &http::request::Parts) -> Result<(), Problem> {
        let path = head.uri.path();
        let has_body =
            [CONTENT_LENGTH, TRANSFER_ENCODING].iter().any(|h| head.headers.contains_key(h));
        match relay_secret(&head.method, path) {
            Some(secret) if self.relay_secrets.contains(secret) => Ok(()),
            Some(_) => Err(not_found("nobody waits for this")),
            None if console::file_at(path).is_some() && !has_body => Ok(()),
            None => Caller::of(&head.headers, &*self.secrets).map(drop),
        }
    }
}

/// `None` if the part gives the answer itself, under the ticket, perhaps later.
pub(crate) fn dispatch(
    cx: &mut Context,
    parts: &mut Parts,
    calls: &mut DeviceCalls,
    ticket: Ticket,
    peer: IpAddr,
    request: &Request,
) -> Result<Option<Response>, Problem> {
    let (method, path) = (request.method(), request.uri().path());
    if let Some(secret) = relay_secret(method, path) {
        return requesters::relay(cx, &mut parts.requesters.requests, secret, request).map(Some);
    }
    if let Some(file) = console::file_at(path).filter(|_| method == Method::GET) {
        return Ok(Some(console::file_response(file, &cx.settings.tiles)));
    }
    let caller = Caller::of(request.headers(), &*cx.settings.secrets)?;
    let incoming = &Incoming { ticket, caller, peer, request };
    let answer = serve(cx, parts, calls, Route::of(method, path)?, incoming);
    // Only at this level, as a reason may quote a position.
    let answer = answer.inspect_err(|p| debug!("refused {}: {p}", incoming.caller.name()))?;
    Ok(answer.map(|response| exchange::compress_for(request, response)))
}

fn serve(
    cx: &mut Context,
    parts: &mut Parts,
    calls: &mut DeviceCalls,
    route: Route,
    incoming: &Incoming,
) -> Result<Option<Response>, Problem> {
    let caller = &incoming.caller;
    match route {
        Route::Register | Route::Renew(_) | Route::Deregister(_) => {
            let (response, reconnected) = match route {
                Route::Renew(id) => devices::renew(cx, &mut parts.devices, incoming, id),
                Route::Deregister(id) => devices::deregister(cx, &mut parts.devices, incoming, id),
                _ => devices::register(cx, &mut parts.devices, incoming),
            }?;
            reconnected.iter().for_each(|key| calls.handle_new_registration(cx, parts, key));
            Ok(Some(response))
        }
        Route::DevicePoll(id) => calls.handle_poll(cx, parts, incoming, id).map(|()| None),
        Route::RequesterPoll(id) => parts.requesters.handle_poll(cx, incoming, id).map(|()| None),
        Route::Report => parts.report(cx, incoming).map(Some),
        Route::Configuration => parts.configurations.hand_out(&cx.settings, incoming).map(Some),
        Route::Identity => devices::reporting::identity(cx, incoming).map(Some),
        Route::Configure => parts
            .configurations
            .request_change(&cx.settings, &mut parts.devices, incoming)
            .map(Some),
        Route::PreviewConfiguration => {
            parts.configurations.preview(&cx.settings, incoming).map(Some)
        }
        Route::Request => {
            let draft = Draft::request(cx, &parts.devices, incoming)?;
            parts.accept(cx, caller, draft).map(|()| None)
        }
        Route::Cancel(id) => {
            let id = parts.requesters.requests.owned_by(caller, id, false)?;
            parts.cancel(cx, incoming.ticket, &id, cancel_scope(incoming)?);
            Ok(None)
        }
        Route::Subscribe(updates) => {
            let updates = updates.map(|id| parts.requesters.requests.owned_by(caller, id, true));
            let draft = Draft::subscription(cx, &parts.devices, incoming, updates.transpose()?)?;
            parts.accept(cx, caller, draft).map(|()| None)
        }
        Route::Unsubscribe(id) => {
            let id = parts.requesters.requests.owned_by(caller, id, true)?;
            parts.requesters.remove(cx, &id);
            Ok(Some(exchange::empty_response(StatusCode::NO_CONTENT)))
        }
        Route::Alarms => parts.alarms.list(cx, incoming).map(Some),
        Route::Acknowledge(id) => parts.alarms.acknowledge(cx, caller, id).map(Some),
        Route::Devices => console::list_devices(cx, parts, incoming).map(Some),
        Route::Device(number, action) => console::act(cx, parts, incoming, number, action),
    }
}

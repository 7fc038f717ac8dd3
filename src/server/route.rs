//! From a method and a path to the procedure.

use std::collections::HashSet;
use std::net::IpAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use http::header::{CONTENT_LENGTH, HOST, LOCATION, TRANSFER_ENCODING};
use http::request::Parts;
use http::uri::Authority;
use http::{Method, StatusCode};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tracing::debug;

use super::access::not_found;
use super::{Caller, Schemas, Secrets, Server, Settings, Ticket, console};
use crate::protocol::http::wire::REPORTING_API;
use crate::protocol::http::wire::information::INFORMATION_API;
use crate::support::exchange::{self, Request, Response};
use crate::support::limits::{MAX_MESSAGE_BYTES, MAX_PAGE_BYTES};
use crate::support::problem::Problem;

/// Where partners send notifications, each order under a secret of its own.
pub(super) const RELAY_PATH: &str = "/notifications";
const MAX_OBJECTS: usize = 400_000;

#[derive(Clone, Copy)]
enum Route<'a> {
    Register,
    Renew(&'a str),
    Deregister(&'a str),
    Report,
    Configuration,
    Request,
    Cancel(&'a str),
    Subscribe(Option<&'a str>),
    Unsubscribe(&'a str),
    Configure,
    Devices,
    Track(&'a str),
    FetchHistory(&'a str),
    CancelHistory(&'a str),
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
            (REPORTING_API, ["locationreports"]) => &[(M::POST, Self::Report)],
            (REPORTING_API, ["configurations"]) => &[(M::GET, Self::Configuration)],
            (INFORMATION_API, ["requests"]) => &[(M::POST, Self::Request)],
            (INFORMATION_API, ["requests", id]) => &[(M::DELETE, Self::Cancel(id))],
            (INFORMATION_API, ["subscriptions"]) => &[(M::POST, Self::Subscribe(None))],
            (INFORMATION_API, ["subscriptions", id]) => {
                &[(M::PUT, Self::Subscribe(Some(id))), (M::DELETE, Self::Unsubscribe(id))]
            }
            (INFORMATION_API, ["configrequest"]) => &[(M::POST, Self::Configure)],
            (CONSOLE, ["devices"]) => &[(M::GET, Self::Devices)],
            (CONSOLE, ["devices", n, "track"]) => &[(M::GET, Self::Track(n))],
            (CONSOLE, ["devices", n, "history"]) => {
                &[(M::POST, Self::FetchHistory(n)), (M::DELETE, Self::CancelHistory(n))]
            }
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
        _ => return None,
    };
    Some([schema; 2])
}

fn relay_secret<'a>(method: &Method, path: &'a str) -> Option<&'a str> {
    path.strip_prefix(RELAY_PATH)?.strip_prefix('/').filter(|_| method == Method::POST)
}

/// Turns a stranger away before their body is read. It works on any thread.
#[derive(Clone)]
pub(crate) struct Gate {
    secrets: Arc<dyn Secrets>,
    relays: Arc<Mutex<HashSet<String>>>,
}

impl Gate {
    pub(super) fn new(settings: &Settings) -> Self {
        Self { secrets: settings.secrets.clone(), relays: Arc::default() }
    }

    pub fn admit(&self, head: &Parts) -> Result<(), Problem> {
        let path = head.uri.path();
        let has_body =
            [CONTENT_LENGTH, TRANSFER_ENCODING].iter().any(|h| head.headers.contains_key(h));
        match relay_secret(&head.method, path) {
            Some(secret) if self.relays().contains(secret) => Ok(()),
            Some(_) => Err(not_found("nobody waits for this")),
            None if console::file_at(path).is_some() && !has_body => Ok(()),
            None => Caller::of(&head.headers, &*self.secrets).map(drop),
        }
    }

    pub(super) fn let_in(&self, secret: &str) {
        self.relays().insert(secret.into());
    }

    pub(super) fn shut_out(&self, secret: &str) {
        self.relays().remove(secret);
    }

    fn relays(&self) -> MutexGuard<'_, HashSet<String>> {
        self.relays.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// A request from a known caller.
pub(super) struct Visit<'a> {
    pub ticket: Ticket,
    pub caller: Caller,
    pub peer: IpAddr,
    pub request: &'a Request,
}

impl Visit<'_> {
    pub fn read<T: DeserializeOwned>(&self) -> Result<T, Problem> {
        exchange::read_request(self.request, MAX_MESSAGE_BYTES)
    }

    pub fn query(&self, name: &str) -> Option<String> {
        let mut pairs = url::form_urlencoded::parse(self.request.uri().query()?.as_bytes());
        pairs.find(|(key, _)| key == name).map(|(_, value)| value.into_owned())
    }

    /// The URI of a resource, as this caller reaches it.
    pub fn uri_of(&self, settings: &Settings, path: &str) -> String {
        let host = exchange::header(self.request.headers(), &HOST)
            .filter(|host| settings.follows_host_header && host.parse::<Authority>().is_ok());
        match host {
            Some(host) => format!("{}://{host}{path}", settings.api_root.scheme()),
            None => format!("{}{path}", settings.api_root.as_str().trim_end_matches('/')),
        }
    }
}

/// Reads a message that may hold history. Even an empty object costs memory.
pub(super) fn read_page<T: DeserializeOwned>(request: &Request) -> Result<T, Problem> {
    let plain = exchange::plain_body(request.headers(), request.body(), MAX_PAGE_BYTES)?;
    if memchr::memchr_iter(b'{', &plain).count() > MAX_OBJECTS {
        let detail = format!("the body holds more than {MAX_OBJECTS} objects");
        return Err(Problem::new(StatusCode::PAYLOAD_TOO_LARGE, detail));
    }
    drop(plain);
    exchange::read_request(request, MAX_PAGE_BYTES)
}

pub(super) fn created(uri: &str, body: &impl Serialize) -> Response {
    let mut response = exchange::json_response(StatusCode::CREATED, body);
    response.headers_mut().insert(LOCATION, uri.try_into().expect("a URI is ASCII"));
    response
}

impl Server {
    /// `None` if the procedure gives the answer itself, under the ticket, perhaps later.
    pub(super) fn dispatch(
        &mut self,
        ticket: Ticket,
        peer: IpAddr,
        request: &Request,
    ) -> Result<Option<Response>, Problem> {
        let (method, path) = (request.method(), request.uri().path());
        if let Some(secret) = relay_secret(method, path) {
            return self.relay(secret, request).map(Some);
        }
        if let Some(file) = console::file_at(path).filter(|_| method == Method::GET) {
            return Ok(Some(console::file_response(file)));
        }
        let caller = Caller::of(request.headers(), &*self.settings.secrets)?;
        let visit = &Visit { ticket, caller, peer, request };
        let answer = match Route::of(method, path)? {
            Route::Register => self.register(visit).map(Some),
            Route::Renew(id) => self.renew(visit, id).map(Some),
            Route::Deregister(id) => self.deregister(visit, id).map(Some),
            Route::Report => self.report(visit).map(Some),
            Route::Configuration => self.hand_out_configuration(visit).map(Some),
            Route::Request => self.request(visit).map(|()| None),
            Route::Cancel(id) => self.cancel_request(visit, id).map(|()| None),
            Route::Subscribe(updates) => self.subscribe(visit, updates).map(|()| None),
            Route::Unsubscribe(id) => self.unsubscribe(visit, id).map(Some),
            Route::Configure => self.request_configuration(visit).map(Some),
            Route::Devices => self.list_devices(visit).map(Some),
            Route::Track(number) => self.track(visit, number).map(Some),
            Route::FetchHistory(number) => self.fetch_for_console(visit, number).map(Some),
            Route::CancelHistory(number) => self.cancel_for_console(visit, number).map(|()| None),
        };
        // Only at this level, as a reason may quote a position.
        let answer = answer.inspect_err(|p| debug!("refused {}: {p}", visit.caller.name()))?;
        Ok(answer.map(|response| exchange::compress_for(request, response)))
    }
}

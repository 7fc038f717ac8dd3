//! From a method and a path to the procedure.

use std::net::IpAddr;

use http::header::{HOST, LOCATION};
use http::request::Parts;
use http::{Method, StatusCode};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tracing::debug;

use super::access::not_found;
use super::{Caller, Secrets, Server, Settings, Ticket};
use crate::wire::exchange::{self, Request, Response};
use crate::wire::limits::MAX_MESSAGE_BYTES;
use crate::wire::{Problem, REPORTING_API};

#[derive(Clone, Copy)]
enum Route<'a> {
    Register,
    Renew(&'a str),
    Deregister(&'a str),
    Report,
    Configuration,
}

impl<'a> Route<'a> {
    fn of(method: &Method, path: &'a str) -> Result<Self, Problem> {
        let below = |api| Some(path.strip_prefix(api)?.strip_prefix('/')?.split('/').collect());
        let steps: Vec<&str> = below(REPORTING_API).unwrap_or_default();
        let routes: &[(Method, Self)] = match steps[..] {
            ["registrations"] => &[(Method::POST, Self::Register)],
            ["registrations", id] => {
                &[(Method::PUT, Self::Renew(id)), (Method::DELETE, Self::Deregister(id))]
            }
            ["locationreports"] => &[(Method::POST, Self::Report)],
            ["configurations"] => &[(Method::GET, Self::Configuration)],
            _ => return Err(not_found("no such resource")),
        };
        routes.iter().find(|(known, _)| known == method).map(|&(_, route)| route).ok_or_else(|| {
            let known: Vec<_> = routes.iter().map(|(method, _)| method.as_str()).collect();
            let detail = format!("this resource takes {}", known.join(" and "));
            Problem::new(StatusCode::METHOD_NOT_ALLOWED, detail)
        })
    }
}

/// Turns a stranger away before their body is read.
pub(crate) fn admit(secrets: &dyn Secrets, head: &Parts) -> Result<(), Problem> {
    Caller::of(&head.headers, secrets).map(drop)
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

    /// The URI of a resource, as this caller reaches it.
    pub fn uri_of(&self, settings: &Settings, path: &str) -> String {
        let host = exchange::header(self.request.headers(), &HOST).filter(|host| {
            settings.follows_host_header && host.parse::<http::uri::Authority>().is_ok()
        });
        match host {
            Some(host) => format!("{}://{host}{path}", settings.api_root.scheme()),
            None => format!("{}{path}", settings.api_root.as_str().trim_end_matches('/')),
        }
    }
}

pub(super) fn created(uri: &str, body: &impl Serialize) -> Response {
    let mut response = exchange::json_response(StatusCode::CREATED, body);
    response.headers_mut().insert(LOCATION, uri.try_into().expect("a URI is ASCII"));
    response
}

impl Server {
    /// `None` if the answer follows later, under the ticket.
    pub(super) fn dispatch(
        &mut self,
        ticket: Ticket,
        peer: IpAddr,
        request: &Request,
    ) -> Result<Option<Response>, Problem> {
        let caller = Caller::of(request.headers(), &*self.settings.secrets)?;
        let route = Route::of(request.method(), request.uri().path())?;
        let visit = Visit { ticket, caller, peer, request };
        let answer = match route {
            Route::Register => self.register(&visit).map(Some),
            Route::Renew(id) => self.renew(&visit, id).map(Some),
            Route::Deregister(id) => self.deregister(&visit, id).map(Some),
            Route::Report => self.report(&visit).map(Some),
            Route::Configuration => self.hand_out_configuration(&visit).map(Some),
        };
        // Only at this level, as a reason may quote a position.
        let answer = answer.inspect_err(|p| debug!("refused {}: {p}", visit.caller.name()))?;
        Ok(answer.map(|response| exchange::compress_for(request, response)))
    }
}

//! An HTTP request to the server, and the helpers to read and answer it.

use std::net::IpAddr;

use http::StatusCode;
use http::header::{HOST, LOCATION};
use http::uri::Authority;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::access::Caller;
use super::settings::Settings;
use crate::support::exchange::{self, Request, Response};
use crate::support::limits::{MAX_MESSAGE_BYTES, MAX_PAGE_BYTES};
use crate::support::problem::Problem;

const MAX_OBJECTS: usize = 400_000;

/// Pairs an HTTP request with its answer, which may wait for a partner or a device.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Ticket(u64);

impl Ticket {
    pub fn next(self) -> Self {
        Self(self.0 + 1)
    }
}

/// A request from a known caller.
pub(crate) struct Incoming<'a> {
    pub ticket: Ticket,
    pub caller: Caller,
    pub peer: IpAddr,
    pub request: &'a Request,
}

impl Incoming<'_> {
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

/// Reads a message that may hold history. Objects are counted, as even an empty one costs memory.
pub(crate) fn read_page<T: DeserializeOwned>(request: &Request) -> Result<T, Problem> {
    let plain = exchange::plain_body(request.headers(), request.body(), MAX_PAGE_BYTES)?;
    if memchr::memchr_iter(b'{', &plain).count() > MAX_OBJECTS {
        let detail = format!("the body holds more than {MAX_OBJECTS} objects");
        return Err(Problem::new(StatusCode::PAYLOAD_TOO_LARGE, detail));
    }
    drop(plain);
    exchange::read_request(request, MAX_PAGE_BYTES)
}

pub(crate) fn created(uri: &str, body: &impl Serialize) -> Response {
    let mut response = exchange::json_response(StatusCode::CREATED, body);
    response.headers_mut().insert(LOCATION, uri.try_into().expect("a URI is ASCII"));
    response
}

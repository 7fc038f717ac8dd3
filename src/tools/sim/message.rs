//! One HTTP message on the simulated link.

use std::borrow::Cow;
use std::cell::OnceCell;
use std::rc::Rc;
use std::sync::LazyLock;
use std::time::Duration;

use http::{HeaderMap, Method, StatusCode};

use super::network::{Packet, Side};
use crate::protocol::http::wire::location::UeLocation;
use crate::protocol::http::wire::poll::{self, Query};
use crate::protocol::http::wire::request::LocationRequest;
use crate::support::exchange::{self, Request, Response};
use crate::support::json;
use crate::support::limits::MAX_PAGE_BYTES;

/// The start line, and the headers that a transport adds.
const OVERHEAD_BYTES: usize = 120;
static NO_HEADERS: LazyLock<HeaderMap> = LazyLock::new(HeaderMap::new);

/// The resource that an exchange is about.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Topic {
    Registration,
    Configuration,
    Report,
    Request,
    /// A long poll, or an answer to one that brings no call.
    Poll,
}

impl Topic {
    pub fn of(request: &Request) -> Self {
        match request.uri().path().rsplit('/').next() {
            _ if request.uri().path().contains("/polls/") => Self::Poll,
            Some("locationreports") => Self::Report,
            Some("configurations" | "configuration") => Self::Configuration,
            Some("request") => Self::Request,
            _ => Self::Registration,
        }
    }

    pub fn of_poll_answer(response: &Response) -> Self {
        match exchange::header(response.headers(), &poll::CALLBACK) {
            Some(poll::CONFIGURATION) => Self::Configuration,
            Some(_) => Self::Request,
            None => Self::Poll,
        }
    }
}

#[derive(Clone)]
pub(super) enum Content {
    Request(Request),
    Response(Response),
    /// The receiver of a request has closed the connection.
    Closed,
}

#[derive(Clone)]
pub(super) struct Message {
    /// Counts all messages in the order of sending.
    pub number: u64,
    /// The number of the request that began the exchange.
    pub exchange: u64,
    /// In HTTP/2, the number of the request that opened the connection.
    pub connection: Option<u64>,
    pub sent_at: Duration,
    pub from: Side,
    pub topic: Topic,
    pub content: Content,
    /// Decoded once, as several observers read it.
    pub location: OnceCell<Option<Rc<UeLocation>>>,
}

impl Packet for Message {
    fn number(&self) -> u64 {
        self.number
    }

    fn sender(&self) -> Side {
        self.from
    }

    fn is_request(&self) -> bool {
        self.method().is_some()
    }

    fn bytes_on_wire(&self) -> usize {
        self.bytes_on_wire()
    }

    fn connection(&self) -> Option<u64> {
        self.connection
    }
}

impl Message {
    pub fn method(&self) -> Option<&Method> {
        if let Content::Request(request) = &self.content { Some(request.method()) } else { None }
    }

    pub fn status(&self) -> Option<StatusCode> {
        if let Content::Response(response) = &self.content { Some(response.status()) } else { None }
    }

    /// Whether it is a call of the standard's, and no answer to one. A poll turns the two round.
    pub fn is_call(&self) -> bool {
        (self.method().is_some() && self.topic != Topic::Poll) || self.is_polled_call()
    }

    /// Whether it is a call of the server's in the answer to a poll.
    pub fn is_polled_call(&self) -> bool {
        self.parts().0.contains_key(poll::CALL)
    }

    /// The status of the agent's answer that a poll carries.
    fn polled_status(&self) -> Option<StatusCode> {
        let Content::Request(request) = &self.content else { return None };
        Some(Query::of(request.uri()).ok()?.answers?.1)
    }

    pub fn bytes_on_wire(&self) -> usize {
        let (headers, body) = self.parts();
        let header_bytes: usize =
            headers.iter().map(|(name, value)| name.as_str().len() + value.len() + 4).sum();
        OVERHEAD_BYTES + header_bytes + body.len()
    }

    /// With its content coding undone.
    pub fn body(&self) -> Cow<'_, [u8]> {
        let (headers, body) = self.parts();
        exchange::plain_body(headers, body, MAX_PAGE_BYTES).expect("both cores write sound bodies")
    }

    /// The name of the body's schema in the OpenAPI, if there is a body.
    pub fn schema(&self) -> Option<&'static str> {
        let status = self.status().or_else(|| self.polled_status());
        (!self.parts().1.is_empty()).then_some(match (self.topic, status) {
            (_, Some(status)) if !status.is_success() => "ProblemDetails",
            (Topic::Registration, _) => "LMCRegistration",
            (Topic::Configuration, _) => "LocationConfiguration",
            (Topic::Request, _) if self.is_call() => "LocationRequest",
            (Topic::Request | Topic::Report | Topic::Poll, _) => "MCUELocation",
        })
    }

    /// What the agent says in it, published or as an answer.
    pub fn location(&self) -> Option<Rc<UeLocation>> {
        let is_location = self.from == Side::Agent && self.schema() == Some("MCUELocation");
        let decode = || json::decode(&self.body()).expect("the agent writes what it can read");
        self.location.get_or_init(|| is_location.then(decode)).clone()
    }

    pub fn location_request(&self) -> Option<LocationRequest> {
        (self.schema() == Some("LocationRequest")).then(|| json::decode(&self.body()).ok())?
    }

    fn parts(&self) -> (&HeaderMap, &[u8]) {
        match &self.content {
            Content::Request(request) => (request.headers(), request.body()),
            Content::Response(response) => (response.headers(), response.body()),
            Content::Closed => (&NO_HEADERS, &[]),
        }
    }
}

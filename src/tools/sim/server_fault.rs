//! A server in trouble, which answers some kinds of call wrongly.

use std::time::Duration;

use http::header::RETRY_AFTER;
use http::{Method, StatusCode};

use super::message::{Message, Topic};
use crate::model::Emergency;
use crate::protocol::http::wire::location::UeLocation;
use crate::support::exchange::Response;
use crate::support::problem::Problem;

/// What a call of the agent's is for, as a server would tell.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum CallKind {
    Registration,
    Renewal,
    Configuration,
    /// An alert on its own.
    Alert,
    /// Any other report, or the current location, on its own.
    Live,
    Status,
    History,
    Poll,
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct ServerFault {
    pub kinds: &'static [CallKind],
    pub answer: WrongAnswer,
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) enum WrongAnswer {
    /// Without a `body`, a ProblemDetails.
    Status { status: StatusCode, retry_after: Option<Duration>, body: Option<&'static str> },
    /// Closes the connection.
    Close,
    /// Closes a connection that was open before, and serves a new one.
    CloseIdle,
    /// Does what was asked, and answers with this body.
    #[cfg_attr(not(test), expect(dead_code, reason = "a replay's trace holds only JSON"))]
    Body(&'static str),
}

impl CallKind {
    /// The names that a scenario uses.
    pub const GROUPS: [(&str, &[Self]); 8] = [
        (
            "all",
            &[
                Self::Registration,
                Self::Renewal,
                Self::Configuration,
                Self::Alert,
                Self::Live,
                Self::Status,
                Self::History,
                Self::Poll,
            ],
        ),
        ("live", &[Self::Alert, Self::Live]),
        ("alert", &[Self::Alert]),
        ("status", &[Self::Status]),
        ("history", &[Self::History]),
        ("configuration", &[Self::Configuration]),
        ("registration", &[Self::Registration, Self::Renewal]),
        ("poll", &[Self::Poll]),
    ];

    /// `call` is a request from the agent.
    pub(super) fn of(call: &Message) -> Self {
        match call.location() {
            _ if call.topic == Topic::Poll => Self::Poll,
            Some(location) => Self::of_location(&location),
            None if call.topic == Topic::Configuration => Self::Configuration,
            None if call.method() == Some(&Method::POST) => Self::Registration,
            None => Self::Renewal,
        }
    }

    pub(super) fn of_location(location: &UeLocation) -> Self {
        let is_alert = |id: &str| Emergency::ALL.iter().any(|emergency| emergency.name() == id);
        match location {
            UeLocation { location_history_data: Some(_), .. } => Self::History,
            UeLocation { location_history_status: Some(_), .. } => Self::Status,
            _ if location.trigger_id.iter().any(|id| is_alert(id)) => Self::Alert,
            _ => Self::Live,
        }
    }
}

impl ServerFault {
    /// Whether it is over once the server takes these kinds of call again.
    pub(super) fn ends_with(&self, kinds: &[CallKind]) -> bool {
        self.kinds.iter().all(|kind| kinds.contains(kind))
    }
}

pub(super) fn refusal(
    status: StatusCode,
    retry_after: Option<Duration>,
    body: Option<&str>,
) -> Response {
    let mut response = Response::from(Problem::new(status, "the server is in trouble"));
    if let Some(body) = body {
        *response.body_mut() = body.into();
    }
    match retry_after {
        Some(wait) => response.headers_mut().insert(RETRY_AFTER, wait.as_secs().into()),
        None => response.headers_mut().remove(RETRY_AFTER),
    };
    response
}

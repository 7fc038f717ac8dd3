//! ProblemDetails (TS 29.571 clause 5.2.4.1).

use std::fmt;

use http::header::{CONTENT_TYPE, RETRY_AFTER, WWW_AUTHENTICATE};
use http::{HeaderValue, Response, StatusCode};
use serde::Deserialize;
use serde_json::json;

use crate::support::content_coding::{self, Undecodable};
use crate::support::json;
use crate::support::json::Invalid;
use crate::support::limits::MAX_MESSAGE_BYTES;

const MAX_QUOTED_CHARS: usize = 200;

/// A refusal that names its cause.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
#[error("{status}: {detail}")]
pub(crate) struct Problem {
    pub status: StatusCode,
    pub detail: String,
    invalid: Option<Box<Invalid>>,
}

impl Problem {
    pub fn new(status: StatusCode, detail: impl fmt::Display) -> Self {
        Self { status, detail: detail.to_string(), invalid: None }
    }

    /// A 403 that names the member whose value is not the caller's to use.
    pub fn forbidden(invalid: Invalid) -> Self {
        Self { status: StatusCode::FORBIDDEN, ..invalid.into() }
    }

    /// What a peer's answer says went wrong, made safe for one line of a log.
    pub fn describe(response: &Response<Vec<u8>>) -> String {
        #[derive(Deserialize)]
        struct Details {
            detail: Option<String>,
            title: Option<String>,
        }
        let body = content_coding::decode(response.headers(), response.body(), MAX_MESSAGE_BYTES);
        let details = body.ok().and_then(|body| json::decode::<Details>(&body).ok());
        match details.and_then(|details| details.detail.or(details.title)) {
            Some(text) => {
                let line: String =
                    text.chars().filter(|c| !c.is_control()).take(MAX_QUOTED_CHARS).collect();
                format!("{} ({line})", response.status())
            }
            None => response.status().to_string(),
        }
    }
}

impl From<Invalid> for Problem {
    fn from(invalid: Invalid) -> Self {
        let problem = Self::new(StatusCode::BAD_REQUEST, &invalid);
        Self { invalid: (!invalid.member.is_empty()).then(|| Box::new(invalid)), ..problem }
    }
}

impl From<Undecodable> for Problem {
    fn from(fault: Undecodable) -> Self {
        let status = match fault {
            Undecodable::UnknownCoding => StatusCode::UNSUPPORTED_MEDIA_TYPE,
            Undecodable::Damaged { .. } => StatusCode::BAD_REQUEST,
            Undecodable::TooLarge { .. } => StatusCode::PAYLOAD_TOO_LARGE,
        };
        Self::new(status, fault)
    }
}

impl From<Problem> for Response<Vec<u8>> {
    fn from(Problem { status, detail, invalid }: Problem) -> Self {
        let mut body = json!({
            "status": status.as_u16(),
            "title": status.canonical_reason().unwrap_or("Error"),
            "detail": detail,
        });
        if let Some(invalid) = invalid {
            let pointer: String = invalid
                .member
                .iter()
                .map(|step| format!("/{}", step.replace('~', "~0").replace('/', "~1")))
                .collect();
            body["invalidParams"] = json!([{ "param": pointer, "reason": invalid.reason }]);
        }
        let mut response = Response::new(json::encode(&body));
        *response.status_mut() = status;
        let headers = response.headers_mut();
        headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/problem+json"));
        match status {
            StatusCode::UNAUTHORIZED => {
                headers.insert(WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"))
            }
            StatusCode::TOO_MANY_REQUESTS => headers.insert(RETRY_AFTER, HeaderValue::from(1)),
            _ => None,
        };
        response
    }
}

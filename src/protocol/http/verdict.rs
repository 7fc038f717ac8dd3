//! What an HTTP status code means.

use std::time::Duration;

use http::StatusCode;

use crate::model::{Refusal, RefusalKind, Timestamp, Verdict};
use crate::support::exchange::{self, CallError, Outcome, Response};
use crate::support::problem::Problem;

/// One wrong header must not silence a device for days.
const MAX_RETRY_AFTER: Duration = Duration::from_secs(3600);

/// Only a 201 acknowledges a report.
pub(super) fn verdict(outcome: &Outcome, is_report: bool, server_time: Timestamp) -> Verdict {
    match outcome {
        Ok(response) if is_report && response.status() == StatusCode::CREATED => Verdict::Accepted,
        Ok(response) => Verdict::Refused(refusal(response, server_time)),
        Err(CallError::Closed) => Verdict::Disconnected,
        Err(error) => Verdict::Unreachable(error.to_string()),
    }
}

fn refusal(response: &Response, server_time: Timestamp) -> Refusal {
    let kind = match response.status().as_u16() {
        400 | 422 => RefusalKind::Rejected,
        403 | 404 | 410 => RefusalKind::NotRegistered,
        413 => RefusalKind::TooLarge,
        429 | 503 => RefusalKind::Busy,
        _ => RefusalKind::Unavailable,
    };
    let hint = match response.status() {
        StatusCode::UNAUTHORIZED => "; it does not accept the token",
        status if status.is_success() || status.is_redirection() => {
            ", which is no acknowledgement; is there a captive portal?"
        }
        _ => "",
    };
    let retry_after = exchange::retry_after(response.headers(), server_time)
        .filter(|wait| kind == RefusalKind::Busy && !wait.is_zero());
    Refusal {
        kind,
        answer: format!("{}{hint}", Problem::describe(response)),
        retry_after: retry_after.map(|wait| wait.min(MAX_RETRY_AFTER)),
        may_be_about_size: response.status().is_client_error() && retry_after.is_none(),
    }
}

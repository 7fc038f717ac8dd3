//! What Traccar's answer means. No text of an answer is quoted, since a front end may echo the id.

use std::time::Duration;

use http::header::CONTENT_TYPE;

use crate::model::{Refusal, RefusalKind, Timestamp, Verdict};
use crate::support::exchange::{self, CallError, Outcome, Response};

/// One wrong header must not silence a device for days.
const MAX_RETRY_AFTER: Duration = Duration::from_secs(3600);
const UNKNOWN_DEVICE: &str = ", so Traccar does not know this device; add it there, with traccar.device-id as its identifier";
const NOT_TRACCAR: &str = ", which is no acknowledgement; is there a captive portal, or does \
                           traccar.url name Traccar's web pages and not its port 5055?";

pub(crate) fn verdict(outcome: &Outcome, time: Timestamp) -> Verdict {
    match outcome {
        Ok(response) if response.status() == 200 && !is_document(response) => Verdict::Accepted,
        Ok(response) => Verdict::Refused(refusal(response, time)),
        Err(CallError::Closed) => Verdict::Disconnected,
        Err(error) => Verdict::Unreachable(error.to_string()),
    }
}

/// Traccar's own body is empty, or the text of a queued command. A command that looks like a
/// document costs only a duplicate.
fn is_document(response: &Response) -> bool {
    let body = response.body();
    let has_tag = body.windows(2).any(|it| it[0] == b'<' && matches!(it[1], b'!' | b'/' | b'A'..));
    let media_type = exchange::header(response.headers(), &CONTENT_TYPE).unwrap_or_default();
    let is_coded = response.headers().contains_key(http::header::CONTENT_ENCODING);
    has_tag || (!body.is_empty() && (is_coded || media_type.contains("json")))
}

/// A 400 is about the device and not the report, so no report is set aside for it.
fn refusal(response: &Response, time: Timestamp) -> Refusal {
    let status = response.status();
    let (kind, hint) = match status.as_u16() {
        200 => (RefusalKind::Unavailable, format!(" with a page{NOT_TRACCAR}")),
        201..400 => (RefusalKind::Unavailable, NOT_TRACCAR.into()),
        400 => (RefusalKind::Unavailable, UNKNOWN_DEVICE.into()),
        414 => (RefusalKind::TooLarge, String::new()),
        429 | 503 => (RefusalKind::Busy, String::new()),
        _ => (RefusalKind::Unavailable, String::new()),
    };
    let retry_after = exchange::retry_after(response.headers(), time)
        .filter(|wait| kind == RefusalKind::Busy && !wait.is_zero());
    let reason = status.canonical_reason().map(|it| format!(" {it}")).unwrap_or_default();
    Refusal {
        kind,
        answer: format!("{}{reason}{hint}", status.as_u16()),
        retry_after: retry_after.map(|wait| wait.min(MAX_RETRY_AFTER)),
        // A front end may limit how many requests a client has open.
        may_be_about_size: kind == RefusalKind::Busy && retry_after.is_none(),
    }
}

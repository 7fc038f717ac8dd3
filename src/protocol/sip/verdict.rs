//! What a final response means.

use std::time::Duration;

use super::message::{Message, StartLine};
use crate::model::{Refusal, RefusalKind, Verdict};
use crate::support::net::without_secrets;

/// One wrong header must not silence a device for days.
const MAX_RETRY_AFTER: Duration = Duration::from_secs(3600);
const MAX_ANSWER_CHARS: usize = 200;
/// A server may quote only the start of a long token.
const SHORTEST_PART_OF_SECRET: usize = 12;

/// Any 2xx acknowledges. A refusal's words reach the log, so `secrets` are taken out of them.
pub(super) fn of<'a>(
    response: &Message,
    hint: Option<&str>,
    secrets: impl Iterator<Item = &'a str>,
) -> Verdict {
    let (status, reason) = match &response.start {
        StartLine::Response { status, reason } if !response.is_success() => (*status, reason),
        _ => return Verdict::Accepted,
    };
    let kind = match status {
        400 | 488 | 606 => RefusalKind::Rejected,
        403 | 404 | 410 | 430 | 481 => RefusalKind::NotRegistered,
        413 | 513 => RefusalKind::TooLarge,
        // These may have a Retry-After (RFC 3261 clause 20.33).
        480 | 486 | 500 | 503 | 600 | 603 => RefusalKind::Busy,
        _ => RefusalKind::Unavailable,
    };
    // 3GPP servers give the cause in a Warning's quoted text.
    let warning = response.header("Warning").and_then(|it| Some(it.split_once('"')?.1));
    let warning = warning.map(|text| format!(" ({})", text.trim_end_matches('"')));
    let words = safe(&format!("{status} {reason}{}", warning.unwrap_or_default()), secrets);
    let retry_after =
        response.seconds("Retry-After").filter(|it| kind == RefusalKind::Busy && *it > 0);
    Verdict::Refused(Refusal {
        kind,
        answer: hint.map_or(words.clone(), |hint| format!("{words}; {hint}")),
        retry_after: retry_after.map(|it| Duration::from_secs(it.into()).min(MAX_RETRY_AFTER)),
        may_be_about_size: false,
    })
}

fn safe<'a>(text: &str, secrets: impl Iterator<Item = &'a str>) -> String {
    let secrets = Vec::from_iter(secrets);
    let words =
        text.split([' ', '(', ')', '\'', '"', ',', '=', ':']).map(|it| it.trim_matches('.'));
    let parts = words.filter(|word| {
        word.len() >= SHORTEST_PART_OF_SECRET && secrets.iter().any(|secret| secret.contains(word))
    });
    let text = without_secrets(text, secrets.iter().copied().chain(parts));
    text.trim().replace(char::is_control, " ").chars().take(MAX_ANSWER_CHARS).collect()
}

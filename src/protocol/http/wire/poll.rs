//! The long poll, an extension for clients that no server can call. `docs/development/http.md`
//! describes it.
//!
//! The bodies are those of the callbacks. All that the poll adds is in its query and two headers.

use std::time::Duration;

use http::{HeaderName, StatusCode};
use serde::{Deserialize, Serialize};
use url::Url;

use crate::support::exchange::{self, Response};
use crate::support::json::Invalid;

/// The standard demands URIs even of a client that takes no calls. This name never resolves (RFC 6761).
pub(crate) const NO_CALLBACKS_ROOT: &str = "https://no-callbacks.invalid";
/// A URI below this says that its client takes no calls, and polls if it is offered to.
pub(crate) const POLLING_ROOT: &str = "https://no-callbacks.invalid/poll";
/// Reverse proxies give up on a silent server after 60 s.
pub(crate) const LONGEST_WAIT: Duration = Duration::from_secs(55);

/// Names the call in a poll's answer. A call that is delivered again keeps its name.
pub(crate) const CALL: HeaderName = HeaderName::from_static("poll-call");
/// Which callback the call is for: [`CONFIGURATION`] or [`REQUEST`].
pub(crate) const CALLBACK: HeaderName = HeaderName::from_static("poll-callback");
pub(crate) const CONFIGURATION: &str = "configuration";
pub(crate) const REQUEST: &str = "request";

const MAX_NAME_BYTES: usize = 64;

pub(crate) fn takes_no_calls(uri: &Url) -> bool {
    uri.domain() == NO_CALLBACKS_ROOT.strip_prefix("https://")
}

pub(crate) fn will_poll(uri: &str) -> bool {
    uri.strip_prefix(POLLING_ROOT).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}

/// Whether a server's name for a poll or a call is safe in a URL and in a log.
pub(crate) fn is_name(text: &str) -> bool {
    (1..=MAX_NAME_BYTES).contains(&text.len())
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
}

/// What a server that offers a poll adds to its answer.
#[derive(Serialize, Deserialize)]
pub(crate) struct Offer {
    ext: OfferExt,
}

#[derive(Serialize, Deserialize)]
struct OfferExt {
    #[serde(rename = "pollId")]
    poll_id: String,
}

impl Offer {
    pub fn new(poll_id: &str) -> Self {
        Self { ext: OfferExt { poll_id: poll_id.into() } }
    }

    /// The poll's path below the API. It is never a whole URL, so the token cannot be led elsewhere.
    pub fn path_in(response: &Response) -> Option<String> {
        let id = exchange::read_answer::<Self>(response).ok()?.ext.poll_id;
        is_name(&id).then(|| format!("/polls/{id}"))
    }
}

/// The query of a poll. What has its default is left out, as an idle device pays for it all day.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Query {
    /// A device counts its polls, so that one that the network held up cannot replace a later one.
    /// A requester gives the number of the last notification that it has.
    pub number: u64,
    /// How long the server may hold the poll.
    pub wait: Duration,
    /// The call that the poll's body answers, and the status of that answer.
    pub answers: Option<(String, StatusCode)>,
}

impl Query {
    pub fn added_to(&self, url: &Url) -> Url {
        let mut url = url.clone();
        let mut pairs = url.query_pairs_mut();
        pairs.append_pair("n", &self.number.to_string());
        if self.wait < LONGEST_WAIT {
            pairs.append_pair("wait", &self.wait.as_secs().to_string());
        }
        if let Some((call, status)) = &self.answers {
            pairs.append_pair("call", call).append_pair("status", status.as_str());
        }
        drop(pairs);
        url
    }

    pub fn of(uri: &http::Uri) -> Result<Self, Invalid> {
        let text = |name: &str| {
            let mut pairs = url::form_urlencoded::parse(uri.query()?.as_bytes());
            pairs.find(|(key, _)| key == name).map(|(_, value)| value.into_owned())
        };
        let number = |name: &str| {
            let parsed = text(name).map(|value| value.parse::<u64>()).transpose();
            parsed.map_err(|_| Invalid::new(name, "must be a whole number"))
        };
        let answers = text("call").map(|call| {
            let status = text("status").and_then(|code| code.parse::<StatusCode>().ok());
            let status = status.filter(|status| (200..600).contains(&status.as_u16()));
            status
                .map(|it| (call, it))
                .ok_or_else(|| Invalid::new("status", "must be from 200 to 599"))
        });
        Ok(Self {
            number: number("n")?.ok_or_else(|| Invalid::new("n", "is missing from the query"))?,
            wait: number("wait")?
                .map_or(LONGEST_WAIT, |s| Duration::from_secs(s).min(LONGEST_WAIT)),
            answers: answers.transpose()?,
        })
    }
}

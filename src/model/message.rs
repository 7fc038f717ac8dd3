//! What the agent says to a server, in no protocol's terms, and what becomes of it.

use std::sync::Arc;
use std::time::Duration;

use super::{Backlog, Items, Recorded, Report, ReportId, Request};

/// A location, and whatever travels with it.
#[derive(Debug, Clone)]
pub(crate) struct Message {
    /// A report if there is an `id`. Otherwise it is the current location, and is never stored.
    pub report: Report,
    pub id: Option<ReportId>,
    pub reply_to: Option<ReplyTo>,
    pub backlog: Option<Backlog>,
    pub page: Option<Page>,
    pub cancelled: Option<Cancelled>,
}

impl Message {
    pub fn location(report: Report, reply_to: Option<ReplyTo>) -> Self {
        Self { report, id: None, reply_to, backlog: None, page: None, cancelled: None }
    }

    pub fn report(Recorded { id, report }: Recorded, reply_to: Option<ReplyTo>) -> Self {
        Self { id: Some(id), ..Self::location(report, reply_to) }
    }
}

/// The request that a message answers.
#[derive(Debug, Clone, Default)]
pub(crate) struct ReplyTo {
    pub request_id: Option<String>,
    pub requesting_user: Option<String>,
    pub alias: Option<String>,
    pub items: Option<Items>,
}

impl From<&Request> for ReplyTo {
    fn from(request: &Request) -> Self {
        Self {
            request_id: request.id.clone(),
            requesting_user: request.requesting_user.clone(),
            alias: request.requested_alias.clone(),
            items: request.items,
        }
    }
}

/// Stored reports, in the order of their transfer.
#[derive(Debug, Clone)]
pub(crate) struct Page {
    /// Shared, because the agent keeps a page until its verdict comes.
    pub reports: Arc<Vec<Recorded>>,
    /// From 1.
    pub number: u64,
    pub is_last: bool,
}

impl Page {
    /// A whole transfer in one page.
    pub fn only(reports: Vec<Recorded>) -> Self {
        Self { reports: reports.into(), number: 1, is_last: true }
    }

    /// Leaves out of each report what the requester did not ask for.
    pub fn narrowed(mut self, items: Option<Items>) -> Self {
        if let Some(items) = items {
            for recorded in Arc::make_mut(&mut self.reports) {
                recorded.report.location.retain(items);
            }
        }
        self
    }
}

/// How far a transfer had come when it was cancelled. Both count reports of its selection.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(crate) struct Cancelled {
    pub sent: u64,
    pub remaining: u64,
}

/// What became of a message.
#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Verdict {
    /// The server has it, and the agent may forget it.
    Accepted,
    Refused(Refusal),
    /// No answer came, for this reason.
    Unreachable(String),
    /// The server took a new connection, and closed it without an answer.
    Disconnected,
    /// The adapter will send it in another way, such as on a new connection. That is no failure.
    SendAgain,
}

/// An answer that is no acknowledgement.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Refusal {
    pub kind: RefusalKind,
    /// The answer in a few words, safe for a log.
    pub answer: String,
    /// How long a busy server asks the agent to wait. The wait is never zero.
    pub retry_after: Option<Duration>,
    /// Whatever the `kind`, the answer may come from a front end that limits the size of a message.
    pub may_be_about_size: bool,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum RefusalKind {
    /// The server objects to something in this message.
    Rejected,
    TooLarge,
    /// The server asks for a pause.
    Busy,
    /// The server does not know the device.
    NotRegistered,
    /// Nothing to do with this message: the server fails, does not accept the credentials, or is
    /// not who answered.
    Unavailable,
}

impl RefusalKind {
    /// Whether the server might take a message with other reports in it.
    pub fn is_about_content(self) -> bool {
        matches!(self, Self::Rejected | Self::TooLarge)
    }
}

impl Verdict {
    pub fn is_answer(&self) -> bool {
        matches!(self, Self::Accepted | Self::Refused(_))
    }

    /// Why the message did not get through, in words that follow "failed: ".
    pub fn cause(&self) -> Option<String> {
        match self {
            Self::Accepted | Self::SendAgain => None,
            Self::Refused(refusal) => Some(format!("the server answered {}", refusal.answer)),
            Self::Disconnected => Some("the connection closed before any answer".into()),
            Self::Unreachable(cause) => Some(cause.clone()),
        }
    }

    pub fn retry_after(&self) -> Option<Duration> {
        if let Self::Refused(refusal) = self { refusal.retry_after } else { None }
    }
}

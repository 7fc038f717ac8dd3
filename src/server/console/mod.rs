//! The console: its files, which hold no data, and the calls that its script makes with a token.

mod devices;
mod files;
mod reports;
mod requests;
mod subject;

pub(crate) use devices::list_devices;
pub(crate) use files::{file_at, file_response};
use subject::Subject;

use super::common::Context;
use super::common::incoming::Incoming;
use super::parts::Parts;
use crate::support::exchange::Response;
use crate::support::problem::Problem;

/// What the console asks about one device.
#[derive(Clone, Copy)]
pub(crate) enum Action {
    Track,
    Download,
    Locate,
    FetchHistory,
    CancelHistory,
}

/// `None` if the answer follows under the call's ticket.
pub(crate) fn act(
    cx: &mut Context,
    parts: &mut Parts,
    incoming: &Incoming,
    number: &str,
    action: Action,
) -> Result<Option<Response>, Problem> {
    let subject = &Subject::of(cx, &parts.devices, incoming, number)?;
    let caller = &incoming.caller;
    match action {
        Action::Track => Ok(Some(reports::track(cx, parts, incoming, subject))),
        Action::Download => reports::download(cx, parts, incoming, subject).map(Some),
        Action::Locate => requests::locate(cx, parts, caller, subject).map(Some),
        Action::FetchHistory => requests::fetch_history(cx, parts, caller, subject).map(Some),
        Action::CancelHistory => requests::cancel_history(cx, parts, incoming, subject),
    }
}

//! Hands notifications to requesters that take them by long poll (extension).

use std::collections::BTreeMap;

use http::StatusCode;

use super::request::Stage;
use super::requests::Requests;
use crate::protocol::http::wire::poll::Query;
use crate::server::common::Context;
use crate::server::common::access::{forbidden, not_found};
use crate::server::common::held_poll::HeldPoll;
use crate::server::common::incoming::{Incoming, Ticket};
use crate::support::exchange::json_response;
use crate::support::problem::Problem;

/// At most one for each request or subscription, by its id.
#[derive(Default)]
pub(crate) struct Polls(BTreeMap<String, HeldPoll>);

impl Polls {
    /// `GET /polls/{id}`. The poll's number acknowledges the notifications up to that one.
    pub fn handle_poll(
        &mut self,
        cx: &mut Context,
        requests: &mut Requests,
        incoming: &Incoming,
        id: &str,
    ) -> Result<(), Problem> {
        let (query, id) = (Query::of(incoming.request.uri())?, id.to_owned());
        let request = requests.get(&id).filter(|request| request.stage != Stage::Forwarding);
        let request = request.ok_or_else(gone)?;
        if request.owner != incoming.caller.name() {
            return Err(forbidden("this poll is another caller's"));
        }
        let taken = query.number.min(request.queued);
        if (taken > request.delivered || !request.is_polled)
            && let Some(request) = requests.get_mut(&id)
        {
            if !std::mem::replace(&mut request.is_polled, true) {
                request.retry.clear_failures();
            }
            if taken > request.delivered {
                request.note_delivered(cx, &id, taken);
            }
        }
        if let Some(replaced) = self.0.insert(id, HeldPoll::new(cx, incoming, query.wait)) {
            replaced.release(cx);
        }
        Ok(())
    }

    /// Answers the polls that have a notification due, or whose time is up.
    pub fn answer_due(&mut self, cx: &mut Context, requests: &Requests) {
        for (id, poll) in std::mem::take(&mut self.0) {
            let Some(request) = requests.get(&id) else {
                poll.answer(cx, gone().into());
                continue;
            };
            let is_due = request.delivered < request.queued && cx.is_due(request.retry.not_before);
            match is_due.then(|| cx.store.notification(&id, request.delivered + 1)).flatten() {
                Some(body) => poll.answer(cx, json_response(StatusCode::OK, &body)),
                None if poll.is_over(cx) => poll.release(cx),
                None => drop(self.0.insert(id, poll)),
            }
        }
    }

    pub fn tickets(&self) -> impl Iterator<Item = Ticket> {
        self.0.values().map(HeldPoll::ticket)
    }
}

fn gone() -> Problem {
    not_found("no such request or subscription; it may have expired")
}

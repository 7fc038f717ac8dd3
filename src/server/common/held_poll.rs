//! A long poll that waits for its answer.

use std::time::Duration;

use http::StatusCode;

use super::context::Context;
use super::incoming::{Incoming, Ticket};
use crate::support::exchange::{self, Response};

pub(crate) struct HeldPoll {
    ticket: Ticket,
    until: Duration,
    takes_gzip: bool,
}

impl HeldPoll {
    pub fn new(cx: &Context, incoming: &Incoming, wait: Duration) -> Self {
        let takes_gzip = exchange::accepts_gzip(incoming.request.headers());
        Self { ticket: incoming.ticket, until: cx.now.uptime + wait, takes_gzip }
    }

    pub fn ticket(&self) -> Ticket {
        self.ticket
    }

    /// Whether the wait is over. If not, the server wakes at its end.
    pub fn is_over(&self, cx: &mut Context) -> bool {
        cx.is_due(self.until)
    }

    pub fn answer(self, cx: &mut Context, response: Response) {
        cx.answers.push_back((self.ticket, exchange::compress_if(self.takes_gzip, response)));
    }

    /// Answers that there is nothing.
    pub fn release(self, cx: &mut Context) {
        self.answer(cx, exchange::empty_response(StatusCode::NO_CONTENT));
    }
}

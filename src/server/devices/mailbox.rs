//! The calls that wait for one device's long poll (extension).
//!
//! A poll takes the oldest call, and the next poll brings its answer. A next poll without the answer
//! shows that the call was lost, so it is delivered again. Until then nothing is known, which is
//! why a call never times out by itself: another in its place might be acted on a second time.

use std::collections::VecDeque;
use std::time::Duration;

use http::header::CONTENT_TYPE;
use http::{HeaderValue, StatusCode};

use crate::protocol::http::wire::poll::{self, Query};
use crate::server::common::Context;
use crate::server::common::held_poll::HeldPoll;
use crate::server::common::incoming::{Incoming, Ticket};
use crate::support::exchange::{Call, CallId, JSON, Response, empty_response};

/// A device that has neither polled nor answered for this long is out of reach.
const SILENCE: Duration = Duration::from_secs(30);
/// Longer than a device takes to replace a dead poll. An older call may no longer be wanted.
const CALL_LIFE: Duration = Duration::from_secs(90);

struct Queued {
    call: Call,
    /// Unlike the call's id, it is not used again after a restart.
    name: String,
    callback: &'static str,
    made: Duration,
    /// Whether the device's other calls wait for it.
    is_awaited: bool,
    is_delivered: bool,
}

impl Queued {
    /// `awaited` is the call that the device's other calls wait for now.
    fn is_stale(&self, now: Duration, awaited: Option<CallId>) -> bool {
        now > self.made + CALL_LIFE || (self.is_awaited && awaited != Some(self.call.id))
    }
}

/// What a poll has shown.
#[derive(Default)]
pub(super) struct Polled {
    pub answered: Option<(CallId, Response)>,
    /// These never arrived, and are not delivered again.
    pub dropped: Vec<CallId>,
    /// The device was out of reach until now.
    pub is_back: bool,
}

pub(super) struct Mailbox {
    queue: VecDeque<Queued>,
    held: Option<HeldPoll>,
    last_number: u64,
    /// When the latest poll was answered.
    last_contact: Duration,
    is_out_of_reach: bool,
}

impl Mailbox {
    pub fn new(now: Duration) -> Self {
        Self {
            queue: VecDeque::new(),
            held: None,
            last_number: 0,
            last_contact: now,
            is_out_of_reach: false,
        }
    }

    /// Returns the earlier calls that are no longer wanted, and are dropped undelivered.
    pub fn push(
        &mut self,
        cx: &mut Context,
        call: Call,
        callback: &'static str,
        awaited: Option<CallId>,
    ) -> Vec<CallId> {
        let now = cx.now.uptime;
        let dropped = self.drop_where(|it| !it.is_delivered && it.is_stale(now, awaited));
        let is_awaited = awaited == Some(call.id);
        let name = cx.new_id();
        self.queue.push_back(Queued {
            call,
            name,
            callback,
            made: now,
            is_awaited,
            is_delivered: false,
        });
        // The device's failures may have been forgotten since.
        self.is_out_of_reach = false;
        self.deliver(cx);
        dropped
    }

    /// Answers the poll, now or later. A new poll replaces the one that is held.
    pub fn handle_poll(
        &mut self,
        cx: &mut Context,
        incoming: &Incoming,
        query: Query,
        awaited: Option<CallId>,
    ) -> Polled {
        let poll = HeldPoll::new(cx, incoming, query.wait);
        if query.number <= self.last_number {
            poll.release(cx);
            return Polled::default();
        }
        self.last_number = query.number;
        self.release(cx);
        self.held = Some(poll);
        let answered = query.answers.and_then(|(name, status)| {
            let queued = self.queue.pop_front_if(|queued| queued.name == name)?;
            let mut response = empty_response(status);
            response.headers_mut().clone_from(incoming.request.headers());
            response.body_mut().clone_from(incoming.request.body());
            Some((queued.call.id, response))
        });
        let now = cx.now.uptime;
        let dropped = self.drop_where(|queued| queued.is_stale(now, awaited));
        self.deliver(cx);
        Polled { answered, dropped, is_back: std::mem::take(&mut self.is_out_of_reach) }
    }

    /// Ends a poll whose time is up. Returns whether the device has just gone out of reach.
    pub fn handle_timeout(&mut self, cx: &mut Context) -> bool {
        if self.held.as_ref().is_some_and(|poll| poll.is_over(cx)) {
            self.release(cx);
        }
        let has_gone = !self.queue.is_empty()
            && !self.is_out_of_reach
            && cx.is_due(self.last_contact + SILENCE);
        self.is_out_of_reach |= has_gone;
        has_gone
    }

    /// Returns the calls that are left.
    pub fn close(mut self, cx: &mut Context) -> Vec<CallId> {
        self.release(cx);
        self.drop_where(|_| true)
    }

    pub fn ticket(&self) -> Option<Ticket> {
        self.held.as_ref().map(HeldPoll::ticket)
    }

    fn deliver(&mut self, cx: &mut Context) {
        let Some(queued) = self.queue.front_mut() else { return };
        let Some(poll) = self.held.take() else { return };
        let mut response = empty_response(StatusCode::OK);
        response.body_mut().clone_from(&queued.call.body);
        let headers = response.headers_mut();
        headers.insert(CONTENT_TYPE, JSON);
        headers.insert(poll::CALL, queued.name.as_str().try_into().expect("an id is ASCII"));
        headers.insert(poll::CALLBACK, HeaderValue::from_static(queued.callback));
        (queued.is_delivered, self.last_contact) = (true, cx.now.uptime);
        poll.answer(cx, response);
    }

    fn release(&mut self, cx: &mut Context) {
        if let Some(poll) = self.held.take() {
            self.last_contact = cx.now.uptime;
            poll.release(cx);
        }
    }

    fn drop_where(&mut self, is_dropped: impl Fn(&Queued) -> bool) -> Vec<CallId> {
        let dropped = self.queue.iter().filter(|it| is_dropped(it)).map(|it| it.call.id).collect();
        self.queue.retain(|queued| !is_dropped(queued));
        dropped
    }
}

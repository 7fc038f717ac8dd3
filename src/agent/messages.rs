//! What the core says to a server: the messages that are due, and the answers to requests.

use std::time::Duration;

use tracing::{field, info};

use super::Core;
use super::delivery::{Content, Lane, MessageId, Next};
use super::now::Now;
use super::spool::Unreadable;
use crate::model::{
    Cancelled, Fired, Items, Message, Page, ReplyTo, Report, Request, RequestKind, TriggerKind,
    is_same_identity,
};

/// A message to send, which must get exactly one verdict.
pub(crate) struct Outgoing {
    pub id: MessageId,
    pub lane: Lane,
    pub message: Message,
    /// The current location, to go just ahead of a late or repeated alert. An adapter that has no room for
    /// it there gives it the verdict [`Verdict::SendAgain`].
    pub ahead: Option<(MessageId, Box<Message>)>,
}

/// Why a request is not carried out.
#[derive(Debug, PartialEq)]
pub(crate) enum RequestError {
    /// It is about this user, who is not ours.
    OtherUser(String),
    StoreUnreadable,
}

impl Core {
    /// The next message to send. Off network that is an alert, or a try to return.
    pub fn poll_outgoing(&mut self, now: Now) -> Option<Outgoing> {
        let Self { delivery, spool, reporting, .. } = self;
        let next = delivery.poll(now.uptime, spool, reporting.configuration())?;
        Some(self.outgoing(now, next))
    }

    /// After a stop: the current location, if the server may be left with an old one.
    pub fn poll_last_location(&mut self, now: Now) -> Option<Outgoing> {
        let next = self.delivery.poll_last_location(now.uptime)?;
        Some(self.outgoing(now, next))
    }

    /// Where the device is now, for an adapter that raises a late alert there.
    pub fn location(&self, now: Now) -> Report {
        self.current_location(now, None, None, false).report
    }

    /// Sends the current location, now or on the return to the network.
    pub fn announce_location(&mut self) {
        self.delivery.announce_location();
    }

    /// No page of history begins before this uptime.
    pub fn hold_history(&mut self, until: Duration) {
        self.delivery.history.held_until = until;
    }

    /// Gives the answer. A location is also sent as a report, and history as pages.
    pub fn handle_request(&mut self, now: Now, request: Request) -> Result<Message, RequestError> {
        let reply_to = ReplyTo::from(&request);
        let is_ours = |id: &str| self.mc_service_ids.iter().any(|ours| is_same_identity(ours, id));
        if let Some(user) = request.requested_user.filter(|id| !is_ours(id)) {
            return Err(RequestError::OtherUser(user));
        }
        let (page, cancelled) = match request.kind {
            RequestKind::Location => {
                info!(
                    requester = request.requesting_user.as_ref().map(field::debug),
                    "location requested"
                );
                let report = self.reporting.report_at_once(
                    now,
                    self.mode(),
                    TriggerKind::OnDemand,
                    reply_to.items,
                );
                let recorded = self.record(now, report, Some(reply_to.clone()));
                return Ok(Message::report(recorded, Some(reply_to)));
            }
            RequestKind::Status => (None, None),
            RequestKind::Cancel => (None, Some(self.cancel_history(now, request.id.as_deref()))),
            // A request for nothing is the plain standard's only way to cancel.
            RequestKind::History { filter, .. } if filter.newest == Some(0) => {
                (Some(Page::only(Vec::new())), Some(self.cancel_history(now, None)))
            }
            RequestKind::History { filter, pace } => {
                let Self { delivery, spool, .. } = self;
                let page = delivery
                    .start_requested_transfer(now.uptime, spool, filter, pace, reply_to.clone())
                    .map_err(|Unreadable| RequestError::StoreUnreadable)?;
                (Some(page.narrowed(reply_to.items)), None)
            }
        };
        let is_position_asked = page.is_some() && cancelled.is_none();
        let message = self.current_location(
            now,
            Some(TriggerKind::OnDemand),
            Some(reply_to),
            is_position_asked,
        );
        Ok(Message { page, cancelled, ..self.with_status(now, message) })
    }

    fn cancel_history(&mut self, now: Now, request_id: Option<&str>) -> Cancelled {
        let Self { delivery, spool, reporting, .. } = self;
        delivery.cancel_history(now.uptime, spool, reporting.configuration(), request_id)
    }

    fn outgoing(&mut self, now: Now, Next { id, lane, content, location_ahead }: Next) -> Outgoing {
        let location = || self.current_location(now, Some(TriggerKind::Reconnected), None, false);
        let ahead = location_ahead.map(|id| (id, location().into()));
        let message = match content {
            Content::Report(recorded, reply_to) => Message::report(*recorded, reply_to),
            Content::Location => location(),
            Content::Status => self.with_status(now, location()),
            Content::Page(page, reply_to) => {
                let page = page.narrowed(reply_to.as_ref().and_then(|reply_to| reply_to.items));
                let is_position_asked = reply_to.is_some();
                let message = self.current_location(now, None, reply_to, is_position_asked);
                Message { page: Some(page), ..message }
            }
        };
        Outgoing { id, lane, message, ahead }
    }

    /// With reporting cancelled the message has no position, unless `is_position_asked`.
    fn current_location(
        &self,
        now: Now,
        trigger: Option<TriggerKind>,
        reply_to: Option<ReplyTo>,
        is_position_asked: bool,
    ) -> Message {
        // A server that takes the last report for the current position may know a later one than
        // the store kept.
        let may_be_outdated =
            !self.capabilities.orders_by_time && self.reporting.situation().is_remembering();
        let items = match (self.is_reporting_cancelled() || may_be_outdated) && !is_position_asked {
            true => Some(Items::default()),
            false => reply_to.as_ref().and_then(|reply_to| reply_to.items),
        };
        let triggers = Vec::from_iter(trigger.map(Fired::built_in));
        Message::location(self.reporting.location(now, self.mode(), triggers, items), reply_to)
    }

    fn with_status(&mut self, now: Now, message: Message) -> Message {
        let backlog = self.capabilities.status.then(|| self.spool.backlog(now.uptime));
        Message { backlog, ..message }
    }
}

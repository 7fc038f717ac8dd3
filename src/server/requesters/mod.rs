//! The API for requesters, `lms-information` (TS 24.283): requests and subscriptions, from their
//! intake to their last notification. A partner system is a requester too, and is asked as one.

mod intake;
pub(crate) mod notifications;
mod notifier;
mod partners;
mod polls;
mod request;
mod requests;
mod resolve;
mod right;
mod target;

use http::StatusCode;
pub(crate) use intake::Draft;
use notifier::Notifier;
use partners::{Forwarder, Reply};
pub(crate) use partners::{RELAY_PATH, cancel_at_partner, relay};
use polls::Polls;
pub(crate) use request::{Kind, Request, Stage};
pub(crate) use requests::{Requests, TargetId};
pub(crate) use target::{Progress, Target, TargetState};
use tracing::{info, warn};

use crate::protocol::http::wire::poll;
use crate::server::common::Context;
use crate::server::common::access::Caller;
use crate::server::common::incoming::{Incoming, Ticket};
use crate::server::devices::{Configurations, Devices};
use crate::server::store::{Store, StoreError};
use crate::support::exchange::{CallId, Outcome};
use crate::support::problem::Problem;

const MAX_REQUESTS_OF_A_CALLER: usize = 1024;

/// Accepts, opens and ends requests and subscriptions.
#[derive(Default)]
pub(crate) struct Requesters {
    pub requests: Requests,
    notifier: Notifier,
    polls: Polls,
    forwarder: Forwarder,
}

impl Requesters {
    pub fn load(store: &Store) -> Result<Self, StoreError> {
        Ok(Self { requests: Requests::load(store)?, ..Self::default() })
    }

    /// The caller gets its answer at once, or when the partners have given theirs.
    pub fn accept(
        &mut self,
        cx: &mut Context,
        devices: &mut Devices,
        configurations: &Configurations,
        caller: &Caller,
        mut draft: Draft,
    ) -> Result<(), Problem> {
        let targets = draft.take_targets(cx, devices, configurations)?;
        let Draft { id, kind, asked, resolved, updates, answer } = draft;
        let updated = updates.as_ref().and_then(|id| self.requests.get(id));
        let forwarded =
            resolved.partners.iter().map(|domain| partners::prepare(cx, domain, updated));
        let forwarded = forwarded.collect::<Result<_, _>>()?;
        if updates.is_none() {
            self.make_room_for(cx, caller)?;
        }
        let request = Request {
            owner: caller.name().into(),
            kind,
            created: cx.now.time,
            expires: asked.expires.unwrap_or(cx.now.time + cx.settings.request_life),
            is_polled: poll::will_poll(&asked.notification_uri),
            asked,
            stage: Stage::Forwarding,
            targets,
            forwarded,
            updates,
            queued: 0,
            delivered: 0,
            incomplete: None,
            retry: Default::default(),
            held_answer: answer,
        };
        self.forwarder.forward(cx, &id, &request);
        self.requests.insert(id.clone(), request);
        self.open_if_accepted(cx, devices, &id);
        Ok(())
    }

    /// Forgets a request, and tells the partners that still serve it.
    pub fn remove(&mut self, cx: &mut Context, id: &String) {
        let Some(request) = self.requests.remove(id) else { return };
        cx.store.drop_notifications(id, request.queued);
        for forwarded in &request.forwarded {
            partners::withdraw(cx, &self.requests, forwarded, request.kind);
        }
    }

    /// Ends the requests whose time is up.
    pub fn expire(&mut self, cx: &mut Context) {
        let now = cx.now.time;
        for id in self.requests.ids_where(|request| request.next_end() <= now) {
            match self.requests.get_mut(&id) {
                Some(request) if request.is_waiting() => request.expire(now),
                _ => self.remove(cx, &id),
            }
        }
        if let Some(end) = self.requests.iter().map(|(_, request)| request.next_end()).min() {
            cx.wake_at(cx.now.uptime + end.since(now));
        }
    }

    /// Makes the notifications that are ready, and sends those that are due.
    pub fn notify(&mut self, cx: &mut Context, devices: &Devices) {
        for id in self.requests.ids_where(Request::has_more_to_queue) {
            if let Some(request) = self.requests.get_mut(&id) {
                notifications::queue_ready(cx, devices, &id, request);
            }
        }
        self.notifier.send_due(cx, &mut self.requests);
        self.polls.answer_due(cx, &self.requests);
    }

    /// A requester's long poll, which is answered under its ticket.
    pub fn handle_poll(
        &mut self,
        cx: &mut Context,
        incoming: &Incoming,
        id: &str,
    ) -> Result<(), Problem> {
        self.polls.handle_poll(cx, &mut self.requests, incoming, id)
    }

    /// Ignores a call that is neither a notification nor a forwarded request.
    pub fn handle_outcome(
        &mut self,
        cx: &mut Context,
        devices: &mut Devices,
        call: CallId,
        outcome: &Outcome,
    ) {
        if let Some(unwanted) = self.notifier.handle_outcome(cx, &mut self.requests, call, outcome)
        {
            self.remove(cx, &unwanted);
        } else if let Some(reply) = self.forwarder.handle_outcome(call, outcome) {
            self.handle_reply(cx, devices, reply);
        }
    }

    /// The callers whose answers wait for partners, or for a notification.
    pub fn held_tickets(&self) -> impl Iterator<Item = Ticket> {
        let held = self.requests.iter().filter_map(|(_, request)| request.held_answer.as_ref());
        held.map(|answer| answer.ticket).chain(self.polls.tickets())
    }

    /// After a start: drops the requests that were never answered, or that are no longer allowed.
    pub fn review(&mut self, cx: &mut Context) {
        let is_allowed = |request: &Request, caller: Caller| {
            let may_see = |target: &Target| {
                target.alias.as_ref().is_some_and(|alias| caller.may_locate(alias))
                    || cx.settings.user_for(&caller, &target.device.user).is_ok()
            };
            let mut forwarded =
                request.asked.targets().filter(|id| cx.settings.partner_for(id).is_some());
            request.targets.iter().all(may_see) && forwarded.all(|id| caller.may_locate(id))
        };
        let stale = self.requests.ids_where(|request| {
            let caller = cx.settings.caller_named(&request.owner);
            request.stage == Stage::Forwarding
                || !caller.is_some_and(|caller| is_allowed(request, caller))
        });
        for forwarded in self.requests.iter().flat_map(|(_, request)| &request.forwarded) {
            cx.relay_secrets.insert(&forwarded.secret);
        }
        stale.iter().for_each(|id| self.remove(cx, id));
    }

    fn handle_reply(&mut self, cx: &mut Context, devices: &mut Devices, reply: Reply) {
        let Reply { id, kind, sent, refusal } = reply;
        let Some(request) = self.requests.get_mut(&id) else {
            return partners::withdraw(cx, &self.requests, &sent, kind);
        };
        if let Some(problem) = refusal {
            warn!("a request of {} failed: {}", request.owner, problem.detail);
            cx.answers.extend(request.held_answer.take().map(|held| (held.ticket, problem.into())));
            return self.remove(cx, &id);
        }
        for forwarded in request.forwarded.iter_mut().filter(|f| f.secret == sent.secret) {
            (forwarded.id, forwarded.is_accepted) = (sent.id.clone(), true);
        }
        self.open_if_accepted(cx, devices, &id);
    }

    fn make_room_for(&mut self, cx: &mut Context, caller: &Caller) -> Result<(), Problem> {
        let own = || self.requests.iter().filter(|(_, request)| request.owner == caller.name());
        if own().count() >= MAX_REQUESTS_OF_A_CALLER {
            let oldest = own().filter(|(_, r)| r.is_finished()).min_by_key(|(_, r)| r.created);
            let (id, _) = oldest.ok_or_else(|| {
                let detail =
                    format!("{MAX_REQUESTS_OF_A_CALLER} requests and subscriptions are open");
                Problem::new(StatusCode::TOO_MANY_REQUESTS, detail)
            })?;
            self.remove(cx, &id.clone());
        }
        Ok(())
    }

    fn open_if_accepted(&mut self, cx: &mut Context, devices: &mut Devices, id: &String) {
        let Some(request) = self.requests.get_mut(id) else { return };
        if !request.forwarded.iter().all(|forwarded| forwarded.is_accepted) {
            return;
        }
        request.stage = Stage::Open;
        cx.answers.extend(request.held_answer.take().map(|held| (held.ticket, held.response)));
        if let Some(updated) = request.updates.take() {
            return self.update_subscription(cx, id, &updated);
        }
        info!("{} asks for {} ({id})", request.owner, request.kind.noun());
        for target in request.targets.iter().filter(|_| request.kind == Kind::History) {
            if let Some(device) = devices.get_mut(&target.device) {
                device.note_history_request();
            }
        }
    }

    /// Gives a subscription the terms of an accepted update, and keeps its notifications.
    fn update_subscription(&mut self, cx: &mut Context, update: &String, id: &String) {
        let Some(mut terms) = self.requests.remove(update) else { return };
        if let Some(request) = self.requests.get_mut(id) {
            request.is_polled = terms.is_polled;
            (request.asked, request.expires) = (terms.asked, terms.expires);
            request.retry.clear_failures();
            std::mem::swap(&mut request.forwarded, &mut terms.forwarded);
            terms.forwarded.retain(|old| {
                let kept = request.forwarded.iter_mut().find(|new| new.secret == old.secret);
                kept.map(|new| new.relayed = old.relayed).is_none()
            });
        }
        for unused in &terms.forwarded {
            partners::withdraw(cx, &self.requests, unused, Kind::Subscription);
        }
    }
}

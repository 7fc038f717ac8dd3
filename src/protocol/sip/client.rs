//! The user agent client: carries each request through its connection's opening, its challenges and
//! its retransmissions, to one outcome.

use std::collections::VecDeque;
use std::time::Duration;

use tracing::debug;

use super::connections::{Action, ConnectionId, Connections, News};
use super::credentials::{Challenged, Credentials, Next};
use super::detour::{Detour, StreamCopy, Way};
use super::digest::Identifiers;
use super::message::{Frame, Message};
use super::transaction::{Request, T2, Transaction, patience};
use super::{Account, verdict};
use crate::model::Verdict;

/// How a request is to be sent.
#[derive(Clone, Copy)]
pub(super) struct Sending {
    pub connection: ConnectionId,
    pub timeout: Duration,
    /// Whether the request waits while the agent registers.
    pub can_wait: bool,
    /// Whether its retransmissions are far apart from the start.
    pub is_sparing: bool,
    /// Whether the retransmissions of other requests yield to it. On a slow link they would fill the
    /// queue that it stands in.
    pub is_urgent: bool,
}

struct Pending<P> {
    purpose: P,
    request: Request,
    sending: Sending,
    began: Duration,
    /// A challenge shows that the link works, and so puts this time off.
    gives_up_at: Duration,
    /// Whether the proxy had been heard on the connection before this request was made.
    is_on_used_connection: bool,
    challenged: Challenged,
    /// `None` while the request waits to be sent, at first or after a challenge.
    transaction: Option<Transaction>,
    stream_copy: StreamCopy,
    has_twin: bool,
}

pub(super) struct Ended<P> {
    pub purpose: P,
    pub request: Request,
    pub connection: ConnectionId,
    /// The final response, if there was one.
    pub response: Option<Message>,
    pub verdict: Verdict,
    /// When its last transaction began, if that left at all.
    pub sent_at: Option<Duration>,
    /// Whether a copy went by TCP and another by UDP. A proxy takes those for two requests, so one may
    /// still arrive after the other's answer.
    pub has_twin: bool,
}

/// `P` says what a request is for.
pub(super) struct Client<P> {
    pub account: Account,
    pub connections: Connections,
    pub identifiers: Identifiers,
    /// The token that a refusal may quote.
    pub token: Option<String>,
    pub credentials: Credentials,
    pending: Vec<Pending<P>>,
    ended: VecDeque<Ended<P>>,
    detour: Detour,
    round_trip: Option<Duration>,
}

impl<P> Client<P> {
    pub fn new(account: Account, entropy: [u8; 16]) -> Self {
        Self {
            connections: Connections::new(account.transport),
            account,
            identifiers: Identifiers::new(entropy),
            token: None,
            pending: Vec::new(),
            ended: VecDeque::new(),
            credentials: Credentials::default(),
            detour: Detour::default(),
            round_trip: None,
        }
    }

    /// A request outside any dialog, with no headers of its own yet.
    pub fn request(&mut self, method: &'static str, uri: String) -> Request {
        Request {
            method,
            to: uri.clone(),
            uri,
            call_id: self.identifiers.make() + &self.identifiers.make(),
            tag: self.identifiers.make(),
            cseq: 1,
            contact: None,
            headers: String::new(),
            body: String::new(),
        }
    }

    /// The request leaves with the next [`transmit`](Self::transmit) that finds its connection open.
    pub fn send(&mut self, now: Duration, purpose: P, request: Request, sending: Sending) {
        let connection = self.connections.get(sending.connection);
        self.pending.push(Pending {
            purpose,
            request,
            sending,
            began: now,
            gives_up_at: now + sending.timeout,
            is_on_used_connection: connection.is_some_and(|it| it.heard_at.is_some()),
            challenged: Challenged::default(),
            transaction: None,
            stream_copy: StreamCopy::Needless,
            has_twin: false,
        });
    }

    /// Each request that has yet to end, with its connection.
    pub fn in_flight(&self) -> impl Iterator<Item = (&P, ConnectionId)> {
        self.pending.iter().map(|pending| (&pending.purpose, pending.sending.connection))
    }

    /// Drops the chosen requests, which then have no outcome.
    pub fn forget(&mut self, is_chosen: impl Fn(&P) -> bool) -> Vec<Request> {
        self.pending.extract_if(.., |it| is_chosen(&it.purpose)).map(|it| it.request).collect()
    }

    /// Ends the chosen requests. One that has left on the flow goes on if `may_go_on`, since its answer
    /// costs nothing.
    pub fn withdraw(&mut self, is_chosen: impl Fn(&P) -> bool, may_go_on: impl Fn(&P) -> bool) {
        let flow = self.connections.flow();
        self.fail(|Pending { purpose, sending, transaction, .. }| {
            let is_on_its_way = transaction.is_some() && Some(sending.connection) == flow;
            (is_chosen(purpose) && !(is_on_its_way && may_go_on(purpose)))
                .then_some(Verdict::SendAgain)
        });
    }

    pub fn poll_ended(&mut self) -> Option<Ended<P>> {
        self.ended.pop_front()
    }

    /// How long the latest transaction took, if one has ended since this was last asked.
    pub fn take_round_trip(&mut self) -> Option<Duration> {
        self.round_trip.take()
    }

    pub fn deadline(&self) -> Option<Duration> {
        let has_urgent = self.has_urgent();
        let timers = self.pending.iter().flat_map(|pending| {
            let yields = has_urgent && !pending.sending.is_urgent;
            let retransmission =
                pending.transaction.as_ref().and_then(|it| it.retransmit_at(yields));
            [Some(pending.gives_up_at), retransmission]
        });
        timers.flatten().min()
    }

    /// Ends the requests whose time is up, and gives up each connection that was silent all along.
    pub fn expire(&mut self, now: Duration) {
        let is_late = |pending: &Pending<P>| pending.gives_up_at <= now;
        for Pending { request, sending, began, transaction, .. } in
            self.pending.iter().filter(|it| is_late(it))
        {
            let asked_at = transaction.as_ref().map_or(*began, |it| it.sent_at);
            let heard_at = self.connections.get(sending.connection).and_then(|it| it.heard_at);
            // A proxy that answers pings, or only says 100, is of no use if it cannot register the agent.
            if heard_at.is_none_or(|at| at <= asked_at) || request.is_register() {
                self.connections.retire(sending.connection);
            }
        }
        self.fail(|it| is_late(it).then(|| Verdict::Unreachable("no answer in time".into())));
    }

    /// Sends what is due, and closes the connections that nothing needs.
    pub fn transmit(&mut self, now: Duration, is_registering: bool, round_trip: Duration) {
        let has_urgent = self.has_urgent();
        let Self { account, connections, identifiers, credentials, detour, .. } = self;
        for Pending { request, sending, transaction, challenged, stream_copy, has_twin, .. } in
            &mut self.pending
        {
            let way = Way {
                connection: sending.connection,
                round_trip,
                follows_silence: sending.is_sparing,
            };
            let Some((local, _)) = connections.get(way.connection).and_then(|it| it.ends) else {
                continue;
            };
            if let Some(transaction) = transaction {
                // The answer to an earlier request does not show that the proxy still hears this one.
                if sending.is_urgent {
                    connections.expect_answer(now, way.connection);
                }
                let was_on_stream = matches!(stream_copy, StreamCopy::Sent(_));
                let is_due = transaction.poll_retransmission(now, has_urgent && !sending.is_urgent);
                *stream_copy =
                    detour.advance(now, connections, (transaction, *stream_copy), is_due, way);
                *has_twin |= transaction.is_retransmitted()
                    && (was_on_stream || matches!(stream_copy, StreamCopy::Sent(_)));
            } else if !(sending.can_wait && is_registering) {
                let Request { method, uri, cseq, .. } = &*request;
                debug!(method, uri, cseq, "sending a request");
                challenged.may_be_unknown =
                    is_registering || connections.flow() != Some(way.connection);
                let credentials = credentials.lines(account, request, challenged, identifiers);
                let unique = (format!("z9hG4bK{}", identifiers.make()), &*credentials);
                let t1 = if sending.is_sparing { T2 } else { patience(round_trip).min(T2) };
                let begun = Transaction::begin(now, request, (account, local), unique, t1);
                let may_detour = !account.transport.is_stream() && !request.is_register();
                *stream_copy =
                    detour.begin(now, connections, (transaction.insert(begun), may_detour), way);
            }
        }
        for id in self.connections.ids() {
            if self.connections.flow() != Some(id)
                && !self.detour.keeps(&self.connections, id)
                && self.in_flight().all(|(_, its)| its != id)
            {
                self.connections.close(id);
            }
        }
    }

    /// Gives the requests that have come from the proxy, and whether their stream is of no more use.
    pub fn handle_news(
        &mut self,
        now: Duration,
        id: ConnectionId,
        news: News,
    ) -> (Vec<Message>, bool) {
        let (mut requests, mut is_broken) = (Vec::new(), false);
        match news {
            News::Opened { local, proxy } => self.connections.note_opened(id, local, proxy),
            News::Closed(cause) => self.close(id, cause),
            News::FromOtherPort(..) | News::FromStranger(..) => {}
            News::Received(bytes) => {
                for frame in self.connections.receive(now, id, &bytes) {
                    match frame {
                        Frame::KeepAlive => {}
                        Frame::Message(it) if it.method().is_some() => requests.push(it),
                        Frame::Message(response) => self.handle_response(now, id, response),
                        Frame::End => is_broken = true,
                    }
                }
            }
        }
        (requests, is_broken)
    }

    /// Closes a connection and ends its requests. Proxies and NATs end idle connections, so a
    /// request that was sent down a used one is simply to be sent again.
    pub fn close(&mut self, id: ConnectionId, cause: Option<String>) {
        self.connections.close(id);
        self.fail(|pending| {
            (pending.sending.connection == id).then(|| match &cause {
                _ if pending.is_on_used_connection => Verdict::SendAgain,
                Some(cause) => Verdict::Unreachable(cause.clone()),
                None => Verdict::Disconnected,
            })
        });
    }

    pub fn close_all(&mut self, verdict: &Verdict) {
        self.fail(|_| Some(verdict.clone()));
        self.connections.ids().into_iter().for_each(|id| self.connections.close(id));
    }

    fn handle_response(&mut self, now: Duration, id: ConnectionId, response: Message) {
        let is_its = |pending: &Pending<P>| {
            let sent = pending.transaction.as_ref().map(|it| (&*it.branch, pending.request.method));
            sent.is_some() && sent == response.transaction() && response.fault.is_none()
        };
        let Some(index) = self.pending.iter().position(is_its) else { return };
        let pending = &mut self.pending[index];
        let (began, transaction) = (pending.began, pending.transaction.as_mut());
        let took = transaction.as_ref().and_then(|it| it.round_trip(now));
        self.round_trip = took.or(self.round_trip);
        if response.status() >= Some(200) {
            pending.gives_up_at = now + pending.sending.timeout.max(took.unwrap_or_default() * 3);
        }
        debug!(method = pending.request.method, status = response.status(), "answered");
        if response.status() < Some(200) {
            transaction.into_iter().for_each(Transaction::note_provisional_response);
        } else {
            self.handle_final_response(now, index, id, response);
        }
        if let Some(silent_flow) = self.connections.promote(id, began) {
            // An alert on the old flow may only be waiting for a lost packet, and is left to go on.
            self.connections.retire(silent_flow);
            self.fail(|Pending { sending, .. }| {
                (sending.connection == silent_flow && !sending.is_urgent)
                    .then_some(Verdict::SendAgain)
            });
        }
    }

    /// Ends the request, or makes it go again with other credentials.
    fn handle_final_response(
        &mut self,
        now: Duration,
        index: usize,
        id: ConnectionId,
        response: Message,
    ) {
        let Pending { request, challenged, transaction, stream_copy, .. } =
            &mut self.pending[index];
        let times = (transaction.as_ref().map_or(now, |it| it.sent_at), now);
        let next = self.credentials.handle_response(
            &self.account,
            (request, challenged),
            &response,
            times,
        );
        if *stream_copy != StreamCopy::Needless && !matches!(response.status(), Some(401 | 407)) {
            self.detour.note_outcome(now, id, response.is_success());
        }
        let Next::End { hint, doubts_password } = next else {
            (request.cseq, *transaction) = (request.cseq + 1, None);
            return;
        };
        self.connections.actions.extend(doubts_password.then_some(Action::ReadPassword));
        let secrets = [&self.account.password, &self.token].map(Option::as_deref);
        let verdict = verdict::of(&response, hint, secrets.into_iter().flatten());
        let pending = self.pending.remove(index);
        self.ended.push_back(pending.end(Some(response), verdict));
    }

    fn has_urgent(&self) -> bool {
        self.pending.iter().any(|pending| pending.sending.is_urgent)
    }

    /// Ends each request for which there is a verdict.
    fn fail(&mut self, verdict: impl Fn(&Pending<P>) -> Option<Verdict>) {
        for pending in std::mem::take(&mut self.pending) {
            match verdict(&pending) {
                Some(verdict) => self.ended.push_back(pending.end(None, verdict)),
                None => self.pending.push(pending),
            }
        }
    }
}

impl<P> Pending<P> {
    fn end(self, response: Option<Message>, verdict: Verdict) -> Ended<P> {
        let Self { purpose, request, sending, transaction, has_twin, .. } = self;
        let sent_at = transaction.filter(Transaction::has_left).map(|it| it.sent_at);
        Ended {
            purpose,
            request,
            connection: sending.connection,
            response,
            verdict,
            sent_at,
            has_twin,
        }
    }
}

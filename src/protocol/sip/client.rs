//! The user agent client: carries each request through its connection's opening, its challenges and
//! its retransmissions, to one outcome.

use std::collections::VecDeque;
use std::time::Duration;

use tracing::debug;

use super::connections::{Action, ConnectionId, Connections, News};
use super::digest::{Challenge, Identifiers};
use super::message::{Frame, Message};
use super::transaction::{Request, T2, Transaction, patience};
use super::{Account, verdict};
use crate::model::Verdict;

/// A proxy's, a server's, and one more for a nonce that ran out meanwhile.
const MAX_CHALLENGES: usize = 3;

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
    /// The challenges to this very request.
    challenges: Vec<Challenge>,
    /// `None` while the request waits to be sent, at first or after a challenge.
    transaction: Option<Transaction>,
}

/// Each challenger has one for REGISTERs, and one for other requests.
struct LatestChallenge {
    challenge: Challenge,
    is_for_register: bool,
    came_at: Duration,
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
}

/// `P` says what a request is for.
pub(super) struct Client<P> {
    pub account: Account,
    pub connections: Connections,
    pub identifiers: Identifiers,
    /// The token that a refusal may quote.
    pub token: Option<String>,
    pending: Vec<Pending<P>>,
    ended: VecDeque<Ended<P>>,
    challenges: Vec<LatestChallenge>,
    has_lost_nonce: bool,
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
            challenges: Vec::new(),
            has_lost_nonce: false,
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
            challenges: Vec::new(),
            transaction: None,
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

    /// Ends the chosen requests, unless one has left on the flow, where its answer costs nothing.
    pub fn withdraw(&mut self, is_chosen: impl Fn(&P) -> bool) {
        let flow = self.connections.flow();
        self.fail(|Pending { purpose, sending, transaction, .. }| {
            let is_on_its_way = transaction.is_some() && Some(sending.connection) == flow;
            (is_chosen(purpose) && !is_on_its_way).then_some(Verdict::SendAgain)
        });
    }

    pub fn poll_ended(&mut self) -> Option<Ended<P>> {
        self.ended.pop_front()
    }

    /// Whether the proxy has given up a nonce since this was last asked. The proxy may have
    /// restarted, even if it calls the nonce stale, as Kamailio does.
    pub fn take_lost_nonce(&mut self) -> bool {
        std::mem::take(&mut self.has_lost_nonce)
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
        for Pending { sending, began, transaction, .. } in
            self.pending.iter().filter(|it| is_late(it))
        {
            let asked_at = transaction.as_ref().map_or(*began, |it| it.sent_at);
            let heard_at = self.connections.get(sending.connection).and_then(|it| it.heard_at);
            if heard_at.is_none_or(|at| at <= asked_at) {
                self.connections.retire(sending.connection);
            }
        }
        self.fail(|it| is_late(it).then(|| Verdict::Unreachable("no answer in time".into())));
    }

    /// Sends what is due, and closes the connections that nothing needs.
    pub fn transmit(&mut self, now: Duration, is_registering: bool, round_trip: Duration) {
        let has_urgent = self.has_urgent();
        let Self { account, connections, identifiers, challenges, .. } = self;
        for Pending { request, sending, transaction, challenges: own, .. } in &mut self.pending {
            let Some((local, _)) = connections.get(sending.connection).and_then(|it| it.ends)
            else {
                continue;
            };
            if let Some(transaction) = transaction {
                // The answer to an earlier request does not show that the proxy still hears this one.
                if sending.is_urgent {
                    connections.expect_answer(now, sending.connection);
                }
                if transaction.poll_retransmission(now, has_urgent && !sending.is_urgent) {
                    connections.ask(now, sending.connection, transaction.bytes.clone());
                }
            } else if !(sending.can_wait && is_registering) {
                let Request { method, uri, cseq, .. } = &*request;
                debug!(method, uri, cseq, "sending a request");
                let credentials: String = (challenges.iter_mut())
                    .filter(|it| it.is_for_register == (*method == "REGISTER"))
                    .map(|LatestChallenge { challenge: latest, .. }| {
                        // A nonce may be good for one request only, and another may have got a later one.
                        let own = own.iter_mut().rfind(|it| it.from == latest.from);
                        let challenge = own.filter(|it| !it.has_nonce_of(latest)).unwrap_or(latest);
                        challenge.answer(account, method, uri, &identifiers.make())
                    })
                    .collect();
                let unique = (format!("z9hG4bK{}", identifiers.make()), &*credentials);
                let t1 = if sending.is_sparing { T2 } else { patience(round_trip).min(T2) };
                let begun = Transaction::begin(now, request, (account, local), unique, t1);
                connections.ask(now, sending.connection, begun.bytes.clone());
                *transaction = Some(begun);
            }
        }
        for id in self.connections.ids() {
            if self.connections.flow() != Some(id) && self.in_flight().all(|(_, its)| its != id) {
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
            News::FromStranger(..) => {}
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
        } else if let Err(hint) = self.take_challenge(now, index, &response) {
            let secrets = [&self.account.password, &self.token].map(Option::as_deref);
            let verdict = verdict::of(&response, hint, secrets.into_iter().flatten());
            let pending = self.pending.remove(index);
            self.ended.push_back(pending.end(Some(response), verdict));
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

    /// Makes the request go again with credentials. If it cannot, the error may have a hint why.
    fn take_challenge(
        &mut self,
        now: Duration,
        index: usize,
        response: &Message,
    ) -> Result<(), Option<&'static str>> {
        let mut challenge = Challenge::in_response(response).ok_or(None)?.map_err(Some)?;
        if self.account.password.is_none() {
            return Err(Some("it wants a password, and sip.password-file is not set"));
        }
        let Pending { request, challenges: own, transaction, .. } = &mut self.pending[index];
        let (from, is_for_register) = (challenge.from, request.method == "REGISTER");
        let is_replaced = |it: &mut LatestChallenge| {
            (it.is_for_register, it.challenge.from) == (is_for_register, from)
        };
        let earlier = self.challenges.extract_if(.., is_replaced).next();
        if own.len() == MAX_CHALLENGES
            || (own.iter().any(|it| it.from == from) && !challenge.is_stale)
        {
            self.connections.actions.push_back(Action::ReadPassword);
            return Err(Some("it does not accept the user name or the password"));
        }
        if let Some(earlier) = earlier {
            challenge.continue_count(&earlier.challenge);
            // Requests that left together are all challenged, and only the first is news.
            let had_it = transaction.as_ref().is_some_and(|it| it.sent_at >= earlier.came_at);
            self.has_lost_nonce |= had_it && !is_for_register;
        }
        own.push(challenge.clone());
        self.challenges.push(LatestChallenge { challenge, is_for_register, came_at: now });
        (request.cseq, *transaction) = (request.cseq + 1, None);
        Ok(())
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
        let Self { purpose, request, sending, transaction, .. } = self;
        let sent_at = transaction.map(|it| it.sent_at);
        Ended { purpose, request, connection: sending.connection, response, verdict, sent_at }
    }
}

//! Carries each core's calls over the link, and their outcomes back.

use std::cell::OnceCell;
use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use http::HeaderValue;
use http::header::{AUTHORIZATION, CONTENT_ENCODING};

use super::{Observer, TOKEN, World};
use crate::support::exchange::{Call, CallError, CallId, Outcome, Response};
use crate::tools::sim::message::{Content, Message, Side, Topic};
use crate::tools::sim::network::{Condition, Transit};
use crate::tools::sim::server_fault::{self, CallKind, WrongAnswer};

const DEVICE: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);

pub(super) struct Pending {
    caller: Side,
    call: CallId,
    sent_at: Duration,
    is_on_new_connection: bool,
    pub is_poll: bool,
    pub deadline: Duration,
}

/// A poll that the server holds.
pub(super) struct HeldPoll {
    exchange: u64,
    /// What a fault puts in place of the answer's body.
    wrong_body: Option<&'static str>,
}

impl<W: Observer> World<W> {
    pub(super) fn send_calls(&mut self) {
        let (now, server_now) = (self.agent_now(), self.server_now());
        while let Some(call) = self.agent().poll_call(now) {
            self.send(Side::Agent, &call);
        }
        while let Some((ticket, response)) = self.server().poll_answer() {
            let poll = self.held_polls.remove(&ticket).expect("only polls wait for their answers");
            let mut response = with_body(response, poll.wrong_body);
            // Without its call, it is no more than a wrong answer.
            if poll.wrong_body.is_some() {
                response.headers_mut().clear();
            }
            self.answer_poll(
                poll.exchange,
                Topic::of_poll_answer(&response),
                Content::Response(response),
            );
        }
        while let Some(call) = self.server().poll_call(server_now) {
            self.send(Side::Server, &call);
        }
        self.pass_on_notices();
        self.observer.on_idle(self.now, self.agent.as_ref().expect("the agent is running"));
    }

    fn answer_poll(&mut self, exchange: u64, topic: Topic, content: Content) {
        let answer = self.message(Side::Server, Some(exchange), topic, content);
        self.network.send(self.now, answer);
    }

    /// A server that ends closes the polls that it holds.
    pub(super) fn close_held_polls(&mut self) {
        for poll in std::mem::take(&mut self.held_polls).into_values() {
            self.answer_poll(poll.exchange, Topic::Poll, Content::Closed);
        }
    }

    fn send(&mut self, caller: Side, call: &Call) {
        let request = self.begin(caller, call);
        let exchange = request.exchange;
        if self.network.duplicates() {
            self.messages += 1;
            self.network.send(self.now, Message { number: self.messages, ..request.clone() });
        }
        self.network.send(self.now, request);
        if caller == Side::Agent && self.network.condition() == Condition::Down {
            self.end(exchange, Err(CallError::Failed("the network is unreachable".into())));
        }
    }

    fn begin(&mut self, caller: Side, call: &Call) -> Message {
        let mut request = call.to_request();
        if caller == Side::Agent {
            let bearer = HeaderValue::try_from(format!("Bearer {TOKEN}")).expect("plain ASCII");
            request.headers_mut().insert(AUTHORIZATION, bearer);
        }
        let message = self.message(caller, None, Topic::of(&request), Content::Request(request));
        self.exchanges.insert(
            message.exchange,
            Pending {
                caller,
                call: call.id,
                sent_at: self.now,
                is_poll: message.topic == Topic::Poll,
                is_on_new_connection: call.needs_new_connection,
                deadline: self.now + call.timeout,
            },
        );
        message
    }

    fn message(
        &mut self,
        from: Side,
        exchange: Option<u64>,
        topic: Topic,
        content: Content,
    ) -> Message {
        self.pass_on_notices();
        self.messages += 1;
        let number = self.messages;
        let message = Message {
            number,
            exchange: exchange.unwrap_or(number),
            sent_at: self.now,
            from,
            topic,
            content,
            location: OnceCell::new(),
        };
        self.observer.on_sent(&message);
        message
    }

    /// Gives the answer, if the message is a request that arrived.
    pub(super) fn receive(&mut self, transit: Transit) -> Option<Message> {
        self.observer.on_transit_end(self.now, &transit);
        let message = transit.is_delivered.then_some(transit.message)?;
        let Message { exchange, from, topic, .. } = message;
        let (now, server_now) = (self.agent_now(), self.server_now());
        let wrong_answer = self.wrong_answer_to(&message);
        let answer = match (&message.content, wrong_answer) {
            (Content::Request(request), _) if from == Side::Server => {
                Content::Response(self.agent().handle_callback(now, request))
            }
            (_, Some(WrongAnswer::Status { status, retry_after, body })) => {
                Content::Response(server_fault::refusal(status, retry_after, body))
            }
            (_, Some(WrongAnswer::Close)) => Content::Closed,
            (Content::Request(request), wrong_answer) => {
                self.observer.on_served(self.now, &message);
                let wrong_body = match wrong_answer {
                    Some(WrongAnswer::Body(body)) => Some(body),
                    _ => None,
                };
                if topic == Topic::Poll {
                    let ticket = self.server().take_request(server_now, DEVICE, request);
                    self.server().commit(server_now);
                    self.held_polls.insert(ticket, HeldPoll { exchange, wrong_body });
                    return None;
                }
                let response = self.server().handle_request(server_now, DEVICE, request);
                Content::Response(with_body(response, wrong_body))
            }
            _ => return self.receive_answer(message),
        };
        Some(self.message(from.other(), Some(exchange), topic, answer))
    }

    fn receive_answer(&mut self, message: Message) -> Option<Message> {
        if message.from == Side::Agent {
            self.observer.on_served(self.now, &message);
        }
        let outcome = match message.content {
            Content::Response(response) => Ok(response),
            Content::Request(_) | Content::Closed => Err(CallError::Closed),
        };
        self.end(message.exchange, outcome);
        None
    }

    fn wrong_answer_to(&self, call: &Message) -> Option<WrongAnswer> {
        if self.server_faults.is_empty() || call.from != Side::Agent || call.method().is_none() {
            return None;
        }
        let kind = CallKind::of(call);
        let fault = self.server_faults.iter().rfind(|fault| fault.kinds.contains(&kind))?;
        let is_reused =
            self.exchanges.get(&call.exchange).is_some_and(|it| !it.is_on_new_connection);
        match fault.answer {
            WrongAnswer::CloseIdle => is_reused.then_some(WrongAnswer::Close),
            ref answer => Some(answer.clone()),
        }
    }

    pub(super) fn end(&mut self, exchange: u64, outcome: Outcome) {
        let Some(Pending { caller, call, sent_at, is_poll, .. }) = self.exchanges.remove(&exchange)
        else {
            return;
        };
        // How long a poll takes says nothing about the link.
        self.observer
            .on_call_ended(exchange, (outcome.is_ok() && !is_poll).then(|| self.now - sent_at));
        let (now, server_now) = (self.agent_now(), self.server_now());
        match caller {
            Side::Agent => self.agent().handle_outcome(now, call, outcome),
            Side::Server => self.server().handle_outcome(server_now, call, outcome),
        }
    }

    /// Registers and fetches the configuration in no time at all.
    pub(super) fn register_at_once(&mut self) {
        let now = self.agent_now();
        while self.agent().core().is_starting()
            && let Some(call) = self.agent().poll_call(now)
        {
            let mut next = Some(self.begin(Side::Agent, &call));
            while let Some(message) = next {
                next = self.receive(Transit { message, is_delivered: true });
            }
        }
    }

    /// A process that ends takes its connections with it.
    pub(super) fn forget_calls_of(&mut self, side: Side) {
        self.pass_on_notices();
        self.network.cut(self.now, |message| message.from == side);
        for (exchange, _) in self.exchanges.iter().filter(|(_, pending)| pending.caller == side) {
            self.observer.on_call_ended(*exchange, None);
        }
        self.exchanges.retain(|_, pending| pending.caller != side);
    }
}

fn with_body(mut response: Response, wrong_body: Option<&str>) -> Response {
    if let Some(body) = wrong_body {
        response.headers_mut().remove(CONTENT_ENCODING);
        *response.body_mut() = body.into();
    }
    response
}

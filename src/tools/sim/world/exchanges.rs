//! Carries each core's calls over the link, and their outcomes back.

use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use http::HeaderValue;
use http::header::AUTHORIZATION;

use super::{Observer, TOKEN, World};
use crate::support::exchange::{Call, CallError, CallId, Outcome, Request, Response};
use crate::tools::sim::message::{Content, Message, Side, Topic};
use crate::tools::sim::network::{Condition, Transit};

const DEVICE: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);

pub(super) struct Pending {
    caller: Side,
    call: CallId,
    pub deadline: Duration,
}

impl<W: Observer> World<W> {
    pub(super) fn send_calls(&mut self) {
        let (now, server_now) = (self.agent_now(), self.server_now());
        while let Some(call) = self.agent().poll_call(now) {
            self.send(Side::Agent, &call);
        }
        while let Some(call) = self.server().poll_call(server_now) {
            self.send(Side::Server, &call);
        }
        self.pass_on_notices();
        self.observer.on_idle(self.now, self.agent.as_ref().expect("the agent is running"));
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
            Pending { caller, call: call.id, deadline: self.now + call.timeout },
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
        };
        self.observer.on_sent(&message);
        message
    }

    /// Gives the answer, if the message is a request that arrived.
    pub(super) fn receive(&mut self, transit: Transit) -> Option<Message> {
        self.observer.on_transit_end(self.now, &transit);
        let Message { exchange, from, topic, content, .. } =
            transit.is_delivered.then_some(transit.message)?;
        match content {
            Content::Request(request) => {
                let response = self.respond(from.other(), &request);
                Some(self.message(from.other(), Some(exchange), topic, Content::Response(response)))
            }
            Content::Response(response) => {
                self.end(exchange, Ok(response));
                None
            }
        }
    }

    fn respond(&mut self, receiver: Side, request: &Request) -> Response {
        let (now, server_now) = (self.agent_now(), self.server_now());
        match receiver {
            Side::Agent => self.agent().handle_callback(now, request),
            Side::Server => self.server().handle_request(server_now, DEVICE, request),
        }
    }

    pub(super) fn end(&mut self, exchange: u64, outcome: Outcome) {
        let Some(Pending { caller, call, .. }) = self.exchanges.remove(&exchange) else { return };
        self.observer.on_call_ended(self.now, exchange);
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
            self.observer.on_call_ended(self.now, *exchange);
        }
        self.exchanges.retain(|_, pending| pending.caller != side);
    }
}

//! Tries the proxy and the password with a REGISTER that has no Contact. That only asks for the
//! bindings (RFC 3261 clause 10.2.3), and so it does not disturb a running agent. If the proxy refuses
//! that, the probe removes a contact of its own, which was never bound.

use std::time::Duration;

use super::Settings;
use super::client::{Client, Sending};
use super::connections::{Action, ConnectionId, News};
use super::message::Message;
use super::transaction::{Contact, Request};

pub(crate) struct Probe {
    client: Client<()>,
    timeout: Duration,
}

impl Probe {
    /// Its clock starts at zero.
    pub fn new(Settings { account, timeout, entropy, .. }: &Settings) -> Self {
        let mut probe = Self { client: Client::new(account.clone(), *entropy), timeout: *timeout };
        probe.register(Duration::ZERO, false);
        probe
    }

    pub fn handle_news(&mut self, now: Duration, id: ConnectionId, news: News) {
        self.client.handle_news(now, id, news);
    }

    pub fn poll_action(&mut self, now: Duration) -> Option<Action> {
        self.client.transmit(now, false, Duration::ZERO);
        self.client.connections.actions.pop_front()
    }

    pub fn deadline(&self) -> Option<Duration> {
        self.client.deadline()
    }

    /// Once it has ended, nothing or the cause of its failure. Ask before [`poll_action`](Self::poll_action).
    pub fn poll_result(&mut self, now: Duration) -> Option<Result<(), String>> {
        self.client.expire(now);
        let ended = self.client.poll_ended()?;
        let status = ended.response.as_ref().and_then(Message::status);
        let may_want_contact = status.is_some_and(|it| it >= 400 && ![401, 407].contains(&it));
        if may_want_contact && ended.request.contact.is_none() {
            self.register(now, true);
            return None;
        }
        Some(ended.verdict.cause().map_or(Ok(()), Err))
    }

    fn register(&mut self, now: Duration, has_contact: bool) {
        let identity = self.client.account.identity.clone();
        let mut request = Request {
            to: identity.to_string(),
            ..self.client.request("REGISTER", identity.domain())
        };
        if has_contact {
            // With the agent's instance, this would remove a running agent's binding.
            request.contact = Some(Contact { parameters: String::new(), earlier: Vec::new() });
            request.headers = "Expires: 0\r\n".into();
        }
        let sending = Sending {
            connection: self.client.connections.flow_or_open(now),
            timeout: self.timeout,
            can_wait: false,
            is_sparing: false,
            is_urgent: false,
        };
        self.client.send(now, (), request, sending);
    }
}

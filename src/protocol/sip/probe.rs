//! Tries the proxy and the password with a REGISTER that has no Contact. That only asks for the
//! bindings (RFC 3261 clause 10.2.3), and so it does not disturb a running agent.

use std::time::Duration;

use super::Settings;
use super::client::{Client, Sending};
use super::connections::{Action, ConnectionId, News};
use super::transaction::Request;

pub(crate) struct Probe(Client<()>);

impl Probe {
    /// Its clock starts at zero.
    pub fn new(Settings { account, timeout, entropy, .. }: &Settings) -> Self {
        let mut client = Client::new(account.clone(), *entropy);
        let request = client.request("REGISTER", account.identity.domain());
        let request = Request { to: account.identity.to_string(), ..request };
        let connection = client.connections.flow_or_open(Duration::ZERO);
        let sending = Sending {
            connection,
            timeout: *timeout,
            can_wait: false,
            is_sparing: false,
            is_urgent: false,
        };
        client.send(Duration::ZERO, (), request, sending);
        Self(client)
    }

    pub fn handle_news(&mut self, now: Duration, id: ConnectionId, news: News) {
        self.0.handle_news(now, id, news);
    }

    pub fn poll_action(&mut self, now: Duration) -> Option<Action> {
        self.0.expire(now);
        self.0.transmit(now, false, Duration::ZERO);
        self.0.connections.actions.pop_front()
    }

    pub fn deadline(&self) -> Option<Duration> {
        self.0.deadline()
    }

    /// Once it has ended, nothing or the cause of its failure.
    pub fn poll_result(&mut self) -> Option<Result<(), String>> {
        self.0.poll_ended().map(|ended| ended.verdict.cause().map_or(Ok(()), Err))
    }
}

//! Carries SIP: does what the adapter asks of sockets, password and tokens.

pub(super) mod config;
mod sockets;

use std::sync::Arc;
use std::time::Duration;

pub(crate) use config::SipPeer;
use sockets::Sockets;
use tokio::task::JoinSet;

use super::endpoint::{BoxFuture, Endpoint, Observer};
use super::routes::Routes;
use super::snapshot::SipSnapshot;
use super::tls_clock::TlsClock;
use super::token::{Token, TokenSource, Urgency};
use super::{Snapshot, StartError};
use crate::agent::{Core, Now};
use crate::model::{Event, Timestamp};
use crate::protocol::sip::{Action, Agent, ConnectionId, News, Probe, Standing};
use crate::support::net::SecretFile;
use crate::support::system::Stopwatch;

enum Received {
    News(ConnectionId, News),
    Token(Token),
    NewRoute,
}

pub(super) struct SipEndpoint {
    agent: Agent,
    proxy: String,
    sockets: Sockets,
    routes: Routes,
    tls_clock: Arc<TlsClock>,
    password_file: Option<SecretFile>,
    tokens: Option<TokenSource>,
    /// The one that the agent has.
    token: Option<Token>,
    renewals: JoinSet<Option<Token>>,
    received: Option<Received>,
}

impl SipEndpoint {
    pub fn start(peer: SipPeer, now: Now) -> Result<Self, StartError> {
        let SipPeer { settings, mut proxy, password_file, mut token } = peer;
        let mut agent = Agent::open(settings, now)?;
        let tls_clock = Arc::<TlsClock>::default();
        proxy.tls.time_provider = tls_clock.clone();
        token.iter_mut().for_each(|token| token.judge_certificates_by(&tls_clock));
        let tokens = token.map(TokenSource::start);
        let token = tokens.as_ref().and_then(TokenSource::current);
        token.iter().for_each(|token| agent.handle_token(now, token));
        Ok(Self {
            agent,
            proxy: proxy.url.clone(),
            routes: if proxy.is_loopback { Routes::default() } else { Routes::watch() },
            sockets: Sockets::new(proxy),
            tls_clock,
            password_file,
            tokens,
            token,
            renewals: JoinSet::new(),
            received: None,
        })
    }

    fn act(&mut self, action: Action) {
        match (self.sockets.act(action), &self.tokens) {
            // A file that cannot be read leaves the password as it was.
            (Some(Action::ReadPassword), _) => {
                let password = self.password_file.as_ref().and_then(|file| file.read().ok());
                password.into_iter().for_each(|password| self.agent.handle_password(password));
            }
            (Some(Action::RenewToken { refused, is_for_alert }), Some(tokens)) => {
                let (tokens, refused) = (tokens.clone(), refused.map(Token::from));
                let urgency = if is_for_alert { Urgency::Urgent } else { Urgency::Normal };
                // The source does the renewing, so an earlier wait for it can go.
                self.renewals.abort_all();
                self.renewals.spawn(async move { tokens.replace(refused.as_ref(), urgency).await });
            }
            (Some(Action::NoteTokenAccepted), Some(tokens)) => tokens.note_accepted(),
            _ => {}
        }
    }
}

impl Endpoint for SipEndpoint {
    fn core(&self) -> &Core {
        self.agent.core()
    }

    fn core_mut(&mut self) -> &mut Core {
        self.agent.core_mut()
    }

    fn note_receiver_time(&self, time: Timestamp) {
        self.tls_clock.note_fix(time);
    }

    fn handle_event(&mut self, now: Now, event: Event) {
        self.agent.handle_event(now, event);
    }

    fn handle_wake(&mut self, now: Now) {
        self.agent.handle_wake(now);
    }

    fn deadline(&self, now: Now) -> Option<Duration> {
        self.agent.deadline(now)
    }

    fn send(&mut self, now: Now, observer: Option<&Arc<dyn Observer>>) {
        while let Some(action) = self.agent.poll_action(now) {
            self.act(action);
        }
        if let Some(observer) = observer {
            self.agent.take_receipts().into_iter().for_each(|it| observer.on_receipt(it));
        }
        self.tokens.iter().for_each(|it| it.set_link_down(self.agent.core().link().is_down()));
    }

    fn receive(&mut self) -> BoxFuture<'_> {
        let Self { sockets, routes, tokens, token, renewals, received, .. } = self;
        Box::pin(async move {
            let new_token = async { Some(tokens.as_ref()?.changed(token.as_ref()).await) };
            *received = tokio::select! {
                (id, news) = sockets.receive() => Some(Received::News(id, news)),
                Some(token) = new_token => Some(Received::Token(token)),
                Some(renewed) = renewals.join_next() => renewed.ok().flatten().map(Received::Token),
                () = routes.changed() => Some(Received::NewRoute),
            };
        })
    }

    fn handle_received(&mut self, now: Now) {
        match self.received.take() {
            Some(Received::News(id, news)) => self.agent.handle_news(now, id, news),
            Some(Received::Token(token)) => self.agent.handle_token(now, self.token.insert(token)),
            Some(Received::NewRoute) => self.sockets.follow_routes(),
            None => {}
        }
    }

    fn snapshot(&self, now: Now) -> Snapshot {
        let (mut status, Standing { registration_expires_s, authorised }) = self.agent.status(now);
        status.problems.extend(self.tokens.iter().flat_map(TokenSource::problems));
        let sip = SipSnapshot { proxy: self.proxy.clone(), registration_expires_s, authorised };
        Snapshot { sip: Some(sip), ..status.into() }
    }

    fn stop(
        &mut self,
        mut now: Now,
        clock: Stopwatch,
        observer: Option<Arc<dyn Observer>>,
    ) -> BoxFuture<'_> {
        Box::pin(async move {
            self.agent.stop(now);
            self.send(now, observer.as_ref());
            while !self.agent.is_stopped() {
                let deadline = self.agent.deadline(now);
                tokio::select! {
                    () = self.receive() => {}
                    () = clock.sleep_until(deadline) => {}
                }
                now.uptime = clock.elapsed();
                self.handle_received(now);
                self.send(now, observer.as_ref());
            }
            if let Some(tokens) = &self.tokens {
                tokens.stop().await;
            }
        })
    }
}

/// Tries the proxy and the password, and changes nothing.
pub(super) async fn probe(
    SipPeer { settings, mut proxy, .. }: SipPeer,
    tls_clock: Arc<TlsClock>,
) -> Result<String, String> {
    proxy.tls.time_provider = tls_clock;
    let url = proxy.url.clone();
    let (mut probe, mut sockets, clock) =
        (Probe::new(&settings), Sockets::new(proxy), Stopwatch::start());
    loop {
        while let Some(action) = probe.poll_action(clock.elapsed()) {
            sockets.act(action);
        }
        match probe.poll_result() {
            Some(Ok(())) => {
                return Ok(format!(
                    "{url} accepts {}; the server behind it was not tried",
                    settings.account.identity
                ));
            }
            Some(Err(cause)) if cause.starts_with(&url) => return Err(cause),
            Some(Err(cause)) => return Err(format!("{url}: {cause}")),
            None => {}
        }
        tokio::select! {
            (id, news) = sockets.receive() => probe.handle_news(clock.elapsed(), id, news),
            () = clock.sleep_until(probe.deadline()) => {}
        }
    }
}

//! The SIP adapter on real sockets.

use std::time::Duration;

use tokio::task::JoinSet;

use super::config::{SipDestination, TABLE};
use super::sockets::Sockets;
use super::status::Details;
use crate::agent::{Core, Now};
#[cfg(feature = "tools")]
use crate::daemon::endpoint::Receipt;
use crate::daemon::endpoint::{BoxFuture, Endpoint, StartError};
use crate::daemon::routes::Routes;
use crate::daemon::snapshot::Snapshot;
use crate::daemon::token::{Token, TokenSource};
use crate::model::Event;
use crate::protocol::sip::{Action, Agent, ConnectionId, News, Standing};
use crate::support::net::{Names, SecretFile, Urgency};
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
    password_file: Option<SecretFile>,
    tokens: Option<TokenSource>,
    /// The token that the adapter has.
    token: Option<Token>,
    renewals: JoinSet<Option<Token>>,
    received: Option<Received>,
}

impl SipEndpoint {
    pub fn open(destination: SipDestination, now: Now) -> Result<Self, StartError> {
        let SipDestination { settings, proxy, password_file, token } = destination;
        let names = Names::default().saved_beside(&settings.core.store);
        let mut agent = Agent::open(settings, now)?;
        let tokens = token.map(|token| TokenSource::start(token, &names));
        let token = tokens.as_ref().and_then(TokenSource::current);
        token.iter().for_each(|token| agent.handle_token(now, token));
        Ok(Self {
            agent,
            proxy: proxy.url.clone(),
            routes: if proxy.is_loopback { Routes::default() } else { Routes::watch() },
            sockets: Sockets::new(proxy, &names),
            password_file,
            tokens,
            token,
            renewals: JoinSet::new(),
            received: None,
        })
    }

    fn act(&mut self, action: Action) {
        let urgency_now = urgency(self.agent.core().is_sending_alerts());
        match (self.sockets.act(action, urgency_now), &self.tokens) {
            // A file that cannot be read leaves the password as it was.
            (Some(Action::ReadPassword), _) => {
                let password = self.password_file.as_ref().and_then(|file| file.read().ok());
                password.into_iter().for_each(|password| self.agent.handle_password(password));
            }
            (Some(Action::RenewToken { refused, is_for_alert }), Some(tokens)) => {
                let (tokens, refused) = (tokens.clone(), refused.map(Token::from));
                let urgency = urgency(is_for_alert);
                // The source does the renewing, so an earlier wait for it can go.
                self.renewals.abort_all();
                self.renewals.spawn(async move { tokens.replace(refused.as_ref(), urgency).await });
            }
            (Some(Action::NoteTokenAccepted), Some(tokens)) => tokens.note_answer(true),
            _ => {}
        }
    }
}

fn urgency(is_for_alert: bool) -> Urgency {
    if is_for_alert { Urgency::Urgent } else { Urgency::Normal }
}

impl Endpoint for SipEndpoint {
    fn core(&mut self) -> &mut Core {
        self.agent.core_mut()
    }

    fn handle_event(&mut self, now: Now, event: Event) {
        if matches!(event, Event::LinkUp | Event::ModemRegistered) {
            self.tokens.iter().for_each(TokenSource::handle_new_network);
        }
        self.agent.handle_event(now, event);
    }

    fn handle_wake(&mut self, now: Now) {
        self.tokens.iter().for_each(TokenSource::handle_new_network);
        self.agent.handle_wake(now);
    }

    fn deadline(&self, now: Now) -> Option<Duration> {
        self.agent.deadline(now)
    }

    fn send(&mut self, now: Now) {
        while let Some(action) = self.agent.poll_action(now) {
            self.act(action);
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
            Some(Received::News(id, news)) => {
                if let (News::Received(_), Some(tokens)) = (&news, &self.tokens) {
                    tokens.note_answer(false);
                }
                self.agent.handle_news(now, id, news);
            }
            Some(Received::Token(token)) => self.agent.handle_token(now, self.token.insert(token)),
            Some(Received::NewRoute) => self.sockets.follow_routes(),
            None => {}
        }
    }

    fn snapshot(&self, now: Now) -> Snapshot {
        let (mut status, Standing { registration_expires_s, authorised }) = self.agent.status(now);
        status.problems.extend(match &self.tokens {
            Some(tokens) => tokens.with_problems(self.sockets.problems()),
            None => self.sockets.problems(),
        });
        let (proxy, (alarm, alarm_refusal)) = (self.proxy.clone(), self.agent.alarm());
        let details = Details { proxy, registration_expires_s, authorised, alarm, alarm_refusal };
        Snapshot::from(status).with(TABLE, details)
    }

    fn stop(&mut self, mut now: Now, clock: Stopwatch) -> BoxFuture<'_> {
        Box::pin(async move {
            self.agent.stop(now);
            self.send(now);
            while !self.agent.is_stopped() {
                let deadline = self.agent.deadline(now);
                tokio::select! {
                    () = self.receive() => {}
                    () = clock.sleep_until(deadline) => {}
                }
                now.uptime = clock.elapsed();
                self.handle_received(now);
                self.send(now);
            }
            if let Some(tokens) = &self.tokens {
                tokens.stop().await;
            }
        })
    }

    #[cfg(feature = "tools")]
    fn take_receipts(&mut self) -> Vec<Receipt> {
        use crate::protocol::sip;
        let convert = |sip::Receipt { report, is_live, verdict, took }| {
            Receipt::of_single(report, is_live, &verdict, took)
        };
        self.agent.take_receipts().into_iter().filter_map(convert).collect()
    }
}

//! A token from an OAuth 2.0 issuer, which a task keeps fresh.

use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::timeout;
use tracing::info;
use url::Url;

use super::Token;
use super::config::OAuthConfig;
use super::grant::REFRESH_WAIT;
use super::renewer::Renewer;
use super::state::State;
use crate::support::net::{Client, Names, Redirects, Transport, Urgency};
use crate::support::system::Stopwatch;

pub(in crate::daemon) struct OAuthSource {
    state: watch::Sender<State>,
    clock: Stopwatch,
    client: Client,
    token_url: Url,
    _renewer: JoinSet<()>,
}

impl OAuthSource {
    pub fn start(config: OAuthConfig, names: &Names) -> Self {
        let (clock, state) = (Stopwatch::start(), watch::Sender::new(State::new(config.retry_max)));
        let transport = Transport {
            tls: config.tls.clone(),
            proxy: config.proxy.clone(),
            names: names.clone(),
            sends_probes: config.refresh_token_file.is_some(),
        };
        let client = Client::new(transport, Redirects::SameHost);
        let (token_url, mut task) = (config.client.token_url.clone(), JoinSet::new());
        task.spawn(Renewer::new(config, client.clone(), state.clone(), clock).run());
        Self { state, clock, client, token_url, _renewer: task }
    }

    pub fn current(&self) -> Option<Token> {
        self.state.borrow().token.clone()
    }

    /// Asks for a renewal unless `refused` is already replaced, and waits for it if it begins now.
    pub async fn renew(&self, refused: Option<&Token>, urgency: Urgency) {
        let (now, mut awaited) = (self.clock.elapsed(), None);
        self.state.send_modify(|state| {
            if state.token.as_ref() == refused && state.handle_demand(now, urgency) {
                awaited = Some(state.calls_ended + 1);
            }
        });
        if let Some(awaited) = awaited {
            self.wait_until(|state| state.calls_ended >= awaited || state.is_paused).await;
        }
    }

    pub async fn changed(&self, known: Option<&Token>) -> Token {
        self.wait_until(|state| state.token.is_some() && state.token.as_ref() != known).await;
        self.current().expect("a token is never taken away")
    }

    pub fn note_answer(&self, is_accepted: bool) {
        self.state.send_if_modified(|state| {
            state.handle_answer(is_accepted);
            false
        });
    }

    pub fn handle_new_network(&self) {
        self.client.close_idle();
        self.state.send_modify(|state| state.handle_new_network(self.clock.elapsed()));
    }

    pub fn set_paused(&self, is_paused: bool) {
        if self.state.borrow().is_paused != is_paused {
            self.state.send_modify(|state| state.is_paused = is_paused);
            match is_paused {
                true => self.state.send_modify(State::handle_link_down),
                false => self.handle_new_network(),
            }
        }
    }

    pub async fn stop(&self) {
        self.set_paused(true);
        if self.state.borrow().may_have_spent_token() {
            info!("waiting for the issuer's answer, which may hold the only valid refresh token");
            let _ = timeout(REFRESH_WAIT, self.wait_until(|it| !it.may_have_spent_token())).await;
        }
    }

    pub fn problems(&self) -> Vec<String> {
        let on_the_way = self.client.problems(&self.token_url);
        let State { issuer_problem, file_problem, disk_problem, .. } = &*self.state.borrow();
        let is_new = |it: &String| !issuer_problem.as_ref().is_some_and(|known| known.contains(it));
        let own = [issuer_problem, file_problem, disk_problem].into_iter().flatten().cloned();
        own.chain(on_the_way.into_iter().filter(is_new)).collect()
    }

    async fn wait_until(&self, holds: impl FnMut(&State) -> bool) {
        // The channel cannot close, as this is one of its senders.
        let _ = self.state.subscribe().wait_for(holds).await;
    }
}

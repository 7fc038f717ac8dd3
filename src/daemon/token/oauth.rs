//! Keeps a token from an OAuth 2.0 issuer fresh. One task makes all calls, one at a time, since an
//! issuer that sees a refresh token twice may revoke all of them.

use std::time::Duration;

use http::StatusCode;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tracing::debug;

use super::config::OAuthConfig;
use super::grant::{self, Access, Grant};
use super::saved::{Derived, SavedTokens};
use super::schedule::Schedule;
use super::{Token, Urgency, set_problem};
use crate::support::exchange;
use crate::support::net::{Client, Redirects, SecretFile};
use crate::support::system::{self, Stopwatch};

const SAVE_AGAIN_AFTER: Duration = Duration::from_secs(2);
const STOP_TIMEOUT: Duration = Duration::from_secs(2);

pub(in crate::daemon) struct OAuthSource {
    state: watch::Sender<State>,
    clock: Stopwatch,
    _renewer: JoinSet<()>,
}

struct State {
    token: Option<Token>,
    schedule: Schedule,
    is_paused: bool,
    is_calling: bool,
    calls_ended: u64,
    issuer_problem: Option<String>,
    file_problem: Option<String>,
    disk_problem: Option<String>,
}

impl OAuthSource {
    pub fn start(config: OAuthConfig) -> Self {
        let (clock, saved) = (Stopwatch::start(), SavedTokens::load(&config.saved_path));
        let state = watch::Sender::new(State {
            token: None,
            schedule: Schedule::new(config.retry_max),
            is_paused: false,
            is_calling: false,
            calls_ended: 0,
            issuer_problem: None,
            file_problem: None,
            disk_problem: None,
        });
        let mut renewer = Renewer {
            config,
            state: state.clone(),
            clock,
            saved,
            save_again_at: None,
            refresh_token: None,
            client_secret: None,
        };
        renewer.take_up_saved_token();
        let mut task = JoinSet::new();
        task.spawn(renewer.run());
        Self { state, clock, _renewer: task }
    }

    pub fn current(&self) -> Option<Token> {
        self.state.borrow().token.clone()
    }

    /// Asks for a renewal unless `refused` is already replaced, and waits for it if it begins now.
    pub async fn renew(&self, refused: Option<&Token>, urgency: Urgency) {
        let (now, mut awaited) = (self.clock.elapsed(), None);
        self.state.send_modify(|state| {
            if state.token.as_ref() == refused {
                if !state.is_calling {
                    state.schedule.handle_demand(now, urgency);
                }
                let is_soon = state.schedule.due_at() <= now || urgency == Urgency::Urgent;
                awaited = (state.is_calling || is_soon).then_some(state.calls_ended + 1);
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

    pub fn note_accepted(&self) {
        self.state.send_if_modified(|state| {
            state.schedule.handle_acceptance();
            false
        });
    }

    pub fn set_paused(&self, is_paused: bool) {
        self.state.send_if_modified(|state| {
            if state.is_paused && !is_paused {
                state.schedule.handle_link_up();
            }
            std::mem::replace(&mut state.is_paused, is_paused) != is_paused
        });
    }

    pub async fn stop(&self) {
        self.set_paused(true);
        let _ =
            tokio::time::timeout(STOP_TIMEOUT, self.wait_until(|state| !state.is_calling)).await;
    }

    pub fn problems(&self) -> Vec<String> {
        let State { issuer_problem, file_problem, disk_problem, .. } = &*self.state.borrow();
        [issuer_problem, file_problem, disk_problem].into_iter().flatten().cloned().collect()
    }

    async fn wait_until(&self, holds: impl FnMut(&State) -> bool) {
        // The channel cannot close, as this is one of its senders.
        let _ = self.state.subscribe().wait_for(holds).await;
    }
}

struct Renewer {
    config: OAuthConfig,
    state: watch::Sender<State>,
    clock: Stopwatch,
    saved: SavedTokens,
    save_again_at: Option<Duration>,
    // What the operator's files held when they could last be read.
    refresh_token: Option<String>,
    client_secret: Option<String>,
}

impl Renewer {
    /// The last run's token serves until the issuer gives another, which may be never.
    fn take_up_saved_token(&mut self) {
        self.read_files();
        let saved = self.saved.access.as_ref().and_then(|it| it.token_if_from(&self.identity()));
        let token = saved.filter(|token| grant::is_token(token)).map(Token::from);
        self.state.send_modify(|state| state.token = token);
    }

    async fn run(mut self) {
        let mut changes = self.state.subscribe();
        loop {
            let due_at = {
                let state = changes.borrow_and_update();
                (!state.is_paused).then(|| state.schedule.due_at())
            };
            tokio::select! {
                biased;
                _ = changes.changed() => {}
                () = self.clock.sleep_until(self.save_again_at) => self.save(),
                () = self.clock.sleep_until(due_at) => self.renew().await,
            }
        }
    }

    async fn renew(&mut self) {
        self.read_files();
        self.state.send_modify(|state| {
            state.is_calling = true;
            state.schedule.handle_call(self.clock.elapsed());
        });
        let (access, retry_after) = self.call_issuer().await;
        let issuer = self.config.client.token_url.origin().ascii_serialization();
        self.state.send_modify(|state| {
            (state.is_calling, state.calls_ended) = (false, state.calls_ended + 1);
            let problem = match access {
                Ok(Access { token, lifetime }) => {
                    debug!(?lifetime, "a new token from {issuer}");
                    state.token = Some(token);
                    state.schedule.handle_token(lifetime);
                    None
                }
                Err(reason) => {
                    let jitter = f64::from(system::entropy::<1>()[0]) / 255.0;
                    state.schedule.handle_failure(self.clock.elapsed(), retry_after, jitter);
                    Some(format!("no new token from the issuer {issuer}: {reason}"))
                }
            };
            set_problem(&mut state.issuer_problem, problem);
        });
    }

    /// Saves what the issuer gives before anybody can use it. Also gives its `Retry-After`.
    async fn call_issuer(&mut self) -> (Result<Access, String>, Option<Duration>) {
        let OAuthConfig { tls, proxy, client, .. } = &self.config;
        let refresh_token = self.refresh_token.as_deref().map(|given| {
            self.saved.refresh.as_ref().and_then(|it| it.token_if_from(given)).unwrap_or(given)
        });
        let grant = Grant { client, refresh_token, client_secret: self.client_secret.as_deref() };
        // A new connection each time: on a dead one, nobody knows if the refresh token was spent.
        let http = Client::through(proxy.clone(), tls.clone(), Redirects::SameHost);
        let response = match http.send(grant.call()).await {
            Ok(response) => response,
            Err(error) => return (Err(error.to_string()), None),
        };
        let answer = grant.read(&response);
        if let Some((given, new)) = self.refresh_token.as_ref().zip(answer.refresh_token.as_ref()) {
            self.saved.refresh = Some(Derived::new(given, new));
        }
        if let Ok(access) = &answer.access {
            self.saved.access = Some(Derived::new(&self.identity(), &access.token));
        }
        if answer.access.is_ok() || answer.refresh_token.is_some() {
            self.save();
        }
        let is_busy = [StatusCode::TOO_MANY_REQUESTS, StatusCode::SERVICE_UNAVAILABLE]
            .contains(&response.status());
        let retry_after = exchange::retry_after(response.headers(), system::time());
        (answer.access, retry_after.filter(|_| is_busy))
    }

    /// If the disk fails, the tokens are used from memory: the old ones are spent, and a device
    /// that fell silent would be worse than one that needs a new token after a restart.
    fn save(&mut self) {
        let path = &self.config.saved_path;
        let problem = self.saved.save(path).err().map(|error| {
            let path = path.display();
            format!("the issuer's tokens cannot be saved, and a restart would lose them: {path}: {error}")
        });
        self.save_again_at = problem.is_some().then(|| self.clock.elapsed() + SAVE_AGAIN_AFTER);
        self.state.send_modify(|state| set_problem(&mut state.disk_problem, problem));
    }

    fn read_files(&mut self) {
        let read = |file: &Option<SecretFile>, last: &mut Option<String>| {
            file.as_ref()?.read().map(|secret| *last = Some(secret)).err()
        };
        let fault = read(&self.config.refresh_token_file, &mut self.refresh_token)
            .or(read(&self.config.client_secret_file, &mut self.client_secret));
        let problem = fault.map(|error| format!("a secret cannot be read again: {error}"));
        self.state.send_modify(|state| set_problem(&mut state.file_problem, problem));
    }

    /// If any of this changes, the last access token may be somebody else's.
    fn identity(&self) -> String {
        let client = &self.config.client;
        serde_json::json!([client.token_url.as_str(), client.id, client.scope, self.refresh_token])
            .to_string()
    }
}

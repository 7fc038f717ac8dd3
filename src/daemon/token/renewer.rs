//! The task that calls the issuer, and saves what it gives.
//!
//! A call has two stages. While it connects it has spent nothing, and others may race it. The first
//! to be connected sends its request.

use std::future::poll_fn;
use std::net::SocketAddr;
use std::pin::pin;
use std::task::Poll;
use std::time::Duration;

use futures_util::future::BoxFuture;
use futures_util::{FutureExt, StreamExt, stream};
use http::StatusCode;
use tokio::sync::watch;
use tracing::debug;

use super::config::OAuthConfig;
use super::grant::{self, Access, Grant};
use super::saved::{Derived, SavedTokens};
use super::state::{Calling, State};
use super::{Token, set_problem};
use crate::daemon::path_watch::PathWatch;
use crate::support::exchange::{self, Call, CallError, CallId, Outcome, Response};
use crate::support::net::{Client, Connection, Fault, Reuse, SecretFile, Urgency};
use crate::support::system::{self, Stopwatch};

const SAVE_AGAIN_AFTER: Duration = Duration::from_secs(2);
/// On a dead connection, nobody knows if the refresh token was spent. So one is used again only
/// while an alert's tries keep the calls coming.
const CONNECTION_LIFE: Duration = Duration::from_secs(6);
/// While calls are rare because they do not help, the operator's files are read this often.
const READ_FILES_EVERY: Duration = Duration::from_secs(5);
/// A call that has had no answer for this long is a problem already.
const SLOW_CALL: Duration = Duration::from_secs(3);
/// In each stage.
const MAX_CALLS: usize = 4;
const CHECK: &str = "check that the issuer runs, and that token-url leads to it";

/// What the operator's files held when they could last be read.
#[derive(Clone, Default, PartialEq)]
struct Secrets {
    refresh_token: Option<String>,
    client_secret: Option<String>,
}

/// A call whose request has left.
struct Sent {
    answer: BoxFuture<'static, Outcome>,
    peer: SocketAddr,
    given: Secrets,
    /// The one in the request: the operator's, or the issuer's latest successor to it.
    refresh_token: Option<String>,
}

pub(super) struct Renewer {
    config: OAuthConfig,
    client: Client,
    state: watch::Sender<State>,
    clock: Stopwatch,
    given: Secrets,
    saved: SavedTokens,
    // Oldest first.
    connecting: Vec<BoxFuture<'static, Result<Connection, CallError>>>,
    sent: Vec<Sent>,
    save_again_at: Option<Duration>,
    close_at: Option<Duration>,
    slow_at: Option<Duration>,
    files_read_at: Duration,
}

impl Renewer {
    /// The last run's token serves until the issuer gives another, which may be never.
    pub fn new(
        config: OAuthConfig,
        client: Client,
        state: watch::Sender<State>,
        clock: Stopwatch,
    ) -> Self {
        let mut renewer = Self {
            saved: SavedTokens::load(&config.saved_path),
            config,
            client,
            state,
            clock,
            given: Secrets::default(),
            connecting: Vec::new(),
            sent: Vec::new(),
            save_again_at: None,
            close_at: None,
            slow_at: None,
            files_read_at: Duration::ZERO,
        };
        renewer.read_files();
        let identity = renewer.identity(&renewer.given);
        let saved = renewer.saved.access.as_ref().and_then(|it| it.token_if_from(&identity));
        let token = saved.filter(|token| grant::is_token(token)).map(Token::from);
        renewer.state.send_modify(|state| state.token = token);
        renewer
    }

    pub async fn run(mut self) {
        let (mut changes, clock) = (self.state.subscribe(), self.clock);
        // As a stream, the watch keeps its timers while the other branches end the wait.
        let watch = PathWatch::new([self.config.saved_path.clone()]);
        let mut saved_file =
            pin!(stream::unfold(
                watch,
                |mut watch| async move { Some((watch.changed().await, watch)) }
            ));
        loop {
            let (call_at, read_at) = {
                let state = changes.borrow_and_update();
                let read_at = self.files_read_at + READ_FILES_EVERY;
                (state.next_call_at(), state.schedule.is_futile().then_some(read_at))
            };
            tokio::select! {
                biased;
                _ = changes.changed() => {}
                (place, outcome) = first_ended(&mut self.sent, |sent| &mut sent.answer) => {
                    self.take_outcome(place, outcome);
                }
                (place, connection) = first_ended(&mut self.connecting, |it| it) => {
                    drop(self.connecting.remove(place));
                    match connection {
                        Ok(connection) => self.send(connection),
                        Err(error) => self.fail(describe(&error), None),
                    }
                }
                () = clock.sleep_until(self.save_again_at) => self.save(),
                _ = saved_file.next() => self.check_saved_file(),
                () = clock.sleep_until(self.close_at) => {
                    self.close_at = None;
                    self.client.close_idle();
                }
                () = clock.sleep_until(self.slow_at) => self.report_slow_call(),
                () = clock.sleep_until(read_at) => self.read_files(),
                () = clock.sleep_until(call_at) => self.connect(),
            }
        }
    }

    fn connect(&mut self) {
        let (now, mut urgency) = (self.clock.elapsed(), Urgency::Normal);
        self.state.send_modify(|state| {
            state.schedule.handle_call(now);
            (urgency, state.urgency, state.another_at) = (state.urgency, Urgency::Normal, None);
        });
        let (url, client) = (self.config.client.token_url.clone(), self.client.clone());
        self.sent.iter().for_each(|it| client.host(&url).note_fault(it.peer, Fault::Late));
        let call = Call::new(CallId(0), http::Method::POST, url, self.config.client.timeout);
        let reuse = match urgency {
            Urgency::Normal => Reuse::Trusted,
            Urgency::Urgent => Reuse::FirstTry { opens_spare: false },
        };
        push(&mut self.connecting, async move { client.connect(&call, reuse).await }.boxed());
        self.slow_at.get_or_insert(now + SLOW_CALL);
        self.publish_calls();
    }

    fn send(&mut self, connection: Connection) {
        self.connecting.clear();
        if self.state.borrow().is_paused {
            return self.publish_calls();
        }
        self.read_files();
        let (given, client, peer) = (self.given.clone(), self.client.clone(), connection.peer);
        let refresh_token = given.refresh_token.as_deref().map(|given| {
            self.saved
                .refresh
                .as_ref()
                .and_then(|it| it.token_if_from(given))
                .unwrap_or(given)
                .into()
        });
        let call = self.grant(&given, &refresh_token).call();
        let answer = async move {
            let orphaned = connection.orphaned();
            tokio::select! {
                biased;
                outcome = client.send_on(connection, call, Reuse::Trusted) => outcome,
                () = orphaned => Err(CallError::Failed("the device's address has changed".into())),
            }
        };
        self.state.send_modify(|state| {
            if refresh_token.is_some() {
                state.calling = Calling::Refreshing { has_link_worked: false };
                state.another_at = None;
            }
        });
        push(&mut self.sent, Sent { answer: answer.boxed(), peer, given, refresh_token });
    }

    /// Saves what the issuer gives before anybody can use it.
    fn take_outcome(&mut self, place: usize, outcome: Outcome) {
        let Sent { given, refresh_token, .. } = self.sent.remove(place);
        self.close_at = Some(self.clock.elapsed() + CONNECTION_LIFE);
        if place == self.sent.len() && !self.sent.is_empty() && refresh_token.is_some() {
            // What is left is an earlier call, which was given a successor for having been cut off.
            self.state.send_modify(|state| state.calling = Calling::CutOff);
        }
        let response = match outcome {
            Ok(response) => response,
            Err(error) => return self.fail(describe(&error), None),
        };
        let answer = self.grant(&given, &refresh_token).read(&response);
        if let Some((given, new)) = given.refresh_token.as_ref().zip(answer.refresh_token.as_ref())
        {
            self.saved.refresh = Some(Derived::new(given, new));
        }
        if let Ok(access) = &answer.access {
            self.saved.access = Some(Derived::new(&self.identity(&given), &access.token));
        }
        if answer.access.is_ok() || answer.refresh_token.is_some() {
            self.save();
            // A later answer to an earlier call could only bring older tokens.
            self.sent.drain(..place);
            self.connecting.clear();
        }
        match answer.access {
            Ok(access) => self.succeed(access),
            Err(reason) => self.fail(reason, Some(&response)),
        }
    }

    fn succeed(&mut self, Access { token, lifetime, refresh_lifetime }: Access) {
        debug!(?lifetime, "a new token from {}", self.issuer());
        self.end_call(None, |state| {
            (state.token, state.another_at, state.urgency) = (Some(token), None, Urgency::Normal);
            state.schedule.handle_token(lifetime);
            refresh_lifetime.inspect(|it| state.schedule.handle_refresh_lifetime(*it));
        });
    }

    fn fail(&mut self, reason: String, answer: Option<&Response>) {
        let (now, status) = (self.clock.elapsed(), answer.map(Response::status));
        let is_busy =
            matches!(status, Some(StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE));
        let retry_after = answer
            .filter(|_| is_busy)
            .and_then(|it| exchange::retry_after(it.headers(), system::time()));
        let jitter = f64::from(system::entropy::<1>()[0]) / 255.0;
        let problem = format!("no new token from the issuer {}: {reason}", self.issuer());
        self.end_call(Some(problem), |state| {
            state.schedule.handle_failure(now, retry_after, jitter);
            if !is_busy && status.is_some_and(|status| status.is_client_error()) {
                state.schedule.handle_final_refusal();
            }
            // The call that an alert was to have beside this one is still wanted.
            if state.another_at.is_some() {
                state.schedule.handle_demand(now, Urgency::Urgent);
            }
        });
    }

    fn end_call(&mut self, problem: Option<String>, change: impl FnOnce(&mut State)) {
        self.state.send_modify(|state| {
            state.calls_ended += 1;
            change(state);
            set_problem(&mut state.issuer_problem, problem);
        });
        self.publish_calls();
    }

    fn publish_calls(&mut self) {
        let is_refreshing = self.sent.iter().any(|sent| sent.refresh_token.is_some());
        let is_idle = self.sent.is_empty() && self.connecting.is_empty();
        self.slow_at.take_if(|_| is_idle);
        self.state.send_modify(|state| match (is_refreshing, is_idle) {
            (true, _) => {}
            (false, false) => state.calling = Calling::Repeatable,
            (false, true) => (state.calling, state.another_at) = (Calling::No, None),
        });
    }

    fn report_slow_call(&mut self) {
        self.slow_at = None;
        let problem =
            format!("no new token from the issuer {}: no answer so far; {CHECK}", self.issuer());
        self.state.send_modify(|state| {
            if state.issuer_problem.is_none() {
                set_problem(&mut state.issuer_problem, Some(problem));
            }
        });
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

    /// The file may hold the only valid refresh token. So one that is deleted is written again, and one
    /// on a disk that is mounted late is taken up, unless the issuer has given newer tokens by then.
    fn check_saved_file(&mut self) {
        let has_tokens = |saved: &SavedTokens| saved.refresh.is_some() || saved.access.is_some();
        if has_tokens(&self.saved) && !self.config.saved_path.exists() {
            self.save();
        } else if !has_tokens(&self.saved) {
            self.saved = SavedTokens::load(&self.config.saved_path);
            if has_tokens(&self.saved) {
                self.state.send_modify(|state| state.schedule.begin_anew(self.clock.elapsed()));
            }
        }
    }

    fn read_files(&mut self) {
        let read = |file: &Option<SecretFile>, last: &mut Option<String>| {
            file.as_ref()?.read().map(|secret| *last = Some(secret)).err()
        };
        let (now, before) = (self.clock.elapsed(), self.given.clone());
        let fault = read(&self.config.refresh_token_file, &mut self.given.refresh_token)
            .or(read(&self.config.client_secret_file, &mut self.given.client_secret));
        let problem = fault.map(|error| format!("a secret cannot be read again: {error}"));
        self.files_read_at = now;
        self.state.send_modify(|state| {
            set_problem(&mut state.file_problem, problem);
            if self.given != before {
                state.schedule.begin_anew(now);
            }
        });
    }

    fn grant<'a>(&'a self, given: &'a Secrets, refresh_token: &'a Option<String>) -> Grant<'a> {
        Grant {
            client: &self.config.client,
            refresh_token: refresh_token.as_deref(),
            client_secret: given.client_secret.as_deref(),
        }
    }

    /// If any of this changes, the last access token may be somebody else's, or for another server.
    fn identity(&self, given: &Secrets) -> String {
        let client = &self.config.client;
        let who = serde_json::json!([
            client.token_url.as_str(),
            client.id,
            client.scope,
            given.refresh_token
        ]);
        client
            .target
            .iter()
            .fold(who.to_string(), |text, (key, value)| format!("{text}\n{key}={value}"))
    }

    fn issuer(&self) -> String {
        self.config.client.token_url.origin().ascii_serialization()
    }
}

/// Where there are too many, the oldest stays, as the link may only be slow.
fn push<T>(calls: &mut Vec<T>, call: T) {
    if calls.len() >= MAX_CALLS {
        calls.remove(1);
    }
    calls.push(call);
}

/// The place and the result of the first call to end, which the caller must then remove.
async fn first_ended<C, T>(
    calls: &mut [C],
    future_of: impl Fn(&mut C) -> &mut BoxFuture<'static, T>,
) -> (usize, T) {
    poll_fn(|context| {
        let polled = calls.iter_mut().map(|call| future_of(call).poll_unpin(context));
        let ended = polled
            .enumerate()
            .map(|(place, it)| it.map(|result| (place, result)))
            .find(Poll::is_ready);
        ended.unwrap_or(Poll::Pending)
    })
    .await
}

/// Adds a remedy, unless the error has its own.
fn describe(error: &CallError) -> String {
    match error.to_string() {
        reason if reason.contains("; ") => reason,
        reason => format!("{reason}; {CHECK}"),
    }
}

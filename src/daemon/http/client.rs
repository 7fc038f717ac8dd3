//! Sends the agent's calls to its server, with the current Bearer token.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use http::StatusCode;
use http::header::AUTHORIZATION;
use rustls::ClientConfig;
use serde_json::{Value, json};
use tokio::sync::watch;
use tokio::time::timeout;
use url::Url;

use crate::daemon::token::{Token, TokenSource};
use crate::protocol::http::Secret;
use crate::support::exchange::{self, Call, CallError, CallId, Outcome, Response};
use crate::support::net::{
    self, Client, Host, HttpVersion, Proxy, Redirects, Reloading, Reuse, Transport, Urgency,
};
use crate::support::system::Stopwatch;

/// The token of the first repeat may have been on its way already when all were revoked.
const MAX_REPEATS: u32 = 2;
/// A 403 mostly means that the server has forgotten the registration. But a gateway may answer a
/// dead token so, and then the new registration gets one too.
const FORBIDDEN_BEFORE_RENEWAL: u32 = 3;
/// The tries that have waited for a token go this far apart, so that the first can be the only one.
const REPEATED_TRY_SPACING: Duration = Duration::from_millis(500);

pub(super) struct AuthenticatedClient {
    sender: Arc<Sender>,
    /// The token that the latest call began with.
    last_token: Option<Token>,
    /// The tries of alerts that are under way. Dropping its sender withdraws one.
    tries: BTreeMap<CallId, watch::Sender<()>>,
    /// On a slow link, a spare connection would be in an alert's way.
    pub is_link_slow: bool,
}

/// What the calls in flight share.
struct Sender {
    client: Client,
    tls: Reloading<ClientConfig>,
    tokens: TokenSource,
    /// What a server may quote, besides the token.
    secrets: Vec<String>,
    clock: Stopwatch,
    refusals: Mutex<Refusals>,
}

/// What has happened since the server last accepted a call.
#[derive(Default)]
struct Refusals {
    forbidden: u32,
    /// The one token that the 403s are put down to.
    blamed: Option<Token>,
    next_repeated_try_at: Duration,
}

impl AuthenticatedClient {
    pub fn new(
        version: HttpVersion,
        transport: Transport,
        tokens: TokenSource,
        secret: Option<&Secret>,
    ) -> Self {
        let secrets = transport.proxy.iter().flat_map(Proxy::secrets);
        let sender = Sender {
            secrets: secrets.chain(secret.map(|it| it.as_str().into())).collect(),
            tls: transport.tls.clone(),
            client: Client::speaking(version, transport, Redirects::Anywhere),
            tokens,
            clock: Stopwatch::start(),
            refusals: Mutex::default(),
        };
        let last_token = sender.tokens.current();
        Self { sender: sender.into(), last_token, tries: BTreeMap::new(), is_link_slow: false }
    }

    pub fn tokens(&self) -> &TokenSource {
        &self.sender.tokens
    }

    /// The first hop on the way to `server`.
    pub fn host(&self, server: &Url) -> Host {
        self.sender.client.host(server)
    }

    pub fn problems(&self, server: &Url) -> Vec<String> {
        self.tokens().with_problems(self.sender.client.problems(server))
    }

    /// Connections may have died with the old network.
    pub fn handle_new_network(&self) {
        self.sender.client.close_idle();
        self.tokens().handle_new_network();
    }

    /// Waits for a token that no call has begun with.
    pub async fn token_changed(&mut self) {
        self.last_token = Some(self.sender.tokens.changed(self.last_token.as_ref()).await);
    }

    /// The other tries end with [`CallError::Timeout`], and send nothing more. One whose request
    /// has left still waits for its answer, so that its connection can be used again.
    pub fn retain_tries(&mut self, is_wanted: impl Fn(CallId) -> bool) {
        self.tries.retain(|id, interest| !interest.is_closed() && is_wanted(*id));
    }

    pub fn send(&mut self, call: Call) -> impl Future<Output = Outcome> + use<> {
        self.last_token = self.sender.tokens.current();
        let interest = call.is_alert.then(|| self.tries.entry(call.id).or_default().subscribe());
        let reuse = match Reuse::of(&call) {
            Reuse::FirstTry { .. } => Reuse::FirstTry { opens_spare: !self.is_link_slow },
            reuse => reuse,
        };
        let sending =
            Sending { sender: self.sender.clone(), call, clock: Stopwatch::start(), interest };
        sending.run(reuse, self.last_token.clone())
    }
}

/// One call in flight.
struct Sending {
    sender: Arc<Sender>,
    call: Call,
    clock: Stopwatch,
    /// Closes when the call is withdrawn.
    interest: Option<watch::Receiver<()>>,
}

impl Sending {
    /// If the token is refused, the call is repeated with a new one, within its own timeout. The
    /// agent then never hears of the refusal, and so a token's end costs no live report.
    async fn run(self, mut reuse: Reuse, token: Option<Token>) -> Outcome {
        let Sender { client, tokens, .. } = &*self.sender;
        let mut token = match token {
            Some(token) => token,
            None => self.replace(None).await.ok_or_else(|| self.sender.no_token())?,
        };
        let mut repeats = 0..MAX_REPEATS;
        loop {
            let mut call = Call { timeout: self.time_left(), ..self.call.clone() };
            let connection = self.while_wanted(client.connect(&call, reuse)).await;
            let connection = connection.unwrap_or(Err(CallError::Timeout))?;
            // A renewal may have ended during the handshake.
            token = tokens.renewed().unwrap_or(token);
            call.timeout = self.time_left();
            call.headers.insert(AUTHORIZATION, net::bearer(&token));
            let response = client.send_on(connection, call, reuse).await?;
            if self.sender.blames_token(response.status(), &token)
                && repeats.next().is_some()
                && let Some(new) = self.replace(Some(&token)).await
            {
                token = new;
                reuse = match reuse.urgency() {
                    Urgency::Normal => Reuse::Trusted,
                    Urgency::Urgent => Reuse::FirstTry { opens_spare: false },
                };
            } else if response.status().is_success() {
                return Ok(response);
            } else {
                return Ok(self.sender.explain(&self.call.url, response, &token));
            }
        }
    }

    async fn replace(&self, refused: Option<&Token>) -> Option<Token> {
        let (sender, urgency) = (&self.sender, Reuse::of(&self.call).urgency());
        let replaced = async {
            let token = sender.tokens.replace(refused, urgency).await?;
            if urgency == Urgency::Urgent {
                sender.clock.sleep_until(Some(sender.take_turn())).await;
            }
            Some(token)
        };
        self.while_wanted(timeout(self.time_left(), replaced)).await?.ok()?
    }

    /// `None` if the call is withdrawn.
    async fn while_wanted<T>(&self, step: impl Future<Output = T>) -> Option<T> {
        let withdrawn = async {
            match self.interest.clone() {
                Some(mut interest) => drop(interest.changed().await),
                None => std::future::pending().await,
            }
        };
        tokio::select! {
            biased;
            () = withdrawn => None,
            done = step => Some(done),
        }
    }

    fn time_left(&self) -> Duration {
        self.call.timeout.saturating_sub(self.clock.elapsed())
    }
}

impl Sender {
    /// Takes note of an answer, and says whether another token might get a better one.
    fn blames_token(&self, status: StatusCode, token: &Token) -> bool {
        self.tokens.note_answer(status.is_success());
        let mut refusals = self.refusals();
        if status.is_success() {
            (refusals.forbidden, refusals.blamed) = (0, None);
        } else if status == StatusCode::FORBIDDEN {
            refusals.forbidden = refusals.forbidden.saturating_add(1);
            return refusals.forbidden >= FORBIDDEN_BEFORE_RENEWAL
                && refusals.blamed.get_or_insert_with(|| token.clone()) == token;
        }
        status == StatusCode::UNAUTHORIZED
    }

    /// When a try may go that has waited for a token.
    fn take_turn(&self) -> Duration {
        let next = &mut self.refusals().next_repeated_try_at;
        let turn = self.clock.elapsed().max(*next);
        *next = turn + REPEATED_TRY_SPACING;
        turn
    }

    fn no_token(&self) -> CallError {
        let problem = self.tokens.problems().into_iter().next();
        CallError::Failed(problem.unwrap_or_else(|| "the issuer has yet to give a token".into()))
    }

    /// The text of a refusal reaches the log and the status. So it gets the cause where that is known
    /// here, and loses the request's secrets, which a server may quote.
    fn explain(&self, url: &Url, mut refusal: Response, token: &str) -> Response {
        let details: Value = exchange::read_answer(&refusal).unwrap_or_default();
        let elsewhere =
            net::redirect_target(url, &refusal).filter(|to| to.origin() != url.origin());
        let cause = match elsewhere {
            Some(to) => Some(format!(
                "a redirect to {}, which gets no token; if that is the server, put it into \
                 server.api-root",
                to.origin().ascii_serialization()
            )),
            // A front end may finish the handshake, and refuse the certificate only in its answer.
            None if url.scheme() == "https" && refusal.status().is_client_error() => {
                self.tls.expiry().filter(|_| details["detail"].is_null())
            }
            None => None,
        };
        let secrets = || [token].into_iter().chain(self.secrets.iter().map(String::as_str));
        let blank = |text: Option<&str>| Some(net::without_secrets(text?, secrets()));
        let blanked = json!({
            "title": blank(details["title"].as_str()),
            "detail": blank(cause.as_deref().or(details["detail"].as_str())),
        });
        refusal.headers_mut().remove(http::header::CONTENT_ENCODING);
        *refusal.body_mut() = blanked.to_string().into();
        refusal
    }

    fn refusals(&self) -> MutexGuard<'_, Refusals> {
        self.refusals.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

//! Sends the agent's calls to its server, with the current Bearer token.

use http::StatusCode;
use http::header::AUTHORIZATION;
use rustls::ClientConfig;
use serde_json::{Value, json};
use tokio::time::timeout;

use crate::daemon::token::{Token, TokenSource, Urgency};
use crate::protocol::http::Secret;
use crate::support::exchange::{self, Call, CallError, Outcome, Response};
use crate::support::net::{self, Client, Proxy, Redirects};
use crate::support::system::Stopwatch;

/// The token of the first repeat may have been on its way already when all were revoked.
const MAX_REPEATS: u32 = 2;

pub(super) struct AuthenticatedClient {
    tls: ClientConfig,
    proxy: Option<Proxy>,
    sender: Sender,
    /// The token that the latest call began with.
    last_token: Option<Token>,
}

/// What a call in flight needs.
#[derive(Clone)]
struct Sender {
    client: Client,
    tokens: TokenSource,
    /// What a server may quote, besides the token.
    secrets: std::sync::Arc<[String]>,
}

impl AuthenticatedClient {
    pub fn new(
        tls: ClientConfig,
        proxy: Option<Proxy>,
        tokens: TokenSource,
        secret: Option<&Secret>,
    ) -> Self {
        let client = Client::through(proxy.clone(), tls.clone(), Redirects::Anywhere);
        let secrets = proxy
            .iter()
            .flat_map(Proxy::secrets)
            .chain(secret.map(|it| it.as_str().into()))
            .collect();
        Self {
            tls,
            proxy,
            last_token: tokens.current(),
            sender: Sender { client, tokens, secrets },
        }
    }

    pub fn tokens(&self) -> &TokenSource {
        &self.sender.tokens
    }

    /// Idle connections may have died with an old network, and each would cost a timeout to find out.
    pub fn drop_connections(&mut self) {
        self.sender.client =
            Client::through(self.proxy.clone(), self.tls.clone(), Redirects::Anywhere);
    }

    /// Waits for a token that no call has begun with.
    pub async fn token_changed(&mut self) {
        self.last_token = Some(self.sender.tokens.changed(self.last_token.as_ref()).await);
    }

    pub fn send(&mut self, call: Call) -> impl Future<Output = Outcome> + use<> {
        if call.needs_new_connection {
            self.drop_connections();
        }
        self.last_token = self.sender.tokens.current();
        self.sender.clone().send(call, self.last_token.clone())
    }
}

impl Sender {
    /// After a 401 the call is repeated with a new token, within its own timeout. The agent
    /// then never hears of the 401, and so a token's end costs no live report.
    async fn send(self, call: Call, token: Option<Token>) -> Outcome {
        // Every try of an alert asks for a new connection, and few other calls do.
        let urgency = if call.needs_new_connection { Urgency::Urgent } else { Urgency::Normal };
        let clock = Stopwatch::start();
        let time_left = || call.timeout.saturating_sub(clock.elapsed());
        let replace = async |refused: Option<&Token>| {
            timeout(time_left(), self.tokens.replace(refused, urgency)).await.ok().flatten()
        };
        let mut token = match token {
            Some(token) => token,
            None => replace(None).await.ok_or_else(|| self.no_token())?,
        };
        let mut repeats = 0..MAX_REPEATS;
        loop {
            let response =
                self.send_with(Call { timeout: time_left(), ..call.clone() }, &token).await?;
            if response.status() == StatusCode::UNAUTHORIZED
                && repeats.next().is_some()
                && let Some(new) = replace(Some(&token)).await
            {
                token = new;
            } else {
                return Ok(response);
            }
        }
    }

    async fn send_with(&self, mut call: Call, token: &str) -> Outcome {
        call.headers.insert(AUTHORIZATION, net::bearer(token));
        let response = self.client.send(call).await?;
        if response.status().is_success() {
            self.tokens.note_accepted();
            return Ok(response);
        }
        Ok(self.without_secrets(response, token))
    }

    fn no_token(&self) -> CallError {
        let problem = self.tokens.problems().into_iter().next();
        CallError::Failed(problem.unwrap_or_else(|| "the issuer has yet to give a token".into()))
    }

    /// The text of an error response reaches the log and the status, and a server may quote the
    /// request's secrets in it.
    fn without_secrets(&self, mut response: Response, token: &str) -> Response {
        let details: Value = exchange::read_answer(&response).unwrap_or_default();
        let secrets = || [token].into_iter().chain(self.secrets.iter().map(String::as_str));
        let blank = |member: &str| Some(net::without_secrets(details[member].as_str()?, secrets()));
        let blanked = json!({ "title": blank("title"), "detail": blank("detail") });
        response.headers_mut().remove(http::header::CONTENT_ENCODING);
        *response.body_mut() = blanked.to_string().into();
        response
    }
}

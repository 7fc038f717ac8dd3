//! Sends the agent's calls to its server, with the current Bearer token.

use http::header::AUTHORIZATION;
use rustls::ClientConfig;
use serde_json::{Value, json};
use tracing::warn;

use crate::protocol::http::Secret;
use crate::support::exchange::{self, Call, CallError, Outcome, Response};
use crate::support::net::{self, Client, Redirects, TokenFile};

/// Blanking a shorter token would only garble the words that happen to hold it.
const SHORTEST_SECRET: usize = 6;

pub(super) struct AuthenticatedClient {
    tls: ClientConfig,
    client: Client,
    secret: Secret,
    token_file: TokenFile,
    /// The last token that could be read. A file that is being replaced may be empty for an
    /// instant.
    token: Option<String>,
    /// Why the token's file cannot be read just now.
    pub problem: Option<String>,
}

impl AuthenticatedClient {
    pub fn new(tls: ClientConfig, token_file: TokenFile, secret: Secret) -> Self {
        let client = Client::new(tls.clone(), Redirects::Anywhere);
        Self { tls, client, secret, token: token_file.read().ok(), token_file, problem: None }
    }

    /// Idle connections may have died with an old network, and each would cost a timeout to find out.
    pub fn drop_connections(&mut self) {
        self.client = Client::new(self.tls.clone(), Redirects::Anywhere);
    }

    pub fn send(&mut self, mut call: Call) -> impl Future<Output = Outcome> + use<> {
        self.read_token();
        if call.needs_new_connection {
            self.drop_connections();
        }
        let (client, secret) = (self.client.clone(), self.secret.clone());
        let token = self.token.clone().ok_or_else(|| self.problem.clone().unwrap_or_default());
        async move {
            let token = token.map_err(CallError::Failed)?;
            call.headers.insert(AUTHORIZATION, net::bearer(&token));
            Ok(without_secrets(client.send(call).await?, &[&token, secret.as_str()]))
        }
    }

    fn read_token(&mut self) {
        let read = self.token_file.read().map(|token| self.token = Some(token));
        let problem = read.err().map(|error| format!("the token cannot be read again: {error}"));
        if let Some(problem) = problem.as_ref().filter(|_| problem != self.problem) {
            warn!("{problem}");
        }
        self.problem = problem;
    }
}

/// The text of an error response reaches the log and the status, and a server may quote the
/// request's secrets in it.
fn without_secrets(mut response: Response, secrets: &[&str]) -> Response {
    if response.status().is_success() {
        return response;
    }
    let details: Value = exchange::read_answer(&response).unwrap_or_default();
    let secrets = || secrets.iter().filter(|secret| secret.len() >= SHORTEST_SECRET);
    let blank = |member: &str| {
        let text = details.get(member)?.as_str()?.to_owned();
        Some(secrets().fold(text, |text, secret| text.replace(secret, "[secret]")))
    };
    let blanked = json!({ "title": blank("title"), "detail": blank("detail") });
    response.headers_mut().remove(http::header::CONTENT_ENCODING);
    *response.body_mut() = blanked.to_string().into();
    response
}

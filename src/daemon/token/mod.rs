//! Where the agent's Bearer token comes from: a file, or an OAuth 2.0 issuer. Nothing here knows
//! the protocol that carries the token.

mod config;
mod file;
mod grant;
mod oauth;
mod renewer;
mod saved;
mod schedule;
mod state;

use std::path::Path;
use std::sync::Arc;

pub(super) use config::{Inherited, OAuthConfig, OAuthKeys};
use file::FileSource;
use oauth::OAuthSource;

use super::tls_clock::TlsClock;
use crate::support::file::{FileError, TextFile};
use crate::support::net::{Names, TokenFile, Urgency};

/// Printable ASCII with no spaces, so it fits any header.
pub(super) type Token = Arc<str>;

#[derive(Clone)]
pub(super) enum TokenConfig {
    File(TokenFile),
    OAuth(Box<OAuthConfig>),
}

impl TokenConfig {
    /// From the key `token-file` or from `[oauth]`. `None` if there is neither.
    pub fn load(
        file: &TextFile,
        token_file: Option<&Path>,
        oauth: Option<&OAuthKeys>,
        inherited: &Inherited,
    ) -> Result<Option<Self>, FileError> {
        let key = format!("{}.token-file", inherited.table);
        match (token_file, oauth) {
            (Some(path), None) => {
                let token = TokenFile::new(&file.resolve(path));
                token.read().map_err(|error| file.fault(&key, error))?;
                Ok(Some(Self::File(token)))
            }
            (None, Some(oauth)) => Ok(Some(Self::OAuth(oauth.load(file, inherited)?.into()))),
            (Some(_), Some(_)) => Err(file.fault(&key, "[oauth] takes its place; keep only one")),
            (None, None) => Ok(None),
        }
    }

    pub fn judge_certificates_by(&self, clock: &Arc<TlsClock>) {
        if let Self::OAuth(oauth) = self {
            oauth.tls.judge_by(clock.clone());
        }
    }
}

/// Clones share their token.
#[derive(Clone)]
pub(super) enum TokenSource {
    File(Arc<FileSource>),
    OAuth(Arc<OAuthSource>),
}

impl TokenSource {
    /// The caller holds the store's lock, which also guards the saved tokens.
    pub fn start(config: TokenConfig, names: &Names) -> Self {
        match config {
            TokenConfig::File(file) => Self::File(FileSource::new(file).into()),
            TokenConfig::OAuth(config) => Self::OAuth(OAuthSource::start(*config, names).into()),
        }
    }

    /// The last token, even if it may have expired. This never waits.
    pub fn current(&self) -> Option<Token> {
        match self {
            Self::File(source) => source.read(),
            Self::OAuth(source) => source.current(),
        }
    }

    /// The issuer's latest token. Unlike [`current`](Self::current), this reads no file.
    pub fn renewed(&self) -> Option<Token> {
        match self {
            Self::File(_) => None,
            Self::OAuth(source) => source.current(),
        }
    }

    /// Another token than `refused`, which is `None` if the caller has had none. This waits for
    /// one call to the issuer at most.
    pub async fn replace(&self, refused: Option<&Token>, urgency: Urgency) -> Option<Token> {
        if let Self::OAuth(source) = self {
            source.renew(refused, urgency).await;
        }
        self.current().filter(|token| Some(token) != refused)
    }

    /// Waits for another token than `known`. The wait may be cancelled and begun again at no loss.
    pub async fn changed(&self, known: Option<&Token>) -> Token {
        match self {
            Self::File(source) => source.changed(known).await,
            Self::OAuth(source) => source.changed(known).await,
        }
    }

    /// A server has answered, so the link works. If it took the token, the next refusal is news and
    /// gets a renewal at once.
    pub fn note_answer(&self, is_accepted: bool) {
        if let Self::OAuth(source) = self {
            source.note_answer(is_accepted);
        }
    }

    /// The link is back, or is another one. A call to the issuer may have gone down with the old.
    pub fn handle_new_network(&self) {
        if let Self::OAuth(source) = self {
            source.handle_new_network();
        }
    }

    /// While the link is down, the issuer is not called.
    pub fn set_link_down(&self, is_down: bool) {
        if let Self::OAuth(source) = self {
            source.set_paused(is_down);
        }
    }

    /// Waits for the answer to a refresh token that has been sent, as it may hold the only valid one.
    pub async fn stop(&self) {
        if let Self::OAuth(source) = self {
            source.stop().await;
        }
    }

    /// What needs attention, in words that hold no secret.
    pub fn problems(&self) -> Vec<String> {
        match self {
            Self::File(source) => Vec::from_iter(source.problem()),
            Self::OAuth(source) => source.problems(),
        }
    }

    /// Adds its problems to a server's, with which an issuer may share a name, a proxy or a certificate.
    pub fn with_problems(&self, of_server: Vec<String>) -> Vec<String> {
        let mut own = self.problems();
        own.retain(|problem| !of_server.contains(problem));
        [of_server, own].concat()
    }
}

/// Logs a problem when it begins or changes, and not each time that it is met.
fn set_problem(slot: &mut Option<String>, problem: Option<String>) {
    if let Some(text) = problem.as_ref().filter(|_| problem != *slot) {
        tracing::warn!("{text}");
    }
    *slot = problem;
}

//! Where the agent's Bearer token comes from: a file, or an OAuth 2.0 issuer. Nothing here knows
//! the protocol that carries the token.

mod config;
mod file;
mod grant;
mod oauth;
mod saved;
mod schedule;

use std::path::Path;
use std::sync::Arc;

pub(super) use config::{Inherited, OAuthConfig, OAuthKeys};
use file::FileSource;
use oauth::OAuthSource;

use super::tls_clock::TlsClock;
use crate::support::file::{FileError, TextFile};
use crate::support::net::TokenFile;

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

    pub fn judge_certificates_by(&mut self, clock: &Arc<TlsClock>) {
        if let Self::OAuth(oauth) = self {
            oauth.tls.time_provider = clock.clone();
        }
    }
}

/// How soon a new token is needed.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Urgency {
    Normal,
    /// For an alert, which waits for no backoff.
    Urgent,
}

/// Clones share their token.
#[derive(Clone)]
pub(super) enum TokenSource {
    File(Arc<FileSource>),
    OAuth(Arc<OAuthSource>),
}

impl TokenSource {
    /// The caller holds the store's lock, which also guards the saved tokens.
    pub fn start(config: TokenConfig) -> Self {
        match config {
            TokenConfig::File(file) => Self::File(FileSource::new(file).into()),
            TokenConfig::OAuth(config) => Self::OAuth(OAuthSource::start(*config).into()),
        }
    }

    /// The last token, even if it may have expired. This never waits.
    pub fn current(&self) -> Option<Token> {
        match self {
            Self::File(source) => source.read(),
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

    /// A server has taken a token, so the next refusal is news and gets a renewal at once.
    pub fn note_accepted(&self) {
        if let Self::OAuth(source) = self {
            source.note_accepted();
        }
    }

    /// While the link is down, the issuer is not called.
    pub fn set_link_down(&self, is_down: bool) {
        if let Self::OAuth(source) = self {
            source.set_paused(is_down);
        }
    }

    /// Lets a renewal end that is on its way, since its answer may hold the only valid refresh token.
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
}

/// Logs a problem when it begins or changes, and not each time that it is met.
fn set_problem(slot: &mut Option<String>, problem: Option<String>) {
    if let Some(text) = problem.as_ref().filter(|_| problem != *slot) {
        tracing::warn!("{text}");
    }
    *slot = problem;
}

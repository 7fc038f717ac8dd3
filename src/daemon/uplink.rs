//! The table `[server]`, and how the agent and its server reach each other.

use std::path::PathBuf;
use std::time::Duration;

use rustls::ClientConfig;
use serde::Deserialize;

use super::address::Callbacks;
use super::token::{OAuthKeys, TokenConfig};
use crate::protocol::http::Settings;
use crate::support::file::{FileError, TextFile};
use crate::support::net::{ClientTls, Proxy, SecretFile, TokenFile};

#[derive(Clone)]
pub(crate) struct Uplink {
    pub(super) token: TokenConfig,
    pub(super) tls: ClientConfig,
    pub(super) proxy: Option<Proxy>,
    pub callbacks: Option<Callbacks>,
}

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub(super) struct Server {
    pub api_root: String,
    token_file: Option<PathBuf>,
    #[serde(default, with = "humantime_serde")]
    pub timeout: Option<Duration>,
    #[serde(default, with = "humantime_serde")]
    pub retry_max: Option<Duration>,
    pub extensions: Option<bool>,
    #[serde(default)]
    pub allow_plain_http: bool,
    proxy: Option<String>,
    proxy_credentials_file: Option<PathBuf>,
    #[serde(default)]
    tls: ClientTls,
}

impl Server {
    /// An uplink with no callbacks yet.
    pub fn uplink(
        &self,
        file: &TextFile,
        settings: &Settings,
        oauth: Option<&OAuthKeys>,
    ) -> Result<Uplink, FileError> {
        let proxy = self.proxy(file, settings)?;
        let token = match (&self.token_file, oauth) {
            (Some(path), None) => {
                let token = TokenFile::new(&file.resolve(path));
                token.read().map_err(|error| file.fault("server.token-file", error))?;
                TokenConfig::File(token)
            }
            (None, Some(oauth)) => {
                let config =
                    oauth.load(file, settings, &self.tls, proxy.as_ref(), self.allow_plain_http)?;
                TokenConfig::OAuth(config.into())
            }
            (Some(_), Some(_)) => {
                return Err(
                    file.fault("server.token-file", "[oauth] takes its place; keep only one")
                );
            }
            (None, None) => {
                return Err(file.fault("server.token-file", "is missing, and so is [oauth]"));
            }
        };
        let uses_tls =
            settings.api_root.scheme() == "https" || proxy.as_ref().is_some_and(Proxy::uses_tls);
        let tls = self.tls.load(file, "server.tls", uses_tls)?;
        Ok(Uplink { token, tls, proxy, callbacks: None })
    }

    fn proxy(&self, file: &TextFile, settings: &Settings) -> Result<Option<Proxy>, FileError> {
        const CREDENTIALS: &str = "server.proxy-credentials-file";
        let Some(text) = &self.proxy else {
            return match self.proxy_credentials_file {
                Some(_) => Err(file.fault(CREDENTIALS, "needs server.proxy")),
                None => Ok(None),
            };
        };
        let fault = |why| file.fault("server.proxy", why);
        let proxy = Proxy::new(text).map_err(fault)?;
        proxy.check_target(&settings.api_root, self.allow_plain_http).map_err(fault)?;
        let Some(path) = &self.proxy_credentials_file else { return Ok(Some(proxy)) };
        let line = SecretFile::new(&file.resolve(path)).read();
        let line = line.map_err(|error| file.fault(CREDENTIALS, error))?;
        let proxy = proxy.with_credentials(&line, self.allow_plain_http);
        proxy.map(Some).map_err(|why| file.fault(CREDENTIALS, why))
    }
}

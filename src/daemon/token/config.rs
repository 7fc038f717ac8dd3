//! The table `[oauth]`.

use std::path::{Path, PathBuf};
use std::time::Duration;

use rustls::ClientConfig;
use serde::Deserialize;
use url::Url;

use crate::support::file::{FileError, TextFile};
use crate::support::net::{self, ClientTls, Proxy, Reloading, SecretFile};

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub(in crate::daemon) struct OAuthKeys {
    token_url: String,
    client_id: String,
    refresh_token_file: Option<PathBuf>,
    client_secret_file: Option<PathBuf>,
    #[serde(default)]
    client_auth_method: ClientAuthMethod,
    scope: Option<String>,
    audience: Option<String>,
    resource: Option<String>,
    allow_plain_http: Option<bool>,
    use_proxy: Option<bool>,
    tls: Option<ClientTls>,
}

/// Where the client's secret goes (RFC 6749 clause 2.3.1), by the names of RFC 7591.
#[derive(Debug, Clone, Copy, Default, PartialEq, Deserialize)]
pub(super) enum ClientAuthMethod {
    #[default]
    #[serde(rename = "client_secret_basic")]
    Basic,
    #[serde(rename = "client_secret_post")]
    Post,
}

#[derive(Clone)]
pub(in crate::daemon) struct OAuthConfig {
    pub tls: Reloading<ClientConfig>,
    pub(super) proxy: Option<Proxy>,
    pub(super) client: OAuthClient,
    /// With one, the grant is the refresh grant; without, that of client credentials.
    pub(super) refresh_token_file: Option<SecretFile>,
    pub(super) client_secret_file: Option<SecretFile>,
    /// Beside the store, since the configuration's folder may be read-only.
    pub(super) saved_path: PathBuf,
    pub(super) retry_max: Duration,
}

/// What every request to the issuer has in common.
#[derive(Clone)]
pub(super) struct OAuthClient {
    pub token_url: Url,
    pub id: String,
    pub auth_method: ClientAuthMethod,
    pub scope: Option<String>,
    /// `audience` and `resource`, where they are given: which server the token is for.
    pub target: Vec<(&'static str, String)>,
    pub timeout: Duration,
}

/// What `[oauth]` takes from the destination's table, where `[oauth]` has no key of its own.
#[derive(Clone, Copy)]
pub(in crate::daemon) struct Inherited<'a> {
    pub table: &'static str,
    pub store: &'a Path,
    pub timeout: Duration,
    pub retry_max: Duration,
    pub tls: &'a ClientTls,
    pub proxy: Option<&'a Proxy>,
    pub allow_plain_http: bool,
}

impl OAuthKeys {
    pub(super) fn load(
        &self,
        file: &TextFile,
        inherited: &Inherited,
    ) -> Result<OAuthConfig, FileError> {
        let Inherited { table, store, timeout, retry_max, tls, proxy, allow_plain_http } =
            *inherited;
        let allow_plain_http = self.allow_plain_http.unwrap_or(allow_plain_http);
        let proxy = proxy.filter(|_| self.use_proxy != Some(false));
        let token_url = net::peer_url(self.token_url.trim(), allow_plain_http)
            .and_then(|url| match proxy {
                Some(proxy) => proxy.check_target(&url, allow_plain_http).map(|()| url),
                None => Ok(url),
            })
            .map_err(|why| file.fault("oauth.token-url", why))?;
        if self.client_id.trim().is_empty() || self.client_id.contains(char::is_control) {
            return Err(file.fault("oauth.client-id", "must be the id that the issuer gave"));
        }
        if self.refresh_token_file.is_none() && self.client_secret_file.is_none() {
            return Err(file.fault("oauth", "needs refresh-token-file or client-secret-file"));
        }
        let secret = |key, path: Option<&Path>| {
            let Some(path) = path else { return Ok(None) };
            let secret = SecretFile::new(&file.resolve(path));
            secret.read().map(|_| Some(secret)).map_err(|error| file.fault(key, error))
        };
        let uses_tls = token_url.scheme() == "https" || proxy.is_some_and(Proxy::uses_tls);
        Ok(OAuthConfig {
            refresh_token_file: secret(
                "oauth.refresh-token-file",
                self.refresh_token_file.as_deref(),
            )?,
            client_secret_file: secret(
                "oauth.client-secret-file",
                self.client_secret_file.as_deref(),
            )?,
            tls: match &self.tls {
                Some(own) => own.load(file, "oauth.tls", uses_tls)?,
                None => tls.load(file, &format!("{table}.tls"), uses_tls)?,
            },
            proxy: proxy.cloned(),
            client: OAuthClient {
                token_url,
                id: self.client_id.clone(),
                auth_method: self.client_auth_method,
                scope: self.scope().map_err(|why| file.fault("oauth.scope", why))?,
                target: self.target(file)?,
                timeout,
            },
            saved_path: store.with_added_extension("oauth"),
            retry_max,
        })
    }

    fn target(&self, file: &TextFile) -> Result<Vec<(&'static str, String)>, FileError> {
        let is_name = |text: &str| !text.trim().is_empty() && !text.contains(char::is_control);
        if self.audience.as_deref().is_some_and(|audience| !is_name(audience)) {
            return Err(file.fault("oauth.audience", "must be the issuer's name for the server"));
        }
        // RFC 8707 clause 2.
        let is_uri =
            |text: &str| is_name(text) && Url::parse(text).is_ok_and(|it| it.fragment().is_none());
        if self.resource.as_deref().is_some_and(|resource| !is_uri(resource)) {
            let why = "must be an absolute URI with no fragment, such as https://lms.example.org";
            return Err(file.fault("oauth.resource", why));
        }
        // Sent as written, since an issuer compares them as text.
        let keys = [("audience", &self.audience), ("resource", &self.resource)].into_iter();
        Ok(keys.filter_map(|(key, value)| Some((key, value.as_ref()?.trim().into()))).collect())
    }

    /// RFC 6749 clause 3.3.
    fn scope(&self) -> Result<Option<String>, &'static str> {
        let words = Vec::from_iter(self.scope.iter().flat_map(|scope| scope.split_whitespace()));
        let scope = words.join(" ");
        if scope.contains(|c: char| !(' '..='~').contains(&c) || c == '"' || c == '\\') {
            return Err("must be words of printable ASCII, with spaces between them");
        }
        Ok(Some(scope).filter(|scope| !scope.is_empty()))
    }
}

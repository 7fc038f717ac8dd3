//! The tables `[server]` and `[callback]`: how the agent and its server reach each other.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use rustls::ClientConfig;
use serde::Deserialize;
use url::{Host, Url};

use super::address::Callbacks;
use crate::daemon::destination::{Common, wait};
use crate::daemon::proxy::ProxyKeys;
use crate::daemon::tls_clock::TlsClock;
use crate::daemon::token::{Inherited, TokenConfig};
use crate::protocol::http::Settings;
use crate::support::file::{FileError, TextFile};
use crate::support::net::{self, ClientTls, HttpVersion, Proxy, Reloading, ServerTls};

pub(super) struct HttpDestination {
    pub settings: Settings,
    pub version: HttpVersion,
    pub token: TokenConfig,
    pub tls: Reloading<ClientConfig>,
    pub proxy: Option<Proxy>,
    pub callbacks: Option<Callbacks>,
}

/// This protocol's part of the file.
#[derive(Deserialize)]
pub(super) struct Tables {
    server: Option<Server>,
    callback: Option<Callback>,
}

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
struct Server {
    api_root: String,
    token_file: Option<PathBuf>,
    #[serde(default, with = "humantime_serde")]
    timeout: Option<Duration>,
    #[serde(default, with = "humantime_serde")]
    retry_max: Option<Duration>,
    extensions: Option<bool>,
    http: Option<toml::Value>,
    #[serde(default)]
    allow_plain_http: bool,
    proxy: Option<String>,
    proxy_credentials_file: Option<PathBuf>,
    #[serde(default)]
    tls: ClientTls,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
struct Callback {
    enabled: Option<bool>,
    listen: Option<SocketAddr>,
    advertise: Option<String>,
    allow_plain_http: Option<bool>,
    tls: Option<ServerTls>,
}

impl HttpDestination {
    pub fn judging_certificates_by(self, clock: &Arc<TlsClock>) -> Self {
        self.tls.judge_by(clock.clone());
        self.token.judge_certificates_by(clock);
        if let Some(tls) = self.callbacks.as_ref().and_then(|callbacks| callbacks.tls.as_ref()) {
            tls.judge_by(clock.clone());
        }
        self
    }
}

impl Tables {
    pub fn load(&self, file: &TextFile, common: &Common) -> Result<HttpDestination, FileError> {
        let server = self.server.as_ref().ok_or_else(|| file.fault("server", "is missing"))?;
        server.load(file, common, self.callback.as_ref())
    }
}

impl Server {
    fn load(
        &self,
        file: &TextFile,
        common: &Common,
        callback: Option<&Callback>,
    ) -> Result<HttpDestination, FileError> {
        let settings = self.settings(file, common)?;
        let proxy = ProxyKeys {
            table: "server",
            proxy: self.proxy.as_deref(),
            credentials_file: self.proxy_credentials_file.as_deref(),
            allow_plain_http: self.allow_plain_http,
        };
        let (version, proxy) = (self.version(file)?, proxy.load(file, &settings.api_root)?);
        let inherited = Inherited {
            table: "server",
            store: &settings.store,
            timeout: settings.timeout,
            retry_max: settings.retry_max,
            tls: &self.tls,
            proxy: proxy.as_ref(),
            allow_plain_http: self.allow_plain_http,
        };
        let token = TokenConfig::load(file, self.token_file.as_deref(), common.oauth, &inherited)?;
        let token = token
            .ok_or_else(|| file.fault("server.token-file", "is missing, and so is [oauth]"))?;
        let uses_tls =
            settings.api_root.scheme() == "https" || proxy.as_ref().is_some_and(Proxy::uses_tls);
        let tls = self.tls.load(file, "server.tls", uses_tls)?;
        // With a server on another machine, most devices are behind NAT, and poll.
        let by_default = net::is_loopback(&settings.api_root).then(Callback::default);
        let callbacks = match callback.or(by_default.as_ref()) {
            Some(callback) => callback.load(file, &settings.api_root, self.allow_plain_http)?,
            None => None,
        };
        Ok(HttpDestination { settings, version, token, tls, proxy, callbacks })
    }

    fn settings(&self, file: &TextFile, common: &Common) -> Result<Settings, FileError> {
        let api_root = root_url(&self.api_root, self.allow_plain_http)
            .map_err(|why| file.fault("server.api-root", why))?;
        // The callback root is known only once the listener is bound.
        let defaults = Settings::new(
            &common.mc_service_ids[0],
            api_root.clone(),
            api_root,
            common.store.clone(),
        );
        Ok(Settings {
            mc_service_ids: common.mc_service_ids.into(),
            groups: common.groups.into(),
            ue_label: common.ue_label.map(Into::into),
            max_reports: common.max_reports,
            max_page_reports: common.max_page_reports.unwrap_or(defaults.max_page_reports),
            sync_within: common.sync_within,
            max_fix_age: common.max_fix_age,
            timeout: wait(file, "server.timeout", self.timeout, defaults.timeout)?,
            retry_max: wait(file, "server.retry-max", self.retry_max, defaults.retry_max)?,
            extensions: self.extensions.unwrap_or(defaults.extensions),
            compress_reports: true,
            fallback: common.fallback.clone(),
            ..defaults
        })
    }

    fn version(&self, file: &TextFile) -> Result<HttpVersion, FileError> {
        match self.http.as_ref().map(toml::Value::as_str) {
            None | Some(Some("auto")) => Ok(HttpVersion::Negotiated),
            Some(Some("1.1")) => Ok(HttpVersion::Http1),
            Some(Some("2")) => Ok(HttpVersion::Http2),
            _ => Err(file.fault("server.http", r#"must be "auto", "1.1" or "2", with the quotes"#)),
        }
    }
}

impl Callback {
    fn load(
        &self,
        file: &TextFile,
        api_root: &Url,
        allow_plain_http: bool,
    ) -> Result<Option<Callbacks>, FileError> {
        if self.enabled == Some(false) {
            return Ok(None);
        }
        let allow_plain_http = self.allow_plain_http.unwrap_or(allow_plain_http);
        let listen = self.listen.unwrap_or((Ipv4Addr::LOCALHOST, 0).into());
        let advertise = self
            .advertise
            .as_deref()
            .map(|text| advertised(text, self.tls.is_some(), allow_plain_http));
        let advertise =
            advertise.transpose().map_err(|why| file.fault("callback.advertise", why))?;
        let is_local_only = advertise.as_ref().map_or(listen.ip().is_loopback(), net::is_loopback);
        if is_local_only && !net::is_loopback(api_root) {
            let key = if advertise.is_some() { "callback.advertise" } else { "callback.listen" };
            let why = "a server on another machine cannot reach a loopback address; listen on 0.0.0.0, \
                       or remove [callback] or set callback.enabled = false, and the agent polls";
            return Err(file.fault(key, why));
        }
        if self.tls.is_none() && !listen.ip().is_loopback() && !allow_plain_http {
            return Err(file.fault(
                "callback.listen",
                "off loopback this needs [callback.tls], or allow-plain-http = true",
            ));
        }
        let tls = self.tls.as_ref().map(|tls| tls.load(file, "callback.tls")).transpose()?;
        Ok(Some(Callbacks { listen, advertise, tls }))
    }
}

/// A URL, or `host:port` in the listener's own scheme.
fn advertised(text: &str, has_tls: bool, allow_plain_http: bool) -> Result<Url, String> {
    let scheme = if text.contains("://") {
        ""
    } else if has_tls {
        "https://"
    } else {
        "http://"
    };
    let url = root_url(&format!("{scheme}{text}"), allow_plain_http)?;
    let is_wildcard = match url.host() {
        Some(Host::Ipv4(address)) => address.is_unspecified(),
        Some(Host::Ipv6(address)) => address.is_unspecified(),
        _ => false,
    };
    if is_wildcard || url.port() == Some(0) {
        Err("is no address that a server can call".into())
    } else {
        Ok(url)
    }
}

fn root_url(text: &str, allow_plain_http: bool) -> Result<Url, String> {
    let url = net::peer_url(text.trim(), allow_plain_http)?;
    if url.query().is_some() || url.fragment().is_some() {
        return Err("must have no query and no fragment".into());
    }
    if url.path().trim_end_matches('/').ends_with(crate::protocol::http::wire::REPORTING_API) {
        return Err(format!(
            "must end before {}, which the agent adds",
            crate::protocol::http::wire::REPORTING_API
        ));
    }
    Ok(url)
}

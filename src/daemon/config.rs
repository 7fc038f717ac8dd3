//! The agent's configuration file.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::Deserialize;
use url::{Host, Url};

use super::Uplink;
use super::address::Callbacks;
use super::token::OAuthKeys;
use super::uplink::Server;
use crate::input::modem::{ModemConfig, ModemTable};
use crate::input::source::GnssConfig;
use crate::protocol::http::{Fallback, FallbackError, Settings};
use crate::support::file::{FileError, TextFile};
use crate::support::limits::MAX_ID_BYTES;
use crate::support::net::{self, ServerTls};

const MAX_PAGE_REPORTS: u64 = 10_000;
const MAX_REPORTS: u64 = 1_000_000_000;
const MAX_SYNC_WITHIN: Duration = Duration::from_secs(3600);
const MAX_IDS: usize = 16;

/// A configuration that has passed every check.
pub(crate) struct Config {
    pub settings: Settings,
    pub uplink: Uplink,
    pub gnss: GnssConfig,
    pub modem: Option<ModemConfig>,
    pub control_socket: PathBuf,
    pub metrics: Option<SocketAddr>,
}

/// The agent's paths and identity. `lmc status`, `event` and `export` need only these, and may not
/// be allowed to read the token or the keys.
pub(crate) struct Files {
    pub store: PathBuf,
    pub control_socket: PathBuf,
    pub mc_service_ids: Vec<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
struct Tables {
    identity: Identity,
    gnss: GnssConfig,
    modem: Option<ModemTable>,
    server: Server,
    oauth: Option<OAuthKeys>,
    callback: Option<Callback>,
    #[serde(default)]
    reporting: Reporting,
    #[serde(default)]
    store: Store,
    #[serde(default)]
    history: History,
    #[serde(default)]
    control: Control,
    metrics: Option<Metrics>,
}

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
struct Identity {
    mc_service_ids: Vec<String>,
    ue_label: Option<String>,
    #[serde(default)]
    groups: Vec<String>,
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

#[derive(Default, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
struct Reporting {
    fallback: Option<PathBuf>,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
struct Store {
    path: Option<PathBuf>,
    max_reports: Option<u64>,
    #[serde(default, with = "humantime_serde")]
    sync_within: Option<Duration>,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
struct History {
    max_page_reports: Option<u64>,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
struct Control {
    socket: Option<PathBuf>,
}

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
struct Metrics {
    listen: SocketAddr,
    #[serde(default)]
    allow_plain_http: bool,
}

impl Files {
    pub fn load(path: &Path) -> Result<Self, FileError> {
        let file = TextFile::read(path)?;
        Ok(Self::of(&file, &file.toml()?))
    }

    fn of(file: &TextFile, tables: &Tables) -> Self {
        let resolve = |path: &Option<PathBuf>, default| {
            file.resolve(path.as_deref().unwrap_or(Path::new(default)))
        };
        Self {
            store: resolve(&tables.store.path, "lmc.db"),
            control_socket: resolve(&tables.control.socket, "lmc.sock"),
            mc_service_ids: tables.identity.mc_service_ids.clone(),
        }
    }
}

impl Config {
    pub fn load(path: &Path) -> Result<Self, FileError> {
        Self::read(&TextFile::read(path)?)
    }

    pub fn read(file: &TextFile) -> Result<Self, FileError> {
        let mut tables: Tables = file.toml()?;
        tables.identity.check(file)?;
        tables.gnss.check(file)?;
        let modem = tables.modem.as_ref().map(|modem| modem.check(file)).transpose()?;
        let Files { store, control_socket, .. } = Files::of(file, &tables);
        for (key, path) in [("store.path", &store), ("control.socket", &control_socket)] {
            if path.is_dir() || path.file_name().is_none() {
                return Err(file.fault(key, "names a directory, and must name a file"));
            }
        }
        let settings = tables.settings(file, store)?;
        let mut uplink = tables.server.uplink(file, &settings, tables.oauth.as_ref())?;
        // With a server on another machine, most devices are behind NAT, and poll.
        let by_default = net::is_loopback(&settings.api_root).then(Callback::default);
        if let Some(callback) = tables.callback.as_ref().or(by_default.as_ref()) {
            uplink.callbacks =
                callback.load(file, &settings.api_root, tables.server.allow_plain_http)?;
        }
        let metrics = tables.metrics.map(|metrics| metrics.address(file)).transpose()?;
        Ok(Self { settings, uplink, gnss: tables.gnss, modem, control_socket, metrics })
    }
}

impl Tables {
    fn settings(&self, file: &TextFile, store: PathBuf) -> Result<Settings, FileError> {
        let Self { identity, server, .. } = self;
        let api_root = root_url(&server.api_root, server.allow_plain_http)
            .map_err(|why| file.fault("server.api-root", why))?;
        let wait = |key, value: Option<Duration>| {
            value.map(Settings::check_wait).transpose().map_err(|why| file.fault(key, why))
        };
        let count = |key, value: Option<u64>, most: u64| match value {
            Some(count) if !(1..=most).contains(&count) => {
                Err(file.fault(key, format!("must be from 1 to {most}")))
            }
            value => Ok(value),
        };
        let sync_within = self.store.sync_within;
        if sync_within.is_some_and(|wait| wait > MAX_SYNC_WITHIN) {
            return Err(file.fault("store.sync-within", "must be at most 1h"));
        }
        // The callback root is known only once the listener is bound.
        let defaults =
            Settings::new(&identity.mc_service_ids[0], api_root.clone(), api_root, store);
        let page_reports =
            count("history.max-page-reports", self.history.max_page_reports, MAX_PAGE_REPORTS)?;
        Ok(Settings {
            mc_service_ids: identity.mc_service_ids.clone(),
            groups: identity.groups.clone(),
            ue_label: identity.ue_label.clone(),
            max_reports: count("store.max-reports", self.store.max_reports, MAX_REPORTS)?
                .unwrap_or(defaults.max_reports),
            max_page_reports: page_reports
                .map_or(defaults.max_page_reports, |reports| reports as usize),
            sync_within: sync_within.unwrap_or(defaults.sync_within),
            max_fix_age: self.gnss.max_age,
            timeout: wait("server.timeout", server.timeout)?.unwrap_or(defaults.timeout),
            retry_max: wait("server.retry-max", server.retry_max)?.unwrap_or(defaults.retry_max),
            extensions: server.extensions.unwrap_or(defaults.extensions),
            fallback: self.reporting.fallback(file)?,
            ..defaults
        })
    }
}

impl Reporting {
    fn fallback(&self, file: &TextFile) -> Result<Option<Fallback>, FileError> {
        let Some(path) = &self.fallback else { return Ok(None) };
        let json = TextFile::read(&file.resolve(path));
        let json = json.map_err(|error| file.fault("reporting.fallback", error))?;
        json.text.parse().map(Some).map_err(|FallbackError(invalid)| {
            let fault = invalid.in_file(&json);
            // A fault of the whole document is at its start.
            FileError { line: fault.line.or(Some(1)), ..fault }
        })
    }
}

impl Identity {
    fn check(&self, file: &TextFile) -> Result<(), FileError> {
        if !(1..=MAX_IDS).contains(&self.mc_service_ids.len()) {
            return Err(
                file.fault("identity.mc-service-ids", format!("must list 1 to {MAX_IDS} ids"))
            );
        }
        for (key, ids) in
            [("identity.mc-service-ids", &self.mc_service_ids), ("identity.groups", &self.groups)]
        {
            let is_uri = |id: &&String| {
                id.len() <= MAX_ID_BYTES
                    && !id.contains(char::is_whitespace)
                    && Url::parse(id).is_ok()
            };
            if let Some(id) = ids.iter().find(|id| !is_uri(id)) {
                return Err(file.fault(
                    key,
                    format!("{id:?} is not a URI such as sip:unit7@mcptt.example.org"),
                ));
            }
        }
        if self.ue_label.as_ref().is_some_and(|label| label.len() > MAX_ID_BYTES) {
            return Err(
                file.fault("identity.ue-label", format!("is longer than {MAX_ID_BYTES} bytes"))
            );
        }
        Ok(())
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

impl Metrics {
    fn address(&self, file: &TextFile) -> Result<SocketAddr, FileError> {
        if !self.listen.ip().is_loopback() && !self.allow_plain_http {
            return Err(
                file.fault("metrics.listen", "off loopback this needs allow-plain-http = true")
            );
        }
        Ok(self.listen)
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

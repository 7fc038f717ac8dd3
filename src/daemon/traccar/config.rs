//! The table `[traccar]`.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use rustls::ClientConfig;
use serde::Deserialize;

use crate::agent::store::Durability;
use crate::agent::{self, Seeds};
use crate::daemon::destination::{Common, reporting_file, wait};
use crate::daemon::proxy::ProxyKeys;
use crate::daemon::tls_clock::TlsClock;
use crate::protocol::traccar::Settings;
use crate::support::file::{FileError, TextFile};
use crate::support::net::{self, Client, ClientTls, Names, Proxy, Redirects, Reloading, Transport};
use crate::support::system;

pub(super) const TABLE: &str = "traccar";
/// What Traccar's database holds.
const MAX_ID_CHARS: usize = 128;

pub(super) struct TraccarDestination {
    pub settings: Settings,
    proxy: Option<Proxy>,
    tls: Reloading<ClientConfig>,
}

#[derive(Deserialize)]
pub(super) struct Tables {
    pub traccar: Keys,
}

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub(super) struct Keys {
    url: String,
    /// Not a `String`, so that the error for a number does not quote it.
    device_id: toml::Value,
    reporting: Option<PathBuf>,
    #[serde(default, with = "humantime_serde")]
    timeout: Option<Duration>,
    #[serde(default, with = "humantime_serde")]
    retry_max: Option<Duration>,
    #[serde(default)]
    allow_plain_http: bool,
    proxy: Option<String>,
    proxy_credentials_file: Option<PathBuf>,
    #[serde(default)]
    tls: ClientTls,
}

impl TraccarDestination {
    pub fn client(&self, names: Names, clock: &Arc<TlsClock>) -> Client {
        self.tls.judge_by(clock.clone());
        let (tls, proxy) = (self.tls.clone(), self.proxy.clone());
        Client::new(Transport { tls, proxy, names, sends_probes: false }, Redirects::SameHost)
    }
}

impl Keys {
    pub fn load(&self, file: &TextFile, common: &Common) -> Result<TraccarDestination, FileError> {
        let url = net::peer_url(self.url.trim(), self.allow_plain_http)
            .map_err(|why| file.fault("traccar.url", why))?;
        if url.query().is_some() || url.fragment().is_some() {
            return Err(file.fault("traccar.url", "must have no query and no fragment"));
        }
        let proxy = ProxyKeys {
            table: TABLE,
            proxy: self.proxy.as_deref(),
            credentials_file: self.proxy_credentials_file.as_deref(),
            allow_plain_http: self.allow_plain_http,
        };
        let proxy = proxy.load(file, &url)?;
        let uses_tls = url.scheme() == "https" || proxy.as_ref().is_some_and(Proxy::uses_tls);
        let settings = Settings {
            device_id: self.device_id(file)?,
            core: self.core(file, common)?,
            timeout: wait(file, "traccar.timeout", self.timeout, agent::Settings::TIMEOUT)?,
            url,
        };
        Ok(TraccarDestination {
            settings,
            proxy,
            tls: self.tls.load(file, "traccar.tls", uses_tls)?,
        })
    }

    fn device_id(&self, file: &TextFile) -> Result<String, FileError> {
        let why = match self.device_id.as_str().map(str::trim) {
            None => "must be in quotes".into(),
            Some(id) if (1..=MAX_ID_CHARS).contains(&id.chars().count()) => return Ok(id.into()),
            Some(_) => format!("must have 1 to {MAX_ID_CHARS} characters"),
        };
        Err(file.fault("traccar.device-id", why))
    }

    fn core(&self, file: &TextFile, common: &Common) -> Result<agent::Settings, FileError> {
        const KEY: &str = "traccar.reporting";
        let own =
            self.reporting.as_ref().map(|path| reporting_file(file, KEY, path)).transpose()?;
        let why = "is missing, and so is reporting.fallback; Traccar gives no triggers of its own";
        let reporting = own.as_ref().or(common.fallback.as_ref()).ok_or(file.fault(KEY, why))?;
        let number = || u64::from_le_bytes(system::entropy());
        Ok(agent::Settings {
            // Traccar follows the device, whoever uses it, and a corrected id must still get the reports.
            mc_service_ids: Vec::new(),
            store: common.store.clone(),
            durability: Durability::Synced,
            max_reports: common.max_reports,
            sync_within: common.sync_within,
            max_fix_age: common.max_fix_age,
            retry_max: wait(file, "traccar.retry-max", self.retry_max, agent::Settings::RETRY_MAX)?,
            fallback: Some(reporting.configuration()),
            keeps_notices: false,
            capabilities: Settings::CAPABILITIES,
            seeds: Seeds { client_id: system::entropy(), id_prefix: number(), jitter: number() },
        })
    }
}

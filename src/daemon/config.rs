//! The agent's configuration file.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::Deserialize;
#[cfg(not(feature = "sip"))]
use serde::de::IgnoredAny as Sip;
use url::Url;

use super::Peer;
use super::http::config::{Callback, Server};
#[cfg(feature = "sip")]
use super::sip::config::Sip;
use super::token::OAuthKeys;
use crate::agent;
use crate::input::modem::{ModemConfig, ModemTable};
use crate::input::source::GnssConfig;
use crate::protocol::http::Settings;
use crate::protocol::{Fallback, FallbackError};
use crate::support::file::{FileError, TextFile};
use crate::support::limits::MAX_ID_BYTES;

const MAX_PAGE_REPORTS: u64 = 10_000;
const MAX_REPORTS: u64 = 1_000_000_000;
const MAX_SYNC_WITHIN: Duration = Duration::from_secs(3600);
const MAX_IDS: usize = 16;

/// A configuration that has passed every check.
pub(crate) struct Config {
    pub peer: Peer,
    pub gnss: GnssConfig,
    pub modem: Option<ModemConfig>,
    pub control_socket: PathBuf,
    pub metrics: Option<SocketAddr>,
}

/// The checked keys of the tables that are not one protocol's.
pub(super) struct Common {
    pub mc_service_ids: Vec<String>,
    pub groups: Vec<String>,
    pub ue_label: Option<String>,
    pub store: PathBuf,
    pub max_reports: u64,
    pub max_page_reports: Option<usize>,
    pub sync_within: Duration,
    pub max_fix_age: Duration,
    pub fallback: Option<Fallback>,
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
    server: Option<Server>,
    sip: Option<Sip>,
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
        let peer = tables.peer(file, store)?;
        let metrics = tables.metrics.map(|metrics| metrics.address(file)).transpose()?;
        Ok(Self { peer, gnss: tables.gnss, modem, control_socket, metrics })
    }
}

impl Tables {
    fn peer(&self, file: &TextFile, store: PathBuf) -> Result<Peer, FileError> {
        let (common, oauth) = (self.common(file, store)?, self.oauth.as_ref());
        let Some(sip) = &self.sip else {
            let server = self.server.as_ref();
            let server =
                server.ok_or_else(|| file.fault("server", "is missing, and so is [sip]"))?;
            return server.load(file, common, self.callback.as_ref(), oauth);
        };
        let unused = [
            ("server", self.server.is_some()),
            ("callback", self.callback.is_some()),
            ("history.max-page-reports", self.history.max_page_reports.is_some()),
        ];
        if let Some((key, _)) = unused.into_iter().find(|(_, is_there)| *is_there) {
            return Err(
                file.fault(key, "is for TS 24.283, and [sip] takes its place; keep only one")
            );
        }
        load_sip(sip, file, common, oauth)
    }

    fn common(&self, file: &TextFile, store: PathBuf) -> Result<Common, FileError> {
        let count = |key, value: Option<u64>, most: u64| match value {
            Some(count) if !(1..=most).contains(&count) => {
                Err(file.fault(key, format!("must be from 1 to {most}")))
            }
            value => Ok(value),
        };
        let sync_within = self.store.sync_within.unwrap_or(agent::Settings::SYNC_WITHIN);
        if sync_within > MAX_SYNC_WITHIN {
            return Err(file.fault("store.sync-within", "must be at most 1h"));
        }
        let max_reports = count("store.max-reports", self.store.max_reports, MAX_REPORTS)?;
        let page_reports =
            count("history.max-page-reports", self.history.max_page_reports, MAX_PAGE_REPORTS)?;
        Ok(Common {
            mc_service_ids: self.identity.mc_service_ids.clone(),
            groups: self.identity.groups.clone(),
            ue_label: self.identity.ue_label.clone(),
            store,
            max_reports: max_reports.unwrap_or(agent::Settings::MAX_REPORTS),
            max_page_reports: page_reports.map(|reports| reports as usize),
            sync_within,
            max_fix_age: self.gnss.max_age,
            fallback: self.reporting.fallback(file)?,
        })
    }
}

#[cfg(feature = "sip")]
fn load_sip(
    sip: &Sip,
    file: &TextFile,
    common: Common,
    oauth: Option<&OAuthKeys>,
) -> Result<Peer, FileError> {
    Ok(Peer::Sip(sip.load(file, common, oauth)?.into()))
}

#[cfg(not(feature = "sip"))]
fn load_sip(_: &Sip, file: &TextFile, _: Common, _: Option<&OAuthKeys>) -> Result<Peer, FileError> {
    Err(file.fault("sip", "this lmc was built without SIP; build it with the feature `sip`"))
}

impl Common {
    /// Checks a `timeout` or a `retry-max`.
    pub fn wait(
        file: &TextFile,
        key: &str,
        value: Option<Duration>,
        default: Duration,
    ) -> Result<Duration, FileError> {
        value.map_or(Ok(default), Settings::check_wait).map_err(|why| file.fault(key, why))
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

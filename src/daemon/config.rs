//! The agent's configuration file.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::Deserialize;
use toml::de::{DeTable, DeValue};
use url::Url;

use super::destination::{Common, Destination, Protocol, reporting_file};
use super::protocols::PROTOCOLS;
use super::stores::{self, StoreFile};
use super::token::OAuthKeys;
use crate::agent;
use crate::input::modem::{ModemConfig, ModemTable};
use crate::input::source::GnssConfig;
use crate::support::file::{FileError, TextFile};
use crate::support::limits::MAX_ID_BYTES;

const MAX_PAGE_REPORTS: u64 = 10_000;
const MAX_REPORTS: u64 = 1_000_000_000;
const MAX_SYNC_WITHIN: Duration = Duration::from_secs(3600);
const MAX_IDS: usize = 16;

/// A configuration that has passed every check.
pub(crate) struct Config {
    pub mc_service_ids: Vec<String>,
    /// Never none.
    pub destinations: Vec<Box<dyn Destination>>,
    pub gnss: GnssConfig,
    pub modem: Option<ModemConfig>,
    pub control_socket: PathBuf,
    pub metrics: Option<SocketAddr>,
    stores: Vec<StoreFile>,
}

/// The agent's paths and identity. `lmc status`, `event` and `export` need only these, and may not
/// be allowed to read the token or the keys.
pub(crate) struct Files {
    pub stores: Vec<StoreFile>,
    pub control_socket: PathBuf,
    pub mc_service_ids: Vec<String>,
    pub ue_label: Option<String>,
}

/// The tables that are not one protocol's. [`table_names`] has them too.
#[derive(Deserialize)]
struct Tables {
    identity: Option<Identity>,
    gnss: GnssConfig,
    modem: Option<ModemTable>,
    oauth: Option<OAuthKeys>,
    #[serde(default)]
    reporting: Reporting,
    #[serde(default)]
    store: Store,
    #[serde(default)]
    history: History,
    #[serde(default)]
    control: Control,
    metrics: Option<Metrics>,
    /// Each table or key of a protocol that the file has.
    #[serde(skip)]
    protocol_keys: Vec<(&'static dyn Protocol, &'static str)>,
}

#[derive(Default, Deserialize)]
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
        let tables = Tables::read(&file)?;
        let (store, control_socket) = tables.paths(&file);
        // Stored reports can be exported even if the file names no usable destination.
        let protocols = tables.protocols(&file).unwrap_or_default();
        let stores = stores::find(&protocols, &store);
        let Identity { mc_service_ids, ue_label, .. } = tables.identity.unwrap_or_default();
        Ok(Self { stores, control_socket, mc_service_ids, ue_label })
    }
}

impl Config {
    pub fn load(path: &Path) -> Result<Self, FileError> {
        Self::read(&TextFile::read(path)?)
    }

    pub fn read(file: &TextFile) -> Result<Self, FileError> {
        let mut tables = Tables::read(file)?;
        tables.identity.iter().try_for_each(|identity| identity.check(file))?;
        tables.gnss.check(file)?;
        let modem = tables.modem.as_ref().map(|modem| modem.check(file)).transpose()?;
        let (store, control_socket) = tables.paths(file);
        for (key, path) in [("store.path", &store), ("control.socket", &control_socket)] {
            if path.is_dir() || path.file_name().is_none() {
                return Err(file.fault(key, "names a directory, and must name a file"));
            }
        }
        let (mut common, mut destinations) = (tables.common(file, store.clone())?, Vec::new());
        let protocols = tables.protocols(file)?;
        for protocol in &protocols {
            common.store = protocol.store(&store);
            destinations.push(protocol.load(file, &common)?);
        }
        let metrics = tables.metrics.map(|metrics| metrics.address(file)).transpose()?;
        let mc_service_ids = tables.identity.unwrap_or_default().mc_service_ids;
        let (gnss, stores) = (tables.gnss, stores::find(&protocols, &store));
        Ok(Self { mc_service_ids, destinations, gnss, modem, control_socket, metrics, stores })
    }

    /// Says so if reports are stored for a destination that is no longer configured.
    pub fn unused_store(&self) -> Option<String> {
        stores::warning(&self.stores)
    }
}

/// Every table that a file may have, in the order in which an error lists them.
fn table_names() -> Vec<&'static str> {
    let mut names = vec!["identity", "gnss", "modem"];
    names.extend(PROTOCOLS.iter().map(|protocol| protocol.table()));
    names.push("oauth");
    names.extend(PROTOCOLS.iter().flat_map(|it| it.other_keys()).filter(|key| !key.contains('.')));
    names.extend(["reporting", "store", "history", "control", "metrics"]);
    names
}

impl Tables {
    /// Checks the names and types of all keys, the protocols' too.
    fn read(file: &TextFile) -> Result<Self, FileError> {
        // Text that is no TOML counts as empty here, and `file.toml()` says what is wrong with it.
        let root = DeTable::parse(&file.text).map(|root| root.into_inner()).unwrap_or_default();
        let names = table_names();
        if let Some(key) = root.keys().find(|key| !names.contains(&&**key.get_ref())) {
            let line = Some(file.text[..key.span().start].split('\n').count());
            let why = format!("unknown field `{key}`, expected one of `{}`", names.join("`, `"));
            return Err(FileError { line, ..file.fault(key.get_ref(), why) });
        }
        let (root, mut protocol_keys) = (DeValue::Table(root), Vec::new());
        let has = |key: &&str| {
            key.split('.').try_fold(&root, |it, step| Some(it.get(step)?.get_ref())).is_some()
        };
        for &protocol in PROTOCOLS {
            let keys = [&[protocol.table()], protocol.other_keys()].concat();
            if keys.iter().any(has) {
                protocol.check_syntax(file)?;
            }
            protocol_keys.extend(keys.into_iter().filter(has).map(|key| (protocol, key)));
        }
        Ok(Self { protocol_keys, ..file.toml()? })
    }

    /// `store.path` and `control.socket`.
    fn paths(&self, file: &TextFile) -> (PathBuf, PathBuf) {
        let resolve = |path: &Option<PathBuf>, default| {
            file.resolve(path.as_deref().unwrap_or(Path::new(default)))
        };
        (resolve(&self.store.path, "lmc.db"), resolve(&self.control.socket, "lmc.sock"))
    }

    /// The protocols of the destinations: the MC server's, if there is one, and then the others.
    fn protocols(&self, file: &TextFile) -> Result<Vec<&'static dyn Protocol>, FileError> {
        let keys = || self.protocol_keys.iter().copied();
        let with_table = || keys().filter(|(it, key)| it.table() == *key).map(|(it, _)| it);
        let server = with_table().rfind(|it| it.is_mc_server());
        let others = with_table().filter(|it| !it.is_mc_server());
        let chosen = Vec::from_iter(server.into_iter().chain(others));
        if chosen.is_empty() {
            let others = PROTOCOLS[1..].iter().map(|it| format!(", and so is [{}]", it.table()));
            let why = format!("is missing{}", String::from_iter(others));
            return Err(file.fault(PROTOCOLS[0].table(), why));
        }
        let is_unused = |it: &dyn Protocol| chosen.iter().all(|used| used.table() != it.table());
        if let Some((other, key)) = keys().find(|(protocol, _)| is_unused(*protocol)) {
            let why = match server {
                Some(server) => format!("[{}] takes its place; keep only one", server.table()),
                None => format!("there is no [{}]", other.table()),
            };
            return Err(file.fault(key, format!("is for {}, and {why}", other.name())));
        }
        match (server, &self.identity, &self.oauth) {
            (Some(server), None, _) => {
                Err(file
                    .fault("identity", format!("is missing, and [{}] needs it", server.table())))
            }
            (None, _, Some(_)) => {
                Err(file.fault("oauth", "is for an MC server, and there is none"))
            }
            _ => Ok(chosen),
        }
    }

    fn common(&self, file: &TextFile, store: PathBuf) -> Result<Common<'_>, FileError> {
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
        let (identity, fallback) = (self.identity.as_ref(), self.reporting.fallback.as_ref());
        Ok(Common {
            mc_service_ids: identity.map_or(&[], |it| &it.mc_service_ids),
            groups: identity.map_or(&[], |it| &it.groups),
            ue_label: identity.and_then(|it| it.ue_label.as_deref()),
            store,
            max_reports: max_reports.unwrap_or(agent::Settings::MAX_REPORTS),
            max_page_reports: page_reports.map(|reports| reports as usize),
            sync_within,
            max_fix_age: self.gnss.max_age,
            fallback: fallback
                .map(|it| reporting_file(file, "reporting.fallback", it))
                .transpose()?,
            oauth: self.oauth.as_ref(),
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

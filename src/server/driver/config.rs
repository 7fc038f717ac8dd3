//! The server's configuration file.

use std::collections::{BTreeMap, HashMap};
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use serde::Deserialize;
use url::Url;

use super::token_files::TokenFiles;
use crate::protocol::http::wire::ConfigurationDocument;
use crate::server::{CallbackHost, Caller, Partner, Settings, User, Users};
use crate::support::file::{FileError, TextFile};
use crate::support::limits::MAX_ID_BYTES;
use crate::support::net::{ClientTls, Reloading, ServerTls, TokenFile, peer_url};
use crate::support::web::{TileKeys, Tiles};

const DEFAULT_LISTEN: (Ipv4Addr, u16) = (Ipv4Addr::LOCALHOST, 8480);
const DEFAULT_RETENTION: Duration = Duration::from_secs(30 * 86_400);

pub(crate) struct Config {
    pub(super) listen: SocketAddr,
    pub(super) store: PathBuf,
    pub(super) tls: Option<Reloading<rustls::ServerConfig>>,
    pub(super) client_tls: Reloading<rustls::ClientConfig>,
    pub(super) settings: Settings,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "kebab-case", deny_unknown_fields)]
struct Keys {
    listen: Option<SocketAddr>,
    api_root: Option<String>,
    domain: Option<String>,
    store: Option<PathBuf>,
    reporting: Option<PathBuf>,
    fetch_history: bool,
    allow_plain_http: bool,
    callback_hosts: Vec<String>,
    #[serde(with = "humantime_serde")]
    request_life: Option<Duration>,
    #[serde(with = "humantime_serde")]
    retention: Option<Duration>,
    tls: Option<ServerTls>,
    client_tls: ClientTls,
    tiles: TileKeys,
    user: Vec<UserKeys>,
    partner: Vec<PartnerKeys>,
}

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
struct UserKeys {
    mc_service_ids: Vec<String>,
    token_file: PathBuf,
    #[serde(default)]
    groups: Vec<String>,
    #[serde(default)]
    may_locate: Vec<String>,
    #[serde(default)]
    behind_nat: bool,
}

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
struct PartnerKeys {
    domain: String,
    api_root: String,
    token_file: PathBuf,
    accept_token_file: PathBuf,
    #[serde(default)]
    may_locate: Vec<String>,
}

impl Config {
    /// What the server would do, in a few words.
    pub fn summary(&self) -> String {
        let scheme = if self.tls.is_some() { "https" } else { "http" };
        let reporting = match self.settings.reporting {
            Some(_) => "",
            None => "; without `reporting`, devices get no criteria from it",
        };
        format!(
            "it listens on {scheme}://{} and stores in {}{reporting}",
            self.listen,
            self.store.display()
        )
    }

    pub fn load(path: &Path) -> Result<Self, FileError> {
        let file = TextFile::read(path)?;
        let keys: Keys = file.toml()?;
        let listen = keys.listen.unwrap_or(DEFAULT_LISTEN.into());
        if keys.tls.is_none() && !keys.allow_plain_http && !listen.ip().is_loopback() {
            let reason = "off loopback it needs a [tls] table, or allow-plain-http = true";
            return Err(file.fault("listen", reason));
        }
        let mut callers = Callers { file: &file, list: Vec::new(), tokens: HashMap::new() };
        let users = callers.users(&keys)?;
        let (partners, partner_tokens) = callers.partners(&keys)?;
        let settings = Settings {
            api_root: keys.api_root(&file, listen)?,
            follows_host_header: keys.api_root.is_none(),
            domain: keys.domain.as_deref().map(str::to_ascii_lowercase),
            reporting: keys.reporting(&file)?,
            fetch_history: keys.fetch_history,
            checks_silent_devices: true,
            allow_plain_http: keys.allow_plain_http,
            callback_hosts: keys.callback_hosts(&file)?,
            request_life: lasting(&file, "request-life", keys.request_life)?
                .unwrap_or(Settings::DEFAULT_REQUEST_LIFE),
            retention: lasting(&file, "retention", keys.retention)?.or(Some(DEFAULT_RETENTION)),
            tiles: Tiles::default()
                .with(&keys.tiles, keys.allow_plain_http)
                .map_err(|(key, reason)| file.fault(&format!("tiles.{key}"), reason))?,
            users,
            partners,
            secrets: Arc::new(TokenFiles::new(callers.list, partner_tokens)),
        };
        Ok(Self {
            listen,
            store: file.resolve(keys.store.as_deref().unwrap_or(Path::new("lms.db"))),
            tls: keys.tls.as_ref().map(|tls| tls.load(&file, "tls")).transpose()?,
            client_tls: keys.client_tls.load(&file, "client-tls", true)?,
            settings,
        })
    }
}

impl Keys {
    fn api_root(&self, file: &TextFile, listen: SocketAddr) -> Result<Url, FileError> {
        let scheme = if self.tls.is_some() { "https" } else { "http" };
        let url = match &self.api_root {
            Some(text) => peer_url(text, self.allow_plain_http),
            None if listen.ip().is_unspecified() && !self.partner.is_empty() => {
                Err(format!("is needed, as partners cannot send their answers to {listen}"))
            }
            None => peer_url(&format!("{scheme}://{listen}"), true),
        };
        url.map_err(|reason| file.fault("api-root", reason))
    }

    fn reporting(&self, file: &TextFile) -> Result<Option<ConfigurationDocument>, FileError> {
        let Some(path) = self.reporting.as_ref().map(|path| file.resolve(path)) else {
            return Ok(None);
        };
        if !path.exists() {
            return Err(file.fault("reporting", format!("{}: no such file", path.display())));
        }
        ConfigurationDocument::load(&path).map(Some)
    }

    fn callback_hosts(&self, file: &TextFile) -> Result<Vec<CallbackHost>, FileError> {
        let read = |(index, host): (usize, &String)| {
            host.parse().map_err(|reason| file.fault(&format!("callback-hosts.{index}"), reason))
        };
        self.callback_hosts.iter().enumerate().map(read).collect()
    }
}

fn lasting(
    file: &TextFile,
    key: &str,
    time: Option<Duration>,
) -> Result<Option<Duration>, FileError> {
    match time {
        Some(time) if time < Duration::from_secs(1) => Err(file.fault(key, "must be at least 1s")),
        time => Ok(time),
    }
}

/// Collects those who may call, each with a token of their own.
struct Callers<'a> {
    file: &'a TextFile,
    list: Vec<(TokenFile, Caller)>,
    /// The key that named each token.
    tokens: HashMap<String, String>,
}

type PartnerTokens = BTreeMap<String, TokenFile>;

impl Callers<'_> {
    fn users(&mut self, keys: &Keys) -> Result<Users, FileError> {
        let mut users = Users::default();
        for (index, entry) in keys.user.iter().enumerate() {
            let fault = |reason| self.file.fault(&format!("user.{index}.mc-service-ids"), reason);
            let ids = entry.mc_service_ids.clone();
            if ids.is_empty() || ids.iter().any(|id| id.is_empty() || id.len() > MAX_ID_BYTES) {
                return Err(fault(format!("must list ids of 1 to {MAX_ID_BYTES} bytes")));
            }
            let user = Arc::new(User {
                ids,
                groups: entry.groups.clone(),
                may_locate: entry.may_locate.clone(),
                is_behind_nat: entry.behind_nat,
            });
            users.add(&user).map_err(|id| fault(format!("{id} is listed twice")))?;
            self.add(format!("user.{index}.token-file"), &entry.token_file, Caller::User(user))?;
        }
        Ok(users)
    }

    fn partners(&mut self, keys: &Keys) -> Result<(Vec<Arc<Partner>>, PartnerTokens), FileError> {
        let (mut partners, mut tokens) = (Vec::new(), PartnerTokens::new());
        for (index, entry) in keys.partner.iter().enumerate() {
            let key = |name| format!("partner.{index}.{name}");
            let domain = entry.domain.to_ascii_lowercase();
            let is_own = keys.domain.as_ref().is_some_and(|own| own.eq_ignore_ascii_case(&domain));
            let (token, _) = self.token(&key("token-file"), &entry.token_file)?;
            if is_own || tokens.insert(domain.clone(), token).is_some() {
                return Err(self
                    .file
                    .fault(&key("domain"), "is this server's, or another partner's"));
            }
            let api_root = peer_url(&entry.api_root, keys.allow_plain_http)
                .map_err(|reason| self.file.fault(&key("api-root"), reason))?;
            let partner =
                Arc::new(Partner { domain, api_root, may_locate: entry.may_locate.clone() });
            partners.push(partner.clone());
            self.add(key("accept-token-file"), &entry.accept_token_file, Caller::Partner(partner))?;
        }
        Ok((partners, tokens))
    }

    fn add(&mut self, key: String, path: &Path, caller: Caller) -> Result<(), FileError> {
        let (file, token) = self.token(&key, path)?;
        if let Some(other) = self.tokens.insert(token, key.clone()) {
            return Err(self.file.fault(&key, format!("holds the same token as {other}")));
        }
        self.list.push((file, caller));
        Ok(())
    }

    fn token(&self, key: &str, path: &Path) -> Result<(TokenFile, String), FileError> {
        let file = TokenFile::new(&self.file.resolve(path));
        let token = file.read().map_err(|error| self.file.fault(key, error))?;
        Ok((file, token))
    }
}

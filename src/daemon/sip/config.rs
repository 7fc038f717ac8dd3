//! The table `[sip]`.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use rustls::ClientConfig;
use serde::Deserialize;
use url::{Host, Url};

use crate::agent::store::Durability;
use crate::agent::{self, Handover};
use crate::daemon::destination::{Common, wait};
use crate::daemon::tls_clock::TlsClock;
use crate::daemon::token::{Inherited, TokenConfig};
use crate::protocol::Fallback;
use crate::protocol::sip::{Account, Service, Settings, Transport, Uri};
use crate::support::file::{FileError, TextFile};
use crate::support::limits::MAX_ID_BYTES;
use crate::support::net::{self, ClientTls, Reloading, SecretFile};
use crate::support::system;

pub(super) const TABLE: &str = "sip";
const HOUR: Duration = Duration::from_secs(3600);

pub(super) struct SipDestination {
    pub settings: Settings,
    pub proxy: Proxy,
    pub password_file: Option<SecretFile>,
    pub token: Option<TokenConfig>,
}

pub(super) struct Proxy {
    /// As `transport://host:port`.
    pub url: String,
    pub transport: Transport,
    /// A name, or an address without brackets.
    pub host: String,
    pub port: u16,
    pub is_loopback: bool,
    pub tls: Reloading<ClientConfig>,
}

/// This protocol's part of the file.
#[derive(Deserialize)]
pub(super) struct Tables {
    pub sip: Keys,
}

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub(super) struct Keys {
    proxy: String,
    identity: String,
    username: Option<String>,
    password_file: Option<PathBuf>,
    server: String,
    #[serde(default)]
    trusted_identities: Vec<String>,
    #[serde(default)]
    service: Service,
    #[serde(default)]
    trust_other_ports: bool,
    alert_group: Option<String>,
    client_id: Option<String>,
    release: Option<u8>,
    token_file: Option<PathBuf>,
    #[serde(default)]
    history: History,
    #[serde(default, with = "humantime_serde")]
    replay_interval: Option<Duration>,
    #[serde(default, with = "humantime_serde")]
    timeout: Option<Duration>,
    #[serde(default, with = "humantime_serde")]
    retry_max: Option<Duration>,
    #[serde(default, with = "humantime_serde")]
    keep_alive: Option<Duration>,
    #[serde(default)]
    allow_plain_sip: bool,
    #[serde(default)]
    tls: ClientTls,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "lowercase")]
enum History {
    #[default]
    Keep,
    Replay,
}

impl SipDestination {
    pub fn judging_certificates_by(self, clock: &Arc<TlsClock>) -> Self {
        self.proxy.tls.judge_by(clock.clone());
        self.token.iter().for_each(|token| token.judge_certificates_by(clock));
        self
    }
}

impl Keys {
    pub fn load(&self, file: &TextFile, common: &Common) -> Result<SipDestination, FileError> {
        let proxy = self.proxy(file)?;
        let timeout = wait(file, "sip.timeout", self.timeout, agent::Settings::TIMEOUT)?;
        let retry_max = wait(file, "sip.retry-max", self.retry_max, agent::Settings::RETRY_MAX)?;
        let keep_alive = self.keep_alive.unwrap_or(Settings::KEEP_ALIVE);
        if !(Duration::from_secs(1)..=HOUR).contains(&keep_alive) {
            return Err(file.fault("sip.keep-alive", "must be from 1s to 1h"));
        }
        let inherited = Inherited {
            table: TABLE,
            store: &common.store,
            timeout,
            retry_max,
            tls: &self.tls,
            proxy: None,
            allow_plain_http: false,
        };
        let token = TokenConfig::load(file, self.token_file.as_deref(), common.oauth, &inherited)?;
        let password_file =
            self.password_file.as_ref().map(|it| SecretFile::new(&file.resolve(it)));
        let password = password_file.as_ref().map(SecretFile::read).transpose();
        let password = password.map_err(|error| file.fault("sip.password-file", error))?;

        let (seeds, entropy) = Settings::seeds(system::entropy());
        let trusted =
            self.trusted_identities.iter().map(|it| uri(file, "sip.trusted-identities", it));
        let group = self.alert_group.as_ref().map(|it| uri(file, "sip.alert-group", it));
        if self.release.is_some_and(|it| it != 17) {
            return Err(file.fault("sip.release", "must be 17; leave it out for a later release"));
        }
        if self.trust_other_ports && proxy.transport.is_stream() {
            return Err(file.fault("sip.trust-other-ports", "is only for a udp:// proxy"));
        }
        let settings = Settings {
            core: agent::Settings {
                mc_service_ids: common.mc_service_ids.into(),
                store: common.store.clone(),
                durability: Durability::Synced,
                max_reports: common.max_reports,
                sync_within: common.sync_within,
                max_fix_age: common.max_fix_age,
                retry_max,
                fallback: common.fallback.as_ref().map(Fallback::configuration),
                keeps_notices: false,
                capabilities: Settings::capabilities(self.handover(file)?),
                seeds,
            },
            account: self.account(file, password, proxy.transport)?,
            service: self.service,
            server: uri(file, "sip.server", &self.server)?,
            trusted: trusted.collect::<Result<_, _>>()?,
            trusts_other_ports: self.trust_other_ports,
            alert_group: group.transpose()?,
            client_id: self.client_id(file)?,
            is_release_17: self.release.is_some(),
            has_tokens: token.is_some(),
            timeout,
            keep_alive,
            entropy,
        };
        Ok(SipDestination { settings, proxy, password_file, token })
    }

    fn account(
        &self,
        file: &TextFile,
        password: Option<String>,
        transport: Transport,
    ) -> Result<Account, FileError> {
        let identity = uri(file, "sip.identity", &self.identity)?;
        let Some(user) = identity.user().filter(|user| !user.is_empty()) else {
            return Err(
                file.fault("sip.identity", "needs a user part, as in sip:ue7@ims.example.org")
            );
        };
        let username = self.username.as_deref().unwrap_or(user).to_owned();
        if !(1..=MAX_ID_BYTES).contains(&username.len()) || username.contains(char::is_control) {
            let key = if self.username.is_some() { "sip.username" } else { "sip.identity" };
            return Err(file.fault(
                key,
                format!("the user name must be one line, of 1 to {MAX_ID_BYTES} bytes"),
            ));
        }
        Ok(Account { identity, username, password, transport })
    }

    fn client_id(&self, file: &TextFile) -> Result<Option<String>, FileError> {
        let is_plain = |id: &str| {
            (1..=MAX_ID_BYTES).contains(&id.len()) && id.bytes().all(|it| it.is_ascii_graphic())
        };
        match self.client_id.as_deref().map(str::trim) {
            Some(id) if !is_plain(id) => Err(file.fault(
                "sip.client-id",
                format!(
                    "must be 1 to {MAX_ID_BYTES} ASCII characters with no space, such as urn:uuid:…"
                ),
            )),
            id => Ok(id.map(Into::into)),
        }
    }

    fn handover(&self, file: &TextFile) -> Result<Handover, FileError> {
        let fault = |why| Err(file.fault("sip.replay-interval", why));
        match (&self.history, self.replay_interval) {
            (History::Keep, None) => Ok(Handover::None),
            (History::Keep, Some(_)) => fault("needs history = \"replay\""),
            (History::Replay, Some(interval)) if interval > HOUR => fault("must be at most 1h"),
            (History::Replay, interval) => {
                Ok(Handover::Replay(interval.unwrap_or(Settings::REPLAY_INTERVAL)))
            }
        }
    }

    fn proxy(&self, file: &TextFile) -> Result<Proxy, FileError> {
        let fault = |why: &str| file.fault("sip.proxy", why);
        let (scheme, address) = self.proxy.trim().split_once("://").unwrap_or_default();
        let (transport, usual_port) = match &*scheme.to_ascii_lowercase() {
            "tls" => (Transport::Tls, 5061),
            "tcp" => (Transport::Tcp, 5060),
            "udp" => (Transport::Udp, 5060),
            _ => {
                return Err(fault(
                    "must start with tls://, tcp:// or udp://, as in tls://sip.example.org:5061",
                ));
            }
        };
        let url =
            Url::parse(&format!("sip://{address}")).map_err(|error| fault(&error.to_string()))?;
        let is_bare = !address.trim_end_matches('/').contains(['@', '/', '?', '#', ';']);
        // Only for the web's own schemes does a URL read its host as an address.
        let host = url.host_str().and_then(|host| Host::parse(host).ok());
        let Some(host) = host.filter(|_| is_bare && url.port() != Some(0)) else {
            return Err(fault("must have a host and a port, and nothing else"));
        };
        let is_loopback = net::is_loopback_host(&host);
        if transport != Transport::Tls && !is_loopback && !self.allow_plain_sip {
            return Err(fault(
                "plain SIP off loopback needs allow-plain-sip = true; better, use tls://",
            ));
        }
        let port = url.port().unwrap_or(usual_port);
        Ok(Proxy {
            url: format!("{}://{host}:{port}", transport.name()),
            transport,
            host: host.to_string().trim_matches(['[', ']']).into(),
            port,
            is_loopback,
            tls: self.tls.load(file, "sip.tls", transport == Transport::Tls)?,
        })
    }
}

fn uri(file: &TextFile, key: &str, text: &str) -> Result<Uri, FileError> {
    if text.len() > MAX_ID_BYTES {
        return Err(file.fault(key, format!("is longer than {MAX_ID_BYTES} bytes")));
    }
    text.trim().parse().map_err(|why| file.fault(key, why))
}

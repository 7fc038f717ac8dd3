//! TLS settings for both ends, from PEM files.

mod explain;
mod pem;
#[cfg_attr(not(feature = "daemon"), expect(dead_code, reason = "the server has no status"))]
mod reload;
mod verify;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

pub(super) use explain::explain;
use pem::Pem;
use reload::Loaded;
pub(crate) use reload::Reloading;
use rustls::client::verify_server_cert_signed_by_trust_anchor;
use rustls::crypto::{CryptoProvider, ring};
use rustls::pki_types::{CertificateDer, UnixTime};
use rustls::server::{ParsedCertificate, ServerSessionMemoryCache, WebPkiClientVerifier};
use rustls::time_provider::TimeProvider;
use rustls::{CertificateError, ClientConfig, RootCertStore, ServerConfig};
use serde::Deserialize;
use verify::{ClientVerifier, ServerVerifier, Trust};

use crate::support::file::{FileError, TextFile};

/// A resumed handshake needs no certificates, and fits one packet each way. A device holds a few
/// sessions at a time.
const RESUMABLE_SESSIONS: usize = 8192;

/// How to call a peer.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub(crate) struct ClientTls {
    /// Trust only these authorities, and not the system's.
    pub ca_file: Option<PathBuf>,
    pub cert_file: Option<PathBuf>,
    pub key_file: Option<PathBuf>,
}

/// How to be called.
#[derive(Debug, Clone, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub(crate) struct ServerTls {
    pub cert_file: PathBuf,
    pub key_file: PathBuf,
    /// Demand a client certificate from one of these authorities.
    pub client_ca_file: Option<PathBuf>,
}

impl ClientTls {
    /// Loads the files that the table `table` of `file` names. The system's authorities cost
    /// memory, so they are loaded only if `may_call_https`.
    pub fn load(
        &self,
        file: &TextFile,
        table: &str,
        may_call_https: bool,
    ) -> Result<Reloading<ClientConfig>, FileError> {
        let system = may_call_https.then(system_authorities);
        let paths =
            [self.ca_file.clone().or(system), self.cert_file.clone(), self.key_file.clone()];
        let keys = self.clone();
        Reloading::new(file, table, paths, move |pem, clock| keys.build(pem, clock, may_call_https))
    }

    fn build(
        &self,
        pem: &Pem,
        clock: Arc<dyn TimeProvider>,
        may_call_https: bool,
    ) -> Result<Loaded<ClientConfig>, FileError> {
        let trust = match &self.ca_file {
            Some(path) => pem.trust("ca-file", path)?,
            None => system_trust(may_call_https),
        };
        let algorithms = provider().signature_verification_algorithms;
        let builder = ClientConfig::builder_with_details(provider(), clock)
            .with_safe_default_protocol_versions()
            .expect("ring has the default versions")
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(ServerVerifier { trust, algorithms }));
        match (&self.cert_file, &self.key_file) {
            (None, None) => Ok(Loaded { config: builder.with_no_client_auth().into(), end: None }),
            (Some(cert), Some(key)) => {
                let chain = pem.chain(cert)?;
                let end = end_of(&chain);
                let config = builder.with_client_auth_cert(chain, pem.key(key)?);
                Ok(Loaded { config: config.map_err(|error| pem.bad_key(key, &error))?.into(), end })
            }
            _ => Err(pem.file.fault(pem.table, "cert-file and key-file go together")),
        }
    }
}

impl ServerTls {
    /// Loads the files that the table `table` of `file` names.
    pub fn load(&self, file: &TextFile, table: &str) -> Result<Reloading<ServerConfig>, FileError> {
        let keys = self.clone();
        let Self { cert_file, key_file, client_ca_file } = self.clone();
        let paths = [client_ca_file, Some(cert_file), Some(key_file)];
        Reloading::new(file, table, paths, move |pem, clock| keys.build(pem, clock))
    }

    fn build(
        &self,
        pem: &Pem,
        clock: Arc<dyn TimeProvider>,
    ) -> Result<Loaded<ServerConfig>, FileError> {
        let verifier = match &self.client_ca_file {
            Some(path) => {
                let trust = pem.trust("client-ca-file", path)?;
                let webpki =
                    WebPkiClientVerifier::builder_with_provider(trust.roots.clone(), provider())
                        .build()
                        .map_err(|error| pem.fault("client-ca-file", path, error))?;
                Arc::new(ClientVerifier { trust, webpki })
            }
            None => WebPkiClientVerifier::no_client_auth(),
        };
        let chain = pem.chain(&self.cert_file)?;
        let end = end_of(&chain);
        let mut config = ServerConfig::builder_with_details(provider(), clock)
            .with_safe_default_protocol_versions()
            .expect("ring has the default versions")
            .with_client_cert_verifier(verifier)
            .with_single_cert(chain, pem.key(&self.key_file)?)
            .map_err(|error| pem.bad_key(&self.key_file, &error))?;
        config.session_storage = ServerSessionMemoryCache::new(RESUMABLE_SESSIONS);
        Ok(Loaded { config: config.into(), end })
    }
}

/// What changes when the system's authorities do.
fn system_authorities() -> PathBuf {
    std::env::var_os("SSL_CERT_FILE").unwrap_or("/etc/ssl/certs".into()).into()
}

/// When the first certificate ends. webpki tells that only of one that has expired.
fn end_of(chain: &[CertificateDer]) -> Option<UnixTime> {
    let (parsed, nobody) =
        (ParsedCertificate::try_from(chain.first()?).ok()?, RootCertStore::empty());
    let never = UnixTime::since_unix_epoch(Duration::MAX);
    match verify_server_cert_signed_by_trust_anchor(&parsed, &nobody, &[], never, &[]) {
        Err(rustls::Error::InvalidCertificate(CertificateError::ExpiredContext {
            not_after,
            ..
        })) => Some(not_after),
        _ => None,
    }
}

fn system_trust(is_needed: bool) -> Trust {
    let mut roots = RootCertStore::empty();
    if is_needed {
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    }
    let advice = match roots.is_empty() {
        true => "this system has none, so install ca-certificates, or name one in ca-file",
        false => "a private one goes in ca-file",
    };
    Trust { roots: roots.into(), listed: Vec::new(), advice: advice.into() }
}

#[expect(
    deprecated,
    reason = "ring lacks post-quantum key exchange, but aws-lc-rs adds 2 MB to the agent"
)]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(ring::default_provider())
}

//! TLS settings for both ends, from PEM files.

mod explain;
mod pem;
mod verify;

use std::path::PathBuf;
use std::sync::Arc;

pub(crate) use explain::explain;
use pem::Pem;
use rustls::crypto::{CryptoProvider, ring};
use rustls::server::WebPkiClientVerifier;
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use serde::Deserialize;
use verify::{ClientVerifier, ServerVerifier, Trust};

use crate::support::file::{FileError, TextFile};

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
    ) -> Result<ClientConfig, FileError> {
        let pem = Pem { file, table };
        let trust = match &self.ca_file {
            Some(path) => pem.trust("ca-file", path)?,
            None => system_trust(may_call_https),
        };
        let algorithms = provider().signature_verification_algorithms;
        let builder = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .expect("ring has the default versions")
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(ServerVerifier { trust, algorithms }));
        match (&self.cert_file, &self.key_file) {
            (None, None) => Ok(builder.with_no_client_auth()),
            (Some(cert), Some(key)) => builder
                .with_client_auth_cert(pem.chain(cert)?, pem.key(key)?)
                .map_err(|error| pem.bad_key(key, &error)),
            _ => Err(file.fault(table, "cert-file and key-file go together")),
        }
    }
}

impl ServerTls {
    /// Loads the files that the table `table` of `file` names.
    pub fn load(&self, file: &TextFile, table: &str) -> Result<Arc<ServerConfig>, FileError> {
        let pem = Pem { file, table };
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
        ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .expect("ring has the default versions")
            .with_client_cert_verifier(verifier)
            .with_single_cert(pem.chain(&self.cert_file)?, pem.key(&self.key_file)?)
            .map(Arc::new)
            .map_err(|error| pem.bad_key(&self.key_file, &error))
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

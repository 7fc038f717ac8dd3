//! TLS settings for both ends, from PEM files.

use std::error::Error;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::crypto::{CryptoProvider, ring};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::{AlertDescription, CertificateError, ClientConfig, RootCertStore, ServerConfig};
use serde::Deserialize;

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
        let mut roots = RootCertStore::empty();
        match &self.ca_file {
            Some(path) => roots = pem.authorities("ca-file", path)?,
            None if may_call_https => {
                roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
            }
            None => {}
        }
        let builder = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .expect("ring has the default versions")
            .with_root_certificates(roots);
        match (&self.cert_file, &self.key_file) {
            (None, None) => Ok(builder.with_no_client_auth()),
            (Some(cert), Some(key)) => builder
                .with_client_auth_cert(pem.certificates("cert-file", cert)?, pem.key(key)?)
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
                let roots = Arc::new(pem.authorities("client-ca-file", path)?);
                WebPkiClientVerifier::builder_with_provider(roots, provider())
                    .build()
                    .map_err(|error| pem.fault("client-ca-file", path, error))?
            }
            None => WebPkiClientVerifier::no_client_auth(),
        };
        ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .expect("ring has the default versions")
            .with_client_cert_verifier(verifier)
            .with_single_cert(
                pem.certificates("cert-file", &self.cert_file)?,
                pem.key(&self.key_file)?,
            )
            .map(Arc::new)
            .map_err(|error| pem.bad_key(&self.key_file, &error))
    }
}

/// Plain words for the failed handshakes that rustls names only by a code.
pub(super) fn explain(mut error: &(dyn Error + 'static)) -> Option<String> {
    while let Some(inner) = error.downcast_ref::<io::Error>().and_then(io::Error::get_ref) {
        error = inner;
    }
    let words = match error.downcast_ref()? {
        rustls::Error::InvalidCertificate(
            CertificateError::UnknownIssuer | CertificateError::BadSignature,
        ) => "no trusted authority signed the peer's certificate; a private one goes in ca-file",
        rustls::Error::AlertReceived(AlertDescription::CertificateRequired) => {
            "the peer demands a client certificate; give cert-file and key-file"
        }
        rustls::Error::InvalidMessage(_) => "the peer does not speak TLS on this port",
        _ => return None,
    };
    Some(words.into())
}

#[expect(
    deprecated,
    reason = "ring lacks post-quantum key exchange, but aws-lc-rs adds 2 MB to the agent"
)]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(ring::default_provider())
}

/// Reads PEM files, and blames the key that named them.
struct Pem<'a> {
    file: &'a TextFile,
    table: &'a str,
}

impl Pem<'_> {
    fn fault(&self, key: &str, path: &Path, reason: impl std::fmt::Display) -> FileError {
        self.file.fault(&format!("{}.{key}", self.table), format!("{}: {reason}", path.display()))
    }

    fn bad_key(&self, path: &Path, error: &rustls::Error) -> FileError {
        match error {
            rustls::Error::InconsistentKeys(_) => {
                self.fault("key-file", path, "is not the key of cert-file")
            }
            _ => self.fault("key-file", path, error),
        }
    }

    fn text(&self, key: &str, path: &Path) -> Result<String, FileError> {
        let pem = TextFile::read(&self.file.resolve(path));
        pem.map(|pem| pem.text).map_err(|error| self.fault(key, path, error.reason))
    }

    fn certificates(
        &self,
        key: &str,
        path: &Path,
    ) -> Result<Vec<CertificateDer<'static>>, FileError> {
        CertificateDer::pem_slice_iter(self.text(key, path)?.as_bytes())
            .collect::<Result<Vec<_>, _>>()
            .ok()
            .filter(|certificates| !certificates.is_empty())
            .ok_or_else(|| self.fault(key, path, "holds no PEM certificate"))
    }

    fn authorities(&self, key: &str, path: &Path) -> Result<RootCertStore, FileError> {
        let mut roots = RootCertStore::empty();
        for certificate in self.certificates(key, path)? {
            roots.add(certificate).map_err(|error| self.fault(key, path, error))?;
        }
        Ok(roots)
    }

    fn key(&self, path: &Path) -> Result<PrivateKeyDer<'static>, FileError> {
        PrivateKeyDer::from_pem_slice(self.text("key-file", path)?.as_bytes())
            .map_err(|_| self.fault("key-file", path, "holds no unencrypted PEM private key"))
    }
}

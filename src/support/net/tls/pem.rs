//! Reads PEM files, and blames the key that named them.

use std::fmt::Display;
use std::path::Path;

use rustls::RootCertStore;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::ParsedCertificate;

use super::explain;
use super::verify::Trust;
use crate::support::file::{FileError, TextFile};

type Certificates = Vec<CertificateDer<'static>>;

/// The files that the table `table` of `file` names.
pub(super) struct Pem<'a> {
    pub file: &'a TextFile,
    pub table: &'a str,
}

impl Pem<'_> {
    pub fn fault(&self, key: &str, path: &Path, reason: impl Display) -> FileError {
        self.file.fault(&format!("{}.{key}", self.table), format!("{}: {reason}", path.display()))
    }

    /// One end's own certificate, and any intermediates.
    pub fn chain(&self, path: &Path) -> Result<Certificates, FileError> {
        let chain = self.certificates("cert-file", path)?;
        if let Err(error) = ParsedCertificate::try_from(&chain[0]) {
            let reason = match explain::cause(&error) {
                Some(webpki::Error::UnsupportedCertVersion) => explain::VERSION_1.into(),
                _ => format!("holds a certificate that cannot be used ({error}); make it again"),
            };
            return Err(self.fault("cert-file", path, reason));
        }
        Ok(chain)
    }

    pub fn trust(&self, key: &str, path: &Path) -> Result<Trust, FileError> {
        let (listed, mut roots) = (self.certificates(key, path)?, RootCertStore::empty());
        for certificate in &listed {
            roots.add(certificate.clone()).map_err(|_| {
                self.fault(key, path, "holds a damaged certificate; copy the file again")
            })?;
        }
        let advice = format!("add its authority to {key} {}", self.file.resolve(path).display());
        Ok(Trust { roots: roots.into(), listed, advice })
    }

    pub fn key(&self, path: &Path) -> Result<PrivateKeyDer<'static>, FileError> {
        let text = self.text("key-file", path)?;
        let reason = if text.contains("ENCRYPTED") {
            "holds no unencrypted PEM private key; `openssl pkey` takes the passphrase off"
        } else if text.contains("BEGIN CERTIFICATE") {
            "holds no unencrypted PEM private key, but a certificate, which goes in cert-file"
        } else {
            "holds no unencrypted PEM private key"
        };
        PrivateKeyDer::from_pem_slice(text.as_bytes())
            .map_err(|_| self.fault("key-file", path, reason))
    }

    pub fn bad_key(&self, path: &Path, error: &rustls::Error) -> FileError {
        let reason = match error {
            rustls::Error::InconsistentKeys(_) => {
                "is not the key of cert-file, whose own certificate must come first in it"
            }
            _ => {
                "is of a kind that cannot be used; make one of RSA 2048 to 4096, P-256, P-384 or Ed25519"
            }
        };
        self.fault("key-file", path, reason)
    }

    fn text(&self, key: &str, path: &Path) -> Result<String, FileError> {
        TextFile::read(&self.file.resolve(path)).map(|pem| pem.text).map_err(|error| {
            // Only a fault in the content has a line.
            let binary = "is not PEM text; convert DER or PKCS #12 with openssl";
            self.fault(key, path, if error.line.is_some() { binary } else { &error.reason })
        })
    }

    fn certificates(&self, key: &str, path: &Path) -> Result<Certificates, FileError> {
        let text = self.text(key, path)?;
        let reason = if text.contains("CERTIFICATE REQUEST") {
            "holds no PEM certificate, but a request for one; have it signed"
        } else if text.contains("BEGIN CERTIFICATE") {
            "holds no PEM certificate that is whole; copy the file again"
        } else if text.contains("PRIVATE KEY") {
            "holds no PEM certificate, but a key, which goes in key-file"
        } else {
            "holds no PEM certificate"
        };
        CertificateDer::pem_slice_iter(text.as_bytes())
            .collect::<Result<Vec<_>, _>>()
            .ok()
            .filter(|certificates| !certificates.is_empty())
            .ok_or_else(|| self.fault(key, path, reason))
    }
}

//! Judges a peer's certificate as webpki does, with two allowances and with errors in plain words.
//!
//! - A certificate that is itself in the file of authorities is trusted, though it is marked as an
//!   authority's. `openssl req -x509` marks every certificate so.
//! - The date may come from a receiver that is ahead of the system's clock. A false signal must not
//!   cut a device off, so a certificate has expired only if the system's clock agrees.

use std::sync::Arc;
use std::time::Duration;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{
    CertificateError, DigitallySignedStruct, DistinguishedName, Error, RootCertStore,
    SignatureScheme,
};

use super::explain;
use crate::support::system;

/// Whom one end trusts.
#[derive(Debug)]
pub(super) struct Trust {
    pub roots: Arc<RootCertStore>,
    /// The certificates of the operator's file; none of the system's.
    pub listed: Vec<CertificateDer<'static>>,
    /// Tells the operator where a missing authority belongs.
    pub advice: String,
}

impl Trust {
    fn judge(
        &self,
        certificate: &CertificateDer<'_>,
        now: UnixTime,
        verify_at: impl Fn(UnixTime) -> Result<(), Error>,
    ) -> Result<(), Error> {
        // webpki looks at a certificate's dates before its constraints, and a test holds that.
        let verify_at = |time| match verify_at(time) {
            Err(error)
                if matches!(explain::cause(&error), Some(webpki::Error::CaUsedAsEndEntity))
                    && self.listed.iter().any(|listed| listed == certificate) =>
            {
                Ok(())
            }
            verdict => verdict,
        };
        verify_at(now).or_else(|error| match error {
            Error::InvalidCertificate(CertificateError::ExpiredContext { .. }) => {
                verify_at(system_time()).map_err(|_| error)
            }
            _ => Err(error),
        })
    }
}

fn system_time() -> UnixTime {
    let millis = system::time().millis().try_into().unwrap_or_default();
    UnixTime::since_unix_epoch(Duration::from_millis(millis))
}

#[derive(Debug)]
pub(super) struct ServerVerifier {
    pub trust: Trust,
    pub algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for ServerVerifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let verify = || {
            let (parsed, roots) = (ParsedCertificate::try_from(certificate)?, &self.trust.roots);
            self.trust.judge(certificate, now, |time| {
                let all = self.algorithms.all;
                verify_server_cert_signed_by_trust_anchor(&parsed, roots, intermediates, time, all)
            })?;
            verify_server_name(&parsed, name)
        };
        verify().map_err(|error| explain::refusal(error, &self.trust.advice))?;
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

#[derive(Debug)]
pub(super) struct ClientVerifier {
    pub trust: Trust,
    pub webpki: Arc<dyn ClientCertVerifier>,
}

impl ClientCertVerifier for ClientVerifier {
    fn verify_client_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        let verify_at =
            |time| self.webpki.verify_client_cert(certificate, intermediates, time).map(drop);
        let verdict = self.trust.judge(certificate, now, verify_at);
        verdict.map_err(|error| explain::refusal(error, &self.trust.advice))?;
        Ok(ClientCertVerified::assertion())
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        self.webpki.root_hint_subjects()
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.webpki.verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.webpki.verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.webpki.supported_verify_schemes()
    }
}

//! Plain words for failed handshakes: which file is at fault, and what to do about it.

use std::error::Error;
use std::sync::Arc;
use std::{fmt, io};

use rustls::pki_types::UnixTime;
use rustls::{AlertDescription, CertificateError, OtherError};

use crate::model::Timestamp;

pub(super) const VERSION_1: &str = "is an X.509 version 1 certificate, which has no extensions; \
    sign it again as version 3, for instance by giving `openssl x509 -req` an -extfile with a \
    subjectAltName";

/// A refusal of the peer's certificate, already in words.
#[derive(Debug)]
struct Explained(String);

impl fmt::Display for Explained {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl Error for Explained {}

/// `None` if the error is not one of TLS, or if its own text is plain enough.
pub(crate) fn explain(mut error: &(dyn Error + 'static)) -> Option<String> {
    use AlertDescription as Alert;
    while let Some(inner) = error.downcast_ref::<io::Error>().and_then(io::Error::get_ref) {
        error = inner;
    }
    let words = match error.downcast_ref()? {
        rustls::Error::InvalidCertificate(CertificateError::Other(OtherError(cause))) => {
            &cause.downcast_ref::<Explained>()?.0
        }
        rustls::Error::AlertReceived(Alert::CertificateRequired) => {
            "the peer demands a client certificate; give cert-file and key-file"
        }
        rustls::Error::AlertReceived(
            Alert::BadCertificate
            | Alert::CertificateExpired
            | Alert::CertificateUnknown
            | Alert::DecryptError
            | Alert::UnknownCA
            | Alert::UnsupportedCertificate,
        ) => {
            "the peer refuses the certificate in cert-file; it must be in date, and signed by an \
             authority that the peer trusts"
        }
        rustls::Error::AlertReceived(Alert::NoApplicationProtocol) => {
            "the peer does not speak this version of HTTP; see server.http"
        }
        rustls::Error::NoCertificatesPresented => {
            "the peer has no client certificate, and client-ca-file demands one"
        }
        rustls::Error::InvalidMessage(_) => "the peer does not speak TLS on this port",
        _ => return None,
    };
    Some(words.into())
}

/// Puts the refusal of a peer's certificate into words. `advice` says where its authority belongs.
pub(super) fn refusal(error: rustls::Error, advice: &str) -> rustls::Error {
    use CertificateError as Fault;
    let rustls::Error::InvalidCertificate(fault) = &error else { return error };
    let words = match (fault, cause(&error)) {
        (Fault::UnknownIssuer | Fault::BadSignature, _) => {
            format!("no trusted authority signed the peer's certificate; {advice}")
        }
        (Fault::NotValidForNameContext { expected, presented }, _) => {
            let has = match presented.is_empty() {
                true => "it has no subjectAltName, and a common name does not count".into(),
                false => format!("it has {}", presented.join(", ").replace(char::is_control, " ")),
            };
            let name = expected.to_str();
            let kind = if name.parse::<std::net::IpAddr>().is_ok() { "IP" } else { "DNS" };
            format!(
                "the peer's certificate is not valid for name {name}: {has:.300}; call the peer by \
                 a name that it has, or make its cert-file again with subjectAltName={kind}:{name}"
            )
        }
        (Fault::ExpiredContext { time, not_after }, _) => format!(
            "the peer's certificate expired at {}, and here it is {}; renew the peer's cert-file, \
             or set this clock",
            date(*not_after),
            date(*time)
        ),
        (Fault::NotValidYetContext { time, not_before }, _) => format!(
            "the peer's certificate is not valid yet: it begins at {}, and here it is {}; set this \
             clock",
            date(*not_before),
            date(*time)
        ),
        (Fault::InvalidPurposeContext { .. }, _) => {
            format!("{fault}; make the peer's cert-file again with that extendedKeyUsage")
        }
        (_, Some(webpki::Error::CaUsedAsEndEntity)) => format!(
            "the peer's certificate is an authority's, as `openssl req -x509` makes them, and is \
             not itself trusted; {advice}"
        ),
        (_, Some(webpki::Error::UnsupportedCertVersion)) => {
            format!("the peer's cert-file {VERSION_1}")
        }
        _ => return error,
    };
    Fault::Other(OtherError(Arc::new(Explained(words)))).into()
}

/// What is wrong with a certificate, where rustls has no name for it.
pub(super) fn cause(error: &rustls::Error) -> Option<&webpki::Error> {
    match error {
        rustls::Error::InvalidCertificate(CertificateError::Other(OtherError(cause))) => {
            cause.downcast_ref()
        }
        _ => None,
    }
}

pub(super) fn date(time: UnixTime) -> Timestamp {
    (std::time::UNIX_EPOCH + std::time::Duration::from_secs(time.as_secs())).into()
}

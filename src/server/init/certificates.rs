//! A private authority, and the server's certificate.

use std::collections::BTreeSet;

use chrono::{DateTime, Datelike};
use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, DistinguishedName, DnType,
    ExtendedKeyUsagePurpose, IsCa, KeyPair, KeyUsagePurpose, date_time_ymd,
};
use url::Host;

use crate::model::Timestamp;

const AUTHORITY_YEARS: i32 = 20;
const SERVER_YEARS: i32 = 10;
/// So that `lmc ask` works on the server's own machine, whatever its router does.
const LOOPBACK_NAMES: [&str; 2] = ["localhost", "127.0.0.1"];

/// As PEM. The keys are P-256, which keeps a handshake small.
pub(super) struct Certificates {
    pub authority: String,
    pub authority_key: String,
    pub server: String,
    pub server_key: String,
}

impl Certificates {
    pub fn new(hosts: &[Host], now: Timestamp) -> Result<Self, rcgen::Error> {
        let mut authority = params("mcloc private authority", [], now, AUTHORITY_YEARS)?;
        authority.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        authority.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
        let authority = CertifiedIssuer::self_signed(authority, KeyPair::generate()?)?;

        let names = hosts.iter().map(|host| host.to_string().replace(['[', ']'], ""));
        let names: BTreeSet<_> = names.chain(LOOPBACK_NAMES.map(String::from)).collect();
        let mut server = params("lms", names, now, SERVER_YEARS)?;
        server.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
        server.use_authority_key_identifier_extension = true;
        let key = KeyPair::generate()?;
        Ok(Self {
            server: server.signed_by(&key, &authority)?.pem(),
            server_key: key.serialize_pem(),
            authority: authority.pem(),
            authority_key: authority.key().serialize_pem(),
        })
    }
}

fn params(
    common_name: &str,
    names: impl IntoIterator<Item = String>,
    now: Timestamp,
    years: i32,
) -> Result<CertificateParams, rcgen::Error> {
    let mut params = CertificateParams::new(Vec::from_iter(names))?;
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, common_name);
    // A device that starts in 1970 and has no fix can then still send an alert.
    params.not_before = date_time_ymd(1970, 1, 1);
    let this_year = DateTime::from_timestamp_millis(now.millis()).unwrap_or_default().year();
    params.not_after = date_time_ymd(this_year + years, 12, 31);
    Ok(params)
}

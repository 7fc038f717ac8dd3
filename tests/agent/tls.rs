//! Real handshakes in both directions, under a private authority.

use std::io::Write;
use std::sync::Arc;

use chrono::{DateTime, Datelike, TimeDelta, Utc};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair, date_time_ymd};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::{ClientConfig, RootCertStore, ServerConfig};

use super::*;

pub(super) const HERE: &str = "127.0.0.1";
pub(super) const FAR_FUTURE: i32 = 2126;

pub(super) struct Authority(pub CertifiedIssuer<'static, KeyPair>);

/// A certificate and its key, as PEM.
pub(super) struct Papers(pub String, pub String);

impl Authority {
    pub(super) fn new(name: &str) -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(rcgen::DnType::CommonName, name);
        Self(CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap())
    }

    pub(super) fn issue(&self, name: &str, until_year: i32) -> Papers {
        let (key, mut params) =
            (KeyPair::generate().unwrap(), CertificateParams::new([name.into()]).unwrap());
        (params.not_before, params.not_after) =
            (date_time_ymd(2020, 1, 1), date_time_ymd(until_year, 1, 1));
        Papers(params.signed_by(&key, &self.0).unwrap().pem(), key.serialize_pem())
    }

    fn roots(&self) -> Arc<RootCertStore> {
        let mut roots = RootCertStore::empty();
        roots.add(self.0.der().clone()).unwrap();
        roots.into()
    }

    /// Puts `ca.pem`, `own.pem` and `own.key` in a device's folder.
    pub(super) fn equip(&self, device: &Device) {
        let Papers(certificate, key) = self.issue(HERE, FAR_FUTURE);
        device.write("ca.pem", self.0.pem());
        device.write("own.pem", certificate);
        device.write("own.key", key);
    }

    pub(super) fn caller(&self, papers: Option<Papers>) -> reqwest::blocking::Client {
        let builder = ClientConfig::builder_with_provider(crypto());
        let builder = builder
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_root_certificates(self.roots());
        client(Some(match papers {
            Some(papers) => builder.with_client_auth_cert(papers.chain(), papers.key()).unwrap(),
            None => builder.with_no_client_auth(),
        }))
    }
}

impl Papers {
    fn chain(&self) -> Vec<CertificateDer<'static>> {
        vec![CertificateDer::from_pem_slice(self.0.as_bytes()).unwrap()]
    }

    fn key(&self) -> PrivateKeyDer<'static> {
        PrivateKeyDer::from_pem_slice(self.1.as_bytes()).unwrap()
    }

    /// A server that shows these, and demands a certificate from the authority of `clients`.
    pub(super) fn serve(&self, clients: Option<&Authority>) -> Mock {
        Mock::with_tls(every_fix(), Some(self.server(clients)))
    }

    pub(super) fn server(&self, clients: Option<&Authority>) -> Arc<ServerConfig> {
        let verifier = clients.map_or_else(WebPkiClientVerifier::no_client_auth, |authority| {
            WebPkiClientVerifier::builder_with_provider(authority.roots(), crypto())
                .build()
                .unwrap()
        });
        let builder = ServerConfig::builder_with_provider(crypto());
        let builder = builder
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_client_cert_verifier(verifier);
        builder.with_single_cert(self.chain(), self.key()).unwrap().into()
    }
}

pub(super) const TRUST: &str = "server.tls.ca-file = 'ca.pem'";
pub(super) const MUTUAL: &str = "
    server.tls = { ca-file = 'ca.pem', cert-file = 'own.pem', key-file = 'own.key' }
    callback.tls = { client-ca-file = 'ca.pem', cert-file = 'own.pem', key-file = 'own.key' }";

pub(super) fn device_of(authority: &Authority, api_root: &str, keys: &str) -> Device {
    let device = Device::new(api_root);
    authority.equip(&device);
    device.set(keys);
    device
}

#[test]
fn a_server_that_cannot_prove_itself_gets_nothing_and_the_status_says_why() {
    let (ours, theirs) = (Authority::new("ours"), Authority::new("theirs"));
    for (papers, keys, reason) in [
        (ours.issue("lms.example.org", FAR_FUTURE), TRUST, "not valid for name"),
        (ours.issue(HERE, 2021), TRUST, "certificate expired"),
        (theirs.issue(HERE, FAR_FUTURE), TRUST, "no trusted authority"),
        (ours.issue(HERE, FAR_FUTURE), "", "no trusted authority"),
    ] {
        let server = papers.serve(None);
        let device = device_of(&ours, &server.url, keys);
        let _agent = device.start();
        device.wait_for(|status| says(&status["reason"], reason));
        assert!(server.requests("POST", "").is_empty());
    }
}

#[test]
fn a_server_that_demands_a_certificate_takes_only_an_agent_that_has_one() {
    let ours = Authority::new("ours");
    let server = ours.issue(HERE, FAR_FUTURE).serve(Some(&ours));
    let device = device_of(&ours, &server.url, TRUST);
    let mut agent = device.start();
    device.wait_for(|status| says(&status["reason"], "demands a client certificate"));
    agent.stop();
    assert!(server.requests("POST", "").is_empty());
    device.set(MUTUAL);
    let _agent = device.start();
    device.wait_until_configured();
}

#[test]
fn the_callbacks_take_only_a_caller_with_a_valid_certificate() {
    let (ours, theirs) = (Authority::new("ours"), Authority::new("theirs"));
    let server = ours.issue(HERE, FAR_FUTURE).serve(None);
    let device = device_of(&ours, &server.url, MUTUAL);
    let _agent = device.start();
    let uri = server.callback("locationRequestUri");
    let call = |papers| ours.caller(papers).post(&uri).body("{}").send().map(|it| it.status());
    for papers in [None, Some(ours.issue(HERE, 2021)), Some(theirs.issue(HERE, FAR_FUTURE))] {
        call(papers).unwrap_err();
    }
    client(None).post(uri.replace("https:", "http:")).body("{}").send().unwrap_err();
    assert_eq!(device.status()["reports"], 0);
    assert_eq!(call(Some(ours.issue(HERE, FAR_FUTURE))).unwrap(), 200);
}

#[test]
fn a_redirect_from_tls_to_plain_http_is_not_followed() {
    let ours = Authority::new("ours");
    let (server, plain) = (ours.issue(HERE, FAR_FUTURE).serve(None), Mock::start(every_fix()));
    let elsewhere = plain.url.clone();
    server.script(move |request| {
        let next = format!("{elsewhere}{}", request.path);
        (request.method == "GET").then(|| Reply::status(307).with("Location", &next))
    });
    let device = device_of(&ours, &server.url, TRUST);
    device.start().wait_for_log("the configuration cannot be fetched: 307");
    assert!(plain.requests("GET", "").is_empty());
}

#[test]
fn the_reference_server_fetches_history_over_mutual_tls() {
    let ours = Authority::new("ours");
    let files = device_of(&ours, "", "");
    let [ca, certificate, key] = ["ca.pem", "own.pem", "own.key"].map(|name| files.path(name));
    let own = format!("cert-file = {certificate:?}, key-file = {key:?}");
    let keys = format!(
        "fetch-history = true
        tls = {{ client-ca-file = {ca:?}, {own} }}
        client-tls = {{ ca-file = {ca:?}, {own} }}"
    );
    let lms = Lms::start(&every_fix(), &keys);
    let device = device_of(&ours, &lms.url, MUTUAL);
    let (mut receiver, _agent) = (device.plug_in(), device.start());
    device.wait_until_configured();
    device.event("link-down");
    receiver.drive(20);
    device.wait_for(|status| status["stored"] == 20);
    device.event("link-up");
    device.wait_for(|status| status["delivered_history"] == 20);
}

#[test]
fn a_key_that_is_not_the_certificate_s_is_a_configuration_error() {
    let ours = Authority::new("ours");
    let device = device_of(&ours, "https://localhost", MUTUAL);
    device.write("own.key", ours.issue(HERE, FAR_FUTURE).1);
    assert_has(&device.lmc(&["check"]).failure(2), "server.tls.key-file: own.key: is not the key");
}

#[test]
#[ignore = "needs libfaketime"]
fn with_the_clock_in_1970_the_receiver_s_date_lets_tls_work() {
    let ours = Authority::new("ours");
    let server = ours.issue(HERE, FAR_FUTURE).serve(None);
    let device = device_of(&ours, &server.url, TRUST);
    let mut run = device.command(&["run"]);
    run.env("LD_PRELOAD", "/usr/$LIB/faketime/libfaketimeMT.so.1");
    run.env("FAKETIME", "@1970-01-02 00:00:00").env("FAKETIME_DONT_FAKE_MONOTONIC", "1");
    let (mut receiver, _agent) = (device.plug_in(), device.start_with(&mut run));
    device.wait_for(|status| says(&status["reason"], "not valid yet"));
    receiver.drive(1);
    device.wait_until_configured();
    receiver.drive(1);
    wait_until("a report with the receiver's time", || seconds(&server.reports()).contains(&1));
}

/// An RMC sentence of this day, and the day as a certificate has it.
pub(super) fn days_from_now(days: i64) -> (String, CertificateParams) {
    #[expect(clippy::disallowed_methods, reason = "the agent under test reads the real clock")]
    let day = DateTime::<Utc>::from(std::time::SystemTime::now()) + TimeDelta::days(days);
    let body =
        format!("GPRMC,120000.00,A,4807.0380,N,01131.4100,E,0.0,0.0,{},,,A", day.format("%d%m%y"));
    let mut params = CertificateParams::new([HERE.into()]).unwrap();
    params.not_before = date_time_ymd(day.year(), day.month() as u8, day.day() as u8);
    (format!("${body}*{:02X}\r\n", body.bytes().fold(0, |sum, byte| sum ^ byte)), params)
}

#[test]
fn with_the_clock_days_behind_the_receiver_s_later_date_is_used() {
    let (ours, key) = (Authority::new("ours"), KeyPair::generate().unwrap());
    let certificate = days_from_now(2).1.signed_by(&key, &ours.0).unwrap();
    let server = Papers(certificate.pem(), key.serialize_pem()).serve(None);
    let device = device_of(&ours, &server.url, TRUST);
    let ((mut receiver, _far), _agent) = (pty_at(&device.path("gnss")), device.start());
    device.wait_for(|status| says(&status["reason"], "not valid yet"));
    receiver.write_all(days_from_now(3).0.as_bytes()).unwrap();
    device.wait_until_configured();
}

#[test]
fn a_receiver_s_false_date_does_not_make_a_certificate_expire() {
    let (ours, key) = (Authority::new("ours"), KeyPair::generate().unwrap());
    let mut params = days_from_now(-1).1;
    params.not_after = days_from_now(2).1.not_before;
    let server = Papers(params.signed_by(&key, &ours.0).unwrap().pem(), key.serialize_pem());
    let server = server.serve(None);
    server.script(|_| Some(Reply::Raw(Vec::new())));
    let device = device_of(&ours, &server.url, TRUST);
    let ((mut receiver, _far), _agent) = (pty_at(&device.path("gnss")), device.start());
    receiver.write_all(days_from_now(400).0.as_bytes()).unwrap();
    device.wait_for(|status| status["fixes"] == 1);
    server.wait_for(server.requests("POST", "").len() + 2, "POST", "");
}

/// As `openssl req -x509` makes one: signed by itself, and marked as an authority.
fn self_signed(names: &[&str], until_year: i32) -> Papers {
    let mut params = CertificateParams::new(Vec::from_iter(names.iter().map(|it| it.to_string())));
    let (params, key) = (params.as_mut().unwrap(), KeyPair::generate().unwrap());
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params.not_after = date_time_ymd(until_year, 1, 1);
    Papers(params.self_signed(&key).unwrap().pem(), key.serialize_pem())
}

#[test]
fn a_self_signed_certificate_is_trusted_only_if_it_is_the_ca_file_and_otherwise_sound() {
    for (papers, is_listed, reason) in [
        (self_signed(&[HERE], FAR_FUTURE), true, None),
        (self_signed(&[HERE], FAR_FUTURE), false, Some("/ca.pem")),
        (self_signed(&[HERE], 2021), true, Some("expired at 2021-01-01")),
        (self_signed(&[], FAR_FUTURE), true, Some("subjectAltName=IP:127.0.0.1")),
        (self_signed(&["lms.example.org"], FAR_FUTURE), true, Some("lms.example.org")),
    ] {
        let server = papers.serve(None);
        let device = Device::new(&server.url);
        device.set(TRUST);
        device
            .write("ca.pem", if is_listed { papers.0 } else { self_signed(&[HERE], FAR_FUTURE).0 });
        let _agent = device.start();
        match reason {
            None => device.wait_until_configured(),
            Some(reason) => {
                device.wait_for(|status| says(&status["reason"], reason));
                assert!(server.requests("POST", "").is_empty());
            }
        }
    }
}

#[test]
fn a_client_certificate_that_the_server_refuses_is_named() {
    let (ours, theirs) = (Authority::new("ours"), Authority::new("theirs"));
    let server = ours.issue(HERE, FAR_FUTURE).serve(Some(&theirs));
    let device = device_of(&ours, &server.url, MUTUAL);
    let _agent = device.start();
    device.wait_for(|status| says(&status["reason"], "refuses the certificate in cert-file"));
}

#[test]
fn a_file_that_tls_cannot_use_is_named_with_its_remedy() {
    let ours = Authority::new("ours");
    let Papers(certificate, key) = ours.issue(HERE, FAR_FUTURE);
    let locked = key.replace("PRIVATE", "ENCRYPTED PRIVATE");
    for (name, content, blamed, remedy) in [
        ("own.pem", &include_bytes!("version-1.pem")[..], "cert-file", "again as version 3"),
        ("own.pem", key.as_bytes(), "cert-file", "goes in key-file"),
        ("own.key", certificate.as_bytes(), "key-file", "goes in cert-file"),
        ("own.key", locked.as_bytes(), "key-file", "takes the passphrase off"),
        ("ca.pem", &ours.0.der()[..], "ca-file", "convert DER"),
        ("ca.pem", &certificate.as_bytes()[..200], "ca-file", "copy the file again"),
    ] {
        let device = device_of(&ours, "https://localhost", MUTUAL);
        device.write(name, content);
        let error = device.lmc(&["check"]).failure(2);
        assert_has(&error, &format!("server.tls.{blamed}: {name}: "));
        assert_has(&error, remedy);
    }
}

#[test]
fn a_proxy_tunnels_tls_and_sees_no_token_and_the_server_sees_no_password() {
    let ours = Authority::new("ours");
    let server = ours.issue(HERE, FAR_FUTURE).serve(None);
    let (device, (url, connects)) =
        (device_of(&ours, &server.url, TRUST), proxy::tunnel_to(&server));
    device.set(&format!("server.proxy = '{url}'"));
    let mut agent = device.start();
    device.wait_for(|status| says(&status["reason"], "407, and needs the right user"));
    agent.stop();
    proxy::use_proxy(&device, &url);
    let _agent = device.start();
    device.wait_until_configured();
    for connect in connects.lock().unwrap().iter() {
        assert_eq!(
            format!("{} https://{}", connect.method, connect.path),
            format!("CONNECT {}", server.url)
        );
        assert_eq!(connect.header("authorization"), None);
        assert_eq!(connect.header("user-agent"), Some(USER_AGENT));
    }
    assert_eq!(server.requests("POST", "/registrations")[0].header("proxy-authorization"), None);
}

#[test]
fn an_issuer_that_cannot_prove_itself_gets_no_secret() {
    let (ours, theirs) = (Authority::new("ours"), Authority::new("theirs"));
    let (server, issuer) = (Mock::start(every_fix()), theirs.issue(HERE, FAR_FUTURE).serve(None));
    issuer.script(|_| Some(Reply::json(200, &json!({ "access_token": TOKEN }))));
    let device = Device::with_issuer(&server.url, &issuer.url);
    ours.equip(&device);
    device.set(&format!("{TRUST}\noauth.client-secret-file = 'token'"));
    let mut agent = device.start();
    device.wait_for(|status| says(&status["problems"], "no trusted authority"));
    agent.stop();
    device.write("issuer.pem", theirs.0.pem());
    device.set("oauth.tls.ca-file = 'issuer.pem'");
    let _agent = device.start();
    device.wait_until_configured();
}

//! `[sip]`, against a proxy on real sockets. `testbed/checks` has the same through Kamailio.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, UdpSocket};
use std::sync::{Arc, Mutex};
use std::thread;

use super::tls::{Authority, FAR_FUTURE, HERE};
use super::*;

const PASSWORD: &str = "hunter2-hunter2";
const CONFIGURATION: &str = "<location-info xmlns='urn:3gpp:ns:mcpttLocationInfo:1.0'><Configuration>\
    <TriggeringCriteria><TravelledDistance TriggerId='moved'>5</TravelledDistance></TriggeringCriteria>\
    </Configuration></location-info>";

/// Challenges each REGISTER once, takes all else, and answers a PUBLISH with a configuration.
#[derive(Clone, Default)]
struct SipProxy(Arc<Mutex<Vec<String>>>);

impl SipProxy {
    /// Gives its URL too.
    fn start(transport: &str, tls: Option<Arc<rustls::ServerConfig>>) -> (Self, String) {
        let proxy = Self::default();
        let serving = proxy.clone();
        if transport == "udp" {
            let socket = UdpSocket::bind((HERE, 0)).unwrap();
            let url = format!("udp://{}", socket.local_addr().unwrap());
            thread::spawn(move || {
                let mut buffer = [0; 8192];
                while let Ok((length, from)) = socket.recv_from(&mut buffer) {
                    for answer in serving.answer(String::from_utf8_lossy(&buffer[..length]).into())
                    {
                        socket.send_to(answer.as_bytes(), from).unwrap();
                    }
                }
            });
            return (proxy, url);
        }
        let listener = TcpListener::bind((HERE, 0)).unwrap();
        let url = format!("{transport}://{}", listener.local_addr().unwrap());
        thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let (serving, tls) = (serving.clone(), tls.clone());
                thread::spawn(move || {
                    match tls.map(|it| rustls::ServerConnection::new(it).unwrap()) {
                        Some(session) => serving.serve(rustls::StreamOwned::new(session, stream)),
                        None => serving.serve(stream),
                    }
                });
            }
        });
        (proxy, url)
    }

    fn serve(&self, stream: impl Read + Write) -> Option<()> {
        let mut stream = BufReader::new(stream);
        loop {
            let mut message = String::new();
            while !message.ends_with("\r\n\r\n") {
                stream.read_line(&mut message).ok().filter(|length| *length > 0)?;
            }
            let length =
                message.split("Content-Length: ").nth(1).map_or(0, |it| it.trim().parse().unwrap());
            stream.by_ref().take(length).read_to_string(&mut message).ok()?;
            stream.get_mut().write_all(self.answer(message).concat().as_bytes()).ok()?;
        }
    }

    fn answer(&self, message: String) -> Vec<String> {
        let is_copied = |line: &&str| {
            ["Via:", "From:", "To:", "Call-ID:", "CSeq:"].iter().any(|it| line.starts_with(it))
        };
        let copied: String = message.split_inclusive('\n').filter(is_copied).collect();
        let respond =
            |status: &str| format!("SIP/2.0 {status}\r\n{copied}Content-Length: 0\r\n\r\n");
        let answers = match message.split(' ').next().unwrap() {
            "REGISTER" if !message.contains("nonce=\"1\"") => {
                vec![respond(
                    "401 Unauthorized\r\nWWW-Authenticate: Digest realm=\"ims\", nonce=\"1\"",
                )]
            }
            "PUBLISH" => vec![respond("200 OK\r\nSIP-ETag: first"), configuration(&copied)],
            "MESSAGE" if message.contains("sip:nobody@") => {
                vec![respond("404 Not Found\r\nWarning: 399 mc \"no such group\"")]
            }
            "REGISTER" | "MESSAGE" => vec![respond("200 OK")],
            _ => Vec::new(),
        };
        self.0.lock().unwrap().push(message);
        answers
    }

    fn has_seen(&self, words: &[&str]) -> bool {
        self.0.lock().unwrap().iter().any(|message| words.iter().all(|it| message.contains(it)))
    }
}

fn configuration(headers_of_publish: &str) -> String {
    format!(
        "MESSAGE sip:ue7@127.0.0.1 SIP/2.0\r\n{}P-Asserted-Identity: <sip:mc@ims.example.org>\r\n\
         Content-Type: application/vnd.3gpp.mcptt-location-info+xml\r\nContent-Length: {}\r\n\r\n{CONFIGURATION}",
        headers_of_publish.replace("PUBLISH", "MESSAGE"),
        CONFIGURATION.len()
    )
}

fn device(proxy: &str) -> Device {
    let device = Device::new("");
    device.write("password", format!("\u{feff}{PASSWORD}\r\n"));
    let keys = format!(
        "identity.mc-service-ids = [{USER:?}]
        gnss.source = 'gnss'
        [sip]
        proxy = {proxy:?}
        identity = 'sip:ue7@ims.example.org'
        server = 'sip:mc@ims.example.org'
        password-file = 'password'
        token-file = 'token'"
    );
    device.write("lmc.toml", keys);
    device
}

#[test]
fn each_transport_carries_a_whole_run_and_no_secret_reaches_the_log() {
    let authority = Authority::new("ours");
    for transport in ["udp", "tcp", "tls"] {
        let tls = (transport == "tls")
            .then(|| authority.issue(HERE, FAR_FUTURE).server(Some(&authority)));
        let (proxy, url) = SipProxy::start(transport, tls);
        let device = device(&url);
        authority.equip(&device);
        device.set("sip.tls = { ca-file = 'ca.pem', cert-file = 'own.pem', key-file = 'own.key' }");
        let mut receiver = device.plug_in();
        let mut agent = device.start_with(device.command(&["run"]).env("RUST_LOG", "trace"));
        device.wait_until_configured();
        receiver.drive(2);
        device.wait_for(|status| {
            status["delivered_live"] != 0 && status["sip"]["authorised"] == true
        });
        let status = device.lmc(&["status"]).success();
        assert_has(&status, &format!("registered yes, through {url}, for another "));
        assert_has(&status, "authorised yes");

        device.event("emergency-alert");
        wait_until("the alert", || {
            proxy.has_seen(&["ReportType=\"Emergency\"", "emergency-alert"])
        });
        device.write("token", "the-second-token");
        wait_until("the new token", || {
            proxy.has_seen(&["SIP-If-Match: first", "the-second-token"])
        });
        agent.stop();
        assert!(proxy.has_seen(&["REGISTER", "Expires: 0\r\n"]));
        let log = agent.log();
        assert_has(&log, "sending a request");
        assert!(
            [PASSWORD, TOKEN, "the-second-token"].iter().all(|secret| !log.contains(secret)),
            "{log}"
        );
    }
}

#[test]
fn a_wait_ends_with_the_alarm_s_acknowledgement_and_not_with_the_report_s() {
    let (proxy, url) = SipProxy::start("tcp", None);
    let device = device(&url);
    device.set("sip.alert-group = 'sip:nobody@mcptt.example.org'");
    let mut agent = device.start();
    device.wait_until_configured();
    let error = device.lmc(&["event", "emergency-alert", "--wait", "1s"]).failure(1);
    device.wait_for(|status| status["delivered_live"] == 1 && status["sip"]["alarm"] == "refused");
    assert_has(&error, "no server has acknowledged the alert");
    assert_has(
        &device.lmc(&["status"]).success(),
        "alarm      refused, and the agent keeps trying: 404 Not Found (no such group)",
    );
    agent.stop();

    device.set("sip.alert-group = 'sip:rescue@mcptt.example.org'");
    let _agent = device.start();
    device.lmc(&["event", "emergency-alert", "--wait", "30s"]).success();
    assert!(proxy.has_seen(&["sip:rescue@", "<mcpttBoolean>true<", "ReportType=\"Emergency\""]));
    device.event("emergency-end");
    device.wait_for(|status| status["sip"]["alarm"] == "cancelled");
    assert!(proxy.has_seen(&["sip:rescue@", "<mcpttBoolean>false<"]));
}

#[test]
fn without_a_group_the_check_and_each_press_say_that_nobody_is_alarmed() {
    let device = device(&SipProxy::start("tcp", None).1);
    let is_warned = |arguments: &[&str]| {
        let output = device.command(arguments).output().unwrap();
        assert!(output.status.success(), "{output:?}");
        String::from_utf8_lossy(&output.stderr).contains("sip.alert-group is not set")
    };
    for has_group in [false, true] {
        has_group.then(|| device.set("sip.alert-group = 'sip:rescue@mcptt.example.org'"));
        let mut agent = device.start();
        assert_eq!(is_warned(&["check"]), !has_group);
        assert_eq!(is_warned(&["event", "emergency-alert"]), !has_group);
        assert_eq!(is_warned(&["event", "emergency-alert", "--wait", "30s"]), !has_group);
        assert!(!is_warned(&["event", "emergency-group-call"]));
        agent.stop();
    }
}

#[test]
fn a_proxy_that_cannot_be_used_is_named_with_the_cause() {
    let (ours, theirs) = (Authority::new("ours"), Authority::new("theirs"));
    let (_, untrusted) = SipProxy::start("tls", Some(theirs.issue(HERE, FAR_FUTURE).server(None)));
    let closed = format!("tcp://{}", TcpListener::bind((HERE, 0)).unwrap().local_addr().unwrap());
    for (url, cause) in [(untrusted, "no trusted authority signed"), (closed, "Connection refused")]
    {
        let device = device(&url);
        ours.equip(&device);
        device.set("sip.tls.ca-file = 'ca.pem'");
        let _agent = device.start();
        device.wait_for(|status| {
            says(&status["reason"], &format!("registering failed: {url}: {cause}"))
        });
        assert_has(&device.lmc(&["status"]).success(), "registered no");
    }
}

#[test]
fn every_fault_of_the_table_names_its_key() {
    for (keys, fault) in [
        ("sip.proxy = 'sip.example.org:5061'", "sip.proxy: must start with tls://"),
        (
            "sip.proxy = 'udp://sip.example.org'",
            "sip.proxy: plain SIP off loopback needs allow-plain-sip",
        ),
        (
            "sip.proxy = 'tls://me:hunter2@sip.example.org'",
            "sip.proxy: must have a host and a port, and nothing",
        ),
        ("sip.proxy = 'tls://sip.example.org:99999'", "sip.proxy: invalid port"),
        ("sip.identity = 'ue7@ims.example.org'", "sip.identity: is not a SIP URI"),
        ("sip.identity = 'sip:ims.example.org'", "sip.identity: needs a user part"),
        (
            "sip.identity = 'sip:ue7:hunter2@ims.example.org'",
            "sip.identity: must not hold a password",
        ),
        (r#"sip.server = "sip:a@b\r\nRoute: x""#, "sip.server: is not a SIP URI"),
        (r#"sip.username = "a\nb""#, "sip.username: the user name must be one line"),
        ("sip.trusted-identities = ['tel:+15550100']", "sip.trusted-identities: is not a SIP URI"),
        ("sip.service = 'ptt'", "`mcptt`, `mcdata`, `mcvideo`"),
        ("sip.alert-group = 'rescue'", "sip.alert-group: is not a SIP URI"),
        ("sip.client-id = 'a b'", "sip.client-id: must be 1 to"),
        ("sip.release = 16", "sip.release: must be 17"),
        ("sip.trust-other-ports = true", "sip.trust-other-ports: is only for a udp:// proxy"),
        ("sip.history = 'upload'", "`keep` or `replay`"),
        ("sip.replay-interval = '1s'", "sip.replay-interval: needs history = \"replay\""),
        ("sip.keep-alive = '0s'", "sip.keep-alive: must be from 1s to 1h"),
        ("sip.password-file = 'absent'", "sip.password-file:"),
        (
            "oauth = { token-url = 'https://a.example', client-id = 'a' }",
            "sip.token-file: [oauth] takes its place",
        ),
        (
            "server.api-root = 'https://a.example'",
            "server: is for TS 24.283, and [sip] takes its place",
        ),
        ("callback.enabled = false", "callback: is for TS 24.283"),
    ] {
        let device = device("tcp://localhost");
        device.set(keys);
        let error = device.lmc(&["check"]).failure(2);
        assert_has(&error, fault);
        assert!(!error.contains("hunter2"), "{error}");
    }
    let valid = device("UDP://[::1]").lmc(&["check"]).success();
    assert_has(&valid, "reports to sip:mc@ims.example.org through udp://[::1]:5060");
}

#[test]
fn a_fleet_accounts_for_every_report_whether_it_keeps_or_replays() {
    let log = format!("{}/config/demo/drive.nmea", env!("CARGO_MANIFEST_DIR"));
    for (history, ends_as) in [("keep", "stored"), ("replay", "history")] {
        let (proxy, url) = SipProxy::start("tcp", None);
        let device = device(&url);
        device.set(&format!(
            "gnss = {{ source = {log:?}, speed = 10 }}
            store.path = '{{n}}.db'
            sip = {{ identity = 'sip:ue{{n}}@ims.example.org', history = '{history}' }}"
        ));
        let arguments =
            ["fleet", "--devices", "3", "--duration", "6s", "--drop", "3s..5s", "--json"];
        let summary: Value = serde_json::from_str(&device.lmc(&arguments).success()).unwrap();
        assert_eq!((count(&summary["connected"]), count(&summary["lost"])), (3, 0), "{summary}");
        assert!(count(&summary[ends_as]) > 0 && count(&summary["live"]) > 0, "{summary}");
        assert!(proxy.has_seen(&["From: <sip:ue3@", "<TriggerId>moved<"]));
    }
}

//! Tokens from an OAuth 2.0 issuer that rotates refresh tokens, and only half works.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::sync::{Arc, Mutex, MutexGuard};

use super::*;

const FIRST: &str = "refresh-from-the-operator";
const SECRET: &str = "the client's secret";

/// What the issuer and the server know. Each refresh token works once.
struct Ledger {
    refresh_token: String,
    /// The number of the latest access token, and of the oldest that is valid.
    issued: u32,
    valid_from: u32,
    lifetime_s: u32,
    fault: Option<Answer>,
}

struct Site {
    ledger: Arc<Mutex<Ledger>>,
    issuer: Mock,
    server: Mock,
    device: Device,
}

impl Site {
    fn new(keys: &str, lifetime_s: u32) -> Self {
        let ledger = Ledger {
            refresh_token: FIRST.into(),
            issued: 0,
            valid_from: 1,
            lifetime_s,
            fault: None,
        };
        let ledger = Arc::new(Mutex::new(ledger));
        let (issuer, server) = (Mock::start(Value::Null), Mock::start(every_fix()));
        let (of_issuer, of_server) = (ledger.clone(), ledger.clone());
        issuer.script(move |request| Some(of_issuer.lock().unwrap().issue(request)));
        server.script(move |request| {
            let is_valid = token_number(request) >= of_server.lock().unwrap().valid_from;
            let detail = json!({ "detail": request.header("authorization") });
            (!is_valid).then(|| Reply::json(401, &detail))
        });
        let device = Device::with_issuer(&server.url, &issuer.url);
        device.set(keys);
        device.write("refresh.token", FIRST);
        device.write("client.secret", SECRET);
        Self { ledger, issuer, server, device }
    }

    fn refreshing() -> Self {
        Self::new("oauth.refresh-token-file = 'refresh.token'", 3600)
    }

    fn start(&self) -> Process {
        let agent = self.device.start_with(self.device.command(&["run"]).env("RUST_LOG", "trace"));
        self.device.wait_until_configured();
        agent
    }

    fn ledger(&self) -> MutexGuard<'_, Ledger> {
        self.ledger.lock().unwrap()
    }

    fn revoke(&self) {
        let mut ledger = self.ledger();
        ledger.valid_from = ledger.issued + 1;
    }

    fn wait_for_token(&self, number: u32) {
        let is_saved = || fs::read_to_string(self.device.path("lmc.db.oauth")).unwrap_or_default();
        wait_until("a new token", || is_saved().contains(&format!("access-{number}")));
    }

    fn wait_for_problem(&self, words: &str) -> Value {
        self.device.wait_for(|status| says(&status["problems"], words))
    }

    /// One more fix, which must arrive as a live report.
    #[track_caller]
    fn report_live(&self, receiver: &mut Receiver) {
        let before = count(&self.device.status()["delivered_live"]);
        receiver.drive(1);
        let status = self.device.wait_for(|status| status["delivered_live"] != before);
        assert_eq!(status["stored"], 0);
    }
}

impl Ledger {
    fn issue(&mut self, request: &Request) -> Reply {
        if let Some(fault) = self.fault {
            return fault();
        }
        let form = request.body.as_str().unwrap();
        let is_granted = match form.strip_prefix("grant_type=refresh_token&refresh_token=") {
            Some(rest) => rest == format!("{}&client_id=unit7", self.refresh_token),
            // unit7:the+client%27s+secret
            None => {
                request.header("authorization")
                    == Some("Basic dW5pdDc6dGhlK2NsaWVudCUyN3Mrc2VjcmV0")
            }
        };
        if !is_granted {
            return Reply::json(
                400,
                &json!({ "error": "invalid_grant", "error_description": form }),
            );
        }
        self.issued += 1;
        self.refresh_token = format!("refresh-{}", self.issued);
        let answer = json!({
            "access_token": format!("access-{}", self.issued),
            "token_type": "Bearer",
            "expires_in": self.lifetime_s,
            "refresh_token": self.refresh_token,
        });
        Reply::json(200, &answer)
    }
}

fn token_number(request: &Request) -> u32 {
    let token = request.header("authorization").and_then(|it| it.strip_prefix("Bearer access-"));
    token.unwrap().parse().unwrap()
}

#[test]
fn a_token_is_renewed_before_any_server_refuses_it() {
    let site = Site::new("oauth.client-secret-file = 'client.secret'", 1);
    let (mut receiver, _agent) = (site.device.plug_in(), site.start());
    wait_until("renewals", || site.ledger().issued >= 3);
    site.report_live(&mut receiver);
    assert!(token_number(site.server.requests("POST", "/locationreports").last().unwrap()) >= 2);
}

#[test]
fn a_revoked_token_costs_no_live_report_and_no_secret_is_logged() {
    let site = Site::refreshing();
    let (mut receiver, mut agent) = (site.device.plug_in(), site.start());
    for _ in 0..5 {
        site.revoke();
        site.report_live(&mut receiver);
    }
    assert_eq!((site.ledger().issued, site.server.reports().len()), (6, 5));
    assert!(!agent.log().contains("off network"));

    site.ledger().refresh_token = "revoked".into();
    site.revoke();
    receiver.drive(1);
    site.wait_for_problem("put a new token into refresh-token-file");
    let status = site.device.wait_for(|status| says(&status["reason"], "401"));
    agent.stop();
    for text in [agent.log(), status.to_string()] {
        assert!(!["access-6", "refresh-6", FIRST].iter().any(|it| text.contains(it)), "{text}");
    }
}

#[test]
fn a_rotated_refresh_token_is_on_disk_before_its_access_token_is_used() {
    let site =
        Site::new("oauth.refresh-token-file = 'refresh.token'\nstore.path = 'state/lmc.db'", 3600);
    let (saved, was_saved) =
        (site.device.path("state/lmc.db.oauth"), Arc::new(Mutex::new(Vec::new())));
    let (path, seen) = (saved.clone(), was_saved.clone());
    site.server.script(move |_| {
        seen.lock()
            .unwrap()
            .push(fs::read_to_string(&path).is_ok_and(|it| it.contains("refresh-")));
        None
    });
    site.start().kill();
    assert!(was_saved.lock().unwrap().iter().all(|was| *was));
    assert_eq!(saved.metadata().unwrap().permissions().mode() & 0o777, 0o600);

    let _agent = site.start();
    wait_until("the saved refresh token to be used", || site.ledger().issued == 2);
    assert_eq!(fs::read_to_string(site.device.path("refresh.token")).unwrap(), FIRST);
}

#[test]
fn a_file_that_the_operator_has_replaced_wins_at_a_start_and_while_running() {
    let site = Site::refreshing();
    let replace = |token: &str| {
        site.ledger().refresh_token = token.into();
        site.device.write("refresh.token", format!("\u{feff}{token}\r\n"));
    };
    site.start().stop();
    replace("second-from-the-operator");
    let calls = site.server.requests("POST", "").len();
    let (mut receiver, _agent) = (site.device.plug_in(), site.start());
    assert_eq!(token_number(&site.server.requests("POST", "")[calls]), 2);

    replace("third-from-the-operator");
    site.revoke();
    site.report_live(&mut receiver);

    site.device.write("refresh.token", "");
    site.revoke();
    site.report_live(&mut receiver);
    site.wait_for_problem("refresh.token");
}

#[test]
fn while_the_issuer_hangs_the_last_token_carries_alerts_even_after_a_restart() {
    let site = Site::new("oauth.refresh-token-file = 'refresh.token'\nserver.timeout = '1h'", 3600);
    site.start().stop();
    site.ledger().fault = Some(|| Reply::Silence);
    let (mut receiver, _agent) = (site.device.plug_in(), site.start());
    site.report_live(&mut receiver);
    site.device.event("emergency-alert");
    wait_until("the alert", || says(&json!(site.server.reports()), "emergency-alert"));
    assert_eq!(site.ledger().issued, 1);
}

#[test]
fn each_bad_answer_is_a_problem_and_the_last_token_serves_meanwhile() {
    let site = Site::new("oauth.refresh-token-file = 'refresh.token'", 1);
    let (mut receiver, _agent) = (site.device.plug_in(), site.start());
    let faults: [(Answer, &str); 5] = [
        (|| Reply::status(503), "503"),
        (|| Reply::bytes(200, "<html>"), "not a JSON object"),
        (|| Reply::Endless(b"HTTP/1.1 200 OK\r\n\r\n{".into(), vec![b' '; 4096]), "larger than"),
        (|| Reply::status(307).with("Location", "/elsewhere"), "no redirect is followed"),
        (|| Reply::json(200, &json!({ "access_token": "a b" })), "printable ASCII"),
    ];
    for (fault, words) in faults {
        site.ledger().fault = Some(fault);
        assert!(says(&site.wait_for_problem(words)["problems"], &site.issuer.url));
        site.report_live(&mut receiver);
    }
    site.ledger().fault = None;
    site.device.wait_for(|status| !says(&status["problems"], "issuer"));
}

#[test]
fn a_first_start_without_the_issuer_says_so_and_keeps_its_alert() {
    let site = Site::refreshing();
    site.ledger().fault = Some(|| Reply::status(500));
    let _agent = site.device.start();
    site.device.event("emergency-alert");
    site.device.wait_for(|status| says(&status["reason"], "no new token from the issuer"));
    assert!(site.server.requests("POST", "").is_empty());
    site.ledger().fault = None;
    wait_until("the alert", || says(&json!(site.server.reports()), "emergency-alert"));
}

#[test]
fn an_alert_does_not_wait_out_the_issuer_s_retry_after() {
    let site = Site::refreshing();
    site.ledger().fault = Some(|| Reply::status(429).with("Retry-After", "3600"));
    let _agent = site.device.start();
    site.wait_for_problem("429");
    site.ledger().fault = None;
    site.device.event("emergency-alert");
    wait_until("the alert", || says(&json!(site.server.reports()), "emergency-alert"));
}

#[test]
fn a_token_that_cannot_be_saved_is_a_problem_until_it_can() {
    let site = Site::refreshing();
    fs::create_dir(site.device.path("lmc.db.oauth")).unwrap();
    let (mut receiver, _agent) = (site.device.plug_in(), site.start());
    site.wait_for_problem("cannot be saved");
    site.revoke();
    site.report_live(&mut receiver);
    fs::remove_dir(site.device.path("lmc.db.oauth")).unwrap();
    site.wait_for_token(2);
    site.device.wait_for(|status| !says(&status["problems"], "cannot be saved"));
}

#[test]
fn the_issuer_is_not_called_while_the_link_is_down() {
    let site = Site::new("oauth.refresh-token-file = 'refresh.token'", 1);
    let _agent = site.start();
    site.device.event("link-down");
    // One call may have been on its way.
    let most = site.ledger().issued + 1;
    site.device.wait_for(|status| status["off_network_s"].as_u64() >= Some(3));
    assert!(site.ledger().issued <= most);
    site.device.event("link-up");
    wait_until("renewals", || site.ledger().issued > most);
}

#[test]
fn a_report_stays_live_when_its_second_token_is_refused_too() {
    let mut harness = Harness::start("");
    let (file, mut next) = (harness.device.path("token"), ["second", "third"].into_iter());
    harness.server.script(move |request| {
        let token = request.is("POST", "/locationreports").then(|| next.next())??;
        fs::write(&file, token).unwrap();
        Some(Reply::status(401))
    });
    harness.drive(1);
    harness.device.wait_for(|status| status["delivered_live"] == 1);
    let reports = harness.server.requests("POST", "/locationreports");
    assert_eq!(reports.last().unwrap().header("authorization"), Some("Bearer third"));
    assert!(!harness.agent.log().contains("off network"));
}

#[test]
fn a_fault_in_the_table_names_its_key() {
    let refresh = "oauth.refresh-token-file = 'refresh.token'";
    for (keys, words) in [
        (String::new(), "needs refresh-token-file or client-secret-file"),
        (format!("{refresh}\nserver.token-file = 'token'"), "keep only one"),
        (
            format!("{refresh}\noauth.token-url = 'http://id.example.org'"),
            "oauth.token-url: plain HTTP",
        ),
        (format!("{refresh}\noauth.client-id = ''"), "oauth.client-id"),
        (format!("{refresh}\noauth.scope = 'süd'"), "oauth.scope"),
        (format!("{refresh}\noauth.tls.ca-file = 'none.pem'"), "oauth.tls.ca-file: none.pem"),
        ("oauth.client-secret-file = 'lmc.toml'".into(), "must hold one line"),
    ] {
        assert_has(&Site::new(&keys, 1).device.lmc(&["check"]).failure(2), words);
    }
}

#[test]
fn a_probe_never_costs_the_agent_its_refresh_token() {
    let site = Site::refreshing();
    site.device.write("gnss", epochs(0..3));
    site.device.set("gnss.loop = true");
    let probe = || site.device.lmc(&["check", "--probe"]).stdout;
    assert_has(&probe(), "takes the token");
    let _agent = site.start();
    site.wait_for_token(2);
    assert_has(&probe(), "takes the token");
    assert_eq!(site.ledger().issued, 2);
}

//! Tokens from an OAuth 2.0 issuer that rotates refresh tokens, and only half works.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::sync::{Arc, Mutex, MutexGuard};

use rustix::process::Signal;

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
    /// Further members of each answer.
    extra: Value,
    /// What the server answers a dead token with.
    refusal: u16,
    calls: u32,
    /// While set, the issuer has spent the refresh token and holds its answer back.
    is_slow: bool,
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
            extra: json!({}),
            refusal: 401,
            calls: 0,
            is_slow: false,
        };
        let ledger = Arc::new(Mutex::new(ledger));
        let (issuer, server) = (Mock::start(Value::Null), Mock::start(every_fix()));
        let (of_issuer, of_server) = (ledger.clone(), ledger.clone());
        issuer.script(move |request| {
            let reply = of_issuer.lock().unwrap().issue(request);
            wait_until("the issuer's turn", || !of_issuer.lock().unwrap().is_slow);
            Some(reply)
        });
        server.script(move |request| {
            let Ledger { valid_from, refusal, .. } = *of_server.lock().unwrap();
            let is_valid = token_number(request) >= valid_from;
            let detail = json!({ "detail": request.header("authorization") });
            (!is_valid).then(|| Reply::json(refusal, &detail))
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

    fn wait_for_alert(&self) {
        wait_until("the alert", || says(&json!(self.server.reports()), "emergency-alert"));
    }

    /// Waits until the server has refused this many more tries of an alert.
    fn wait_for_tries(&self, tries: usize) {
        let is_alert = |request: &&Request| says(&request.body, "emergency-alert");
        let so_far = || self.server.requests("POST", "").iter().filter(is_alert).count();
        let wanted = so_far() + tries;
        wait_until("tries of the alert", || so_far() >= wanted);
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
        self.calls += 1;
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
        let mut answer = json!({
            "access_token": format!("access-{}", self.issued),
            "token_type": "Bearer",
            "expires_in": self.lifetime_s,
            "refresh_token": self.refresh_token,
        });
        answer.as_object_mut().unwrap().extend(self.extra.as_object().unwrap().clone());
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
fn saved_tokens_that_are_deleted_are_written_again_and_ones_that_appear_late_are_taken_up() {
    let site = Site::refreshing();
    let (saved, aside) = (site.device.path("lmc.db.oauth"), site.device.path("aside"));
    let mut agent = site.start();
    wait_until("the tokens to be saved", || saved.exists());
    fs::rename(&saved, &aside).unwrap();
    wait_until("the tokens to be saved again", || saved.exists());
    agent.kill();

    fs::remove_file(&saved).unwrap();
    let _agent = site.device.start();
    site.wait_for_problem("invalid_grant");
    fs::rename(&aside, &saved).unwrap();
    wait_until("the saved refresh token to be used", || site.ledger().issued == 2);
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
    site.wait_for_alert();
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
    site.wait_for_alert();
}

#[test]
fn an_alert_does_not_wait_out_the_issuer_s_retry_after() {
    let site = Site::refreshing();
    site.ledger().fault = Some(|| Reply::status(429).with("Retry-After", "3600"));
    let _agent = site.device.start();
    site.wait_for_problem("429");
    site.ledger().fault = None;
    site.device.event("emergency-alert");
    site.wait_for_alert();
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
        (format!("{refresh}\noauth.audience = ' '"), "oauth.audience"),
        (format!("{refresh}\noauth.resource = 'lms'"), "oauth.resource: must be an absolute URI"),
        (format!("{refresh}\noauth.resource = 'https://lms.example.org#a'"), "oauth.resource"),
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

#[test]
fn a_slow_refresh_outlasts_the_timeout_an_alert_and_link_up_and_is_never_sent_twice() {
    let site = Site::new("oauth.refresh-token-file = 'refresh.token'\nserver.timeout = '1s'", 3600);
    let _agent = site.start();
    site.ledger().is_slow = true;
    site.revoke();
    site.device.event("emergency-alert");
    wait_until("the refresh", || site.ledger().issued == 2);
    site.wait_for_tries(2);
    site.device.event("link-up");
    site.wait_for_problem("no answer so far");
    site.wait_for_tries(1);
    site.ledger().is_slow = false;
    site.wait_for_alert();
    site.wait_for_token(2);
    assert_eq!(site.ledger().calls, 2);
}

#[test]
fn a_stop_waits_for_the_answer_to_a_refresh() {
    let site = Site::refreshing();
    site.ledger().is_slow = true;
    let mut agent = site.device.start();
    wait_until("the refresh", || site.ledger().issued == 1);
    agent.signal(Signal::TERM);
    agent.wait_for_log("waiting for the issuer's answer");
    // Longer than any other part of a stop.
    std::thread::sleep(std::time::Duration::from_secs(4));
    site.ledger().is_slow = false;
    assert_eq!(agent.wait().code(), Some(0));
    let _agent = site.start();
    site.wait_for_token(2);
}

#[test]
fn a_refresh_whose_connection_closes_is_given_up_at_once() {
    let site = Site::refreshing();
    site.ledger().fault = Some(|| Reply::Raw(Vec::new()));
    let _agent = site.device.start();
    site.wait_for_problem("closed before any answer; check that the issuer runs");
    site.ledger().fault = None;
    site.device.wait_until_configured();
}

#[test]
fn a_hanging_call_for_client_credentials_holds_up_neither_an_alert_nor_a_stop() {
    let site = Site::new("oauth.client-secret-file = 'client.secret'\nserver.timeout = '1h'", 3600);
    site.ledger().fault = Some(|| Reply::Silence);
    let mut agent = site.device.start();
    wait_until("a call", || site.ledger().calls == 1);
    agent.stop();
    let _agent = site.device.start();
    wait_until("a call", || site.ledger().calls == 2);
    site.ledger().fault = None;
    site.device.event("emergency-alert");
    site.wait_for_alert();
}

#[test]
fn a_refresh_that_was_lost_in_a_dead_zone_is_sent_again_for_an_alert_after_link_up() {
    let site = Site::new("oauth.refresh-token-file = 'refresh.token'\nserver.timeout = '1h'", 4);
    let _agent = site.start();
    site.ledger().fault = Some(|| Reply::Silence);
    site.wait_for_problem("no answer so far");
    site.revoke();
    site.ledger().fault = None;
    site.device.event("link-up");
    site.device.event("emergency-alert");
    site.wait_for_alert();
}

#[test]
fn a_refresh_that_hangs_in_its_handshake_has_spent_nothing_and_holds_up_no_alert() {
    let site = Site::refreshing();
    let (ours, port) =
        (tls::Authority::new("ours"), std::net::TcpListener::bind("127.0.0.1:0").unwrap());
    let issuer =
        Mock::with_tls(Value::Null, Some(ours.issue(tls::HERE, tls::FAR_FUTURE).server(None)));
    let ledger = site.ledger.clone();
    issuer.script(move |request| Some(ledger.lock().unwrap().issue(request)));
    ours.equip(&site.device);
    site.device.set(&format!(
        "oauth = {{ token-url = 'https://{}/token', tls.ca-file = 'ca.pem' }}\nserver.timeout = '1h'",
        port.local_addr().unwrap()
    ));
    let _agent = site.device.start();
    let _hanging = port.accept().unwrap();
    site.device.event("emergency-alert");
    let near = port.accept().unwrap().0;
    let far = std::net::TcpStream::connect(&issuer.url["https://".len()..]).unwrap();
    proxy::pipe(&near, &far);
    proxy::pipe(&far, &near);
    site.wait_for_alert();
    assert_eq!(site.ledger().calls, 1);
}

#[test]
fn a_refresh_token_that_ends_before_its_access_token_is_used_in_time() {
    let site = Site::refreshing();
    site.ledger().extra = json!({ "refresh_expires_in": 1 });
    let _agent = site.start();
    wait_until("renewals", || site.ledger().issued >= 3);
}

#[test]
fn a_token_that_keeps_getting_403_is_renewed_once() {
    let site = Site::refreshing();
    let _agent = site.start();
    site.ledger().refusal = 403;
    site.revoke();
    site.device.event("emergency-alert");
    site.wait_for_alert();
    site.device.wait_for(|status| status["link"] == "on-network");
    assert_eq!(site.ledger().issued, 2);

    site.ledger().valid_from = u32::MAX;
    site.device.event("emergency-alert");
    wait_until("a renewal", || site.ledger().issued == 3);
    site.wait_for_tries(3);
    assert_eq!(site.ledger().issued, 3);
}

#[test]
fn the_issuer_is_told_the_audience_the_resource_and_the_user_agent() {
    let keys = "oauth = { client-secret-file = 'client.secret', audience = 'mc lms', resource = 'https://lms.example.org' }";
    let (site, seen) = (Site::new(keys, 3600), Arc::new(Mutex::new(Vec::new())));
    let (ledger, requests) = (site.ledger.clone(), seen.clone());
    site.issuer.script(move |request| {
        requests.lock().unwrap().push(request.clone());
        Some(ledger.lock().unwrap().issue(request))
    });
    site.start().stop();
    let request = seen.lock().unwrap().remove(0);
    let form =
        "grant_type=client_credentials&audience=mc+lms&resource=https%3A%2F%2Flms.example.org";
    assert_eq!((request.header("user-agent"), &request.body), (Some(USER_AGENT), &json!(form)));

    // The saved token is for the old audience.
    site.device.set("oauth.audience = 'another'");
    let calls = site.server.requests("POST", "").len();
    let _agent = site.start();
    assert_eq!(token_number(&site.server.requests("POST", "")[calls]), 2);
}

#[test]
fn a_redirect_to_another_instance_is_named_and_draws_no_token() {
    for method in ["GET", "POST"] {
        let (site, other) = (Site::refreshing(), Mock::start(every_fix()));
        other.script(|_| Some(Reply::status(401)));
        let elsewhere = other.url.clone();
        site.server.script(move |request| {
            let next = format!("{elsewhere}{}", request.path);
            (request.method == method).then(|| Reply::status(307).with("Location", &next))
        });
        let _agent = site.device.start();
        site.server.wait_for(5, method, "");
        let status =
            site.wait_for_problem(&format!("307 Temporary Redirect (a redirect to {}", other.url));
        assert!(says(&status["problems"], "server.api-root") && !says(&status, "accept the token"));
        assert_eq!(site.ledger().calls, 1);
    }
}

#[test]
fn a_revoked_device_costs_the_issuer_and_the_server_no_connection_for_each_try() {
    let site = Site::refreshing();
    let [server, issuer] =
        [&site.server, &site.issuer].map(|it| Proxy::to(&it.url["http://".len()..]));
    site.device
        .set(&format!("server.api-root = '{}'\noauth.token-url = '{}'", server.url, issuer.url));
    let _agent = site.start();
    site.ledger().refresh_token = "revoked".into();
    site.revoke();
    site.device.event("emergency-alert");
    wait_until("refused renewals", || site.ledger().calls >= 5);
    let before = (server.connections(), issuer.connections());
    site.wait_for_tries(2);
    assert_eq!((server.connections(), issuer.connections()), before);

    site.ledger().refresh_token = "second-from-the-operator".into();
    site.device.write("refresh.token", "second-from-the-operator");
    site.wait_for_alert();
}

//! `lms serve` as a process: its file, its tokens and its store.

pub mod common;

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use common::{DISPATCH_TOKEN, LMS, Lms, TOKEN, client, every_fix, finish};
use serde_json::{Value, json};

fn publish(lms: &Lms, token: &str, message: &Value) -> u16 {
    let request = client(None).post(format!("{}/lms-reporting/v1/locationreports", lms.url));
    request.bearer_auth(token).body(message.to_string()).send().unwrap().status().as_u16()
}

fn report(id: u32) -> Value {
    json!({ "triggerId": ["moved"], "locTimestamp": "2026-03-01T12:00:00Z", "ext": { "id": id.to_string() } })
}

#[test]
fn what_got_a_201_is_there_once_after_a_kill() {
    let mut lms = Lms::start(&every_fix(), "");
    let page = json!({ "locationHistoryData": Vec::from_iter((0..2000).map(report)) });
    assert_eq!(publish(&lms, TOKEN, &page), 201);
    lms.process.kill();
    lms.restart();
    assert_eq!(publish(&lms, TOKEN, &report(7)), 201);
    let track = client(None).get(format!("{}/console/devices/1/track", lms.url));
    let track: Value =
        serde_json::from_reader(track.bearer_auth(DISPATCH_TOKEN).send().unwrap()).unwrap();
    assert_eq!(track["reports"].as_array().unwrap().len(), 2000);
    for name in ["lms.db", "lms.db-wal"] {
        assert_eq!(fs::metadata(lms.path(name)).unwrap().permissions().mode() & 0o777, 0o600);
    }
    lms.process.stop();
}

#[test]
fn a_changed_token_file_counts_at_once() {
    let lms = Lms::start(&every_fix(), "");
    assert_eq!(publish(&lms, TOKEN, &report(1)), 201);
    fs::write(lms.path("unit7.token"), "\u{feff}a-new-token\r\n").unwrap();
    assert_eq!([TOKEN, "a-new-token"].map(|token| publish(&lms, token, &report(2))), [401, 201]);
    fs::remove_file(lms.path("unit7.token")).unwrap();
    assert_eq!(publish(&lms, "a-new-token", &report(3)), 401);
    assert!(!lms.process.log().contains(TOKEN));
}

#[test]
fn among_many_users_a_new_token_counts_soon_and_a_shared_one_for_nobody() {
    let folder = tempfile::tempdir().unwrap();
    let file = |user: u32| folder.path().join(user.to_string());
    let entry = |user| {
        fs::write(file(user), format!("token{user}")).unwrap();
        format!(
            "[[user]]\nmc-service-ids = ['sip:{user}@example.org']\ntoken-file = {:?}\n",
            file(user)
        )
    };
    let lms = Lms::start(&every_fix(), &String::from_iter((0..100).map(entry)));
    assert_eq!(publish(&lms, "token99", &report(1)), 201);
    for (user, token) in [(97, "shared"), (98, "shared"), (99, "new")] {
        fs::write(file(user), token).unwrap();
    }
    assert_eq!(publish(&lms, "token99", &report(1)), 401);
    common::wait_until("the new token", || publish(&lms, "new", &report(1)) == 201);
    assert_eq!(publish(&lms, "shared", &report(1)), 401);
}

#[test]
fn a_second_server_on_the_same_store_is_refused() {
    let lms = Lms::start(&every_fix(), "");
    let second = finish(Command::new(LMS).args(["serve", "--config"]).arg(lms.path("lms.toml")));
    assert!(second.failure(1).contains("another server is using this store"));

    std::os::unix::fs::symlink("lms.db", lms.path("link.db")).unwrap();
    let keys = std::fs::read_to_string(lms.path("lms.toml")).unwrap();
    std::fs::write(lms.path("link.toml"), format!("store = 'link.db'\n{keys}")).unwrap();
    let mut linked = Command::new(LMS);
    linked.args(["serve", "--config"]).arg(lms.path("link.toml"));
    let mut linked = common::Process::spawn(&mut linked, &lms.path("link.log"));
    assert_eq!(linked.wait().code(), Some(1));
    assert!(linked.log().contains("another server is using this store"));
}

#[test]
fn a_bad_configuration_names_its_line_and_key() {
    let user = |id| format!("[[user]]\nmc-service-ids = ['{id}']\ntoken-file = 'token'\n");
    let partner = |domain, root| {
        format!(
            "domain = 'a'\n[[partner]]\ndomain = '{domain}'\napi-root = '{root}'\ntoken-file = 'token'\naccept-token-file = 'token'"
        )
    };
    let cases = [
        ("\nfetch_history = true".into(), ":2: fetch_history: unknown field"),
        ("listen = '0.0.0.0:0'".into(), ":1: listen: off loopback it needs"),
        ("reporting = 'absent.json'".into(), ":1: reporting: "),
        ("retention = '0s'".into(), ":1: retention: must be at least 1s"),
        ("callback-hosts = ['*']".into(), ":1: callback-hosts.0: must be an address"),
        ("[tiles]\nurl = 'https://a.example/{z}/{x}'".into(), ":2: tiles.url: has no {y}"),
        ("tiles.url = 'http://a.example/{z}/{x}/{y}'".into(), ":1: tiles.url: plain HTTP off"),
        (user("a") + &user("a"), ":5: user.1.mc-service-ids: a is listed twice"),
        (user("a") + &user("b"), ":6: user.1.token-file: holds the same token as user.0"),
        (user("a").replace("'token'", "'absent'"), ":3: user.0.token-file: "),
        (partner("A", "https://b.example"), ":3: partner.0.domain: is this server's"),
        (partner("b", "http://b.example"), ":4: partner.0.api-root: plain HTTP off loopback"),
    ];
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("lms.toml");
    fs::write(folder.path().join("token"), TOKEN).unwrap();
    for (text, expected) in cases {
        fs::write(&file, text).unwrap();
        let error = finish(Command::new(LMS).args(["serve", "--config"]).arg(&file)).failure(2);
        assert!(error.contains(expected) && !error.contains(TOKEN), "{error}");
    }
}

#[test]
fn the_sample_configuration_serves_the_sample_agents_token() {
    let folder = tempfile::tempdir().unwrap();
    let sample =
        |name| fs::read_to_string(format!("{}/config/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap();
    for name in ["lms.toml", "reporting.json", "unit7.token", "dispatch.token"] {
        fs::write(folder.path().join(name), sample(name).replace(":8480", ":0")).unwrap();
    }
    let mut command = Command::new(LMS);
    command.args(["serve", "--log", "info", "--config"]).arg(folder.path().join("lms.toml"));
    let server = common::Process::spawn(&mut command, &folder.path().join("log"));
    let url = format!("{}/lms-reporting/v1/configurations", server.wait_for_log("listening on "));
    let answer = client(None).get(url).bearer_auth(sample("unit7.token").trim()).send().unwrap();
    let expected: Value = serde_json::from_str(&sample("reporting.json")).unwrap();
    assert_eq!(serde_json::from_reader::<_, Value>(answer).unwrap(), expected);
}

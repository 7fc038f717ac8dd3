//! What must stay out of logs, and away from other users of the machine.

use std::os::unix::fs::PermissionsExt;

use super::*;

/// Runs through success and failure, and gives the log, what the status said, and the secret.
fn log_of_a_day(level: &str) -> (String, String, String) {
    let mut harness = Harness::under(&["env", &format!("RUST_LOG={level}")], "");
    let uri = harness.server.callback("locationRequestUri");
    let secret = uri.rsplit('/').nth(1).unwrap().to_owned();
    harness.drive(3);
    harness.server.ask(json!({}));
    harness.device.event("emergency-alert");
    assert_eq!(post(&uri, &json!([1])).0, 400);
    assert_eq!(post(&format!("{uri}/more"), &json!({})).0, 404);

    let detail = json!({ "detail": format!("neither {TOKEN} nor {uri} will do") });
    harness.server.script(move |_| Some(Reply::json(403, &detail)));
    harness.drive(3);
    let reason =
        harness.device.wait_for(|status| says(&status["reason"], "will do"))["reason"].take();
    harness.server.script(|_| Some(Reply::Raw(b"?".into())));
    harness.agent.wait_for_log("invalid HTTP");
    harness.server.behave();
    harness.fetch_history();
    harness.agent.stop();
    (harness.agent.log(), reason.to_string(), secret)
}

#[test]
fn no_level_logs_a_secret_and_only_debug_logs_a_position() {
    for (level, has_positions) in [("info", false), ("debug", true), ("trace", true)] {
        let (log, reason, secret) = log_of_a_day(level);
        for text in [&log, &reason] {
            assert!(!text.contains(TOKEN) && !text.contains(&secret), "{text}");
        }
        assert_eq!(log.contains("11.523") || log.contains("115235"), has_positions, "{log}");
    }
}

#[test]
fn the_callback_secret_is_long_and_new_at_each_start_and_nothing_works_without_it() {
    let mut harness = Harness::start("");
    let secret = |uri: &str| uri.rsplit('/').nth(1).unwrap().to_owned();
    let old = secret(&harness.server.callback("locationConfigUri"));
    harness.restart(|_| {});
    harness.device.wait_until_configured();
    assert_eq!(old.len(), 32);
    for member in ["locationConfigUri", "locationRequestUri"] {
        let uri = harness.server.callback(member);
        for wrong in [&old, "", &secret(&uri)[..31]] {
            assert_eq!(post(&uri.replace(&secret(&uri), wrong), &json!({})).0, 404);
        }
    }
    let status = harness.device.status();
    assert_eq!((&status["reports"], &status["criteria"]), (&json!(0), &json!(["moved"])));
}

#[test]
fn the_store_and_the_socket_are_their_owner_s_alone_whatever_the_umask() {
    let tool = ["sh", "-c", "umask 0; exec \"$@\"", "sh"];
    let mut harness = Harness::under(&tool, "store.path = 'state/lmc.db'");
    harness.store(1);
    let mode =
        |name: &str| harness.device.path(name).metadata().unwrap().permissions().mode() & 0o777;
    for suffix in ["", "-wal", "-shm", ".lock"] {
        assert_eq!(mode(&format!("state/lmc.db{suffix}")), 0o600, "{suffix}");
    }
    assert_eq!((mode("state"), mode("lmc.sock")), (0o700, 0o600));
}

//! Registering, renewing and leaving.

use super::*;
use crate::model::Timestamp;

fn calls(harness: &Harness) -> Vec<(u64, &'static str)> {
    harness.sent.iter().map(|sent| (sent.at.as_secs(), sent.kind())).collect()
}

/// Grants a minute, by a clock that says the year 2030.
fn grants_a_minute(sent: &Sent) -> Reply {
    let headers = [
        ("location", "http://internal:1/x/registrations/r7"),
        ("date", "Tue, 01 Jan 2030 00:00:00 GMT"),
    ];
    match sent.kind() {
        "register" => {
            Reply::With(response(201, &headers, &json!({ "expTime": "2030-01-01T00:01:00Z" })))
        }
        "renew" => {
            Reply::With(crate::support::exchange::empty_response(http::StatusCode::NO_CONTENT))
        }
        _ => Reply::Usual,
    }
}

#[test]
fn the_servers_expiry_wins_even_when_the_system_clock_says_1970() {
    let mut harness = Harness::unstarted(json!({}), |_| {});
    harness.system_start = Timestamp::from_millis(0);
    harness.script(grants_a_minute);
    harness.power_cut();
    harness.wait(70);
    harness.stop();
    assert_eq!(
        calls(&harness),
        [(0, "register"), (0, "fetch"), (30, "renew"), (60, "renew"), (70, "deregister")]
    );
    assert_eq!(harness.last("renew")["expTime"], "2030-01-01T01:01:00.000Z");
    // The token must not follow a Location to another origin.
    assert_eq!(harness.sent[4].path, "http://lms.example/root/lms-reporting/v1/registrations/r7");
}

#[test]
fn a_server_that_forgot_the_registration_gets_a_new_one_and_the_status_again() {
    let mut harness = Harness::with_backlog(3, |_| {});
    harness.script(|sent| if sent.kind() == "renew" { status(404) } else { Reply::Usual });
    harness.tell("link-down");
    harness.tell("link-up");
    assert_eq!(harness.kinds(), ["status", "fetch", "renew", "register", "status", "fetch"]);
}

#[test]
fn a_server_that_refuses_reports_from_strangers_gets_a_new_registration() {
    let mut harness = Harness::new(every(600));
    let mut is_known = false;
    harness.script(move |sent| {
        is_known |= sent.kind() == "register";
        if is_known { Reply::Usual } else { status(if sent.kind() == "renew" { 404 } else { 403 }) }
    });
    harness.fix(0.0, 0.0);
    harness.wait(2);
    assert_eq!(harness.kinds()[2..], ["report", "renew", "register", "status", "fetch"]);
}

#[test]
fn a_registration_that_ran_out_off_network_is_made_again_before_the_status() {
    let mut harness = Harness::with_backlog(0, |_| {});
    harness.tell("link-down");
    harness.wait(4000);
    harness.tell("link-up");
    assert_eq!(harness.kinds(), ["register", "status", "fetch"]);
}

#[test]
fn a_new_address_updates_the_registration() {
    let mut harness = Harness::new(json!({}));
    harness.agent().handle_new_address("http://10.0.0.8:8481".parse().unwrap());
    harness.wait(0);
    assert!(
        harness.last("renew")["locationRequestUri"]
            .as_str()
            .unwrap()
            .starts_with("http://10.0.0.8:8481/0101")
    );
}

#[test]
fn the_client_id_is_kept_and_the_secret_is_not() {
    let mut harness = Harness::new(json!({}));
    harness.power_cut();
    let [first, second] = [0, 1].map(|index| &harness.all("register")[index].body);
    assert_eq!(first["mclocClientID"], second["mclocClientID"]);
    assert_ne!(first["locationRequestUri"], second["locationRequestUri"]);
}

#[test]
fn an_idle_agent_sleeps_until_its_renewal() {
    let mut harness = Harness::new(json!({ "triggeringCriteria": distance("d", 100) }));
    harness.fix(0.0, 0.0);
    // The position is saved when the fix is lost.
    harness.wait(5);
    assert_eq!(harness.agent().deadline(), Some(s(1800)));
}

#[test]
fn after_a_restart_an_early_renewal_finds_a_registration_that_a_late_one_has_replaced() {
    let mut harness = Harness::new(json!({}));
    harness.script(|sent| if sent.kind() == "renew" { status(404) } else { Reply::Usual });
    harness.power_cut();
    harness.wait(1000);
    assert_eq!(calls(&harness)[4..], [(60, "renew"), (60, "register"), (60, "fetch")]);
}

//! Alerts and refusals, through real sockets.

use super::*;

fn is_alert(report: &Value) -> bool {
    report["triggerId"][0] == "emergency-alert"
}

fn is_status(request: &Request) -> bool {
    request.body["locationHistoryStatus"].is_object()
}

#[track_caller]
fn wait_for_alert(server: &Mock) {
    wait_until("the alert", || server.reports().iter().any(is_alert));
}

#[test]
fn a_stored_alert_and_live_reports_pass_a_server_that_refuses_one_kind_of_call() {
    type Kind = fn(&Request) -> bool;
    let cases: [(Kind, Answer, &str); 4] = [
        (
            |request| !request.history().is_empty(),
            || Reply::status(500),
            "history cannot be sent: 500",
        ),
        (
            |request| request.is("GET", "/configurations"),
            || Reply::status(503),
            "cannot be fetched: 503",
        ),
        (is_status, || Reply::status(400), "the status cannot be sent: 400"),
        (is_status, || Reply::Raw(Vec::new()), "the status cannot be sent: the connection closed"),
    ];
    for (is_refused, answer, problem) in cases {
        let mut harness = Harness::start("");
        harness.store(3);
        harness.device.event("emergency-alert");
        harness.server.script(move |request| is_refused(request).then(answer));
        harness.device.event("link-up");
        wait_for_alert(&harness.server);
        harness.device.wait_for(|status| status["link"] == "on-network");
        harness.server.ask(json!({ "requestLocationHistory": {} }));
        harness.device.wait_for(|status| says(&status["problems"], problem));
        for second in 3..8 {
            harness.drive(1);
            wait_until("a live report", || seconds(&harness.server.reports()).contains(&second));
        }
        harness.agent.wait_for_log(problem);
    }
}

#[test]
fn an_alert_waits_for_no_retry_after_that_another_call_was_given() {
    for status in [302, 503] {
        let mut harness = Harness::start("");
        let refusal = move || Reply::status(status).with("Retry-After", "3600");
        harness.server.script(move |request| (!is_alert(&request.body)).then(refusal));
        harness.drive(1);
        harness.device.wait_for(|status| status["link"] == "off-network");
        harness.device.event("emergency-alert");
        wait_for_alert(&harness.server);
    }
}

#[test]
fn an_alert_is_tried_again_while_its_first_try_and_every_other_call_hang() {
    let mut harness = Harness::start("server.timeout = '1h'");
    harness.server.script(|_| Some(Reply::Silence));
    harness.drive(1);
    harness.device.event("emergency-alert");
    harness.server.wait_for(2, "POST", "/locationreports");
    harness.server.behave();
    wait_for_alert(&harness.server);
}

#[test]
fn a_connection_that_the_server_closes_under_a_report_costs_no_live_report() {
    let mut harness = Harness::start("");
    // Each report's first try meets a connection that is being closed.
    let mut seen = BTreeSet::new();
    harness.server.script(move |request| {
        let id = request.body["ext"]["id"].as_str()?;
        seen.insert(id.to_owned()).then(|| Reply::Raw(Vec::new()))
    });
    for count in 1..=5 {
        harness.drive(1);
        harness.device.wait_for(|status| status["delivered_live"] == count);
    }
    assert!(!harness.server.requests("POST", "/locationreports").iter().any(is_status));
}

#[test]
fn with_reporting_cancelled_the_command_the_socket_and_the_status_say_that_an_alert_is_not_sent() {
    let harness = Harness::start("");
    let alert = || harness.device.control(r#"{"event": "emergency-alert"}"#).unwrap();
    assert_eq!(alert(), json!({ "ok": true, "reported": true }));
    harness.device.wait_for(|status| status["delivered_live"] == 1);
    assert_eq!(post(&harness.server.callback("locationConfigUri"), &json!({})).0, 204);
    assert_eq!(alert(), json!({ "ok": true, "reported": false }));
    assert_has(&harness.device.lmc(&["event", "emergency-alert"]).stderr, "stored but not sent");
    let status = harness.device.status();
    assert!(status["stored"] == 2 && says(&status["problems"], "cancelled reporting"), "{status}");
}

#[test]
fn a_store_that_is_deleted_under_the_agent_is_written_anew() {
    let mut harness = Harness::start("store.sync-within = '100ms'");
    harness.store(51);
    wait_until("the reports to be written", || on_disk(&harness.device) == 51);
    std::fs::remove_file(harness.device.path("lmc.db")).unwrap();
    harness.agent.wait_for_log("was deleted or replaced; 51 reports rescued, 0 lost");
    harness.restart(|_| {});
    harness.assert_every_report_arrives();
}

#[test]
fn with_rare_commits_the_store_has_no_shared_memory_file_until_it_is_exported() {
    let mut harness = Harness::start("store.sync-within = '30s'");
    harness.store(5);
    harness.device.event("emergency-alert");
    assert!(
        harness.device.path("lmc.db-wal").exists() && !harness.device.path("lmc.db-shm").exists()
    );
    harness.restart(|device| assert_eq!(exported(device).len(), 6));
    harness.store(2);
    assert_eq!(exported(&harness.device).len() as u32, count(&harness.device.status()["stored"]));
    harness.device.event("link-up");
    harness.assert_every_report_arrives();
}

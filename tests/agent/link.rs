//! Registration, tokens, redirects and bad answers, against a server that shares no code with ours.

use std::fs;

use super::*;

#[test]
fn the_agent_registers_renews_and_deregisters_on_sigterm() {
    let server = Mock::start(every_fix());
    // Two seconds, by the server's own clock.
    server.script(|request| {
        let status =
            [("POST", 201), ("PUT", 200)].into_iter().find(|it| request.is(it.0, "/reg"))?.1;
        let mut granted = request.body.clone();
        granted["expTime"] = json!("2026-03-01T12:00:02Z");
        let reply = Reply::json(status, &granted).with("Date", "Sun, 01 Mar 2026 12:00:00 GMT");
        Some(reply.with("Location", "/lms-reporting/v1/registrations/1"))
    });
    let mut harness = Harness::on(server, "");
    let first = harness.server.wait_for(1, "POST", "/registrations").remove(0);
    assert_eq!(first.header("authorization"), Some(&*format!("Bearer {TOKEN}")));
    assert_eq!(first.header("content-type"), Some("application/json"));
    assert_eq!(first.body["mclocClientID"], harness.device.status()["client_id"]);

    let renewal = harness.server.wait_for(1, "PUT", "/registrations/1").remove(0);
    assert_eq!(renewal.body["locationRequestUri"], first.body["locationRequestUri"]);

    harness.agent.stop();
    assert_eq!(harness.server.requests("DELETE", "/registrations/1").len(), 1);
    assert!(!harness.device.path("lmc.sock").exists());
}

#[test]
fn on_a_wildcard_the_first_registration_has_the_address_that_leads_to_the_server() {
    let harness = Harness::start("callback = { listen = '0.0.0.0:0', allow-plain-http = true }");
    let first = harness.server.wait_for(1, "POST", "/registrations").remove(0);
    assert_has(first.body["locationRequestUri"].as_str().unwrap(), "http://127.0.0.1:");
}

#[test]
fn a_stop_keeps_what_a_silent_server_has_not_acknowledged() {
    let mut harness = Harness::start("");
    harness.server.script(|_| Some(Reply::Silence));
    harness.drive(3);
    harness.agent.stop();
    assert_eq!(exported(&harness.device).len(), 3);
}

#[test]
fn a_server_that_forgot_the_registration_gets_a_new_one() {
    let harness = Harness::start("");
    harness.device.event("link-down");
    harness.server.script(|request| (request.method == "PUT").then(|| Reply::status(404)));
    harness.device.event("link-up");
    harness.server.wait_for(2, "POST", "/registrations");
    harness.device.wait_for(|status| status["registered"] == true);
}

#[test]
fn no_answer_but_201_acknowledges_and_the_status_says_why() {
    let answers: [(Answer, &str); 8] = [
        (|| Reply::Silence, "no answer in time"),
        (|| Reply::Raw(Vec::new()), "connection closed"),
        (|| Reply::Raw(b"SSH-2.0-x\r\n".into()), "invalid HTTP"),
        (|| Reply::bytes(200, "<html>Welcome aboard</html>"), "captive portal"),
        (|| Reply::status(302).with("Location", "/portal"), "captive portal"),
        (|| Reply::status(307).with("Location", "/portal"), "307 Temporary Redirect"),
        (|| Reply::json(400, &json!({ "detail": "no\nthanks" })), "400 Bad Request (nothanks)"),
        (|| Reply::status(500), "500 Internal Server Error"),
    ];
    let mut harness = Harness::start("server.timeout = '2s'");
    for (answer, reason) in answers {
        harness.server.script(move |_| Some(answer()));
        harness.drive(3);
        harness.device.wait_for(|status| says(&status["reason"], reason) && status["stored"] == 3);
        harness.server.behave();
        harness.assert_every_report_arrives();
    }
    assert_eq!(harness.device.status()["set_aside"], 0);
}

#[test]
fn a_report_whose_answer_was_lost_comes_again_under_its_id() {
    let mut harness = Harness::start("");
    harness.server.script(|_| Some(Reply::Raw(Vec::new())));
    harness.drive(1);
    harness.device.wait_for(|status| status["stored"] == 1);
    harness.server.behave();
    harness.assert_every_report_arrives();
    let first = &harness.server.requests("POST", "/locationreports")[0].body["ext"]["id"];
    assert_eq!(first.as_str().unwrap(), harness.server.reports()[0]["ext"]["id"]);
}

#[test]
fn retry_after_holds_the_agent_back() {
    let mut harness = Harness::start("");
    harness.server.script(|_| Some(Reply::status(503).with("Retry-After", "600")));
    harness.drive(1);
    harness.device.wait_for(|status| status["off_network_s"].as_u64() >= Some(1));
    assert_eq!(harness.server.requests("POST", "/locationreports").len(), 1);
}

#[test]
fn a_new_token_needs_no_restart() {
    let mut harness = Harness::start("");
    harness.server.script(|request| {
        (request.header("authorization") != Some("Bearer rotated")).then(|| Reply::status(401))
    });
    harness.drive(10);
    harness.device.wait_for(|status| status["stored"] == 10 && status["link"] == "off-network");
    assert_has(&harness.device.lmc(&["status"]).success(), "it does not accept the token");
    harness.device.write("token", "\u{feff}rotated\r\n");
    harness.assert_every_report_arrives();
}

#[test]
fn a_token_file_that_is_being_replaced_costs_no_live_report() {
    let mut harness = Harness::start("");
    fs::remove_file(harness.device.path("token")).unwrap();
    harness.drive(1);
    let status = harness.device.wait_for(|status| status["delivered_live"] == 1);
    assert!(says(&status["problems"], "the token cannot be read again"), "{status}");
    harness.device.write("token", TOKEN);
    harness.drive(1);
    harness.device.wait_for(|status| !says(&status["problems"], "token"));
}

#[test]
fn a_redirect_takes_the_token_only_within_its_origin() {
    for status in [307, 308] {
        let (server, other) = (Mock::start(json!({})), Mock::start(every_fix()));
        let elsewhere = other.url.clone();
        server.script(move |request| {
            let next = match request.path.strip_prefix("/moved") {
                None => format!("/moved{}", request.path),
                Some(path) => format!("{elsewhere}{path}"),
            };
            let may_move = ["GET", "DELETE"].contains(&&*request.method);
            may_move.then(|| Reply::status(status).with("Location", &next))
        });
        let mut harness = Harness::on(server, "");
        harness.agent.stop();
        for (method, resource) in [("GET", "/configurations"), ("DELETE", "/registrations/1")] {
            let tokens = |server: &Mock| -> Vec<_> {
                let requests = server.requests(method, resource).into_iter();
                requests.map(|request| request.header("authorization").is_some()).collect()
            };
            assert_eq!((tokens(&harness.server), tokens(&other)), (vec![true, true], vec![false]));
        }
    }
}

#[test]
fn a_loop_of_redirects_ends() {
    let server = Mock::start(every_fix());
    server.script(|request| {
        (request.method == "GET").then(|| Reply::status(308).with("Location", &request.path))
    });
    let device = Device::new(&server.url);
    device.start().wait_for_log("more than 5 redirects");
}

#[test]
fn a_proxy_in_the_environment_is_not_used() {
    let (server, other) = (Mock::start(every_fix()), Mock::start(json!({})));
    let device = Device::new(&server.url);
    let mut run = device.command(&["run"]);
    run.envs(["http_proxy", "HTTP_PROXY", "ALL_PROXY"].map(|name| (name, &other.url)));
    let _agent = device.start_with(run.env_remove("no_proxy").env_remove("NO_PROXY"));
    device.wait_until_configured();
    assert_eq!(device.status()["criteria"], json!(["moved"]));
    assert!(other.requests("POST", "").is_empty());
}

#[test]
fn the_store_follows_the_agent_to_another_server() {
    let mut harness = Harness::start("");
    harness.store(20);
    harness.server = Mock::start(every_fix());
    let keys = format!("server.api-root = '{}/below/'", harness.server.url);
    harness.restart(|device| device.set(&keys));
    harness.assert_every_report_arrives();
    assert_eq!(
        harness.server.requests("POST", "")[0].path,
        "/below/lms-reporting/v1/registrations"
    );
}

#[test]
fn pages_are_split_and_gzipped_as_the_server_takes_them() {
    let mut harness = Harness::start("");
    harness.store(300);
    harness.server.script(|request| {
        let is_too_much = request.history().len() > 40;
        let status = if is_too_much { 413 } else { 201 };
        let reply = Reply::status(status).with("Accept-Encoding", "gzip");
        request.is("POST", "/locationreports").then_some(reply)
    });
    harness.device.event("link-up");
    harness.assert_every_report_arrives();
    let last = harness.server.requests("POST", "/locationreports").pop().unwrap();
    assert_eq!(last.header("content-encoding"), Some("gzip"));
}

#[test]
fn the_advertised_address_is_the_one_registered() {
    let harness = Harness::start("callback.advertise = 'http://localhost:8481/unit7'");
    let uri = harness.server.callback("locationConfigUri");
    let path = uri.strip_prefix("http://localhost:8481").unwrap();
    assert!(path.starts_with("/unit7/"));
    let bound = harness.agent.wait_for_log("listening for the server on ");
    assert_eq!(post(&format!("http://{bound}{path}"), &json!({})).0, 204);
}

#[test]
fn an_alert_goes_down_the_open_connection_and_leaves_it_open() {
    let server = Mock::start(every_fix());
    let link = Proxy::to(&server.url["http://".len()..]);
    let mut harness = Harness::on(server, &format!("server.api-root = '{}'", link.url));
    let before = link.connections();
    link.refuse_new_connections();
    harness.device.event("emergency-alert");
    harness.device.wait_for(|status| status["delivered_live"] == 1);
    harness.drive(1);
    harness.device.wait_for(|status| status["delivered_live"] == 2);
    assert_eq!(link.connections(), before);
    assert!(!harness.agent.log().contains("off network"));
}

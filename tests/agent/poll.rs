//! A device without callbacks, and answers that are too large to keep.

use super::*;

#[test]
fn a_standard_server_sees_only_standard_calls_and_the_status_says_what_is_missing() {
    let mut harness = Harness::start("callback.enabled = false");
    harness.drive(3);
    harness.server.wait_for_reports(3);
    assert!(says(&harness.device.status()["problems"], "the server offers no poll"));
    assert!(harness.server.requests("POST", "/registrations")[0].body.get("ext").is_none());
    assert!(
        harness.server.callback("locationRequestUri").starts_with("https://no-callbacks.invalid/")
    );
}

#[test]
fn the_poll_survives_a_restart_of_the_server_and_the_loss_of_its_store() {
    let mut lms = Lms::start(&every_fix(), "");
    let device = Device::new(&lms.url);
    device.set("callback.enabled = false");
    let (_receiver, mut agent) = (device.plug_in(), device.start());
    device.wait_until_configured();
    for (registrations, loses_store) in [(1, false), (2, true)] {
        lms.process.stop();
        device.wait_for(|status| says(&status["problems"], "the poll fails"));
        if loses_store {
            std::fs::remove_file(lms.path("lms.db")).unwrap();
        }
        lms.restart();
        wait_until("a registration", || {
            agent.log().matches("registered as").count() == registrations
        });
        device.wait_for(|status| status["problems"] == json!([]) && status["registered"] == true);
        let mut ask = Command::new(LMC);
        ask.args(["ask", "status", USER, "--api-root", &lms.url, "--token-file"]);
        assert_has(&finish(ask.arg(lms.path("dispatch.token"))).success(), USER);
    }
    agent.stop();
}

#[test]
fn a_server_that_echoes_each_page_is_offered_gzip_and_keeps_its_connection() {
    let server = Mock::start(every_fix());
    let proxy = Proxy::to(server.url.trim_start_matches("http://"));
    let device = Device::new(&proxy.url);
    device.set("history.max-page-reports = 1");
    let (receiver, agent) = (device.plug_in(), device.start());
    device.wait_until_configured();
    let mut harness = Harness { agent, receiver, device, server };
    harness.store(20);
    harness.server.script(|request| {
        let mut echo = request.body.clone();
        (!request.history().is_empty()).then(|| {
            echo["ext"]["padding"] = " ".repeat(2 << 20).into();
            Reply::json(201, &echo)
        })
    });
    let before = proxy.connections();
    harness.device.event("link-up");
    harness.assert_every_report_arrives();
    assert!(proxy.connections() - before < 10, "{} connections", proxy.connections() - before);
    let reports = harness.server.requests("POST", "/locationreports");
    assert_eq!(reports.last().unwrap().header("accept-encoding"), Some("gzip"));
}

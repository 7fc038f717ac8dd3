//! What works beside a running agent: status, events, exports, metrics, the socket and systemd.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::{UnixDatagram, UnixStream};

use super::*;

#[test]
fn the_status_says_in_plain_words_why_it_is_off_network_and_what_it_dropped() {
    let mut harness = Harness::start("store.max-reports = 10\ngnss.max-age = '1h'");
    harness.store(14);
    harness.device.wait_for(|status| status["discarded"] == 4);
    let text = harness.device.lmc(&["status"]).success();
    for line in [
        "link       off network for ",
        ": a link-down event says that there is no network\n",
        "fix        48.001300, 11.523500 at 2026-03-01T12:00:13.000Z\n",
        "criteria   moved\n",
        "stored     10 reports\n",
        "dropped    4 because the store was full\n",
    ] {
        assert_has(&text, line);
    }
    let status: Value = harness.device.lmc(&["status", "--json"]).success().parse().unwrap();
    assert_eq!((&status["link"], &status["stored"]), (&json!("off-network"), &json!(10)));
    assert_eq!(status["losses"]["store_full"], 4);
    for member in status.as_object().unwrap().keys() {
        assert_has(include_str!("../../docs/reference/commands.md"), &format!("`{member}`"));
    }
    harness.agent.wait_for_log("reports dropped so far");
}

#[test]
fn status_and_event_fail_clearly_without_an_agent() {
    let mut harness = Harness::start("");
    harness.agent.kill();
    for command in [&["status"][..], &["event", "emergency-alert"]] {
        assert_has(&harness.device.lmc(command).failure(1), "no agent is running at");
    }
}

#[test]
fn events_and_their_keys_reach_the_report() {
    let mut harness = Harness::start("");
    harness.drive(1);
    let lmc = |arguments: &str| harness.device.lmc(&arguments.split(' ').collect::<Vec<_>>());
    lmc("event alias-on alias=sip:medic@example.org;a=b").success();
    lmc("event radio mcc=001 mnc=01 nci=a1f30d").success();
    lmc("event imminent-peril-call").success();
    let report =
        harness.server.wait_for_reports(2).into_iter().find(|it| says(it, "peril")).unwrap();
    assert_eq!(report["reportType"], "EMERGENCY");
    assert_eq!(report["functionalAlias"], "sip:medic@example.org;a=b");
    assert_eq!(report["locationData"]["ncgi"]["plmnId"]["mnc"], "01");
    assert_has(&lmc("status").success(), "emergency  on\n");

    assert_has(&lmc("event panic").failure(2), "emergency-alert");
    assert_has(&lmc("event alias-on").failure(2), "the key alias is missing");
    assert_has(&lmc("event radio eci").failure(2), "expected KEY=VALUE");
    assert_has(&lmc("event radio eci=xyz").failure(2), "eci: \"xyz\" is not a hex number");
}

#[test]
fn an_alert_off_network_survives_a_kill_in_the_next_instant() {
    let mut harness = Harness::start("");
    harness.store(1);
    harness.device.event("emergency-alert");
    harness.agent.kill();
    harness.agent = harness.device.start();
    assert_eq!(harness.device.status()["emergency"], true);
    let alert = harness.server.wait_for_reports(1).remove(0);
    assert_eq!(alert["triggerId"], json!(["emergency-alert"]));
    assert_eq!(alert["ext"]["reportType"], "EMERGENCY");
}

#[test]
fn the_socket_answers_each_line_and_goes_on_after_a_bad_one() {
    let harness = Harness::start("");
    let mut socket = UnixStream::connect(harness.device.path("lmc.sock")).unwrap();
    let mut answers = BufReader::new(socket.try_clone().unwrap()).lines();
    let conversation: [(&[u8], &str); 7] = [
        (b"link-down", "not a JSON object"),
        (b"\xff\xfe", "not a JSON object"),
        (b"{}", "expected {"),
        (br#"{"event": "panic"}"#, "unknown event"),
        (br#"{"event": "radio", "eci": 100}"#, "eci must be in quotes"),
        (b"\n{\"event\": \"link-down\"}\r", r#"{"ok":true}"#),
        (br#"{"command": "status"}"#, r#""link":"off-network""#),
    ];
    for (line, answer) in conversation {
        socket.write_all(&[line, b"\n"].concat()).unwrap();
        assert_has(&answers.next().unwrap().unwrap(), answer);
    }
}

#[test]
fn a_socket_may_lie_in_a_new_folder_with_a_long_path() {
    let device = Device::new(&Mock::start(every_fix()).url);
    device.set(&format!("control.socket = '{}/lmc.sock'", "deep/".repeat(30)));
    let _agent = Process::spawn(&mut device.command(&["run"]), &device.path("lmc.log"));
    wait_until("a status", || device.lmc(&["status"]).code == Some(0));
}

#[test]
fn an_export_is_the_same_with_and_without_an_agent_and_takes_nothing_away() {
    let mut harness = Harness::start("");
    harness.store(25);
    let beside = exported(&harness.device);
    assert_eq!(beside.len(), 25);
    assert_eq!(beside[24]["time"], "2026-03-01T12:00:24.000Z");
    assert_eq!((&beside[24]["lat"], &beside[24]["kind"]), (&json!(48.0024), &json!("stored")));
    harness.agent.kill();
    assert_eq!(exported(&harness.device), beside);
    for (format, each) in [("gpx", "<trkpt "), ("geojson", "\"Point\""), ("csv", ",stored")] {
        let track = harness.device.lmc(&["export", "--format", format]).success();
        assert_eq!(track.matches(each).count(), 25, "{track}");
    }
    harness.agent = harness.device.start();
    harness.assert_every_report_arrives();
}

#[test]
fn an_export_with_no_store_says_so_and_makes_none() {
    let device = Device::new("");
    assert_has(&device.lmc(&["export"]).failure(1), "lmc.db: No such file");
    assert!(!device.path("lmc.db").exists());
}

#[test]
fn metrics_tell_what_the_status_tells_but_no_position() {
    let mut harness = Harness::start("metrics.listen = '127.0.0.1:0'\nstore.max-reports = 5");
    harness.drive(2);
    harness.device.wait_for(|status| status["delivered_live"] == 2);
    harness.store(8);
    harness.device.wait_for(|status| status["discarded"] == 3);
    let url = harness.agent.wait_for_log("metrics on ");
    let text = client(None).get(&url).send().unwrap().text().unwrap();
    for line in [
        "lmc_on_network 0",
        "lmc_stored_reports 5",
        "# TYPE lmc_fixes_total counter\nlmc_fixes_total 10",
        "lmc_delivered_reports_total{as=\"live\"} 2",
        "lmc_discarded_reports_total{cause=\"store_full\"} 3",
    ] {
        assert_has(&text, &format!("\n{line}\n"));
    }
    assert!(!text.contains("11.52"));
    for name in text.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next()) {
        assert_has(include_str!("../../docs/reference/commands.md"), &format!("`{name}`"));
    }
    assert_eq!(post(&url, &json!({})).0, 404);
}

#[test]
fn systemd_hears_of_readiness_and_then_of_life() {
    let device = Device::new(&Mock::start(every_fix()).url);
    let systemd = UnixDatagram::bind(device.path("notify")).unwrap();
    systemd.set_read_timeout(Some(DEADLINE)).unwrap();
    // As systemd does, the shell names the process that it is about to become.
    let mut run = run_under(&["sh", "-c", "WATCHDOG_PID=$$ exec \"$@\"", "sh"], &device);
    run.env("NOTIFY_SOCKET", device.path("notify")).env("WATCHDOG_USEC", "600000");
    let _agent = Process::spawn(&mut run, &device.path("lmc.log"));
    for word in ["READY=1", "WATCHDOG=1", "WATCHDOG=1"] {
        let mut message = [0; 64];
        let length = systemd.recv(&mut message).unwrap();
        assert_eq!(message[..length].trim_ascii(), word.as_bytes());
    }
}

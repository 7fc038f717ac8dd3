//! `lmc check`, and the files that `lmc run` refuses.

use super::*;

const GOOD: &str = r#"[identity]
mc-service-ids = ["sip:unit7@mcptt.example.org"]
[gnss]
source = "gnss"
[server]
token-file = "token"
api-root = "http://127.0.0.1:8480"
"#;

/// Checks `GOOD` with one line replaced by `text`; line 8 is past its end.
fn check(line: usize, text: &str) -> Finished {
    let mut lines: Vec<_> = GOOD.lines().chain([""]).collect();
    lines[line - 1] = text;
    let device = Device::new("");
    device.write("lmc.toml", lines.join("\n"));
    device.write("two-words", "Bearer hunter2");
    device.lmc(&["check"])
}

#[test]
fn every_fault_names_its_file_line_and_key() {
    let remote = "api-root = 'https://lms.example.org'";
    let faults = [
        (2, "mc-service-ids = []", "2: identity.mc-service-ids: must list 1 to 16"),
        (2, "mc-service-ids = ['unit7']", "2: identity.mc-service-ids: \"unit7\" is not a URI"),
        (2, "mc-service-ids = 'sip:a@b'", "2: identity.mc-service-ids: must be a list"),
        (2, "", "1: identity: missing field `mc-service-ids`"),
        (3, "groups = ['a b']\n[gnss]", "3: identity.groups: \"a b\" is not a URI"),
        (3, &format!("ue-label = '{:257}'\n[gnss]", ""), "3: identity.ue-label: is longer"),
        (4, "source = /dev/ttyS0", "4: source:"),
        (4, "source = 'sctp://localhost:1'", "4: gnss.source: sctp:// is no source"),
        (5, "baud = 0\n[server]", "5: gnss.baud: must be a baud rate"),
        (6, "token-file = 'absent'", "6: server.token-file:"),
        (6, "token-file = 'two-words'", "6: server.token-file:"),
        (
            7,
            "api_root = 'x'",
            "7: server.api_root: unknown field `api_root`, expected one of `api-root`",
        ),
        (7, "api-root = '127.0.0.1:8480'", "7: server.api-root: not a URL"),
        (7, "api-root = 'http://lms.example.org'", "7: server.api-root: plain HTTP off loopback"),
        (7, "api-root = 'http://me:hunter2@localhost'", "7: server.api-root: must not hold"),
        (
            7,
            "api-root = 'http://localhost/lms-reporting/v1'",
            "7: server.api-root: must end before",
        ),
        (
            7,
            &format!("{remote}\n[callback]"),
            "8: callback.listen: a server on another machine cannot reach",
        ),
        (
            7,
            &format!("{remote}\n[callback]\nlisten = '0.0.0.0:1'"),
            "9: callback.listen: off loopback",
        ),
        (
            7,
            &format!("{remote}\n[callback]\nadvertise = 'localhost:1'"),
            "9: callback.advertise: a server",
        ),
        (8, "timeout = 10", "8: server.timeout: must be a time"),
        (8, "timeout = 'soon'", "8: server.timeout: must be a time"),
        (8, "retry-max = '0s'", "8: server.retry-max: must be from 10ms to 24h"),
        (8, "api-root = 'again'", "8: api-root: duplicate key"),
        (8, "[sever]", "8: sever: unknown field"),
        (
            8,
            "[server.tls]\nca-file = 'token'",
            "9: server.tls.ca-file: token: holds no PEM certificate",
        ),
        (
            8,
            "[server.tls]\ncert-file = 'token'",
            "8: server.tls: cert-file and key-file go together",
        ),
        (
            8,
            "[callback]\nlisten = '127.0.0.1'",
            "9: callback.listen: must be an IP address and a port",
        ),
        (8, "[callback]\nadvertise = 'https://0.0.0.0:1'", "9: callback.advertise: is no address"),
        (8, "[store]\nmax-reports = 0", "9: store.max-reports: must be from 1 to"),
        (8, "[store]\npath = '.'", "9: store.path: names a directory"),
        (
            8,
            "[history]\nmax-page-reports = -1",
            "9: history.max-page-reports: must be a whole number",
        ),
        (
            8,
            "[history]\nmax-page-reports = 10001",
            "9: history.max-page-reports: must be from 1 to 10000",
        ),
        (8, "[control]\nsocket = ''", "9: control.socket: is empty"),
        (8, "[metrics]\nlisten = '0.0.0.0:9480'", "9: metrics.listen: off loopback"),
        (8, "[modem]\nport = 'at'\npoll = '1ms'", "10: modem.poll: must be at least"),
    ];
    for (line, text, fault) in faults {
        let message = check(line, text).failure(2);
        assert_has(&message, &format!("lmc.toml:{fault}"));
        assert!(!message.contains("hunter2"), "{message}");
    }
}

#[test]
fn what_a_fault_suggests_is_accepted() {
    for text in [
        "api-root = 'https://lms.example.org'",
        "api-root = 'https://lms.example.org'\n[callback]\nenabled = false",
        "api-root = 'http://lms.example.org'\nallow-plain-http = true\n[callback]\nlisten = '0.0.0.0:0'",
        "api-root = 'https://lms.example.org'\n[callback]\nadvertise = 'https://unit7.example.org'",
        "api-root = 'http://[::1]:8480/'",
    ] {
        assert_has(&check(7, text).success(), "is valid: sip:unit7@mcptt.example.org reads");
    }
}

#[test]
fn every_command_refuses_a_bad_file_with_exit_2_and_makes_nothing() {
    let device = Device::new(&Mock::start(every_fix()).url);
    device.set("store.max-report = 5");
    for command in [&["run"][..], &["check"], &["status"], &["export"], &["event", "link-up"]] {
        assert_has(&device.lmc(command).failure(2), "store.max-report: unknown field");
    }
    assert_eq!(device.path("").read_dir().unwrap().count(), 2);
    std::fs::remove_file(device.path("lmc.toml")).unwrap();
    assert_has(&device.lmc(&["run"]).failure(2), "lmc.toml: No such file");
}

#[test]
fn the_sample_and_the_manual_s_example_are_valid() {
    finish(Command::new(LMC).args(["check", "--config", "config/lmc.toml"])).success();
    let page = include_str!("../../docs/reference/configuration.md");
    let device = Device::new("");
    device.write("lmc.toml", page.split("```toml").nth(1).unwrap().split("```").next().unwrap());
    device.lmc(&["check"]).success();
}

#[test]
fn a_port_or_a_socket_that_is_taken_is_exit_1_and_is_left_alone() {
    let harness = Harness::start("");
    let second = Device::new(&harness.server.url);
    second.set(&format!("control.socket = {:?}", harness.device.path("lmc.sock")));
    assert_has(&second.lmc(&["run"]).failure(1), "another agent is listening there");
    assert_eq!(harness.device.status()["link"], "on-network");

    second.set("control.socket = 'token'");
    assert_has(&second.lmc(&["run"]).failure(1), "a file that is no socket has this name");
    assert_eq!(std::fs::read_to_string(second.path("token")).unwrap(), TOKEN);

    second.set(&format!("callback.listen = {:?}", &harness.server.url["http://".len()..]));
    assert_has(&second.lmc(&["run"]).failure(1), "Address already in use");
}

#[test]
fn with_a_wrong_token_a_first_start_records_by_its_fallback_and_hands_that_over_later() {
    let server = Mock::start(every_fix());
    server.script(|_| Some(Reply::status(401)));
    let device = Device::new(&server.url);
    device.set("reporting.fallback = 'own.json'");
    device.write("own.json", every_fix().to_string().replace("moved", "own"));
    let (receiver, agent) = (device.plug_in(), device.start());
    let mut harness = Harness { agent, receiver, device, server };
    harness.drive(5);
    let status = harness.device.wait_for(|status| status["stored"] == 5);
    assert_eq!(status["configuration"], "fallback");
    assert_has(&harness.device.lmc(&["status"]).success(), "fallback   in force");
    harness.server.behave();
    harness.device.wait_for(|status| status["configuration"] == "server");
    harness.assert_every_report_arrives();
}

#[test]
fn a_bad_fallback_is_named_with_its_line() {
    let device = Device::new("http://localhost");
    device.set("reporting.fallback = 'own.json'");
    assert_has(&device.lmc(&["check"]).failure(2), "reporting.fallback: ");
    for (text, words) in [
        (
            "{\n\"triggeringCriteria\": {\n\"periodicReport\": {\"periodicReport\": 0}}}",
            "own.json:3: ",
        ),
        ("{\n\"historyReporting\": true,\n}", "own.json:3: "),
        ("{\n\"triggeringCriteria\": {}}", "own.json:2: triggeringCriteria: a fallback needs"),
        ("// ours\n{}", "own.json:1: not a JSON object"),
    ] {
        device.write("own.json", text);
        assert_has(&device.lmc(&["run"]).failure(2), words);
    }
}

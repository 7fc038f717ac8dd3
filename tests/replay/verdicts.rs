//! A replay does not pass by accident.

use super::*;

/// `short.nmea` ends at 2:00, and a report a second makes 121.
const REPORTS: u64 = 121;

#[test]
fn the_example_job_passes_on_its_drive_and_fails_on_a_log_of_three_seconds() {
    let folder = Folder::new();
    let drive = fs::read_to_string(DRIVE).unwrap();
    folder.write("3s.nmea", &String::from_iter(drive.split_inclusive('\n').take(5)));
    let programs = Path::new(env!("CARGO_BIN_EXE_lmc")).parent().unwrap();
    let job = |log| {
        Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/examples/ci/check.sh"))
            .args([log, "results"])
            .current_dir(&folder.0)
            .env("PATH", format!("{}:{}", programs.display(), std::env::var("PATH").unwrap()))
            .output()
            .unwrap()
    };
    let output = job(DRIVE);
    assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
    assert_eq!(job("3s.nmea").status.code(), Some(1));
    for scenario in ["tunnel", "alert"] {
        let junit = folder.read(&format!("results/{scenario}/junit.xml"));
        assert!(junit.contains(r#"<property name="reports" value="1"/>"#), "{junit}");
        assert!(junit.contains("is past the end of the log, at 0:02"), "{junit}");
    }
}

#[test]
fn no_trigger_fires_after_the_log_and_each_later_event_gets_a_warning() {
    let folder = Folder::new();
    let signals = ["groupCallNonEmergency", "initialLogOn"].map(|it| format!("\"{it}\": {{}}"));
    let criteria = format!(r#""signallingEvent": {{{}}}, "periodicReport": {{"#, signals.join(","));
    folder.write("fast.json", &EVERY_SECOND.replace(r#""periodicReport": {"#, &criteria));
    let events = [
        ("2m", "group-call"),
        ("3m", "group-call"),
        ("4m", "emergency-alert"),
        ("5m", "restart"),
        ("6m", "group-call"),
    ];
    let [within] = counts(&folder.play(&scenario("", &events[..1]), &[]), ["reports"]);
    let output = folder.play(&scenario("expect.lost = 0", &events), &[]);
    assert_eq!(
        (counts(&output, ["reports", "stale"]), output.status.code()),
        ([within, 0], Some(0))
    );
    assert_eq!(
        stderr(&output),
        "warning: group-call at 3:00 is past the end of the log, at 2:00\n\
         warning: emergency-alert at 4:00 is past the end of the log, at 2:00, so it raises no alert\n\
         warning: restart at 5:00 is past the end of the log, at 2:00\n\
         warning: group-call at 6:00 is past the end of the log, at 2:00\n"
    );
}

#[test]
fn after_the_log_history_is_still_handed_over_and_a_request_gets_a_stale_answer() {
    let events = [("100500ms", "link-down"), ("5m", "link-up"), ("6m", "request-location")];
    let output = Folder::new().play(&scenario("expect.stored = 0", &events), &[]);
    assert_eq!(counts(&output, ["reports", "history", "stale"]), [REPORTS + 1, 20, 1]);
    assert!(output.status.success(), "{output:?}");
}

#[test]
fn an_outage_past_the_end_fails_a_test_and_is_otherwise_a_warning() {
    let folder = Folder::new();
    for (name, events, flags) in [
        ("link-down", &[("121s", "link-down")][..], &[][..]),
        ("link-blackhole", &[("121s", "link-blackhole")], &[]),
        ("server-refuses", &[("121s", "server-refuses")], &[]),
        ("--drop", &[], &["--drop", "121s.."]),
        ("--blackhole", &[], &["--blackhole", "121s..3m"]),
    ] {
        let late = format!("{name} at 2:01 is past the end of the log, at 2:00");
        let junit = [flags, &["--junit", "junit.xml"]].concat();
        for (head, flags, code) in [("", flags, 0), ("expect = {}", flags, 1), ("", &junit, 1)] {
            let output = folder.play(&scenario(head, events), flags);
            assert_eq!((output.status.code(), counts(&output, ["live"])), (Some(code), [REPORTS]));
            assert!(stderr(&output).contains(&format!("warning: {late}")), "{output:?}");
        }
        assert!(folder.read("junit.xml").contains(&format!("<failure message=\"{late}")));
    }
}

#[test]
fn a_run_without_a_report_fails_a_test_and_is_otherwise_a_warning() {
    let folder = Folder::new();
    folder.write("fast.json", r#"{"triggeringCriteria": {}}"#);
    for (head, flags, code) in
        [("", &[][..], 0), ("expect.lost = 0", &[], 1), ("", &["--junit", "junit.xml"], 1)]
    {
        let output = folder.play(&scenario(head, &[]), flags);
        assert_eq!(output.status.code(), Some(code));
        assert!(stderr(&output).contains("warning: the replay made no report"), "{output:?}");
    }
    assert!(folder.read("junit.xml").contains(r#"tests="3" failures="1""#));
}

#[test]
fn junit_without_expectations_expects_that_nothing_is_discarded() {
    let flags = ["--drop", "30500ms..60500ms", "--junit", "junit.xml"];
    let output = Folder::new().play(&scenario("agent.max-reports = 10", &[]), &flags);
    assert!(stderr(&output).ends_with("lmc: expected discarded = 0, found 20\n"), "{output:?}");
    assert_eq!(output.status.code(), Some(1));
}

#[test]
fn an_empty_scenario_gets_a_warning() {
    let output = Folder::new().play("# nothing yet\n", &[]);
    assert_eq!(stderr(&output), "warning: s.toml has no events and no expectations\n");
    assert!(output.status.success());
}

#[test]
fn outages_that_overlap_add_up_whatever_their_kinds() {
    let folder = Folder::new();
    let (begin, inner, end) = ("20s", [("50s", "link-down"), ("60s", "link-up")], "90s");
    let around = |first, last| [&[(begin, first)][..], &inner, &[(end, last)]].concat();
    for (events, flags) in [
        (vec![], &["--blackhole", "20s..90s", "--drop", "50s..60s"][..]),
        (vec![], &["--drop", "20s..90s", "--blackhole", "50s..60s"]),
        (vec![], &["--drop", "20s..60s", "--blackhole", "50s..90s"]),
        (vec![], &["--blackhole", "20s..60s", "--drop", "50s..90s"]),
        (inner.to_vec(), &["--blackhole", "20s..90s"]),
        (around("link-blackhole", "link-restore"), &[]),
        (around("link-down", "link-up"), &[]),
    ] {
        let output = folder.play(&scenario("", &events), &[flags, &["--out", "."]].concat());
        assert_eq!(counts(&output, ["stored", "lost"]), [0, 0]);
        let outage = "2026-03-01T09:00:20".."2026-03-01T09:01:30";
        let is_within = |line: &Value| outage.contains(&line["at"].as_str().unwrap());
        let crossed = folder.wire(".").into_iter().filter(|line| line["delivered"] == true);
        assert_eq!(crossed.filter(is_within).count(), 0, "{events:?} {flags:?}");
    }
}

#[test]
fn a_server_refuses_only_what_the_event_names_and_only_until_it_accepts() {
    let folder = Folder::new();
    let kind_of = |call: &Value| match &call["body"] {
        _ if call["method"] == "GET" => "configuration",
        body if body["locationHistoryData"].is_array() => "history",
        body if body["locationHistoryStatus"].is_object() => "status",
        body if body["triggerId"].is_array() => "live",
        _ => "other",
    };
    // After the outage the agent has a call of each kind to make.
    let events = [("10s", "link-down"), ("20s", "link-up"), ("60s", "server-accepts")];
    for (what, is_behind_nat) in ["live", "status", "history", "configuration", "all"]
        .into_iter()
        .flat_map(|what| [(what, false), (what, true)])
    {
        let refusal = format!("at = '15s'\ndo = 'server-refuses'\nstatus = 503\nwhat = '{what}'");
        let scenario = scenario(&format!("link.nat = {is_behind_nat}"), &events);
        let output = folder.play(&format!("{scenario}[[event]]\n{refusal}"), &["--out", "."]);
        assert_eq!(counts(&output, ["stored", "lost", "discarded"]), [0, 0, 0], "{what}");
        let wire = folder.wire(".");
        let refusals = Vec::from_iter(wire.iter().filter(|line| line["status"] == 503));
        assert!(!refusals.is_empty(), "{what}");
        for answer in refusals {
            let call = wire.iter().find(|line| line["exchange"] == answer["exchange"]).unwrap();
            assert!(what == "all" || kind_of(call) == what, "{what}: {call}");
            assert!(answer["at"].as_str().unwrap() < "2026-03-01T09:01:00", "{what}: {answer}");
        }
        let server_calls =
            wire.iter().any(|line| line["from"] == "lms" && line["method"] == "POST");
        assert!(!(is_behind_nat && server_calls), "{what}");
    }
}

//! What the programs say about a mistake is plain, and right.

pub mod common;

use std::fs;
use std::process::Command;

use common::{LMC, LMS, finish};

/// A sample of each file that people write, and the command that reads it as `file.toml`.
const FILES: [(&str, &str, &str); 3] = [
    ("lmc.toml", LMC, "check --config file.toml"),
    ("lms.toml", LMS, "check --config file.toml"),
    ("scenario.toml", LMC, "replay absent.nmea --scenario file.toml"),
];

fn refusal(program: &str, arguments: &str, files: &[(&str, &str)]) -> String {
    let folder = tempfile::tempdir().unwrap();
    files.iter().for_each(|(name, text)| fs::write(folder.path().join(name), text).unwrap());
    finish(Command::new(program).args(arguments.split(' ')).current_dir(&folder)).failure(2)
}

/// Copies of `value`, in each of which one value at any depth is replaced.
fn with_each_replaced(value: &toml::Value, wrong: &toml::Value) -> Vec<toml::Value> {
    fn at<I: toml::value::Index + Copy>(
        (whole, index): (&toml::Value, I),
        wrong: &toml::Value,
    ) -> Vec<toml::Value> {
        let parts = with_each_replaced(&whole[index], wrong).into_iter().chain([wrong.clone()]);
        let put = |part| {
            let mut copy = whole.clone();
            copy[index] = part;
            copy
        };
        parts.map(put).collect()
    }
    match value {
        toml::Value::Table(table) => {
            table.keys().flat_map(|key| at((value, &**key), wrong)).collect()
        }
        toml::Value::Array(items) if !items.is_empty() => at((value, 0), wrong),
        _ => Vec::new(),
    }
}

#[test]
fn no_wrong_value_of_any_key_gets_an_answer_in_the_words_of_rust() {
    let jargon = "f64 u8 u16 u32 u64 i64 usize struct enum untagged variant sequence map nonzero";
    for (name, program, arguments) in FILES {
        let sample =
            format!("{}/tests/released/82a0114/every-key/{name}", env!("CARGO_MANIFEST_DIR"));
        let sample = toml::Value::Table(fs::read_to_string(sample).unwrap().parse().unwrap());
        for wrong in [toml::Value::from(-1), toml::Value::from(vec![true])] {
            for document in with_each_replaced(&sample, &wrong) {
                // Each fails, if only for the files that it names.
                let text = toml::to_string(&document).unwrap();
                let error = refusal(program, arguments, &[("file.toml", &text)]);
                let mut words = error.split(|c: char| !c.is_alphanumeric());
                assert!(!words.any(|word| jargon.split(' ').any(|it| it == word)), "{error}");
                assert!(!error.contains("invalid "), "{error}");
            }
        }
    }
}

#[test]
fn a_wrong_value_is_told_what_it_must_be() {
    let (_, program, arguments) = FILES[2];
    for (text, expected) in [
        ("link.kbit-per-s = 'fast'", r#"kbit-per-s: must be a number, not the text "fast""#),
        ("seed = 1.5", "seed: must be a whole number of 0 or more, not 1.5"),
        ("link.nat = 'yes'", r#"link.nat: must be true or false, not the text "yes""#),
        (
            "link.rtt = 200",
            r#"link.rtt: must be a time with its unit, such as "10s" or "5m", not 200"#,
        ),
        ("link.rtt = 00:00:01", "\"5m\", not 00:00:01"),
        ("link = 1", "link: must be a table, not 1"),
        ("[event]\nat = '1s'", "event: must be a list in square brackets, not a table"),
        ("agent.max-page-reports = 0", "must be a whole number from 1 to 65535, not 0"),
        ("reporting = 'r.json'", "r.json:1: configScope: must be `FULL` or `UPDATE`, not `ALL`"),
    ] {
        let files = [("file.toml", text), ("r.json", r#"{"configScope": "ALL"}"#)];
        let error = refusal(program, arguments, &files);
        assert!(error.contains(expected), "{error}");
    }
}

#[test]
fn an_empty_path_is_called_empty() {
    let agent = "identity.mc-service-ids = ['sip:a@b']\ngnss.source = '-'\n\
                 server.api-root = 'http://127.0.0.1:8480'\n";
    let keys: [&[&str]; 3] = [
        &["server.token-file", "server.tls.ca-file", "reporting.fallback", "store.path"],
        &["store", "reporting", "client-tls.ca-file"],
        &["reporting"],
    ];
    for ((name, program, arguments), keys) in FILES.into_iter().zip(keys) {
        for key in keys {
            let text = format!("{}{key} = ''", if name == "lmc.toml" { agent } else { "" });
            let error = refusal(program, arguments, &[("file.toml", &text)]);
            assert!(error.contains(&format!(" {key}: is empty, and must name a file")), "{error}");
        }
    }
    let user = "[[user]]\nmc-service-ids = ['sip:a@b']\ntoken-file = ' '";
    let error = refusal(LMS, FILES[1].2, &[("file.toml", user)]);
    assert!(error.contains("file.toml:3: user.0.token-file: is empty"), "{error}");
}

#[test]
fn an_unknown_member_is_refused_at_any_depth_of_a_request() {
    for (body, member) in [
        ("triggerCriteria.traveledDistance = {}", "triggerCriteria.traveledDistance"),
        ("triggerCriteria.periodicReport.triggerID = 'a'", "periodicReport.triggerID"),
        ("requestedLocationInfo.coordinates = {}", "requestedLocationInfo.coordinates"),
    ] {
        let text = format!("[[event]]\nat = '1s'\ndo = 'request-history'\nbody.{body}");
        let error = refusal(LMC, FILES[2].2, &[("file.toml", &text)]);
        assert!(error.contains(&format!("{member}: unknown member")), "{error}");
    }
}

#[test]
fn a_mistyped_emergency_is_not_pointed_to_its_opposite() {
    for (typed, meant) in [
        ("emergency", "emergency-alert"),
        ("emergancy", "emergency-alert"),
        ("EMERGENCY", "emergency-alert"),
        ("emergency-on", "emergency-alert"),
        ("alert", "emergency-alert"),
        ("emergency-group", "emergency-group-call"),
        ("emergency-ends", "emergency-end"),
        ("emergency-cancel", "emergency-end"),
        ("linkup", "link-up"),
    ] {
        let error = refusal(LMC, &format!("event --config lmc.toml {typed}"), &[]);
        assert!(error.contains(&format!("a similar value exists: '{meant}'")), "{error}");
    }
}

#[test]
fn the_fleets_help_shows_its_placeholder() {
    let help = finish(Command::new(LMC).args(["fleet", "--help"])).success();
    assert!(help.contains("in which {n} stands"), "{help}");
}

#[test]
fn one_of_a_thing_is_singular() {
    let folder = tempfile::tempdir().unwrap();
    let log = folder.path().join("one.nmea");
    fs::write(&log, "$GPRMC,090000,A,4700.0,N,01100.0,E,0,0,010326,,\n").unwrap();
    let told = finish(Command::new(LMC).arg("replay").arg(&log).args(["--drop", "0s.."])).success();
    assert!(told.contains(" 1  fix ") && told.contains(" 1  report "), "{told}");
}

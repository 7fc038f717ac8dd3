//! The members of each JSON output, as `members.txt` lists them.

use std::collections::BTreeSet;
use std::fs;
use std::process::Stdio;

use serde_json::Value;

use super::*;
use crate::common::{Device, Lms, Process, USER, every_fix};

/// Adds `PATH TYPE` for each value in a document. The items of an array are `PATH[]`.
fn collect(path: &str, value: &Value, members: &mut BTreeSet<String>) {
    let kind = match value {
        Value::Object(object) => {
            return object.iter().for_each(|(k, v)| collect(&format!("{path}.{k}"), v, members));
        }
        Value::Array(items) => {
            items.iter().for_each(|item| collect(&format!("{path}[]"), item, members));
            "array"
        }
        Value::Null => "null",
        Value::Bool(_) => "bool",
        Value::Number(_) => "number",
        Value::String(_) => "string",
    };
    members.insert(format!("{path} {kind}"));
}

/// Each member listed under `[output]` must be in one of these documents.
#[track_caller]
fn assert_members(output: &str, documents: &str) {
    let mut found = BTreeSet::new();
    for document in serde_json::Deserializer::from_str(documents).into_iter() {
        collect("", &document.unwrap(), &mut found);
    }
    let list = fs::read_to_string(released("members.txt")).unwrap();
    let section = entries(&list).skip_while(|line| *line != format!("[{output}]")).skip(1);
    let listed: Vec<_> = section.take_while(|line| !line.starts_with('[')).collect();
    assert!(!listed.is_empty(), "members.txt has no [{output}]");
    let missing: Vec<_> = listed.into_iter().filter(|it| !found.contains(*it)).collect();
    assert!(missing.is_empty(), "{output} lacks {missing:#?}");
}

#[test]
fn fixes() {
    for format in ["json", "geojson"] {
        let fixes = lmc(&["fixes", "config/demo/drive.nmea", "--format", format]).success();
        assert_members(&format!("fixes {format}"), &fixes);
    }
}

#[test]
fn replay() {
    let out = tempfile::tempdir().unwrap();
    let (log, scenario) = ("config/demo/drive.nmea", "../every-key/scenario.toml");
    let folder = out.path().to_str().unwrap();
    let summary = lmc(&["replay", log, "--scenario", scenario, "--json", "--out", folder]);
    assert_members("replay", &summary.success());
    for name in ["wire.jsonl", "track.geojson"] {
        assert_members(name, &fs::read_to_string(out.path().join(name)).unwrap());
    }
}

#[test]
fn fleet() {
    let summary = lmc(&["fleet", "--devices", "1", "--duration", "2s", "--json"]);
    assert_members("fleet", &summary.success());
}

#[test]
fn status_export_ask_and_the_control_socket() {
    let lms = Lms::start(&every_fix(), "");
    let device = Device::new(&lms.url);
    device.set("identity.ue-label = 'Ambulance 7'\nhistory.max-page-reports = 1");
    let (mut receiver, _agent) = (device.plug_in(), device.start());
    device.wait_until_configured();
    let control = |line: &str| device.control(line).unwrap().to_string();
    assert_members("event", &control(r#"{"event": "alias-on", "alias": "sip:a@example.org"}"#));
    assert_members("event", &control(r#"{"do": "radio", "mcc": "001", "mnc": "01", "eci": "1"}"#));
    assert_members("event", &control(r#"{"command": "flush"}"#));
    assert_members("refusal", &control("{}"));

    device.event("link-down");
    receiver.drive(5);
    device.wait_for(|status| status["stored"] == 5);
    assert_members("status", &control(r#"{"command": "status"}"#));
    assert_members("status", &device.lmc(&["status", "--json"]).success());
    assert_members("export", &device.lmc(&["export"]).success());

    device.event("link-up");
    lms.process.wait_for_log("on the network, with 5 stored");
    let ask = |question: &str| {
        let mut command = Command::new(LMC);
        command.arg("ask").args(question.split(' ')).args([USER, "--json"]);
        command.env("LMC_API_ROOT", &lms.url).env("LMC_TOKEN_FILE", lms.path("dispatch.token"));
        command
    };
    for question in ["status", "location --refresh", "history --newest 1"] {
        assert_members(&format!("ask {question}"), &finish(&mut ask(question)).success());
    }

    let mut slow = ask("history --min-interval 3600");
    let _asking = Process::spawn(slow.stdout(Stdio::null()), &device.path("ask.log"));
    let status = device.wait_for(|status| status["transfer"].is_object());
    assert_members("transfer", &status["transfer"].to_string());
}

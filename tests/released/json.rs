//! JSON members, CSV columns and metrics, as `members.txt` lists them.

use std::collections::BTreeSet;
use std::fs;
use std::net::UdpSocket;
use std::process::Stdio;
use std::thread;

use serde_json::Value;

use super::*;
use crate::common::{DISPATCH_TOKEN, Device, Lms, Process, USER, client, every_fix};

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
    assert_listed(output, &found);
}

/// Each metric's type, and the name and labels of each of its samples.
#[track_caller]
fn assert_metrics(output: &str, agent: &Process) {
    let url = agent.wait_for_log("metrics on ");
    let text = client(None).get(url).send().unwrap().text().unwrap();
    let lines = text.lines().filter(|line| !line.starts_with("# HELP"));
    let names = lines.filter_map(|line| line.strip_prefix("# ").or(line.split(' ').next()));
    assert_listed(output, &names.map(String::from).collect());
}

#[track_caller]
fn assert_listed(output: &str, found: &BTreeSet<String>) {
    let (mut listed, mut section) = (Vec::new(), String::new());
    for line in entries("members.txt") {
        if line.starts_with('[') {
            section = line;
        } else if section == format!("[{output}]") {
            listed.push(line);
        }
    }
    assert!(!listed.is_empty(), "members.txt has no [{output}]");
    let missing: Vec<_> = listed.into_iter().filter(|it| !found.contains(it)).collect();
    assert!(missing.is_empty(), "{output} lacks {missing:#?}");
}

#[test]
fn fixes() {
    for format in ["json", "geojson"] {
        let fixes = lmc(&["fixes", "config/demo/drive.nmea", "--format", format]).success();
        assert_members(&format!("fixes {format}"), &fixes);
    }
    let csv = lmc(&["fixes", "config/demo/drive.nmea", "--format", "csv"]).success();
    let columns = csv.lines().next().unwrap().split(',').zip(1..);
    assert_listed("fixes csv", &columns.map(|(name, n)| format!("{n:02} {name}")).collect());
}

#[test]
fn replay() {
    let mut outputs =
        ["replay", "summary.json", "wire.jsonl", "track.geojson"].map(|name| (name, String::new()));
    for scenario in files("scenario.toml", "") {
        let out = tempfile::tempdir().unwrap();
        let (scenario, folder) = (scenario.to_str().unwrap(), out.path().to_str().unwrap());
        let log = "config/demo/drive.nmea";
        let summary = lmc(&["replay", log, "--scenario", scenario, "--json", "--out", folder]);
        fs::write(out.path().join("replay"), summary.success()).unwrap();
        for (name, documents) in &mut outputs {
            *documents += &fs::read_to_string(out.path().join(name)).unwrap();
        }
    }
    for (name, documents) in outputs {
        assert_members(name, &documents);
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
    device.set("metrics.listen = '127.0.0.1:0'");
    let (mut receiver, agent) = (device.plug_in(), device.start());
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
    assert_metrics("metrics", &agent);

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
    for path in ["devices", "devices/1/track"] {
        let request = client(None).get(format!("{}/console/{path}", lms.url));
        let answer = request.bearer_auth(DISPATCH_TOKEN).send().unwrap().text().unwrap();
        assert_members(&format!("console {}", path.rsplit('/').next().unwrap()), &answer);
    }

    let mut slow = ask("history --min-interval 3600");
    let _asking = Process::spawn(slow.stdout(Stdio::null()), &device.path("ask.log"));
    let status = device.wait_for(|status| status["transfer"].is_object());
    assert_members("transfer", &status["transfer"].to_string());

    let mut configure = ask("configure");
    configure.arg("--reporting").arg(lms.path("reporting.json"));
    assert_members("ask configure", &finish(&mut configure).success());
}

/// A device with a released sample as its configuration, behind a proxy that accepts every request.
fn sip_device(sample: &str) -> Device {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    let device = Device::new("");
    device.write("lmc.toml", fs::read(released(sample)).unwrap());
    device.write("sip.password", "a-password");
    device.write("reporting.json", every_fix().to_string());
    device.write(
        "drive.nmea",
        fs::read(released("82a0114/fixtures/config/demo/drive.nmea")).unwrap(),
    );
    device.set(&format!(
        "sip = {{ proxy = 'udp://{}', service = 'mcptt' }}
        reporting.fallback = 'reporting.json'",
        socket.local_addr().unwrap()
    ));
    thread::spawn(move || {
        let mut buffer = [0; 8192];
        while let Ok((length, from)) = socket.recv_from(&mut buffer) {
            let request = String::from_utf8_lossy(&buffer[..length]);
            let names = ["Via:", "From:", "To:", "Call-ID:", "CSeq:"];
            let lines = request.split_inclusive('\n');
            let copied: String =
                lines.filter(|line| names.iter().any(|it| line.starts_with(it))).collect();
            let answer =
                format!("SIP/2.0 200 OK\r\n{copied}SIP-ETag: a\r\nContent-Length: 0\r\n\r\n");
            socket.send_to(answer.as_bytes(), from).unwrap();
        }
    });
    device
}

#[test]
fn status_and_metrics_over_sip() {
    let device = sip_device("8f124b8/fixtures/examples/sip/lmc.toml");
    device.set("metrics.listen = '127.0.0.1:0'");
    let agent = device.start();
    device.wait_for(|status| status["delivered_live"] != 0 && status["sip"]["authorised"] == true);
    assert_members("status over SIP", &device.lmc(&["status", "--json"]).success());
    assert_metrics("metrics over SIP", &agent);
}

#[test]
fn fleet_over_sip() {
    let device = sip_device("8f124b8/fixtures/examples/sip/fleet.toml");
    device.set("gnss.speed = 10");
    let summary = device.lmc(&["fleet", "--devices", "1", "--duration", "3s", "--json"]);
    assert_members("fleet over SIP", &summary.success());
}

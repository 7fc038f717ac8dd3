//! GPX in each command that reads a log, and logs played as of now. The files are synthetic.

pub mod common;

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::process::{Command, Stdio};

use common::{Device, LMC, LMS, Mock, Process, USER, every_fix, finish, second_of, wait_for};
use mcloc::Timestamp;
use serde_json::{Value, json};

/// 1,113.2 m along the equator, which take 111.3 s at 36 km/h.
const ROUTE: &str = "<gpx><rte><rtept lat='0' lon='10'/><rtept lat='0' lon='10.01'/></rte></gpx>";

/// A point a line from line 2, at these seconds after noon and 11 m a second north.
fn track(seconds: impl IntoIterator<Item = i64>) -> String {
    let point = |second: i64| {
        let time = Timestamp::from_millis(1_772_366_400_000 + 1000 * second);
        format!("<trkpt lat='48.{second:04}' lon='11'><time>{time}</time></trkpt>\n")
    };
    let points: String = seconds.into_iter().map(point).collect();
    format!("<gpx><trk><trkseg>\n{points}</trkseg></trk></gpx>\n")
}

/// A folder with this as the file `gnss`, and the server of its agent.
fn device_with(log: &str) -> (Device, Mock) {
    let server = Mock::start(every_fix());
    let device = Device::new(&server.url);
    device.write("gnss", log);
    (device, server)
}

fn lmc(device: &Device, arguments: &str) -> Command {
    let mut command = Command::new(LMC);
    command.args(arguments.split(' ')).current_dir(device.path("")).env_remove("RUST_LOG");
    command
}

fn json_of(text: &str) -> Value {
    serde_json::from_str(text).unwrap()
}

#[expect(clippy::disallowed_methods)]
fn now() -> Timestamp {
    std::time::SystemTime::now().into()
}

fn time_of(value: &Value) -> Timestamp {
    value.as_str().unwrap().parse().unwrap()
}

#[track_caller]
fn assert_has(text: &str, words: &str) {
    assert!(text.contains(words), "no {words:?} in {text}");
}

#[test]
fn fixes_prints_a_track_and_says_what_is_odd_about_it() {
    let (device, _) = device_with(&track([0, 1]));
    let done = finish(&mut lmc(&device, "fixes gnss"));
    assert_eq!(done.stderr, "2 fixes from 2 points; skipped nothing\n");
    assert_has(
        &done.success(),
        "{\"time\":\"2026-03-01T12:00:01.000Z\",\"lat\":48.0001,\"lon\":11.0}",
    );
    for (file, warning) in [
        (track([0, 1]).replace("</trkseg></trk></gpx>\n", "<trkpt la"), "cut short at line 4"),
        (track([0, 1]).replace("Z<", "<"), "taken for UTC"),
        (track([0, 0, 0]), "--track-speed-kmh"),
        (track([1, 0]), "time jumps"),
    ] {
        device.write("gnss", file);
        let done = finish(&mut lmc(&device, "fixes gnss"));
        assert_eq!(done.stderr.matches(warning).count(), 1, "{}", done.stderr);
        done.success();
    }
}

#[test]
fn a_pipe_gets_each_point_as_it_comes() {
    let (device, _) = device_with("");
    let mut command = lmc(&device, "fixes -");
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null());
    let mut child = command.spawn().unwrap();
    let (mut input, file) = (child.stdin.take().unwrap(), track([0]));
    input.write_all(file.split("</trkseg>").next().unwrap().as_bytes()).unwrap();
    let first = BufReader::new(child.stdout.take().unwrap()).lines().next().unwrap().unwrap();
    assert_has(&first, "12:00:00");
    drop(input);
    assert!(child.wait().unwrap().success());
}

#[test]
fn every_command_names_a_bad_line_and_the_flag_for_a_route_without_times() {
    let bad = track(0..3).replace("48.0002", "north");
    for (file, code, words) in [(&*bad, 1, "line 4: lat is"), (ROUTE, 2, "--track-speed-kmh")] {
        let (device, _server) = device_with(file);
        for command in ["fixes gnss", "replay gnss"] {
            let done = finish(&mut lmc(&device, command));
            assert_has(&done.stderr, words);
            assert_eq!(done.code, Some(code));
        }
        assert_has(&finish(&mut lmc(&device, "fleet gnss --devices 1")).failure(2), words);
        assert_has(&device.lmc(&["check"]).stderr, words);
        let _agent = device.start();
        device.wait_for(|status| status["problems"].to_string().contains(words));
    }
}

#[test]
fn a_replay_takes_the_speed_from_its_scenario_or_its_flag() {
    let (device, _) = device_with(ROUTE);
    device.write("s.toml", "track-speed-kmh = 36");
    let fixes = |flags| {
        let mut replay = lmc(&device, &format!("replay gnss --json --scenario s.toml{flags}"));
        json_of(&finish(&mut replay).success())["fixes"].take()
    };
    assert_eq!((fixes(""), fixes(" --track-speed-kmh 72")), (json!(113), json!(57)));
    device.write("s.toml", "\ntrack-speed-kmh = 0");
    let refusal = finish(&mut lmc(&device, "replay gnss --scenario s.toml")).failure(2);
    assert_has(&refusal, "s.toml:2: track-speed-kmh: must be a number of km/h");
}

#[test]
fn a_fleet_travels_along_a_route() {
    let (device, _) = device_with(ROUTE);
    let mut fleet =
        lmc(&device, "fleet gnss --track-speed-kmh 36 --devices 2 --duration 2s --json");
    let summary = json_of(&finish(&mut fleet).success());
    assert!(summary["reports"].as_u64() >= Some(2) && summary["lost"] == 0, "{summary}");
}

#[test]
fn the_agent_reports_a_route_as_simulated() {
    let (device, server) = device_with(ROUTE);
    device.set("gnss = { track-speed-kmh = 36, speed = 100 }");
    assert_eq!(device.lmc(&["check"]).stderr, "");
    let _agent = device.start();
    assert_eq!(server.wait_for_reports(2)[1]["ext"]["measurementCode"], "SIMULATED");
}

#[test]
fn the_agent_plays_a_track_from_standard_input() {
    let (device, server) = device_with(&track(0..3));
    device.set("gnss = { source = '-', speed = 100, loop = true }");
    let input = File::open(device.path("gnss")).unwrap();
    let mut agent = device.start_with(device.command(&["run"]).stdin(input));
    let seconds: Vec<_> = server.wait_for_reports(3).iter().map(second_of).collect();
    assert_eq!(seconds, [0, 1, 2]);
    agent.stop();
}

#[test]
fn between_sparse_points_a_report_is_last_known_unless_max_age_covers_the_gap() {
    for (max_age, code) in [("5s", json!("LAST_KNOWN")), ("1m", Value::Null)] {
        let criteria = json!({ "periodicReport": { "periodicReport": 20 } });
        let server = Mock::start(json!({ "triggeringCriteria": criteria }));
        let device = Device::new(&server.url);
        device.write("gnss", track([0, 60, 120]));
        device.set(&format!("gnss = {{ speed = 200, max-age = '{max_age}' }}"));
        let _agent = device.start();
        assert_eq!(server.wait_for_reports(2)[1]["ext"]["measurementCode"], code);
    }
}

#[test]
fn as_of_now_no_fix_lies_in_the_past_or_the_future_at_any_speed() {
    for speed in ["3000", "'max'"] {
        // Ten minutes a round.
        let (device, _server) = device_with(&track([0, 300, 600]));
        device.set(&format!("gnss = {{ as-of-now = true, loop = true, speed = {speed} }}"));
        let (before, _agent) = (now(), device.start());
        let status = device.wait_for(|status| status["fixes"].as_u64() > Some(6));
        let time = time_of(&status["fix"]["time"]);
        assert!((before..=now()).contains(&time), "{time} at speed {speed}");
    }
}

#[test]
fn the_sample_agent_has_history_of_the_last_twenty_minutes() {
    let (device, _) = device_with("");
    let sample = |name| fs::read_to_string(format!("config/{name}")).unwrap();
    fs::create_dir(device.path("demo")).unwrap();
    for name in ["lms.toml", "reporting.json", "unit7.token", "dispatch.token"] {
        device.write(name, sample(name).replace(":8480", ":0"));
    }
    fs::copy("config/demo/drive.nmea", device.path("demo/drive.nmea")).unwrap();
    let mut lms = Command::new(LMS);
    lms.args(["serve", "--log", "info", "--config"]).arg(device.path("lms.toml"));
    let server = Process::spawn(&mut lms, &device.path("lms.log"));
    let url = server.wait_for_log("listening on ");
    device.write("lmc.toml", sample("lmc.toml").replace("http://127.0.0.1:8480", &url));

    let (before, _agent) = (now(), device.start());
    let ask = format!("ask history {USER} --start 20m --json --token-file dispatch.token");
    let newest = wait_for("a report with a position", || {
        let answer = finish(lmc(&device, &ask).env("LMC_API_ROOT", &url));
        answer.stdout.lines().map(json_of).find(|it| it["lat"].is_f64()).ok_or(answer.stderr)
    });
    assert!((before..=now()).contains(&time_of(&newest["time"])), "{newest}");
}

//! `lmc fleet` as a process, against the real `lms`.

pub mod common;

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

use common::{Finished, LMC, LMS, Process, finish, wait_for};
use rustix::process::Signal;
use serde_json::Value;
use tempfile::TempDir;

const DEVICES: u64 = 5;

/// The files of `--init`, with a server running on them. The log plays at 50 times its speed.
struct Harness {
    server: Process,
    folder: TempDir,
}

impl Harness {
    fn new(server_changes: &[(&str, &str)]) -> Self {
        let folder = TempDir::new().unwrap();
        finish(fleet("--init").arg(folder.path())).success();
        let (agents, server) = (folder.path().join("lmc.toml"), folder.path().join("lms.toml"));
        edit(&server, ":8480", ":0");
        server_changes.iter().for_each(|(old, new)| edit(&server, old, new));
        let mut lms = Command::new(LMS);
        lms.args(["serve", "--config"]).arg(server).env_remove("RUST_LOG");
        let server = Process::spawn(&mut lms, &folder.path().join("lms.log"));
        edit(&agents, "http://127.0.0.1:8480", &server.wait_for_log("listening on "));
        edit(&agents, "speed = 1", "speed = 50");
        Self { server, folder }
    }

    fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    fn fleet(&self, flags: &str) -> Command {
        let mut command = fleet(&format!("{flags} --json --config"));
        command.arg(self.path("lmc.toml"));
        command
    }

    /// A fleet that is off network from its third second on, once device 1 has stored a report.
    fn stranded_fleet(&self) -> Process {
        let mut command = self.fleet("--duration 1h --drop 3s..");
        command.stdout(File::create(self.path("summary")).unwrap()).env("RUST_LOG", "warn");
        let fleet = Process::spawn(&mut command, &self.path("fleet.log"));
        fleet.wait_for_log("a link-down event");
        wait_for("a stored report", || match count(&self.path("stores/1.db"), "reports") {
            0 => Err("none"),
            _ => Ok(()),
        });
        fleet
    }

    fn interrupt(&self, mut fleet: Process) -> (Option<i32>, Value) {
        fleet.signal(Signal::INT);
        (fleet.wait().code(), parse(&fs::read_to_string(self.path("summary")).unwrap()))
    }
}

fn fleet(flags: &str) -> Command {
    let mut command = Command::new(LMC);
    command.args(["fleet", "--devices", &DEVICES.to_string()]).args(flags.split(' '));
    command.env_remove("RUST_LOG");
    command
}

fn edit(path: &Path, old: &str, new: &str) {
    let text = fs::read_to_string(path).unwrap();
    assert!(text.contains(old), "no {old:?} in {text}");
    fs::write(path, text.replace(old, new)).unwrap();
}

fn parse(summary: &str) -> Value {
    serde_json::from_str(summary).unwrap()
}

fn counts<const N: usize>(summary: &Value, names: [&str; N]) -> [u64; N] {
    names.map(|name| summary[name].as_u64().unwrap())
}

fn count(store: &Path, rows: &str) -> u64 {
    let (store, query) =
        (rusqlite::Connection::open(store), format!("SELECT count(*) FROM {rows}"));
    store.unwrap().query_row(&query, [], |row| row.get::<_, u32>(0)).unwrap().into()
}

#[test]
fn a_fleet_that_loses_the_network_together_delivers_every_report() {
    let mut harness = Harness::new(&[]);
    let summary =
        parse(&finish(&mut harness.fleet("--duration 6s --drop 3s..5s --outages 1")).success());
    let [connected, reports, live, history] =
        counts(&summary, ["connected", "reports", "live", "history"]);
    assert!(connected == DEVICES && history > 0 && live + history == reports, "{summary}");
    harness.server.stop();
    let store = harness.path("lms.db");
    assert_eq!(count(&store, "reports WHERE id IS NOT NULL"), reports);
    assert_eq!(count(&store, "(SELECT DISTINCT device FROM reports)"), DEVICES);
}

#[test]
fn emergencies_on_and_off_network_reach_the_server_and_are_counted() {
    let mut harness = Harness::new(&[]);
    let flags = "--duration 6s --drop 3s..5s --emergency 2s.. --emergency 3500ms..4500ms";
    let summary = parse(&finish(&mut harness.fleet(flags)).success());
    assert_eq!(counts(&summary, ["alerts", "alerts_acknowledged", "lost"]), [2, 2, 0], "{summary}");
    harness.server.stop();
    let store = harness.path("lms.db");
    let alerted = "(SELECT DISTINCT device FROM reports WHERE content LIKE '%emergency-alert%')";
    assert_eq!(count(&store, alerted), 2);
}

#[test]
fn an_alert_that_never_leaves_its_device_or_is_never_raised_does_not_count_as_acknowledged() {
    let run = finish(&mut fleet("--duration 4s --drop 2s.. --emergency 3s.. --emergency 9s.."));
    assert!(run.stderr.contains("--emergency at 9s is past the end"), "{}", run.stderr);
    let summary = run.success();
    assert!(summary.contains("1 emergency alert, and the server acknowledged 0."), "{summary}");
}

#[test]
fn without_a_configuration_the_fleet_brings_its_own_server() {
    let run = finish(&mut fleet("--duration 5s"));
    assert_eq!(run.stderr, "");
    let summary = run.success();
    assert!(summary.contains(" 5  connected") && summary.contains(" 0  lost"), "{summary}");
}

#[test]
fn a_fleet_without_callbacks_is_asked_for_its_history_by_poll() {
    let mut command = fleet("--no-callbacks --duration 12s --drop 2s..12s --json");
    let run = finish(command.env("RUST_LOG", "info"));
    assert!(!run.stderr.contains("listening for the server"));
    let summary = parse(&run.success());
    let [reports, live, history] = counts(&summary, ["reports", "live", "history"]);
    assert!(history > 0 && live + history == reports, "{summary}");
}

#[test]
fn what_no_server_fetches_is_stored_or_discarded_and_not_lost() {
    let harness = Harness::new(&[("fetch-history = true", "fetch-history = false")]);
    edit(&harness.path("lmc.toml"), "[store]", "[store]\nmax-reports = 2");
    let summary =
        parse(&finish(&mut harness.fleet("--duration 6s --drop 3s..5s --patience 0s")).success());
    let [stored, discarded, lost] = counts(&summary, ["stored", "discarded", "lost"]);
    assert!(stored > 0 && discarded > 0 && lost == 0, "{summary}");
}

#[test]
fn an_interrupted_fleet_still_gives_its_account() {
    let harness = Harness::new(&[]);
    let (code, summary) = harness.interrupt(harness.stranded_fleet());
    let [stored, lost] = counts(&summary, ["stored", "lost"]);
    assert!(code == Some(0) && stored > 0 && lost == 0, "{summary}");
}

#[test]
fn the_reports_of_a_store_that_vanished_are_lost() {
    let harness = Harness::new(&[]);
    let fleet = harness.stranded_fleet();
    fs::rename(harness.path("stores"), harness.path("elsewhere")).unwrap();
    // Or the agents would write their stores anew.
    fs::write(harness.path("stores"), "").unwrap();
    let (code, summary) = harness.interrupt(fleet);
    let [stored, lost] = counts(&summary, ["stored", "lost"]);
    assert!(code == Some(1) && stored == 0 && lost > 0, "{summary}");
}

#[test]
fn a_fleet_that_the_server_refuses_fails() {
    let harness = Harness::new(&[]);
    fs::write(harness.path("tokens/1.stale"), "not-the-servers").unwrap();
    edit(&harness.path("lmc.toml"), "tokens/{n}.token", "tokens/1.stale");
    let Finished { code, stderr, .. } = finish(&mut harness.fleet("--duration 3s"));
    assert!(code == Some(1) && stderr.contains("5 of 5 devices never reached"), "{stderr}");
    assert!(stderr.contains("401"), "{stderr}");
}

#[test]
fn a_configuration_that_cannot_make_a_fleet_is_refused_by_its_key() {
    for (old, new, words) in [
        ("stores/{n}.db", "one.db", "store.path: each device needs its own"),
        ("[server]", "[server]\nextensions = false", "server.extensions: a fleet counts"),
        ("speed = 50", "speed = \"max\"", "gnss.speed: a fleet's is at most"),
        ("\"drive.nmea\"", "\"-\"", "gnss.source: a fleet plays a log"),
        ("\"drive.nmea\"", "\"lms.toml\"", "no fix in"),
        ("tokens/{n}", "tokens/{n}0", "server.token-file"),
    ] {
        let harness = Harness::new(&[]);
        edit(&harness.path("lmc.toml"), old, new);
        let error = finish(&mut harness.fleet("--duration 1s")).failure(2);
        assert!(error.contains(words), "{error}");
    }
}

#[test]
fn a_drop_past_the_end_of_the_drive_gets_a_warning() {
    let Finished { code, stderr, .. } =
        finish(&mut fleet("--duration 2s --drop 5m..20m --drop 0s..3s --drop 0s..2s"));
    let warnings = Vec::from_iter(stderr.lines().filter(|line| line.contains("--drop")));
    assert_eq!(warnings.len(), 2, "{code:?} {stderr}");
    assert!(warnings[0].starts_with("warning: --drop at 5m is past the end of the drive, at 2s"));
    assert!(warnings[1].starts_with("warning: the end of --drop at 3s is past the end"));
}

#[test]
fn a_missing_log_is_named() {
    let error = finish(&mut fleet("no-such.nmea")).failure(2);
    assert!(error.contains("cannot open no-such.nmea"), "{error}");
}

#[test]
fn init_overwrites_nothing() {
    let harness = Harness::new(&[]);
    let error = finish(fleet("--init").arg(harness.folder.path())).failure(1);
    assert!(error.contains("it is not empty"), "{error}");
}

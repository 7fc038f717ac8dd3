//! Kills, and disks that fill up or fail. `.ci/checks/faults.sh` runs those that need root or strace.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};

use super::*;

const KILLS: u32 = 200;
const WRITES: &str = "pwrite64,fsync,fdatasync,ftruncate";

/// Feeds the agent and has it commit, until it is dead. Gives the seconds that it had committed.
fn feed_until_killed(harness: &mut Harness) -> Vec<u32> {
    let mut committed = Vec::new();
    while let Ok(status) = harness.device.control(r#"{"command": "status"}"#) {
        harness.receiver.drive(5);
        if harness.device.control(r#"{"command": "flush"}"#).is_ok() && status["fix"].is_object() {
            let last = second_of(&json!({ "locTimestamp": status["fix"]["time"] }));
            committed = (last + 1 - count(&status["fixes"])..=last).collect();
        }
    }
    committed
}

#[test]
#[ignore = "takes a minute"]
fn nothing_committed_is_lost_to_kills_while_starting_storing_and_draining() {
    let mut reporting = every_fix();
    reporting["ext"] = json!({ "historyUpload": "AUTOMATIC" });
    let mut harness = Harness::on(Mock::start(reporting), "history.max-page-reports = 3");
    let (mut random, mut promised) = (fastrand::Rng::with_seed(1), BTreeSet::new());
    let mut mid_transfer = 0;
    for kill in 0..KILLS {
        match kill % 2 {
            0 => harness.server.script(|_| Some(Reply::status(503))),
            _ => harness.server.behave(),
        }
        let is_early = kill % 10 == 9;
        let after = Duration::from_micros(random.u64(..if is_early { 20_000 } else { 200_000 }));
        if !is_early {
            harness.device.wait_for(|_| true);
        }
        let pid = Pid::from_child(&harness.agent.child);
        let killer = std::thread::spawn(move || {
            std::thread::sleep(after);
            kill_process(pid, Signal::KILL).unwrap();
        });
        promised.extend(feed_until_killed(&mut harness));
        killer.join().unwrap();
        assert_eq!(harness.agent.wait().code(), None);
        let log = harness.agent.log();
        assert!(!log.contains("ERROR"), "kill {kill}: {log}");
        mid_transfer += u32::from(log.contains("transfer begins") && !log.contains("complete"));
        harness.agent =
            Process::spawn(&mut harness.device.command(&["run"]), &harness.device.path("lmc.log"));
    }
    harness.restart_when_up("history.max-page-reports = 2000");
    harness.fetch_history();

    let reports = harness.server.reports();
    let lost: Vec<_> = promised.difference(&seconds(&reports)).copied().collect();
    assert_eq!((lost, count(&harness.device.status()["discarded"])), (vec![], 0));
    let mut by_id = BTreeMap::new();
    for report in &reports {
        let first = by_id.entry(report["ext"]["id"].to_string()).or_insert(second_of(report));
        assert_eq!(*first, second_of(report), "an id was used twice");
    }
    let (promised, again) = (promised.len(), reports.len() - by_id.len());
    println!(
        "{KILLS} kills, {mid_transfer} in a transfer: {promised} committed, 0 lost, {again} sent again"
    );
    assert!(promised > 1000 && mid_transfer > 20, "the kills missed the work");
}

impl Harness {
    fn restart_when_up(&mut self, keys: &str) {
        self.device.wait_for(|_| true);
        self.restart(|device| device.set(keys));
    }

    /// While the store fails, live reports and an emergency go on.
    #[track_caller]
    fn assert_reports_despite_the_disk(&mut self) {
        self.device.event("link-up");
        self.device.wait_until_configured();
        self.drive(1);
        self.device.event("emergency-alert");
        wait_until("a live report and the alert", || {
            let live =
                self.server.reports().into_iter().filter(|it| it["mclocClientId"].is_string());
            live.filter(|report| second_of(report) + 1 == self.receiver.sent).count() == 2
        });
        self.device.wait_for(|status| says(&status["problems"], "the store cannot be written"));
    }

    /// Once the disk works, what waited in memory is written with no prompting, and survives a kill.
    #[track_caller]
    fn assert_storing_resumes(&mut self) {
        self.device.wait_for(|status| !says(&status["problems"], "store"));
        self.agent.kill();
        self.agent = self.device.start();
        self.assert_every_report_arrives();
    }
}

/// A small tmpfs. The check runs these tests in a mount namespace of their own.
struct Disk(tempfile::TempDir);

impl Disk {
    fn mount() -> Self {
        let disk = Self(tempfile::tempdir().unwrap());
        finish(
            Command::new("mount").args(["-t", "tmpfs", "-o", "size=4m", "disk"]).arg(disk.path("")),
        )
        .success();
        disk
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn keys(&self) -> String {
        format!("store.path = {:?}", self.path("lmc.db"))
    }

    fn remount(&self, mode: &str) {
        finish(Command::new("mount").args(["-o", &format!("remount,{mode}")]).arg(self.path("")))
            .success();
    }

    fn fill(&self) {
        fs::write(self.path("ballast"), vec![1; 5 << 20]).unwrap_err();
    }

    fn make_room(&self) {
        fs::remove_file(self.path("ballast")).unwrap();
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        let _ = Command::new("umount").arg("--lazy").arg(self.path("")).status();
    }
}

#[test]
#[ignore = "needs root"]
fn a_disk_that_is_full_or_read_only_at_the_start_stops_nothing() {
    type Step = fn(&Disk);
    let faults: [(Step, Step); 2] =
        [(Disk::fill, Disk::make_room), (|disk| disk.remount("ro"), |disk| disk.remount("rw"))];
    for (fail, heal) in faults {
        for stored_before in [None, Some("stopped"), Some("killed")] {
            let disk = Disk::mount();
            if stored_before.is_none() {
                fail(&disk);
            }
            let mut harness = Harness::start(&disk.keys());
            if let Some(end) = stored_before {
                harness.store(10);
                assert_eq!(exported(&harness.device).len(), 10);
                if end == "stopped" {
                    harness.agent.stop()
                } else {
                    harness.agent.kill()
                }
                fail(&disk);
                harness.agent = harness.device.start();
                assert_eq!(harness.device.status()["stored"], 10, "{end}");
                assert_eq!(exported(&harness.device).len(), 10, "{end}");
            }
            harness.store(3000);
            harness.assert_reports_despite_the_disk();
            heal(&disk);
            harness.assert_storing_resumes();
        }
    }
}

#[test]
#[ignore = "needs root"]
fn a_disk_that_fills_up_costs_only_what_memory_cannot_hold_and_that_is_counted() {
    let disk = Disk::mount();
    let mut harness = Harness::start(&disk.keys());
    harness.store(100);
    disk.fill();
    harness.drive(12_000);
    harness.assert_reports_despite_the_disk();
    assert_has(&harness.device.lmc(&["status"]).success(), "because the disk could not be written");
    disk.make_room();
    let dropped =
        harness.device.wait_for(|status| !says(&status["problems"], "store"))["discarded"].take();
    harness.agent.kill();
    harness.agent = harness.device.start();
    assert_eq!(harness.device.status()["losses"]["disk_failed"], dropped);
    harness.fetch_history();
    let arrived = seconds(&harness.server.reports());
    println!(
        "a full disk: of {} reports {} arrived and {dropped} were counted",
        harness.receiver.sent,
        arrived.len()
    );
    assert_eq!(arrived.len() as u32 + count(&dropped), harness.receiver.sent);
    assert!(arrived.range(3000..).count() == 9101, "the oldest go first");
}

#[test]
#[ignore = "needs root"]
fn a_control_socket_on_a_read_only_disk_is_made_later() {
    let (disk, server) = (Disk::mount(), Mock::start(every_fix()));
    disk.remount("ro");
    let device = Device::new(&server.url);
    device.set(&format!("{}\ncontrol.socket = {:?}", disk.keys(), disk.path("lmc.sock")));
    let mut receiver = device.plug_in();
    let agent = Process::spawn(&mut device.command(&["run"]), &device.path("lmc.log"));
    agent.wait_for_log("new configuration");
    receiver.drive(3);
    server.wait_for_reports(3);
    disk.remount("rw");
    wait_until("a status", || device.lmc(&["status"]).code == Some(0));
}

#[test]
#[ignore = "needs root"]
fn a_disk_that_is_mounted_late_is_taken_up_and_its_socket_made() {
    let (disk, server) = (Disk::mount(), Mock::start(every_fix()));
    let device = Device::new(&server.url);
    device.set(&disk.keys());
    let mut agent = device.start();
    device.event("link-down");
    device.event("emergency-alert");
    agent.stop();

    device.set("store.path = 'data/lmc.db'\ncontrol.socket = 'data/lmc.sock'");
    let agent = Process::spawn(&mut device.command(&["run"]), &device.path("lmc.log"));
    agent.wait_for_log("new configuration");
    // By then only the kernel's word can wake the agent.
    std::thread::sleep(Duration::from_secs(1));
    finish(Command::new("mount").arg("--bind").args([disk.path(""), device.path("data")]))
        .success();
    wait_until("the alert", || alert_ids(&server).len() == 1);
    wait_until("a status", || device.lmc(&["status"]).stdout.contains("emergency  on"));
    finish(Command::new("umount").arg("--lazy").arg(device.path("data"))).success();
}

#[test]
#[ignore = "needs root"]
fn a_stored_alert_goes_out_once_from_a_disk_that_is_read_only_at_first() {
    let disk = Disk::mount();
    let mut harness = Harness::start(&disk.keys());
    harness.store(1);
    harness.device.event("emergency-alert");
    harness.restart(|_| disk.remount("ro"));
    harness.device.wait_for(|status| status["emergency"] == true && status["alerts_waiting"] == 0);
    harness.device.event("link-down");
    harness.device.event("link-up");
    harness.device.wait_until_configured();
    disk.remount("rw");
    harness.assert_storing_resumes();
    assert_eq!(harness.device.status()["emergency"], true);
    assert_eq!(harness.server.reports().iter().filter(|it| says(it, "emergency-alert")).count(), 1);
}

/// The kernel refuses to remount a disk read-only under a writer; only a failing one turns so.
#[test]
#[ignore = "needs strace"]
fn a_disk_that_turns_read_only_under_the_agent_stops_nothing() {
    let mut harness = Harness::start("");
    harness.store(10);
    let mut strace = Command::new("strace");
    strace.args([format!("--trace={WRITES}"), format!("--inject={WRITES}:error=EROFS")]);
    strace.arg(format!("--attach={}", harness.agent.child.id()));
    let mut strace = Process::spawn(&mut strace, &harness.device.path("trace"));
    strace.wait_for_log("attached");
    harness.drive(10);
    harness.assert_reports_despite_the_disk();
    strace.signal(Signal::TERM);
    strace.wait();
    harness.assert_storing_resumes();
}

/// A store's life from its creation, with one call failing. Says whether that call was reached.
fn survives(call: &str, nth: u32, is_for_good: bool) -> bool {
    let inject =
        format!("--inject={call}:error=EIO:when={nth}{}", if is_for_good { "+" } else { "" });
    let mut harness =
        Harness::under(&["strace", "-D", "-o", "trace", &format!("--trace={call}"), &inject], "");
    harness.store(3);
    harness.device.event("emergency-alert");
    harness.drive(3);
    harness.device.event("link-up");
    harness.device.wait_for(|status| status["link"] == "on-network");
    harness.server.ask(json!({ "requestLocationHistory": {} }));
    wait_until("history, from disk or memory", || seconds(&harness.server.reports()).len() == 6);
    // Outside an emergency, it is the stop itself that writes these.
    harness.device.event("emergency-end");
    harness.store(3);
    harness.agent.stop();
    let has_owned_up = harness.agent.log().contains(" could not be written, and will be lost");

    harness.agent = harness.device.start();
    harness.fetch_history();
    assert!(!harness.device.path("lmc.db.damaged-1").exists(), "{inject}");
    let arrived = seconds(&harness.server.reports());
    assert!(arrived == (0..9).collect() || (is_for_good && has_owned_up), "{inject}: {arrived:?}");
    let trace = wait_for("the trace's end", || {
        let trace = fs::read_to_string(harness.device.path("trace")).unwrap();
        if trace.contains("+++ exited") { Ok(trace) } else { Err(trace) }
    });
    trace.contains("INJECTED")
}

#[test]
#[ignore = "needs strace"]
fn the_nth_write_may_fail_for_every_n_once_or_for_good() {
    let count =
        |call, is_for_good| (1..1000).take_while(|&nth| survives(call, nth, is_for_good)).count();
    let counts =
        ["pwrite64", "fsync"].map(|call| [false, true].map(|is_for_good| count(call, is_for_good)));
    println!("failed in turn, [once, for good]: {:?} writes and {:?} syncs", counts[0], counts[1]);
    assert!(counts.as_flattened().iter().all(|count| (5..999).contains(count)));
}

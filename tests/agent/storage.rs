//! Stores that are damaged, or not the agent's to use.

use std::fs;

use super::*;

const STORED: u32 = 2000;

/// Restarts an agent on what `damage` makes of its store. Returns how many reports were rescued.
fn survivors_of(damage: impl FnOnce(&mut Vec<u8>)) -> (u32, Value) {
    let mut harness = Harness::start("");
    harness.store(STORED);
    let mut bytes = Vec::new();
    harness.restart(|device| {
        bytes = fs::read(device.path("lmc.db")).unwrap();
        damage(&mut bytes);
        device.write("lmc.db", &bytes);
    });
    harness.agent.wait_for_log("was damaged");
    assert!(
        fs::read(harness.device.path("lmc.db.damaged-1")).unwrap() == bytes,
        "it is kept as it was"
    );
    harness.device.wait_until_configured();
    harness.fetch_history();
    let rescued = harness.server.reports();
    for report in &rescued {
        let lat = &report["locationData"]["currentCoordinate"]["geographicalCoordinate"]["lat"];
        let driven = 48.0 + f64::from(second_of(report)) / 1e4;
        assert!((lat.as_f64().unwrap() - driven).abs() < 1e-7, "made up: {report}");
    }
    harness.store(3);
    wait_until("the new store to work", || on_disk(&harness.device) == 3);
    (seconds(&rescued).len() as u32, harness.device.status())
}

#[test]
fn garbage_is_moved_aside_and_the_agent_runs() {
    let mut random = fastrand::Rng::with_seed(1);
    assert_eq!(survivors_of(|bytes| random.fill(bytes)).0, 0);
}

#[test]
fn damage_in_the_middle_costs_only_the_reports_that_lay_there() {
    let (rescued, status) = survivors_of(|bytes| {
        let middle = bytes.len() / 2;
        bytes[middle..middle + 4096].fill(0xa5);
    });
    assert!((STORED - 200..STORED).contains(&rescued), "{rescued}");
    assert_eq!(status["losses"]["store_damaged"], STORED - rescued);
}

#[test]
fn a_store_that_is_cut_short_keeps_what_is_left() {
    let (rescued, status) = survivors_of(|bytes| bytes.truncate(bytes.len() * 3 / 4 + 100));
    assert!((STORED / 2..STORED).contains(&rescued), "{rescued}");
    assert_eq!(status["losses"]["store_damaged"], STORED - rescued);
}

#[test]
fn a_store_that_is_not_ours_to_use_is_refused_and_untouched() {
    for (change, reason) in [
        ("PRAGMA user_version = 99", "written by a newer version"),
        ("PRAGMA application_id = 7", "another program's database"),
    ] {
        let mut harness = Harness::start("");
        harness.store(5);
        harness.agent.stop();
        let path = harness.device.path("lmc.db");
        rusqlite::Connection::open(&path).unwrap().execute_batch(change).unwrap();
        let before = fs::read(&path).unwrap();
        for command in ["run", "export"] {
            assert_has(&harness.device.lmc(&[command]).failure(1), reason);
        }
        assert!(fs::read(&path).unwrap() == before);
    }
}

#[test]
fn a_second_agent_is_refused_and_the_first_goes_on() {
    let mut harness = Harness::start("");
    harness.store(5);
    wait_until("the reports to be on disk", || on_disk(&harness.device) == 5);
    let files =
        || ["lmc.db", "lmc.db-wal"].map(|name| fs::read(harness.device.path(name)).unwrap());
    let before = files();
    let through_a_link = Device::new(&harness.server.url);
    std::os::unix::fs::symlink(harness.device.path("lmc.db"), through_a_link.path("lmc.db"))
        .unwrap();
    for second in [&harness.device, &through_a_link] {
        assert_has(&second.lmc(&["run"]).failure(1), "lmc.db: in use by another agent");
    }
    assert!(files() == before);
    harness.device.event("link-up");
    harness.assert_every_report_arrives();
}

#[test]
fn reports_are_withheld_from_another_identity() {
    let mut harness = Harness::start("");
    harness.store(5);
    harness
        .restart(|device| device.set("identity.mc-service-ids = ['sip:unit8@mcptt.example.org']"));
    harness.fetch_history();
    assert!(harness.server.reports().is_empty());
    assert_has(&harness.device.lmc(&["status"]).success(), "withheld   5 reports");
    harness.restart(|device| device.set(&format!("identity.mc-service-ids = [{USER:?}]")));
    harness.assert_every_report_arrives();
}

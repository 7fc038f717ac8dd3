//! The last position across a restart.

use super::*;

/// The second and the code of an alert that is raised now.
fn alert(harness: &mut Harness) -> (u64, String) {
    harness.tell("emergency-alert");
    harness.tell("emergency-end");
    let alert = harness.last("report");
    (second_of(alert), alert["ext"]["measurementCode"].as_str().unwrap_or_default().into())
}

/// The second of the position that a power cut would leave just now.
fn saved(harness: &mut Harness) -> Option<u64> {
    let (fix, _) = harness.agent().core().store().persisted().last_position?.read()?;
    Some(fix.time.since(time(0)).as_secs())
}

fn stand(harness: &mut Harness, seconds: u64, north_m: f64) {
    (0..seconds).for_each(|_| harness.step_to(north_m, 0.0));
}

#[test]
fn a_clean_stop_keeps_the_position_through_any_number_of_restarts_without_a_fix() {
    let mut harness = Harness::new(every(600));
    harness.drive(7, 10.0);
    alert(&mut harness);
    let place = harness.last("report")["locationData"].clone();
    for _ in 0..2 {
        harness.restart_with(|_| {});
        assert_eq!(alert(&mut harness), (7, "LAST_KNOWN".into()));
        assert_eq!(harness.last("report")["locationData"], place);
    }
    harness.restart_with(|settings| settings.mc_service_ids = vec!["sip:other@example.org".into()]);
    assert_eq!(alert(&mut harness).1, "NO_POSITION");
}

#[test]
fn a_lost_fix_is_saved_and_at_most_once_a_minute() {
    let mut harness = Harness::new(every(600));
    harness.drive(100, 10.0);
    assert_eq!(saved(&mut harness), None);
    harness.wait(6);
    assert_eq!(saved(&mut harness), Some(100));
    harness.drive(4, 10.0);
    harness.wait(54);
    assert_eq!(saved(&mut harness), Some(100));
    harness.wait(2);
    harness.power_cut();
    assert_eq!(alert(&mut harness), (110, "LAST_KNOWN".into()));
}

#[test]
fn a_new_place_is_saved_after_a_minute_there_and_then_not_again() {
    let mut harness = Harness::new(every(600));
    stand(&mut harness, 60, 0.0);
    assert_eq!(saved(&mut harness), None);
    stand(&mut harness, 140, 5.0);
    assert_eq!(saved(&mut harness), Some(61));
    stand(&mut harness, 100, 200.0);
    assert_eq!(saved(&mut harness), Some(261));
    harness.power_cut();
    stand(&mut harness, 100, 205.0);
    assert_eq!(saved(&mut harness), Some(261));
}

#[test]
fn the_kept_position_is_no_fix_for_triggers_the_filter_or_the_clock() {
    let mut harness = Harness::new(json!({ "triggeringCriteria": distance("d", 1000) }));
    harness.step_to(0.0, 0.0);
    harness.wait(3600);
    harness.restart_with(|_| {});
    let now = harness.clock();
    assert_eq!((harness.agent().core().time(now), harness.status().fix), (now.system_time, None));
    alert(&mut harness);
    harness.sent.clear();
    // Measured from the kept position, this would be no distance at all.
    harness.step_to(1.0, 0.0);
    assert_eq!(harness.reports(), ["3602:d"]);
    harness.restart_with(|_| {});
    // And this would be an impossible jump.
    harness.step_to(900_000.0, 0.0);
    assert_eq!((harness.reports().len(), harness.status().held_back.total()), (2, 0));
}

#[test]
fn a_simulated_position_stays_one_and_a_garbled_one_is_none() {
    let mut harness = Harness::new(every(600));
    harness.give(Fix { simulated: true, ..Fix::new(time(0), place(0.0, 0.0)) });
    harness.restart_with(|_| {});
    assert_eq!(alert(&mut harness).1, "SIMULATED");
    harness.stop();
    let store = rusqlite::Connection::open(harness.folder.path().join("lmc.db")).unwrap();
    let garble = r#"UPDATE state SET value = replace(value, '"lat":4', '"lat":5')"#;
    store.execute(garble, []).unwrap();
    harness.power_cut();
    assert_eq!(alert(&mut harness).1, "NO_POSITION");
}

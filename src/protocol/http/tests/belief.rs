//! Fixes that are not to be believed, or not at once.

use super::*;

fn latitude(report: &Value) -> f64 {
    report["locationData"]["currentCoordinate"]["geographicalCoordinate"]["lat"].as_f64().unwrap()
}

fn every_50_m() -> Harness {
    Harness::new(json!({ "triggeringCriteria": distance("d", 50) }))
}

#[test]
fn an_alert_during_an_impossible_jump_is_at_the_true_place() {
    let (mut harness, fixes) = (every_50_m(), fixes_in("teleport"));
    harness.play(&fixes[..=20]);
    harness.tell("emergency-alert");
    assert_eq!(latitude(harness.last("report")), 10.0);
    harness.wait(1);
    harness.play(&fixes[21..]);
    assert_eq!(harness.reports(), ["0:d", "20:emergency-alert"]);
    let held_back = json!({ "position_jumps": 1, "time_jumps": 0, "confirmed": 0 });
    assert_eq!(json!(harness.status())["held_back"], held_back);
}

#[test]
fn a_jump_that_the_next_fix_confirms_is_believed_one_epoch_late() {
    let mut harness = every_50_m();
    harness.play(
        &[(0, 0.0), (1, 9e3), (2, 9e3)].map(|(n, north_m)| measured(n, (north_m, 0.0), 0.0, 4.5)),
    );
    assert_eq!(harness.reports(), ["0:d", "2:d"]);
    assert_eq!(harness.status().held_back.confirmed, 1);
}

#[test]
fn two_bad_fixes_that_disagree_confirm_nothing() {
    let mut harness = every_50_m();
    let places = [(0, 0.0), (1, 9e3), (2, -5e3), (3, 0.0)];
    harness.play(&places.map(|(n, north_m)| measured(n, (north_m, 0.0), 0.0, 4.5)));
    assert_eq!(harness.reports(), ["0:d"]);
}

#[test]
fn one_fix_dated_two_weeks_ahead_does_not_head_the_history() {
    let mut harness = Harness::new(every(1));
    harness.tell("link-down");
    for (now, second) in [(0, 0), (1, 14 * 86_400), (2, 2)] {
        harness.run_until(s(now));
        harness.give(measured(second, (0.0, 0.0), 0.0, 4.5));
    }
    assert_eq!(harness.history(), ["0:p", "0:p", "2:p"]);
    assert_eq!(harness.status().held_back.time_jumps, 1);
}

#[test]
fn a_kind_of_sentence_whose_clock_is_off_causes_no_flood() {
    let mut harness = Harness::new(every(10));
    harness.play(&fixes_in("gll-clock-off"));
    assert_eq!(harness.reports(), ["0:p", "10:p"]);
}

#[test]
fn simulated_and_manual_fixes_are_marked_live_in_history_and_when_old() {
    let (mut harness, fixes) = (Harness::new(every(1)), fixes_in("simulated-mode"));
    harness.play(&fixes[..2]);
    assert_eq!(harness.last("report")["ext"]["measurementCode"], "SIMULATED");
    harness.tell("link-down");
    harness.run_until(s(2));
    harness.play(&fixes[2..]);
    harness.wait(10);
    harness.restart_with(|_| {});
    harness.history();
    let events = harness.acknowledged.iter().flat_map(Sent::events);
    let codes =
        Vec::from_iter(events.map(|event| event["ext"]["measurementCode"].as_str().unwrap()));
    assert_eq!(codes, [&["MANUAL"; 13][..], &["SIMULATED"]].concat());
}

#[test]
fn a_parked_receivers_drift_is_no_distance_and_a_departure_is() {
    for (seed, mps, within_s) in [(1, 1.4, 110), (2, 10.0, 15), (3, 0.0, 30)] {
        let mut harness = every_50_m();
        let drift = (0..600).zip(noise(seed, 25.0, 0.98));
        let mut fixes = Vec::from_iter(drift.map(|(n, error)| measured(n, error, 0.0, 25.0)));
        // The last receiver says that it stands still as it leaves at 10 m/s.
        let (parked, real_mps) = (fixes[599].position, if mps > 0.0 { mps } else { 10.0 });
        let leaving = |n: u64| Fix {
            position: parked.travel(0.0, n as f64 * real_mps),
            ..measured(599 + n, (0.0, 0.0), mps, 25.0)
        };
        fixes.extend((1..=within_s).map(leaving));
        harness.play(&fixes);
        let reports = harness.all("report");
        assert!(reports.len() > 1 && reports[1].at >= s(600), "{:?}", harness.reports());
    }
}

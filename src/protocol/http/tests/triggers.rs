//! Time, distance and emergencies, in each state.

use super::*;

fn both(period_s: u32, metres: u32) -> Value {
    let mut criteria = periodic("p", period_s);
    criteria["travelledDistance"] = distance("d", metres)["travelledDistance"].take();
    criteria
}

fn park_for_an_hour(harness: &mut Harness, north_m: f64) {
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..3600 {
        harness.step_to(north_m + 30.0 * (rng.f64() - 0.5), 30.0 * (rng.f64() - 0.5));
    }
}

#[test]
fn period_and_distance_are_due_at_the_first_fix_and_each_report_restarts_both() {
    let mut harness = Harness::new(json!({ "triggeringCriteria": both(10, 100) }));
    harness.wait(3);
    harness.fix(0.0, 0.0);
    for north_m in [60.0, 99.9, 100.01, 150.0] {
        harness.step_to(north_m, 0.0);
    }
    harness.wait(9);
    harness.step_to(249.0, 0.0);
    harness.step_to(251.0, 0.0);
    assert_eq!(harness.reports(), ["3:p+d", "6:d", "16:p", "18:d"]);
}

#[test]
fn an_on_demand_report_restarts_the_period_and_a_status_does_not() {
    let mut harness = Harness::new(every(10));
    harness.fix(0.0, 0.0);
    harness.wait(4);
    harness.ask(json!({}));
    harness.wait(4);
    harness.ask(json!({ "requestHistoryStatus": true }));
    harness.wait(7);
    assert_eq!(harness.reports(), ["0:p", "4:on-demand", "14:p"]);
}

#[test]
fn a_timer_at_the_instant_of_a_fix_reports_that_fix() {
    let mut harness = Harness::new(every(5));
    harness.fix(0.0, 0.0);
    harness.drive(5, 10.0);
    assert_eq!(second_of(harness.last("report")), 5);
    assert_eq!(harness.last("report")["ext"]["triggeredAt"], Value::Null);
}

#[test]
fn parking_for_an_hour_with_noise_gives_no_report_after_the_first() {
    let mut harness = Harness::new(json!({ "triggeringCriteria": distance("d", 50) }));
    park_for_an_hour(&mut harness, 0.0);
    assert_eq!(harness.reports(), ["1:d"]);
}

#[test]
fn inside_the_minimum_interval_events_wait_and_distance_is_checked_again() {
    let mut criteria = distance("d", 100);
    criteria["signallingEvent"] = json!({ "groupCallNonEmergency": { "triggerId": "call" } });
    let mut harness = Harness::new(
        json!({ "triggeringCriteria": criteria, "nonEmergencyLocationInformation": { "minimumIntervalLength": 10 } }),
    );
    harness.fix(0.0, 0.0);
    harness.step_to(150.0, 0.0);
    harness.tell("group-call");
    harness.wait(9);
    // Out and back again within the interval.
    harness.step_to(300.0, 0.0);
    harness.step_to(160.0, 0.0);
    harness.wait(30);
    assert_eq!(harness.reports(), ["0:d", "10:d+call"]);
}

#[test]
fn no_minimum_holds_back_an_emergency_event_and_its_own_spaces_later_reports() {
    let mut harness = Harness::new(json!({
        "triggeringCriteria": periodic("p", 1),
        "nonEmergencyLocationInformation": { "minimumIntervalLength": 60 },
        "emergencyLocationInformation": { "minimumIntervalLength": 5 },
    }));
    harness.fix(0.0, 0.0);
    for event in
        ["emergency-alert", "emergency-group-call", "emergency-private-call", "imminent-peril-call"]
    {
        harness.wait(1);
        harness.tell(event);
    }
    harness.wait(10);
    harness.tell("emergency-end");
    harness.wait(60);
    let emergencies = [
        "1:emergency-alert",
        "2:emergency-group-call",
        "3:emergency-private-call",
        "4:imminent-peril-call",
    ];
    assert_eq!(harness.reports(), [&["0:p"], &emergencies[..], &["9:p", "14:p", "74:p"]].concat());
    let types =
        harness.all("report").into_iter().map(|sent| sent.body["reportType"] == "EMERGENCY");
    assert_eq!(Vec::from_iter(types), [false, true, true, true, true, true, true, false]);
}

#[test]
fn each_state_has_its_criteria() {
    let mut harness = Harness::new(json!({
        "triggeringCriteria": periodic("normal", 10),
        "emergencyTriggeringCriteria": distance("emergency", 100),
        "nonEmergencyLocationInformation": { "minimumIntervalLength": 10 },
        "ext": { "offNetworkTriggeringCriteria": periodic("off", 3) },
    }));
    harness.fix(0.0, 0.0);
    harness.drive(11, 0.0);
    harness.tell("link-down");
    harness.drive(5, 0.0);
    harness.tell("emergency-alert");
    harness.step_to(200.0, 0.0);
    (0..3).for_each(|_| harness.step_to(200.0, 0.0));
    assert_eq!(
        harness.history(),
        ["13:off", "16:off", "16:emergency-alert", "17:emergency", "20:off"]
    );
    let marks = |event: &Value| {
        (event["ext"]["reportType"] == "EMERGENCY", event["ext"]["historyReport"] == true)
    };
    let page = harness.all("page").last().unwrap().events().iter().map(marks);
    assert_eq!(Vec::from_iter(page), [(true, false), (true, true), (false, false), (false, false)]);
    harness.step_to(400.0, 0.0);
    assert_eq!(harness.reports(), ["0:normal", "10:normal", "21:emergency"]);
}

#[test]
fn without_off_network_criteria_the_normal_ones_hold_with_their_minimum() {
    let mut harness = Harness::new(
        json!({ "triggeringCriteria": periodic("p", 1), "nonEmergencyLocationInformation": { "minimumIntervalLength": 4 } }),
    );
    harness.tell("link-down");
    harness.fix(0.0, 0.0);
    harness.drive(9, 0.0);
    assert_eq!(harness.history(), ["0:p", "4:p", "8:p"]);
}

fn adaptive() -> Harness {
    let mut harness = Harness::new(json!({ "triggeringCriteria": { "adaptiveTrigger": {
        "triggerId": "a", "minPeriod": 5, "minDistance": 100, "persistencePeriod": 3, "additionalTime": 22,
        "rrcInactiveMinPeriod": 20, "rrcInactiveadditionalTime": 37,
    }}}));
    harness.fix(0.0, 0.0);
    harness
}

#[test]
fn the_adaptive_trigger_waits_its_longest_at_rest_and_its_shortest_at_speed() {
    let mut harness = adaptive();
    harness.drive(30, 0.0);
    harness.drive(16, 200.0);
    assert_eq!(harness.reports(), ["0:a", "30:a", "38:a", "46:a"]);
}

#[test]
fn the_adaptive_trigger_ignores_a_distance_that_does_not_persist() {
    let mut harness = adaptive();
    harness.drive(9, 0.0);
    for north_m in [150.0, 150.0, 150.0, 0.0, 0.0, 150.0, 0.0, 0.0, 150.0] {
        harness.step_to(north_m, 0.0);
    }
    assert_eq!(harness.reports(), ["0:a", "18:a"]);
}

#[test]
fn the_adaptive_trigger_takes_its_other_values_in_rrc_inactive() {
    let mut harness = adaptive();
    harness.tell("radio rrc=inactive");
    harness.drive(60, 0.0);
    harness.drive(23, 200.0);
    harness.tell("radio rrc=connected");
    harness.drive(8, 200.0);
    assert_eq!(harness.reports(), ["0:a", "60:a", "83:a", "91:a"]);
}

#[test]
fn a_stepped_system_clock_changes_neither_cadence_nor_times() {
    let mut harness = Harness::new(every(10));
    harness.fix(0.0, 0.0);
    harness.drive(15, 1.0);
    harness.system_start = crate::model::Timestamp::from_millis(0);
    harness.drive(15, 1.0);
    assert_eq!(
        Vec::from_iter(harness.all("report").iter().map(|sent| second_of(&sent.body))),
        [0, 10, 20, 30]
    );
}

//! System suspend, and the time of a device that has neither fix nor clock.

use super::*;
use crate::model::Timestamp;

fn sleep(harness: &mut Harness, seconds: u64) {
    harness.sent.clear();
    harness.now += s(seconds);
    let now = harness.clock();
    harness.agent().handle_wake(now);
}

fn without_triggers() -> Harness {
    let mut harness = Harness::new(json!({ "triggeringCriteria": {} }));
    harness.drive(3, 0.0);
    harness
}

/// The second of measurement, the measurement code and the trigger's time of an alert that is raised now.
fn alert(harness: &mut Harness) -> (u64, Value, Value) {
    harness.tell("emergency-alert");
    let is_alert = |sent: &&Sent| sent.body["triggerId"] == json!(["emergency-alert"]);
    let alert = &harness.sent.iter().rfind(is_alert).unwrap().body;
    (second_of(alert), alert["ext"]["measurementCode"].clone(), alert["ext"]["triggeredAt"].clone())
}

#[test]
fn after_any_sleep_the_fix_is_stale_the_link_is_checked_and_the_registration_is_renewed() {
    for (seconds, registration) in [(2, "renew"), (8 * 3600, "register")] {
        let mut harness = without_triggers();
        sleep(&mut harness, seconds);
        harness.wait(0);
        assert_eq!(harness.kinds()[..2], ["report", registration]);
        assert_eq!(alert(&mut harness), (3, json!("LAST_KNOWN"), json!(time(3 + seconds))));
        assert!(harness.status().registered);
    }
}

#[test]
fn fixes_that_were_buffered_across_a_sleep_do_not_pass_for_fresh() {
    let mut harness = without_triggers();
    sleep(&mut harness, 8 * 3600);
    let woke_at = harness.now.as_secs();
    (4..7).for_each(|second| harness.give(Fix::new(time(second), place(0.0, 0.0))));
    assert_eq!(alert(&mut harness), (6, json!("LAST_KNOWN"), json!(time(woke_at))));
    harness.step_to(90_000.0, 0.0);
    assert_eq!(alert(&mut harness), (woke_at + 1, Value::Null, Value::Null));
}

#[test]
fn a_receiver_whose_time_stood_still_in_the_sleep_is_soon_fresh_again() {
    let mut harness = without_triggers();
    sleep(&mut harness, 3600);
    for second in 4..7 {
        harness.wait(1);
        harness.give(Fix::new(time(second), place(0.0, 0.0)));
    }
    assert_eq!(alert(&mut harness).1, Value::Null);
}

#[test]
fn a_period_that_ended_in_the_sleep_gives_one_report() {
    let mut harness = Harness::new(every(10));
    harness.fix(0.0, 0.0);
    sleep(&mut harness, 600);
    harness.wait(10);
    assert_eq!(harness.reports(), ["600:p", "600:reconnected", "610:p"]);
}

#[test]
fn waking_finds_a_lost_link_and_cuts_a_backoff_short_but_heeds_link_down() {
    let mut harness = without_triggers();
    harness.script(|_| Reply::Refused);
    sleep(&mut harness, 60);
    harness.wait(0);
    assert_eq!(harness.status().link, LinkState::OffNetwork);

    harness.wait(600);
    harness.script(|_| Reply::Usual);
    sleep(&mut harness, 0);
    harness.wait(0);
    assert_eq!(harness.status().link, LinkState::OnNetwork);

    harness.tell("link-down");
    sleep(&mut harness, 60);
    harness.wait(60);
    assert!(harness.sent.is_empty());
}

#[test]
fn the_servers_date_gives_the_time_only_without_a_fix_and_a_clock_that_is_set() {
    for (system_start, second) in [(Timestamp::from_millis(0), 3605), (time(100), 105)] {
        let mut harness = Harness::unstarted(json!({ "triggeringCriteria": {} }), |_| {});
        harness.system_start = system_start;
        harness.script(|sent| match sent.kind() {
            "fetch" => Reply::With(response(
                200,
                &[("date", "Sun, 01 Mar 2026 10:00:00 GMT")],
                &json!({ "triggeringCriteria": {} }),
            )),
            _ => Reply::Usual,
        });
        harness.start();
        harness.wait(5);
        assert_eq!(alert(&mut harness).0, second);
        harness.fix(0.0, 0.0);
        assert_eq!(alert(&mut harness).0, 5);
    }
}

//! History through the server.

use proptest::prelude::*;

use super::*;

#[test]
fn history_joins_what_is_held_with_what_the_device_stores_newest_first() {
    let mut lab = Lab::new();
    let radio = lab.add_radio(UNIT7, (0..1200).filter(|second| second % 100 != 0));
    for second in (0..1200).step_by(100) {
        lab.publish(radio, "tick", report(second, "tick"));
    }
    let request = lab.ask_history(UNIT7, json!({}));
    lab.run(5);
    assert_eq!(lab.history(&request)[..20], newest_first(1180..1200), "it comes as it arrives");
    lab.run(120);
    assert_eq!((lab.history(&request), lab.ending(&request)), (newest_first(0..1200), Some("")));
    assert_eq!(lab.radio(radio).requests[0]["requestingMcServiceId"], DISPATCH);

    let again = lab.ask_history(UNIT7, json!({}));
    assert_eq!((lab.history(&again), lab.ending(&again)), (newest_first(0..1200), Some("")));
    assert_eq!(lab.radio(radio).history_requests().len(), 1, "nothing was missing");
}

#[test]
fn every_filter_selects_the_same_from_the_device_and_from_the_server() {
    let cases = [
        (json!({ "startTime": at(10), "endTime": at(34) }), newest_first(10..35)),
        (json!({ "numberOfReports": 15 }), newest_first(35..50)),
        (json!({ "numberOfReports": 3, "endTime": at(20) }), vec![20, 19, 18]),
        (json!({ "numberOfReports": 0 }), vec![]),
        (json!({ "startTime": at(60) }), vec![]),
        (
            json!({ "triggerCriteria": { "periodicReport": {} }, "endTime": at(4) }),
            vec![4, 2, 1, 0],
        ),
    ];
    for (filter, expected) in cases {
        let mut lab = Lab::new();
        let radio = lab.add_radio(UNIT7, 0..50);
        lab.radio(radio).stored[3] = report(3, "emergency-alert");
        for _ in ["from the device", "from the server"] {
            let request = lab.ask_history(UNIT7, filter.clone());
            lab.run(10);
            assert_eq!(
                (&lab.history(&request), lab.ending(&request)),
                (&expected, Some("")),
                "{filter}"
            );
        }
    }
}

#[test]
fn a_filter_names_built_in_triggers_by_id_and_areas_by_kind() {
    let mut lab = Lab::new();
    let radio = lab.add_radio(UNIT7, []);
    for (second, trigger) in
        [(1, "emergency-alert"), (2, "enter-area-12"), (3, "exit-area-0"), (4, "tick")]
    {
        lab.publish(radio, trigger, report(second, trigger));
    }
    let criteria = json!({ "geographicalAreaChange": { "enterSpecifcArea": {} } });
    let members = json!({
        "mcServiceIds": [UNIT7], "requestLocationHistory": { "triggerCriteria": criteria },
        "ext": { "triggerIds": ["emergency-alert"] },
    });
    let request = lab.post(DISPATCH, REQUESTS, members).location;
    assert_eq!(lab.history(&request), [2, 1]);
}

#[test]
fn the_device_is_not_asked_for_a_time_that_was_fetched_or_that_it_has_nothing_of() {
    let mut lab = Lab::new();
    let radio = lab.add_radio(UNIT7, 100..200);
    lab.ask_history(UNIT7, json!({ "startTime": at(120), "endTime": at(160) }));
    lab.run(10);
    lab.cut(radio);
    let inside = lab.ask_history(UNIT7, json!({ "startTime": at(130), "endTime": at(132) }));
    let before = lab.ask_history(UNIT7, json!({ "endTime": at(99) }));
    assert_eq!((lab.history(&inside), lab.ending(&inside)), (vec![132, 131, 130], Some("")));
    assert_eq!(lab.ending(&before), Some(""));
}

#[test]
fn the_newest_few_are_not_fetched_when_live_reports_supply_them() {
    let mut lab = Lab::new();
    let radio = lab.add_radio(UNIT7, 0..50);
    (60..63).for_each(|second| lab.publish(radio, "tick", report(second, "tick")));
    let request = lab.ask_history(UNIT7, json!({ "numberOfReports": 3 }));
    assert_eq!((lab.history(&request), lab.ending(&request)), (vec![62, 61, 60], Some("")));
    assert!(lab.radio(radio).history_requests().is_empty());
}

#[test]
fn a_request_made_in_an_outage_is_answered_in_order_after_it() {
    let mut lab = Lab::new();
    let radio = lab.add_radio(UNIT7, []);
    lab.publish(radio, "tick", report(0, "tick"));
    lab.cut(radio);
    lab.radio(radio).stored = (1..30).map(|second| report(second, "tick")).collect();
    let request = lab.ask_history(UNIT7, json!({}));
    lab.run(600);
    assert!(lab.inbox.is_empty());
    lab.reconnect(radio);
    lab.run(3);
    assert_eq!((lab.history(&request), lab.ending(&request)), (newest_first(0..30), Some("")));
}

#[test]
fn an_expired_request_gets_what_is_held_and_is_told_so() {
    let mut lab = Lab::new();
    let radio = lab.add_radio(UNIT7, 1..30);
    lab.publish(radio, "tick", report(0, "tick"));
    lab.cut(radio);
    let request = lab.ask_history(UNIT7, json!({}));
    lab.pass(Settings::DEFAULT_REQUEST_LIFE);
    assert_eq!(lab.history(&request), [0]);
    assert!(lab.ending(&request).unwrap().contains("expired"));
    lab.pass(Settings::DEFAULT_REQUEST_LIFE);
    assert!(lab.home().is_idle());
}

#[test]
fn two_requests_share_one_transfer_or_take_turns() {
    let mut lab = Lab::new();
    let radio = lab.add_radio(UNIT7, 0..100);
    let recent = lab.ask_history(UNIT7, json!({ "startTime": at(50) }));
    let within = lab.ask_history(UNIT7, json!({ "startTime": at(70) }));
    let all = lab.ask_history(UNIT7, json!({}));
    lab.run(4);
    assert_eq!(lab.radio(radio).history_requests().len(), 1);
    lab.run(10);
    for (request, start) in [(recent, 50), (within, 70), (all, 0)] {
        assert_eq!(
            (lab.history(&request), lab.ending(&request)),
            (newest_first(start..100), Some(""))
        );
    }
    assert_eq!(lab.radio(radio).history_requests().len(), 2);
}

#[test]
fn reports_of_one_time_all_come_though_pages_split_them() {
    let mut lab = Lab::new();
    let radio = lab.add_radio(UNIT7, [7; 25]);
    for (index, report) in lab.radio(radio).stored.iter_mut().enumerate() {
        report["ext"]["id"] = json!(index.to_string());
    }
    let request = lab.ask_history(UNIT7, json!({}));
    lab.run(5);
    assert_eq!(lab.history(&request), [7; 25]);
}

#[test]
fn reports_of_one_last_known_position_come_latest_trigger_first() {
    let mut lab = Lab::new();
    let radio = lab.add_radio(UNIT7, [7; 25]);
    for (index, report) in (0..).zip(&mut lab.radio(radio).stored) {
        report["ext"] = json!({ "id": index.to_string(), "triggeredAt": at(7 + index) });
    }
    let request = lab.ask_history(UNIT7, json!({}));
    lab.run(5);
    let reports =
        &lab.notifications(&request)[0]["mcUEResponseList"][0]["ext"]["locationHistoryData"];
    let ids = reports.as_array().unwrap().iter().map(|r| r["ext"]["id"].as_str().unwrap().parse());
    assert_eq!(ids.collect::<Result<Vec<i64>, _>>(), Ok(newest_first(0..25)));
}

#[test]
fn without_ids_twins_in_one_page_are_kept_and_the_page_sent_again_is_not() {
    let mut lab = Lab::new();
    let radio = lab.add_radio(UNIT7, [7; 4]);
    lab.radio(radio).is_plain = true;
    let request = lab.ask_history(UNIT7, json!({}));
    lab.run(30);
    let again = lab.ask_history(UNIT7, json!({}));
    assert_eq!((lab.history(&request), lab.history(&again)), (vec![7; 4], vec![7; 4]));
}

#[test]
fn a_status_with_an_id_is_no_report() {
    let mut lab = Lab::new();
    let radio = lab.add_radio(UNIT7, []);
    lab.publish(radio, "reconnected", json!({ "locationHistoryStatus": {}, "ext": { "id": "s" } }));
    lab.publish(radio, "on-demand", json!({ "locationHistoryData": [], "ext": { "id": "p" } }));
    lab.publish(radio, "tick", json!({ "locationHistoryStatus": {}, "ext": { "id": "r" } }));
    assert_eq!(lab.home().held_report_ids().unwrap(), ["r"]);
}

#[test]
fn a_plain_device_with_slow_pages_is_not_interrupted() {
    let mut lab = Lab::new();
    let radio = lab.add_radio(UNIT7, 0..40);
    lab.radio(radio).is_plain = true;
    lab.ask_history(UNIT7, json!({}));
    for _ in 0..4 {
        lab.pass(Duration::from_secs(4));
        lab.send_page(radio);
    }
    assert_eq!((lab.radio(radio).stored.len(), lab.radio(radio).requests.len()), (0, 1));
}

#[test]
fn pages_count_when_the_answer_to_the_request_was_lost() {
    let mut lab = Lab::new();
    let radio = lab.add_radio(UNIT7, 0..40);
    lab.radio(radio).loses_answers = true;
    let request = lab.ask_history(UNIT7, json!({}));
    lab.run(20);
    assert_eq!((lab.history(&request), lab.ending(&request)), (newest_first(0..40), Some("")));
    assert_eq!(lab.radio(radio).requests.len(), 1);
}

#[test]
fn a_device_that_answers_but_never_publishes_is_given_up_on() {
    let mut lab = Lab::new();
    let radio = lab.add_radio(UNIT7, [7; 25]);
    let request = lab.ask_history(UNIT7, json!({}));
    (0..10).for_each(|_| lab.pass(Duration::from_secs(60)));
    assert!(lab.ending(&request).unwrap().contains("stopped sending"));
    assert_eq!(lab.radio(radio).history_requests().len(), 6);
}

#[test]
fn a_plain_device_may_send_even_its_first_page_apart() {
    let mut lab = Lab::new();
    let radio = lab.add_radio(UNIT7, 0..25);
    (lab.radio(radio).is_plain, lab.radio(radio).answers_without_page) = (true, true);
    let request = lab.ask_history(UNIT7, json!({}));
    lab.run(30);
    assert_eq!((lab.history(&request), lab.ending(&request)), (newest_first(0..25), Some("")));
}

#[test]
fn the_minimum_interval_spaces_notifications() {
    let mut lab = Lab::new();
    let radio = lab.add_radio(UNIT7, 0..40);
    let request = lab.ask_history(UNIT7, json!({ "minimumIntervalLength": 5 }));
    lab.run(49);
    assert_eq!(
        (lab.inbox.len(), lab.radio(radio).history_requests()[0]["minimumIntervalLength"].as_u64()),
        (1, Some(5))
    );
    lab.run(60);
    assert_eq!(lab.history(&request), newest_first(0..40));
}

#[test]
fn a_client_that_was_replaced_keeps_its_history_and_is_not_waited_for() {
    let mut lab = Lab::new();
    let old = lab.add_radio(UNIT7, []);
    lab.publish(old, "tick", report(1, "tick"));
    lab.cut(old);
    lab.run(1);
    lab.add_radio(UNIT7, [2]);
    let request = lab.ask_history(UNIT7, json!({}));
    let mut seconds = lab.history(&request);
    seconds.sort_unstable();
    assert_eq!((seconds, lab.ending(&request)), (vec![1, 2], Some("")));
}

proptest! {
    #![proptest_config(crate::support::testing::seeded(32))]

    #[test]
    fn each_report_comes_once_and_newest_first_across_outages_and_restarts(
        faults in prop::collection::vec((0..7u8, 0..4u32), 0..12),
        is_plain: bool,
        fetch_history: bool,
        is_abroad: bool,
        newest in 1..250usize,
    ) {
        let adjust = |settings: &mut Settings| settings.fetch_history = fetch_history;
        let mut lab = Lab::with(adjust);
        let user = if is_abroad { UNIT9 } else { UNIT7 };
        let radio = lab.add_radio(user, []);
        lab.radio(radio).is_plain = is_plain;
        lab.radio(radio).stored = (0..200).map(|second| report(second, "tick")).collect();
        lab.reconnect(radio);
        let few = lab.ask_history(user, json!({ "numberOfReports": newest }));
        let all = lab.ask_history(user, json!({}));
        for (fault, ticks) in faults {
            match fault {
                0 => lab.cut(radio),
                1 => lab.reconnect(radio),
                2 => lab.restart_with(HOME, adjust),
                3 => lab.restart(ABROAD),
                4 => lab.inbox_status = StatusCode::SERVICE_UNAVAILABLE,
                5 => lab.inbox_status = StatusCode::NO_CONTENT,
                _ => lab.radio(radio).loses_answers ^= true,
            }
            lab.run(ticks);
        }
        (lab.inbox_status, lab.radio(radio).loses_answers) = (StatusCode::NO_CONTENT, false);
        lab.reconnect(radio);
        lab.run(400);
        let expected = newest_first(0..200);
        prop_assert_eq!((&lab.history(&all), lab.ending(&all)), (&expected, Some("")));
        prop_assert_eq!((&lab.history(&few)[..], lab.ending(&few)), (&expected[..newest.min(200)], Some("")));
    }
}

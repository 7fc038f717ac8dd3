//! The return to the network, requests, pages and cancels.

use super::*;

fn newest_first(from: u64, to: u64) -> Vec<u64> {
    (from..=to).rev().collect()
}

fn page_sizes(harness: &Harness) -> Vec<usize> {
    harness.all("page").iter().map(|page| page.events().len()).collect()
}

fn slow_pages(harness: &mut Harness) {
    harness
        .script(|sent| if sent.kind() == "page" { Reply::After(s(1) / 2) } else { Reply::Usual });
}

fn ten_a_page(settings: &mut Settings) {
    settings.max_page_reports = 10;
}

#[test]
fn on_return_the_current_position_goes_first_then_emergencies_then_the_fetch() {
    let mut harness = Harness::new(json!({ "triggeringCriteria": distance("d", 100) }));
    harness.tell("link-down");
    harness.drive(11, 20.0);
    harness.tell("emergency-alert");
    harness.step_to(250.0, 0.0);
    harness.sent.clear();
    harness.tell("link-up");
    assert_eq!(harness.kinds(), ["status", "page", "fetch", "renew"]);
    let status = harness.last("status");
    assert_eq!(
        (second_of(status), &status["triggerId"], &status["ext"]["id"]),
        (12, &json!(["reconnected"]), &Value::Null)
    );
    let backlog = json!({ "storedReports": 4, "startTime": time(1), "endTime": time(11), "triggerId": ["d", "emergency-alert"] });
    assert_eq!(status["locationHistoryStatus"], backlog);
    assert_eq!(
        harness.last("page")["locationHistoryData"][0]["triggerId"],
        json!(["emergency-alert"])
    );
    assert_eq!(harness.status().stored, 3);
}

#[test]
fn an_emergency_off_network_outlives_a_power_cut_and_so_does_its_state() {
    let mut harness = Harness::new(every(60));
    harness.script(|_| Reply::Refused);
    harness.tell("link-down");
    harness.tell("emergency-alert");
    harness.script(|_| Reply::Usual);
    harness.power_cut();
    assert_eq!(
        harness.last("status")["locationHistoryStatus"]["triggerId"],
        json!(["emergency-alert"])
    );
    assert_eq!(harness.last("page")["locationHistoryData"][0]["ext"]["reportType"], "EMERGENCY");
    assert!(harness.status().emergency);
}

#[test]
fn the_answer_has_the_first_page_and_then_all_is_published_newest_first() {
    let mut harness = Harness::with_backlog(700, |_| {});
    let answer = harness.ask(json!({ "requestId": "h", "requestLocationHistory": {} }));
    assert_eq!(answer["locationHistoryStatus"]["storedReports"], 700);
    assert_eq!(
        Vec::from_iter(answer["locationHistoryData"].as_array().unwrap().iter().map(second_of)),
        newest_first(601, 700)
    );
    assert_eq!(
        (harness.handed_over(), page_sizes(&harness)),
        (newest_first(1, 700), vec![100, 400, 200])
    );
    for (number, page) in (1..).zip(harness.all("page")) {
        assert_eq!((&page.body["reportId"], second_of(&page.body)), (&json!("h"), 700));
        assert_eq!(
            page.body["ext"]["historyPage"],
            json!({ "number": number, "last": number == 3 })
        );
    }
    assert_eq!(harness.status().stored, 0);
}

#[test]
fn each_filter_selects_what_it_says() {
    let cases = [
        (json!({ "startTime": time(8) }), newest_first(8, 10)),
        (json!({ "endTime": time(2) }), newest_first(1, 2)),
        (json!({ "numberOfReports": 4 }), newest_first(7, 10)),
        (json!({ "numberOfReports": 99 }), newest_first(1, 10)),
        (
            json!({ "startTime": time(2), "endTime": time(7), "numberOfReports": 3 }),
            newest_first(5, 7),
        ),
        (json!({ "triggerCriteria": distance("d", 1) }), newest_first(1, 10)),
        (json!({ "triggerCriteria": distance("other", 10) }), vec![]),
        (json!({ "triggerCriteria": { "travelledDistance": {} } }), newest_first(1, 10)),
        (json!({ "triggerCriteria": { "periodicReport": {} } }), vec![]),
    ];
    for (filter, expected) in cases {
        let mut harness = Harness::with_backlog(10, |settings| settings.max_page_reports = 2);
        harness.ask(json!({ "requestLocationHistory": filter }));
        assert_eq!(harness.status().stored, 10 - expected.len() as u64);
        assert_eq!(harness.handed_over(), expected, "{filter}");
    }
}

#[test]
fn reports_of_one_time_go_last_stored_first_and_built_in_triggers_can_be_named() {
    let mut harness = Harness::new(every(10));
    harness.tell("link-down");
    harness.fix(0.0, 0.0);
    harness.wait(10);
    harness.ask(json!({}));
    harness.wait(10);
    let ids = |answer: Value| {
        Vec::from_iter(
            answer["locationHistoryData"]
                .as_array()
                .unwrap()
                .iter()
                .map(|event| event["ext"]["id"].as_str().unwrap()[17..].to_owned()),
        )
    };
    assert_eq!(ids(harness.ask(json!({ "requestLocationHistory": {} }))), ["4", "3", "2", "1"]);
    assert_eq!(
        ids(harness
            .ask(json!({ "requestLocationHistory": {}, "ext": { "triggerIds": ["on-demand"] } }))),
        ["3"]
    );
}

#[test]
fn the_minimum_interval_paces_pages_and_filters_nothing() {
    let mut harness = Harness::with_backlog(30, ten_a_page);
    harness.ask(json!({ "requestLocationHistory": { "minimumIntervalLength": 5 } }));
    harness.wait(60);
    assert_eq!(
        Vec::from_iter(harness.all("page").iter().map(|page| page.at.as_secs())),
        [30, 35, 40]
    );
    assert_eq!(harness.handed_over().len(), 30);
}

#[test]
fn live_and_emergency_reports_pass_a_page_that_hangs_and_are_not_selected() {
    let mut harness = Harness::with_backlog(30, ten_a_page);
    harness.script(|sent| Reply::After(s(if sent.kind() == "page" { 9 } else { 5 })));
    harness.ask(json!({}));
    harness.wait(1);
    let answer = harness.ask(json!({ "requestLocationHistory": {} }));
    harness.wait(1);
    harness.tell("emergency-alert");
    harness.wait(60);
    assert_eq!(answer["locationHistoryStatus"]["storedReports"], 30);
    let mut reports = harness.reports();
    let hedges = Vec::from_iter(reports.drain(2..8));
    assert!(hedges.iter().all(|it| it.ends_with(":emergency-alert")), "{hedges:?}");
    assert_eq!(reports, ["30:on-demand", "32:emergency-alert", "37:reconnected"]);
    assert_eq!((harness.handed_over(), harness.status().stored), (newest_first(1, 30), 0));
}

#[test]
fn either_cancel_stops_the_pages_and_the_rest_stays_stored() {
    for cancel in [
        json!({ "ext": { "cancelHistory": true } }),
        json!({ "requestLocationHistory": { "numberOfReports": 0 } }),
    ] {
        let mut harness = Harness::with_backlog(100, ten_a_page);
        slow_pages(&mut harness);
        harness.ask(json!({ "requestLocationHistory": { "numberOfReports": 90 } }));
        harness.wait(1);
        assert_eq!(
            harness.ask(cancel.clone())["ext"]["historyCancelled"],
            json!({ "sent": 30, "remaining": 60 })
        );
        harness.wait(60);
        assert_eq!((harness.handed_over(), harness.status().stored), (newest_first(71, 100), 70));
        assert_eq!(
            harness.ask(cancel)["ext"]["historyCancelled"],
            json!({ "sent": 0, "remaining": 0 })
        );
    }
}

#[test]
fn a_cancel_with_another_request_id_stops_nothing() {
    let mut harness = Harness::with_backlog(50, ten_a_page);
    slow_pages(&mut harness);
    harness.ask(json!({ "requestId": "mine", "requestLocationHistory": {} }));
    harness.ask(json!({ "requestId": "other", "ext": { "cancelHistory": true } }));
    harness.wait(1);
    harness.ask(json!({ "requestId": "mine", "ext": { "cancelHistory": true } }));
    harness.wait(60);
    assert_eq!(harness.handed_over(), newest_first(21, 50));
}

#[test]
fn a_new_request_replaces_the_running_one_with_one_page_in_flight() {
    let mut harness = Harness::with_backlog(50, ten_a_page);
    slow_pages(&mut harness);
    harness.ask(json!({ "requestId": "a", "requestLocationHistory": {} }));
    harness.ask(json!({ "requestId": "b", "requestLocationHistory": { "endTime": time(5) } }));
    assert_eq!(page_sizes(&harness), [10]);
    harness.wait(60);
    assert_eq!(harness.handed_over(), [newest_first(41, 50), newest_first(1, 5)].concat());
}

#[test]
fn automatic_upload_needs_no_request_and_a_cancel_suspends_it_across_returns_and_restarts() {
    let mut harness = Harness::with_backlog(50, ten_a_page);
    slow_pages(&mut harness);
    harness.configuration["ext"]["historyUpload"] = json!("AUTOMATIC");
    harness.tell("link-down");
    harness.tell("link-up");
    harness.ask(json!({ "ext": { "cancelHistory": true } }));
    harness.wait(5);
    harness.tell("link-down");
    harness.tell("link-up");
    harness.restart_with(ten_a_page);
    harness.wait(5);
    assert_eq!(harness.handed_over(), newest_first(41, 50));
    harness.push(harness.configuration.clone());
    harness.wait(5);
    assert_eq!(harness.handed_over(), newest_first(1, 50));
}

#[test]
fn losing_the_link_ends_a_transfer_and_the_next_status_tells_what_is_left() {
    let mut harness = Harness::with_backlog(50, ten_a_page);
    harness.script(|sent| {
        if sent.body["ext"]["historyPage"]["number"] == 3 { Reply::Refused } else { Reply::Usual }
    });
    harness.ask(json!({ "requestLocationHistory": {} }));
    harness.wait(60);
    assert_eq!(
        (
            page_sizes(&harness).len(),
            &harness.last("status")["locationHistoryStatus"]["storedReports"]
        ),
        (3, &json!(30))
    );
}

#[test]
fn pages_settle_near_a_second_on_the_wire_whatever_the_round_trip() {
    let mut harness = Harness::with_backlog(2000, |_| {});
    harness.script(|sent| Reply::After(s(2) + s(1) / 250 * sent.events().len() as u32));
    harness.tell("link-down");
    harness.tell("link-up");
    harness.wait(5);
    harness.ask(json!({ "requestLocationHistory": {} }));
    harness.wait(60);
    assert_eq!(page_sizes(&harness)[..4], [100, 200, 200, 200]);
}

#[test]
fn timeouts_shrink_pages_across_transfers_until_the_slowest_link_makes_progress() {
    let mut harness = Harness::with_backlog(120, |_| {});
    harness.script(|sent| Reply::After(s(4) * sent.events().len() as u32));
    for _ in 0..4 {
        harness.ask(json!({ "requestLocationHistory": {} }));
        harness.wait(600);
    }
    assert_eq!(
        (page_sizes(&harness)[..5].to_vec(), harness.status().stored),
        (vec![100, 25, 6, 1, 1], 0)
    );
}

#[test]
fn pages_are_gzipped_once_the_server_offers_it_and_until_it_answers_415() {
    let mut harness = Harness::with_backlog(40, ten_a_page);
    let mut gzipped = 0;
    harness.script(move |sent| {
        gzipped += u8::from(sent.is_gzipped);
        let is_refused = sent.is_gzipped && gzipped == 2;
        Reply::With(response(
            if is_refused { 415 } else { 201 },
            &[("accept-encoding", "br, gzip")],
            &json!({}),
        ))
    });
    harness.ask(json!({ "requestLocationHistory": {} }));
    assert_eq!(
        Vec::from_iter(harness.sent.iter().map(|sent| sent.is_gzipped)),
        [false, true, true, false, false]
    );
    assert_eq!(harness.handed_over(), newest_first(1, 40));
}

#[test]
fn a_report_stored_while_an_empty_status_is_on_its_way_is_announced_too() {
    let mut harness = Harness::with_backlog(0, |_| {});
    harness.script(|_| Reply::After(s(2)));
    harness.tell("link-down");
    harness.tell("link-up");
    harness.drive(1, 20.0);
    harness.wait(10);
    let announced = harness
        .all("status")
        .into_iter()
        .map(|sent| sent.body["locationHistoryStatus"]["storedReports"].clone());
    assert_eq!(Vec::from_iter(announced), [0, 1]);
}

#[test]
fn a_history_request_may_ask_for_fewer_items() {
    let mut harness = Harness::with_backlog(0, |_| {});
    harness.tell("radio mbms-sai=3");
    harness.tell("link-down");
    harness.drive(1, 20.0);
    harness.tell("link-up");
    harness.ask(
        json!({ "requestLocationHistory": {}, "requestedLocationInfo": { "mbmsSaiId": true } }),
    );
    assert_eq!(
        harness.last("page")["locationHistoryData"][0]["locationData"],
        json!({ "mbmsSaiId": 3 })
    );
    // The position has not been handed over, so the report stays.
    assert_eq!((harness.status().stored, harness.status().transfer), (1, None));
    harness.ask(
        json!({ "requestLocationHistory": {}, "requestedLocationInfo": { "coordinate": true } }),
    );
    assert_eq!(harness.status().stored, 0);
}

#[test]
fn a_report_stored_after_a_request_has_overtaken_the_status_is_announced_too() {
    let mut harness = Harness::with_backlog(3, |_| {});
    harness.script(|sent| if sent.kind() == "status" { Reply::After(s(2)) } else { Reply::Usual });
    harness.tell("link-down");
    harness.tell("link-up");
    harness.ask(json!({ "requestLocationHistory": {} }));
    harness.drive(1, 20.0);
    harness.wait(10);
    assert_eq!(harness.handed_over(), [3, 2, 1]);
    assert_eq!(harness.last("status")["locationHistoryStatus"]["storedReports"], 1);
}

#[test]
fn the_status_after_a_start_waits_a_moment_for_the_first_fix() {
    let mut harness = Harness::with_backlog(3, |_| {});
    harness.start();
    harness.drive(1, 20.0);
    assert_eq!(harness.kinds()[..2], ["register", "status"]);
    assert_eq!(
        (second_of(harness.last("status")), &harness.last("status")["ext"]["measurementCode"]),
        (4, &Value::Null)
    );
}

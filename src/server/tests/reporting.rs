//! What devices do unasked, and the store.

use super::*;
use crate::server::StoreError;

fn current_second(lab: &mut Lab) -> i64 {
    let devices = lab.call(DISPATCH, "GET", "/console/devices", Value::Null).body;
    device::second_of(&devices["devices"][0]["current"])
}

#[test]
fn one_copy_is_kept_of_a_report_that_comes_live_and_as_history_with_or_without_an_id() {
    for is_plain in [false, true] {
        let mut lab = Lab::new();
        let radio = lab.add_radio(UNIT7, []);
        lab.radio(radio).is_plain = is_plain;
        let mut live = report(2, "emergency-alert");
        live["reportType"] = json!("EMERGENCY");
        let page =
            json!({ "locationHistoryData": [report(2, "emergency-alert"), report(1, "tick")] });
        for members in [&live, &live, &page, &page] {
            lab.publish(radio, "on-demand", members.clone());
        }
        let request = lab.ask_history(UNIT7, json!({}));
        assert_eq!(lab.history(&request), [2, 1], "and a status or a page is no report itself");
    }
}

#[test]
fn neither_history_nor_a_late_report_moves_the_current_position() {
    let mut lab = Lab::new();
    let radio = lab.add_radio(UNIT7, []);
    let page = lab.call(
        UNIT7,
        "POST",
        REPORTS,
        json!({ "locationHistoryData": [report(START_S + 9, "tick")] }),
    );
    assert_eq!((page.status, page.body), (201, json!({})));
    lab.publish(radio, "tick", report(5, "tick"));
    let no_fix = json!({ "locTimestamp": at(START_S + 1), "triggerId": ["tick"], "ext": { "measurementCode": "NO_POSITION" } });
    lab.call(UNIT7, "POST", REPORTS, no_fix);
    assert_eq!(current_second(&mut lab), START_S);
}

#[test]
fn a_report_dated_far_ahead_does_not_freeze_the_position() {
    let mut lab = Lab::new();
    let radio = lab.add_radio(UNIT7, []);
    lab.publish(radio, "tick", report(8 * START_S, "tick"));
    lab.publish(radio, "tick", report(START_S + 1, "tick"));
    assert_eq!(current_second(&mut lab), START_S + 1);
}

#[test]
fn a_device_clock_that_is_ahead_does_not_make_the_first_fix_late() {
    let mut lab = Lab::new();
    let no_fix = json!({ "locTimestamp": at(START_S), "triggerId": ["tick"], "ext": { "measurementCode": "NO_POSITION" } });
    for message in [no_fix, report(5, "tick")] {
        lab.call(UNIT7, "POST", REPORTS, message);
    }
    assert_eq!(current_second(&mut lab), 5);
}

#[test]
fn a_page_of_countless_empty_reports_is_refused_unread() {
    let page = json!({ "locationHistoryData": vec![json!({}); 400_000] });
    assert_eq!(Lab::new().call(UNIT7, "POST", REPORTS, page).status, 413);
}

#[test]
fn a_registration_lasts_an_hour_whatever_the_devices_clock_and_reports_need_none() {
    let mut lab = Lab::new();
    let radio = lab.add_radio(UNIT7, []);
    let (path, body) = (
        lab.radio(radio).registration.clone(),
        device::registration("client10", "http://127.0.0.1:10"),
    );
    lab.restart(HOME);
    assert_eq!(
        lab.call(UNIT7, "PUT", &path, body.clone()).body["expTime"],
        json!(at(START_S + 3600))
    );
    lab.pass(Duration::from_secs(3600));
    assert_eq!(lab.call(UNIT7, "PUT", &path, body).status, 404);
    lab.publish(radio, "tick", report(1, "tick"));
    assert_eq!(lab.home().held_report_ids().unwrap(), ["r1"]);
}

#[test]
fn fetch_history_drains_a_device_across_an_outage_and_a_restart() {
    for is_plain in [false, true] {
        let fetching = |settings: &mut Settings| settings.fetch_history = true;
        let mut lab = Lab::with(fetching);
        let radio = lab.add_radio(UNIT7, 0..100);
        lab.radio(radio).is_plain = is_plain;
        lab.run(2);
        lab.cut(radio);
        lab.restart_with(HOME, fetching);
        lab.run(20);
        lab.reconnect(radio);
        lab.run(100);
        assert!(lab.radio(radio).stored.is_empty() && lab.home().is_idle());
        let request = lab.ask_history(UNIT7, json!({}));
        assert_eq!(lab.history(&request), newest_first(0..100));
    }
}

#[test]
fn the_operators_cancel_suspends_fetch_history_and_a_history_request_lifts_that() {
    let mut lab = Lab::with(|settings| settings.fetch_history = true);
    let radio = lab.add_radio(UNIT7, 0..100);
    for (number, left) in [(0, 100), (1, 0)] {
        let (now, request) =
            (lab.now, json!({ "requestLocationHistory": { "numberOfReports": number } }));
        lab.home().ask_device(now, serde_json::from_value(request.clone()).unwrap());
        lab.run(1);
        assert_eq!(lab.radio(radio).requests.last(), Some(&request));
        lab.reconnect(radio);
        lab.run(20);
        assert_eq!(lab.radio(radio).stored.len(), left);
    }
}

#[test]
fn reports_and_silent_devices_go_after_the_retention() {
    let mut lab = Lab::with(|settings| settings.retention = Some(Duration::from_secs(4000)));
    let (silent, busy) = (lab.add_radio(UNIT7, []), lab.add_radio(UNIT8, []));
    lab.publish(silent, "tick", report(1, "tick"));
    lab.pass(Duration::from_secs(3000));
    lab.publish(busy, "tick", report(0, "tick"));
    lab.pass(Duration::from_secs(3000));
    assert_eq!(lab.home().held_report_ids().unwrap(), ["r0"]);
    assert_eq!(lab.home().parts.devices.iter().count(), 1);
}

#[test]
fn a_page_that_the_store_refuses_is_not_acknowledged_and_does_not_count_as_held() {
    let mut lab = Lab::new();
    let radio = lab.add_radio(UNIT7, 0..15);
    let request = lab.ask_history(UNIT7, json!({}));
    let disk = rusqlite::Connection::open(lab.folder.path().join(HOME.to_string())).unwrap();
    disk.execute_batch(
        "CREATE TRIGGER full BEFORE INSERT ON reports BEGIN SELECT RAISE(FAIL, 'full'); END",
    )
    .unwrap();
    let id = lab.radio(radio).requests[0]["requestId"].clone();
    let page = json!({ "reportId": id, "locationHistoryData": [report(0, "tick")], "ext": { "historyPage": { "number": 2, "last": true } } });
    assert_eq!(lab.call(UNIT7, "POST", REPORTS, page).status, 503);
    disk.execute_batch("DROP TRIGGER full").unwrap();
    lab.run(30);
    assert_eq!((lab.history(&request), lab.ending(&request)), (newest_first(0..15), Some("")));
}

#[test]
fn a_newer_or_a_foreign_store_is_refused_untouched() {
    let lab = Lab::new();
    let path = lab.folder.path().join(HOME.to_string());
    for (pragma, refusal) in
        [("user_version = 3", StoreError::Newer(3)), ("application_id = 7", StoreError::Foreign)]
    {
        rusqlite::Connection::open(&path)
            .unwrap()
            .execute_batch(&format!("PRAGMA {pragma}"))
            .unwrap();
        let before = std::fs::read(&path).unwrap();
        let error = Server::open(settings(HOME), &path, true, 0).err().unwrap();
        assert_eq!(
            (error.to_string(), std::fs::read(&path).unwrap() == before),
            (refusal.to_string(), true)
        );
    }
}

#[test]
fn an_answer_is_dated_by_the_servers_clock_even_if_that_is_far_off() {
    let mut lab = Lab::new();
    for (time, date) in [
        (at(0), "Fri, 15 Jan 2027 08:00:00 GMT"),
        (Timestamp::from_millis(-5000), "Thu, 01 Jan 1970 00:00:00 GMT"),
        (Timestamp::MAX, "Fri, 31 Dec 9999 23:59:59 GMT"),
    ] {
        let now = Now { time, ..lab.now };
        let response =
            lab.home().handle_request(now, Ipv4Addr::LOCALHOST.into(), &Request::default());
        assert_eq!(response.headers()["date"], date);
    }
}

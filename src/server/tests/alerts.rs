//! What a device sends out of turn: alerts, its location alone, and reports in parts.

use super::*;

impl Lab {
    pub(super) fn send(&mut self, mut message: Value) {
        message["mclocClientId"] = json!("client10");
        let answer = self.call(UNIT7, "POST", REPORTS, message);
        assert_eq!(answer.status, 201, "{}", answer.body);
    }

    pub(super) fn current_second(&mut self) -> i64 {
        let request = self.post(DISPATCH, REQUESTS, json!({ "mcServiceIds": [UNIT7] })).location;
        device::second_of(&self.notifications(&request)[0]["mcUEResponseList"][0]["ext"])
    }

    fn track(&mut self) -> String {
        self.call(DISPATCH, "GET", "/console/devices/1/track", Value::Null).body.to_string()
    }

    pub(super) fn ask_device(&mut self, request: Value) {
        let now = self.now;
        self.home().ask_device(now, serde_json::from_value(request).unwrap());
        self.pump();
    }
}

pub(super) fn alert(second: i64) -> Value {
    report(second, "emergency-alert")
}

pub(super) fn page_of_alerts(second: i64, now: i64) -> Value {
    let mut page = report(now, "");
    (page["triggerId"], page["locationHistoryData"]) = (json!([]), json!([alert(second)]));
    page["ext"] = json!({ "historyPage": { "number": 1, "last": true } });
    page
}

pub(super) fn without_position(mut report: Value) -> Value {
    report["locationData"] = json!({ "mbmsSaiId": 7 });
    report
}

#[test]
fn an_alert_is_taken_from_a_device_that_is_not_registered() {
    let mut lab = Lab::new();
    lab.send(alert(50));
    assert_eq!(
        (lab.home().held_report_ids().unwrap(), lab.current_second()),
        (vec!["r50".into()], 50)
    );
}

#[test]
fn a_late_alert_does_not_move_the_position_back_even_after_a_new_registration() {
    let mut lab = Lab::new();
    let radio = lab.add_radio(UNIT7, []);
    lab.send(alert(40));
    lab.register(radio);
    lab.send(alert(50));
    assert_eq!((lab.home().held_report_ids().unwrap().len(), lab.current_second()), (2, START_S));
}

#[test]
fn a_page_of_late_alerts_does_not_end_a_running_transfer() {
    let mut lab = Lab::new();
    let radio = lab.add_radio(UNIT7, 0..50);
    // Without a `requestId`, its pages have no `reportId` either.
    lab.ask_device(json!({ "requestLocationHistory": {} }));
    lab.send(page_of_alerts(60, START_S));
    lab.cut(radio);
    let request = lab.ask_history(UNIT7, json!({ "endTime": at(49) }));
    assert_eq!(lab.ending(&request), None);
    lab.reconnect(radio);
    lab.run(20);
    assert_eq!(lab.history(&request), newest_first(0..50));
}

#[test]
fn what_comes_before_the_status_does_not_rule_out_stored_reports() {
    let now = START_S + 100;
    let mut location = report(now, "reconnected");
    location["ext"] = json!({});
    for messages in
        [vec![alert(now)], vec![page_of_alerts(60, now)], vec![location, report(now + 1, "tick")]]
    {
        let mut lab = Lab::new();
        let radio = lab.add_radio(UNIT7, []);
        lab.radio(radio).stored = vec![report(START_S + 10, "tick")];
        lab.pass(Duration::from_secs(100));
        messages.into_iter().for_each(|message| lab.send(message));
        let request = lab
            .ask_history(UNIT7, json!({ "startTime": at(START_S), "endTime": at(START_S + 20) }));
        lab.run(5);
        assert_eq!(lab.history(&request), [START_S + 10]);
    }
}

#[test]
fn a_location_without_a_status_is_no_report_and_leaves_a_transfer_running() {
    let mut lab = Lab::with(|settings| settings.fetch_history = true);
    let radio = lab.add_radio(UNIT7, 0..50);
    lab.pass(Duration::from_secs(1));
    lab.publish(radio, "reconnected", json!({}));
    assert_eq!(lab.current_second(), START_S + 1);
    lab.run(20);
    assert_eq!(lab.track().matches("reconnected").count(), 0);
    assert_eq!(
        (lab.home().held_report_ids().unwrap().len(), lab.radio(radio).history_requests().len()),
        (50, 1)
    );
}

#[test]
fn a_report_that_came_without_its_position_is_completed_with_or_without_ids() {
    for has_ids in [true, false] {
        let mut lab = Lab::new();
        lab.add_radio(UNIT7, []);
        let mut whole = report(5, "tick");
        whole["locationData"]["mbmsSaiId"] = json!(7);
        if !has_ids {
            whole["ext"] = json!({});
        }
        for copy in [without_position(whole.clone()), whole.clone(), whole.clone()] {
            lab.send(json!({ "locationHistoryData": [copy] }));
        }
        let request = lab.ask_history(UNIT7, json!({}));
        let held =
            &lab.notifications(&request)[0]["mcUEResponseList"][0]["ext"]["locationHistoryData"];
        assert_eq!(
            (held.as_array().unwrap().len(), &held[0]["locationData"]),
            (1, &whole["locationData"])
        );
    }
}

#[test]
fn a_transfer_of_only_some_items_leaves_the_reports_missing_and_they_are_asked_for_once() {
    let mut lab = Lab::new();
    let radio = lab.add_radio(UNIT7, 0..5);
    let whole = lab.radio(radio).stored.clone();
    lab.radio(radio).stored = whole.iter().cloned().map(without_position).collect();
    let items = json!({ "mbmsSaId": true });
    lab.ask_device(
        json!({ "requestId": "a", "requestLocationHistory": {}, "requestedLocationInfo": items }),
    );
    lab.run(2);
    lab.radio(radio).stored = whole;
    let devices = lab.call(DISPATCH, "GET", "/console/devices", Value::Null).body;
    assert_eq!(devices["devices"][0]["backlog"], 5);

    let request = lab.ask_history(UNIT7, json!({ "endTime": at(9) }));
    lab.run(1000);
    let positions =
        json!(lab.notifications(&request)).to_string().matches("geographicalCoordinate").count();
    assert_eq!((lab.history(&request), positions), (newest_first(0..5), 5 + 1));
    assert_eq!(lab.radio(radio).history_requests().len(), 2);
}

#[test]
fn identities_are_compared_as_sip_uris() {
    let mut lab = Lab::new();
    let radio = lab.add_radio(UNIT7, []);
    lab.publish(radio, "tick", json!({ "ext": { "mcServiceIds": ["sip:unit7@HOME.example"] } }));
    for (who, targets, status) in [
        (CLERK, json!({ "mcServiceIds": ["SIP:%75nit7@Home.Example"] }), 201),
        (DISPATCH, json!({ "mcServiceGroupIds": ["sip:crews@HOME.EXAMPLE"] }), 201),
        (CLERK, json!({ "mcServiceIds": ["sip:Unit7@home.example"] }), 403),
    ] {
        assert_eq!(lab.post(who, REQUESTS, targets.clone()).status, status, "{targets}");
    }
}

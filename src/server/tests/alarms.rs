//! Each alert opens one alarm, which stays until somebody acknowledges it.

use super::alerts::{alert, page_of_alerts, without_position};
use super::*;

const ALARMS: &str = "/lms-information/v1/alarms";

impl Lab {
    pub(super) fn alarms(&mut self, who: &str) -> Vec<Value> {
        let answer = self.call(who, "GET", ALARMS, Value::Null);
        answer.body["alarms"].as_array().unwrap_or_else(|| panic!("{}", answer.body)).clone()
    }

    /// Those of the reports in the open alarms.
    pub(super) fn alarm_seconds(&mut self) -> Vec<i64> {
        self.alarms(DISPATCH).iter().map(|alarm| device::second_of(&alarm["report"])).collect()
    }

    pub(super) fn acknowledge(&mut self, who: &str, id: &str) -> Answer {
        self.call(who, "POST", &format!("{ALARMS}/{id}/acknowledgement"), Value::Null)
    }
}

#[test]
fn an_alarm_says_who_and_when_and_stays_across_restarts_until_it_is_acknowledged() {
    let mut lab = Lab::new();
    let mut pressed = alert(50);
    pressed["ext"]["triggeredAt"] = json!(at(70));
    // The emergency is over by the time that the device is back.
    lab.send(json!({
        "mcServiceUELabel": "Ambulance 7", "reportType": "NONEMERGENCY", "locationHistoryData": [pressed],
    }));
    lab.restart(HOME);
    let alarm = json!({
        "id": "1", "user": UNIT7, "mclocClientId": "client10", "label": "Ambulance 7",
        "triggeredAt": at(70), "receivedAt": at(START_S), "count": 1, "report": pressed,
    });
    assert_eq!(lab.alarms(DISPATCH), [alarm]);

    lab.pass(Duration::from_secs(5));
    let first = json!({ "acknowledgedBy": CLERK, "acknowledgedAt": at(START_S + 5) });
    for who in [CLERK, DISPATCH] {
        let answer = lab.acknowledge(who, "1");
        assert_eq!((answer.status, &answer.body, lab.alarms(who).len()), (200, &first, 0));
        lab.pass(Duration::from_secs(5));
        lab.restart(HOME);
    }
    lab.send(pressed);
    assert_eq!(lab.alarm_seconds(), [0; 0], "a copy opens nothing again");
}

#[test]
fn an_alert_opens_one_alarm_in_whatever_forms_and_order_its_copies_come() {
    let forms: [fn(&mut Lab, u16, &Value); 5] = [
        |lab, _, alert| lab.send(alert.clone()),
        |lab, _, alert| lab.send(json!({ "locationHistoryData": [report(9, "tick"), alert] })),
        |lab, _, alert| {
            lab.send(json!({ "locationHistoryData": [without_position(alert.clone())] }))
        },
        |lab, _, alert| {
            let mut above_a_page = alert.clone();
            above_a_page["locationHistoryData"] = json!([report(3, "tick")]);
            lab.send(above_a_page);
        },
        |lab, radio, alert| {
            lab.radio(radio).stored = vec![alert.clone()];
            lab.ask_device(json!({ "requestLocationHistory": {} }));
        },
    ];
    for has_ext in [true, false] {
        for (first, second) in (0..5).flat_map(|first| (0..5).map(move |second| (first, second))) {
            let mut lab = Lab::new();
            let (radio, mut pressed) = (lab.add_radio(UNIT7, []), alert(5));
            pressed["locationData"]["mbmsSaiId"] = json!(7);
            if !has_ext {
                pressed.as_object_mut().unwrap().remove("ext");
            }
            for form in [first, second, 0] {
                forms[form](&mut lab, radio, &pressed);
                assert_eq!(lab.alarm_seconds(), [5], "{has_ext} {first} {second}");
            }
            assert_eq!(lab.alarms(DISPATCH)[0]["report"], pressed, "{has_ext} {first} {second}");
        }
    }
}

#[test]
fn a_copy_under_another_client_id_opens_no_alarm_but_another_devices_alert_does() {
    let mut lab = Lab::new();
    let mut send = |client: &str, second: i64, id: Option<&str>| {
        let mut pressed = alert(second);
        pressed["mclocClientId"] = json!(client);
        pressed["ext"] = id.map_or(json!({}), |id| json!({ "id": id }));
        assert_eq!(lab.call(UNIT7, "POST", REPORTS, pressed).status, 201);
        lab.alarms(DISPATCH).len()
    };
    assert_eq!([send("a", 5, Some("1")), send("b", 5, Some("1"))], [1, 1]);
    assert_eq!([send("c", 5, Some("2")), send("d", 6, Some("1"))], [2, 3]);
    assert_eq!([send("e", 7, None), send("f", 7, None)], [4, 5]);
}

#[test]
fn each_emergency_event_opens_an_alarm_whatever_its_time_and_no_other_report_does() {
    let mut lab = Lab::new();
    let mut during = report(START_S, "tick");
    during["reportType"] = json!("EMERGENCY");
    lab.send(during);
    lab.send(report(9 * START_S, "emergency-group-call"));
    lab.send(report(1, "imminent-peril-call"));
    lab.send(json!({ "locationHistoryData": [report(3, "emergency-private-call"), alert(2)] }));
    assert_eq!(lab.alarm_seconds(), [3, 2, 1, 9 * START_S]);
    lab.send(json!({ "triggerId": ["emergency-alert"] }));
    assert_eq!(lab.alarms(DISPATCH)[0]["triggeredAt"], json!(at(START_S)));
}

#[test]
fn only_a_user_who_may_locate_the_device_sees_or_acknowledges_its_alarm() {
    let mut lab = Lab::new();
    lab.call(UNIT8, "POST", REPORTS, alert(1));
    lab.send(alert(2));
    let counts = [DISPATCH, CLERK, UNIT7].map(|who| lab.alarms(who).len());
    assert_eq!((counts, &lab.alarms(CLERK)[0]["user"]), ([2, 1, 0], &json!(UNIT7)));
    assert_eq!(lab.call("abroad.example", "GET", ALARMS, Value::Null).status, 403);
    let unknown = lab.acknowledge(DISPATCH, "3").body;
    for is_open in [true, false] {
        for (who, id) in [(CLERK, "1"), (UNIT8, "1"), ("abroad.example", "1"), (DISPATCH, "x")] {
            let answer = lab.acknowledge(who, id);
            assert_eq!((answer.status, &answer.body), (404, &unknown), "{who}");
        }
        assert_eq!(lab.alarm_seconds().contains(&1), is_open);
        lab.acknowledge(DISPATCH, "1");
    }
}

#[test]
fn a_flood_is_grouped_and_hides_no_other_devices_alarm() {
    let mut lab = Lab::new();
    lab.call(UNIT8, "POST", REPORTS, alert(0));
    lab.send(json!({ "locationHistoryData": Vec::from_iter((1..=1000).rev().map(alert)) }));
    lab.restart(HOME);
    lab.call(UNIT8, "POST", REPORTS, alert(2000));
    assert_eq!(lab.alarm_seconds(), [vec![2000, 1000], newest_first(0..32)].concat());
    let counts = Vec::from_iter(lab.alarms(CLERK).iter().map(|it| it["count"].as_u64().unwrap()));
    assert_eq!((counts[0], counts.iter().sum()), (969, 1000));

    lab.acknowledge(CLERK, "33");
    lab.send(alert(3000));
    assert_eq!(lab.alarms(CLERK)[0]["count"], 1);
}

#[test]
fn an_alert_whose_alarm_cannot_be_stored_is_refused_and_opens_it_when_it_comes_again() {
    let mut lab = Lab::new();
    let disk = rusqlite::Connection::open(lab.folder.path().join(HOME.to_string())).unwrap();
    let fail =
        |on| format!("CREATE TRIGGER full BEFORE {on} BEGIN SELECT RAISE(FAIL, 'full'); END");
    disk.execute_batch(&fail("INSERT ON alarms")).unwrap();
    assert_eq!(lab.call(UNIT7, "POST", REPORTS, page_of_alerts(5, 9)).status, 503);
    assert_eq!(lab.alarm_seconds(), [0; 0]);
    disk.execute_batch(&format!("DROP TRIGGER full; {}", fail("UPDATE ON alarms"))).unwrap();
    lab.send(page_of_alerts(5, 9));
    assert_eq!((lab.acknowledge(DISPATCH, "1").status, lab.alarm_seconds()), (503, vec![5]));
}

#[test]
fn an_open_alarm_outlives_the_retention_and_its_users_entry() {
    let mut lab = Lab::with(|settings| settings.retention = Some(Duration::from_secs(100)));
    [1, 2].into_iter().for_each(|second| lab.send(alert(second)));
    lab.acknowledge(DISPATCH, "2");
    lab.pass(Duration::from_secs(1000));
    assert_eq!(lab.home().parts.devices.iter().count(), 0);
    assert_eq!(lab.acknowledge(DISPATCH, "2").status, 404);
    lab.restart_with(HOME, |settings| settings.users = Users::default());
    assert_eq!(lab.alarm_seconds(), [1]);
}

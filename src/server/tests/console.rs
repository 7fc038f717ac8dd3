//! What the console says of a device's silence and backlog, and where its tiles come from.

use super::*;
use crate::support::web::{TileKeys, Tiles};

fn s(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

fn every(seconds: u32) -> Value {
    json!({ "periodicReport": { "periodicReport": seconds } })
}

impl Lab {
    fn with_reporting(reporting: &Value) -> Self {
        Self::with(|settings| settings.reporting = Some(reporting.clone().into()))
    }

    fn first_device(&mut self) -> Value {
        self.call(DISPATCH, "GET", "/console/devices", Value::Null).body["devices"][0].take()
    }

    /// Waits in silence, and checks that the device is overdue after that long and no sooner.
    #[track_caller]
    fn assert_overdue_after(&mut self, seconds: u64) {
        self.pass(s(seconds - 1));
        assert_eq!(self.first_device()["overdue"], false, "before {seconds} s");
        self.pass(s(1));
        assert_eq!(self.first_device()["overdue"], true, "at {seconds} s");
    }
}

#[test]
fn a_device_that_falls_silent_is_overdue_until_it_is_heard_again_across_a_restart_too() {
    let mut lab = Lab::new();
    let radio = lab.add_radio(UNIT7, []);
    lab.pass(s(7));
    // The device's clock has no say.
    lab.publish(radio, "tick", json!({ "locTimestamp": at(START_S + 5000) }));
    lab.assert_overdue_after(30);
    lab.restart(HOME);
    let list = lab.call(DISPATCH, "GET", "/console/devices", Value::Null).body;
    let device = &list["devices"][0];
    assert_eq!(
        json!([list["now"], device["heard"], device["due"], device["overdue"], device["link"]]),
        json!([at(START_S + 37), at(START_S + 7), at(START_S + 37), true, "registered"])
    );
    lab.publish(radio, "tick", json!({}));
    lab.assert_overdue_after(30);
}

#[test]
fn the_configuration_says_how_long_a_device_may_be_silent() {
    let adaptive = json!({ "adaptiveTrigger": {
        "minPeriod": 5, "minDistance": 100, "persistencePeriod": 3, "additionalTime": 52,
        "rrcInactiveMinPeriod": 45,
    } });
    let distance = json!({ "travelledDistance": { "travelledDistance": 200 } });
    let both = json!({ "triggeringCriteria": every(60), "emergencyTriggeringCriteria": every(2) });
    let paced = json!({
        "triggeringCriteria": every(5),
        "nonEmergencyLocationInformation": { "minimumIntervalLength": 20 },
    });
    for (reporting, report_type, seconds) in [
        (&both, "NON_EMERGENCY", 130),
        (&both, "EMERGENCY", 14),
        (&json!({ "triggeringCriteria": every(60) }), "EMERGENCY", 130),
        (&paced, "NON_EMERGENCY", 50),
        (&json!({ "triggeringCriteria": adaptive }), "NON_EMERGENCY", 210),
        // The registration runs out first.
        (&json!({ "triggeringCriteria": distance }), "NON_EMERGENCY", 3600),
        (&json!({ "triggeringCriteria": every(86_400) }), "NON_EMERGENCY", 3600),
    ] {
        let mut lab = Lab::with_reporting(reporting);
        let radio = lab.add_radio(UNIT7, []);
        lab.publish(radio, "tick", json!({ "reportType": report_type }));
        lab.assert_overdue_after(seconds);
    }
}

#[test]
fn a_changed_configuration_changes_the_time() {
    let mut lab = Lab::new();
    let radio = lab.add_radio(UNIT7, []);
    lab.assert_overdue_after(30);
    let change = json!({ "triggeringCriteria": every(100), "ext": { "mcServiceId": UNIT7 } });
    lab.call(DISPATCH, "POST", "/lms-information/v1/configrequest", change);
    lab.publish(radio, "tick", json!({}));
    lab.assert_overdue_after(210);
}

#[test]
fn a_device_that_reports_past_its_registration_is_not_overdue() {
    let mut lab = Lab::new();
    let radio = lab.add_radio(UNIT7, []);
    lab.pass(s(4000));
    lab.publish(radio, "tick", json!({}));
    lab.assert_overdue_after(30);
}

#[test]
fn a_device_that_has_deregistered_or_is_back_under_another_client_id_is_not_overdue() {
    for deregisters in [true, false] {
        let mut lab = Lab::new();
        let radio = lab.add_radio(UNIT7, []);
        if deregisters {
            let registration = lab.radio(radio).registration.clone();
            assert_eq!(lab.call(UNIT7, "DELETE", &registration, Value::Null).status, 204);
        } else {
            // While its registration lasts, it may as well be a second device of the user.
            lab.add_radio(UNIT7, []);
            lab.assert_overdue_after(30);
        }
        lab.pass(s(5000));
        let device = lab.first_device();
        assert_eq!(json!([device["overdue"], device["due"]]), json!([false, null]));
    }
}

#[test]
fn a_poll_counts_as_contact_and_is_written_down_at_a_stop_and_every_ten_minutes() {
    let adjust = |settings: &mut Settings| {
        (settings.reporting, settings.retention) = (None, Some(s(86_400)));
    };
    let mut lab = Lab::with(adjust);
    let path = lab.register_to_poll();
    let mut polls = (1..).map(|number| format!("{path}?n={number}"));
    let mut poll_for = |lab: &mut Lab, count| {
        for uri in polls.by_ref().take(count) {
            lab.pass(s(55));
            lab.poll(UNIT7, uri, None);
            assert_eq!(lab.first_device()["heard"], json!(lab.now.time));
        }
    };
    poll_for(&mut lab, 12);
    lab.restart_with(HOME, adjust);
    assert_eq!(lab.first_device()["heard"], json!(at(START_S + 10 * 55)), "after a crash");

    poll_for(&mut lab, 2);
    let now = lab.now;
    lab.home().stop(now);
    lab.restart_with(HOME, adjust);
    assert_eq!(lab.first_device()["heard"], json!(now.time));
    lab.assert_overdue_after(120);
}

#[test]
fn the_backlog_is_empty_though_the_last_page_has_overtaken_the_answer_to_the_request() {
    let mut lab = Lab::new();
    let radio = lab.add_radio(UNIT7, 0..5);
    let request = http::Request::post("/console/devices/1/history")
        .header("authorization", format!("Bearer {DISPATCH}"));
    let now = lab.now;
    lab.home().handle_request(now, Ipv4Addr::LOCALHOST.into(), &request.body(Vec::new()).unwrap());
    let call = lab.home().poll_call(now).unwrap();
    let answer = lab.carry(HOME, &call).unwrap();
    lab.send_page(radio);
    lab.home().handle_outcome(now, call.id, answer);
    assert_eq!(lab.first_device()["backlog"], 0);
}

#[test]
fn the_page_may_load_images_from_the_tile_server_alone_and_only_a_user_learns_its_url() {
    const URL: &str = "https://tiles.example:8443/{z}/{x}/{y}.png?key=k3y";
    let keys = TileKeys { url: Some(URL.into()), ..TileKeys::default() };
    let mut lab = Lab::with(|it| it.tiles = Tiles::default().with(&keys, false).unwrap());
    let (now, request) = (lab.now, http::Request::get("/console").body(Vec::new()).unwrap());
    let page = lab.home().handle_request(now, Ipv4Addr::LOCALHOST.into(), &request);
    let policy = page.headers()["content-security-policy"].to_str().unwrap();
    assert!(policy.contains("; img-src data: https://tiles.example:8443;"), "{policy}");
    assert!(!String::from_utf8_lossy(page.body()).contains("k3y"));
    assert_eq!(lab.call(CLERK, "GET", "/console/devices", Value::Null).body["tiles"]["url"], URL);
}

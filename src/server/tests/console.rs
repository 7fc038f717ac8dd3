//! What the console says of a device, its requests and downloads, and where its tiles come from.

use super::*;
use crate::support::web::{TileKeys, Tiles};

fn s(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

fn every(seconds: u32) -> Value {
    json!({ "periodicReport": { "periodicReport": seconds } })
}

fn range(from: i64, to: i64) -> String {
    format!("from={}&to={}", at(from), at(to))
}

fn seconds_in(track: &Value) -> Vec<i64> {
    track["reports"].as_array().unwrap().iter().map(|it| device::second_of(&it["report"])).collect()
}

impl Lab {
    fn with_reporting(reporting: &Value) -> Self {
        Self::with(|settings| settings.reporting = Some(reporting.clone().into()))
    }

    fn first_device(&mut self) -> Value {
        self.call(DISPATCH, "GET", "/console/devices", Value::Null).body["devices"][0].take()
    }

    /// A call about the first device, such as `GET track`.
    fn console(&mut self, method: &str, resource: &str) -> Answer {
        self.call(DISPATCH, method, &format!("/console/devices/1/{resource}"), Value::Null)
    }

    fn console_request(&mut self, kind: &str) -> Value {
        self.console("GET", "track").body["requests"][kind].take()
    }

    fn download_parts(&mut self, query: &str) -> Vec<String> {
        let (mut parts, mut after) = (Vec::new(), Some(String::new()));
        while let Some(place) = after {
            let request = http::Request::get(format!("/console/devices/1/history?{query}{place}"))
                .header("authorization", format!("Bearer {DISPATCH}"));
            let (now, request) = (self.now, request.body(Vec::new()).unwrap());
            let response = self.home().handle_request(now, Ipv4Addr::LOCALHOST.into(), &request);
            let next = response.headers().get("next-part");
            after = next.map(|next| format!("&after={}", next.to_str().unwrap()));
            parts.push(String::from_utf8(response.into_body()).unwrap());
        }
        parts
    }

    fn download(&mut self, query: &str) -> String {
        self.download_parts(query).concat()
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

#[test]
fn a_request_for_history_shows_its_progress_and_its_end_across_a_restart_too() {
    let mut lab = Lab::new();
    let radio = lab.add_radio(UNIT7, 0..50);
    assert_eq!(lab.console_request("history"), Value::Null);
    assert_eq!(lab.console("POST", &format!("history?{}", range(10, 39))).status, 204);
    lab.run(2);
    let request = lab.console_request("history");
    assert_eq!(
        json!([request["state"], request["from"], request["to"], request["reachedBack"]]),
        json!(["open", at(10), at(39), at(20)])
    );
    lab.run(5);
    lab.restart(HOME);
    assert_eq!(lab.console_request("history")["state"], "complete");
    assert_eq!(lab.radio(radio).stored.len(), 20);
    let others = lab.call(CLERK, "GET", "/console/devices/1/track", Value::Null).body;
    assert_eq!(others["requests"]["history"], Value::Null);
}

#[test]
fn a_request_for_another_range_takes_the_place_of_one_that_is_running() {
    let mut lab = Lab::new();
    let radio = lab.add_radio(UNIT7, 0..90);
    lab.console("POST", &format!("history?{}", range(50, 89)));
    lab.run(1);
    lab.console("POST", &format!("history?{}", range(0, 19)));
    lab.run(10);
    let request = lab.console_request("history");
    assert_eq!(json!([request["state"], request["to"]]), json!(["complete", at(19)]));
    assert_eq!(device::second_of(&lab.radio(radio).stored[0]), 20);
}

#[test]
fn a_cancel_with_nothing_running_cancels_nothing() {
    let mut lab = Lab::new();
    let radio = lab.add_radio(UNIT7, 0..50);
    assert_eq!(lab.console("DELETE", "history?if=running").status, 204);
    assert_eq!((lab.radio(radio).cancels(), lab.console_request("history")), (0, Value::Null));

    lab.console("POST", "history");
    lab.run(1);
    assert_eq!(lab.console("DELETE", "history?if=running").body["ext"]["cancelled"], "both");
    let request = lab.console_request("history");
    assert_eq!(
        json!([request["state"], request["reason"]]),
        json!(["incomplete", "the requester cancelled"])
    );
    assert_eq!(lab.console("DELETE", "history?if=running").status, 204);
    assert_eq!(lab.console("DELETE", "history").status, 200);
}

#[test]
fn locate_now_asks_the_device_and_waits_while_it_is_out_of_reach() {
    let mut lab = Lab::new();
    let radio = lab.add_radio(UNIT7, []);
    lab.pass(s(5));
    assert_eq!(lab.console("POST", "location").status, 204);
    assert_eq!(lab.console_request("location")["state"], "complete");
    assert_eq!(lab.first_device()["current"]["locTimestamp"], json!(at(START_S + 5)));

    lab.cut(radio);
    lab.console("POST", "location");
    lab.pass(s(20));
    assert_eq!(lab.console_request("location")["state"], "open");
    lab.reconnect(radio);
    assert_eq!(lab.console_request("location")["state"], "complete");

    lab.radio(radio).refuses = true;
    lab.console("POST", "location");
    assert_eq!(lab.console_request("location")["state"], "incomplete");
}

#[test]
fn a_track_keeps_to_its_time_range_however_much_has_arrived_since() {
    let mut lab = Lab::new();
    let radio = lab.add_radio(UNIT7, []);
    let publish = |lab: &mut Lab, seconds: std::ops::Range<i64>| {
        let page = Vec::from_iter(seconds.rev().map(|second| report(second, "tick")));
        lab.publish(radio, "on-demand", json!({ "locationHistoryData": page }));
    };
    publish(&mut lab, 10..20);
    publish(&mut lab, 100..5200);
    let track = lab.console("GET", &format!("track?{}", range(8, 12))).body;
    assert_eq!((seconds_in(&track), &track["cut"]), (vec![10, 11, 12], &json!(false)));
    publish(&mut lab, 0..10);
    let more = lab.console("GET", &format!("track?{}&after={}", range(8, 12), track["next"])).body;
    assert_eq!(seconds_in(&more), [8, 9]);
    assert_eq!(lab.console("GET", &format!("track?{}", range(0, 6000))).body["cut"], true);
}

#[test]
fn a_download_has_its_time_range_oldest_first_and_a_label_stays_text() {
    let mut lab = Lab::new();
    let radio = lab.add_radio(UNIT7, 0..30);
    lab.console("POST", "history");
    lab.run(5);
    lab.publish(radio, "</trk>", json!({ "mcServiceUELabel": "=1+1,\"a\"" }));
    let csv = lab.download(&format!("format=csv&{}", range(7, 9)));
    let times = Vec::from_iter(csv.lines().map(|line| line.split(',').next().unwrap()));
    assert_eq!(times, ["time".into(), at(7).to_string(), at(8).to_string(), at(9).to_string()]);
    assert!(csv.contains(&format!(r#"{UNIT7},"'=1+1,""a""",history"#)), "{csv}");
    let gpx = lab.download("format=gpx");
    assert_eq!([gpx.matches("<trkpt").count(), gpx.matches("</trk>").count()], [31, 1], "{gpx}");
}

#[test]
fn a_long_download_comes_in_parts_that_make_one_file_though_they_split_the_reports_of_one_time() {
    let mut lab = Lab::new();
    let radio = lab.add_radio(UNIT7, []);
    let page = (0..4200).rev().map(|number| {
        let mut report = report(number, &format!("t{number}"));
        report["locTimestamp"] = json!(at(number / 3));
        report
    });
    lab.publish(radio, "on-demand", json!({ "locationHistoryData": Vec::from_iter(page) }));
    let query = |format| format!("format={format}&{}", range(0, 1399));
    let parts = lab.download_parts(&query("csv"));
    assert_eq!(Vec::from_iter(parts.iter().map(|it| it.lines().count())), [2001, 2000, 200]);
    let csv = parts.concat();
    let rows = Vec::from_iter(csv.lines().skip(1));
    assert!(rows.is_sorted_by_key(|row| row.split(',').next()));
    assert_eq!(std::collections::BTreeSet::from_iter(rows).len(), 4200);
    let gpx = lab.download(&query("gpx"));
    assert_eq!(["<gpx", "<trkpt", "</gpx>"].map(|tag| gpx.matches(tag).count()), [1, 4200, 1]);
    assert!(gpx.trim_end().ends_with("</gpx>"));
}

#[test]
fn a_bad_range_or_format_is_named_and_only_those_who_may_locate_get_further() {
    let mut lab = Lab::new();
    lab.add_radio(UNIT8, []);
    for (method, resource, words) in [
        ("GET", "history?format=kml", "format: must be gpx or csv"),
        ("GET", "history?format=csv&after=1_2", "after: must be"),
        ("GET", "track?to=noon", "to: must be a time"),
        ("POST", &*format!("history?{}", range(2, 1)), "ends before it begins"),
    ] {
        let Answer { status, body, .. } = lab.console(method, resource);
        assert!(status == 400 && body["detail"].as_str().unwrap().contains(words), "{body}");
    }
    for (method, resource) in [("GET", "history?format=csv"), ("POST", "location")] {
        let path = format!("/console/devices/1/{resource}");
        assert_eq!(lab.call(CLERK, method, &path, Value::Null).status, 403);
    }
}

#[test]
fn a_device_whose_receiver_is_silent_has_no_fix_however_recently_it_was_heard() {
    for is_plain in [false, true] {
        let mut lab = Lab::new();
        let radio = lab.add_radio(UNIT7, []);
        lab.radio(radio).is_plain = is_plain;
        lab.publish(radio, "tick", json!({}));
        assert_eq!(lab.first_device()["stale"], Value::Null);
        lab.pass(s(77));
        let ext = json!({ "measurementCode": "LAST_KNOWN", "triggeredAt": lab.now.time });
        lab.publish(radio, "tick", json!({ "locTimestamp": at(START_S), "ext": ext }));
        let device = lab.first_device();
        assert_eq!(
            json!([device["heard"], device["overdue"], device["stale"]]),
            json!([at(START_S + 77), false, { "measured": at(START_S), "noFix": true }])
        );
        lab.pass(s(1));
        lab.publish(radio, "tick", json!({}));
        assert_eq!(lab.first_device()["stale"], Value::Null);
    }
}

#[test]
fn a_position_grows_stale_though_nothing_says_that_the_receiver_has_failed() {
    let distance = json!({ "travelledDistance": { "travelledDistance": 200 } });
    for (criteria, seconds) in [(every(10), 30), (every(600), 70), (distance, 70)] {
        let mut lab = Lab::with_reporting(&json!({ "triggeringCriteria": criteria }));
        lab.add_radio(UNIT7, []);
        lab.pass(s(seconds));
        assert_eq!(lab.first_device()["stale"], Value::Null);
        lab.pass(s(1));
        assert_eq!(lab.first_device()["stale"], json!({ "measured": at(START_S), "noFix": false }));
    }
}

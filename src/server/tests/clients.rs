//! A client that never reported, or that another has replaced, makes no answer incomplete.

use super::*;

/// Each kind of request is whole within 5 s, and has a position for just these clients.
fn assert_whole(lab: &mut Lab, clients: &[&str]) {
    for (member, value) in [
        ("refresh", json!(true)),
        ("requestHistoryStatus", json!(true)),
        ("requestLocationHistory", json!({})),
    ] {
        let asked = json!({ "mcServiceIds": [UNIT7], member: value });
        let request = lab.post(DISPATCH, REQUESTS, asked).location;
        lab.run(50);
        assert_eq!(lab.ending(&request), Some(""), "{member}");
        if member != "requestLocationHistory" {
            let rows = lab.notifications(&request).into_iter();
            let rows = rows.flat_map(|it| it["mcUEResponseList"].as_array().unwrap());
            let mut shown =
                Vec::from_iter(rows.map(|it| it["ext"]["mclocClientId"].as_str().unwrap()));
            shown.sort_unstable();
            assert_eq!(shown, clients, "{member}");
        }
    }
}

impl Lab {
    /// Registers a client that sends nothing.
    fn add_mute_radio(&mut self) -> u16 {
        let radio = Radio { user: UNIT7, client: "mute".into(), ..Radio::default() };
        self.radios.insert(99, radio);
        self.register(99);
        99
    }

    fn deregister(&mut self, radio: u16) {
        let registration = self.radio(radio).registration.clone();
        assert_eq!(self.call(UNIT7, "DELETE", &registration, Value::Null).status, 204);
    }
}

#[test]
fn a_client_that_never_reported_is_left_out_whether_it_is_gone_silent_or_refuses() {
    for fate in ["gone", "silent", "refuses"] {
        let mut lab = Lab::new();
        lab.add_radio(UNIT7, []);
        lab.run(1);
        let mute = lab.add_mute_radio();
        match fate {
            "gone" => lab.deregister(mute),
            "refuses" => (lab.radio(mute).is_online, lab.radio(mute).refuses) = (true, true),
            _ => {}
        }
        let request = lab.post(DISPATCH, REQUESTS, json!({ "mcServiceIds": [UNIT7] })).location;
        assert_eq!(lab.ending(&request), Some(""), "{fate}");
        assert!(!json!(lab.inbox).to_string().contains("mute"), "{fate}");
        assert_whole(&mut lab, &["client10"]);
    }
}

#[test]
fn a_client_that_never_reported_does_not_excuse_the_one_that_is_out_of_reach() {
    let mut lab = Lab::new();
    let radio = lab.add_radio(UNIT7, []);
    lab.cut(radio);
    lab.run(1);
    lab.add_mute_radio();
    let asked = json!({ "mcServiceIds": [UNIT7], "refresh": true });
    let request = lab.post(DISPATCH, REQUESTS, asked).location;
    lab.run(100);
    assert_eq!(lab.ending(&request), None);
}

#[test]
fn a_replaced_client_is_left_out_though_it_had_a_backlog_or_stopped_only_after_the_new_one_began() {
    for stops_late in [false, true] {
        let mut lab = Lab::new();
        let old = lab.add_radio(UNIT7, 0..5);
        lab.cut(old);
        lab.run(1);
        lab.add_radio(UNIT7, []);
        lab.run(1);
        if stops_late {
            lab.deregister(old);
        }
        assert_whole(&mut lab, &["client11"]);
    }
}

#[test]
fn a_replaced_client_that_polled_is_waited_for_only_briefly() {
    let mut lab = Lab::new();
    let mut body = device::registration("old", "");
    let uri = json!(crate::protocol::http::wire::poll::POLLING_ROOT);
    (body["locationConfigUri"], body["locationRequestUri"]) = (uri.clone(), uri);
    assert_eq!(lab.call(UNIT7, "POST", "/lms-reporting/v1/registrations", body).status, 201);
    lab.call(UNIT7, "POST", REPORTS, report(1, "tick"));
    lab.run(1);
    lab.add_radio(UNIT7, []);
    assert_whole(&mut lab, &["client10"]);
}

#[test]
fn a_quiet_second_device_that_answers_is_not_taken_for_replaced() {
    let mut lab = Lab::new();
    lab.add_radio(UNIT7, []);
    lab.run(1);
    lab.add_radio(UNIT7, []);
    lab.run(1);
    assert_whole(&mut lab, &["client10", "client11"]);
}

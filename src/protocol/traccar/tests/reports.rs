//! What a request holds, and what each answer means.

use std::time::Duration;

use serde_json::json;

use super::rig::{Rig, every, time};
use crate::agent::LinkState;
use crate::model::Event;
use crate::support::exchange::{CallError, Response};

fn answer(status: u16, headers: &[(&'static str, &'static str)], body: &str) -> Response {
    let builder = http::Response::builder().status(status);
    headers
        .iter()
        .fold(builder, |it, (name, value)| it.header(*name, *value))
        .body(body.into())
        .unwrap()
}

fn radio(rig: &mut Rig, values: &[(&'static str, &'static str)]) {
    let network = [("mcc", "262"), ("mnc", "01")];
    rig.tell(Event::parse("radio", network.into_iter().chain(values.iter().copied())).unwrap());
    rig.run(2.0);
}

#[test]
fn a_live_report_has_traccars_keys_and_units() {
    let mut rig = Rig::driving();
    radio(&mut rig, &[("tac", "1f"), ("eci", "100")]);
    let expected = json!({
        "id": "unit7", "timestamp": time(10).millis().to_string(), "lat": "47.001", "lon": "11",
        "speed": "21.6", "bearing": "0", "altitude": "612.5", "accuracy": "4.5", "hdop": "0.9",
        "cell": "262,01,31,256", "trigger": "period",
    });
    assert_eq!(json!(rig.sent.last().unwrap().values), expected);
    assert!(rig.status().registered && rig.status().problems.is_empty());
}

#[test]
fn a_cell_that_traccar_cannot_read_is_an_attribute() {
    let cases: [(&[_], _); 2] = [
        (&[("eci", "100")], "262-01-0000100"),
        (&[("tac", "1f"), ("nci", "80000000")], "262-01-080000000"),
    ];
    for (values, text) in cases {
        let mut rig = Rig::driving();
        radio(&mut rig, values);
        let row = rig.sent.last().unwrap();
        assert_eq!((row.get("cell"), row.get("servingCell")), (None, Some(text)));
    }
}

#[test]
fn a_position_that_is_not_fresh_is_not_valid() {
    let mut rig = Rig::driving();
    assert_eq!(rig.sent.last().unwrap().get("valid"), None);
    rig.has_fixes = false;
    rig.run(10.0);
    let row = rig.sent.last().unwrap();
    assert_eq!((row.time, row.get("valid")), (time(9), Some("false")));
}

#[test]
fn ids_stay_text() {
    const TEXT: &str = "a&alarm=sos;lat=1 #%20+ü\r\n";
    let mut criteria = every(2);
    criteria["periodicReport"]["triggerId"] = json!(TEXT);
    let mut rig = Rig::new(criteria);
    (rig.settings.device_id, rig.traccar.device_id) = (TEXT.into(), TEXT.into());
    rig.restart();
    rig.run(10.0);
    assert_eq!(rig.traccar.track.last().unwrap().get("trigger"), Some(TEXT));
    assert!(rig.traccar.alarms.is_empty());
    assert!(!rig.settings.probe().url.query().unwrap().contains([';', ' ', '#']));
}

#[test]
fn what_is_no_acknowledgement_is_named_and_loses_nothing() {
    let json = [("content-type", "application/json")];
    let cases: [(u16, &[_], _, _); 8] = [
        (400, &[], "", "add it there"),
        (200, &[], "\n<!DOCTYPE html><title>unit7</title>", "captive portal"),
        (200, &[], "Please <a href=/>log in", "captive portal"),
        (200, &json, "{}", "captive portal"),
        (204, &[], "", "no acknowledgement"),
        (302, &[("location", "http://portal/?unit7")], "", "captive portal"),
        (404, &[], "no /?id=unit7", "404 Not Found"),
        (502, &[], "<html>", "502 Bad Gateway"),
    ];
    for (status, headers, body, words) in cases {
        let mut rig = Rig::new(every(2));
        let refusal = answer(status, headers, body);
        rig.mischief = Box::new(move |_| (Duration::ZERO, Some(Ok(refusal.clone()))));
        rig.run(20.0);
        rig.press();
        rig.run(20.0);
        let told = rig.status();
        assert_eq!((told.link, told.alerts_waiting), (LinkState::OffNetwork, 1));
        assert!(told.reason.as_ref().unwrap().contains(words), "{told:?}");
        assert!(told.problems[0].contains(words) && !format!("{told:?}").contains("unit7"));

        rig.mischief = Box::new(|_| Default::default());
        rig.run(60.0);
        let mut seconds = rig.seconds_in_track();
        seconds.sort();
        // The alert starts the period anew.
        assert!(seconds[0] == 0 && seconds.windows(2).all(|it| it[1] - it[0] <= 4), "{seconds:?}");
        assert_eq!((rig.status().stored, rig.status().set_aside), (0, 0));
        assert_eq!(rig.traccar.alarms.len(), 1, "{status}");
    }
}

#[test]
fn a_queued_command_is_an_acknowledgement() {
    let mut rig = Rig::new(every(2));
    rig.mischief = Box::new(|_| (Duration::ZERO, Some(Ok(answer(200, &[], "interval<30")))));
    rig.run(10.0);
    assert_eq!((rig.status().link, rig.status().stored), (LinkState::OnNetwork, 0));
}

#[test]
fn a_corrected_id_gets_what_was_stored_under_the_wrong_one() {
    let mut rig = Rig::new(every(2));
    rig.settings.device_id = "unit-7".into();
    rig.restart();
    rig.run(20.0);
    assert!(rig.traccar.track.is_empty());
    rig.settings.device_id = "unit7".into();
    rig.restart();
    rig.run(20.0);
    assert!(rig.seconds_in_track().iter().filter(|it| **it < 20).count() >= 9);
}

#[test]
fn a_connection_that_was_closed_while_idle_costs_no_report() {
    let mut rig = Rig::driving();
    let mut is_first = true;
    rig.mischief = Box::new(move |_| {
        (Duration::ZERO, std::mem::take(&mut is_first).then_some(Err(CallError::Closed)))
    });
    rig.run(1.0);
    assert_eq!((rig.status().link, rig.status().unacknowledged), (LinkState::OnNetwork, 0));
    assert_eq!(rig.status().stored, 0);
}

#[test]
fn a_pause_that_is_asked_for_is_kept() {
    let mut rig = Rig::driving();
    let busy = answer(503, &[("retry-after", "120")], "");
    rig.mischief = Box::new(move |_| (Duration::ZERO, Some(Ok(busy.clone()))));
    rig.sent.clear();
    rig.run(119.0);
    assert_eq!(rig.sent.len(), 1);
    rig.run(3.0);
    assert!(rig.sent.len() > 1);
}

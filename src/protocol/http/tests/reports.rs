//! What a report says.

use super::*;

fn full_fix(second: u64, altitude_m: f64) -> Fix {
    Fix {
        alt_msl_m: Some(altitude_m - 48.0),
        alt_hae_m: Some(altitude_m),
        speed_mps: Some(10.0),
        bearing_deg: Some(359.7),
        accuracy_m: Some(4.52),
        vertical_accuracy_m: Some(7.0),
        ..Fix::new(time(second), place(0.0, 0.0))
    }
}

fn coordinate_of(fix: Fix) -> Value {
    let mut harness = Harness::new(every(1));
    harness.give(fix);
    harness.last("report")["locationData"]["currentCoordinate"].clone()
}

#[test]
fn a_report_has_the_standards_names_and_units() {
    let mut harness = Harness::with(every(2), |settings| {
        settings.ue_label = Some("Ambulance 7".into());
        settings.mc_service_ids.push("sip:unit7@mcdata.example.org".into());
    });
    harness.tell("alias-on alias=sip:medic@example.org");
    harness.give(full_fix(0, 650.0));
    harness.run_until(s(2));
    harness.give(full_fix(2, 649.0));
    let expected = json!({
        "mclocClientId": "01010101-0101-4101-8101-010101010101",
        "mcServiceUELabel": "Ambulance 7",
        "functionalAlias": "sip:medic@example.org",
        "reportType": "NONEMERGENCY",
        "triggerId": ["p"],
        "locTimestamp": "2026-03-01T09:00:02.000Z",
        "locationData": { "currentCoordinate": {
            "geographicalCoordinate": { "lat": 47.0, "lon": 11.0 },
            "altitude": 649.0, "horizontalaccuracy": 4.5, "verticalaccuracy": 7.0,
            "bearingAndSpeed": { "hSpeed": 36.0, "bearing": 0, "vSpeed": 1.8, "vDirection": "DOWNWARD" },
        }},
        "ext": {
            "id": "0101010101010101-2",
            "mcServiceIds": [USER, "sip:unit7@mcdata.example.org"],
            "functionalAliases": ["sip:medic@example.org"],
        },
    });
    assert_eq!(*harness.last("report"), expected);
}

#[test]
fn a_speed_without_a_course_is_sent_only_at_a_standstill() {
    let without_course =
        |mps| coordinate_of(Fix { speed_mps: Some(mps), bearing_deg: None, ..full_fix(0, 0.0) });
    assert_eq!(
        without_course(0.1)["bearingAndSpeed"],
        json!({ "hSpeed": 0.4, "bearing": 0, "vSpeed": 0.0, "vDirection": "UPWARD" })
    );
    assert_eq!(without_course(5.0)["bearingAndSpeed"], Value::Null);
}

#[test]
fn a_value_that_the_wire_cannot_carry_is_left_out() {
    let fix = Fix {
        speed_mps: Some(700.0),
        accuracy_m: Some(f64::NAN),
        vertical_accuracy_m: Some(-1.0),
        ..full_fix(0, 40_000.0)
    };
    assert_eq!(
        coordinate_of(fix),
        json!({ "geographicalCoordinate": { "lat": 47.0, "lon": 11.0 } })
    );
}

#[test]
fn timers_fire_without_fixes_and_nothing_is_made_up() {
    let mut harness = Harness::new(every(10));
    harness.wait(12);
    let blind = harness.last("report").clone();
    assert_eq!(
        (second_of(&blind), &blind["ext"]["measurementCode"], &blind["locationData"]),
        (10, &json!("NO_POSITION"), &Value::Null)
    );

    harness.wait(4);
    harness.give(Fix { dead_reckoning: true, ..full_fix(16, 0.0) });
    harness.wait(4);
    assert_eq!(harness.last("report")["ext"]["measurementCode"], "DEAD_RECKONING");

    harness.wait(10);
    let stale = harness.last("report");
    assert_eq!((second_of(stale), &stale["ext"]["measurementCode"]), (16, &json!("LAST_KNOWN")));
    assert_eq!(stale["ext"]["triggeredAt"], json!(time(30)));
}

#[test]
fn only_requested_items_are_sent_or_stored_whatever_their_value() {
    let mut configuration = every(1);
    configuration["nonEmergencyLocationInformation"] =
        json!({ "bearingAndSpeed": null, "servingEcgi": false });
    let mut harness = Harness::new(configuration);
    harness.tell("radio mcc=001 mnc=01 eci=1 nci=2 mbms-sai=3");
    harness.tell("link-down");
    harness.give(full_fix(0, 650.0));
    harness.history();
    let members = |value: &Value| Vec::from_iter(value.as_object().unwrap().keys().cloned());
    for data in [
        &harness.last("page")["locationData"],
        &harness.last("page")["locationHistoryData"][0]["locationData"],
    ] {
        assert_eq!(members(data), ["currentCoordinate", "ecgi"]);
        assert_eq!(members(&data["currentCoordinate"]), ["bearingAndSpeed"]);
    }
    let asked = harness.ask(json!({ "requestedLocationInfo": { "mbmsSaiId": true } }));
    assert_eq!(asked["locationData"], json!({ "mbmsSaiId": 3 }));
}

#[test]
fn a_location_request_is_answered_and_the_same_report_is_published() {
    let mut harness = Harness::new(json!({}));
    harness.fix(0.0, 0.0);
    let answer = harness.ask(json!({ "requestId": "r1", "requestedMcServiceId": USER, "requestingMcServiceId": "sip:d@example.org", "novel": 1 }));
    assert_eq!(
        (&answer["reportId"], &answer["ext"]["requestingMcServiceId"]),
        (&json!("r1"), &json!("sip:d@example.org"))
    );
    assert_eq!(answer["locationData"]["currentCoordinate"]["geographicalCoordinate"]["lat"], 47.0);
    assert_eq!(*harness.last("report"), answer);
}

#[test]
fn a_bad_request_gets_a_problem_that_names_the_member() {
    let mut harness = Harness::new(every(10));
    let cases = [
        (json!({ "requestedMcServiceId": "sip:other@example.org" }), 403, "/requestedMcServiceId"),
        (
            json!({ "requestLocationHistory": { "numberOfReports": -1 } }),
            400,
            "/requestLocationHistory/numberOfReports",
        ),
        (
            json!({ "requestLocationHistory": { "endTime": "noon" } }),
            400,
            "/requestLocationHistory/endTime",
        ),
        (
            json!({ "requestLocationHistory": { "startTime": time(9), "endTime": time(1) } }),
            400,
            "/requestLocationHistory/startTime",
        ),
        (
            json!({ "requestLocationHistory": { "triggerCriteria": { "cellChange": 1 } } }),
            400,
            "/requestLocationHistory/triggerCriteria/cellChange",
        ),
        (json!({ "requestId": "x".repeat(300) }), 400, "/requestId"),
    ];
    for (request, code, member) in cases {
        let (status, problem) = harness.call_back("request", &request.to_string());
        assert_eq!((status, problem["invalidParams"][0]["param"].as_str()), (code, Some(member)));
    }
    for not_a_request in ["", "[]", "{", &"{\"a\":".repeat(40)] {
        assert_eq!(harness.call_back("request", not_a_request).0, 400);
    }
    assert_eq!(harness.call_back("../wrong-secret/request", "{}").0, 404);
    assert!(harness.reports().is_empty());
}

#[test]
fn with_extensions_off_no_message_has_an_ext() {
    let mut harness = Harness::with_backlog(3, |settings| settings.extensions = false);
    let answers = [
        json!({}),
        json!({ "requestLocationHistory": {} }),
        json!({ "requestLocationHistory": { "numberOfReports": 0 } }),
    ];
    let answers = answers.map(|request| harness.ask(request));
    assert_eq!(harness.handed_over(), [3, 2, 1]);
    assert!(
        answers
            .iter()
            .chain(harness.sent.iter().map(|sent| &sent.body))
            .all(|body| !body.to_string().contains("\"ext\""))
    );
}

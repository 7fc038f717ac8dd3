//! FULL, UPDATE, cancelled and invalid configurations.

use super::*;

#[test]
fn an_update_merges_and_a_full_configuration_replaces() {
    let mut harness = Harness::new(every(10));
    harness.push(json!({ "configScope": "UPDATE", "triggeringCriteria": distance("d", 100) }));
    harness.push(json!({ "configScope": "UPDATE", "triggeringCriteria": { "periodicReport": { "periodicReport": 3 } } }));
    harness.fix(0.0, 0.0);
    harness.wait(3);
    assert_eq!(harness.reports(), ["0:p+d", "3:p"]);
    harness.push(json!({ "triggeringCriteria": distance("only", 100) }));
    assert_eq!(harness.status().criteria, ["only"]);
}

#[test]
fn an_invalid_configuration_names_its_member_and_changes_nothing() {
    let mut harness = Harness::new(every(10));
    let area = |shape| json!({ "triggeringCriteria": { "geographicalAreaChange": { "enterSpecifcArea": { "geoAreas": [shape] } } } });
    let point = json!({ "lat": 1, "lon": 2 });
    let cases = [
        (
            every(0),
            "triggeringCriteria.periodicReport.periodicReport: must be a whole number from 1",
        ),
        (json!({ "configScope": "SOME" }), "configScope: must be `FULL` or `UPDATE`, not `SOME`"),
        (json!({ "historyReporting": "no" }), "historyReporting: must be true or false"),
        (
            json!({ "ext": { "offNetworkTriggeringCriteria": { "travelledDistance": {} } } }),
            "travelledDistance.travelledDistance: is missing",
        ),
        (
            area(json!({ "shape": "POINT", "point": point })),
            "geoAreas.0: the shape POINT has no extent",
        ),
        (
            area(json!({ "shape": "POINT_ALTITUDE", "point": point, "altitude": 3 })),
            "the shape POINT_ALTITUDE has no extent",
        ),
        (
            area(json!({ "shape": "POINT_UNCERTAINTY_CIRCLE", "point": point, "uncertainty": 0 })),
            "POINT_UNCERTAINTY_CIRCLE has no extent",
        ),
        (
            area(
                json!({ "shape": "POLYGON", "pointList": [point, point, { "lat": 91, "lon": 0 }] }),
            ),
            "pointList.2: lat 91, lon 0 is not on the Earth",
        ),
    ];
    for (configuration, detail) in cases {
        let (code, problem) = harness.call_back("configuration", &configuration.to_string());
        assert!(code == 400 && problem["detail"].as_str().unwrap().contains(detail), "{problem}");
    }
    assert_eq!(harness.status().criteria, ["p"]);
}

#[test]
fn a_configuration_is_taken_only_for_this_user_or_their_group() {
    let mut harness = Harness::with(every(10), |settings| {
        settings.groups = vec!["sip:ambulances@example.org".into()]
    });
    let mut push = |id, member: &str, target| {
        let configuration =
            json!({ "triggeringCriteria": periodic(id, 5), "ext": { member: target } });
        (
            harness.call_back("configuration", &configuration.to_string()).0,
            harness.status().criteria.concat(),
        )
    };
    assert_eq!(push("a", "mcServiceId", "sip:other@example.org"), (403, "p".into()));
    assert_eq!(push("b", "mcServiceGroupId", "sip:police@example.org"), (403, "p".into()));
    assert_eq!(push("c", "mcServiceGroupId", "sip:ambulances@example.org"), (204, "c".into()));
    assert_eq!(push("d", "mcServiceId", USER), (204, "d".into()));
}

#[test]
fn once_reporting_is_cancelled_no_position_goes_out_unasked() {
    let mut harness =
        Harness::new(json!({ "ext": { "offNetworkTriggeringCriteria": periodic("off", 5) } }));
    harness.fix(0.0, 0.0);
    harness.tell("emergency-alert");
    harness.tell("link-down");
    harness.tell("emergency-group-call");
    harness.drive(5, 0.0);
    harness.tell("link-up");
    harness.drive(20, 0.0);
    let status = harness.ask(json!({ "requestHistoryStatus": true }));
    assert_eq!(
        status["locationHistoryStatus"]["triggerId"],
        json!(["emergency-alert", "emergency-group-call", "off"])
    );
    assert!(
        harness
            .sent
            .iter()
            .map(|sent| &sent.body)
            .chain([&status])
            .all(|body| !body.to_string().contains("\"lat\""))
    );
    assert_eq!(
        harness.ask(json!({}))["locationData"]["currentCoordinate"]["geographicalCoordinate"]["lat"],
        47.0
    );
}

#[test]
fn the_configuration_outlives_a_restart_and_fetching_it_again_disturbs_no_trigger() {
    let mut harness = Harness::new(every(10));
    harness.script(|_| Reply::Refused);
    harness.restart_with(|_| {});
    harness.fix(0.0, 0.0);
    harness.drive(14, 0.0);
    harness.script(|_| Reply::Usual);
    harness.tell("link-up");
    harness.drive(6, 0.0);
    assert_eq!((harness.all("fetch").len(), harness.reports()), (2, vec!["20:p".into()]));
    assert_eq!(harness.history(), ["0:p", "10:p"]);
}

#[test]
fn a_slow_fetch_does_not_undo_a_configuration_pushed_meanwhile() {
    let mut harness = Harness::new(every(10));
    harness.script(|sent| {
        if sent.kind() == "fetch" && sent.at.is_zero() { Reply::After(s(5)) } else { Reply::Usual }
    });
    harness.tell("link-down");
    harness.tell("link-up");
    harness.wait(1);
    harness.configuration = json!({ "triggeringCriteria": periodic("new", 10) });
    harness.push(harness.configuration.clone());
    harness.wait(10);
    assert_eq!(harness.status().criteria, ["new"]);
}

#[test]
fn a_server_without_a_usable_configuration_still_gets_emergencies() {
    for (code, problem) in
        [(404, "has no configuration"), (500, "cannot be fetched"), (200, "is refused")]
    {
        let mut harness = Harness::unstarted(json!({}), |_| {});
        harness.script(move |sent| {
            if sent.kind() == "fetch" {
                Reply::With(response(code, &[], &every(0)))
            } else {
                Reply::Usual
            }
        });
        harness.power_cut();
        harness.tell("emergency-alert");
        assert_eq!(harness.reports(), ["0:emergency-alert"]);
        assert!(harness.status().problems[1].contains(problem), "{:?}", harness.status().problems);
    }
}

#[test]
fn without_history_reporting_only_an_alert_is_stored_and_the_loss_is_counted() {
    let mut configuration = every(1);
    configuration["historyReporting"] = json!(false);
    let mut harness = Harness::new(configuration);
    harness.script(|_| Reply::Never);
    harness.fix(0.0, 0.0);
    harness.tell("emergency-alert");
    harness.drive(20, 0.0);
    harness.restart_with(|_| {});
    let status = harness.status();
    assert_eq!((status.stored, status.losses.history_off), (1, 21));
}

#[test]
fn a_captive_portals_page_is_no_configuration_and_the_fetch_is_repeated() {
    let mut harness = Harness::unstarted(every(10), |_| {});
    let portal = || Reply::With(http::Response::new(b"<html>Welcome</html>".to_vec()));
    harness.script(
        move |sent| if sent.kind() == "fetch" && sent.at < s(5) { portal() } else { Reply::Usual },
    );
    harness.power_cut();
    harness.wait(8);
    assert_eq!((harness.status().criteria, harness.status().problems), (vec!["p".into()], vec![]));
}

#[test]
fn a_document_with_no_known_member_is_no_configuration_and_the_old_one_holds() {
    let mut harness = Harness::new(every(10));
    let maintenance = json!({ "error": "maintenance" });
    assert_eq!(harness.call_back("configuration", &maintenance.to_string()).0, 400);
    harness.configuration = maintenance;
    harness.restart_with(|_| {});
    harness.tell("emergency-alert");
    assert_eq!(
        (harness.status().criteria, harness.reports()),
        (vec!["p".into()], vec!["0:emergency-alert".into()])
    );
    assert!(harness.status().problems[0].contains("none of its members"));
    harness.configuration = json!({});
    harness.wait(1);
    assert_eq!((harness.status().reporting_cancelled, harness.status().problems), (true, vec![]));
}

#[test]
fn of_a_fetched_configuration_every_usable_trigger_is_used_and_the_rest_is_listed() {
    let point = json!({ "lat": 1, "lon": 2 });
    let areas = json!({ "enterSpecifcArea": { "geoAreas": [
        { "shape": "POINT", "point": point },
        { "shape": "POINT_UNCERTAINTY_CIRCLE", "point": point, "uncertainty": 50 },
    ]}});
    let cell = json!({ "plmnId": { "mcc": "001", "mnc": "01" }, "eutraCellId": "0000001", "nid": "00000000001" });
    let cells = json!({ "enterSpecificCell": { "eutranCells": [{ "eutranCell": cell }] } });
    let cases = [
        (
            "/triggeringCriteria",
            "geographicalAreaChange",
            areas,
            "POINT has no extent",
            &["p", "enter-area-1"][..],
        ),
        ("/triggeringCriteria", "cellChange", cells, "nid", &["p"]),
        (
            "/triggeringCriteria",
            "travelledDistance",
            json!({ "travelledDistance": 0 }),
            "travelledDistance",
            &["p"],
        ),
        ("/triggeringCriteria", "plmnChange", json!(7), "plmnChange: must be an object", &["p"]),
        ("", "emergencyLocationInformation", json!([]), "emergencyLocationInformation", &["p"]),
        ("", "configScope", json!("SOME"), "configScope", &["p"]),
    ];
    for (parent, member, value, problem, criteria) in cases {
        let mut configuration = every(10);
        configuration.pointer_mut(parent).unwrap()[member] = value;
        let mut harness = Harness::new(configuration.clone());
        harness.restart_with(|_| {});
        let status = harness.status();
        assert_eq!(status.criteria, criteria);
        assert!(
            status.problems.len() == 1 && status.problems[0].contains(problem),
            "{:?}",
            status.problems
        );
        assert_eq!(harness.call_back("configuration", &configuration.to_string()).0, 400);
        harness.push(json!({ "configScope": "UPDATE", "triggeringCriteria": periodic("q", 5) }));
        assert_eq!(harness.status().criteria[0], "q");
    }
}

#[test]
fn a_server_without_a_configuration_leaves_the_triggers_and_is_asked_again() {
    let mut harness = Harness::new(every(10));
    harness.script(|sent| {
        if sent.kind() == "fetch" && sent.at < s(5) { status(404) } else { Reply::Usual }
    });
    harness.configuration = json!({ "triggeringCriteria": periodic("new", 10) });
    harness.restart_with(|_| {});
    assert_eq!(harness.status().criteria, ["p"]);
    harness.wait(8);
    assert_eq!(harness.status().criteria, ["new"]);
}

#[test]
fn the_host_of_an_identity_may_be_in_capitals() {
    let mut harness = Harness::new(every(10));
    let user = "sip:unit7@MCPTT.EXAMPLE.ORG";
    harness.push(json!({ "triggeringCriteria": {}, "ext": { "mcServiceId": user } }));
    assert_eq!(
        harness.ask(json!({ "requestedMcServiceId": user }))["triggerId"],
        json!(["on-demand"])
    );
}

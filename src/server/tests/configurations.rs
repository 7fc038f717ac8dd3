//! Changes of configuration that have no base, or that take something away.

use super::*;

const CHANGE: &str = "/lms-information/v1/configrequest";
const FETCH: &str = "/lms-reporting/v1/configurations";

fn for_unit7(scope: &str, mut change: Value) -> Value {
    (change["configScope"], change["ext"]["mcServiceId"]) = (json!(scope), json!(UNIT7));
    change
}

fn every(seconds: u32) -> Value {
    json!({ "periodicReport": { "periodicReport": seconds } })
}

#[test]
fn updates_without_a_base_go_as_one_update_until_the_server_has_a_base() {
    let none = |settings: &mut Settings| settings.reporting = None;
    let mut lab = Lab::with(none);
    let radio = lab.add_radio(UNIT7, []);
    for change in
        [json!({ "ext": { "historyUpload": "AUTOMATIC" } }), json!({ "historyReporting": true })]
    {
        assert_eq!(lab.call(DISPATCH, "POST", CHANGE, for_unit7("UPDATE", change)).status, 201);
        lab.restart_with(HOME, none);
    }
    let mut update = json!({
        "configScope": "UPDATE", "triggeringCriteria": {}, "historyReporting": true,
        "ext": { "historyUpload": "AUTOMATIC" },
    });
    assert_eq!(lab.call(UNIT7, "GET", FETCH, Value::Null).body, update);
    (update["mcServiceId"], update["ext"]["mcServiceId"]) = (json!(DISPATCH), json!(UNIT7));
    assert_eq!(lab.radio(radio).configurations.last(), Some(&update));

    lab.restart(HOME);
    let whole = lab.call(UNIT7, "GET", FETCH, Value::Null).body;
    assert_eq!(
        json!([
            whole["configScope"],
            whole["historyReporting"],
            whole["triggeringCriteria"]["periodicReport"]["triggerId"]
        ]),
        json!([null, true, "tick"])
    );
}

#[test]
fn a_preview_says_what_a_change_takes_away_and_changes_nothing() {
    let (normal, both) = (
        json!({ "triggeringCriteria": every(60) }),
        json!({ "triggeringCriteria": every(60), "emergencyTriggeringCriteria": every(1) }),
    );
    let upload = json!({ "ext": { "historyUpload": "AUTOMATIC" } });
    for (before, scope, change, losses) in [
        (Some(&both), "FULL", &normal, [false, true]),
        (Some(&both), "UPDATE", &normal, [false, false]),
        (Some(&both), "FULL", &both, [false, false]),
        (Some(&normal), "FULL", &normal, [false, false]),
        (Some(&normal), "FULL", &upload, [true, false]),
        (None, "FULL", &normal, [false, true]),
        (None, "UPDATE", &upload, [false, false]),
    ] {
        let mut lab = Lab::with(|settings| settings.reporting = before.cloned().map(Into::into));
        let radio = lab.add_radio(UNIT7, []);
        let (path, change) = (format!("{CHANGE}/preview"), for_unit7(scope, change.clone()));
        assert_eq!(lab.call(UNIT8, "POST", &path, change.clone()).status, 403);
        assert_eq!(
            lab.call(DISPATCH, "POST", &path, change.clone()).body,
            json!({ "cancelsReporting": losses[0], "dropsEmergencyCriteria": losses[1] }),
            "{change}"
        );
        assert!(lab.radio(radio).configurations.is_empty());
    }
}

//! The operator's configuration, until a server gives one.

use super::*;
use crate::agent::Origin;
use crate::protocol::Fallback;
use crate::protocol::http::Settings;

fn set(settings: &mut Settings, document: Value) {
    settings.fallback = Some(document.to_string().parse().unwrap());
}

fn every_5_s(settings: &mut Settings) {
    set(settings, json!({ "triggeringCriteria": periodic("own", 5) }));
}

fn edited(settings: &mut Settings) {
    set(settings, json!({ "triggeringCriteria": periodic("edited", 5) }));
}

fn first_start(adjust: fn(&mut Settings), script: fn(&Sent) -> Reply) -> Harness {
    let mut harness = Harness::unstarted(every(10), adjust);
    harness.script(script);
    harness.power_cut();
    harness
}

fn without_configuration(sent: &Sent) -> Reply {
    if sent.kind() == "fetch" { status(404) } else { Reply::Usual }
}

#[track_caller]
fn assert_in_force(harness: &Harness, origin: Origin, criteria: &[&str]) {
    assert_eq!(harness.status().configuration, origin);
    assert_eq!(harness.status().criteria, criteria);
}

fn records_only_alerts(harness: &Harness) -> bool {
    harness.status().problems.iter().any(|problem| problem.contains("records only alerts"))
}

#[test]
fn a_first_start_with_no_network_or_a_wrong_token_records_its_track() {
    let scripts: [fn(&Sent) -> Reply; 3] = [|_| Reply::Refused, |_| Reply::Never, |_| status(401)];
    for script in scripts {
        let mut harness = first_start(every_5_s, script);
        harness.fix(0.0, 0.0);
        harness.wait(60);
        assert_in_force(&harness, Origin::Fallback, &["own"]);
        assert_eq!((harness.status().stored, records_only_alerts(&harness)), (13, false));
        harness.script(|_| Reply::Usual);
        harness.wait(90);
        assert_in_force(&harness, Origin::Server, &["p"]);
        assert!(harness.status().stored >= 13);
    }
}

#[test]
fn with_neither_the_status_says_that_only_alerts_are_recorded() {
    let mut harness = first_start(|_| {}, |_| Reply::Refused);
    harness.fix(0.0, 0.0);
    harness.wait(60);
    assert_in_force(&harness, Origin::None, &[]);
    assert_eq!((harness.status().stored, records_only_alerts(&harness)), (0, true));
    harness.script(|_| Reply::Usual);
    harness.wait(60);
    assert!(!records_only_alerts(&harness));
}

#[test]
fn it_is_never_stored_and_whatever_a_server_has_given_outlasts_it() {
    let mut harness = first_start(every_5_s, without_configuration);
    harness.restart_with(edited);
    assert_in_force(&harness, Origin::Fallback, &["edited"]);
    harness.restart_with(|_| {});
    assert_in_force(&harness, Origin::None, &[]);
    harness.push(json!({}));
    harness.restart_with(every_5_s);
    assert_in_force(&harness, Origin::Server, &[]);
    assert!(harness.status().reporting_cancelled);
}

#[test]
fn a_server_s_configuration_that_equals_it_is_stored_all_the_same() {
    let mut harness = first_start(|settings| set(settings, every(10)), |_| Reply::Usual);
    harness.script(|_| Reply::Refused);
    harness.restart_with(edited);
    assert_in_force(&harness, Origin::Server, &["p"]);
}

#[test]
fn an_update_merges_with_it_and_only_the_update_is_stored() {
    let mut harness = first_start(every_5_s, without_configuration);
    harness.push(json!({ "configScope": "UPDATE", "triggeringCriteria": distance("d", 100) }));
    harness.push(json!({ "configScope": "UPDATE", "historyReporting": true }));
    assert_in_force(&harness, Origin::Server, &["own", "d"]);
    harness.restart_with(edited);
    assert_in_force(&harness, Origin::Server, &["edited", "d"]);
    harness.push(json!({ "triggeringCriteria": distance("full", 100) }));
    harness.push(json!({ "configScope": "UPDATE", "historyReporting": true }));
    harness.restart_with(edited);
    assert_in_force(&harness, Origin::Server, &["full"]);
}

#[test]
fn off_network_criteria_alone_hold_no_alert_back() {
    let adjust = |settings: &mut Settings| {
        set(settings, json!({ "ext": { "offNetworkTriggeringCriteria": periodic("off", 5) } }));
    };
    let mut harness = first_start(adjust, without_configuration);
    harness.tell("emergency-alert");
    assert!(harness.acknowledged.iter().any(|sent| sent.body["triggerId"][0] == "emergency-alert"));
}

#[test]
fn a_fault_names_its_member() {
    for (document, words) in [
        (every(0), "triggeringCriteria.periodicReport.periodicReport: must be"),
        (json!({ "triggerCriteria": {} }), "triggerCriteria"),
        (json!({}), "at least one trigger"),
        (json!([]), "not a JSON object"),
    ] {
        let error = document.to_string().parse::<Fallback>().unwrap_err().to_string();
        assert!(error.contains(words), "{error}");
    }
}

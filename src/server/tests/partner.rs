//! Requests across systems.

use super::*;

#[test]
fn a_request_reaches_a_partners_device_with_its_requester_and_comes_back() {
    let mut lab = Lab::new();
    let (abroad, _) = (lab.add_radio(UNIT9, []), lab.add_radio(UNIT7, []));
    let alias = "sip:duty@home.example";
    let members = json!({ "mcServiceIds": [UNIT9, UNIT7], "refresh": true, "ext": { "requestingFunctionalAliasId": alias } });
    let request = lab.post(DISPATCH, REQUESTS, members).location;
    let asked = &lab.radios[&abroad].requests[0];
    assert_eq!(
        (&asked["requestingMcServiceId"], &asked["requestingFunctionalAliasId"]),
        (&json!(DISPATCH), &json!(alias))
    );
    let mut located = Vec::from_iter(
        lab.inbox.iter().map(|n| n["mcUEResponseList"][0]["mcServiceIds"][0].as_str().unwrap()),
    );
    located.sort_unstable();
    assert_eq!((located, lab.ending(&request)), (vec![UNIT7, UNIT9], Some("")));
    assert!(lab.inbox.iter().all(
        |n| n["requestingMcServiceId"] == DISPATCH && n["requestingfunctionalAliasId"] == alias
    ));
}

#[test]
fn both_systems_check_a_request() {
    let mut lab = Lab::new();
    let radio = lab.add_radio(UNIT7, []);
    let at_home = lab.post(CLERK, REQUESTS, json!({ "mcServiceIds": [UNIT9] }));
    let abroad = lab.post(
        DISPATCH,
        REQUESTS,
        json!({ "mcServiceIds": [UNIT7, SECRET_UNIT], "refresh": true }),
    );
    assert_eq!((at_home.status, abroad.status), (403, 403));
    assert!(abroad.body["detail"].as_str().unwrap().contains("abroad.example answered 403"));
    assert!(
        lab.inbox.is_empty() && lab.radio(radio).requests.is_empty(),
        "no part of it is served"
    );
}

#[test]
fn a_partners_request_is_never_passed_on_and_cannot_pose_as_a_local_user() {
    let mut lab = Lab::new();
    let looping = json!({ "mcServiceIds": [UNIT9] });
    let posing = json!({ "mcServiceIds": [UNIT7], "ext": { "requestingMcServiceId": DISPATCH } });
    for members in [looping, posing] {
        assert_eq!(lab.post("abroad.example", REQUESTS, members).status, 403);
    }
    assert_eq!(lab.call("abroad.example", "POST", REPORTS, report(1, "tick")).status, 403);
}

#[test]
fn an_unreachable_partner_is_named_in_a_502() {
    let mut lab = Lab::new();
    lab.servers.remove(&ABROAD);
    let answer = lab.post(DISPATCH, REQUESTS, json!({ "mcServiceIds": [UNIT9] }));
    let detail = "the partner system abroad.example cannot be reached: connection refused";
    assert_eq!((answer.status, &answer.body["detail"]), (502, &json!(detail)));
    assert!(lab.home().is_idle());
}

#[test]
fn a_partners_notification_needs_its_secret_counts_once_and_cannot_name_a_local_user() {
    let mut lab = Lab::new();
    let radio = lab.add_radio(UNIT9, []);
    lab.cut(radio);
    lab.post(DISPATCH, REQUESTS, json!({ "mcServiceIds": [UNIT9], "refresh": true }));
    let mut notify = |secret: &str, user: &str| {
        let body = json!({ "mcUEResponseList": [{ "mcServiceIds": [user] }], "ext": { "number": 1, "last": false } });
        lab.call("", "POST", &format!("/notifications/{secret}"), body).status
    };
    let statuses = [
        notify("guess", UNIT9),
        notify("secret0", UNIT7),
        notify("secret0", UNIT9),
        notify("secret0", UNIT9),
    ];
    assert_eq!((statuses, lab.inbox.len()), ([404, 403, 204, 204], 1));
}

#[test]
fn a_subscription_across_systems_is_renewed_and_ended_there_too() {
    let mut lab = Lab::new();
    let radio = lab.add_radio(UNIT9, []);
    let until = |user, second| json!({ "mcServiceIds": [user], "expTime": at(START_S + second) });
    let subscription = lab.post(DISPATCH, SUBSCRIPTIONS, until(UNIT9, 10)).location;
    assert_eq!(
        lab.call(DISPATCH, "PUT", &subscription, request_body(until(UNIT9, 100))).status,
        200
    );
    assert_eq!(
        lab.call(DISPATCH, "PUT", &subscription, request_body(until(SECRET_UNIT, 100))).status,
        403
    );
    lab.pass(Duration::from_secs(50));
    lab.publish(radio, "tick", json!({}));
    assert_eq!(lab.notifications(&subscription).len(), 1);
    assert_eq!(lab.call(DISPATCH, "DELETE", &subscription, Value::Null).status, 204);
    assert!(lab.servers.values().all(Server::is_idle));
}

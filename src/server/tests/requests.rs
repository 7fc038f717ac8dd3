//! Location and status requests, subscriptions and configuration requests.

use super::*;
use crate::server::requesters::notifications::queue;

fn last_location(lab: &Lab) -> &Value {
    &lab.inbox.last().unwrap()["mcUEResponseList"][0]
}

#[test]
fn a_location_is_the_stored_one_unless_refresh_is_present() {
    let mut lab = Lab::new();
    let radio = lab.add_radio(UNIT7, []);
    lab.publish(radio, "tick", json!({ "mcServiceUELabel": "Ambulance 7" }));
    lab.pass(Duration::from_secs(60));
    let request = lab.post(DISPATCH, REQUESTS, json!({ "mcServiceIds": [UNIT7] })).location;
    assert_eq!(last_location(&lab)["ext"]["locTimestamp"], json!(at(START_S)));
    assert_eq!(last_location(&lab)["mcServiceUELabel"], "Ambulance 7");
    assert_eq!((lab.ending(&request), lab.radios[&radio].requests.len()), (Some(""), 0));

    lab.post(DISPATCH, REQUESTS, json!({ "mcServiceIds": [UNIT7], "refresh": null }));
    assert_eq!(last_location(&lab)["locationInfo"], report(START_S + 60, "")["locationData"]);
    assert_eq!(last_location(&lab)["ext"]["triggerId"], json!(["on-demand"]));
    assert_eq!(lab.inbox[1]["requestingMcServiceId"], DISPATCH);
}

#[test]
fn a_refresh_does_not_wait_for_a_transfer_but_does_for_a_device_out_of_reach() {
    let mut lab = Lab::new();
    let radio = lab.add_radio(UNIT7, 0..100);
    let refresh = json!({ "mcServiceIds": [UNIT7], "refresh": true });
    lab.ask_history(UNIT7, json!({}));
    let during = lab.post(DISPATCH, REQUESTS, refresh.clone()).location;
    lab.cut(radio);
    let away = lab.post(DISPATCH, REQUESTS, refresh).location;
    assert_eq!((lab.ending(&during), lab.ending(&away)), (Some(""), None));
    lab.radio(radio).is_online = true;
    lab.run(10);
    assert_eq!(lab.ending(&away), Some(""));
}

#[test]
fn a_refresh_of_a_device_that_has_left_gives_its_last_location_and_says_so() {
    let mut lab = Lab::new();
    let radio = lab.add_radio(UNIT7, []);
    let registration = lab.radio(radio).registration.clone();
    assert_eq!(lab.call(UNIT7, "DELETE", &registration, Value::Null).status, 204);
    let request =
        lab.post(DISPATCH, REQUESTS, json!({ "mcServiceIds": [UNIT7], "refresh": true })).location;
    assert!(lab.ending(&request).unwrap().contains("not registered"));
    assert_eq!(last_location(&lab)["ext"]["locTimestamp"], json!(at(START_S)));
}

#[test]
fn a_status_comes_from_the_device() {
    let mut lab = Lab::new();
    let radio = lab.add_radio(UNIT7, 0..5);
    lab.radio(radio).stored.remove(0);
    lab.post(DISPATCH, REQUESTS, json!({ "mcServiceIds": [UNIT7], "requestHistoryStatus": true }));
    let status = json!({ "storedReports": 4, "startTime": at(1), "endTime": at(4) });
    assert_eq!(last_location(&lab)["ext"]["locationHistoryStatus"], status);
}

#[test]
fn an_alias_means_whoever_has_it_active_and_a_group_its_members() {
    let mut lab = Lab::new();
    let (_, leader) = (lab.add_radio(UNIT7, []), lab.add_radio(UNIT8, []));
    let alias = "sip:leader@home.example";
    let by_alias = json!({ "functionalAliasIds": [alias], "refresh": true });
    assert_eq!(lab.post(DISPATCH, REQUESTS, by_alias.clone()).status, 404);
    lab.publish(leader, "alias-on", json!({ "functionalAlias": alias }));
    assert_eq!(lab.post(CLERK, REQUESTS, by_alias.clone()).status, 403);
    lab.post(DISPATCH, REQUESTS, by_alias.clone());
    assert_eq!((lab.inbox.len(), &last_location(&lab)["mcServiceIds"]), (1, &json!([UNIT8])));
    assert_eq!(lab.radio(leader).requests[0]["requestedFunctionalAliasId"], alias);
    lab.publish(leader, "alias-off", json!({}));
    assert_eq!(lab.post(DISPATCH, REQUESTS, by_alias).status, 404);

    lab.post(DISPATCH, REQUESTS, json!({ "mcServiceGroupIds": [CREWS], "mcServiceIds": [UNIT7] }));
    assert_eq!(lab.inbox[1]["mcUEResponseList"].as_array().unwrap().len(), 2);
}

#[test]
fn a_subscriber_gets_each_new_report_once_and_in_order_until_expiry() {
    let mut lab = Lab::new();
    let radio = lab.add_radio(UNIT7, []);
    let members = json!({ "mcServiceIds": [UNIT7], "expTime": at(START_S + 60) });
    let subscription = lab.post(DISPATCH, SUBSCRIPTIONS, members).location;
    lab.inbox_status = StatusCode::INTERNAL_SERVER_ERROR;
    for second in [1, 2, 2, 3] {
        lab.publish(radio, "tick", report(START_S + second, "tick"));
    }
    lab.publish(
        radio,
        "on-demand",
        json!({ "locationHistoryData": [report(START_S + 2, "tick"), report(9, "tick")] }),
    );
    lab.restart(HOME);
    lab.inbox_status = StatusCode::NO_CONTENT;
    lab.pass(Duration::from_secs(60) - TICK);
    lab.pass(TICK);
    lab.publish(radio, "tick", json!({}));
    let seconds =
        lab.inbox.iter().map(|n| device::second_of(&n["mcUEResponseList"][0]["ext"]) - START_S);
    assert_eq!((Vec::from_iter(seconds), lab.history(&subscription)), (vec![1, 2, 3, 3], vec![9]));
    assert_eq!(lab.call(DISPATCH, "DELETE", &subscription, Value::Null).status, 404);
}

#[test]
fn a_subscriber_that_falls_far_behind_loses_the_oldest_and_can_tell() {
    let mut lab = Lab::new();
    let members = json!({ "mcServiceIds": [UNIT7], "expTime": at(START_S + 60) });
    let subscription = lab.post(DISPATCH, SUBSCRIPTIONS, members).location;
    let (id, now) = (subscription.rsplit('/').next().unwrap().to_owned(), lab.now);
    let Server { cx, parts, .. } = lab.home();
    let request = parts.requesters.requests.get_mut(&id).unwrap();
    (0..10_002).for_each(|_| queue(cx, &id, request, vec![Default::default()]));
    lab.home().commit(now);
    lab.step(HOME);
    assert_eq!(lab.inbox[0]["ext"]["number"], 3);
}

#[test]
fn a_configuration_request_is_merged_kept_and_pushed_once_the_device_is_back() {
    let mut lab = Lab::new();
    let radios = [lab.add_radio(UNIT7, []), lab.add_radio(UNIT8, [])];
    lab.cut(radios[1]);
    let path = "/lms-information/v1/configrequest";
    let change = |metres: i32| {
        json!({
            "configScope": "UPDATE", "ext": { "mcServiceGroupId": CREWS },
            "triggeringCriteria": { "travelledDistance": { "travelledDistance": metres } },
        })
    };
    assert_eq!(lab.call(DISPATCH, "POST", path, change(50)).status, 201);
    assert_eq!(lab.call(DISPATCH, "POST", path, change(-1)).status, 400);
    lab.restart(HOME);
    lab.reconnect(radios[1]);
    for (radio, user) in radios.into_iter().zip([UNIT7, UNIT8]) {
        let fetched = lab.call(user, "GET", "/lms-reporting/v1/configurations", Value::Null).body;
        let criteria = &fetched["triggeringCriteria"];
        assert_eq!(
            (
                &criteria["periodicReport"]["periodicReport"],
                &criteria["travelledDistance"]["travelledDistance"]
            ),
            (&json!(10), &json!(50))
        );
        let pushed = json!({ "configScope": "FULL", "mcServiceId": DISPATCH, "triggeringCriteria": criteria, "ext": { "mcServiceId": user } });
        assert_eq!(lab.radio(radio).configurations, [pushed]);
    }
}

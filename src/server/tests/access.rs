//! What is refused.

use super::device::registration;
use super::*;

const REGISTRATIONS: &str = "/lms-reporting/v1/registrations";

#[test]
fn an_unknown_caller_gets_a_401_everywhere_but_at_the_consoles_files() {
    let mut lab = Lab::new();
    for path in [REPORTS, REGISTRATIONS, REQUESTS, SUBSCRIPTIONS, "/console/devices", "/nowhere"] {
        assert_eq!(lab.call("stranger", "POST", path, json!({})).status, 401, "{path}");
    }
    assert_eq!(lab.call("stranger", "GET", "/console", Value::Null).status, 200);
}

#[test]
fn nobody_may_locate_by_default_and_a_refusal_does_not_tell_who_exists() {
    let mut lab = Lab::new();
    let ghost = "sip:ghost@home.example";
    let cases = [
        (UNIT8, UNIT7, 403),
        (UNIT7, UNIT7, 403),
        (CLERK, UNIT8, 403),
        (CLERK, ghost, 403),
        (DISPATCH, ghost, 404),
        (CLERK, UNIT7, 201),
    ];
    for (who, whom, status) in cases {
        let members = json!({ "mcServiceIds": [whom], "expTime": at(START_S + 9) });
        for path in [REQUESTS, SUBSCRIPTIONS] {
            assert_eq!(lab.post(who, path, members.clone()).status, status, "{who} {whom} {path}");
        }
        let change = json!({ "ext": { "mcServiceId": whom } });
        assert_eq!(
            lab.call(who, "POST", "/lms-information/v1/configrequest", change).status,
            status
        );
    }
}

#[test]
fn a_group_and_the_console_show_only_those_whom_the_caller_may_locate() {
    let mut lab = Lab::new();
    let (_, hidden) = (lab.add_radio(UNIT7, []), lab.add_radio(UNIT8, []));
    let members = json!({ "mcServiceGroupIds": [CREWS], "expTime": at(START_S + 9) });
    assert_eq!(lab.post(UNIT7, REQUESTS, members.clone()).status, 403);
    lab.post(CLERK, REQUESTS, members.clone());
    lab.post(CLERK, SUBSCRIPTIONS, members);
    lab.publish(hidden, "tick", json!({}));
    let console = lab.call(CLERK, "GET", "/console/devices", Value::Null).body;
    for seen in [json!(lab.inbox).to_string(), console.to_string()] {
        assert!(seen.contains(UNIT7) && !seen.contains(UNIT8), "{seen}");
    }
    for (method, part) in [("GET", "track"), ("POST", "history"), ("DELETE", "history")] {
        assert_eq!(
            lab.call(CLERK, method, &format!("/console/devices/2/{part}"), Value::Null).status,
            403
        );
    }
}

#[test]
fn a_device_cannot_report_as_another() {
    let mut lab = Lab::new();
    let radio = lab.add_radio(UNIT7, []);
    let client = lab.radio(radio).client.clone();
    for claim in
        [json!({ "mclocClientId": client }), json!({ "ext": { "mcServiceIds": [UNIT8, UNIT7] } })]
    {
        assert_eq!(lab.call(UNIT8, "POST", REPORTS, claim).status, 403);
    }
}

#[test]
fn a_requester_cannot_ask_in_anothers_name() {
    let mut lab = Lab::new();
    let radio = lab.add_radio(UNIT7, []);
    lab.post(CLERK, REQUESTS, json!({ "mcServiceIds": [UNIT7], "refresh": true, "ext": { "requestingMcServiceId": DISPATCH } }));
    assert_eq!(lab.radio(radio).requests[0]["requestingMcServiceId"], CLERK);
}

#[test]
fn nobody_touches_anothers_registration_request_or_subscription() {
    let mut lab = Lab::new();
    let radio = lab.add_radio(UNIT7, 0..50);
    let theirs = [
        lab.radio(radio).registration.clone(),
        lab.ask_history(UNIT7, json!({})),
        lab.post(
            DISPATCH,
            SUBSCRIPTIONS,
            json!({ "mcServiceIds": [UNIT7], "expTime": at(START_S + 9) }),
        )
        .location,
    ];
    for (method, place) in [("DELETE", 0), ("DELETE", 1), ("DELETE", 2), ("PUT", 0), ("PUT", 2)] {
        assert_eq!(
            lab.call(CLERK, method, &theirs[place], json!({})).status,
            403,
            "{method} {place}"
        );
    }
    let same_client = registration(&lab.radios[&radio].client, "http://127.0.0.1:99");
    lab.call(UNIT8, "POST", REGISTRATIONS, same_client);
    lab.run(10);
    assert_eq!(lab.history(&theirs[1]).len(), 50);
}

#[test]
fn only_the_callers_own_address_and_listed_hosts_may_be_named_for_calls() {
    let mut lab = Lab::with(|settings| {
        settings.callback_hosts =
            ["192.0.2.0/28", "desk.example"].map(|host| host.parse().unwrap()).into();
    });
    let cases = [
        ("http://127.0.0.1:99", 201),
        ("http://localhost:99", 201),
        ("https://192.0.2.7", 201),
        ("https://DESK.example", 201),
        ("http://192.0.2.7", 400),
        ("http://127.0.0.2:99", 403),
        ("https://192.0.2.16", 403),
        ("https://[::ffff:192.0.2.16]", 403),
        ("https://desk.example.evil.example", 403),
        ("https://127.0.0.1@evil.example", 400),
        ("file:///tmp/x", 400),
    ];
    for (root, status) in cases {
        assert_eq!(
            lab.call(UNIT8, "POST", REGISTRATIONS, registration("c", root)).status,
            status,
            "{root}"
        );
        let members = json!({ "mcServiceIds": [UNIT7], "locationNotificationUri": root, "expTime": at(START_S + 9) });
        assert_eq!(lab.post(DISPATCH, SUBSCRIPTIONS, members).status, status, "{root}");
    }
}

#[test]
fn a_device_behind_nat_registers_any_address_and_is_never_called() {
    let mut lab = Lab::with(|settings| {
        let user =
            Arc::new(User { ids: vec![UNIT7.into()], is_behind_nat: true, ..User::default() });
        let callers = vec![Caller::User(user)];
        settings.secrets = Arc::new(Names { callers, own_domain: "", secrets: AtomicU64::new(0) });
        settings.fetch_history = true;
    });
    assert_eq!(
        lab.call(UNIT7, "POST", REGISTRATIONS, registration("c", "http://192.0.2.1")).status,
        201
    );
    let radio = lab.add_radio(UNIT7, 0..5);
    assert!(lab.radio(radio).requests.is_empty() && lab.home().is_idle());
}

#[test]
fn a_device_may_say_that_it_takes_no_calls() {
    let mut lab = Lab::new();
    let answer =
        lab.call(UNIT7, "POST", REGISTRATIONS, registration("c", "https://no-callbacks.invalid"));
    let request =
        lab.post(DISPATCH, REQUESTS, json!({ "mcServiceIds": [UNIT7], "refresh": true })).location;
    assert_eq!(answer.status, 201);
    assert!(lab.ending(&request).unwrap().contains("cannot be called"));
}

#[test]
fn a_refusal_that_quotes_a_callbacks_secret_reaches_the_requester_without_it() {
    let mut lab = Lab::new();
    let radio = lab.add_radio(UNIT7, []);
    let body = registration(
        &lab.radios[&radio].client,
        &format!("http://127.0.0.1:{radio}/0123456789abcdef"),
    );
    lab.call(UNIT7, "POST", REGISTRATIONS, body);
    lab.radio(radio).refuses = true;
    let request = lab.ask_history(UNIT7, json!({}));
    assert!(lab.ending(&request).unwrap().ends_with("403 Forbidden (not /…/request)"));
}

#[test]
fn an_open_request_ends_when_a_restart_takes_its_permission_away() {
    let mut lab = Lab::new();
    let radio = lab.add_radio(UNIT7, 0..5);
    lab.cut(radio);
    lab.ask_history(UNIT7, json!({}));
    lab.restart_with(HOME, |settings| {
        let demoted = Arc::new(User { ids: vec![DISPATCH.into()], ..User::default() });
        settings.users.add(&demoted).unwrap_err();
    });
    lab.reconnect(radio);
    lab.run(10);
    assert!(lab.inbox.is_empty());
}

#[test]
fn a_bad_request_is_refused_with_the_member_at_fault() {
    let mut lab = Lab::new();
    let history =
        |filter| request_body(json!({ "mcServiceIds": [UNIT7], "requestLocationHistory": filter }));
    let cases = [
        (
            REQUESTS,
            json!({ "mcServiceIds": [UNIT7], "mclocClientID": "c" }),
            "/locationNotificationUri",
        ),
        (REQUESTS, request_body(json!({ "mcServiceIds": [] })), "/mcServiceIds"),
        (
            REQUESTS,
            history(json!({ "numberOfReports": -1 })),
            "/requestLocationHistory/numberOfReports",
        ),
        (
            REQUESTS,
            history(json!({ "startTime": at(2), "endTime": at(1) })),
            "/requestLocationHistory/startTime",
        ),
        (SUBSCRIPTIONS, request_body(json!({ "mcServiceIds": [UNIT7] })), "/expTime"),
        (
            SUBSCRIPTIONS,
            request_body(json!({ "mcServiceIds": [UNIT7], "expTime": at(0) })),
            "/expTime",
        ),
        ("/lms-information/v1/configrequest", json!({}), "/ext/mcServiceId"),
        (
            REPORTS,
            json!({ "locationHistoryData": [{}, { "locTimestamp": "noon" }] }),
            "/locationHistoryData/1/locTimestamp",
        ),
        (REPORTS, json!({ "mcServiceUELabel": "x".repeat(257) }), "/mcServiceUELabel"),
    ];
    for (path, body, member) in cases {
        let answer = lab.call(DISPATCH, "POST", path, body);
        assert_eq!(
            (answer.status, &answer.body["invalidParams"][0]["param"]),
            (400, &json!(member))
        );
    }
}

#[test]
fn a_caller_has_a_bounded_number_of_open_requests() {
    let mut lab = Lab::new();
    let members = json!({ "mcServiceIds": [UNIT7], "expTime": at(START_S + 9) });
    lab.post(DISPATCH, REQUESTS, members.clone());
    let statuses = Vec::from_iter(
        (0..1025).map(|_| lab.post(DISPATCH, SUBSCRIPTIONS, members.clone()).status),
    );
    assert_eq!(statuses[1023..], [201, 429], "a finished request makes room");
    assert_eq!(lab.post(CLERK, SUBSCRIPTIONS, members).status, 201);
}

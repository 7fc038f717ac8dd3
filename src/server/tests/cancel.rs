//! Cancelling through the server.

use super::*;

fn transferring(user: &'static str) -> (Lab, u16, String) {
    let mut lab = Lab::new();
    let radio = lab.add_radio(user, 1..101);
    lab.publish(radio, "tick", report(0, "tick"));
    let request = lab.ask_history(user, json!({}));
    lab.run(3);
    (lab, radio, request)
}

fn cancel(lab: &mut Lab, request: &str, query: &str) -> Value {
    let answer = lab.call(DISPATCH, "DELETE", &format!("{request}{query}"), Value::Null);
    assert_eq!(answer.status, 200, "{}", answer.body);
    answer.body["ext"]["cancelled"].clone()
}

#[test]
fn a_cancel_from_both_stops_the_device_and_the_notifications() {
    for user in [UNIT7, UNIT9] {
        let (mut lab, radio, request) = transferring(user);
        let notified = lab.inbox.len();
        assert_eq!(cancel(&mut lab, &request, ""), "both");
        lab.run(20);
        assert_eq!((lab.inbox.len(), lab.radio(radio).stored.len()), (notified, 70));
        assert_eq!(lab.radio(radio).requests.last().unwrap()["ext"]["cancelHistory"], true);
        assert_eq!(cancel(&mut lab, &request, ""), "both", "cancelling nothing succeeds");
    }
}

#[test]
fn a_cancel_from_the_device_still_delivers_what_the_server_holds() {
    for user in [UNIT7, UNIT9] {
        let (mut lab, radio, request) = transferring(user);
        assert_eq!(cancel(&mut lab, &request, "?from=lmc"), "lmc");
        lab.run(20);
        assert_eq!(lab.history(&request), newest_first([0].into_iter().chain(71..101)));
        assert!(lab.ending(&request).unwrap().contains("cancelled"));
        assert_eq!(lab.radio(radio).stored.len(), 70);
    }
}

#[test]
fn a_cancel_from_the_server_lets_the_device_go_on() {
    for user in [UNIT7, UNIT9] {
        let (mut lab, radio, request) = transferring(user);
        let notified = lab.inbox.len();
        assert_eq!(cancel(&mut lab, &request, "?from=lms"), "lms");
        lab.run(20);
        assert_eq!((lab.inbox.len(), lab.radio(radio).stored.len()), (notified, 0));
    }
}

#[test]
fn a_cancel_leaves_the_device_to_another_request_that_needs_it() {
    let (mut lab, radio, first) = transferring(UNIT7);
    let second = lab.ask_history(UNIT7, json!({}));
    assert_eq!(cancel(&mut lab, &first, "?from=both"), "lms");
    lab.run(20);
    assert_eq!((lab.history(&second), lab.radio(radio).requests.len()), (newest_first(0..101), 1));
}

#[test]
fn a_cancel_that_the_device_did_not_get_is_not_confirmed_but_is_sent_again() {
    let (mut lab, radio, request) = transferring(UNIT7);
    lab.cut(radio);
    assert_eq!(cancel(&mut lab, &request, ""), "lms");
    lab.reconnect(radio);
    assert_eq!(lab.radio(radio).cancels(), 1);
}

#[test]
fn a_cancel_suspends_fetch_history_until_the_next_request_even_across_a_restart() {
    let fetching = |settings: &mut Settings| settings.fetch_history = true;
    let mut lab = Lab::with(fetching);
    let radio = lab.add_radio(UNIT7, 0..100);
    let request = lab.ask_history(UNIT7, json!({}));
    assert_eq!(cancel(&mut lab, &request, ""), "both");
    lab.restart_with(HOME, fetching);
    lab.reconnect(radio);
    lab.run(20);
    assert_eq!(lab.radio(radio).stored.len(), 100);
    lab.ask_history(UNIT7, json!({ "numberOfReports": 1 }));
    lab.reconnect(radio);
    lab.run(20);
    assert_eq!(lab.radio(radio).stored.len(), 0);
}

#[test]
fn a_paced_transfer_that_nobody_waits_for_holds_up_no_other_request() {
    let mut lab = Lab::new();
    let radio = lab.add_radio(UNIT7, 0..100);
    let slow = lab.ask_history(UNIT7, json!({ "minimumIntervalLength": 86_400 }));
    cancel(&mut lab, &slow, "?from=lms");
    lab.ask_history(UNIT7, json!({}));
    assert_eq!(lab.radio(radio).history_requests()[1], &json!({}));
}

#[test]
fn a_cancel_of_an_unknown_kind_is_refused_by_name() {
    let (mut lab, _, request) = transferring(UNIT7);
    let answer = lab.call(DISPATCH, "DELETE", &format!("{request}?from=all"), Value::Null);
    assert_eq!(
        (answer.status, &answer.body["detail"]),
        (400, &json!("from: must be lmc, lms or both"))
    );
}

#[test]
fn a_cancel_that_waited_for_another_request_stops_the_device_once_that_is_served() {
    let (mut lab, radio, first) = transferring(UNIT7);
    let second = lab.ask_history(UNIT7, json!({ "startTime": at(55) }));
    assert_eq!(cancel(&mut lab, &first, ""), "lms");
    lab.run(20);
    assert_eq!((lab.history(&second), lab.ending(&second)), (newest_first(55..101), Some("")));
    assert_eq!((lab.radio(radio).cancels(), lab.radio(radio).stored.len()), (1, 50));
}

#[test]
fn a_cancel_from_the_server_alone_suspends_fetch_history_too() {
    let mut lab = Lab::with(|settings| settings.fetch_history = true);
    let radio = lab.add_radio(UNIT7, 0..100);
    let request = lab.ask_history(UNIT7, json!({}));
    cancel(&mut lab, &request, "?from=lms");
    lab.cut(radio);
    lab.reconnect(radio);
    lab.run(20);
    assert_eq!(lab.radio(radio).stored.len(), 100);
}

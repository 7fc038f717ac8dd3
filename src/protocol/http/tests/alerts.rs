//! An alert waits for nothing, and is tried until it is acknowledged.

use super::*;

const ANY_STATUS: [u16; 13] = [200, 204, 302, 400, 401, 403, 404, 413, 415, 422, 429, 500, 503];

fn has_alert(sent: &Sent) -> bool {
    let names_one = |report: &Value| report["triggerId"][0] == "emergency-alert";
    names_one(&sent.body) || sent.events().iter().any(names_one)
}

/// When each message with an alert in it was sent, in milliseconds.
fn tries(calls: &[Sent]) -> Vec<u128> {
    calls.iter().filter(|sent| has_alert(sent)).map(|sent| sent.at.as_millis()).collect()
}

fn with_retry_after(code: u16, seconds: &str) -> Reply {
    Reply::With(response(code, &[("retry-after", seconds)], &json!({ "error": "no" })))
}

#[test]
fn a_stored_alert_and_all_emergency_positions_pass_a_server_that_refuses_pages() {
    for code in ANY_STATUS {
        let mut harness = Harness::new(every(1));
        harness.tell("link-down");
        harness.tell("emergency-alert");
        harness.drive(5, 10.0);
        harness.script(move |sent| {
            if sent.kind() == "page" { with_retry_after(code, "3600") } else { Reply::Usual }
        });
        harness.tell("link-up");
        assert_eq!(tries(&harness.acknowledged), [5000], "{code}");
        // The alert went alone, and must not be the server's last word.
        let last = &harness.acknowledged.iter().rfind(|sent| sent.kind() == "report").unwrap().body;
        assert_eq!((second_of(last), &last["triggerId"]), (5, &json!(["reconnected"])));
        harness.ask(json!({ "requestLocationHistory": {} }));
        harness.drive(60, 10.0);
        assert_eq!(harness.status().delivered_live, 61, "{code}");
    }
}

#[test]
fn an_alert_goes_at_once_whatever_the_server_said_to_other_calls() {
    for (code, kind) in ANY_STATUS.into_iter().flat_map(|code| {
        ["status", "report", "fetch", "register", "renew"].map(|kind| (code, kind))
    }) {
        let mut harness = Harness::new(every(1));
        harness.tell("link-down");
        harness.drive(3, 0.0);
        harness.script(move |sent| match sent.kind() == kind && !has_alert(sent) {
            true => with_retry_after(code, "3600"),
            false => Reply::Usual,
        });
        if kind == "register" {
            harness.start();
        }
        harness.tell("link-up");
        harness.drive(3, 0.0);
        harness.tell("emergency-alert");
        assert_eq!(tries(&harness.acknowledged), [harness.now.as_millis()], "{code} to {kind}");
    }
}

#[test]
fn an_alert_passes_a_try_that_hangs_and_ends_the_outage() {
    let mut harness = Harness::new(every(1));
    harness.script(|_| Reply::Never);
    harness.drive(100, 0.0);
    harness.script(|_| Reply::Usual);
    harness.tell("emergency-alert");
    assert_eq!(tries(&harness.acknowledged), [100_000]);
    harness.wait(10);
    assert_eq!(harness.status().link, LinkState::OnNetwork);
}

#[test]
fn an_alert_takes_the_open_connection_and_then_new_ones_every_half_second_and_every_four() {
    let mut harness = Harness::new(every(600));
    harness.script(|_| Reply::Never);
    harness.tell("emergency-alert");
    harness.wait(60);
    let expected = (0..4000).step_by(500).chain((4000..=60_000).step_by(4000));
    assert_eq!(tries(&harness.sent), Vec::from_iter(expected));
    let mut sent = harness.sent.iter().filter(|sent| has_alert(sent));
    assert!(!sent.next().unwrap().is_on_new_connection && sent.all(|it| it.is_on_new_connection));
    assert!(harness.status().problems[0].starts_with("an alert has yet to get through"));
}

#[test]
fn a_second_press_is_hedged_while_the_first_is_still_being_tried() {
    let mut harness = Harness::new(every(600));
    harness.script(|_| Reply::Never);
    harness.tell("emergency-group-call");
    harness.wait(21);
    harness.tell("emergency-alert");
    harness.wait(1);
    assert_eq!(tries(&harness.sent), [21_000, 21_500, 22_000]);
}

#[test]
fn a_try_is_hedged_as_soon_as_another_answer_shows_that_a_slow_link_has_recovered() {
    let mut harness = Harness::new(every(4));
    harness.script(|_| Reply::After(s(3)));
    harness.drive(60, 10.0);
    let quick = std::time::Duration::from_millis(200);
    harness.script(move |sent| if has_alert(sent) { Reply::Never } else { Reply::After(quick) });
    harness.drive(1, 10.0);
    harness.tell("emergency-alert");
    harness.wait(1);
    assert_eq!(tries(&harness.sent), [61_000, 61_500, 62_000]);
}

#[test]
fn once_one_alert_is_acknowledged_another_whose_try_hangs_goes_again() {
    let mut harness = Harness::new(every(600));
    harness.script(|_| Reply::Never);
    harness.tell("emergency-alert");
    harness.wait(21);
    harness.script(|_| Reply::Usual);
    harness.tell("emergency-group-call");
    assert_eq!(tries(&harness.acknowledged), [21_000]);
}

#[test]
fn on_a_healthy_link_the_server_gets_one_copy() {
    for round_trip_ms in [20, 200, 499, 900, 2500] {
        let mut harness = Harness::new(every(5));
        harness.script(move |_| Reply::After(std::time::Duration::from_millis(round_trip_ms)));
        harness.drive(30, 0.0);
        harness.tell("emergency-alert");
        harness.wait(30);
        assert_eq!(tries(&harness.sent), [30_000], "{round_trip_ms}");
    }
}

#[test]
fn a_hedge_that_gets_through_makes_the_other_tries_needless_and_costs_no_link() {
    let mut harness = Harness::new(every(600));
    harness.script(|sent| if sent.at < s(1) { Reply::Never } else { Reply::Usual });
    harness.tell("emergency-alert");
    assert_eq!(harness.wanted_calls(), [true]);
    harness.wait(1);
    assert_eq!(harness.wanted_calls(), [false, false]);
    harness.wait(30);
    assert_eq!(tries(&harness.sent), [0, 500, 1000]);
    assert_eq!((harness.status().link, harness.all("status").len()), (LinkState::OnNetwork, 0));
}

#[test]
fn an_alert_whose_connection_has_closed_goes_again_at_once_on_a_new_one() {
    let mut harness = Harness::new(every(600));
    harness.script(|sent| if sent.is_on_new_connection { Reply::Usual } else { Reply::Closed });
    harness.tell("emergency-alert");
    assert_eq!((tries(&harness.sent), tries(&harness.acknowledged)), (vec![0, 0], vec![0]));
}

#[test]
fn tries_that_are_answered_use_the_same_connection_again() {
    let mut harness = Harness::new(every(600));
    harness.script(|_| status(401));
    harness.tell("emergency-alert");
    harness.wait(100);
    assert!(tries(&harness.sent).len() > 25);
    assert!(harness.sent.iter().all(|sent| !sent.is_on_new_connection));
}

#[test]
fn an_acknowledged_alert_ends_every_pause_that_the_server_has_asked_for() {
    let mut harness = Harness::new(every(1));
    harness.script(|_| with_retry_after(503, "3600"));
    harness.drive(10, 0.0);
    harness.script(|_| Reply::Usual);
    harness.drive(10, 0.0);
    assert_eq!(harness.status().link, LinkState::OffNetwork);
    harness.tell("emergency-alert");
    harness.drive(10, 0.0);
    assert_eq!(harness.status().delivered_live, 11);

    for kind in ["status", "fetch", "renew", "page"] {
        let mut harness = Harness::with_backlog(3, |_| {});
        harness.script(move |sent| match sent.kind() == kind {
            true => with_retry_after(503, "3600"),
            false => Reply::Usual,
        });
        harness.tell("link-down");
        harness.tell("link-up");
        harness.ask(json!({ "requestLocationHistory": {} }));
        harness.script(|_| Reply::Usual);
        harness.wait(60);
        assert_eq!(harness.status().problems.len(), 1, "{kind}");
        harness.tell("emergency-alert");
        assert_eq!(harness.status().problems, [""; 0], "{kind}");
    }
}

#[test]
fn a_refused_alert_is_never_set_aside_and_is_tried_across_restarts_until_it_is_taken() {
    for code in ANY_STATUS {
        let mut harness = Harness::with_backlog(20, |_| {});
        harness.script(move |sent| if has_alert(sent) { status(code) } else { Reply::Usual });
        harness.tell("emergency-alert");
        harness.power_cut();
        harness.ask(json!({ "requestLocationHistory": {} }));
        harness.wait(100);
        let (status, tries) = (harness.status(), tries(&harness.sent));
        assert!(tries.windows(2).all(|pair| pair[1] - pair[0] <= 4000), "{code}: {tries:?}");
        assert_eq!((status.link, status.set_aside), (LinkState::OnNetwork, 0), "{code}");
        assert!(status.problems[0].contains(&code.to_string()), "{:?}", status.problems);
        harness.script(|_| Reply::Usual);
        harness.wait(4);
        assert!(harness.acknowledged.iter().any(has_alert), "{code}");
        harness.wait(30);
        assert_eq!((harness.status().stored, harness.status().problems), (0, vec![]), "{code}");
    }
}

#[test]
fn a_retry_after_to_the_alert_holds_for_ten_seconds_at_most() {
    for (asked, waited) in [("7", 7000), ("3600", 10_000)] {
        let mut harness = Harness::new(every(600));
        harness.script(move |_| with_retry_after(503, asked));
        harness.tell("emergency-alert");
        harness.wait(20);
        assert_eq!(tries(&harness.sent), [0, waited, 2 * waited]);
    }
}

#[test]
fn an_alert_is_stored_and_tried_again_even_without_history_reporting() {
    let mut harness = Harness::new(json!({ "triggeringCriteria": {}, "historyReporting": false }));
    harness.script(|_| status(500));
    harness.tell("emergency-alert");
    harness.script(|_| Reply::Usual);
    harness.power_cut();
    assert_eq!((tries(&harness.acknowledged).len(), harness.status().discarded), (1, 0));
}

#[test]
fn one_alert_that_the_server_rejects_holds_back_no_other() {
    let mut harness = Harness::new(every(600));
    harness.tell("link-down");
    harness.tell("emergency-group-call");
    harness.tell("emergency-alert");
    harness.tell("imminent-peril-call");
    harness.script(|sent| if has_alert(sent) { status(400) } else { Reply::Usual });
    harness.tell("link-up");
    assert_eq!((harness.status().delivered_live, harness.status().stored), (2, 1));
}

#[test]
fn on_a_slow_link_tries_are_spaced_by_its_round_trip() {
    let mut harness = Harness::new(every(600));
    harness.script(|sent| if has_alert(sent) { Reply::Never } else { Reply::After(s(6)) });
    harness.tell("link-down");
    harness.tell("link-up");
    harness.wait(30);
    harness.tell("emergency-alert");
    harness.wait(30);
    assert_eq!(tries(&harness.sent), [30_000, 42_000, 54_000]);
}

#[test]
fn a_late_alert_at_a_start_is_followed_by_the_position_once_there_is_one() {
    let mut harness = Harness::new(json!({ "triggeringCriteria": {} }));
    harness.fix(0.0, 0.0);
    harness.tell("link-down");
    harness.tell("emergency-alert");
    harness.wait(60);
    harness.start();
    assert_eq!(tries(&harness.acknowledged), [60_000]);
    harness.step_to(500.0, 0.0);
    assert_eq!(second_of(harness.last("report")), 61);
}

#[test]
fn with_reporting_cancelled_an_alert_is_stored_and_listed_until_reporting_resumes() {
    let mut harness = Harness::new(json!({}));
    harness.tell("emergency-alert");
    harness.power_cut();
    harness.wait(60);
    let status = harness.status();
    assert_eq!((tries(&harness.sent), status.stored), (vec![], 1));
    assert_eq!(
        status.problems,
        ["an alert is stored and not sent, because the server has cancelled reporting"]
    );
    harness.push(every(600));
    assert_eq!((tries(&harness.acknowledged).len(), harness.status().problems), (1, vec![]));
}

#[test]
fn the_position_follows_a_late_alert_even_while_the_status_hangs() {
    let mut harness = Harness::new(json!({ "triggeringCriteria": {} }));
    harness.tell("link-down");
    harness.tell("emergency-alert");
    harness.drive(5, 10.0);
    harness.script(|sent| match sent.kind() {
        "status" => Reply::Never,
        "page" => status(500),
        _ => Reply::Usual,
    });
    harness.tell("link-up");
    harness.wait(1);
    assert_eq!(harness.reports(), ["5:emergency-alert", "5:reconnected"]);
}

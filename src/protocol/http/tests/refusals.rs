//! A server that answers is not a lost network, and a slow link still shows where the device is.

use super::*;

type Answer = Box<dyn Fn() -> Reply>;

fn wrong_answers() -> Vec<(String, Answer)> {
    let codes = [302, 400, 401, 403, 409, 413, 422, 429, 500, 503];
    let refusal = |code| Reply::With(response(code, &[("retry-after", "3600")], &json!({})));
    let mut answers: Vec<(String, Answer)> = vec![("closed".into(), Box::new(|| Reply::Closed))];
    answers.extend(codes.map(|code| (code.to_string(), Box::new(move || refusal(code)) as Answer)));
    answers
}

#[test]
fn a_refused_status_page_fetch_or_registration_is_a_problem_and_costs_no_live_report() {
    let problems = [
        ("status", "the status cannot be sent"),
        ("page", "history cannot be sent"),
        ("fetch", "the configuration cannot be fetched"),
        ("register", "the agent cannot register"),
    ];
    for (kind, problem) in problems {
        for (cause, answer) in wrong_answers() {
            let mut configuration = every(1);
            configuration["ext"] = json!({ "historyUpload": "AUTOMATIC" });
            let mut harness = Harness::new(configuration);
            harness.tell("link-down");
            harness.drive(5, 0.0);
            harness.script(move |sent| if sent.kind() == kind { answer() } else { Reply::Usual });
            harness.restart_with(|_| {});
            harness.drive(3, 0.0);
            let before = harness.status().delivered_live;
            harness.drive(70, 0.0);
            let status = harness.status();
            assert_eq!(status.delivered_live - before, 70, "{cause} to {kind}");
            let [listed] = &status.problems[..] else {
                panic!("{cause} to {kind}: {:?}", status.problems)
            };
            assert!(listed.starts_with(problem) && listed.contains(&cause), "{listed}");
            assert!(
                harness.all(kind).len() < 30,
                "{cause} to {kind} is repeated without a backoff"
            );
            harness.script(|_| Reply::Usual);
            harness.configuration["triggeringCriteria"] = json!({});
            harness.push(harness.configuration.clone());
            harness.wait(3600);
            assert_eq!(
                (harness.status().stored, harness.status().problems),
                (0, vec![]),
                "{cause} to {kind}"
            );
        }
    }
}

#[test]
fn a_refused_renewal_is_retried_alone() {
    for code in [401, 429, 500, 503] {
        let mut harness = Harness::new(every(10));
        harness
            .script(move |sent| if sent.kind() == "renew" { status(code) } else { Reply::Usual });
        harness.fix(0.0, 0.0);
        harness.wait(1900);
        let renewals = Vec::from_iter(harness.all("renew").iter().map(|sent| sent.at.as_secs()));
        assert_eq!(renewals, [1800, 1801, 1803, 1807, 1815, 1831, 1861, 1891]);
        assert_eq!((harness.status().delivered_live, harness.all("status").len()), (191, 0));
    }
}

#[test]
fn when_the_status_is_refused_the_location_alone_is_the_return() {
    let mut harness = Harness::with_backlog(3, |_| {});
    harness.script(|sent| if sent.kind() == "status" { status(400) } else { Reply::Usual });
    harness.tell("link-down");
    harness.tell("link-up");
    assert_eq!(harness.kinds(), ["status", "report", "fetch", "renew"]);
    assert_eq!(
        (second_of(harness.last("report")), harness.status().link),
        (3, LinkState::OnNetwork)
    );
}

#[test]
fn a_fetch_that_is_never_answered_costs_the_link_once() {
    let mut harness = Harness::new(every(60));
    harness.script(|sent| if sent.kind() == "fetch" { Reply::Never } else { Reply::Usual });
    harness.tell("link-down");
    harness.tell("link-up");
    harness.wait(600);
    assert_eq!((harness.all("status").len(), harness.status().delivered_live), (2, 10));
    // The location that tests the link still finds out when it is really lost.
    harness.push(json!({ "triggeringCriteria": {} }));
    harness.script(|_| Reply::Never);
    harness.wait(60);
    assert_eq!(harness.status().link, LinkState::OffNetwork);
}

#[test]
fn retry_after_counts_only_with_429_and_503() {
    for code in [302, 401, 500] {
        let mut harness = Harness::new(every(1));
        harness
            .script(move |_| Reply::With(response(code, &[("retry-after", "3600")], &json!({}))));
        harness.drive(1, 0.0);
        harness.script(|_| Reply::Usual);
        harness.drive(1, 0.0);
        assert_eq!(harness.status().link, LinkState::OnNetwork, "{code}");
    }
}

#[test]
fn one_rejected_live_report_becomes_history_and_is_announced() {
    for code in [400, 413, 422] {
        let mut harness = Harness::new(every(1));
        harness.script(move |sent| if sent.at == s(3) { status(code) } else { Reply::Usual });
        harness.drive(3, 0.0);
        assert!(harness.status().problems[0].contains(&code.to_string()));
        harness.drive(7, 0.0);
        assert_eq!((harness.status().delivered_live, harness.status().problems), (9, vec![]));
        assert_eq!(harness.last("status")["locationHistoryStatus"]["storedReports"], 1);
    }
}

#[test]
fn a_call_on_a_connection_that_has_closed_is_repeated_at_once_on_a_new_one() {
    let mut harness = Harness::with_backlog(30, |settings| settings.max_page_reports = 10);
    harness.script(|sent| if sent.is_on_new_connection { Reply::Usual } else { Reply::Closed });
    harness.configuration = every(5);
    harness.tell("link-down");
    harness.tell("link-up");
    harness.ask(json!({ "requestLocationHistory": {} }));
    harness.drive(100, 0.0);
    let status = harness.status();
    assert_eq!(
        (status.delivered_live, status.delivered_history, status.problems),
        (20, 30, vec![])
    );
}

#[test]
fn a_live_report_is_sent_within_two_seconds_or_becomes_history() {
    for round_trip_ms in [1400, 1999, 2500, 9000] {
        let mut harness = Harness::new(every(1));
        harness.script(move |_| Reply::After(std::time::Duration::from_millis(round_trip_ms)));
        harness.tell("link-down");
        harness.tell("link-up");
        harness.drive(300, 1.0);
        let ages = harness.all("report").into_iter().map(|sent| sent.at - s(second_of(&sent.body)));
        assert!(ages.max() <= Some(s(2)), "{round_trip_ms}");
        let status = harness.status();
        assert!(status.delivered_live >= 280_000 / round_trip_ms, "{round_trip_ms}: {status:?}");
        assert_eq!(status.delivered_live + status.unacknowledged + status.stored, 300);
    }
}

#[test]
fn after_two_seconds_the_newest_report_overtakes_one_that_hangs() {
    let mut harness = Harness::new(every(1));
    harness.script(|sent| if sent.at == s(1) { Reply::Never } else { Reply::Usual });
    harness.drive(4, 0.0);
    assert_eq!(
        (harness.reports(), second_of(harness.last("report"))),
        (vec!["1:p".into(), "4:p".into()], 4)
    );
    harness.drive(20, 0.0);
    assert_eq!((harness.all("renew").len(), harness.status().link), (0, LinkState::OnNetwork));
}

#[test]
fn an_empty_page_that_passes_sets_nothing_aside() {
    for backlog in [1, 2, 30] {
        let mut harness = Harness::with_backlog(backlog, |_| {});
        harness.script(|sent| if sent.events().is_empty() { Reply::Usual } else { status(400) });
        harness.ask(json!({ "requestLocationHistory": {} }));
        harness.wait(3000);
        assert_eq!((harness.status().stored, harness.status().set_aside), (backlog, 0));
    }
}

#[test]
fn what_is_set_aside_is_a_problem_and_is_offered_again_after_an_hour() {
    let mut harness = Harness::with_backlog(9, |_| {});
    let has_fifth = |sent: &Sent| sent.events().iter().any(|event| second_of(event) == 5);
    harness.script(move |sent| if has_fifth(sent) { status(422) } else { Reply::Usual });
    harness.ask(json!({ "requestLocationHistory": {} }));
    harness.wait(3599);
    assert!(harness.status().problems[0].contains("set aside"));
    harness.script(|_| Reply::Usual);
    harness.wait(1);
    assert_eq!(harness.last("status")["locationHistoryStatus"]["storedReports"], 1);
    harness.ask(json!({ "requestLocationHistory": {} }));
    assert_eq!((harness.handed_over().last(), harness.status().problems), (Some(&5), vec![]));
}

#[test]
fn a_server_that_keeps_refusing_the_device_gets_a_call_every_half_minute_and_then_every_five() {
    for code in [401, 403, 404, 500, 503] {
        let mut harness = Harness::new(every(10));
        harness.script(move |_| status(code));
        let mut calls_in = |seconds| {
            harness.sent.clear();
            harness.wait(seconds);
            harness.sent.len()
        };
        let [_, early, _, late] = [90, 300, 6000, 6000].map(&mut calls_in);
        assert!((7..=10).contains(&early) && (15..=20).contains(&late), "{code}: {early}, {late}");
        harness.script(|_| Reply::Usual);
        harness.wait(375);
        assert_eq!(harness.status().link, LinkState::OnNetwork, "{code}");
    }
}

#[test]
fn news_of_the_network_ends_the_long_wait_after_refusals() {
    for event in ["link-up", "emergency-alert"] {
        let mut harness = Harness::new(every(10));
        harness.script(|_| status(401));
        harness.wait(7200);
        harness.script(|_| Reply::Usual);
        harness.tell(event);
        assert_eq!(harness.status().link, LinkState::OnNetwork, "{event}");
    }
}

#[test]
fn a_call_that_is_refused_for_hours_while_reports_flow_is_made_every_five_minutes() {
    let mut harness = Harness::new(every(60));
    harness.script(|sent| if sent.kind() == "fetch" { status(403) } else { Reply::Usual });
    harness.tell("link-down");
    harness.tell("link-up");
    harness.wait(6500);
    harness.sent.clear();
    harness.wait(6000);
    assert_eq!(harness.all("fetch").len(), 20);
}

#[test]
fn a_page_that_a_firewall_refuses_for_its_size_is_made_smaller_whatever_the_status() {
    for code in [400, 401, 403, 404, 406, 413, 414, 418, 429, 431] {
        let mut harness = Harness::with_backlog(400, |_| {});
        harness.script(move |sent| match sent.body.to_string().len() > 8192 {
            true => status(code),
            false => Reply::Usual,
        });
        harness.ask(json!({ "requestLocationHistory": {} }));
        harness.wait(30);
        let status = harness.status();
        assert_eq!((status.delivered_history, status.set_aside), (400, 0), "{code}");
    }
}

#[test]
fn pages_that_were_refused_for_another_reason_grow_again() {
    let mut harness = Harness::with_backlog(3000, |_| {});
    harness.script(|sent| if sent.kind() == "page" { status(403) } else { Reply::Usual });
    harness.ask(json!({ "requestLocationHistory": {} }));
    harness.wait(10);
    harness.script(|_| Reply::Usual);
    harness.wait(30);
    let sizes = Vec::from_iter(harness.acknowledged.iter().map(|it| it.events().len()));
    assert!(sizes.contains(&6) && sizes.contains(&96), "{sizes:?}");
    assert_eq!(harness.status().stored, 0);
}

//! A device without callbacks.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;

use serde_json::{Value, json};

use super::harness::*;
use crate::agent::LinkState;
use crate::protocol::http::Settings;

fn no_callbacks(settings: &mut Settings) {
    settings.callback_root = Settings::NO_CALLBACKS.parse().unwrap();
}

fn query(sent: &Sent, name: &str) -> Option<String> {
    let url = url::Url::parse(&sent.path).unwrap();
    url.query_pairs().find(|(key, _)| key == name).map(|(_, value)| value.into_owned())
}

fn wait_of(sent: &Sent) -> u64 {
    query(sent, "wait").map_or(55, |wait| wait.parse().unwrap())
}

fn held(sent: &Sent) -> Reply {
    Reply::After(s(wait_of(sent)))
}

fn call(name: &str, callback: &str, body: &Value) -> Reply {
    Reply::With(response(200, &[("poll-call", name), ("poll-callback", callback)], body))
}

/// With a server that offers a poll, and answers each as `polled` says.
fn start_with(
    adjust: fn(&mut Settings),
    mut polled: impl FnMut(&Sent) -> Reply + 'static,
) -> Harness {
    let mut harness = Harness::unstarted(every(10), adjust);
    harness.script(move |sent| {
        let mut granted = sent.body.clone();
        match sent.kind() {
            "poll" => polled(sent),
            kind @ ("register" | "renew") => {
                granted["ext"] = json!({ "pollId": "p1" });
                let code = if kind == "renew" { 200 } else { 201 };
                Reply::With(response(code, &[("location", "registrations/1")], &granted))
            }
            _ => Reply::Usual,
        }
    });
    harness.power_cut();
    harness.fix(0.0, 0.0);
    harness
}

fn start(polled: impl FnMut(&Sent) -> Reply + 'static) -> Harness {
    start_with(no_callbacks, polled)
}

/// Gives these answers to the first polls, and holds the rest.
fn start_answering(replies: impl IntoIterator<Item = Reply>) -> Harness {
    let mut replies = VecDeque::from_iter(replies);
    start(move |sent| replies.pop_front().unwrap_or_else(|| held(sent)))
}

fn polls(harness: &Harness) -> Vec<(u64, u64)> {
    harness.all("poll").iter().map(|sent| (sent.at.as_secs(), wait_of(sent))).collect()
}

fn on_demand(harness: &Harness) -> usize {
    harness.reports().iter().filter(|report| report.contains("on-demand")).count()
}

#[test]
fn an_idle_device_holds_one_poll_at_a_time_and_fetches_once() {
    let mut harness = start(held);
    harness.wait(900);
    assert_eq!(polls(&harness), Vec::from_iter((0..=900).step_by(55).map(|at| (at, 55))));
    assert_eq!(
        harness.all("poll")[1].path,
        "http://lms.example/root/lms-reporting/v1/polls/p1?n=2"
    );
    assert_eq!((harness.all("fetch").len(), harness.status().problems), (1, vec![]));
    assert!(harness.last("register").get("ext").is_none());
}

#[test]
fn a_device_with_callbacks_does_not_poll() {
    let mut harness = start_with(|_| {}, held);
    harness.wait(900);
    assert_eq!(
        (polls(&harness), harness.all("fetch").len(), harness.status().problems),
        (vec![], 1, vec![])
    );
}

#[test]
fn with_no_poll_the_configuration_is_fetched_every_five_minutes_and_the_status_says_why() {
    let without_extensions = |settings: &mut Settings| {
        no_callbacks(settings);
        settings.extensions = false;
    };
    for (mut harness, cause) in [
        (Harness::with(every(10), no_callbacks), "the server offers no poll"),
        (start_with(without_extensions, held), "server.extensions = false"),
    ] {
        harness.configuration = json!({ "triggeringCriteria": periodic("new", 60) });
        harness.wait(900);
        let fetches = Vec::from_iter(harness.all("fetch").iter().map(|sent| sent.at.as_secs()));
        let status = harness.status();
        assert_eq!(
            (fetches, polls(&harness), status.criteria),
            (vec![0, 300, 600, 900], vec![], vec!["new".into()])
        );
        assert!(
            status.problems[0].contains("cannot be asked for history")
                && status.problems[0].contains(cause)
        );
    }
}

#[test]
fn a_configuration_and_a_request_come_down_the_poll_and_their_answers_go_up_the_next() {
    let mut harness = start_answering([
        call("a", "configuration", &json!({ "triggeringCriteria": periodic("new", 60) })),
        call("b", "request", &json!({ "requestId": "r", "requestHistoryStatus": true })),
        call("c", "request", &json!({ "requestedMcServiceId": "sip:other@example.org" })),
        call("d", "request", &json!({ "requestLocationHistory": 7 })),
    ]);
    harness.wait(10);
    let sent = harness.all("poll");
    let answers =
        sent.iter().filter_map(|sent| Some(query(sent, "call")? + &query(sent, "status")?));
    assert_eq!(Vec::from_iter(answers), ["a204", "b200", "c403", "d400"]);
    assert_eq!((&sent[2].body["reportId"], sent[5].method.as_str()), (&json!("r"), "GET"));
    assert_eq!(harness.status().criteria, ["new"]);
}

#[test]
fn a_call_that_comes_again_is_acted_on_once_and_its_answer_is_sent_until_it_is_taken() {
    let locate = || call("a", "request", &json!({}));
    let mut harness =
        start_answering([locate(), Reply::Never, status(502), locate(), status(204), locate()]);
    harness.wait(120);
    let answers =
        Vec::from_iter(harness.all("poll").into_iter().filter(|sent| sent.method == "POST"));
    assert!(answers.len() == 5 && answers.iter().all(|sent| sent.body == answers[0].body));
    assert_eq!(on_demand(&harness), 1);
}

#[test]
fn an_answer_that_a_proxy_refuses_does_not_block_the_poll() {
    let mut harness = start_answering([call("a", "request", &json!({})), status(413)]);
    harness.wait(10);
    let sent = harness.all("poll");
    assert_eq!((query(sent[2], "status").unwrap(), &sent[2].body), ("413".into(), &Value::Null));
    assert_eq!(wait_of(sent[3]), 55);
}

#[test]
fn a_poll_dropped_in_silence_is_replaced_and_held_for_less_until_the_nat_allows_more() {
    let idle_limit = Rc::new(RefCell::new(20));
    let limit = idle_limit.clone();
    let mut harness =
        start(move |sent| if wait_of(sent) > *limit.borrow() { Reply::Never } else { held(sent) });
    harness.wait(120);
    assert_eq!(polls(&harness), [(0, 55), (65, 0), (65, 27), (102, 0), (102, 13), (115, 13)]);
    assert_eq!((harness.status().link, harness.status().problems), (LinkState::OnNetwork, vec![]));
    idle_limit.replace(300);
    harness.wait(2 * 3600);
    assert_eq!(polls(&harness).last().unwrap().1, 55);
}

#[test]
fn a_failing_poll_neither_spins_nor_takes_the_agent_off_network() {
    let raw = |body: &str| {
        let Reply::With(mut response) = call("a", "request", &Value::Null) else { unreachable!() };
        *response.body_mut() = body.into();
        Reply::With(response)
    };
    type Fault = Box<dyn Fn() -> Reply>;
    let faults: [(Fault, &str); 9] = [
        (Box::new(|| Reply::Refused), "Connection refused"),
        (Box::new(|| Reply::Never), "no answer in time"),
        (Box::new(|| status(500)), "500"),
        (Box::new(|| status(401)), "401"),
        (Box::new(|| status(404)), "404"),
        (Box::new(|| status(200)), "Poll-Call"),
        (Box::new(|| call("a b", "request", &json!({}))), "Poll-Call"),
        (Box::new(|| call("a", "reboot", &json!({}))), "Poll-Callback"),
        (Box::new(move || raw("{\"requestId")), "cannot be read"),
    ];
    for (fault, cause) in faults {
        let mut harness = start(move |_| fault());
        harness.wait(600);
        let status = harness.status();
        assert!(
            status.problems.len() == 1 && status.problems[0].contains(cause),
            "{:?}",
            status.problems
        );
        assert_eq!(
            (status.link, status.stored, harness.reports().len()),
            (LinkState::OnNetwork, 0, 61)
        );
        assert!(polls(&harness).len() < 45 && harness.all("fetch").len() == 3, "{cause}");
        assert_eq!(harness.all("renew").len(), usize::from(cause == "404"));
    }
}

#[test]
fn a_server_that_holds_no_poll_or_repeats_itself_is_polled_ever_more_rarely() {
    let answers: [fn(&Sent) -> Reply; 3] = [
        |_| status(204),
        |_| call("a", "request", &json!({})),
        |sent| if wait_of(sent) == 0 { status(204) } else { Reply::Refused },
    ];
    for answer in answers {
        let mut harness = start(answer);
        harness.wait(600);
        assert!(polls(&harness).len() < 90 && on_demand(&harness) <= 1, "{:?}", polls(&harness));
    }
}

#[test]
fn retry_after_holds_the_poll_alone() {
    let mut harness =
        start_answering([Reply::With(response(503, &[("retry-after", "100")], &json!({})))]);
    harness.wait(100);
    assert_eq!((polls(&harness), harness.reports().len()), (vec![(0, 55), (100, 0)], 11));
}

#[test]
fn a_return_to_the_network_a_new_address_and_a_wake_each_replace_the_poll_at_once() {
    let mut harness = start(held);
    harness.wait(5);
    harness.tell("link-down");
    harness.wait(5);
    harness.tell("link-up");
    harness.wait(5);
    harness.agent().handle_new_address(Settings::NO_CALLBACKS.parse().unwrap());
    harness.wait(60);
    let now = harness.clock();
    harness.agent().handle_wake(now);
    harness.wait(1);
    assert_eq!(polls(&harness), [(0, 55), (10, 55), (15, 55), (70, 55), (75, 55)]);
}

#[test]
fn an_offer_cannot_lead_the_poll_elsewhere() {
    for id in [json!("../../x"), json!("https://other.example/"), json!(""), json!(7)] {
        let mut harness = Harness::unstarted(every(10), no_callbacks);
        harness.script(move |sent| match sent.kind() {
            "register" => Reply::With(response(201, &[], &json!({ "ext": { "pollId": id } }))),
            _ => Reply::Usual,
        });
        harness.power_cut();
        assert_eq!(harness.kinds(), ["register", "fetch"]);
    }
}

#[test]
fn only_a_renewal_that_is_answered_with_a_registration_withdraws_the_offer() {
    let mut harness = start(held);
    harness.script(|sent| match sent.kind() {
        "renew" if sent.at < s(2000) => status(200),
        "poll" => held(sent),
        _ => Reply::Usual,
    });
    harness.wait(2000);
    assert_eq!((harness.all("renew").len(), harness.status().problems), (1, vec![]));
    harness.wait(2000);
    assert!(harness.status().problems[0].contains("offers no poll"));
}

#[test]
fn in_http_2_a_report_that_gets_no_answer_has_the_poll_replaced() {
    for (version, polls) in [(http::Version::HTTP_11, 0), (http::Version::HTTP_2, 1)] {
        let mut harness = start(held);
        harness.push(every(3));
        let mut reports = 0;
        harness.script(move |sent| {
            reports += u8::from(sent.kind() == "report");
            let mut answer = response(201, &[], &json!({}));
            *answer.version_mut() = version;
            match sent.kind() {
                "poll" => held(sent),
                _ if reports == 2 => Reply::Never,
                _ => Reply::With(answer),
            }
        });
        harness.sent.clear();
        harness.drive(30, 20.0);
        assert_eq!(harness.status().link, LinkState::OnNetwork);
        assert_eq!(harness.all("poll").len(), polls, "{version:?}");
    }
}

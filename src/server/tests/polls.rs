//! The long poll, for devices and for requesters.

use super::device::registration;
use super::*;

const REGISTRATIONS: &str = "/lms-reporting/v1/registrations";
const POLLING: &str = "https://no-callbacks.invalid/poll";

fn s(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

impl Lab {
    /// Registers `UNIT7` to poll, and gives the poll's path.
    pub(super) fn register_to_poll(&mut self) -> String {
        let answer = self.call(UNIT7, "POST", REGISTRATIONS, registration("client10", POLLING));
        format!("/lms-reporting/v1/polls/{}", answer.body["ext"]["pollId"].as_str().unwrap())
    }

    pub(super) fn poll(&mut self, who: &str, uri: String, body: Option<Value>) -> Ticket {
        let request = http::Request::builder()
            .method(if body.is_some() { "POST" } else { "GET" })
            .uri(uri)
            .header("authorization", format!("Bearer {who}"))
            .body(body.map(|body| body.to_string().into()).unwrap_or_default());
        let now = self.now;
        let ticket = self.home().take_request(now, Ipv4Addr::LOCALHOST.into(), &request.unwrap());
        self.home().commit(now);
        self.polls.insert(ticket, None);
        self.pump();
        ticket
    }

    fn status_of(&self, poll: Ticket) -> Option<u16> {
        self.polls[&poll].as_ref().map(|response| response.status().as_u16())
    }

    /// The name of the call that a poll has brought, its callback, and its body.
    pub(super) fn call_in(&self, poll: Ticket) -> (String, String, Value) {
        let response = self.polls[&poll].as_ref().expect("the poll is still held");
        let header = |name| response.headers()[name].to_str().unwrap().to_owned();
        (
            header("poll-call"),
            header("poll-callback"),
            serde_json::from_slice(response.body()).unwrap(),
        )
    }

    fn body_of(&self, poll: Ticket) -> Value {
        serde_json::from_slice(self.polls[&poll].as_ref().unwrap().body()).unwrap()
    }

    pub(super) fn ask_refresh(&mut self) -> String {
        self.post(DISPATCH, REQUESTS, json!({ "mcServiceIds": [UNIT7], "refresh": true })).location
    }
}

#[test]
fn an_idle_poll_is_held_for_less_than_a_proxy_waits_and_writes_nothing() {
    let mut lab = Lab::new();
    let path = lab.register_to_poll();
    let file = lab.folder.path().join(HOME.to_string());
    let before = std::fs::read(&file).unwrap();
    lab.pass(s(1));
    let poll = lab.poll(UNIT7, format!("{path}?n=1&wait=600"), None);
    lab.pass(s(54));
    assert_eq!(lab.status_of(poll), None);
    lab.pass(s(1));
    assert_eq!(lab.status_of(poll), Some(204));
    assert!(std::fs::read(&file).unwrap() == before && lab.home().is_idle());
}

#[test]
fn a_call_lost_with_a_dead_poll_is_delivered_again_under_its_name() {
    let mut lab = Lab::new();
    let path = lab.register_to_poll();
    let dead = lab.poll(UNIT7, format!("{path}?n=1"), None);
    let request = lab.ask_refresh();
    (0..65).for_each(|_| lab.pass(s(1)));
    let next = lab.poll(UNIT7, format!("{path}?n=2&wait=0"), None);
    let (name, callback, _) = lab.call_in(next);
    assert_eq!((lab.call_in(dead), &*callback), (lab.call_in(next), "request"));

    let uri = format!("{path}?n=3&call={name}&status=200");
    let answering = lab.poll(UNIT7, uri, Some(report(START_S, "on-demand")));
    assert_eq!((lab.ending(&request), lab.status_of(answering)), (Some(""), None));
}

#[test]
fn a_late_answer_counts_and_the_device_is_not_asked_twice() {
    let mut lab = Lab::new();
    let path = lab.register_to_poll();
    let request = lab.ask_refresh();
    let poll = lab.poll(UNIT7, format!("{path}?n=1"), None);
    (0..300).for_each(|_| lab.pass(s(1)));
    let uri = format!("{path}?n=9&wait=0&call={}&status=200", lab.call_in(poll).0);
    let answering = lab.poll(UNIT7, uri, Some(report(START_S, "on-demand")));
    assert_eq!((lab.ending(&request), lab.status_of(answering)), (Some(""), Some(204)));
}

#[test]
fn a_request_that_was_cancelled_while_the_device_was_away_is_not_delivered() {
    let mut lab = Lab::new();
    let path = lab.register_to_poll();
    let request = lab.ask_history(UNIT7, json!({}));
    (0..100).for_each(|_| lab.pass(s(1)));
    let devices = lab.call(DISPATCH, "GET", "/console/devices", Value::Null).body;
    assert_eq!(devices["devices"][0]["link"], "out of reach");
    lab.call(DISPATCH, "DELETE", &request, Value::Null);
    let poll = lab.poll(UNIT7, format!("{path}?n=1"), None);
    assert_eq!(lab.call_in(poll).2["ext"]["cancelHistory"], true);
}

#[test]
fn a_poll_that_was_held_up_on_the_way_does_not_replace_a_later_one() {
    let mut lab = Lab::new();
    let path = lab.register_to_poll();
    let [first, third, second] = [1, 3, 2].map(|n| lab.poll(UNIT7, format!("{path}?n={n}"), None));
    lab.ask_refresh();
    assert_eq!([first, second, third].map(|poll| lab.status_of(poll)), [204, 204, 200].map(Some));
}

#[test]
fn a_configuration_comes_down_the_poll_until_it_is_taken_across_a_restart_too() {
    let mut lab = Lab::new();
    let path = lab.register_to_poll();
    let change = json!({ "triggeringCriteria": {}, "ext": { "mcServiceId": UNIT7 } });
    lab.call(DISPATCH, "POST", "/lms-information/v1/configrequest", change);
    lab.restart(HOME);
    let poll = lab.poll(UNIT7, format!("{path}?n=7"), None);
    let (name, callback, body) = lab.call_in(poll);
    assert_eq!((&*callback, &body["configScope"]), ("configuration", &json!("FULL")));
    let next = lab.poll(UNIT7, format!("{path}?n=8&wait=0&call={name}&status=204"), None);
    assert!(lab.status_of(next) == Some(204) && lab.home().is_idle());
}

#[test]
fn only_a_devices_own_token_polls_for_it_or_answers_for_it() {
    let mut lab = Lab::new();
    let path = lab.register_to_poll();
    let request = lab.ask_refresh();
    let poll = lab.poll(UNIT7, format!("{path}?n=1"), None);
    let answer = format!("{path}?n=5&call={}&status=200", lab.call_in(poll).0);
    for (who, status) in [(UNIT8, 403), (DISPATCH, 403), ("abroad.example", 403), ("nobody", 401)] {
        let polling = lab.poll(who, format!("{path}?n=4"), None);
        let answering = lab.poll(who, answer.clone(), Some(report(START_S, "on-demand")));
        assert_eq!([lab.status_of(polling), lab.status_of(answering)], [Some(status); 2], "{who}");
    }
    assert_eq!(lab.ending(&request), None);
    let own = lab.poll(UNIT7, format!("{path}?n=2"), None);
    assert_eq!(lab.call_in(own), lab.call_in(poll));
}

#[test]
fn a_bad_query_is_refused_by_name() {
    let mut lab = Lab::new();
    let path = lab.register_to_poll();
    for (query, name) in
        [("", "n:"), ("n=-1", "n:"), ("n=1&wait=soon", "wait:"), ("n=1&call=a&status=7", "status:")]
    {
        let answer = lab.call(UNIT7, "GET", &format!("{path}?{query}"), Value::Null);
        assert!(
            answer.status == 400 && answer.body["detail"].as_str().unwrap().starts_with(name),
            "{}",
            answer.body
        );
    }
}

#[test]
fn a_poll_is_offered_only_to_a_device_that_says_it_polls_and_ends_with_the_registration() {
    let mut lab = Lab::new();
    for root in ["https://no-callbacks.invalid", "http://127.0.0.1:10"] {
        let answer = lab.call(UNIT8, "POST", REGISTRATIONS, registration("d", root));
        let poll =
            lab.poll(UNIT8, answer.location.replace("registrations", "polls") + "?n=1", None);
        assert_eq!((answer.body.get("ext"), lab.status_of(poll)), (None, Some(404)));
    }
    let path = lab.register_to_poll();
    let held = lab.poll(UNIT7, format!("{path}?n=1"), None);
    lab.call(UNIT7, "DELETE", &path.replace("polls", "registrations"), Value::Null);
    let next = lab.poll(UNIT7, format!("{path}?n=2"), None);
    assert_eq!([held, next].map(|poll| lab.status_of(poll)), [Some(204), Some(404)]);
}

#[test]
fn a_requester_polls_for_each_notification_until_it_acknowledges_it() {
    let mut lab = Lab::new();
    let radio = lab.add_radio(UNIT7, 0..15);
    let members = json!({ "mcServiceIds": [UNIT7], "requestLocationHistory": {}, "locationNotificationUri": POLLING });
    let answer = lab.post(DISPATCH, REQUESTS, members);
    let path =
        format!("/lms-information/v1/polls/{}", answer.body["ext"]["pollId"].as_str().unwrap());
    let [stranger, first, again] =
        [CLERK, DISPATCH, DISPATCH].map(|who| lab.poll(who, format!("{path}?n=0"), None));
    assert_eq!((lab.status_of(stranger), lab.body_of(first)), (Some(403), lab.body_of(again)));

    let second = lab.poll(DISPATCH, format!("{path}?n=1"), None);
    assert_eq!(lab.status_of(second), None);
    lab.send_page(radio);
    lab.send_page(radio);
    assert!(lab.inbox.is_empty());
    lab.inbox = vec![lab.body_of(first), lab.body_of(second)];
    assert_eq!(
        (lab.history(&answer.location), lab.ending(&answer.location)),
        (newest_first(0..15), Some(""))
    );
}

#[test]
fn a_requester_that_cannot_be_called_may_poll_after_all() {
    let mut lab = Lab::new();
    lab.inbox_status = StatusCode::BAD_GATEWAY;
    let request = lab.post(DISPATCH, REQUESTS, json!({ "mcServiceIds": [UNIT7] })).location;
    let poll = lab.poll(DISPATCH, request.replace("requests", "polls") + "?n=0", None);
    assert_eq!(lab.body_of(poll)["ext"]["last"], true);
    lab.inbox_status = StatusCode::NO_CONTENT;
    lab.pass(s(60));
    assert!(lab.inbox.is_empty());
}

//! Which calls share a connection in HTTP/2, and what its failures cost.

use h2::Reason;
use tokio::task::JoinHandle;

use super::Mood::*;
use super::peer::UNANSWERED;
use super::*;
use crate::support::exchange::{CallError, Outcome, Traffic};
use crate::support::net::{Client, HttpVersion, Redirects, Reuse};

struct Rig {
    client: Client,
    peer: Peer,
    poll: JoinHandle<Outcome>,
    _site: Site,
}

impl Rig {
    /// Call 0 has been answered on the first connection, and call 1 is a poll.
    async fn polling(version: HttpVersion, site: Site) -> Self {
        let peer = site.peer(Answers(201));
        site.answer(Answer::Addresses(vec![peer.address]));
        let client = Client::speaking(version, site.transport(), Redirects::Anywhere);
        soon(client.send(call(0))).await.unwrap();
        let poll = start(&client, &peer, poll(1)).await;
        Self { client, peer, poll, _site: site }
    }

    async fn new() -> Self {
        Self::polling(HttpVersion::Negotiated, Site::new().offering_http2(100)).await
    }

    async fn start(&self, call: Call) -> JoinHandle<Outcome> {
        start(&self.client, &self.peer, call).await
    }

    /// Gives the number of the connection on which the call has been answered.
    async fn send(&self, call: Call) -> usize {
        let number = call.id.0;
        assert_eq!(soon(self.client.send(call)).await.unwrap().status(), 201);
        self.connection_of(number)
    }

    /// A first try with no spare, which gets a 503. Gives the number of its connection.
    async fn have_try_refused(&self, number: u64) -> usize {
        let (call, reuse) = (try_of_alert(number, false), Reuse::FirstTry { opens_spare: false });
        self.peer.turn(Answers(503));
        let connection = soon(self.client.connect(&call, reuse)).await.unwrap();
        assert_eq!(soon(self.client.send_on(connection, call, reuse)).await.unwrap().status(), 503);
        self.peer.turn(Answers(201));
        self.connection_of(number)
    }

    fn connection_of(&self, number: u64) -> usize {
        self.peer.calls().iter().rfind(|call| call.0 == number).unwrap().1
    }
}

/// Returns once the peer has the request.
async fn start(client: &Client, peer: &Peer, call: Call) -> JoinHandle<Outcome> {
    let (client, number) = (client.clone(), call.id.0);
    let sending = tokio::spawn(async move { client.send(call).await });
    until(|| peer.calls().iter().any(|call| call.0 == number)).await;
    sending
}

/// A call that the peer never answers, whatever its mood.
fn unanswered(mut call: Call) -> Call {
    call.headers.insert(UNANSWERED, 1.into());
    call
}

fn poll(number: u64) -> Call {
    unanswered(Call { traffic: Traffic::Held, ..call(number) })
}

fn on_new_connection(number: u64) -> Call {
    Call { needs_new_connection: true, ..call(number) }
}

fn page(number: u64) -> Call {
    Call { traffic: Traffic::Bulk, ..call(number) }
}

#[tokio::test]
async fn the_version_is_the_one_that_both_sides_allow() {
    use HttpVersion::{Http1, Http2, Negotiated};
    for (version, is_offered, expected) in [
        (Negotiated, true, "HTTP/2"),
        (Negotiated, false, "HTTP/1.1"),
        (Http1, true, "HTTP/1.1"),
        (Http2, true, "HTTP/2"),
    ] {
        let site = if is_offered { Site::new().offering_http2(100) } else { Site::new() };
        let rig = Rig::polling(version, site).await;
        assert_eq!(rig.send(call(2)).await, if expected == "HTTP/2" { 1 } else { 2 });
        let head = rig.peer.seen().requests[0].1.clone();
        assert!(head.contains(expected) && !head.contains("accept:"), "{head}");
    }
}

#[tokio::test]
async fn reports_and_an_alert_go_beside_the_poll_and_a_page_does_not() {
    let rig = Rig::new().await;
    assert_eq!(rig.send(page(2)).await, 2);
    assert_eq!(rig.send(call(3)).await, 1);
    assert_eq!(rig.send(try_of_alert(4, false)).await, 1);
    until(|| rig.peer.seen().handshakes.len() == 3).await;
    assert_eq!(rig.send(call(5)).await, 1, "reports stay with the poll, and leave the spare");
    assert!(!rig.poll.is_finished());
}

#[tokio::test]
async fn nothing_waits_behind_a_page_or_a_call_that_hangs() {
    let rig = Rig::new().await;
    let _page = rig.start(unanswered(page(2))).await;
    let _report = rig.start(unanswered(call(3))).await;
    let _next_poll = rig.start(poll(4)).await;
    assert_eq!(rig.send(call(5)).await, 3);
    assert_eq!(rig.peer.calls()[2..5], [(2, 2), (3, 1), (4, 1)]);
}

#[tokio::test]
async fn each_try_has_a_connection_of_its_own_though_the_first_still_shows_life() {
    let rig = Rig::new().await;
    let _first = rig.start(unanswered(try_of_alert(2, false))).await;
    let _second = rig.start(unanswered(try_of_alert(3, true))).await;
    let answered_poll = rig.send(Call { traffic: Traffic::Held, ..call(4) }).await;
    assert!(answered_poll <= 2);
    assert_eq!(rig.send(try_of_alert(5, true)).await, 3);
    assert_eq!([2, 3].map(|number| rig.connection_of(number)), [1, 2]);
}

#[tokio::test]
async fn a_connection_that_has_died_in_silence_gets_no_further_call_and_closes_with_its_poll() {
    let rig = Rig::new().await;
    rig.peer.freeze_connections();
    let timeout = Duration::from_millis(200);
    let outcome = soon(rig.client.send(Call { timeout, ..call(2) })).await;
    assert_eq!(outcome.unwrap_err(), CallError::Timeout);
    assert_eq!(rig.send(call(3)).await, 2);
    let _next_poll = rig.start(poll(4)).await;
    assert_eq!(rig.connection_of(4), 2);
    rig.poll.abort();
    rig.peer.thaw_connections();
    until(|| rig.peer.seen().closed == 1).await;
}

#[tokio::test]
async fn a_page_that_is_given_up_closes_its_connection_at_once() {
    let rig = Rig::new().await;
    rig.start(unanswered(page(2))).await.abort();
    until(|| rig.peer.seen().closed == 1).await;
    assert_eq!(rig.send(call(3)).await, 1);
}

#[tokio::test]
async fn after_a_goaway_the_poll_stays_and_no_call_fails() {
    let rig = Rig::new().await;
    rig.peer.turn(GoesAway);
    assert_eq!(rig.send(call(2)).await, 1);
    rig.peer.turn(Answers(201));
    assert_eq!(rig.send(call(3)).await, 2);
    assert!(!rig.poll.is_finished());
}

#[tokio::test]
async fn a_reset_stream_is_a_closed_connection_to_its_call_alone() {
    for reason in [Reason::REFUSED_STREAM, Reason::INTERNAL_ERROR, Reason::PROTOCOL_ERROR] {
        let rig = Rig::new().await;
        rig.peer.turn(Resets(reason));
        assert_eq!(soon(rig.client.send(call(2))).await.unwrap_err(), CallError::Closed);
        rig.peer.turn(Answers(201));
        assert_eq!(rig.send(call(3)).await, 2);
        assert!(!rig.poll.is_finished() && rig.peer.seen().requests[3].1.contains("HTTP/2"));
    }
}

#[tokio::test]
async fn a_connection_that_closes_takes_its_poll_with_it() {
    let rig = Rig::new().await;
    rig.peer.turn(HangsUpOnRequests);
    assert_eq!(soon(rig.client.send(call(2))).await.unwrap_err(), CallError::Closed);
    assert_eq!(soon(rig.poll).await.unwrap().unwrap_err(), CallError::Closed);
}

#[tokio::test]
async fn with_a_limit_of_one_stream_no_call_waits_for_the_poll() {
    let rig = Rig::polling(HttpVersion::Negotiated, Site::new().offering_http2(1)).await;
    assert_eq!((rig.send(call(2)).await, rig.send(try_of_alert(3, false)).await), (2, 2));
    assert_eq!(rig.connection_of(1), 1);
}

#[tokio::test]
async fn a_peer_whose_http_2_is_of_no_use_gets_http_1_unless_that_is_ruled_out() {
    for reason in [Reason::HTTP_1_1_REQUIRED, Reason::PROTOCOL_ERROR] {
        let rig = Rig::new().await;
        rig.peer.turn(Resets(reason));
        let outcome = soon(rig.client.send(on_new_connection(2))).await;
        assert_eq!(outcome.unwrap_err(), CallError::Closed);
        rig.send(on_new_connection(3)).await;
        assert!(rig.peer.seen().requests[3].1.contains("HTTP/1.1"));

        let rig = Rig::polling(HttpVersion::Http2, Site::new().offering_http2(100)).await;
        rig.peer.turn(Resets(reason));
        let error = soon(rig.client.send(on_new_connection(2))).await.unwrap_err().to_string();
        assert!(error.contains("server.http"), "{error}");
    }
}

#[tokio::test]
async fn a_try_that_follows_a_refusal_keeps_off_connections_that_may_be_dead() {
    for site in [Site::new(), Site::new().offering_http2(100)] {
        let rig = Rig::polling(HttpVersion::Negotiated, site).await;
        assert_eq!(
            (rig.send(on_new_connection(2)).await, rig.send(on_new_connection(3)).await),
            (2, 3)
        );
        assert_eq!(rig.have_try_refused(4).await, 3);
        // The only connection that is known to be alive is busy.
        let _page = rig.start(unanswered(page(5))).await;
        assert_eq!((rig.connection_of(5), rig.send(try_of_alert(6, false)).await), (3, 4));
        // Once a try has been accepted, the next alert takes what is open again.
        let _page = rig.start(unanswered(page(7))).await;
        assert_eq!(rig.send(try_of_alert(8, false)).await, 2);
    }
}

#[tokio::test]
async fn a_try_that_follows_a_refusal_takes_the_connection_that_refused_and_opens_no_spare() {
    for site in [Site::new(), Site::new().offering_http2(100)] {
        let rig = Rig::polling(HttpVersion::Negotiated, site).await;
        let refusing = rig.have_try_refused(2).await;
        assert_eq!(rig.send(try_of_alert(3, false)).await, refusing);
        // A spare would have come before this one.
        assert_eq!(rig.send(on_new_connection(4)).await, refusing + 1);
        assert_eq!(rig.peer.seen().connections, refusing + 1);
    }
}

//! Names that fail, and names with several addresses.

use rustls::HandshakeKind;
use socket2::SockRef;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::task::JoinSet;

use super::Mood::*;
use super::*;
use crate::support::net::{Client, Host, Proxy, Redirects, Urgency};

fn client(site: &Site) -> Client {
    Client::new(site.transport(), Redirects::Anywhere)
}

async fn status(client: &Client, call: Call) -> u16 {
    soon(client.send(call)).await.unwrap().status().as_u16()
}

fn on_new_connection(number: u64) -> Call {
    Call { needs_new_connection: true, ..call(number) }
}

fn problems(client: &Client) -> String {
    client.problems(&call(0).url).join("\n")
}

async fn saved_site() -> (Site, Peer) {
    let (site, [peer]) = Site::with([Answers(201)]);
    assert_eq!(status(&client(&site), call(0)).await, 201);
    until(|| site.folder.path().join("lmc.db.hosts").exists()).await;
    (site, peer)
}

#[tokio::test]
async fn the_last_addresses_serve_while_look_ups_fail_or_hang_even_after_a_restart() {
    for (answer, cause) in
        [(Answer::Failure, "Temporary failure"), (Answer::None, "no answer so far")]
    {
        let (site, peer) = saved_site().await;
        site.answer(answer);
        let client = client(&site);
        for number in 1..=20 {
            assert_eq!(status(&client, on_new_connection(number)).await, 201);
            assert_eq!(status(&client, try_of_alert(number, true)).await, 201);
        }
        assert_eq!(peer.calls().len(), 41);
        until(|| problems(&client).contains(cause)).await;
        let said = problems(&client);
        assert!(
            said.contains("lms.test cannot be looked up") && said.contains("resolv.conf"),
            "{said}"
        );
        assert!(said.contains("its last addresses are used"), "{said}");
    }
}

#[tokio::test]
async fn an_alert_does_not_wait_for_a_look_up_at_all() {
    use futures_util::FutureExt;
    let (site, _peer) = saved_site().await;
    site.answer(Answer::None);
    let host = Host::new(NAME, 443, &site.names());
    assert!(host.resolve(Urgency::Urgent).now_or_never().is_some_and(|it| it.is_ok()));
    until(|| site.look_ups() == 2).await;
}

#[tokio::test]
async fn hanging_look_ups_do_not_pile_up_and_the_first_answer_serves_all() {
    let (site, [peer]) = Site::with([Answers(201)]);
    site.answer(Answer::None);
    let (client, mut calls) = (client(&site), JoinSet::new());
    for _ in 0..30 {
        let client = client.clone();
        calls.spawn(async move { status(&client, try_of_alert(1, true)).await });
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    assert_eq!(site.look_ups(), 4);
    site.answer(Answer::Addresses(vec![peer.address]));
    assert!(calls.join_all().await.iter().all(|status| *status == 201));
}

#[tokio::test]
async fn a_name_that_has_never_had_an_address_is_the_cause() {
    let site = Site::new();
    let client = client(&site);
    let error = soon(client.send(call(1))).await.unwrap_err().to_string();
    assert!(
        error.starts_with("the name lms.test cannot be looked up (Temporary failure"),
        "{error}"
    );
    assert_eq!(problems(&client), error);

    let peer = site.peer(Answers(201));
    site.answer(Answer::Addresses(vec![peer.address]));
    tokio::time::sleep(Duration::from_millis(500)).await;
    assert_eq!((status(&client, call(2)).await, &*problems(&client)), (201, ""));
}

#[tokio::test]
async fn a_name_that_has_moved_is_followed_though_the_old_address_still_answers() {
    let (site, old) = saved_site().await;
    let new = site.peer(Answers(201));
    site.answer(Answer::None);
    let client = client(&site);
    status(&client, try_of_alert(1, false)).await;
    site.answer(Answer::Addresses(vec![new.address]));
    until(|| client.host(&call(0).url).addresses() == [new.address]).await;
    status(&client, call(2)).await;
    assert_eq!((old.calls().len(), new.calls()), (2, vec![(2, 1)]));
}

#[tokio::test]
async fn an_address_that_a_slow_look_up_brings_joins_the_race() {
    let (site, old) = saved_site().await;
    old.turn(HoldsHandshakes);
    site.answer(Answer::None);
    let (client, new) = (client(&site), site.peer(Answers(201)));
    let answer = async {
        until(|| old.seen().connections == 2).await;
        site.answer(Answer::Addresses(vec![new.address]));
    };
    assert_eq!(tokio::join!(status(&client, try_of_alert(1, false)), answer).0, 201);
}

#[tokio::test]
async fn a_damaged_file_of_addresses_is_replaced() {
    let (site, [peer]) = Site::with([Answers(201)]);
    let path = site.folder.path().join("lmc.db.hosts");
    std::fs::write(&path, "{\"lms.test:443\": [\"1").unwrap();
    assert_eq!(status(&client(&site), call(1)).await, 201);
    until(|| std::fs::read_to_string(&path).unwrap().contains(&peer.address.to_string())).await;
}

#[tokio::test]
async fn an_address_that_cannot_be_connected_to_costs_no_call_and_goes_to_the_back() {
    for (mood, words) in [
        (DropsPackets, "is silent"),
        (HoldsHandshakes, "is silent"),
        (HangsUpOnHandshakes, "hangs up"),
    ] {
        let (site, [sick, sound]) = Site::with([mood, Answers(201)]);
        let client = client(&site);
        assert_eq!(status(&client, call(1)).await, 201);
        assert_eq!(client.host(&call(0).url).best_first(None), [sound.address, sick.address]);
        let said = problems(&client);
        assert!(
            said.contains(&format!("{} of lms.test is tried last: it {words}", sick.address)),
            "{said}"
        );
    }
}

#[tokio::test]
async fn the_first_address_is_not_given_up_for_the_second() {
    let (site, [slow, dead]) = Site::with([HoldsHandshakes, HoldsHandshakes]);
    let wake = async {
        until(|| dead.seen().connections == 1).await;
        slow.turn(Answers(201));
    };
    let client = client(&site);
    assert_eq!(tokio::join!(status(&client, call(1)), wake).0, 201);
    assert_eq!(slow.calls(), [(1, 1)]);
}

#[tokio::test]
async fn an_address_that_fails_a_request_gets_no_other_though_it_has_an_idle_connection() {
    for mood in [Answers(503), HoldsRequests, HangsUpOnRequests] {
        let (site, [sick, sound]) = Site::with([Answers(201), Answers(201)]);
        let client = client(&site);
        status(&client, call(1)).await;
        sick.turn(mood);
        let timeout = Duration::from_secs(if mood == HoldsRequests { 1 } else { 30 });
        let failed = client.send(Call { timeout, ..on_new_connection(2) }).await;
        assert!(!failed.is_ok_and(|answer| answer.status().is_success()));
        for next in [try_of_alert(3, false), call(4)] {
            assert_eq!(status(&client, next).await, 201);
        }
        assert_eq!((sick.calls().len(), sound.calls().len()), (2, 2), "{mood:?}");
        assert!(problems(&client).contains(&sick.address.to_string()));
    }
}

#[tokio::test]
async fn when_no_address_serves_each_is_tried_in_turn_on_the_connection_that_it_has() {
    for other in [Answers(503), DropsPackets] {
        let (site, [first, second]) = Site::with([Answers(503), other]);
        let client = client(&site);
        for number in 0..6 {
            assert_eq!(status(&client, call(number)).await, 503);
        }
        assert_eq!(first.calls().len(), if other == DropsPackets { 6 } else { 3 });
        assert!([first, second].iter().all(|peer| peer.seen().handshakes.len() <= 1));
    }
}

#[tokio::test]
async fn a_proxy_s_addresses_are_raced_too_and_a_silent_one_hides_no_refusal() {
    let (site, [_dead, proxy]) = Site::with([DropsPackets, Answers(407)]);
    let through = Proxy::new(&format!("https://{NAME}")).ok();
    let client = Client::new(Transport { proxy: through, ..site.transport() }, Redirects::Anywhere);
    let url: url::Url = "https://elsewhere.test:8480/".parse().unwrap();
    tokio::select! {
        outcome = client.send(Call { url: url.clone(), ..call(1) }) => panic!("{outcome:?}"),
        () = until(|| client.problems(&url).concat().contains("it answered 407")) => {}
    }
    assert!(proxy.seen().requests[0].1.starts_with("CONNECT elsewhere.test:8480 HTTP/1.1"));
    assert_eq!(site.look_ups(), 1);
}

#[tokio::test]
async fn a_socket_is_tuned_for_a_lossy_link_and_the_end_of_its_handshake_waits_for_the_request() {
    let (site, [peer]) = Site::with([Answers(201)]);
    let (host, tls) = (&Host::new(NAME, 443, &site.names()), &site.client_tls());
    let handshake = |tcp: TcpStream, _| async move {
        Ok((SockRef::from(&tcp).try_clone()?, host.secure(tcp, Some(tls.current())).await?))
    };
    let (socket, mut stream) = host.connect(Urgency::Normal, None, handshake).await.unwrap();
    assert!(socket.tcp_nodelay().unwrap() && socket.tcp_thin_linear_timeouts().unwrap());
    assert!(socket.tcp_cork().unwrap());
    let stays_corked = stream.stay_corked();
    stream.write_all(b"GET /1").await.unwrap();
    assert!(socket.tcp_cork().unwrap());
    stays_corked.store(false, std::sync::atomic::Ordering::Relaxed);
    stream.write_all(b" HTTP/1.1\r\n\r\n").await.unwrap();
    assert!(!socket.tcp_cork().unwrap());
    until(|| peer.calls() == [(1, 1)]).await;
}

#[tokio::test]
async fn later_handshakes_resume_a_session() {
    let (site, [peer]) = Site::with([Answers(201)]);
    let client = client(&site);
    for number in 0..4 {
        status(&client, on_new_connection(number)).await;
        client.close_idle();
    }
    use HandshakeKind::{Full, Resumed};
    assert_eq!(peer.seen().handshakes, [Full, Resumed, Resumed, Resumed]);
}

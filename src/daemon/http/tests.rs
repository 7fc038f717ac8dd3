//! Which connections an alert's tries take.

use tokio::task::JoinHandle;

use super::client::AuthenticatedClient;
use crate::daemon::token::{TokenConfig, TokenSource};
use crate::support::exchange::{Call, CallError, Outcome};
use crate::support::net::tests::Mood::*;
use crate::support::net::tests::{Mood, Peer, Site, call, soon, try_of_alert, until};
use crate::support::net::{HttpVersion, TokenFile};

struct Rig<const N: usize> {
    client: AuthenticatedClient,
    peers: [Peer; N],
    _site: Site,
}

impl<const N: usize> Rig<N> {
    /// With one idle connection, to the first address.
    async fn warm(moods: [Mood; N]) -> Self {
        let (site, peers) = Site::with(moods);
        let (path, transport) = (site.folder.path().join("token"), site.transport());
        std::fs::write(&path, "token").unwrap();
        let tokens = TokenSource::start(TokenConfig::File(TokenFile::new(&path)), &transport.names);
        let mut rig = Self {
            client: AuthenticatedClient::new(HttpVersion::Negotiated, transport, tokens, None),
            peers,
            _site: site,
        };
        rig.status(call(0)).await;
        rig
    }

    fn start(&mut self, call: Call) -> JoinHandle<Outcome> {
        tokio::spawn(self.client.send(call))
    }

    async fn status(&mut self, call: Call) -> u16 {
        status(self.start(call)).await
    }
}

async fn status(sending: JoinHandle<Outcome>) -> u16 {
    soon(sending).await.unwrap().unwrap().status().as_u16()
}

#[tokio::test]
async fn a_first_try_takes_the_open_connection_and_the_spare_joins_the_pool() {
    let mut rig = Rig::warm([Answers(201)]).await;
    assert_eq!(rig.status(try_of_alert(1, false)).await, 201);
    until(|| rig.peers[0].seen().handshakes.len() == 2).await;
    rig.peers[0].turn(HoldsRequests);
    let _calls = [2, 3].map(|number| rig.start(call(number)));
    let [peer] = &rig.peers;
    until(|| peer.calls().len() == 4).await;
    assert_eq!(peer.calls()[..2], [(0, 1), (1, 1)]);
    let seen = peer.seen();
    assert_eq!((seen.connections, seen.closed), (2, 0));
}

#[tokio::test]
async fn the_next_alert_leaves_the_spare_for_the_connection_that_has_answered() {
    let mut rig = Rig::warm([Answers(201)]).await;
    // So the spare is the newer of the two.
    rig.peers[0].turn(HoldsHandshakes);
    rig.status(try_of_alert(1, false)).await;
    rig.peers[0].turn(Answers(201));
    until(|| rig.peers[0].seen().handshakes.len() == 2).await;
    rig.status(try_of_alert(2, false)).await;
    assert_eq!(rig.peers[0].calls(), [(0, 1), (1, 1), (2, 1)]);
}

#[tokio::test]
async fn the_second_try_takes_the_spare_and_the_third_a_new_connection_and_all_are_kept() {
    let mut rig = Rig::warm([Answers(201)]).await;
    rig.peers[0].turn(HoldsRequests);
    let mut tries = Vec::new();
    for number in 1..=3 {
        tries.push(rig.start(try_of_alert(number, number > 1)));
        until(|| rig.peers[0].calls().len() as u64 == number + 1).await;
    }
    assert_eq!(rig.peers[0].calls()[1..], [(1, 1), (2, 2), (3, 3)]);
    rig.client.retain_tries(|_| false);
    rig.peers[0].turn(Answers(201));
    for sending in tries {
        assert_eq!(status(sending).await, 201);
    }
    rig.peers[0].turn(HoldsRequests);
    let _calls = [4, 5, 6].map(|number| rig.start(call(number)));
    until(|| rig.peers[0].calls().len() == 7).await;
    assert_eq!(rig.peers[0].seen().connections, 3);
}

#[tokio::test]
async fn a_spare_is_taken_over_while_it_shakes_hands() {
    let mut rig = Rig::warm([Answers(201)]).await;
    rig.peers[0].turn(HoldsAll);
    let _first = rig.start(try_of_alert(1, false));
    until(|| rig.peers[0].seen().connections == 2).await;
    let _second = rig.start(try_of_alert(2, true));
    tokio::task::yield_now().await;
    rig.peers[0].turn(HoldsRequests);
    until(|| rig.peers[0].calls().len() == 3).await;
    assert_eq!((rig.peers[0].calls()[2], rig.peers[0].seen().connections), ((2, 2), 2));
}

#[tokio::test]
async fn a_try_that_is_withdrawn_while_it_connects_sends_nothing() {
    let mut rig = Rig::warm([Answers(201), HoldsHandshakes]).await;
    rig.peers[0].turn(HoldsAll);
    let first = rig.start(try_of_alert(1, false));
    until(|| rig.peers[0].calls().len() == 2).await;
    let later = [2, 3].map(|number| rig.start(try_of_alert(number, true)));
    until(|| rig.peers[1].seen().connections == 2).await;
    rig.peers[0].turn(HoldsHandshakes);
    assert_eq!(status(first).await, 201);
    rig.client.retain_tries(|_| false);
    rig.peers.iter().for_each(|peer| peer.turn(Answers(201)));
    for sending in later {
        assert_eq!(soon(sending).await.unwrap().unwrap_err(), CallError::Timeout);
    }
    rig.status(call(4)).await;
    let mut numbers = Vec::from_iter(rig.peers.iter().flat_map(Peer::calls).map(|call| call.0));
    numbers.sort();
    assert_eq!(numbers, [0, 1, 4]);
}

#[tokio::test]
async fn connections_that_cannot_be_made_leave_the_open_connection_alone() {
    let mut rig = Rig::warm([Answers(201)]).await;
    rig.peers[0].turn(HangsUpOnHandshakes);
    rig.status(try_of_alert(1, false)).await;
    soon(rig.start(Call { needs_new_connection: true, ..call(2) })).await.unwrap().unwrap_err();
    assert_eq!(rig.status(call(3)).await, 201);
    assert_eq!(rig.peers[0].calls(), [(0, 1), (1, 1), (3, 1)]);
}

#[tokio::test]
async fn refused_tries_cost_no_handshake_each() {
    for asks_for_new in [false, true] {
        let mut rig = Rig::warm([Answers(401)]).await;
        for number in 1..=20 {
            assert_eq!(rig.status(try_of_alert(number, asks_for_new && number > 1)).await, 401);
        }
        until(|| rig.peers[0].seen().handshakes.len() == 2).await;
        assert_eq!(rig.peers[0].seen().connections, 2);
    }
}

#[tokio::test]
async fn a_slow_link_gets_no_spare() {
    let mut rig = Rig::warm([Answers(201)]).await;
    rig.client.is_link_slow = true;
    rig.status(try_of_alert(1, false)).await;
    rig.status(Call { needs_new_connection: true, ..call(2) }).await;
    assert_eq!((rig.peers[0].calls()[2], rig.peers[0].seen().connections), ((2, 2), 2));
}

#[tokio::test]
async fn tries_move_on_from_each_address_that_is_silent_after_the_request() {
    let mut rig = Rig::warm([Answers(201), HoldsRequests, Answers(201)]).await;
    rig.peers[0].turn(HoldsRequests);
    let _first = rig.start(try_of_alert(1, false));
    until(|| rig.peers[0].calls().len() == 2).await;
    let _second = rig.start(try_of_alert(2, true));
    until(|| rig.peers[1].calls().len() == 1).await;
    assert_eq!(rig.status(try_of_alert(3, true)).await, 201);
    assert_eq!(rig.status(call(4)).await, 201);
    assert_eq!(rig.peers[2].calls(), [(3, 1), (4, 1)]);
}

#[tokio::test]
async fn a_call_that_gets_no_answer_condemns_the_idle_connections_unless_it_is_a_try() {
    for is_alert in [false, true] {
        let mut rig = Rig::warm([Answers(201)]).await;
        rig.status(Call { needs_new_connection: true, ..call(1) }).await;
        rig.client.is_link_slow = true;
        rig.peers[0].turn(HangsUpOnRequests);
        soon(rig.start(Call { is_alert, ..call(2) })).await.unwrap().unwrap_err();
        rig.peers[0].turn(Answers(201));
        rig.status(call(3)).await;
        assert_eq!(rig.peers[0].calls()[2..], [(2, 2), (3, if is_alert { 1 } else { 3 })]);
    }
}

//! A proxy whose name has several addresses, or cannot be looked up.

use std::time::Duration;

use tokio::net::UdpSocket;

use super::config::{SipDestination, Tables};
use super::sockets::Sockets;
use crate::daemon::destination::Common;
use crate::protocol::sip::{Action, ConnectionId, News, Probe};
use crate::support::file::TextFile;
use crate::support::net::Urgency;
use crate::support::net::tests::Mood::*;
use crate::support::net::tests::{Answer, NAME, Site, soon, until};

const REQUEST: &[u8] = b"REGISTER sip:1 SIP/2.0\r\n\r\n";
const RESPONSE: &[u8] = b"SIP/2.0 200 OK\r\n\r\n";

fn destination(site: &Site, transport: &str) -> SipDestination {
    let text = format!(
        "[sip]
        proxy = '{transport}://{NAME}'
        identity = 'sip:unit7@ims.example.org'
        server = 'sip:server@ims.example.org'
        allow-plain-sip = true
        tls.ca-file = 'cert.pem'"
    );
    let file = TextFile { path: site.folder.path().join("lmc.toml"), text };
    let common = Common {
        mc_service_ids: &[],
        groups: &[],
        ue_label: None,
        store: file.resolve("lmc.db".as_ref()),
        max_reports: 1,
        max_page_reports: None,
        sync_within: Duration::ZERO,
        max_fix_age: Duration::ZERO,
        fallback: None,
        oauth: None,
    };
    file.toml::<Tables>().unwrap().sip.load(&file, &common).unwrap()
}

/// With an id for a connection, which only the adapter can make.
fn sockets(site: &Site, transport: &str) -> (Sockets, ConnectionId) {
    let SipDestination { settings, proxy, .. } = destination(site, transport);
    let Some(Action::Open(id)) = Probe::new(&settings).poll_action(Duration::ZERO) else {
        panic!()
    };
    (Sockets::new(proxy, &site.names()), id)
}

/// Opens a connection, and sends a request on it.
async fn ask(sockets: &mut Sockets, id: ConnectionId) {
    sockets.act(Action::Open(id), Urgency::Urgent);
    while !matches!(soon(sockets.receive()).await.1, News::Opened { .. }) {}
    sockets.act(Action::Send(id, REQUEST.into()), Urgency::Urgent);
}

/// The status of the next answer, or `None` for a close.
async fn answer(sockets: &mut Sockets) -> Option<String> {
    match soon(sockets.receive()).await.1 {
        News::Received(bytes) => Some(String::from_utf8_lossy(&bytes[8..11]).into()),
        News::Closed(_) => None,
        _ => panic!("neither an answer nor a close"),
    }
}

#[tokio::test]
async fn a_silent_address_costs_no_connection_and_nor_does_a_name_that_fails_after_a_restart() {
    for mood in [DropsPackets, HoldsHandshakes] {
        let (site, _peers) = Site::with([mood, Answers(200)]);
        for words in ["is tried last", "cannot be looked up"] {
            let (mut sockets, id) = sockets(&site, "tls");
            ask(&mut sockets, id).await;
            assert_eq!(answer(&mut sockets).await.unwrap(), "200");
            until(|| sockets.problems().concat().contains(words)).await;
            until(|| site.folder.path().join("lmc.db.hosts").exists()).await;
            site.answer(Answer::Failure);
        }
    }
}

#[tokio::test]
async fn the_next_connection_avoids_an_address_that_is_silent_hangs_up_or_answers_503() {
    for mood in [HoldsRequests, HangsUpOnRequests, Answers(503)] {
        let (site, [sick, _sound]) = Site::with([mood, Answers(200)]);
        let (mut sockets, id) = sockets(&site, "tls");
        ask(&mut sockets, id).await;
        until(|| sick.seen().requests.len() == 1).await;
        if mood == Answers(503) {
            assert_eq!(answer(&mut sockets).await.unwrap(), "503");
        }
        if mood != HoldsRequests {
            assert_eq!(answer(&mut sockets).await, None);
        }
        ask(&mut sockets, id).await;
        assert_eq!(answer(&mut sockets).await.unwrap(), "200");
    }
}

#[tokio::test]
async fn a_503_from_the_only_address_leaves_the_connection_open() {
    let (site, _peer) = Site::with([Answers(503)]);
    let (mut sockets, id) = sockets(&site, "tls");
    ask(&mut sockets, id).await;
    for _ in 0..3 {
        assert_eq!(answer(&mut sockets).await.unwrap(), "503");
        sockets.act(Action::Send(id, REQUEST.into()), Urgency::Normal);
    }
}

#[tokio::test]
async fn a_datagram_goes_to_the_next_address_too_until_one_answers() {
    let bind = async || UdpSocket::bind("127.0.0.1:0").await.unwrap();
    let (site, silent, sound) = (Site::new(), bind().await, bind().await);
    site.answer(Answer::Addresses([&silent, &sound].map(|it| it.local_addr().unwrap()).into()));
    let ((mut sockets, id), mut buffer) = (sockets(&site, "udp"), [0; 99]);
    ask(&mut sockets, id).await;
    let (_, device) = soon(silent.recv_from(&mut buffer)).await.unwrap();
    assert_eq!(soon(sound.recv_from(&mut buffer)).await.unwrap(), (REQUEST.len(), device));
    sound.send_to(RESPONSE, device).await.unwrap();
    assert_eq!(answer(&mut sockets).await.unwrap(), "200");

    sockets.act(Action::Send(id, REQUEST.into()), Urgency::Normal);
    assert_eq!(soon(sound.recv(&mut buffer)).await.unwrap(), REQUEST.len());
    silent.try_recv(&mut buffer).unwrap_err();
    assert!(sockets.problems().concat().contains("it is silent"));
}

//! Timers, retransmissions, and what each answer does to a report.

use super::rig::Rig;
use super::server::response;
use crate::agent::LinkState;
use crate::protocol::sip::{News, Transport};

fn ignore_reports(rig: &mut Rig) {
    rig.ignore("MESSAGE");
}

#[test]
fn a_datagram_is_retransmitted_unchanged_until_timer_f() {
    let mut rig = Rig::reporting(Transport::Udp, 100, |it| it.timeout *= 6);
    ignore_reports(&mut rig);
    rig.run_to(160.0);
    let waits = Vec::from_iter(rig.times_of("MESSAGE").windows(2).map(|pair| pair[1] - pair[0]));
    assert_eq!(waits, [500, 1000, 2000, 4000, 4000, 4000, 4000, 4000, 4000, 4000]);
    let copies = rig.requests("MESSAGE");
    assert!(
        copies.iter().all(|it| format!("{:?}", it.message) == format!("{:?}", copies[0].message))
    );
}

#[test]
fn a_provisional_answer_slows_the_retransmissions_and_acknowledges_nothing() {
    let mut rig = Rig::reporting(Transport::Udp, 100, |_| ());
    rig.refuse("MESSAGE", 100, "");
    rig.run_to(112.9);
    assert_eq!(rig.times_of("MESSAGE"), [103_000, 103_500, 107_500, 111_500]);
    rig.run_to(113.0);
    assert_eq!(rig.status().reason.unwrap(), "sending a report failed: no answer in time");
    assert_eq!(rig.status().stored, 1);
}

#[test]
fn a_stream_needs_no_retransmission() {
    let mut rig = Rig::reporting(Transport::Tcp, 100, |_| ());
    ignore_reports(&mut rig);
    rig.run_to(112.0);
    assert_eq!(rig.times_of("MESSAGE"), [103_000]);
}

#[test]
fn only_an_answer_to_this_transaction_acknowledges() {
    let mut rig = Rig::reporting(Transport::Udp, 10, |_| ());
    ignore_reports(&mut rig);
    rig.run_to(13.0);
    let right = response(&rig.requests("MESSAGE")[0].message, 202, "");
    rig.deliver(right.replace("z9hG4bK", "z9hG4bK0"));
    rig.deliver(right.replace(" MESSAGE", " PUBLISH"));
    rig.deliver(right.replace("Length: 0", "Length: 9"));
    rig.give(rig.flow(), News::FromStranger(([192, 0, 2, 66], 5060).into(), right.clone().into()));
    assert_eq!(rig.status().unacknowledged, 1);
    rig.deliver(right);
    assert_eq!((rig.status().unacknowledged, rig.status().delivered_live), (0, 2));
}

#[test]
fn no_refusal_loses_a_report() {
    for status in [302, 400, 401, 403, 404, 407, 408, 413, 415, 480, 486, 500, 503, 603] {
        let mut rig = Rig::reporting(Transport::Tcp, 10, |_| ());
        rig.refuse("MESSAGE", status, "");
        rig.run_to(14.0);
        rig.behave();
        rig.run_to(22.0);
        let status_now = rig.status();
        assert_eq!((status_now.stored, status_now.link), (1, LinkState::OnNetwork), "{status}");
    }
}

#[test]
fn retry_after_is_obeyed() {
    let mut rig = Rig::reporting(Transport::Tcp, 10, |_| ());
    rig.refuse("MESSAGE", 503, "Retry-After: 40 (busy);duration=5\r\n");
    rig.run_to(13.0);
    rig.behave();
    rig.run_to(53.0);
    assert_eq!(rig.times_of("MESSAGE"), [13_000, 53_000]);
}

#[test]
fn a_report_on_a_connection_that_had_been_closed_goes_again_and_is_still_live() {
    let mut rig = Rig::reporting(Transport::Tcp, 10, |_| ());
    rig.dead.insert(rig.flow());
    rig.run_to(13.1);
    rig.give(rig.flow(), News::Closed(None));
    assert_eq!(rig.methods(), ["MESSAGE", "REGISTER", "PUBLISH", "MESSAGE"]);
    assert_eq!((rig.take_reports(), rig.status().stored), (vec!["tick@13".into()], 0));
}

#[test]
fn a_server_that_has_forgotten_the_device_gets_its_token_again() {
    let mut rig = Rig::reporting(Transport::Tcp, 10, |_| ());
    rig.server.entity_tag = None;
    rig.run_to(23.0);
    assert_eq!(rig.take_reports(), ["reconnected@13", "tick@23"]);
}

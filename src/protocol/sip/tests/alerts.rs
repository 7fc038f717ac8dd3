//! An alert waits for nothing.

use super::rig::{Rig, Sent, brief};
use super::server;
use crate::model::{Emergency, Event};
use crate::protocol::sip::{News, Transport};

const ALERT: Event = Event::Emergency(Emergency::Alert);

/// When each copy of an alert was taken.
fn arrivals(rig: &Rig) -> Vec<u64> {
    rig.taken.iter().filter(|(_, report)| server::is_alert(report)).map(|(at, _)| *at).collect()
}

#[test]
fn an_alert_takes_the_flow_and_needs_no_configuration() {
    let mut rig = Rig::started(Transport::Tcp, |_| ());
    rig.tell(ALERT);
    rig.run_to(20.0);
    assert_eq!((rig.methods(), rig.sent[0].connection), (vec!["MESSAGE"], rig.flow()));
    assert!(rig.taken[0].1.is_emergency);
    assert_eq!(rig.take_reports(), ["emergency-alert@3"]);
}

#[test]
fn on_a_half_open_connection_an_alert_goes_again_on_a_new_one_after_half_a_second() {
    for (is_strict, arrival_ms) in [(false, 3500), (true, 3750)] {
        let mut rig = Rig::started(Transport::Tcp, |_| ());
        let dead = rig.flow();
        rig.server.is_strict = is_strict;
        rig.dead.insert(dead);
        rig.tell(ALERT);
        rig.run_to(10.0);
        assert_eq!(arrivals(&rig), [arrival_ms]);
        assert_eq!(Vec::from_iter(&rig.open), [&rig.flow()]);
        assert_ne!(rig.flow(), dead);
    }
}

#[test]
fn requests_that_still_come_down_a_deaf_connection_do_not_keep_an_alert_on_it() {
    let mut rig = Rig::started(Transport::Tcp, |_| ());
    rig.server.is_strict = false;
    rig.dead.insert(rig.flow());
    rig.tell(ALERT);
    rig.run_to(3.2);
    rig.instruct("<Request RequestId=\"r\"/>");
    rig.run_to(10.0);
    assert_eq!(arrivals(&rig), [3500]);
}

#[test]
fn in_a_silent_outage_a_new_try_starts_every_four_seconds() {
    for transport in [Transport::Tcp, Transport::Udp] {
        for end_s in [70.1, 71.3, 72.5, 73.7] {
            let mut rig = Rig::reporting(transport, 1, |_| ());
            (rig.is_silent, rig.server.is_strict) = (true, false);
            rig.run_to(40.0);
            rig.tell(ALERT);
            rig.run_to(end_s);
            assert!(rig.open.len() <= 5, "{} connections", rig.open.len());
            rig.is_silent = false;
            rig.run_to(end_s + 4.0);
            assert!(!arrivals(&rig).is_empty(), "{transport:?} {end_s}");
            assert!(!server::is_alert(&rig.taken.last().unwrap().1));
        }
    }
}

#[test]
fn a_late_alert_has_the_current_position_before_it_and_after_it() {
    let mut rig = Rig::reporting(Transport::Tcp, 100, |_| ());
    (rig.is_silent, rig.server.is_strict) = (true, false);
    rig.tell(ALERT);
    rig.run_to(30.0);
    rig.is_silent = false;
    rig.run_to(34.0);
    let mut kinds = Vec::from_iter(
        rig.taken.iter().map(|(_, it)| brief(it).replace(|c: char| c.is_ascii_digit(), "")),
    );
    kinds.dedup();
    assert_eq!(kinds, ["reconnected@", "emergency-alert@", "reconnected@"]);
}

#[test]
fn several_late_alerts_have_no_position_between_them() {
    let mut rig = Rig::reporting(Transport::Tcp, 100, |_| ());
    rig.tell(Event::LinkDown);
    (0..3).for_each(|_| rig.tell(ALERT));
    rig.run_to(10.0);
    rig.server.is_strict = false;
    rig.ignore("PUBLISH");
    rig.tell(Event::LinkUp);
    rig.run_to(10.9);
    let alert = "emergency-alert@3";
    assert_eq!(rig.take_reports(), ["reconnected@10", alert, alert, alert, "reconnected@10"]);
}

#[test]
fn an_alert_that_needs_a_registration_ends_the_pause_that_the_registrar_asked_for() {
    let mut rig = Rig::new(Transport::Tcp, |_| ());
    rig.refuse("REGISTER", 503, "Retry-After: 3000\r\n");
    rig.run_to(10.0);
    rig.behave();
    rig.tell(ALERT);
    rig.run_to(11.0);
    assert_eq!(arrivals(&rig), [10_250]);
}

#[test]
fn an_alert_that_needs_a_new_token_asks_for_it_urgently() {
    let mut rig = Rig::started(Transport::Tcp, |_| ());
    (rig.server.token, rig.server.entity_tag) = ("renewed", None);
    rig.tell(ALERT);
    assert_eq!(rig.refused_tokens.len(), 1);
    rig.run_to(3.3);
    assert!(rig.refused_tokens.iter().all(|(_, is_for_alert)| *is_for_alert));
    rig.give_token("renewed");
    rig.run_to(4.0);
    assert_eq!(arrivals(&rig), [3750]);
}

#[test]
fn an_alert_whose_connection_was_closed_next_has_one_to_itself() {
    let mut rig = Rig::reporting(Transport::Tcp, 100, |_| ());
    rig.tell(Event::LinkDown);
    rig.tell(ALERT);
    rig.run_to(10.0);
    rig.ignore("MESSAGE");
    rig.tell(Event::LinkUp);
    rig.run_to(10.3);
    rig.sent.clear();
    rig.give(rig.flow(), News::Closed(None));
    rig.run_to(10.6);
    let is_alert =
        |it: &&Sent| server::report_in(&it.message).is_some_and(|it| server::is_alert(&it));
    let its = rig.sent.iter().find(is_alert).unwrap().connection;
    let on_it = Vec::from_iter(rig.sent.iter().filter(|it| it.connection == its));
    let [only] = on_it[..] else { panic!("{:?}", rig.methods()) };
    assert!(server::is_alert(&server::report_in(&only.message).unwrap()));
    assert_ne!(only.connection, rig.flow());
}

#[test]
fn unanswered_datagrams_are_not_answered_with_a_flood() {
    let mut rig = Rig::started(Transport::Udp, |_| ());
    rig.is_silent = true;
    rig.tell(ALERT);
    rig.run_to(20.0);
    rig.sent.clear();
    rig.run_to(60.0);
    // In each 4 s: a new try, and one retransmission each of the last and of the one with the long timeout.
    assert!((10..=30).contains(&rig.requests("MESSAGE").len()), "{:?}", rig.times_of("MESSAGE"));
}

#[test]
fn a_refused_alert_is_tried_again_on_the_same_connection_and_across_a_restart() {
    let mut rig = Rig::started(Transport::Tcp, |_| ());
    rig.refuse("MESSAGE", 500, "");
    rig.tell(ALERT);
    rig.run_to(30.0);
    let times = rig.times_of("MESSAGE");
    assert!(times.windows(2).all(|pair| pair[1] - pair[0] <= 4000) && times.last() > Some(&26_000));
    assert!(rig.sent.iter().all(|it| it.connection == rig.flow()));
    rig.start_agent();
    rig.behave();
    rig.run_to(35.0);
    assert!(rig.take_reports().contains(&"emergency-alert@3".into()));
    assert_eq!(rig.status().stored, 0);
}

#[test]
fn a_hedge_that_is_still_connecting_when_the_alert_is_acknowledged_is_never_sent() {
    let mut rig = Rig::started(Transport::Tcp, |_| ());
    rig.is_silent = true;
    rig.tell(ALERT);
    rig.run_to(4.2);
    assert_eq!(rig.open.len(), 3);
    let answer = server::response(&rig.sent[0].message, 200, "");
    rig.deliver(answer);
    assert_eq!((rig.methods(), Vec::from_iter(&rig.open)), (vec!["MESSAGE"], vec![&rig.flow()]));
}

#[test]
fn an_alert_on_a_flow_that_is_still_opening_is_hedged() {
    let mut rig = Rig::new(Transport::Tcp, |_| ());
    (rig.is_silent, rig.server.is_strict) = (true, false);
    rig.run_to(0.2);
    rig.is_silent = false;
    rig.tell(ALERT);
    rig.run_to(2.0);
    assert_eq!(arrivals(&rig), [700]);
}

#[test]
fn other_datagrams_are_retransmitted_rarely_while_an_alert_is_unanswered() {
    let mut rig = Rig::new(Transport::Udp, |_| ());
    rig.is_silent = true;
    rig.tell(ALERT);
    rig.run_to(3.9);
    assert_eq!(
        (rig.times_of("REGISTER"), rig.times_of("MESSAGE")),
        (vec![0], vec![0, 500, 1500, 3500])
    );
}

#[test]
fn a_store_that_opens_late_brings_its_alert_its_client_id_and_its_configuration() {
    let mut rig = Rig::reporting(Transport::Tcp, 5, |_| ());
    let client_id = rig.status().client_id;
    rig.tell(Event::LinkDown);
    rig.tell(ALERT);
    let locker = rig.start_agent_with_locked_store();
    rig.run_to(8.0);
    assert!(
        rig.status().registered && rig.status().criteria.is_empty() && arrivals(&rig).is_empty()
    );
    rig.sent.clear();
    drop(locker);
    rig.run_to(12.0);
    assert_eq!((arrivals(&rig).len(), rig.status().emergency), (1, true));
    let contact =
        |sent: &&super::rig::Sent| sent.message.list("Contact").any(|it| it.contains(&client_id));
    assert!(rig.requests("REGISTER").last().is_some_and(contact));
    let publish = &rig.requests("PUBLISH")[0].message;
    assert!(String::from_utf8_lossy(&publish.body).contains(&client_id));
    rig.tell(Event::EmergencyEnd);
    assert_eq!(rig.status().criteria, ["tick"]);
}

#[test]
fn an_earlier_run_s_position_goes_with_an_alert_and_never_as_the_current_one() {
    let mut rig = Rig::started(Transport::Tcp, |_| ());
    rig.stop();
    rig.start_agent();
    rig.taken.clear();
    rig.tell(Event::LinkDown);
    rig.tell(Event::LinkUp);
    rig.tell(ALERT);
    rig.run_to(3.9);
    let placed = rig.taken.iter().map(|(_, it)| (brief(it), it.position.is_some()));
    let expected = [("reconnected@3".into(), false), ("emergency-alert@3".into(), true)];
    assert_eq!(Vec::from_iter(placed), expected);
}

#[test]
fn the_answer_to_an_earlier_request_does_not_keep_an_alert_on_a_dead_connection() {
    let mut rig = Rig::reporting(Transport::Tcp, 10, |_| ());
    (rig.is_silent, rig.server.is_strict) = (true, false);
    rig.run_to(13.0);
    rig.tell(ALERT);
    rig.deliver(server::response(&rig.sent[0].message, 200, ""));
    rig.run_to(16.9);
    rig.is_silent = false;
    rig.run_to(20.0);
    assert_eq!(arrivals(&rig), [17_000]);
}

#[test]
fn the_position_goes_ahead_of_an_alert_whose_first_connection_was_refused() {
    let mut rig = Rig::reporting(Transport::Tcp, 100, |_| ());
    rig.tell(Event::LinkDown);
    (rig.is_silent, rig.server.is_strict) = (true, false);
    rig.tell(Event::LinkUp);
    rig.tell(ALERT);
    let refused = *rig.open.first().unwrap();
    rig.is_silent = false;
    rig.give(refused, News::Closed(Some("Connection refused".into())));
    rig.run_to(3.3);
    assert_eq!(rig.take_reports()[..3], ["reconnected@3", "emergency-alert@3", "reconnected@3"]);
}

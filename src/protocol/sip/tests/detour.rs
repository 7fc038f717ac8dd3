//! With UDP, a request of over 1,300 bytes goes by TCP, where the proxy takes that.

use super::SERVICES;
use super::rig::Rig;
use super::server::{GROUP, alarm_in, response};
use crate::model::{Emergency, Event};
use crate::protocol::sip::Transport;
use crate::protocol::sip::message::Message;

const ALERT: Event = Event::Emergency(Emergency::Alert);

/// One for each service, at second 3.
fn rigs(takes_streams: bool) -> [Rig; 3] {
    SERVICES.map(|service| {
        let mut rig = Rig::new(Transport::Udp, move |it| {
            (it.service, it.alert_group) = (service, GROUP.parse().ok());
        });
        rig.takes_streams = takes_streams;
        rig.run_to(3.0);
        rig
    })
}

fn is_by_tcp(request: &Message) -> bool {
    request.header("Via").unwrap().starts_with("SIP/2.0/TCP ")
}

/// When each copy of an alarm left, and whether by TCP.
fn alarms(rig: &Rig) -> Vec<(u64, bool)> {
    let alarms = rig.sent.iter().filter(|it| alarm_in(&it.message).is_some());
    alarms.map(|it| (it.at_ms, is_by_tcp(&it.message))).collect()
}

#[test]
fn large_requests_take_the_stream_and_small_ones_do_not() {
    for mut rig in rigs(true) {
        rig.tell(ALERT);
        rig.run_to(60.0);
        rig.tell(ALERT);
        assert_eq!(alarms(&rig), [(3000, true), (60_000, true)]);
        for sent in &rig.sent {
            assert_eq!(is_by_tcp(&sent.message), sent.bytes > 1300);
            assert_eq!(rig.streams.contains_key(&sent.connection), sent.bytes > 1300);
        }
        assert_eq!(rig.streams.len(), 2, "a stream that was idle for long is replaced");
    }
}

#[test]
fn a_proxy_without_tcp_gets_the_datagram_at_once() {
    for mut rig in rigs(false) {
        rig.tell(ALERT);
        assert_eq!((alarms(&rig), rig.server.alarms), (vec![(3000, false)], vec![true]));
    }
}

#[test]
fn a_stream_that_is_silent_delays_an_alarm_by_half_a_second_and_the_next_by_nothing() {
    for mut rig in rigs(true) {
        rig.script = Box::new(|request| is_by_tcp(request).then(String::new));
        rig.tell(ALERT);
        rig.run_to(10.0);
        rig.tell(ALERT);
        assert_eq!(alarms(&rig), [(3000, true), (3500, false), (10_000, false)]);
    }
}

#[test]
fn a_server_that_refuses_the_stream_gets_datagrams_until_those_are_dropped() {
    for mut rig in rigs(true) {
        rig.script = Box::new(|request| is_by_tcp(request).then(|| response(request, 403, "")));
        rig.tell(ALERT);
        rig.run_to(10.0);
        assert_eq!((alarms(&rig).last(), rig.server.alarms.len()), (Some(&(3000, false)), 1));

        rig.sent.clear();
        rig.script = Box::new(|it| alarm_in(it).filter(|_| !is_by_tcp(it)).map(|_| String::new()));
        rig.tell(ALERT);
        rig.run_to(20.0);
        rig.tell(ALERT);
        assert_eq!(alarms(&rig), [(10_000, false), (10_500, true), (20_000, true)]);
    }
}

#[test]
fn a_cancel_is_repeated_after_an_alarm_that_went_both_ways() {
    for mut rig in rigs(true) {
        rig.script = Box::new(|request| is_by_tcp(request).then(String::new));
        rig.tell(ALERT);
        rig.tell(Event::EmergencyEnd);
        rig.run_to(60.0);
        assert_eq!(rig.server.alarms, [true, false, false]);
        assert_eq!(alarms(&rig).last(), Some(&(35_000, false)));
    }
}

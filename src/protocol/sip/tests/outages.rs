//! What is sent after an outage, and that the current position is the last of it.

use std::time::Duration;

use super::rig::{Rig, periodic};
use super::server::{self, response};
use crate::agent::{Handover, LinkState};
use crate::model::{Emergency, Event};
use crate::protocol::sip::{Settings, Transport};

fn replay(settings: &mut Settings) {
    settings.core.capabilities.handover = Handover::Replay(Duration::from_millis(300));
}

/// Off network from second 3 to 50, with an alert at 30.
fn outage(rig: &mut Rig) {
    rig.tell(Event::LinkDown);
    assert!(rig.open.is_empty());
    rig.run_to(30.0);
    rig.tell(Event::Emergency(Emergency::Alert));
    rig.tell(Event::EmergencyEnd);
    rig.run_to(52.0);
    assert!(rig.sent.is_empty());
    rig.tell(Event::LinkUp);
}

#[test]
fn with_keep_only_the_alert_follows_the_current_position() {
    let mut rig = Rig::reporting(Transport::Tcp, 10, |_| ());
    outage(&mut rig);
    rig.run_to(59.0);
    assert_eq!(rig.take_reports(), ["reconnected@52", "emergency-alert@30", "reconnected@52"]);
    assert_eq!((rig.status().stored, rig.status().problems), (4, vec![]));
}

#[test]
fn with_replay_the_rest_follows_oldest_first_and_paced_and_then_the_current_position() {
    let mut rig = Rig::reporting(Transport::Udp, 10, replay);
    outage(&mut rig);
    rig.run_to(59.0);
    let replayed = rig.taken.iter().filter(|(_, report)| report.trigger_ids == ["tick"]);
    assert_eq!(Vec::from_iter(replayed.map(|(at, _)| *at)), [52_000, 52_300, 52_600, 52_900]);
    let mut reports = rig.take_reports();
    assert_eq!([reports.remove(0), reports.pop().unwrap()], ["reconnected@52", "reconnected@53"]);
    reports.retain(|it| !it.starts_with("reconnected"));
    assert_eq!(reports, ["emergency-alert@30", "tick@13", "tick@23", "tick@40", "tick@50"]);
    assert_eq!(rig.status().stored, 0);
}

#[test]
fn live_reports_do_not_wait_for_a_replay_which_goes_on_after_a_restart() {
    let mut rig = Rig::reporting(Transport::Tcp, 1, replay);
    rig.tell(Event::LinkDown);
    rig.run_to(50.0);
    rig.tell(Event::LinkUp);
    rig.run_to(55.0);
    assert!(rig.taken.iter().any(|(at, it)| (*at, &*super::rig::brief(it)) == (53_000, "tick@53")));
    rig.start_agent();
    rig.run_to(80.0);
    let old = Vec::from_iter((4..=50).map(|second| format!("tick@{second}")));
    assert_eq!(Vec::from_iter(rig.take_reports().into_iter().filter(|it| old.contains(it))), old);
}

#[test]
fn a_live_report_that_fails_during_a_replay_is_replayed_after_it() {
    let mut rig = Rig::reporting(Transport::Tcp, 1, replay);
    rig.tell(Event::LinkDown);
    rig.run_to(50.0);
    rig.tell(Event::LinkUp);
    let mut is_first = true;
    rig.script = Box::new(move |request| {
        let is_chosen = super::rig::brief(&server::report_in(request)?) == "tick@52";
        (is_chosen && std::mem::take(&mut is_first)).then(|| response(request, 400, ""))
    });
    rig.run_to(90.0);
    assert_eq!(rig.status().stored, 0);
    assert!(rig.take_reports().contains(&"tick@52".into()));
}

#[test]
fn a_replay_does_not_overtake_an_alert_that_waits_for_its_next_try() {
    let mut rig = Rig::reporting(Transport::Tcp, 10, replay);
    rig.refuse("MESSAGE", 500, "");
    rig.run_to(15.0);
    rig.tell(Event::Emergency(Emergency::Alert));
    rig.tell(Event::EmergencyEnd);
    rig.run_to(20.0);
    rig.behave();
    rig.instruct(&periodic(10));
    rig.run_to(22.0);
    let mut reports = rig.take_reports();
    reports.dedup();
    assert_eq!(reports[..4], ["reconnected@20", "emergency-alert@15", "reconnected@20", "tick@13"]);
}

#[test]
fn a_stop_in_the_middle_of_a_replay_leaves_the_current_position() {
    let mut rig = Rig::reporting(Transport::Tcp, 10, replay);
    outage(&mut rig);
    rig.run_to(52.4);
    rig.stop();
    assert!(rig.take_reports().ends_with(&["tick@23".into(), "reconnected@52".into()]));
    assert!(rig.agent().is_stopped());
}

#[test]
fn a_replayed_report_that_the_server_rejects_is_set_aside_and_the_rest_arrives() {
    let mut rig = Rig::reporting(Transport::Tcp, 10, replay);
    rig.script = Box::new(|request| {
        let is_bad = super::rig::brief(&server::report_in(request)?) == "tick@23";
        is_bad.then(|| response(request, 400, ""))
    });
    outage(&mut rig);
    rig.run_to(59.0);
    assert_eq!((rig.status().set_aside, rig.status().stored), (1, 0));
    assert!(rig.take_reports().pop().unwrap().starts_with("reconnected"));
}

#[test]
fn a_report_that_was_overtaken_is_followed_by_the_current_position() {
    let mut rig = Rig::reporting(Transport::Udp, 100, |_| ());
    rig.run_to(102.0);
    rig.is_silent = true;
    rig.run_to(105.0);
    rig.is_silent = false;
    rig.tell(Event::Emergency(Emergency::Alert));
    rig.run_to(120.0);
    assert_eq!(rig.take_reports(), ["emergency-alert@105", "tick@103", "reconnected@107"]);
}

#[test]
fn a_report_that_waited_for_a_return_is_followed_by_the_current_position() {
    let mut rig = Rig::reporting(Transport::Udp, 100, |_| ());
    rig.tell(Event::LinkDown);
    rig.run_to(10.9);
    rig.ignore("PUBLISH");
    rig.tell(Event::LinkUp);
    rig.instruct("<Request RequestId=\"r\"/>");
    rig.behave();
    rig.run_to(20.0);
    assert_eq!(rig.take_reports(), ["reconnected@11", "@10", "reconnected@12"]);
}

#[test]
fn the_position_is_repeated_while_a_proxy_may_still_retransmit_an_unanswered_report() {
    let mut rig = Rig::reporting(Transport::Tcp, 100, |_| ());
    rig.ignore("MESSAGE");
    rig.run_to(113.0);
    rig.behave();
    rig.run_to(200.0);
    let last_s = rig.taken.last().unwrap().0 / 1000;
    assert!(
        (103 + 32..=103 + 40).contains(&last_s) && rig.taken.len() <= 7,
        "{:?}",
        rig.take_reports()
    );
}

#[test]
fn a_repeated_position_that_gets_no_answer_takes_the_agent_off_network() {
    let mut rig = Rig::reporting(Transport::Tcp, 1000, |_| ());
    // Two in flight at once may overtake each other.
    rig.is_silent = true;
    (0..2).for_each(|_| rig.tell(Event::Emergency(Emergency::Alert)));
    for sent in std::mem::take(&mut rig.sent) {
        rig.deliver(response(&sent.message, 200, ""));
    }
    (rig.is_silent, rig.dead) = Default::default();
    rig.ignore("MESSAGE");
    rig.run_to(30.0);
    assert_eq!(rig.status().link, LinkState::OffNetwork);
}

#[test]
fn the_fallback_gives_the_off_network_criteria() {
    let mut rig = Rig::started(Transport::Tcp, |settings| {
        let json = r#"{"ext": {"offNetworkTriggeringCriteria": {"periodicReport": {"periodicReport": 2}}}}"#;
        settings.core.fallback = Some(json.parse::<crate::Fallback>().unwrap().configuration());
    });
    rig.instruct(&periodic(100));
    rig.tell(Event::LinkDown);
    rig.run_to(13.0);
    assert_eq!(rig.status().stored, 5);
}

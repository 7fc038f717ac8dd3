//! The emergency alert procedure: the alarm, its refusal, its receipt and its cancel.

use super::SERVICES;
use super::rig::{Rig, Sent, brief};
use super::server::{self, GROUP, IDENTITY, alarm_in, response};
use crate::agent::{AlertState, Handover, LinkState};
use crate::model::{Emergency, Event};
use crate::protocol::sip::message::StartLine;
use crate::protocol::sip::{AlarmStanding, Service, Settings, Transport};

const ALERT: Event = Event::Emergency(Emergency::Alert);
const END: Event = Event::EmergencyEnd;
const RECEIPT: &str =
    "<alert-ind-rcvd type='Normal'><mcpttBoolean>true</mcpttBoolean></alert-ind-rcvd>";

fn with_group(service: Service) -> impl Fn(&mut Settings) {
    move |it| (it.service, it.alert_group) = (service, GROUP.parse().ok())
}

/// One for each service.
fn rigs(transport: Transport) -> [Rig; 3] {
    SERVICES.map(|service| Rig::started(transport, with_group(service)))
}

fn standing(rig: &mut Rig) -> AlarmStanding {
    rig.agent().alarm().0
}

/// The MESSAGEs with this `alert-ind`.
fn sent(rig: &Rig, is_on: bool) -> Vec<&Sent> {
    let is_such = |it: &&Sent| alarm_in(&it.message).is_some_and(|it| it.is_on == is_on);
    rig.sent.iter().filter(is_such).collect()
}

fn times(rig: &Rig, is_on: bool) -> Vec<u64> {
    sent(rig, is_on).iter().map(|it| it.at_ms).collect()
}

/// Answers each MESSAGE with this `alert-ind` with this status and a reason, or not at all.
fn answer(rig: &mut Rig, is_on: bool, status: Option<u16>) {
    rig.script = Box::new(move |request| {
        alarm_in(request).filter(|it| it.is_on == is_on)?;
        Some(
            status.map_or(String::new(), |it| response(request, it, "Warning: 399 mc \"why\"\r\n")),
        )
    });
}

fn last_alert_state(rig: &mut Rig) -> AlertState {
    let core = rig.agent().core();
    core.alert_state(&core.last_alert().unwrap())
}

#[test]
fn a_press_raises_the_alarm_and_then_sends_its_report_and_the_end_cancels_it() {
    for mut rig in rigs(Transport::Tcp) {
        let (service, client_id) = (rig.server.service, rig.status().client_id);
        let name = service.name();
        let info = |is_on| {
            format!(
                "<?xml version=\"1.0\" encoding=\"UTF-8\"?><{name}info xmlns=\"urn:3gpp:ns:{name}Info:1.0\">\
                 <{name}-Params><{name}-request-uri type=\"Normal\"><{name}URI>{GROUP}</{name}URI></{name}-request-uri>\
                 <alert-ind type=\"Normal\"><{name}Boolean>{is_on}</{name}Boolean></alert-ind>\
                 <{name}-client-id type=\"Normal\"><{name}String>urn:uuid:{client_id}</{name}String></{name}-client-id>\
                 </{name}-Params></{name}info>"
            )
        };
        assert_eq!(standing(&mut rig), AlarmStanding::Off);
        rig.tell(ALERT);
        assert_eq!(standing(&mut rig), AlarmStanding::Raised);
        rig.run_to(50.0);
        rig.tell(END);
        rig.run_to(100.0);
        let [alarm, report, cancel] = rig.requests("MESSAGE")[..] else { panic!() };
        assert_eq!([alarm, report, cancel].map(|it| it.at_ms), [3000, 3000, 50_000]);
        for Sent { message, .. } in [alarm, cancel] {
            assert_eq!(
                message.start,
                StartLine::Request { method: "MESSAGE".into(), uri: IDENTITY.into() }
            );
            assert_eq!(
                ["Accept-Contact", "P-Preferred-Service"].map(|it| message.header(it).unwrap()),
                [
                    format!(
                        "*;+g.3gpp.icsi-ref=\"urn%3Aurn-7%3A3gpp-service.ims.icsi.{name}\";require;explicit"
                    ),
                    format!("urn:urn-7:3gpp-service.ims.icsi.{name}"),
                ]
            );
        }
        let boundary = alarm.message.header("Content-Type").unwrap();
        let boundary = boundary.strip_prefix("multipart/mixed;boundary=").unwrap();
        let parts = format!(
            "--{boundary}\r\nContent-Type: application/vnd.3gpp.{name}-info+xml\r\n\r\n{}\r\n\
             --{boundary}\r\nContent-Type: application/vnd.3gpp.{name}-location-info+xml\r\n\r\n{}\r\n\
             --{boundary}--\r\n",
            info(true),
            String::from_utf8_lossy(&report.message.body)
        );
        assert_eq!(String::from_utf8_lossy(&alarm.message.body), parts);
        assert_eq!(cancel.message.header("Content-Type"), Some(&*service.info_media_type()));
        assert_eq!(String::from_utf8_lossy(&cancel.message.body), info(false));
        assert!(rig.taken[0].1.is_emergency && rig.taken[0].1.position.is_some());
        assert_eq!(rig.take_reports(), ["emergency-alert@3"]);
        assert_eq!((standing(&mut rig), rig.status().stored), (AlarmStanding::Cancelled, 0));
    }
}

#[test]
fn a_configured_client_id_goes_into_the_authorisation_and_the_alarm() {
    for service in SERVICES {
        let mut rig = Rig::new(Transport::Tcp, move |it| {
            with_group(service)(it);
            it.client_id = Some("urn:uuid:of-the-token".into());
        });
        rig.run_to(3.0);
        rig.tell(ALERT);
        for Sent { message, .. } in [rig.requests("PUBLISH")[0], sent(&rig, true)[0]] {
            assert!(
                String::from_utf8_lossy(&message.body).contains("String>urn:uuid:of-the-token<")
            );
        }
    }
}

#[test]
fn the_calls_raise_no_alarm_and_nor_does_a_press_without_a_group() {
    for mut rig in rigs(Transport::Tcp) {
        for call in Emergency::ALL.into_iter().filter(|it| *it != Emergency::Alert) {
            rig.tell(Event::Emergency(call));
        }
        rig.tell(END);
        assert_eq!((rig.take_reports().len(), rig.methods().len()), (3, 3));

        let service = rig.server.service;
        let mut rig = Rig::started(Transport::Tcp, move |it| it.service = service);
        rig.tell(ALERT);
        rig.tell(END);
        assert_eq!((rig.take_reports().len(), rig.methods().len()), (1, 1));
        assert_eq!(standing(&mut rig), AlarmStanding::NoGroup);
    }
}

#[test]
fn the_alarm_is_hedged_as_any_alert_is() {
    for mut rig in rigs(Transport::Tcp) {
        rig.server.is_strict = false;
        rig.dead.insert(rig.flow());
        rig.tell(ALERT);
        assert_eq!(last_alert_state(&mut rig), AlertState::Waiting);
        rig.run_to(3.5);
        assert_eq!((times(&rig, true), &rig.server.alarms[..]), (vec![3000, 3500], &[true][..]));
        assert_eq!(last_alert_state(&mut rig), AlertState::Acknowledged);
    }
}

#[test]
fn after_some_slow_answers_an_alarm_still_takes_the_flow_and_is_hedged_in_half_a_second() {
    let mut rig = Rig::started(Transport::Tcp, with_group(Service::Mcptt));
    let flow = rig.flow();
    rig.ignore("MESSAGE");
    for took_s in [0.2, 3.0, 3.1, 3.2] {
        rig.instruct("<Request/>");
        rig.run_to(rig.now_ms as f64 / 1000.0 + took_s);
        rig.deliver(response(&rig.requests("MESSAGE").last().unwrap().message, 200, ""));
    }
    rig.instruct("<Request/>");
    rig.run_to(14.0);
    rig.tell(ALERT);
    rig.run_to(15.0);
    assert_eq!(
        (times(&rig, true), sent(&rig, true)[0].connection),
        (vec![14_000, 14_500, 15_000], flow)
    );
}

#[test]
fn a_refused_alarm_is_the_first_problem_and_is_tried_on_while_its_report_gets_through() {
    for (status, hint) in [(403, "the user may alert"), (404, "the server has the group")] {
        for mut rig in rigs(Transport::Tcp) {
            rig.instruct("<Configuration><Unknown/></Configuration>");
            answer(&mut rig, true, Some(status));
            rig.tell(ALERT);
            rig.run_to(120.0);
            let why = format!("{status} Scripted (why); check that {hint}");
            let problems = rig.status().problems;
            assert!(problems[0].starts_with(&format!("the alarm has yet to be raised: {why}")));
            assert_eq!(problems.len(), 2, "{problems:?}");
            let (state, refusal) = rig.agent().alarm();
            assert!(state == AlarmStanding::Refused && refusal.unwrap().starts_with(&why));
            assert_eq!(last_alert_state(&mut rig), AlertState::Waiting);
            assert_eq!((rig.status().alerts_waiting, rig.status().link), (1, LinkState::OnNetwork));
            let tries = times(&rig, true);
            assert!(
                tries.windows(2).all(|it| it[1] - it[0] <= 4000) && tries.last() > Some(&116_000)
            );
            assert_eq!(
                rig.take_reports().iter().filter(|it| it.starts_with("emergency")).count(),
                1
            );
            assert!(rig.requests("REGISTER").len() < 12, "{:?}", rig.times_of("REGISTER"));

            rig.behave();
            rig.run_to(124.0);
            assert_eq!(
                (standing(&mut rig), rig.status().problems.len()),
                (AlarmStanding::Raised, 1)
            );
            assert_eq!((rig.status().stored, rig.status().unacknowledged), (0, 0));
        }
    }
}

#[test]
fn a_replay_of_the_report_does_not_take_a_refused_alarm_out_of_the_store() {
    let mut rig = Rig::started(Transport::Tcp, |it| {
        with_group(Service::Mcptt)(it);
        it.core.capabilities.handover = Handover::Replay(Settings::REPLAY_INTERVAL);
    });
    answer(&mut rig, true, Some(403));
    rig.tell(Event::LinkDown);
    rig.tell(ALERT);
    rig.tell(Event::LinkUp);
    rig.run_to(20.0);
    assert_eq!((rig.status().delivered_history, rig.status().stored), (1, 1));
    rig.start_agent();
    rig.behave();
    rig.run_to(25.0);
    assert_eq!((&rig.server.alarms[..], rig.status().stored), (&[true][..], 0));
}

#[test]
fn the_report_gets_through_to_a_server_that_leaves_only_the_alarm_unanswered() {
    let mut rig = Rig::reporting(Transport::Udp, 1, with_group(Service::Mcptt));
    answer(&mut rig, true, None);
    rig.tell(ALERT);
    rig.run_to(20.0);
    assert!(rig.take_reports().contains(&"emergency-alert@3".into()));
    assert_eq!(standing(&mut rig), AlarmStanding::Raising);
}

#[test]
fn an_alarm_counts_without_its_report_and_is_not_raised_again_for_it_after_a_restart() {
    for mut rig in rigs(Transport::Tcp) {
        rig.script = Box::new(|it| server::report_in(it).map(|_| response(it, 500, "")));
        rig.tell(ALERT);
        let id = rig.agent().core().last_alert().unwrap();
        rig.start_agent();
        rig.run_to(10.0);
        assert_eq!(rig.agent().core().alert_state(&id), AlertState::Acknowledged);
        assert_eq!((standing(&mut rig), rig.status().alerts_waiting), (AlarmStanding::Raised, 0));
        rig.behave();
        rig.run_to(20.0);
        assert!(rig.take_reports().contains(&"emergency-alert@3".into()));
        assert_eq!((&rig.server.alarms[..], rig.status().stored), (&[true][..], 0));
    }
}

#[test]
fn a_receipt_confirms_the_alarm_in_each_form_that_servers_write() {
    let forms = [
        RECEIPT,
        "<alert-ind>true</alert-ind><alert-ind-rcvd>true</alert-ind-rcvd>",
        "<mcptt-client-id><mcpttString>OWN</mcpttString></mcptt-client-id>\
         <anyExt><alert-ind-rcvd>1</alert-ind-rcvd></anyExt>",
    ];
    for mut rig in rigs(Transport::Tcp) {
        for form in forms {
            rig.tell(ALERT);
            assert_eq!(standing(&mut rig), AlarmStanding::Raised);
            let form = form.replace("OWN", &format!("urn:uuid:{}", rig.status().client_id));
            let receipt = rig.server.inform(IDENTITY, &form);
            assert_eq!(rig.deliver(receipt)[0].status(), Some(200));
            assert_eq!(standing(&mut rig), AlarmStanding::Confirmed);
        }
    }
}

#[test]
fn other_news_of_alerts_is_answered_and_confirms_nothing() {
    const MEMBER: &str = "sip:ue8@ims.example.org";
    let of_cancel = format!("<alert-ind>false</alert-ind>{RECEIPT}");
    let of_other_client = format!("<mcptt-client-id>urn:uuid:other</mcptt-client-id>{RECEIPT}");
    for mut rig in rigs(Transport::Tcp) {
        rig.tell(ALERT);
        rig.sent.clear();
        for (status, sender, parameters) in [
            (200, IDENTITY, "<alert-ind><mcpttBoolean>true</mcpttBoolean></alert-ind>"),
            (200, MEMBER, "<alert-ind><mcpttBoolean>false</mcpttBoolean></alert-ind>"),
            (200, IDENTITY, &of_cancel),
            (200, IDENTITY, &of_other_client),
            (403, MEMBER, RECEIPT),
            (400, IDENTITY, "<alert-ind-rcvd>"),
            (400, IDENTITY, "<alert-ind-rcvd type='Encrypted'/>"),
            (415, IDENTITY, "<session-type>chat</session-type>"),
        ] {
            let news = rig.server.inform(sender, parameters);
            assert_eq!(rig.deliver(news)[0].status(), Some(status), "{parameters}");
        }
        assert_eq!((standing(&mut rig), rig.methods()), (AlarmStanding::Raised, vec![]));
    }
}

#[test]
fn another_member_s_alert_with_its_report_is_answered_and_causes_nothing() {
    for mut rig in rigs(Transport::Tcp) {
        rig.tell(ALERT);
        let own = sent(&rig, true)[0].message.clone();
        let media_type = own.header("Content-Type").unwrap();
        let headers =
            format!("P-Asserted-Identity: <{IDENTITY}>\r\nContent-Type: {media_type}\r\n");
        let alert = server::request("MESSAGE", 99, &headers, str::from_utf8(&own.body).unwrap());
        let before = rig.status();
        assert_eq!(rig.deliver(alert)[0].status(), Some(200));
        assert_eq!(rig.status(), before);
    }
}

#[test]
fn a_cancel_is_tried_across_a_restart_until_a_2xx_or_a_404() {
    for last in [200, 404] {
        for mut rig in rigs(Transport::Tcp) {
            rig.tell(ALERT);
            answer(&mut rig, false, Some(500));
            rig.tell(END);
            rig.run_to(20.0);
            assert!(rig.has_problem("the alarm has yet to be cancelled: 500 Scripted (why)"));
            rig.start_agent();
            rig.run_to(60.0);
            assert_eq!(standing(&mut rig), AlarmStanding::Cancelling);
            assert!(times(&rig, false).windows(2).all(|it| it[1] - it[0] <= 4000));
            answer(&mut rig, false, Some(last));
            rig.run_to(64.0);
            assert_eq!(standing(&mut rig), AlarmStanding::Cancelled);
            rig.sent.clear();
            rig.start_agent();
            rig.run_to(120.0);
            assert_eq!((times(&rig, false), standing(&mut rig)), (vec![], AlarmStanding::Off));
        }
    }
}

#[test]
fn a_cancel_that_is_refused_for_hours_is_tried_every_five_minutes() {
    let mut rig = Rig::started(Transport::Tcp, with_group(Service::Mcptt));
    rig.tell(ALERT);
    answer(&mut rig, false, Some(403));
    rig.tell(END);
    rig.run_to(7000.0);
    let [.., before, last] = times(&rig, false)[..] else { panic!() };
    assert!((299_000..=300_000).contains(&(last - before)) && last > 6_700_000);
}

#[test]
fn an_alert_that_ended_off_network_is_raised_after_a_power_cut_and_then_cancelled() {
    for transport in [Transport::Tcp, Transport::Udp] {
        for mut rig in rigs(transport) {
            rig.tell(Event::LinkDown);
            rig.tell(ALERT);
            rig.run_to(10.0);
            rig.tell(END);
            answer(&mut rig, true, Some(503));
            rig.start_agent();
            rig.run_to(60.0);
            assert!(times(&rig, false).is_empty(), "the cancel has overtaken its alert");
            rig.behave();
            rig.run_to(64.0);
            assert_eq!(rig.server.alarms, [true, false]);
            let report = alarm_in(&sent(&rig, true).last().unwrap().message).unwrap().report;
            assert_eq!(brief(&report.unwrap()), "emergency-alert@3");
            assert!(!server::is_alert(&rig.taken.last().unwrap().1));
        }
    }
}

#[test]
fn an_alert_that_was_stored_without_a_group_is_raised_and_cancelled_once_there_is_one() {
    let mut rig = Rig::started(Transport::Tcp, |_| ());
    [Event::LinkDown, ALERT, END].into_iter().for_each(|event| rig.tell(event));
    rig.adjust = Box::new(with_group(Service::Mcptt));
    rig.start_agent();
    rig.run_to(60.0);
    assert_eq!(rig.server.alarms, [true, false]);
}

#[test]
fn a_store_that_opens_late_brings_an_alarm_whose_emergency_has_ended_since() {
    let mut rig = Rig::started(Transport::Tcp, with_group(Service::Mcptt));
    rig.tell(ALERT);
    let locker = rig.start_agent_with_locked_store();
    rig.run_to(8.0);
    rig.tell(END);
    drop(locker);
    rig.run_to(15.0);
    assert_eq!(rig.server.alarms, [true, false]);
}

#[test]
fn a_new_press_makes_a_waiting_cancel_void() {
    let mut rig = Rig::started(Transport::Tcp, with_group(Service::Mcptt));
    [ALERT, Event::LinkDown, END, ALERT, Event::LinkUp].into_iter().for_each(|it| rig.tell(it));
    rig.run_to(100.0);
    assert_eq!(rig.server.alarms, [true, true]);
}

#[test]
fn an_alarm_is_repeated_for_as_long_as_an_unanswered_cancel_may_undo_it() {
    let mut rig = Rig::started(Transport::Udp, with_group(Service::Mcptt));
    rig.tell(ALERT);
    answer(&mut rig, false, None);
    rig.tell(END);
    rig.run_to(4.0);
    rig.tell(ALERT);
    assert_eq!(
        (last_alert_state(&mut rig), rig.status().alerts_waiting),
        (AlertState::Acknowledged, 0)
    );
    rig.run_to(100.0);
    assert_eq!(times(&rig, false), [3000, 3500]);
    assert_eq!(times(&rig, true), [3000, 4000, 12_000, 20_000, 28_000, 35_000]);
    assert_eq!((rig.status().stored, rig.status().unacknowledged), (0, 0));
}

#[test]
fn a_cancel_is_repeated_once_an_unanswered_alarm_can_no_longer_undo_it() {
    let mut rig = Rig::started(Transport::Tcp, with_group(Service::Mcptt));
    rig.server.is_strict = false;
    rig.dead.insert(rig.flow());
    rig.tell(ALERT);
    rig.tell(END);
    rig.run_to(10.0);
    assert_eq!(standing(&mut rig), AlarmStanding::Cancelled);
    rig.run_to(100.0);
    assert_eq!((times(&rig, true), times(&rig, false)), (vec![3000, 3500], vec![3500, 35_000]));
}

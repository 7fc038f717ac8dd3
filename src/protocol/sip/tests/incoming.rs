//! Configurations and requests, and the answer to everything else.

use proptest::prelude::*;

use super::rig::{Rig, periodic};
use super::server::{IDENTITY, document, request};
use crate::agent::Origin;
use crate::protocol::sip::message::StartLine;
use crate::protocol::sip::{News, Service, Transport};

const XML: &str = "Content-Type: application/vnd.3gpp.mcptt-location-info+xml\r\n";

fn from(identity: &str, headers: &str, body: &str) -> String {
    request("MESSAGE", 99, &format!("P-Asserted-Identity: {identity}\r\n{headers}"), body)
}

fn both() -> String {
    document(Service::Mcptt, &(periodic(1) + "<Request RequestId=\"r\"/>"))
}

#[test]
fn a_request_is_answered_and_then_reported_with_its_id() {
    let mut rig = Rig::started(Transport::Tcp, |_| ());
    let answer = rig.instruct("<Request RequestId=\"a &amp; b\"/>");
    assert_eq!((rig.sent[0].message.status(), rig.methods()), (Some(200), vec!["MESSAGE"]));
    assert!(answer.header("To").unwrap().contains(">;tag="));
    rig.instruct("<Request/>");
    let ids = Vec::from_iter(rig.taken.iter().map(|(_, report)| report.request_id.as_deref()));
    assert_eq!(ids, [Some("a & b"), None]);
}

#[test]
fn the_report_that_answers_a_request_is_not_dropped_for_a_newer_one() {
    let mut rig = Rig::reporting(Transport::Udp, 1, |_| ());
    let (_, request) = rig.server.instruct("<Request RequestId=\"r\"/>").unwrap();
    rig.is_silent = true;
    rig.run_to(7.2);
    rig.deliver(request);
    rig.run_to(10.0);
    rig.is_silent = false;
    rig.run_to(15.0);
    assert!(
        rig.taken.iter().any(|(_, report)| report.request_id.is_some()),
        "{:?}",
        rig.take_reports()
    );
}

#[test]
fn a_retransmitted_request_gets_the_same_answer_and_no_second_report() {
    let mut rig = Rig::started(Transport::Udp, |_| ());
    let (_, request) = rig.server.instruct("<Request RequestId=\"r\"/>").unwrap();
    let request = request.replace(";branch", ";rport;branch");
    let [first, second] = [(); 2].map(|()| rig.deliver(request.clone()).remove(0));
    assert_eq!(format!("{first:?}"), format!("{second:?}"));
    assert!(first.header("Via").unwrap().ends_with(";rport=5060;received=192.0.2.1"));
    assert_eq!(rig.take_reports().len(), 1);
}

#[test]
fn a_configuration_and_its_sender_outlive_a_restart() {
    let mut rig = Rig::started(Transport::Tcp, |it| {
        it.trusted = vec!["sip:lms@ims.example.org".parse().unwrap()]
    });
    let body = format!(
        "preamble\r\n--a b\r\nContent-Type: text/plain\r\n\r\n--a bc\r\n--a b\r\n{XML}\r\n{}\r\n--a b--\r\n",
        document(Service::Mcptt, &periodic(7))
    );
    let sender = "<tel:+15550100>, \"A \\\"<B>\" <sip:lms@IMS.example.org;transport=tcp>";
    let answers = rig.deliver(from(sender, "c: Multipart/Mixed ; Boundary=\"a b\"\r\n", &body));
    assert_eq!(answers[0].status(), Some(200));
    rig.start_agent();
    rig.sent.clear();
    rig.run_to(11.0);
    assert_eq!(rig.take_reports(), ["tick@3", "tick@4", "tick@11"]);
    let target =
        StartLine::Request { method: "MESSAGE".into(), uri: "sip:lms@ims.example.org".into() };
    assert!(rig.requests("MESSAGE").iter().all(|it| it.message.start == target));
}

#[test]
fn the_log_on_fires_once_however_late_the_first_configuration_comes() {
    let configuration = "<Configuration><TriggeringCriteria><McpttSignallingEvent>\
        <InitialLogOn TriggerId=\"on\"/></McpttSignallingEvent></TriggeringCriteria></Configuration>";
    for second in [1.0, 9.0] {
        let mut rig = Rig::new(Transport::Tcp, |_| ());
        rig.run_to(second);
        rig.instruct(configuration);
        rig.instruct(configuration);
        rig.run_to(20.0);
        assert_eq!(rig.take_reports(), [format!("on@{second}")]);
    }
}

#[test]
fn a_store_goes_over_to_ts_24_283_with_its_reports_and_without_its_configuration() {
    let mut rig = Rig::reporting(Transport::Tcp, 1, |_| ());
    rig.tell(crate::Event::LinkDown);
    rig.run_to(8.0);
    rig.stop();
    let (now, folder) =
        (rig.now(), std::mem::replace(&mut rig.folder, tempfile::tempdir().unwrap()));
    drop(rig);
    let url = || "http://127.0.0.1:1".parse().unwrap();
    let settings = crate::Settings::new(
        "sip:unit7@mcptt.example.org",
        url(),
        url(),
        folder.path().join("lmc.db"),
    );
    let status = crate::Agent::open(settings, now).unwrap().status(now);
    assert_eq!(
        (status.stored, status.configuration, status.reporting_cancelled),
        (5, Origin::None, false)
    );
}

#[test]
fn each_bad_request_gets_its_status_and_changes_nothing() {
    let server = format!("<{IDENTITY}>");
    let good = from(&server, XML, &both());
    let with_body = |body: &str| from(&server, XML, body);
    let cases = [
        (200, request("OPTIONS", 1, "", "")),
        (405, request("INVITE", 1, "", "")),
        (405, request("SUBSCRIBE", 1, "", "")),
        (481, request("CANCEL", 1, "", "")),
        (501, request("MESSAGES", 1, "", "")),
        (403, request("MESSAGE", 1, XML, &both())),
        (403, from("<sip:eve@ims.example.org>", XML, &both())),
        (403, from("<sip:MC-SERVER@ims.example.org>", XML, &both())),
        (403, from(&format!("\"{server}\" <sip:eve@ims.example.org>"), XML, &both())),
        (403, from(&format!("{server}, <sip:eve@ims.example.org>"), XML, &both())),
        (403, from(&format!("<{IDENTITY}.evil.example>"), XML, &both())),
        (415, from(&server, "Content-Type: text/plain\r\n", "where are you?")),
        (415, from(&server, &XML.replace("mcptt", "mcdata"), &both())),
        (415, from(&server, &format!("{XML}Content-Encoding: gzip\r\n"), &both())),
        (420, from(&server, &format!("{XML}Require: 100rel\r\n"), &both())),
        (416, good.replacen("sip:ue7", "mailto:ue7", 1)),
        (505, good.replacen("SIP/2.0", "SIP/3.0", 1)),
        (400, good.replace("CSeq: 1 MESSAGE", "CSeq: 1 OPTIONS")),
        (400, good.replace("Call-ID: call-99\r\n", "")),
        (400, good.replace("Call-ID: call", "Call-ID: a\rb")),
        (400, good.replace("CSeq:", "no colon\r\nCSeq:")),
        (400, from(&server, "Content-Type: multipart/mixed\r\n", &both())),
        (400, with_body(&both()[..60])),
        (400, with_body(&format!("<!DOCTYPE a [<!ENTITY b \"c\">]>{}", both()))),
        (
            400,
            with_body(&document(
                Service::Mcptt,
                &("<anyExt>".repeat(3000) + &"</anyExt>".repeat(3000)),
            )),
        ),
        (400, with_body(&both().replace("<Request ", "<Request type=\"Encrypted\" "))),
        (413, with_body(&(both() + &" ".repeat(70_000)))),
    ];
    for transport in [Transport::Tcp, Transport::Udp] {
        let mut rig = Rig::started(transport, |_| ());
        for (status, request) in &cases {
            rig.run_to(rig.now_ms as f64 / 1000.0 + if transport.is_stream() { 0.0 } else { 33.0 });
            let answers = Vec::from_iter(rig.deliver(request.clone()).iter().map(|it| it.status()));
            assert_eq!(answers, [Some(*status)], "{request:.600}");
        }
        assert!(rig.deliver(request("ACK", 1, "", "")).is_empty());
        assert_eq!((rig.status().configuration, rig.status().reports), (Origin::None, 0));
        assert!(rig.status().problems.iter().any(|it| it.contains("Encrypted")));
        assert_eq!(rig.deliver(good.replace("call-99", "call-100"))[0].status(), Some(200));
    }
}

#[test]
fn a_stream_whose_framing_is_lost_gets_its_status_and_is_replaced() {
    let good = from(&format!("<{IDENTITY}>"), XML, &both());
    for (status, request) in [
        (400, good.replace("Content-Length: ", "Content-Length: -")),
        (400, good.replace("Content-Length", "Content-Size")),
        (413, good.replace("Content-Length: ", "Content-Length: 99999999999999999999")),
        (
            513,
            good.replace(
                "Content-Type",
                &format!("Subject: {}\r\nContent-Type", "a".repeat(20_000)),
            ),
        ),
    ] {
        let mut rig = Rig::started(Transport::Tcp, |_| ());
        let flow = rig.flow();
        assert_eq!(rig.deliver(request)[0].status(), Some(status));
        assert!(rig.flow() != flow && !rig.open.contains(&flow));
        assert_eq!(rig.status().reports, 0);
    }
}

#[test]
fn a_datagram_that_is_not_from_the_proxy_gets_a_403_and_a_flood_gets_few() {
    let mut rig = Rig::started(Transport::Udp, |_| ());
    let stranger = ([192, 0, 2, 1], 5999).into();
    for _ in 0..100 {
        let forged = from(&format!("<{IDENTITY}>"), XML, &both());
        rig.give(rig.flow(), News::FromStranger(stranger, forged.into()));
    }
    let answers = Vec::from_iter(rig.to_strangers.iter().map(|(to, it)| (*to, it.status())));
    assert_eq!((answers, rig.status().reports), (vec![(stranger, Some(403)); 10], 0));
}

proptest! {
    #![proptest_config(crate::support::testing::seeded(30))]

    /// The rig checks that each answer is a sound message.
    #[test]
    fn a_damaged_request_gets_one_answer_at_most(
        damages in prop::collection::vec((any::<prop::sample::Index>(), any::<u8>()), 60),
    ) {
        let mut rig = Rig::started(Transport::Udp, |_| ());
        for (place, byte) in damages {
            let mut request = from(&format!("<{IDENTITY}>"), XML, &both()).into_bytes();
            *place.get_mut(&mut request) = byte;
            prop_assert!(rig.deliver(request).len() <= 1);
        }
        prop_assert!(rig.status().registered);
    }
}

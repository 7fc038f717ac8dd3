//! Registration, digest, service authorisation and keep-alive.

use super::rig::{Rig, periodic};
use super::server::{self, response};
use crate::agent::LinkState;
use crate::model::{Emergency, Event};
use crate::protocol::sip::message::{StartLine, parameter};
use crate::protocol::sip::{News, Service, Settings, Standing, Transport};

#[test]
fn each_service_registers_authorises_and_reports_under_its_own_names() {
    let services = [
        ("mcptt", (|_| ()) as fn(&mut Settings)),
        ("mcdata", |it| it.service = Service::Mcdata),
        ("mcvideo", |it| it.service = Service::Mcvideo),
    ];
    for (name, adjust) in services {
        let mut rig = Rig::new(Transport::Tls, adjust);
        rig.run_to(3.0);
        assert_eq!(rig.methods(), ["REGISTER", "REGISTER", "PUBLISH", "PUBLISH"]);
        let register = &rig.sent[1].message;
        let start =
            StartLine::Request { method: "REGISTER".into(), uri: "sip:ims.example.org".into() };
        assert_eq!((&register.start, register.header("CSeq")), (&start, Some("2 REGISTER")));
        assert!(register.header("Via").unwrap().starts_with("SIP/2.0/TLS 10.0.0.7:40000;rport;"));
        let contact = format!(
            "<sip:ue7@10.0.0.7:40000;transport=tls>;+sip.instance=\"<urn:uuid:{}>\";+g.3gpp.{name};\
             +g.3gpp.icsi-ref=\"urn%3Aurn-7%3A3gpp-service.ims.icsi.{name}\";reg-id=1",
            rig.status().client_id
        );
        assert_eq!(register.header("Contact"), Some(&*contact));
        let publish = &rig.sent[3].message;
        assert_eq!(
            ["Event", "Expires"].map(|it| publish.header(it).unwrap()),
            ["poc-settings", "4294967295"]
        );
        assert!(publish.part("application/poc-settings+xml").unwrap().is_some());
        assert_eq!(
            rig.standing(),
            Standing { registration_expires_s: Some(597), authorised: Some(true) }
        );

        rig.instruct(&periodic(5));
        let report = &rig.requests("MESSAGE")[0].message;
        assert_eq!(
            ["Accept-Contact", "P-Preferred-Service", "Content-Type"]
                .map(|it| report.header(it).unwrap()),
            [
                format!("*;+g.3gpp.{name};require;explicit"),
                format!("urn:urn-7:3gpp-service.ims.icsi.{name}"),
                format!("application/vnd.3gpp.{name}-location-info+xml"),
            ]
        );
        assert_eq!(rig.take_reports(), ["tick@3"]);
    }
}

#[test]
fn a_challenge_is_answered_again_in_later_requests_with_a_growing_count() {
    for algorithm in ["MD5", "SHA-256"] {
        let mut rig = Rig::new(Transport::Tcp, |_| ());
        rig.server.algorithm = algorithm;
        rig.run_to(3.0);
        rig.instruct(&periodic(1));
        rig.run_to(4.0);
        let credentials = |index: usize| {
            rig.requests("MESSAGE")[index].message.header("Proxy-Authorization").unwrap()
        };
        assert!(credentials(0).contains("nc=00000002") && credentials(1).contains("nc=00000003"));
        assert_eq!((rig.requests("MESSAGE").len(), rig.take_reports().len()), (2, 2));
    }
}

#[test]
fn two_requests_that_are_challenged_together_each_answer_their_own_nonce() {
    let mut rig = Rig::started(Transport::Tcp, |_| ());
    rig.script = Box::new(|_| Some(String::new()));
    rig.give_token("second");
    rig.tell(crate::Event::Emergency(crate::Emergency::Alert));
    let challenges = ["PUBLISH", "MESSAGE"].map(|method| {
        let challenge =
            format!("Proxy-Authenticate: Digest realm=\"ims\", nonce=\"for-{method}\"\r\n");
        response(&rig.requests(method)[0].message, 407, &challenge)
    });
    rig.deliver(challenges.concat());
    for method in ["PUBLISH", "MESSAGE"] {
        let credentials = rig.requests(method)[1].message.header("Proxy-Authorization").unwrap();
        assert!(credentials.contains(&format!("for-{method}")), "{credentials}");
    }
}

#[test]
fn a_wrong_password_is_named_and_tried_with_a_backoff() {
    let mut rig = Rig::new(Transport::Tcp, |it| it.account.password = Some("wrong".into()));
    rig.run_to(120.0);
    assert!(rig.has_problem(
        "the agent cannot register: 401 Scripted; it does not accept the user name or the password"
    ));
    assert!(rig.requests("REGISTER").len() < 50, "{:?}", rig.times_of("REGISTER"));
    rig.agent().handle_password(server::PASSWORD.into());
    rig.run_to(160.0);
    assert_eq!((rig.status().link, rig.status().registered), (LinkState::OnNetwork, true));
}

#[test]
fn a_challenge_that_cannot_be_answered_is_named() {
    let mut rig = Rig::new(Transport::Tcp, |it| it.account.password = None);
    rig.run_to(1.0);
    assert!(rig.has_problem("sip.password-file is not set"));
    for challenge in [
        "WWW-Authenticate: Digest realm=\"ims\", nonce=\"n\", algorithm=AKAv1-MD5\r\n",
        "WWW-Authenticate: Digest realm=\"ims\", nonce=\"n\", algorithm=\"AKAé-MD5\"\r\n",
        "WWW-Authenticate: Digest realm=\"ims\", nonce=\"n\", qop=\"auth-int\"\r\n",
    ] {
        let mut rig = Rig::new(Transport::Tcp, |_| ());
        rig.refuse("REGISTER", 401, challenge);
        rig.run_to(0.1);
        assert!(rig.has_problem("no IMS-AKA"));
        assert_eq!(rig.methods(), ["REGISTER"]);
    }
}

#[test]
fn a_server_that_calls_every_nonce_stale_gets_four_requests() {
    let mut rig = Rig::new(Transport::Tcp, |_| ());
    rig.refuse(
        "REGISTER",
        401,
        "WWW-Authenticate: Digest realm=\"ims\", nonce=\"n\", stale=TRUE\r\n",
    );
    rig.run_to(0.1);
    assert_eq!(rig.methods(), ["REGISTER"; 4]);
}

#[test]
fn the_registration_is_refreshed_at_half_its_own_lifetime_under_one_call_id() {
    let mut rig = Rig::new(Transport::Tcp, |it| it.has_tokens = false);
    rig.script = Box::new(|request| {
        let ours = request.header("Contact")?;
        let earlier = ours.replace(":4000", ":3000");
        let contacts = format!(
            "Contact: <sip:a@b>;expires=5, {earlier};expires=9\r\nm: {ours};expires=40\r\nExpires: 7\r\n"
        );
        Some(response(request, 200, &contacts))
    });
    rig.run_to(61.0);
    assert_eq!(rig.times_of("REGISTER"), [0, 20_000, 40_000, 60_000]);
    let [first, last] = [0, 3].map(|index| &rig.sent[index].message);
    assert_eq!(
        (last.header("Call-ID"), last.header("CSeq")),
        (first.header("Call-ID"), Some("4 REGISTER"))
    );
    assert_eq!(rig.standing().authorised, None);
}

#[test]
fn the_registrar_s_demands_are_followed_at_once_and_its_route_is_used() {
    let mut rig = Rig::new(Transport::Tcp, |_| ());
    rig.script = Box::new(|request| {
        let (status, headers) = match request.header("Contact") {
            None => (200, ""),
            Some(_) if request.seconds("Expires") < Some(7200) => (423, "Min-Expires: 7200\r\n"),
            Some(contact) if parameter(contact, "reg-id").is_some() => (439, ""),
            Some(_) => (
                200,
                "Service-Route: <sip:a;lr>, \"x, y\" <sip:b;lr>\r\nService-Route: <sip:c;lr>\r\n",
            ),
        };
        Some(response(request, status, headers))
    });
    rig.run_to(0.0);
    assert_eq!(rig.methods(), ["REGISTER", "REGISTER", "REGISTER", "PUBLISH"]);
    assert_eq!(
        Vec::from_iter(rig.sent[3].message.headers("Route")),
        ["<sip:a;lr>", "\"x, y\" <sip:b;lr>", "<sip:c;lr>"]
    );
    assert_eq!(rig.standing().registration_expires_s, Some(7200));
}

#[test]
fn a_new_token_modifies_the_publication_and_after_a_412_begins_another() {
    let mut rig = Rig::started(Transport::Tcp, |_| ());
    rig.server.token = "second";
    rig.give_token("second");
    (rig.server.token, rig.server.entity_tag) = ("third", None);
    rig.give_token("third");
    let conditions = Vec::from_iter(rig.sent.iter().map(|it| it.message.header("SIP-If-Match")));
    assert_eq!(conditions, [Some("tag-1"), Some("tag-2"), None]);
    assert_eq!(rig.standing().authorised, Some(true));
}

#[test]
fn a_refused_token_is_a_problem_and_reports_go_on_if_the_server_takes_them() {
    let mut rig = Rig::new(Transport::Tcp, |_| ());
    (rig.server.token, rig.server.is_strict) = ("another", false);
    rig.run_to(3.0);
    rig.instruct(&periodic(1));
    rig.run_to(10.0);
    assert!(rig.has_problem(
        "the service is not authorised: 403 Scripted (101 service authorisation failed)"
    ));
    assert_eq!((rig.take_reports().len(), rig.standing().authorised), (8, Some(false)));
    // A 403 costs the nonce, so a try is challenged unless a report has brought another.
    assert_eq!(rig.times_of("PUBLISH"), [0, 0, 1000, 1000, 3000, 3000, 7000]);
    assert_eq!(rig.refused_tokens[0], (Some(server::TOKEN.into()), false));
    rig.give_token("another");
    assert_eq!((rig.standing().authorised, rig.status().problems), (Some(true), vec![]));
}

#[test]
fn a_refusal_that_quotes_the_secrets_shows_neither() {
    let mut rig = Rig::new(Transport::Tcp, |_| ());
    rig.script = Box::new(|request| {
        let (token, password) = (server::TOKEN, server::PASSWORD);
        let warning = format!("Warning: 399 mc \"bad {token}, {token:.25}... and {password}\"\r\n");
        (request.method() == Some("PUBLISH")).then(|| response(request, 403, &warning))
    });
    rig.run_to(1.0);
    assert!(
        rig.has_problem("403 Scripted (bad [secret], [secret]... and [secret])"),
        "{:?}",
        rig.status()
    );
}

#[test]
fn a_quiet_stream_is_pinged_and_a_dead_one_is_replaced() {
    let mut rig = Rig::started(Transport::Tcp, |_| ());
    rig.run_to(60.0);
    assert_eq!((&rig.pings_at_ms[..], rig.methods()), (&[25_000, 50_000][..], vec![]));
    let dead = rig.flow();
    rig.dead.insert(dead);
    // The ping at 75 s, a REGISTER 3 s later, its timeout, and a second of backoff.
    rig.run_to(89.0);
    assert!(rig.flow() != dead && !rig.open.contains(&dead));
    assert_eq!((rig.status().link, rig.standing().authorised), (LinkState::OnNetwork, Some(true)));
}

#[test]
fn a_proxy_that_answers_no_ping_keeps_its_connection() {
    let mut rig = Rig::started(Transport::Tcp, |_| ());
    let flow = rig.flow();
    rig.answers_pings = false;
    rig.run_to(60.0);
    assert_eq!((rig.times_of("REGISTER"), rig.flow()), (vec![28_000, 56_000], flow));
    assert!(rig.requests("PUBLISH").is_empty());
}

#[test]
fn with_udp_a_restarted_proxy_gets_the_registration_back() {
    let mut idle = Rig::started(Transport::Udp, |_| ());
    idle.server.restart();
    idle.run_to(25.0);
    assert_eq!(idle.times_of("REGISTER"), [25_000, 25_000]);
    assert!(idle.server.binding.is_some());

    let mut reporting = Rig::reporting(Transport::Udp, 1, |_| ());
    reporting.server.is_strict = false;
    reporting.server.restart();
    reporting.run_to(4.0);
    assert!(reporting.server.binding.is_some());
}

#[test]
fn requests_that_are_challenged_together_cause_one_registration() {
    let mut rig = Rig::reporting(Transport::Udp, 100, |_| ());
    rig.is_silent = true;
    (0..2).for_each(|_| rig.tell(Event::Emergency(Emergency::Alert)));
    rig.run_to(3.1);
    (rig.is_silent, rig.server.nonce) = (false, 2);
    for sent in std::mem::take(&mut rig.sent) {
        let challenge = rig.server.answer(sent.connection, &sent.message);
        rig.deliver(challenge);
    }
    rig.run_to(20.0);
    assert_eq!(rig.times_of("REGISTER"), [3100, 3100]);
}

#[test]
fn a_connection_that_the_proxy_closes_is_replaced_at_once_but_not_in_a_loop() {
    let mut rig = Rig::started(Transport::Tcp, |_| ());
    let mut flow = None;
    while rig.now_ms < 20_000 {
        if flow.replace(rig.flow()) != Some(rig.flow()) {
            rig.give(rig.flow(), News::Closed(None));
        } else {
            rig.run_to((rig.now_ms + 500) as f64 / 1000.0);
        }
    }
    assert_eq!(rig.times_of("REGISTER"), [3000, 4000, 6000, 10_000, 18_000]);
    assert_eq!(rig.times_of("PUBLISH"), rig.times_of("REGISTER"));
}

#[test]
fn news_of_a_network_in_the_middle_of_the_first_registration_begins_it_anew() {
    let mut rig = Rig::new(Transport::Tcp, |_| ());
    rig.refuse("REGISTER", 100, "");
    rig.run_to(1.0);
    rig.behave();
    rig.tell(crate::Event::LinkUp);
    assert_eq!((rig.status().link, rig.standing().authorised), (LinkState::OnNetwork, Some(true)));
}

#[test]
fn a_stop_deregisters_and_does_not_wait_long_for_the_answer() {
    let mut rig = Rig::started(Transport::Tcp, |_| ());
    rig.stop();
    assert_eq!(
        (rig.methods(), rig.sent[0].message.header("Expires")),
        (vec!["REGISTER"], Some("0"))
    );
    assert!(rig.agent().is_stopped() && rig.server.binding.is_none());

    let mut rig = Rig::started(Transport::Tcp, |_| ());
    rig.is_silent = true;
    rig.stop();
    assert!(!rig.agent().is_stopped());
    rig.run_to(5.0);
    assert!(rig.agent().is_stopped());
}

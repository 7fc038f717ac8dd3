//! What real registrars and proxies do, for each service.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use super::rig::Rig;
use super::server::{self, response};
use super::{PROXY, SERVICES, parse, settings};
use crate::agent::LinkState;
use crate::protocol::sip::message::{Message, parameter, without_parameters};
use crate::protocol::sip::{Action, News, Probe, Transport};

/// One for each service. Nothing has been sent yet.
fn rigs(transport: Transport) -> [Rig; 3] {
    SERVICES.map(|service| Rig::new(transport, move |it| it.service = service))
}

fn nonce<'a>(request: &'a Message, header: &str) -> Option<&'a str> {
    request.header(header)?.split(" nonce=\"").nth(1)?.split('"').next().filter(|it| !it.is_empty())
}

#[test]
fn the_first_register_names_the_private_identity() {
    for service in SERVICES {
        let mut rig = Rig::new(Transport::Tcp, move |it| {
            (it.service, it.account.username) = (service, "a\"b@private.example.org".into());
        });
        rig.run_to(0.0);
        let [first, second] =
            [0, 1].map(|it| Vec::from_iter(rig.sent[it].message.headers("Authorization")));
        let introduction = "Digest username=\"a\\\"b@private.example.org\", realm=\"ims.example.org\", \
                            nonce=\"\", uri=\"sip:ims.example.org\", response=\"\"";
        assert_eq!(first, [introduction]);
        assert!(second.len() == 1 && second[0].contains("nonce=\"nonce-1\""));
    }
}

#[test]
fn a_registrar_that_refuses_the_empty_nonce_gets_a_register_without_it() {
    for (status, registered_by_s) in [(400, 0.0), (403, 2.0)] {
        for mut rig in rigs(Transport::Tcp) {
            rig.script = Box::new(move |request| {
                request.header("Authorization").filter(|it| it.contains("nonce=\"\""))?;
                Some(response(request, status, ""))
            });
            rig.run_to(registered_by_s);
            assert!(rig.status().registered, "{status}");
        }
    }
}

#[test]
fn after_a_403_the_nonce_is_forgotten_and_the_password_is_read_again() {
    for mut rig in rigs(Transport::Tcp) {
        rig.script = Box::new(|it| nonce(it, "Authorization").map(|_| response(it, 403, "")));
        rig.run_to(0.0);
        assert!(rig.has_problem("403 Scripted; it may not accept the user name or the password"));
        assert!(rig.password_reads > 0);
        rig.sent.clear();
        rig.behave();
        rig.run_to(5.0);
        assert_eq!(nonce(&rig.requests("REGISTER")[0].message, "Authorization"), None);
        assert_eq!((rig.status().registered, rig.status().link), (true, LinkState::OnNetwork));
    }
}

#[test]
fn a_core_that_takes_each_nonce_once_costs_no_report_and_no_registration() {
    for mut rig in rigs(Transport::Tcp) {
        let (mut made, mut used) = (0, BTreeSet::new());
        rig.script = Box::new(move |request| {
            let (status, challenge, credentials) = match request.method() {
                Some("REGISTER") => (401, "WWW-Authenticate", "Authorization"),
                _ => (407, "Proxy-Authenticate", "Proxy-Authorization"),
            };
            made += 1;
            let challenge = format!("{challenge}: Digest realm=\"ims\", nonce=\"{made}\"\r\n");
            Some(match nonce(request, credentials) {
                None => response(request, status, &challenge),
                Some(it) if used.insert(it.to_owned()) => response(request, 200, "Expires: 8\r\n"),
                Some(_) => response(request, 403, ""),
            })
        });
        rig.run_to(3.0);
        rig.server.binding = rig.open.first().copied();
        rig.instruct(&super::rig::periodic(1));
        for second in 4..=30 {
            rig.run_to(second.into());
            let status = rig.status();
            assert!(status.registered && status.problems.is_empty(), "{status:?}");
        }
        assert_eq!((rig.take_reports().len(), rig.status().stored), (28, 0));
    }
}

#[test]
fn a_connection_on_which_a_register_gets_only_a_100_is_given_up() {
    for mut rig in rigs(Transport::Tcp) {
        rig.refuse("REGISTER", 100, "");
        rig.run_to(0.1);
        rig.give(
            rig.sent[0].connection,
            News::Received(response(&rig.sent[0].message, 100, "").into()),
        );
        rig.behave();
        rig.run_to(12.0);
        assert_ne!(rig.flow(), rig.sent[0].connection);
    }
}

#[test]
fn an_unchanged_configuration_disturbs_no_timer_and_a_changed_one_starts_the_interval() {
    let configuration = |period_s| {
        format!(
            "<Configuration><NonEmergencyLocationInformation><minimumIntervalLength>10\
             </minimumIntervalLength></NonEmergencyLocationInformation><TriggeringCriteria>\
             <PeriodicReport TriggerId='tick'>{period_s}</PeriodicReport></TriggeringCriteria></Configuration>"
        )
    };
    for mut rig in rigs(Transport::Tcp) {
        for second in (3..40).step_by(4) {
            rig.run_to(second.into());
            rig.instruct(&configuration(12));
        }
        rig.instruct(&configuration(11));
        rig.run_to(50.0);
        assert_eq!(rig.take_reports(), ["tick@13", "tick@25", "tick@37", "tick@49"]);
    }
}

/// Makes the rig's registrar one without RFC 5626, which holds `most` contacts. Gives its list.
fn limit_contacts(rig: &mut Rig, most: usize, keeps_parameters: bool) -> Rc<RefCell<Vec<String>>> {
    let contacts = Rc::new(RefCell::new(Vec::<String>::new()));
    let held = contacts.clone();
    rig.script = Box::new(move |request| {
        let mut after = held.borrow().clone();
        for contact in request.list("Contact") {
            after.retain(|it| without_parameters(it) != without_parameters(contact));
            let kept = if keeps_parameters { contact } else { without_parameters(contact) };
            let is_removed =
                parameter(contact, "expires").or(request.header("Expires")) == Some("0");
            after.extend((!is_removed).then(|| kept.into()));
        }
        if after.len() > most {
            return Some(response(request, 503, ""));
        }
        let list =
            String::from_iter(after.iter().map(|it| format!("Contact: {it};expires=600\r\n")));
        held.replace(after);
        Some(response(request, 200, &list))
    });
    contacts
}

#[test]
fn a_new_contact_takes_the_place_of_the_agent_s_earlier_one_and_of_nobody_else_s() {
    const OTHER: &str = "<sip:ue7@10.9.9.9>;+sip.instance=\"<urn:uuid:other>\"";
    for keeps_parameters in [true, false] {
        for mut rig in rigs(Transport::Tcp) {
            let contacts = limit_contacts(&mut rig, 2, keeps_parameters);
            contacts.borrow_mut().push(OTHER.into());
            let mut seen = BTreeSet::new();
            for round in 1..=6 {
                rig.run_to(f64::from(round) * 70.0);
                let [other, own] = &contacts.borrow().clone()[..] else { panic!("{contacts:?}") };
                assert!(other == OTHER && seen.insert(own.clone()) && rig.status().registered);
                match round % 2 {
                    0 => rig.give(*rig.open.first().unwrap(), News::Closed(None)),
                    _ => rig.start_agent(),
                }
            }
            rig.stop();
            assert_eq!(*contacts.borrow(), [OTHER]);
        }
    }
}

#[test]
fn no_contact_is_removed_where_the_registrar_replaces_it_or_a_proxy_rewrites_it() {
    for is_outbound in [true, false] {
        let mut rig = Rig::new(Transport::Tcp, |_| ());
        rig.script = Box::new(move |request| {
            let contact = request.header("Contact")?;
            let headers = match is_outbound {
                true => format!("Contact: {contact}\r\nRequire: outbound\r\n"),
                false => format!("Contact: {}\r\n", contact.replace("10.0.0.7", "192.0.2.7")),
            };
            Some(response(request, 200, &headers))
        });
        rig.run_to(3.0);
        rig.give(*rig.open.first().unwrap(), News::Closed(None));
        let counts =
            rig.requests("REGISTER").into_iter().map(|it| it.message.list("Contact").count());
        assert_eq!(Vec::from_iter(counts), [1, 1]);
    }
}

#[test]
fn the_probe_passes_a_proxy_that_wants_a_contact_and_leaves_no_binding() {
    for service in SERVICES {
        let mut settings = settings("unused".as_ref(), Transport::Tcp, 0);
        settings.service = service;
        let (mut probe, mut server) = (Probe::new(&settings), server::Server::default());
        let (now, mut last) = (Duration::ZERO, None);
        let result = loop {
            if let Some(result) = probe.poll_result(now) {
                break result;
            }
            match probe.poll_action(now).unwrap() {
                Action::Open(id) => {
                    probe.handle_news(
                        now,
                        id,
                        News::Opened { local: ([10, 0, 0, 7], 1).into(), proxy: PROXY },
                    );
                }
                Action::Send(id, bytes) => {
                    let request = last.insert(parse(&bytes).unwrap());
                    let answer = match request.header("Contact") {
                        Some(_) => server.answer(id, request),
                        None => response(request, 400, ""),
                    };
                    probe.handle_news(now, id, News::Received(answer.into()));
                }
                _ => {}
            }
        };
        assert_eq!((result, server.binding), (Ok(()), None));
        assert_eq!(last.unwrap().header("Contact"), Some("<sip:ue7@10.0.0.7:1;transport=tcp>"));
    }
}

#[test]
fn a_request_from_another_port_of_the_proxy_is_refused_by_name_unless_that_is_allowed() {
    let other_port = SocketAddr::new(PROXY.ip(), 5999);
    for (is_trusted, rport, answered_to, status) in
        [(false, "", other_port, 403), (true, ";rport", other_port, 200), (true, "", PROXY, 200)]
    {
        for service in SERVICES {
            let mut rig = Rig::started(Transport::Udp, move |it| {
                (it.service, it.trusts_other_ports) = (service, is_trusted);
            });
            let (flow, request) = rig.server.instruct("<Request/>").unwrap();
            let request = request.replace(";branch", &format!("{rport};branch"));
            rig.give(
                flow,
                News::FromStranger(([192, 0, 2, 9], 5060).into(), request.clone().into()),
            );
            assert_eq!(rig.to_strangers.remove(0).1.status(), Some(403));
            rig.give(flow, News::FromOtherPort(other_port, request.into()));
            let (to, answer) = &rig.to_strangers[0];
            assert_eq!((*to, answer.status()), (answered_to, Some(status)));
            assert_eq!(rig.take_reports().len(), usize::from(is_trusted));
            let words = ["from 192.0.2.1:5999", "sip.trust-other-ports"];
            assert_eq!(words.map(|it| rig.has_problem(it)), [!is_trusted; 2]);
        }
    }
}

#[test]
fn a_grant_of_no_time_is_no_registration_and_is_tried_with_a_backoff() {
    for transport in [Transport::Tcp, Transport::Udp] {
        for mut rig in rigs(transport) {
            (rig.server.granted_s, rig.server.is_strict) = (0, false);
            rig.run_to(120.0);
            assert!(!rig.status().registered && rig.has_problem("a registration that lasts 0 s"));
            assert!(rig.requests("REGISTER").len() < 12, "{:?}", rig.times_of("REGISTER"));
            rig.server.granted_s = 600;
            rig.run_to(160.0);
            assert!(rig.status().registered);
        }
    }
}

#[test]
fn two_proxies_with_a_realm_each_are_both_answered() {
    for challenge_together in [false, true] {
        for mut rig in rigs(Transport::Tcp) {
            rig.script = Box::new(move |request| {
                let answered = String::from_iter(request.headers("Proxy-Authorization"));
                let is_missing = |realm: &&str| {
                    !answered.contains(&format!("realm=\"{realm}\", nonce=\"of-{realm}\""))
                };
                let missing = ["edge", "core"].into_iter().filter(is_missing);
                let missing = missing.take(if challenge_together { 2 } else { 1 });
                let challenges = String::from_iter(missing.map(|realm| {
                    format!(
                        "Proxy-Authenticate: Digest realm=\"{realm}\", nonce=\"of-{realm}\"\r\n"
                    )
                }));
                match request.method() {
                    _ if !challenges.is_empty() => Some(response(request, 407, &challenges)),
                    Some("REGISTER") => None,
                    _ => Some(response(request, 200, "")),
                }
            });
            rig.run_to(3.0);
            assert_eq!((rig.status().registered, rig.standing().authorised), (true, Some(true)));
            rig.instruct("<Request/>");
            assert_eq!((rig.take_reports().len(), rig.requests("MESSAGE").len()), (1, 1));
        }
    }
}

#[test]
fn a_challenge_with_sha_512_256_is_answered() {
    for mut rig in rigs(Transport::Tcp) {
        rig.server.algorithm = "SHA-512-256";
        rig.run_to(0.0);
        assert_eq!(rig.standing().authorised, Some(true));
        assert!(
            rig.sent[1].message.header("Authorization").unwrap().ends_with("algorithm=SHA-512-256")
        );
    }
}

#[test]
fn for_release_17_a_report_has_no_reporting_uri() {
    for is_release_17 in [false, true] {
        let mut rig = Rig::started(Transport::Tcp, move |it| it.is_release_17 = is_release_17);
        rig.instruct("<Request/>");
        let report = String::from_utf8_lossy(&rig.requests("MESSAGE")[0].message.body);
        assert_eq!(report.contains("mcptt-reporting-uri"), !is_release_17);
    }
}

//! A device that is registered and sends nothing says why.

use super::SERVICES;
use super::rig::{Rig, periodic};
use super::server::{GROUP, IDENTITY, alarm_in};
use crate::model::{Emergency, Event};
use crate::protocol::sip::Transport;

fn rigs() -> [Rig; 3] {
    SERVICES.map(|service| {
        Rig::started(Transport::Tcp, move |it| {
            (it.service, it.alert_group) = (service, GROUP.parse().ok())
        })
    })
}

fn with_items(section: &str, items: &str, period_s: u32) -> String {
    let list = format!(
        "<Configuration><{section}LocationInformation>{items}</{section}LocationInformation>"
    );
    periodic(period_s).replace("<Configuration>", &list)
}

#[test]
fn a_refused_message_is_a_problem_until_a_document_is_followed() {
    let asserted = format!("P-Asserted-Identity: <{IDENTITY}>\r\n");
    for (right, wrong, words) in [
        (
            "Identity: <sip:mc-server",
            "Identity: <sip:lms",
            "from <sip:lms@ims.example.org> with 403",
        ),
        ("Identity: <sip:mc-server", "Identity: <sip:lms", "add it to sip.trusted-identities"),
        (&asserted, "", "the proxy must add P-Asserted-Identity"),
        ("vnd.3gpp.", "vnd.3gpp.other-", "with 415: there is no application/vnd.3gpp."),
        ("Content-Type", "Require: sec-agree\r\nContent-Type", "with 420"),
    ] {
        for mut rig in rigs() {
            let (_, request) = rig.server.instruct(&periodic(1)).unwrap();
            rig.deliver(request.replace(right, wrong));
            assert!(rig.has_problem(words), "{:?}", rig.status().problems);
            rig.deliver(request);
            assert_eq!(rig.status().problems, [""; 0]);
        }
    }
}

#[test]
fn an_interval_that_holds_reports_back_for_long_is_a_problem() {
    for (interval_s, period_s, is_problem) in
        [(5000, 5, true), (60, 5, true), (600, 900, true), (59, 5, false), (120, 120, false)]
    {
        for mut rig in rigs() {
            let interval = format!("<minimumIntervalLength>{interval_s}</minimumIntervalLength>");
            rig.instruct(&with_items("NonEmergency", &interval, period_s));
            let words = format!("holds every triggered report back for {interval_s} s");
            assert_eq!(rig.has_problem(&words), is_problem, "{interval_s} {period_s}");
        }
    }
}

#[test]
fn a_list_of_items_without_the_position_is_a_problem_and_an_alert_has_the_position_anyway() {
    for mut rig in rigs() {
        rig.instruct(&with_items("Emergency", "<ServingEcgi/>", 5));
        assert!(
            rig.has_problem(
                "the server's EmergencyLocationInformation lacks GeographicalCoordinate"
            )
        );
        rig.taken.clear();
        Emergency::ALL.into_iter().for_each(|it| rig.tell(Event::Emergency(it)));
        rig.run_to(8.0);
        let placed = Vec::from_iter(rig.taken.iter().map(|(_, it)| it.position.is_some()));
        assert_eq!(placed, [true, true, true, true, false]);
        let alarm = rig.sent.iter().find_map(|it| alarm_in(&it.message)).unwrap();
        assert!(alarm.report.unwrap().position.is_some());
    }
}

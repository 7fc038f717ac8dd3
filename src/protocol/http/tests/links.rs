//! Links and servers that fail.

use super::*;
use crate::model::Event;

/// Reports every ten seconds through a fault, which then ends. All must arrive.
/// Gives the seconds between the tries, and the reason that the status gave.
fn ride_out(seconds: u64, fault: impl FnMut(&Sent) -> Reply + 'static) -> (Vec<f64>, String) {
    let mut harness = Harness::new(every(10));
    harness.script(fault);
    harness.fix(0.0, 0.0);
    harness.drive(seconds, 1.0);
    let status = harness.status();
    assert_eq!(
        (status.link, status.stored, status.discarded, status.set_aside),
        (LinkState::OffNetwork, seconds / 10 + 1, 0, 0)
    );
    let waits =
        harness.sent[2..].windows(2).map(|pair| (pair[1].at - pair[0].at).as_secs_f64()).collect();
    harness.script(|_| Reply::Usual);
    harness.push(json!({ "triggeringCriteria": {} }));
    harness.wait(1000);
    assert_eq!(harness.history().len() as u64, seconds / 10 + 1);
    (waits, status.reason.unwrap())
}

#[test]
fn two_hours_of_refused_connections_lose_nothing_and_back_off_with_jitter() {
    let (waits, reason) = ride_out(7200, |_| Reply::Refused);
    assert!(reason.ends_with("Connection refused"), "{reason}");
    for (wait, most) in waits.iter().zip([1.0, 2.0, 4.0, 8.0, 16.0].into_iter().chain([30.0; 400]))
    {
        assert!((most / 2.0..=most).contains(wait), "{wait} against {most}");
    }
    assert_ne!(waits[10], waits[11]);
}

#[test]
fn ten_minutes_of_500_lose_nothing() {
    assert!(ride_out(600, |_| status(500)).1.contains("500 Internal Server Error"));
}

#[test]
fn retry_after_is_honoured_in_seconds_and_as_a_date() {
    let as_date = [
        ("date", "Sun, 01 Mar 2020 09:00:00 GMT"),
        ("retry-after", "Sun, 01 Mar 2020 09:02:00 GMT"),
    ];
    let (seconds, _) =
        ride_out(600, |_| Reply::With(response(429, &[("retry-after", "120")], &json!({}))));
    let (date, _) = ride_out(600, move |_| Reply::With(response(503, &as_date, &json!({}))));
    assert_eq!((seconds, date), (vec![120.0; 5], vec![120.0; 5]));
}

#[test]
fn no_good_news_cuts_a_retry_after_short() {
    let mut harness = Harness::new(every(600));
    harness.script(|_| Reply::With(response(503, &[("retry-after", "60")], &json!({}))));
    harness.fix(0.0, 0.0);
    harness.tell("link-up");
    harness.ask(json!({ "requestHistoryStatus": true }));
    harness.wait(59);
    assert_eq!(harness.kinds(), ["register", "fetch", "report"]);
}

#[test]
fn a_half_open_connection_times_out_while_fixes_are_still_evaluated() {
    assert!(ride_out(100, |_| Reply::Never).1.ends_with("no answer in time"));
}

#[test]
fn a_captive_portal_acknowledges_nothing() {
    for code in [200, 204, 302, 307] {
        assert!(ride_out(60, move |_| status(code)).1.contains("captive portal"));
    }
}

#[test]
fn a_400_or_401_for_everything_loses_nothing_and_the_cause_is_in_the_status() {
    let (_, reason) =
        ride_out(600, |_| Reply::With(response(400, &[], &json!({ "detail": "bad\nschema" }))));
    assert!(reason.ends_with("400 Bad Request (badschema)"), "{reason}");
    assert!(ride_out(600, |_| status(401)).1.contains("does not accept the token"));
}

#[test]
fn a_report_whose_answer_was_lost_is_sent_again_under_the_same_id() {
    let mut harness = Harness::new(every(600));
    harness.script(|sent| if sent.kind() == "report" { Reply::Never } else { Reply::Usual });
    harness.fix(0.0, 0.0);
    harness.wait(20);
    harness.restart_with(|_| {});
    harness.history();
    assert_eq!(
        harness.last("page")["locationHistoryData"][0]["ext"]["id"],
        harness.last("report")["ext"]["id"]
    );
}

#[test]
fn an_acknowledgement_that_comes_after_link_down_still_counts() {
    let mut harness = Harness::new(every(600));
    harness.script(|_| Reply::After(s(2)));
    harness.fix(0.0, 0.0);
    harness.tell("link-down");
    harness.wait(1);
    assert_eq!(harness.status().stored, 1);
    harness.wait(1);
    assert_eq!((harness.status().stored, harness.status().link), (0, LinkState::OffNetwork));
}

#[test]
fn after_link_down_no_call_is_made_whatever_else_happens() {
    let mut harness = Harness::new(every(1));
    harness.tell("link-down");
    harness.event(Event::ModemRegistered);
    harness.tell("emergency-alert");
    harness.ask(json!({}));
    harness.wait(4000);
    harness.stop();
    assert_eq!(harness.kinds(), ["register", "fetch"]);
}

#[test]
fn link_up_a_callback_and_the_modem_each_bring_a_try_at_once() {
    let signs: [fn(&mut Harness); 3] = [
        |harness| harness.tell("link-up"),
        |harness| drop(harness.ask(json!({ "requestHistoryStatus": true }))),
        |harness| harness.event(Event::ModemRegistered),
    ];
    for (sign, silence) in signs.into_iter().flat_map(|sign| [(sign, 6), (sign, 200)]) {
        let mut harness = Harness::new(every(600));
        harness.script(|_| Reply::Never);
        harness.event(Event::ModemUnregistered);
        harness.wait(silence);
        assert_eq!(harness.status().link, LinkState::OffNetwork);
        harness.script(|_| Reply::Usual);
        sign(&mut harness);
        assert_eq!(harness.status().link, LinkState::OnNetwork);
    }
}

#[test]
fn only_an_acknowledged_report_resets_the_backoff() {
    let mut harness = Harness::new(every(1));
    harness.script(|sent| if sent.kind() == "report" { status(500) } else { Reply::Usual });
    harness.drive(300, 0.0);
    assert!(harness.all("status").len() < 25, "{}", harness.all("status").len());
    harness.script(|_| Reply::Usual);
    harness.drive(40, 0.0);
    harness.event(Event::ModemUnregistered);
    harness.wait(1);
    assert_eq!(harness.status().link, LinkState::OnNetwork);
}

fn refusing(seconds: &'static [u64], code: u16) -> impl FnMut(&Sent) -> Reply {
    move |sent| {
        if sent.events().iter().any(|event| seconds.contains(&second_of(event))) {
            status(code)
        } else {
            Reply::Usual
        }
    }
}

#[test]
fn only_a_report_refused_while_others_pass_is_set_aside() {
    let cases: [(&[u64], u16); 5] =
        [(&[37], 400), (&[50], 413), (&[1], 400), (&[20, 21, 22, 23, 24], 400), (&[1, 2, 50], 400)];
    for (bad, code) in cases {
        let mut harness = Harness::with_backlog(50, |_| {});
        harness.script(refusing(bad, code));
        harness.ask(json!({ "requestLocationHistory": {} }));
        harness.wait(300);
        assert_eq!(
            harness.handed_over(),
            Vec::from_iter((1..=50).rev().filter(|second| !bad.contains(second))),
            "{bad:?}"
        );
        assert_eq!(harness.acknowledged.last().unwrap().body["ext"]["historyPage"]["last"], true);
        assert!(harness.kinds().iter().all(|kind| *kind == "page"));
        assert_eq!((harness.status().stored, harness.status().set_aside), (0, bad.len() as u64));
        harness.restart_with(|_| {});
        assert_eq!((harness.status().stored, harness.status().set_aside), (bad.len() as u64, 0));
    }
}

#[test]
fn a_page_that_is_too_large_is_split_and_nothing_is_set_aside() {
    let mut harness = Harness::with_backlog(300, |_| {});
    harness.script(|sent| if sent.events().len() > 30 { status(413) } else { Reply::Usual });
    harness.ask(json!({ "requestLocationHistory": {} }));
    assert_eq!((harness.handed_over(), harness.sent.len()), (Vec::from_iter((1..=300).rev()), 14));
}

#[test]
fn while_every_page_is_refused_nothing_is_set_aside_and_the_transfer_resumes_in_order() {
    for (code, backlog) in [(400, 40), (400, 1), (413, 2), (415, 40), (429, 40)] {
        let mut harness = Harness::with_backlog(backlog, |_| {});
        harness.script(move |_| status(code));
        harness.ask(json!({ "requestLocationHistory": {} }));
        harness.wait(600);
        let status = harness.status();
        assert_eq!(
            (status.link, status.stored, status.set_aside),
            (LinkState::OnNetwork, backlog, 0)
        );
        assert!(status.problems[0].contains(&code.to_string()) && harness.sent.len() < 80);
        harness.script(|_| Reply::Usual);
        harness.wait(30);
        assert_eq!(harness.handed_over(), Vec::from_iter((1..=backlog).rev()));
    }
}

#[test]
fn a_429_to_a_page_holds_pages_for_its_wait_and_not_live_reports() {
    let mut harness = Harness::with_backlog(5, |_| {});
    let busy = || Reply::With(response(429, &[("retry-after", "20")], &json!({})));
    harness.script(
        move |sent| if sent.kind() == "page" && sent.at == s(5) { busy() } else { Reply::Usual },
    );
    harness.ask(json!({ "requestLocationHistory": {} }));
    harness.wait(1);
    harness.ask(json!({}));
    harness.ask(json!({ "requestLocationHistory": {} }));
    harness.wait(30);
    assert_eq!(
        Vec::from_iter(harness.sent.iter().map(|sent| (sent.at.as_secs(), sent.kind()))),
        [(5, "page"), (6, "report"), (25, "page")]
    );
}

#[test]
fn a_link_that_cannot_keep_up_catches_up_by_making_history_and_says_so() {
    let mut harness = Harness::new(every(1));
    harness.script(|_| Reply::After(s(5)));
    harness.drive(300, 1.0);
    let staleness =
        harness.all("report").into_iter().map(|sent| sent.at.as_secs() - second_of(&sent.body));
    assert!(staleness.max() <= Some(2));
    let status = harness.status();
    assert_eq!(status.delivered_live + status.unacknowledged + status.stored, 300);
    assert!(harness.last("status")["locationHistoryStatus"]["storedReports"].as_u64() > Some(100));
}

#[test]
fn fifty_thousand_stored_reports_on_a_slow_link_delay_no_live_report() {
    let mut harness = Harness::with_backlog(0, |_| {});
    harness.tell("link-down");
    (0..50_000).for_each(|step| harness.fix(f64::from(step % 2) * 50.0, 0.0));
    harness.tell("link-up");
    harness.push(every(3));
    // About 64 kbit/s, without gzip.
    harness.script(|sent| Reply::After(s(1) / 25 * (1 + sent.events().len() as u32)));
    harness.ask(json!({ "requestLocationHistory": {} }));
    harness.drive(7, 1.0);
    harness.tell("emergency-alert");
    assert_eq!(harness.reports(), ["3:p", "6:p", "7:emergency-alert"]);
    assert!(harness.status().transfer.is_some() && harness.status().stored > 49_000);
    assert!(harness.all("page").last().unwrap().events().len() <= 25);
}

#[test]
fn a_server_that_calls_back_during_each_slow_try_does_not_keep_ending_it() {
    let mut harness = Harness::new(every(600));
    harness.tell("link-down");
    harness.script(|_| Reply::After(s(6)));
    harness.tell("link-up");
    for _ in 0..4 {
        harness.wait(3);
        harness.ask(json!({ "requestHistoryStatus": true }));
    }
    assert_eq!((harness.status().link, harness.all("status").len()), (LinkState::OnNetwork, 2));
}

#[test]
fn a_try_that_follows_a_callback_has_time_to_share_a_slow_link_with_the_answer() {
    let mut harness = Harness::with_backlog(3, |_| {});
    harness.script(|_| Reply::After(s(12)));
    harness.event(Event::ModemUnregistered);
    harness.ask(json!({ "requestHistoryStatus": true }));
    harness.wait(13);
    assert_eq!(harness.status().link, LinkState::OnNetwork);
}

//! Which coding a live report goes in.

use http::{Method, Version};

use super::*;
use crate::protocol::http::compression::Compression;
use crate::protocol::http::wire::location::UeLocation;
use crate::support::exchange::{Call, CallId};

const BOTH: &str = "gzip, mcloc-1";

fn compressing(settings: &mut Settings) {
    settings.compress_reports = true;
}

/// A server that makes this offer, and answers each report with the status that `judge` gives.
fn start(
    adjust: fn(&mut Settings),
    offer: &'static str,
    version: Version,
    judge: fn(&Sent) -> u16,
) -> Harness {
    let mut harness = Harness::with(every(1), adjust);
    harness.script(move |sent| {
        let mut answer = response(judge(sent), &[("accept-encoding", offer)], &json!({}));
        *answer.version_mut() = version;
        if sent.kind() == "report" { Reply::With(answer) } else { Reply::Usual }
    });
    harness.drive(4, 20.0);
    harness
}

fn coding(sent: &Sent) -> &str {
    sent.headers.get("content-encoding").map_or("plain", |it| it.to_str().unwrap())
}

fn codings(harness: &Harness) -> Vec<&str> {
    harness.all("report").into_iter().map(coding).collect()
}

#[test]
fn a_report_goes_in_the_best_coding_that_both_sides_allow() {
    let standard: fn(&mut Settings) = |it| (it.compress_reports, it.extensions) = (true, false);
    for (adjust, offer, expected) in [
        (compressing as fn(&mut Settings), BOTH, "mcloc-1"),
        (compressing, "gzip", "gzip"),
        (compressing, "gzip, mcloc-1;q=0, mcloc-2", "gzip"),
        (compressing, "br", "plain"),
        (standard, BOTH, "gzip"),
        // A program that embeds the agent may read the bodies of its calls.
        (|_| {}, BOTH, "plain"),
    ] {
        let harness = start(adjust, offer, Version::HTTP_2, |_| 201);
        assert_eq!(codings(&harness), ["plain", expected, expected, expected], "{offer}");
        assert_eq!(harness.reports(), ["1:p", "2:p", "3:p", "4:p"]);
    }
}

#[test]
fn a_report_that_gzip_would_not_shorten_goes_plain() {
    let (mut compression, mut settings) =
        (Compression::default(), Harness::new(every(1)).settings());
    compressing(&mut settings);
    compression.note_offers(&response(201, &[("accept-encoding", "gzip")], &json!({})));
    let is_gzipped = |label: &str| {
        let location = UeLocation { ue_label: Some(label.into()), ..UeLocation::default() };
        let call = Call::new(CallId(0), Method::POST, settings.api_root.clone(), s(1));
        let call =
            compression.shrink_report(s(0), call.with_json(&location), &location, &settings, true);
        call.headers.contains_key("content-encoding")
    };
    assert!(!is_gzipped("Ambulance 7") && is_gzipped(&"7".repeat(100)));
}

#[test]
fn the_dictionary_s_header_is_sent_only_in_http_2_and_is_the_same_each_time() {
    let headers = |version| {
        let harness = start(compressing, BOTH, version, |_| 201);
        let header = |sent: &&Sent| sent.headers.get("mcloc-dictionary").cloned();
        Vec::from_iter(harness.all("report")[1..].iter().filter_map(header))
    };
    assert!(headers(Version::HTTP_11).is_empty());
    let sent = headers(Version::HTTP_2);
    assert_eq!(sent, vec![sent[0].clone(); 3]);
    let text = sent[0].to_str().unwrap();
    assert!(
        text.contains(USER) && !text.contains("locationData") && text.contains("T09:00:00.000Z")
    );
}

#[test]
fn a_415_turns_a_coding_off_for_good_and_costs_no_report() {
    let judge = |sent: &Sent| if coding(sent) == "plain" { 201 } else { 415 };
    let harness = start(compressing, BOTH, Version::HTTP_2, judge);
    assert_eq!(codings(&harness), ["plain", "mcloc-1", "gzip", "plain", "plain", "plain"]);
    assert_eq!(harness.status().delivered_live, 4);
}

#[test]
fn a_firewall_that_refuses_what_it_cannot_read_costs_one_call_an_hour() {
    let judge = |sent: &Sent| if coding(sent) == "plain" { 201 } else { 403 };
    let mut harness = start(compressing, BOTH, Version::HTTP_2, judge);
    harness.wait(3700);
    let coded = harness.sent.iter().filter(|sent| coding(sent) != "plain");
    assert_eq!(Vec::from_iter(coded.map(|sent| sent.at.as_secs())), [2, 3602]);
    let status = harness.status();
    assert_eq!((status.stored, status.link), (0, LinkState::OnNetwork));
}

#[test]
fn an_alert_goes_plain() {
    let mut harness = start(compressing, BOTH, Version::HTTP_2, |_| 201);
    harness.tell("emergency-alert");
    assert_eq!(harness.last("report")["triggerId"][0], "emergency-alert");
    assert_eq!(codings(&harness)[3..], ["mcloc-1", "plain"]);
}

//! The summary's figures, each worked out by hand.

use super::*;

/// A message takes 200 ms one way, and no time to send.
const LINK: &str = "link = { rtt = \"400ms\", kbit-per-s = 1e12 }";
pub(super) const MEASURED: char = 'A';

/// A log with an epoch each second up to `last`, which has a fix where `has_fix` says so.
pub(super) fn folder(
    period_s: u32,
    last: u32,
    mode: char,
    has_fix: impl Fn(u32) -> bool,
) -> Folder {
    let epoch = |second| {
        let time = format!("09{:02}{:02}", second / 60, second % 60);
        match has_fix(second) {
            true => format!("$GPRMC,{time},A,4700.0,N,01100.0,E,0,0,010326,,,{mode}\n"),
            false => format!("$GPRMC,{time},V,,,,,,,010326,,,N\n"),
        }
    };
    let folder = Folder::new();
    folder.write("short.nmea", &String::from_iter((0..=last).map(epoch)));
    let criteria = json!({ "periodicReport": { "periodicReport": period_s } });
    folder.write("fast.json", &json!({ "triggeringCriteria": criteria }).to_string());
    folder
}

pub(super) fn figure(output: &Output, name: &str) -> Option<f64> {
    let summary: Value = serde_json::from_slice(&output.stdout).unwrap();
    summary.get(name).unwrap().as_f64()
}

/// Reports are made at 0, 10, … 60 s, and there is no fix from 16 to 39 s. At 20 s the fix of 15 s
/// is 5 s old, which is still fresh. At 30 s it is not, so one report is stale; with a `max-age` of
/// 4 s, two are. The timestamps are 0, 10, 15, 15, 40, 50 and 60 s: the longest gap is 25 s.
#[test]
fn stale_reports_and_the_gap_that_a_receiver_leaves() {
    // A simulated or a manual fix is never marked as the last known one.
    for mode in [MEASURED, 'S', 'M'] {
        let folder = folder(10, 60, mode, |second| !(16..40).contains(&second));
        let output = folder.play(&scenario(LINK, &[]), &[]);
        assert_eq!(counts(&output, ["reports", "stale"]), [7, 1], "{mode}");
        assert_eq!(figure(&output, "max_gap_s"), Some(25.0));
        let output = folder.play(&scenario("agent.max-age = \"4s\"", &[]), &[]);
        assert_eq!(counts(&output, ["stale"]), [2], "{mode}");
    }
}

/// The first fix comes at 25 s, so the reports of 10 and 20 s have no position.
#[test]
fn a_report_before_the_first_fix_is_stale() {
    let output = folder(10, 30, MEASURED, |second| second >= 25).play(&scenario("", &[]), &[]);
    assert_eq!(counts(&output, ["reports", "stale"]), [3, 2]);
}

/// The reports of 20, 30 and 40 s are stored. Unless the server fetches them, it holds none
/// between those of 10 and 50 s.
#[test]
fn the_gap_that_an_outage_leaves() {
    let folder = folder(10, 60, MEASURED, |_| true);
    for (head, gap_s) in [("fetch-history = false", 40.0), ("", 10.0)] {
        let output = folder.play(&scenario(head, &[]), &["--drop", "15s..45s"]);
        assert_eq!(figure(&output, "max_gap_s"), Some(gap_s));
    }
}

/// The alert of 5 s takes 0.2 s. That of 40 s does too. With the link back at 25 s, the status
/// has a head start of 0.25 s, so the alert of 12 s arrives at 25 + 0.25 + 0.2 s, after 13.45 s.
#[test]
fn the_alert_delay_is_that_of_the_slowest_alert() {
    let folder = folder(10, 60, MEASURED, |_| true);
    let alerts =
        [("5s", "emergency-alert"), ("12s", "imminent-peril-call"), ("40s", "emergency-alert")];
    let delay_s = |flags| figure(&folder.play(&scenario(LINK, &alerts), flags), "alert_delay_s");
    assert_eq!(delay_s(&[]), Some(0.2));
    assert_eq!(delay_s(&["--drop", "10s..25s"]), Some(13.45));
}

/// With a fix each 4 s, the reports of 0, 3, 6 and 9 s have positions that are 0, 3, 2 and 1 s old,
/// and 0.2 s older on arrival. The median of 0.2, 1.2, 2.2 and 3.2 is 1.7. If the last goes as
/// history, that of 0.2, 2.2 and 3.2 is 2.2.
#[test]
fn the_live_age_is_the_median_of_the_live_reports() {
    let folder = folder(3, 11, MEASURED, |second| second % 4 == 0);
    let age_s = |flags| figure(&folder.play(&scenario(LINK, &[]), flags), "live_age_s");
    assert_eq!(age_s(&[]), Some(1.7));
    assert_eq!(age_s(&["--drop", "8s..10s"]), Some(2.2));
}

/// In `mcloc-1`: what deflate adds for it after the dictionary, and a checksum.
fn coded_length(body: &str) -> u64 {
    use flate2::{Compress, Compression, FlushCompress};
    let dictionary = include_bytes!("../../src/support/content_coding/mcloc-1.dictionary");
    let (mut deflate, mut out) = (Compress::new(Compression::best(), false), [0; 4096]);
    deflate.compress(dictionary, &mut out, FlushCompress::Sync).unwrap();
    let before = deflate.total_out();
    deflate.compress(body.as_bytes(), &mut out, FlushCompress::Finish).unwrap();
    deflate.total_out() - before + 4
}

/// A message counts as 120 bytes, its body, and for each header its name, its value and 4 bytes.
/// A report has content-type (12 + 16 + 4), authorization (13 + 16 + 4) and content-encoding
/// (16 + 7 + 4): 212 and its coded body.
/// The 201 has content-type (32), date (4 + 29 + 4), accept-encoding (15 + 13 + 4) and `{}`: 223.
#[test]
fn one_more_report_costs_its_bytes_both_ways() {
    let play = |last| {
        let folder = folder(10, last, MEASURED, |_| true);
        let output = folder.play(&scenario("", &[]), &["--out", "."]);
        assert_eq!(folder.read("summary.json").as_bytes(), output.stdout);
        (counts(&output, ["bytes"])[0], folder.wire("."), folder.read("wire.jsonl"))
    };
    let ((one_report, ..), (two_reports, wire, text)) = (play(9), play(10));
    let (_, body) = text.lines().nth_back(1).unwrap().split_once(r#""body":"#).unwrap();
    assert_eq!(two_reports - one_report, 212 + coded_length(body.strip_suffix('}').unwrap()) + 223);
    assert_eq!(two_reports, wire.iter().map(|line| line["bytes"].as_u64().unwrap()).sum::<u64>());
}

#[test]
fn each_figure_can_be_expected_and_is_shown_everywhere() {
    let folder = folder(10, 60, MEASURED, |second| !(16..40).contains(&second));
    for (name, value, met, unmet) in [
        ("stale", "1", "1", "0"),
        ("max-gap-s", "25", "'< 1m'", "'< 25'"),
        ("missed-s", "0", "0", "'> 0'"),
        ("alert-delay-s", "0.2", "0.2", "'< 200ms'"),
        ("live-age-s", "0.2", "'<= 0.2'", "'> 0.2'"),
        ("bytes", "", "'< 20000'", "'< 2000'"),
    ] {
        let with = |bound| {
            scenario(&format!("{LINK}\nexpect.{name} = {bound}"), &[("50s", "emergency-alert")])
        };
        assert!(folder.play(&with(met), &[]).status.success(), "{name}");
        folder.write("s.toml", &with(unmet));
        let flags = ["replay", "short.nmea", "--scenario", "s.toml", "--out", ".", "--junit", "j"];
        let output = folder.lmc(&flags);
        assert_eq!(output.status.code(), Some(1), "{name}");
        assert!(stderr(&output).contains(&format!("lmc: expected {name} ")), "{output:?}");
        assert!(String::from_utf8_lossy(&output.stdout).contains(&format!("{value}  {name}")));
        assert!(folder.read("j").contains(&format!(r#"<property name="{name}" value="{value}"#)));
        let caption = name.trim_end_matches("-s").replace('-', " ");
        assert!(folder.read("report.html").contains(&format!(r#"{caption}",{value}"#)));
    }
}

#[test]
fn a_figure_without_a_value_meets_no_expectation() {
    let folder = folder(10, 60, MEASURED, |_| true);
    let alerts = [("5s", "emergency-alert"), ("20s", "emergency-alert")];
    for (name, events, outage, why) in [
        ("alert-delay-s", &[][..], "10s..15s", "no alert was raised"),
        ("alert-delay-s", &alerts, "10s..", "an alert never reached the server"),
        ("live-age-s", &[], "0s..", "no report arrived live"),
        ("max-gap-s", &[], "5s..", "the server holds fewer than two reports"),
    ] {
        for bound in ["< 1000", ">= 0"] {
            let scenario = scenario(&format!("expect.{name} = '{bound}'"), events);
            let output = folder.play(&scenario, &["--drop", outage]);
            assert_eq!(stderr(&output), format!("lmc: expected {name} {bound}, but {why}\n"));
            assert_eq!(output.status.code(), Some(1));
            assert_eq!(figure(&output, &name.replace('-', "_")), None);
        }
    }
}

//! `missed-s`, and what the story says of the worst gaps. Reports are made each 10 s.

use super::figures::{MEASURED, figure, folder};
use super::*;

const KEEP: &str = "fetch-history = false";

fn drops(outages: &[&'static str]) -> Vec<&'static str> {
    outages.iter().flat_map(|outage| ["--drop", outage]).collect()
}

/// The sentences between the story and the summary. The page must have them too.
fn told(folder: &Folder, head: &str, outages: &[&'static str]) -> Vec<String> {
    folder.write("s.toml", &scenario(head, &[]));
    let command = ["replay", "short.nmea", "--scenario", "s.toml", "--out", "."];
    let output = folder.lmc(&[&command[..], &drops(outages)].concat());
    let (text, page) = (String::from_utf8(output.stdout).unwrap(), folder.read("report.html"));
    let is_gap = |line: &&str| line.starts_with("The longest") || line.starts_with("The server");
    let lines = text.lines().filter(is_gap).inspect(|line| assert!(page.contains(line), "{line}"));
    lines.map(str::to_owned).collect()
}

#[test]
fn a_missed_stretch_runs_from_the_servers_last_report_before_it_to_its_first_after_it() {
    let folder = folder(10, 125, MEASURED, |_| true);
    for (head, outages, missed_s) in [
        ("", &[][..], 0.0),
        // The server fetches what was stored.
        ("", &["15s..45s"], 0.0),
        // The reports of 20, 30 and 40 s stay on the device, between those of 10 and 50 s.
        (KEEP, &["15s..45s"], 40.0),
        // One report, between those of 10 and 30 s.
        (KEEP, &["15s..25s"], 20.0),
        // The longer of two, from 60 to 110 s.
        (KEEP, &["15s..45s", "65s..105s"], 50.0),
        // A store of two keeps those of 50 and 60 s, so 10 to 50 s is missed.
        ("agent.max-reports = 2", &["15s..65s"], 40.0),
        // With no report after it, from 90 s to the log's end.
        ("", &["95s.."], 35.0),
        // With none before it, from the log's start to 30 s.
        (KEEP, &["0s..25s"], 30.0),
        ("", &["0s.."], 125.0),
    ] {
        let output = folder.play(&scenario(head, &[]), &drops(outages));
        assert_eq!(figure(&output, "missed_s"), Some(missed_s), "{head} {outages:?}");
    }
}

/// The log has no fix from 16 to 99 s, so the track has a gap of 85 s whatever the link does.
#[test]
fn a_gap_of_the_log_is_not_missed_and_hides_no_outage() {
    let folder = folder(10, 180, MEASURED, |second| !(16..100).contains(&second));
    for (outages, missed_s) in [(&[][..], 0.0), (&["125s..145s"], 30.0), (&["45s..55s"], 20.0)] {
        let output = folder.play(&scenario(KEEP, &[]), &drops(outages));
        let figures = ["max_gap_s", "missed_s"].map(|name| figure(&output, name));
        assert_eq!(figures, [Some(85.0), Some(missed_s)], "{outages:?}");
    }
    assert_eq!(
        told(&folder, KEEP, &["125s..145s"]),
        [
            "The longest gap in the server's track is 85 s, from 0:15 to 1:40: \
             the log has no fix for 85 s of it.",
            "The server misses 30 s, from 2:00 to 2:30: the device still holds 2 reports.",
        ]
    );
}

#[test]
fn the_story_names_the_cause_of_the_longest_gap() {
    let folder = folder(10, 125, MEASURED, |second| !(71..77).contains(&second));
    for (head, outages, gap) in [
        (
            "",
            &[][..],
            "10 s, from 0:00 to 0:10: the reporting configuration asked for no report in it",
        ),
        (
            "agent.max-reports = 2",
            &["15s..65s"],
            "40 s, from 0:10 to 0:50: the agent discarded 3 reports",
        ),
        (
            KEEP,
            &["65s..85s"],
            "30 s, from 1:00 to 1:30: the device still holds 2 reports, and the log has no fix for 7 s of it",
        ),
    ] {
        let expected = format!("The longest gap in the server's track is {gap}.");
        assert_eq!(told(&folder, head, outages), [expected]);
    }
}

#[test]
fn a_failed_expectation_names_the_place_and_junit_has_it_as_text_too() {
    let folder = folder(10, 60, MEASURED, |_| true);
    let head = format!("{KEEP}\nexpect.missed-s = '< 1'");
    let output = folder.play(&scenario(&head, &[]), &["--drop", "15s..45s", "--junit", "j"]);
    assert_eq!(stderr(&output), "lmc: expected missed-s < 1, found 40, from 0:10 to 0:50\n");
    let reason = "expected missed-s &lt; 1, found 40, from 0:10 to 0:50";
    let junit = folder.read("j");
    assert!(
        junit.contains(&format!("<failure message=\"{reason}\">{reason}</failure>")),
        "{junit}"
    );
}

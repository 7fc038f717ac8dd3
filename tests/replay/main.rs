//! `lmc replay` and `lmc demo`, as their users run them.

mod figures;
mod gaps;
mod odd_logs;
mod options;
mod verdicts;

use std::fs;
use std::path::Path;
use std::process::{Command, Output};

use serde_json::{Value, json};
use tempfile::TempDir;

const DRIVE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/config/demo/drive.nmea");
const EVERY_SECOND: &str = r#"{"triggeringCriteria": {"periodicReport": {"triggerId": "</script>", "periodicReport": 1}}}"#;

struct Folder(TempDir);

impl Folder {
    /// With a drive of two minutes as `short.nmea`, and `EVERY_SECOND` as `fast.json`.
    fn new() -> Self {
        let folder = Self(tempfile::tempdir().unwrap());
        let drive = fs::read_to_string(DRIVE).unwrap();
        folder.write("short.nmea", &drive.split_inclusive('\n').take(123).collect::<String>());
        folder.write("fast.json", EVERY_SECOND);
        folder
    }

    fn write(&self, name: &str, text: &str) {
        fs::write(self.0.path().join(name), text).unwrap();
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.0.path().join(name)).unwrap()
    }

    fn wire(&self, out: &str) -> Vec<Value> {
        let wire = self.read(&format!("{out}/wire.jsonl"));
        wire.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    fn lmc(&self, arguments: &[&str]) -> Output {
        Command::new(env!("CARGO_BIN_EXE_lmc"))
            .args(arguments)
            .current_dir(&self.0)
            .env_remove("RUST_LOG")
            .output()
            .unwrap()
    }

    fn play(&self, scenario: &str, flags: &[&str]) -> Output {
        self.write("s.toml", scenario);
        self.lmc(&[&["replay", "short.nmea", "--scenario", "s.toml", "--json"], flags].concat())
    }
}

fn counts<const N: usize>(output: &Output, names: [&str; N]) -> [u64; N] {
    let summary: Value =
        serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{output:?}"));
    names.map(|name| summary[name].as_u64().unwrap())
}

fn scenario(head: &str, events: &[(&str, &str)]) -> String {
    let events: String = events
        .iter()
        .map(|(at, what)| format!("[[event]]\nat = \"{at}\"\ndo = \"{what}\"\n"))
        .collect();
    format!("reporting = \"fast.json\"\n{head}\n{events}")
}

fn stderr(output: &Output) -> String {
    String::from_utf8_lossy(&output.stderr).into_owned()
}

#[test]
fn the_demonstration_tells_its_story_and_says_where_the_page_is() {
    let folder = Folder::new();
    let output = folder.lmc(&["demo"]);
    assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
    let mut rest = std::str::from_utf8(&output.stdout).unwrap();
    for part in [
        "goes down",
        "emergency-alert",
        "where it is now",
        "unasked",
        "newest first",
        "cancels",
        "newest first",
        " 0  lost",
        "replay/report.html",
    ] {
        rest = rest.split_once(part).unwrap_or_else(|| panic!("no {part:?} in {rest}")).1;
    }
    // The tiles' URL is used only once their button is pressed, which `testbed/checks/replay_page.py` shows.
    let page = folder.read("replay/report.html").replace("https://tile.openstreetmap.org", "");
    assert!(!page.contains("http:") && !page.contains("https:"));
}

#[test]
fn the_page_names_the_tiles_of_the_scenario_or_of_the_flags() {
    let folder = Folder::new();
    let tiles =
        "[tiles]\nurl = 'https://a.example/{z}/{x}/{y}'\ncredit = '</script>A'\nmax-zoom = 9";
    let other = "http://b.example:81/{z}/{x}/{y}";
    for (flags, origin, credit, zoom) in [
        (&[][..], "https://a.example", "\\u003c/script>A", 9),
        (&["--tile-credit", "B", "--tile-max-zoom", "12"], "https://a.example", "B", 12),
        (&["--tile-url", other], "http://b.example:81", "b.example", 19),
    ] {
        assert!(folder.play(tiles, &[flags, &["--out", "out"]].concat()).status.success());
        let page = folder.read("out/report.html");
        for part in [
            format!("img-src data: {origin}\""),
            format!(r#""url":"{origin}/{{z}}/{{x}}/{{y}}""#),
            format!(r#""credit":"{credit}""#),
            format!(r#""maxZoom":{zoom}"#),
        ] {
            assert!(page.contains(&part), "{flags:?}: no {part}");
        }
    }
    for (scenario, flags, told) in [
        ("[tiles]\nurl = 'https://a.example'", &[][..], "s.toml:2: tiles.url: has no {z}"),
        ("", &["--tile-max-zoom", "30"], "--tile-max-zoom: must be from 0 to 24"),
    ] {
        let output = folder.play(scenario, flags);
        assert!(output.status.code() == Some(2) && stderr(&output).contains(told), "{output:?}");
    }
}

#[test]
fn each_report_ends_in_one_place() {
    let folder = Folder::new();
    let outage = [("30500ms", "link-down"), ("60500ms", "link-up")];
    let cases = [
        ("", [91, 30, 0, 0]),
        ("link = { nat = true }", [91, 30, 0, 0]),
        ("fetch-history = false", [91, 0, 30, 0]),
        ("agent = { max-reports = 10 }", [91, 10, 0, 20]),
    ];
    for (head, places) in cases {
        let output = folder.play(&scenario(head, &outage), &[]);
        assert_eq!(counts(&output, ["live", "history", "stored", "discarded"]), places, "{head}");
        assert_eq!(counts(&output, ["fixes", "reports", "lost", "duplicates"]), [61, 121, 0, 0]);
    }
}

#[test]
fn behind_nat_a_request_that_is_lost_with_its_poll_is_delivered_again_and_acted_on_once() {
    let folder = Folder::new();
    folder.write("fast.json", r#"{"triggeringCriteria": {}}"#);
    let events = [("10s", "link-blackhole"), ("11s", "request-location"), ("12s", "link-up")];
    let output = folder.play(&scenario("link = { nat = true }", &events), &["--out", "out"]);
    assert_eq!(counts(&output, ["reports", "live", "duplicates"]), [1, 1, 0]);
    let requests =
        folder.wire("out").into_iter().filter(|line| line["schema"] == "LocationRequest");
    assert_eq!(Vec::from_iter(requests.map(|line| line["delivered"].clone())), [false, true]);
}

#[test]
fn a_report_that_a_power_cut_takes_is_counted_as_lost_and_fails_the_expectation() {
    let folder = Folder::new();
    let with = |ending| {
        scenario(
            "expect = { lost = 0 }",
            &[("10500ms", "link-down"), ("20100ms", ending), ("40s", "link-up")],
        )
    };
    let output = folder.play(&with("power-cut"), &["--junit", "junit.xml"]);
    assert_eq!((counts(&output, ["lost"]), output.status.code()), ([1], Some(1)));
    assert_eq!(stderr(&output), "lmc: expected lost = 0, found 1\n");
    assert!(folder.read("junit.xml").contains(r#"<failure message="expected lost = 0, found 1">"#));

    let output = folder.play(&with("restart"), &["--junit", "junit.xml"]);
    assert_eq!((counts(&output, ["lost"]), output.status.code()), ([0], Some(0)));
    assert!(folder.read("junit.xml").contains(r#"tests="1" failures="0""#));
}

#[test]
fn a_report_whose_answer_is_lost_is_a_duplicate() {
    let output = Folder::new()
        .play(&scenario("", &[("10180ms", "link-blackhole"), ("30s", "link-restore")]), &[]);
    assert_eq!(counts(&output, ["duplicates", "lost", "stored"]), [1, 0, 0]);
}

#[test]
fn the_same_seed_gives_the_same_bytes_and_another_gives_other_ids() {
    let folder = Folder::new();
    for (out, seed) in [("a", "1"), ("b", "1"), ("c", "2")] {
        folder.play(
            &scenario("", &[]),
            &["--drop", "20s..40s", "--blackhole", "1m..90s", "--seed", seed, "--out", out],
        );
    }
    for file in ["wire.jsonl", "track.geojson", "report.html"] {
        assert!(folder.read(&format!("a/{file}")) == folder.read(&format!("b/{file}")), "{file}");
    }
    assert!(folder.read("a/wire.jsonl") != folder.read("c/wire.jsonl"));

    let wire = folder.wire("a");
    assert!(
        wire.is_sorted_by_key(|line| line["at"].as_str())
            && wire.iter().any(|line| line["delivered"] == false)
    );
    assert_eq!(wire[0]["body"]["locationRequestUri"], "http://127.0.0.1:8481/SECRET/request");
    let track: Value = serde_json::from_str(&folder.read("a/track.geojson")).unwrap();
    assert_eq!(track["features"].as_array().unwrap().len(), 121);
    // The trigger's id is `</script>`, and the page has two scripts of its own.
    assert_eq!(folder.read("a/report.html").matches("</script>").count(), 2);
}

#[test]
fn outages_that_overlap_are_one_and_one_may_last_for_good() {
    let output =
        Folder::new().play(&scenario("", &[]), &["--drop", "100s..110s", "--drop", "105s.."]);
    assert_eq!(counts(&output, ["live", "stored", "lost"]), [100, 21, 0]);
}

#[test]
fn two_logs_joined_years_apart_neither_flood_nor_hang() {
    let folder = Folder::new();
    folder.write(
        "short.nmea",
        &["010320", "010326", "010319"]
            .map(|date| format!("$GPRMC,090000,A,4700.0,N,01100.0,E,0,0,{date},,\n"))
            .concat(),
    );
    let output = folder.play(&scenario("", &[]), &[]);
    assert_eq!(counts(&output, ["fixes", "reports"]), [3, 3]);
    assert!(stderr(&output).contains("jump"));
}

#[test]
fn every_event_of_a_scenario_can_be_played() {
    let scenario = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/everything.toml");
    let output = Folder::new().lmc(&["replay", DRIVE, "--scenario", scenario.to_str().unwrap()]);
    assert!(output.status.success(), "{output:?}");
}

#[test]
fn the_guides_scenario_meets_its_expectations() {
    let folder = Folder::new();
    folder.write(
        "s.toml",
        include_str!("../../docs/reference/scenarios.md")
            .split("```toml\n")
            .nth(1)
            .unwrap()
            .split("```")
            .next()
            .unwrap(),
    );
    let output = folder.lmc(&["replay", DRIVE, "--scenario", "s.toml"]);
    assert!(output.status.success(), "{output:?}");
}

#[test]
fn a_bad_scenario_names_its_file_line_and_key() {
    let folder = Folder::new();
    folder.write("bad.json", "{\n\"historyReporting\": 1}");
    let event = |keys| format!("[[event]]\nat = \"1s\"\ndo = \"link-up\"\n\n[[event]]\n{keys}");
    let cases = [
        ("\nsead = 1".into(), "s.toml:2: sead: unknown field"),
        ("reporting = \"none.json\"".into(), "s.toml:1: reporting: none.json: No such file"),
        ("reporting = \"bad.json\"".into(), "bad.json:2: historyReporting: must be true or false"),
        ("[link]\nkbit-per-s = 0".into(), "s.toml:2: link.kbit-per-s: must be at least"),
        ("[expect]\nlots = 0".into(), "s.toml:2: expect.lots: unknown key; the summary has fixes,"),
        ("[expect]\nmax_gap_s = 0".into(), "s.toml:2: expect.max_gap_s: unknown key"),
        ("[expect]\nlost = 0.5".into(), "s.toml:2: expect.lost: must be a count"),
        ("[expect]\nmax-gap-s = '< inf'".into(), "s.toml:2: expect.max-gap-s: must be a number"),
        (event("at = 5\ndo = \"restart\""), "s.toml:6: event.1.at: \"5\" is not a time"),
        (event("at = \"5s\"\ndo = \"explode\""), "s.toml:7: event.1.do: unknown event \"explode\""),
        (event("at = \"5s\""), "s.toml:5: event.1.do: is missing"),
        (
            event("at = \"5s\"\ndo = \"radio\"\ntac = 100"),
            "s.toml:8: event.1.tac: tac must be in quotes",
        ),
        (
            event("at = \"5s\"\ndo = \"restart\"\nbody = 1"),
            "s.toml:8: event.1.body: restart has no such key",
        ),
        (
            event("at = \"5s\"\ndo = \"request-history\"\nbody = { numberOfReport = 1 }"),
            "s.toml:8: event.1.body.numberOfReport: unknown member",
        ),
    ];
    for (scenario, message) in cases {
        let output = folder.play(&scenario, &[]);
        assert!(stderr(&output).starts_with(&format!("lmc: {message}")), "{}", stderr(&output));
        assert_eq!((output.status.code(), output.stdout.len()), (Some(2), 0));
    }
}

#[test]
fn a_link_of_one_kbit_drains_and_one_slower_than_any_timeout_is_given_up_on() {
    let folder = Folder::new();
    let slow =
        folder.lmc(&["replay", "short.nmea", "--drop", "10s..70s", "--kbit-per-s", "1", "--json"]);
    assert_eq!(counts(&slow, ["stored", "lost"]), [0, 0]);
    let hopeless = folder.lmc(&["replay", "short.nmea", "--rtt", "40s"]);
    assert!(String::from_utf8_lossy(&hopeless.stdout).contains("The replay gives up"));
}

#[test]
fn a_configuration_for_another_group_reaches_the_agent_and_is_refused() {
    let folder = Folder::new();
    let body = r#"body = { ext = { mcServiceGroupId = "sip:police@example.org" } }"#;
    let output = folder.play(&(scenario("", &[("5s", "configure")]) + body), &["--out", "."]);
    assert_eq!(counts(&output, ["live"]), [121]);
    assert!(folder.read("wire.jsonl").contains(r#""status":403"#));
}

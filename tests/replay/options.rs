//! The log's options in a scenario, and times as the story prints them.

use super::*;

#[test]
fn a_scenario_says_how_to_read_the_log_and_a_flag_overrides_it() {
    let undated = "$GPGGA,090000,4700.0,N,01100.0,E,1,08,0.9,545.4,M,46.9,M,,\n";
    let rolled_over = "$GPRMC,090000,A,4700.0,N,01100.0,E,0,0,160706,,,A\n";
    let wrong_checksum = "$GPRMC,090000,A,4700.0,N,01100.0,E,0,0,010326,,,A*00\n";
    for (log, key, flags, day) in [
        (undated, "date = 2026-03-01", &[][..], "2026-03-01"),
        (undated, "date = '2026-03-01'", &["--date", "2026-04-02"], "2026-04-02"),
        (rolled_over, "not-before = 2026-01-01", &[], "2026-03-01"),
        (wrong_checksum, "ignore-checksums = true", &[], "2026-03-01"),
    ] {
        let folder = Folder::new();
        folder.write("short.nmea", log);
        let output = folder.play(&scenario(key, &[]), &[flags, &["--out", "."]].concat());
        assert_eq!(counts(&output, ["fixes", "live"]), [1, 1], "{key}");
        assert!(folder.read("track.geojson").contains(&format!("{day}T09:00:00")), "{key}");
    }
    let refusal = stderr(&Folder::new().play("date = 'today'", &[]));
    assert!(refusal.contains("s.toml:1: date: \"today\" is not a date"), "{refusal}");
}

#[test]
fn a_time_may_be_written_as_the_story_prints_it() {
    let folder = Folder::new();
    let play = |events: &[(&str, &str)], flags: &[&str]| folder.play(&scenario("", events), flags);
    let expected = play(&[], &["--drop", "30s..90s"]);
    assert!(counts(&expected, ["history"])[0] > 50);
    assert_eq!(play(&[], &["--drop", "0:30..1:30"]).stdout, expected.stdout);
    assert_eq!(
        play(&[("00:30", "link-down"), ("0:01:30", "link-up")], &[]).stdout,
        expected.stdout
    );
    assert!(stderr(&play(&[], &["--blackhole", "1:02:03.."])).contains("at 1:02:03 is past"));
    for time in ["5:0", "5:60", ":30", "1:00:00:00", "-1:00", "1:00s"] {
        let refusal = stderr(&play(&[], &[&format!("--drop={time}..")]));
        assert!(refusal.contains("is not a time such as \"5:00\""), "{refusal}");
    }
}

//! `lmc fixes` as a process. The sentences are synthetic.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, Command, Stdio};

fn line(body: &str) -> String {
    format!("${body}*{:02X}\r\n", body.bytes().fold(0, |sum, byte| sum ^ byte))
}

fn rmc(time: &str, date: &str) -> String {
    line(&format!("GPRMC,{time},A,4807.038,N,01130.000,W,10.0,90.0,{date},,,A"))
}

fn gga(time: &str) -> String {
    line(&format!("GPGGA,{time},4807.038,N,01130.000,W,1,08,0.9,545.4,M,46.9,M,,"))
}

fn start(arguments: &[&str]) -> Child {
    let mut lmc = Command::new(env!("CARGO_BIN_EXE_lmc"));
    lmc.arg("fixes").args(arguments).env_remove("RUST_LOG");
    lmc.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap()
}

/// The exit code, standard output and standard error.
fn fixes(arguments: &[&str], input: &str) -> (i32, String, String) {
    let mut lmc = start(arguments);
    lmc.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
    let output = lmc.wait_with_output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    (output.status.code().unwrap(), text(output.stdout), text(output.stderr))
}

#[test]
fn a_fix_is_a_json_line_and_the_last_word_is_what_was_skipped() {
    let (code, out, errors) =
        fixes(&["-"], &(rmc("120000", "010326") + &gga("120000") + "$GPGGA,1"));
    assert_eq!(
        out,
        "{\"time\":\"2026-03-01T12:00:00.000Z\",\"lat\":48.1173,\"lon\":-11.5,\"alt_msl_m\":545.4,\
         \"alt_hae_m\":592.3,\"speed_mps\":5.144,\"bearing_deg\":90.0,\"accuracy_m\":4.5,\
         \"satellites_used\":8,\"fix_type\":\"3d\",\"hdop\":0.9}\n"
    );
    assert_eq!((code, &*errors), (0, "1 fix from 3 sentences; skipped 1 sentence cut short\n"));
}

#[test]
fn a_log_without_a_date_is_bad_usage_until_it_gets_one() {
    let (code, out, errors) = fixes(&["-", "--format", "gpx"], &gga("120000"));
    assert!((code, &*out) == (2, "") && errors.contains("--date"), "{code} {out} {errors}");
    let (code, out, _) = fixes(&["-", "--format", "csv", "--date", "2026-03-01"], &gga("120000"));
    assert_eq!(code, 0);
    assert_eq!(
        out,
        "time,lat,lon,alt_msl_m,alt_hae_m,speed_mps,bearing_deg,accuracy_m,measurement_code,\
         satellites_used,fix_type,hdop\n\
         2026-03-01T12:00:00.000Z,48.1173,-11.5,545.4,592.3,,,4.5,,8,3d,0.9\n"
    );
}

#[test]
fn input_without_a_fix_is_a_failure_that_names_its_cause() {
    let folder = tempfile::tempdir().unwrap();
    let missing = folder.path().join("missing.nmea");
    for (log, cause) in [
        ("-", "no fix in standard input: it is empty"),
        (missing.to_str().unwrap(), "missing.nmea: No such file"),
        (folder.path().to_str().unwrap(), "Is a directory"),
    ] {
        let (code, out, errors) = fixes(&[log], "");
        assert!((code, &*out) == (1, "") && errors.contains(cause), "{code} {out} {errors}");
    }
}

#[test]
fn a_rollover_gets_one_warning() {
    let log = rmc("120000", "160706") + &rmc("120001", "160706");
    let (_, out, errors) = fixes(&["-", "--not-before", "2026-01-01"], &log);
    assert_eq!(out.matches("2026-03-01T").count(), 2);
    assert_eq!(errors.matches("1024 weeks").count(), 1, "{errors}");
}

#[test]
fn joined_logs_get_a_warning_but_no_flood_of_them() {
    let log = (rmc("120000", "010326") + &rmc("120001", "010326")).repeat(50);
    let (code, out, errors) = fixes(&["-"], &log);
    assert_eq!((code, out.lines().count()), (0, 100));
    assert_eq!(errors.matches("time jumps from 2026-03-01T12:00:01").count(), 5);
    assert!(errors.ends_with("49 jumps in time\n"), "{errors}");
}

#[test]
fn a_long_file_comes_out_whole_and_in_order() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let times = Vec::from_iter((0..3000).map(|it| format!("12:{:02}:{:02}", it / 60, it % 60)));
    let log = times.iter().map(|time| rmc(&time.replace(':', ""), "010326"));
    std::fs::write(&file, String::from_iter(log)).unwrap();
    let (code, printed, _) = fixes(&[file.path().to_str().unwrap()], "");
    let printed = printed.lines().map(|line| &line.split_once('T').unwrap().1[..8]);
    assert_eq!(Vec::from_iter(printed), times);
    assert_eq!(code, 0);
}

#[test]
fn a_pipe_gets_each_fix_as_it_comes_and_may_close_early() {
    let mut lmc = start(&["-"]);
    let mut input = lmc.stdin.take().unwrap();
    input.write_all((rmc("120000", "010326") + &gga("120001")).as_bytes()).unwrap();
    let first = BufReader::new(lmc.stdout.take().unwrap()).lines().next().unwrap().unwrap();
    assert!(first.contains("12:00:00"));
    drop(input);
    assert!(lmc.wait().unwrap().success());
}

#[test]
fn a_log_that_may_have_rolled_over_names_the_flag_once() {
    let (_, out, errors) = fixes(&["-"], &(rmc("120000", "151294") + &rmc("120001", "151294")));
    assert_eq!(out.matches("1994-12-15T").count(), 2);
    assert_eq!(errors.matches("--not-before 2010-01-01").count(), 1, "{errors}");
    assert!(errors.contains("2014-07-31"), "{errors}");
}

#[test]
fn a_kind_whose_clock_is_off_gets_one_warning() {
    let (_, out, errors) = fixes(&["tests/fixtures/synthetic/gll-clock-off.nmea"], "");
    assert_eq!((out.lines().count(), errors.matches("the time in GLL is").count()), (20, 1));
}

#[test]
fn a_jump_is_shown_unfiltered_and_alone_with_held_back() {
    let log = "tests/fixtures/synthetic/teleport.nmea";
    assert_eq!(fixes(&[log], "").1.lines().count(), 40);
    let (_, out, errors) = fixes(&[log, "--held-back"], "");
    assert!(out.lines().count() == 1 && out.contains("12:00:20") && out.contains("position-jump"));
    assert!(errors.contains("held back: 1 for a jump in position, 0 for"), "{errors}");
}

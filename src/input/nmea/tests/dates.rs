//! Dates, midnight, and a log's own time.

use super::*;
use crate::input::nmea::{NOT_BEFORE, parse_date};

const AROUND_MIDNIGHT: [&str; 2] = ["2026-12-31T23:59:59.000Z", "2027-01-01T00:00:00.000Z"];

fn offsets_ms(reading: &Reading) -> Vec<u128> {
    reading.epochs.iter().map(|epoch| epoch.offset.as_millis()).collect()
}

#[test]
fn the_date_advances_once_at_midnight() {
    let zda = |time, date| line(&format!("GPZDA,{time},{date},00,00"));
    for log in [
        [rmc_on("235959", "311226"), gga("000000")].concat(),
        [gga("235959"), rmc_on("235959", "311226"), gga("000000"), rmc_on("000000", "010127")]
            .concat(),
        [gga("235959"), rmc_on("000000", "010127")].concat(),
        [zda("000000", "01,01,2027"), gga("235959"), zda("000001", "01,01,2027"), gga("000000")]
            .concat(),
        [gga("235959"), zda("235959", "31,12,26"), gga("000000")].concat(),
    ] {
        assert_eq!(times(&read(&*log).fixes), AROUND_MIDNIGHT, "{log}");
    }
}

#[test]
fn a_zone_in_zda_does_not_move_the_time() {
    let log = line("GPZDA,120000,01,03,2026,+14,-30") + &gga("120000");
    assert_eq!(times(&read(log).fixes), ["2026-03-01T12:00:00.000Z"]);
}

#[test]
fn a_log_without_any_date_needs_one() {
    let log = gga("235959") + &gga("000000");
    let error = read(&*log).error.unwrap();
    assert!(error.is_usage() && error.to_string().contains("--date"));
    assert_eq!(times(&read_with(log, dated("2026-12-31")).fixes), AROUND_MIDNIGHT);
}

#[test]
fn a_logs_own_date_wins_over_the_given_one() {
    let log = gga("235959") + &rmc_on("000000", "010127");
    assert_eq!(times(&read_with(log, dated("2020-06-01")).fixes), AROUND_MIDNIGHT);
}

#[test]
fn a_long_gap_within_a_day_keeps_the_date() {
    let fixes = read(rmc("010000") + &gga("200000")).fixes;
    assert_eq!(times(&fixes)[1], "2026-03-01T20:00:00.000Z");
}

#[test]
fn the_date_of_a_receiver_without_a_fix_is_not_handed_on() {
    let log = [line("GPRMC,000001,V,,,,,,,060180,,,N"), gga("120000"), rmc("120001")].concat();
    assert_eq!(times(&read(log).fixes)[0], "2026-03-01T12:00:00.000Z");
}

#[test]
fn the_clock_of_a_cold_receiver_does_not_move_the_date() {
    let void = |time| line(&format!("GPGGA,{time},,,,,0,00,,,M,,M,,"));
    let cold = void("235959") + &void("000000");
    let log = [&*cold, &gga("150000"), &cold, &gga("150100")].concat();
    let fixes = read_with(log, dated("2026-03-01")).fixes;
    assert_eq!(times(&fixes), ["2026-03-01T15:00:00.000Z", "2026-03-01T15:01:00.000Z"]);
    let fixes = read_with(void("235959") + &gga("000000"), dated("2026-12-31")).fixes;
    assert_eq!(times(&fixes), AROUND_MIDNIGHT[1..]);
}

#[test]
fn two_digit_years_are_1980_to_2079() {
    for (date, year) in [("060180", "1980"), ("010182", "1982"), ("311279", "2079")] {
        assert!(times(&read(rmc_on("120000", date)).fixes)[0].starts_with(year));
    }
}

#[test]
fn a_floor_moves_a_log_by_whole_rollovers() {
    let options = Options { not_before: Some(NOT_BEFORE), ..Options::default() };
    for date in ["160706", "301186", "010326"] {
        let fixes = read_with(rmc_on("120000", date) + &gga("120001"), options).fixes;
        assert_eq!(times(&fixes), ["2026-03-01T12:00:00.000Z", "2026-03-01T12:00:01.000Z"]);
    }
}

#[test]
fn a_leap_second_is_an_epoch_of_its_own() {
    let log =
        [rmc_on("235959", "311226"), rmc_on("235960", "311226"), gga("235960"), gga("000000")];
    let reading = read(log.concat());
    let [before, after] = AROUND_MIDNIGHT;
    assert_eq!(times(&reading.fixes), [before, "2026-12-31T23:59:59.999Z", after]);
    assert_eq!(offsets_ms(&reading), [0, 1000, 2000]);
}

#[test]
fn a_leap_second_at_two_hertz_keeps_every_epoch() {
    let times = ["235959.5", "235960.0", "235960.5", "000000.0", "000000.5"];
    let reading = read([rmc_on("235959.0", "311226"), times.map(gga).concat()].concat());
    assert_eq!(offsets_ms(&reading), [0, 500, 1000, 1500, 2000, 2500]);
    assert_eq!((reading.fixes.len(), reading.tally.late), (6, 0));
}

#[test]
fn a_stop_of_two_hours_keeps_its_time() {
    assert_eq!(offsets_ms(&read([rmc("120000"), rmc("140000")].concat())), [0, 7_200_000]);
}

#[test]
fn real_gaps_and_void_epochs_keep_their_time() {
    let log = [rmc("120000"), line("GPGGA,120001,,,,,0,00,,,M,,M,,"), rmc("122051")];
    let reading = read(log.concat());
    assert_eq!(offsets_ms(&reading), [0, 1000, 1_251_000]);
    assert_eq!((reading.fixes.len(), reading.tally.time_jumps), (2, 0));
}

#[test]
fn a_join_back_or_years_ahead_is_one_ordinary_step() {
    for (time, date) in [("120000", "010326"), ("120001", "010336"), ("120002", "280226")] {
        let log = [rmc("120000"), rmc("120001"), rmc_on(time, date), gga("120003")];
        let reading = read(log.concat());
        assert_eq!(offsets_ms(&reading)[..3], [0, 1000, 2000], "{time} {date}");
        assert_eq!((reading.fixes.len(), reading.tally.time_jumps), (4, 1));
    }
}

#[test]
fn a_date_must_start_with_its_year() {
    assert_eq!(parse_date("2026-01-01"), Ok(NOT_BEFORE));
    assert_eq!(parse_date("2026-01-01T01:00:00+01:00"), Ok(NOT_BEFORE));
    for text in ["01-02-03", "01/02/2026", "2026-02-30", ""] {
        assert!(parse_date(text).unwrap_err().contains("such as 2026-03-01"));
    }
}

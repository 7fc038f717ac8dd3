//! When a live epoch closes, and what date it gets.

use std::time::Duration;

use super::*;
use crate::input::nmea::{Decoder, parse_date};

/// Pushes at this millisecond, and takes the fixes that are ready at once.
fn hear(decoder: &mut Decoder, millis: u64, text: &str) -> Vec<Fix> {
    let now = Duration::from_millis(millis);
    decoder.push(now, text.as_bytes());
    std::iter::from_fn(|| decoder.poll_fix(now)).collect()
}

/// The same, followed by silence.
pub(super) fn burst(decoder: &mut Decoder, millis: u64, text: &str) -> Vec<Fix> {
    let mut fixes = hear(decoder, millis, text);
    if let Some(deadline) = decoder.deadline() {
        fixes.extend(std::iter::from_fn(|| decoder.poll_fix(deadline)));
    }
    assert_eq!(decoder.deadline(), None);
    fixes
}

#[test]
fn the_first_epoch_closes_after_a_short_silence() {
    let mut decoder = Decoder::new();
    assert_eq!(decoder.deadline(), None);
    assert_eq!(hear(&mut decoder, 1000, &drive(0..1)), []);
    assert_eq!(decoder.deadline(), Some(Duration::from_millis(1250)));
    assert_eq!(hear(&mut decoder, 1250, ""), read(drive(0..1)).fixes);
}

#[test]
fn once_the_cycle_is_known_an_epoch_closes_at_its_last_sentence() {
    let mut decoder = Decoder::new();
    burst(&mut decoder, 0, &drive(0..2));
    assert_eq!(hear(&mut decoder, 2000, &(rmc("120002") + &gga("120002"))), []);
    let last = line("GPGSA,A,3,04,05,,09,12,,,24,,,,,2.5,1.3,2.1");
    assert_eq!(hear(&mut decoder, 2001, last.trim_end()), read(drive(2..3)).fixes);
}

#[test]
fn a_source_far_faster_than_real_time_loses_no_epoch() {
    assert_eq!(burst(&mut Decoder::new(), 0, &drive(0..500)), read(drive(0..500)).fixes);
}

#[test]
fn a_sentence_that_comes_only_now_and_then_is_waited_for() {
    let epoch = |n| {
        let time = format!("1200{n:02}");
        rmc(&time) + &if n % 5 == 0 { gga(&time) } else { String::new() }
    };
    let log: String = (0..20).map(epoch).collect();
    assert_eq!(burst(&mut Decoder::new(), 0, &log), read(log).fixes);
}

#[test]
fn a_pause_within_an_epoch_gives_no_second_fix_and_is_waited_out_from_then_on() {
    let mut decoder = Decoder::new();
    assert_eq!(burst(&mut decoder, 0, &rmc("120000")).len(), 1);
    assert_eq!(burst(&mut decoder, 400, &gga("120000")), []);
    assert_eq!(hear(&mut decoder, 1000, &rmc("120001")), []);
    assert_eq!(hear(&mut decoder, 1399, ""), []);
    assert_eq!(burst(&mut decoder, 1400, &gga("120001"))[0].alt_msl_m, Some(545.4));
}

#[test]
fn a_pause_within_a_sentence_does_not_close_the_epoch() {
    let (mut decoder, log) = (Decoder::new(), drive(0..1));
    assert_eq!(hear(&mut decoder, 0, &log[..90]), []);
    assert_eq!(hear(&mut decoder, 900, ""), []);
    assert_eq!(burst(&mut decoder, 1000, &log[90..]), read(log).fixes);
}

#[test]
fn other_traffic_cannot_hold_an_epoch_open() {
    let mut decoder = Decoder::new();
    hear(&mut decoder, 0, &rmc("120000"));
    let depth = line("SDDPT,2.4,0.0");
    assert_eq!((1..=25).flat_map(|n| hear(&mut decoder, n * 100, &depth)).count(), 1);
}

#[test]
fn a_vtg_that_leads_its_burst_belongs_to_that_burst() {
    let mut decoder = Decoder::with(dated("2026-03-01"));
    let courses = (0..6).map(|n| {
        let epoch = line(&format!("GPVTG,{n},T,,M,1,N,,K")) + &gga(&format!("12000{n}"));
        burst(&mut decoder, n * 1000, &epoch)[0].bearing_deg
    });
    assert_eq!(courses.skip(1).flatten().collect::<Vec<_>>(), [1.0, 2.0, 3.0, 4.0, 5.0]);
}

#[test]
fn a_receiver_without_checksums_gives_its_first_fix_at_the_first_silence() {
    let bare = format!("$GPRMC,120000,A,{HERE},0,0,010326,,\r\n");
    assert_eq!(burst(&mut Decoder::new(), 0, &bare).len(), 1);
}

#[test]
fn a_date_1024_weeks_back_is_corrected_unless_the_floor_is_early() {
    let old = rmc_on("120000", "160706");
    assert_eq!(times(&burst(&mut Decoder::new(), 0, &old)), ["2026-03-01T12:00:00.000Z"]);
    let early = Options { not_before: parse_date("1980-01-01").ok(), ..Options::default() };
    assert_eq!(times(&burst(&mut Decoder::with(early), 0, &old)), ["2006-07-16T12:00:00.000Z"]);
}

#[test]
fn without_a_date_the_system_clock_gives_one_only_if_it_is_set() {
    let mut decoder = Decoder::new();
    decoder.set_clock("1970-01-01T00:00:09Z".parse().unwrap());
    assert_eq!(burst(&mut decoder, 0, &gga("235958")), []);
    assert_eq!(decoder.tally().undated_epochs, 1);
    decoder.set_clock("2026-03-02T00:00:03Z".parse().unwrap());
    assert_eq!(times(&burst(&mut decoder, 1000, &gga("235959"))), ["2026-03-01T23:59:59.000Z"]);
}

#[test]
fn the_receivers_date_wins_over_the_clock_within_a_burst() {
    let mut decoder = Decoder::new();
    decoder.set_clock("2030-01-01T12:00:00Z".parse().unwrap());
    let fixes = burst(&mut decoder, 0, &(gga("115959") + &drive(0..1)));
    assert_eq!(times(&fixes)[0], "2026-03-01T11:59:59.000Z");
}

#[test]
fn a_night_without_a_byte_advances_the_date() {
    let mut decoder = Decoder::new();
    burst(&mut decoder, 0, &rmc("180000"));
    let fixes = burst(&mut decoder, 13 * 3_600_000, &gga("070000"));
    assert_eq!(times(&fixes), ["2026-03-02T07:00:00.000Z"]);
}

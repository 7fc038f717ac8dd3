//! Receivers that are wrong about the time, and fixes that were not measured.

use super::live::burst;
use super::*;
use crate::input::nmea::{Cause, Decoder, NOT_BEFORE};
use crate::model::{Measurement, Timestamp};
use crate::support::testing::synthetic_log;

fn gll(time: &str) -> String {
    line(&format!("GPGLL,{HERE},{time},A"))
}

fn hhmmss(second: i64) -> String {
    let second = (12 * 3600 + second).rem_euclid(86_400);
    format!("{:02}{:02}{:02}", second / 3600, second / 60 % 60, second % 60)
}

/// Each fix's second after noon on 2026-03-01.
fn seconds(fixes: &[Fix]) -> Vec<i64> {
    let noon: Timestamp = "2026-03-01T12:00:00Z".parse().unwrap();
    fixes.iter().map(|fix| (fix.time.millis() - noon.millis()) / 1000).collect()
}

/// One burst a second.
fn live(mut decoder: Decoder, epochs: &[String]) -> Vec<Fix> {
    (0..).zip(epochs).flat_map(|(n, epoch)| burst(&mut decoder, n * 1000, epoch)).collect()
}

fn with_clock(now: &str) -> Decoder {
    let mut decoder = Decoder::new();
    decoder.set_clock(now.parse().unwrap());
    decoder
}

#[test]
fn a_kind_whose_clock_is_off_gives_no_fixes_of_its_own() {
    let reading = read(synthetic_log("gll-clock-off"));
    assert_eq!(seconds(&reading.fixes), Vec::from_iter(0..20));
    assert_eq!((reading.tally.disagreeing, reading.tally.time_jumps), (20, 0));

    let gns = |time: &str| line(&format!("GNGNS,{time},{HERE},AA,9,1,5,2,,"));
    for (error_s, place) in
        [18, -18, 3600, -7200, 43_200].into_iter().flat_map(|s| [0, 1, 2].map(|at| (s, at)))
    {
        for wrong in [gll, gns] {
            let epochs = Vec::from_iter((0..100).map(|n| {
                let mut epoch = vec![gga(&hhmmss(n)), rmc(&hhmmss(n))];
                epoch.insert(place, wrong(&hhmmss(n + error_s)));
                epoch.concat()
            }));
            for fixes in [read(epochs.concat()).fixes, live(Decoder::new(), &epochs)] {
                assert_eq!(seconds(&fixes), Vec::from_iter(0..100), "{error_s} s off, at {place}");
                assert!(
                    fixes.iter().all(|fix| fix.alt_msl_m == Some(545.4) && fix.speed_mps.is_some())
                );
            }
        }
    }
}

#[test]
fn a_zda_in_local_time_still_gives_the_date() {
    let epoch = |n: i64| {
        line(&format!("GPZDA,{},02,03,2026,,", hhmmss(n + 13 * 3600)))
            + &gga(&hhmmss(n + 11 * 3600))
    };
    let log: String = (0..3).map(|n| epoch(n + 1)).collect();
    assert_eq!(seconds(&read(log).fixes), [39_601, 39_602, 39_603]);
}

#[test]
fn gll_keeps_its_own_epochs_between_slow_rmcs_and_when_they_stop() {
    let epoch = |n: i64| {
        gll(&hhmmss(n * 5))
            + &if n % 3 == 0 && n < 10 { rmc(&hhmmss(n * 5)) } else { String::new() }
    };
    let epochs = Vec::from_iter((0..20).map(epoch));
    for fixes in [read(epochs.concat()).fixes, live(Decoder::new(), &epochs)] {
        assert_eq!(seconds(&fixes), Vec::from_iter((0..20).map(|n| n * 5)));
    }
}

#[test]
fn a_time_that_jumps_and_comes_straight_back_gives_no_fix() {
    for glitch in [
        rmc_on("120002", "150326"),
        rmc_on("120002", "010226"),
        rmc("150002"),
        rmc("115002"),
        gga("000500"),
    ] {
        for after in [rmc, gga] {
            let epochs =
                [rmc("120000"), rmc("120001"), glitch.clone(), after("120003"), after("120004")];
            if glitch.contains("120002") && epochs[3].contains("GGA") {
                // Only a later date could contradict it.
                continue;
            }
            let reading = read(epochs.concat());
            assert_eq!(seconds(&reading.fixes), [0, 1, 3, 4], "{glitch}");
            assert_eq!((reading.tally.time_glitches, reading.epochs[3].offset.as_secs()), (1, 4));
            assert_eq!(seconds(&live(Decoder::new(), &epochs)), [0, 1, 3, 4], "{glitch}");
        }
    }
}

#[test]
fn a_jump_in_time_that_the_next_epoch_confirms_waits_for_it_and_a_gap_does_not() {
    let mut decoder = Decoder::new();
    burst(&mut decoder, 0, &rmc("120000"));
    assert_eq!(seconds(&burst(&mut decoder, 600_000, &rmc("121000"))), [600]);
    assert_eq!(burst(&mut decoder, 601_000, &rmc("140000")), []);
    assert_eq!(seconds(&burst(&mut decoder, 602_000, &rmc("140001"))), [7200, 7201]);
}

#[test]
fn a_cold_start_date_is_no_rollover() {
    let log = synthetic_log("cold-start-1980");
    let lines = Vec::from_iter(log.split_inclusive('\n'));
    let epochs = Vec::from_iter(lines.chunks(2).map(<[&str]>::concat));
    assert_eq!(seconds(&live(with_clock("2026-03-01T12:00:05Z"), &epochs)), Vec::from_iter(0..10));

    let later = "2026-12-20T05:00:00Z";
    let fixes = live(with_clock(later), &epochs);
    assert_eq!(fixes.len(), 10);
    assert!(fixes.iter().all(|fix| fix.time <= later.parse().unwrap()));

    let without_clock = seconds(&live(Decoder::new(), &epochs));
    assert!(
        without_clock.len() < 10 && without_clock.iter().all(|second| (1..10).contains(second))
    );
    assert_eq!(without_clock.last(), Some(&9));
}

#[test]
fn a_repair_never_lands_years_ahead_of_a_clock_that_is_set() {
    for date in ["060180", "220899", "010100", "150209", "070419", "160706"] {
        let fixes = live(with_clock("2026-03-01T12:00:02Z"), &[rmc_on("120000", date)]);
        assert_eq!(seconds(&fixes), [0], "{date}");
    }
    let lagging = with_clock(&NOT_BEFORE.to_string());
    assert_eq!(seconds(&live(lagging, &[rmc_on("120000", "160706")])), [0]);
    assert_eq!(live(Decoder::new(), &[rmc_on("120000", "220899")]), []);
}

#[test]
fn simulated_and_manual_fixes_are_marked() {
    let codes = |fixes: Vec<Fix>| Vec::from_iter(fixes.iter().map(Fix::measurement));
    let (simulated, manual) = (Some(Measurement::Simulated), Some(Measurement::Manual));
    assert_eq!(
        codes(read(synthetic_log("simulated-mode")).fixes),
        [[simulated; 3], [manual; 3]].concat()
    );
    for (body, code) in [
        ("GPGGA,120000,@,8,08,0.9,5,M,,M,,", simulated),
        ("GPGGA,120000,@,7,08,0.9,5,M,,M,,", manual),
        ("GPRMC,120000,A,@,0,0,010326,,,S", simulated),
        ("GPRMC,120000,A,@,0,0,010326,,,A,S", None),
        ("GPGLL,@,120000,A,M", manual),
        ("GNGNS,120000,@,NSN,0,,,,,", simulated),
        ("GNGNS,120000,@,MNN,0,,,,,", manual),
        ("GNGNS,120000,@,SAN,4,,,,,", None),
    ] {
        assert_eq!(codes(fixes_of(&[body])), [code], "{body}");
    }
}

#[test]
fn a_receiver_that_repeats_one_epoch_is_said_to_stand_still() {
    let (mut decoder, log) = (Decoder::new(), synthetic_log("frozen-receiver"));
    assert_eq!(seconds(&burst(&mut decoder, 0, &log)), [0, 1, 2]);
    let before = decoder.tally().clone();
    let last_epoch: String = log.split_inclusive('\n').rev().take(2).collect();
    assert_eq!(burst(&mut decoder, 1000, &last_epoch), []);
    assert_eq!(decoder.tally().cause_since(&before), Some(Cause::Frozen));
}

#[test]
fn a_gll_without_a_time_takes_that_of_the_zda_before_it() {
    let log = synthetic_log("untimed-gll");
    let lines = Vec::from_iter(log.split_inclusive('\n'));
    let epochs = Vec::from_iter(lines.chunks(3).map(<[&str]>::concat));
    for fixes in [read(&*log).fixes, live(Decoder::new(), &epochs)] {
        assert_eq!(seconds(&fixes), Vec::from_iter(0..10));
        assert_near(fixes[9].speed_mps, 5.556);
    }
    let mut decoder = Decoder::new();
    burst(&mut decoder, 0, lines[0]);
    assert_eq!(burst(&mut decoder, 60_000, lines[1]), []);
}

//! Two receivers on one stream.

use super::live::burst;
use super::*;
use crate::input::nmea::Decoder;

/// The latitudes of two antennas that are 120 m apart.
const STERN: &str = "4807.0380";
const BOW: &str = "4807.1028";

/// RMC and GGA, at this many milliseconds after 12:30.
fn epoch(latitude: &str, millis: i64) -> [String; 2] {
    let millis = 1_800_000 + millis;
    let time = format!("12{:02}{:02}.{:03}", millis / 60_000, millis / 1000 % 60, millis % 1000);
    let place = HERE.replace(STERN, latitude);
    [
        line(&format!("GPRMC,{time},A,{place},0.0,,010326,,,A")),
        line(&format!("GPGGA,{time},{place},1,08,0.9,5.4,M,46.9,M,,")),
    ]
}

/// Each second the stern's epoch, and then the bow's, whose clock is ahead by `offset_s`.
fn ship(seconds: std::ops::Range<i64>, offset_s: i64) -> Vec<String> {
    let both = |second| [epoch(STERN, second * 1000), epoch(BOW, (second + offset_s) * 1000)];
    seconds.flat_map(both).map(|epoch| epoch.concat()).collect()
}

/// `s` for each fix of the stern, and `b` for each of the bow.
fn antennas(fixes: &[Fix]) -> String {
    fixes.iter().map(|fix| if fix.position.lat() < 48.118 { 's' } else { 'b' }).collect()
}

#[test]
fn one_of_two_receivers_is_followed_however_far_apart_their_clocks_are() {
    for offset_s in [-900, -61, -18, -3, -2, -1, 0, 2, 3, 4, 18, 61, 900] {
        let Reading { fixes, tally, .. } = read(ship(0..25, offset_s).concat());
        assert_eq!(antennas(&fixes), "s".repeat(25), "{offset_s} s");
        assert!(tally.second_receiver >= 46 && tally.time_jumps == 0, "{offset_s} s: {tally}");
    }
}

#[test]
fn a_live_source_gives_at_most_one_fix_of_the_second_receiver() {
    for offset_s in [-18, -3, 0, 3, 18] {
        let mut decoder = Decoder::new();
        let bursts = (0..).step_by(500).zip(ship(0..25, offset_s));
        let fixes = Vec::from_iter(bursts.flat_map(|(at, text)| burst(&mut decoder, at, &text)));
        assert_eq!(antennas(&fixes).replacen("sb", "s", 1), "s".repeat(25), "{offset_s} s");
    }
}

#[test]
fn sentences_of_two_receivers_may_alternate() {
    let second = |second: i64| {
        let [[a, b], [c, d]] = [epoch(STERN, second * 1000), epoch(BOW, (second - 3) * 1000)];
        [a, c, b, d].concat()
    };
    let fixes = read(String::from_iter((0..25).map(second))).fixes;
    assert_eq!(antennas(&fixes), "s".repeat(25));
    assert!(fixes[1..].iter().all(|fix| fix.alt_msl_m.is_some() && fix.speed_mps.is_some()));
}

#[test]
fn a_faster_second_receiver_does_not_take_over() {
    let second = |second: i64| {
        let bow = (0..5).flat_map(move |fifth| epoch(BOW, (second - 5) * 1000 + fifth * 200));
        epoch(STERN, second * 1000).into_iter().chain(bow)
    };
    let fixes = read(String::from_iter((0..25).flat_map(second))).fixes;
    // Until the stern's second epoch, the bow's pass for a log that was joined on.
    assert_eq!(antennas(&fixes), format!("sbbbb{}", "s".repeat(24)));
}

#[test]
fn two_receivers_that_agree_on_the_time_may_come_in_either_order() {
    let mut epochs = ship(0..25, 0);
    epochs.chunks_mut(2).skip(1).step_by(2).for_each(<[String]>::reverse);
    assert_eq!(antennas(&read(epochs.concat()).fixes), "s".repeat(25));
}

#[test]
fn the_second_receivers_sentences_without_a_time_are_ignored_too() {
    let vtg = line("GPVTG,90.0,T,,M,0.0,N,0.0,K,A");
    let log = ship(0..5, -3).chunks(2).map(|pair| pair.concat() + &vtg).collect::<String>();
    assert_eq!(Vec::from_iter(read(log).fixes.iter().map(|fix| fix.bearing_deg)), [None; 5]);
}

#[test]
fn the_second_receiver_takes_over_from_one_that_falls_silent_freezes_or_loses_its_fix() {
    let void = |second| line(&format!("GPRMC,1230{second},V,,,,,,,010326,,,N"));
    let failures: [(&dyn Fn(i64) -> String, usize); 3] =
        [(&|_| String::new(), 8), (&|_| epoch(STERN, 9000).concat(), 8), (&void, 10)];
    for (stern, taken_over) in failures {
        let later =
            (10..20).map(|second| stern(second) + &epoch(BOW, (second + 20) * 1000).concat());
        let fixes = read(ship(0..10, 20).concat() + &String::from_iter(later)).fixes;
        assert_eq!(antennas(&fixes), "s".repeat(10) + &"b".repeat(taken_over));
    }
}

#[test]
fn one_stray_epoch_of_a_single_receiver_costs_no_other() {
    for stray in [-4, 7] {
        let seconds = (0..20).map(|second| if second == 3 { stray } else { second });
        let reading = read(String::from_iter(seconds.flat_map(|it| epoch(STERN, it * 1000))));
        assert_eq!(reading.tally.second_receiver, 0);
        assert!(reading.fixes.len() >= 19, "{stray}: {}", reading.tally);
    }
}

use std::time::Duration;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;

use super::*;
use crate::input::nmea::Decoder;
use crate::support::testing::seeded;

const BODIES: &[&str] = &[
    "GPRMC,235959,A,@,10.0,90.0,010326,3.1,W,A",
    "GNGGA,235960.5,@,1,08,0.9,545.4,M,46.9,M,,",
    "GNGNS,000000,@,AAN,08,0.9,545.4,46.9,,",
    "GPGLL,@,000001,A,A",
    "GPVTG,90.0,T,,M,10.0,N,18.5,K,A",
    "GPGSA,A,3,04,05,,09,12,,,24,,,,,2.5,1.3,2.1",
    "GPGST,000000,1.2,9,9,0,3,4,6",
    "GPZDA,000000,02,03,2026,00,00",
];

/// A sentence with a right checksum over one field that may be anything.
fn damaged_sentence() -> impl Strategy<Value = String> {
    (select(BODIES), 1..20_usize, "[0-9]{0,7}(\\.[0-9]{0,12})?|[-+.0-9eENSAV é]{0,5}|NaN").prop_map(
        |(body, index, junk)| {
            let body = body.replace('@', HERE);
            let field = |(at, field)| if at == index { &*junk } else { field };
            line(&body.split(',').enumerate().map(field).collect::<Vec<_>>().join(","))
        },
    )
}

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn damaged_fields_give_no_impossible_fix(log in vec(damaged_sentence(), 0..30), cut: usize) {
        invariants::check(log.concat().as_bytes(), cut, false);
    }

    #[test]
    fn damaged_bytes_give_no_impossible_fix(edits in vec(any::<(usize, u8)>(), 0..20), cut: usize) {
        let mut log = drive(0..4).into_bytes();
        let length = log.len();
        edits.into_iter().for_each(|(at, byte)| log[at % length] = byte);
        invariants::check(&log, cut, true);
    }

    #[test]
    fn binary_between_sentences_hides_none(noise in vec(vec(any::<u8>(), 0..200), 12)) {
        let clean = drive(0..3);
        let lines = clean.split_inclusive('\n').zip(noise);
        let log = lines.flat_map(|(line, noise)| [line.as_bytes(), b"\xd3\0", &noise].concat());
        prop_assert_eq!(read(log.collect::<Vec<_>>()).fixes, read(clean).fixes);
    }

    #[test]
    fn a_live_stream_cut_anywhere_gives_the_logs_fixes(chunk in 1..400_usize) {
        let (mut decoder, log) = (Decoder::new(), drive(0..6));
        log.as_bytes().chunks(chunk).for_each(|bytes| decoder.push(Duration::ZERO, bytes));
        let fixes: Vec<_> = std::iter::from_fn(|| decoder.poll_fix(Duration::MAX)).collect();
        prop_assert_eq!(fixes, read(log).fixes);
    }

    #[test]
    fn a_written_position_reads_back(lat in 0..90_u32, lon in 0..180_u32, minutes in 0.001..59.99_f64) {
        let body = format!("GPGLL,{lat:02}{minutes:09.6},S,{lon:03}{minutes:09.6},E,120000,A");
        let position = fixes_of(&[&body])[0].position;
        prop_assert!((position.lat() + f64::from(lat) + minutes / 60.0).abs() < 1e-7);
        prop_assert!((position.lon() - f64::from(lon) - minutes / 60.0).abs() < 1e-7);
    }
}

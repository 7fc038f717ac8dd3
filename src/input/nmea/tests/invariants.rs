//! What holds for any bytes at all. The property tests and the fuzzer both check it.

use std::io::{Cursor, Read};
use std::time::Duration;

use crate::input::log::{LogOptions, LogReader};
use crate::input::nmea::{Decoder, Epoch, NOT_BEFORE, Options};
use crate::model::Fix;

pub fn check(bytes: &[u8], cut: usize, ignore_checksums: bool) {
    let options = Options { date: Some(NOT_BEFORE), not_before: None, ignore_checksums };
    let (head, tail) = bytes.split_at(cut % (bytes.len() + 1));
    let epochs = as_log(head, tail, options);
    assert_eq!(epochs, as_log(bytes, &[], options), "where a read ends must not matter");
    for pair in epochs.windows(2) {
        assert!(pair[0].offset <= pair[1].offset);
        assert!(pair[1].offset - pair[0].offset <= Duration::from_secs(6 * 3600));
    }
    epochs.iter().filter_map(|epoch| epoch.fix.as_ref()).for_each(check_fix);

    let mut decoder = Decoder::with(options);
    for (second, part) in [(0, head), (10, tail)] {
        decoder.push(Duration::from_secs(second), part);
        let after_silence = Duration::from_secs(second + 5);
        std::iter::from_fn(|| decoder.poll_fix(after_silence)).for_each(|fix| check_fix(&fix));
        assert_eq!(decoder.deadline(), None, "a silent source must set no timer");
    }
}

fn as_log(head: &[u8], tail: &[u8], options: Options) -> Vec<Epoch> {
    let input = Cursor::new(head.to_vec()).chain(Cursor::new(tail.to_vec()));
    LogReader::new("the log", input, LogOptions { nmea: options, track_speed: None })
        .flatten()
        .collect()
}

fn check_fix(fix: &Fix) {
    assert_ne!((fix.position.lat(), fix.position.lon()), (0.0, 0.0));
    assert!(fix.bearing_deg.is_none_or(|degrees| (0.0..360.0).contains(&degrees)));
    assert!(fix.speed_mps.is_none_or(|speed| (0.0..1100.0).contains(&speed)));
    for altitude in [fix.alt_msl_m, fix.alt_hae_m].into_iter().flatten() {
        assert!(altitude.abs() < 101_000.0);
    }
    for accuracy in [fix.accuracy_m, fix.vertical_accuracy_m].into_iter().flatten() {
        assert!(accuracy > 0.0 && accuracy.is_finite());
    }
}

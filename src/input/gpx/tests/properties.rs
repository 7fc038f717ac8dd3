//! What holds for any file.

use std::io;
use std::time::Duration;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::{option, proptest};

use super::*;
use crate::model::{FixType, Position};
use crate::support::export::{Format, Point, TrackWriter};
use crate::support::testing::seeded;

/// Gives at most this many bytes a read, as a slow pipe does.
struct Trickle(Cursor<Vec<u8>>, usize);

impl Read for Trickle {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = buffer.len().min(self.1);
        self.0.read(&mut buffer[..length])
    }
}

/// With values that the export's decimals hold exactly.
fn any_fix() -> impl Strategy<Value = Fix> {
    let quarters =
        |range: std::ops::Range<i32>| option::of(range.prop_map(|it| f64::from(it) / 4.0));
    let place = (1..900_000, -1_800_000..1_800_000, quarters(-400..9000), quarters(-200..200));
    let fix_type = option::of(select(&[FixType::TwoD, FixType::ThreeD, FixType::Differential][..]));
    let quality = (quarters(1..80), option::of(any::<u8>()), fix_type, 0..4);
    (place, quarters(0..400), quarters(0..1440), quality).prop_map(
        |(
            (lat, lon, alt_msl_m, geoid),
            speed_mps,
            bearing_deg,
            (hdop, satellites, fix_type, code),
        )| {
            let position = Position::new(f64::from(lat) / 1e4, f64::from(lon) / 1e4).unwrap();
            Fix {
                alt_msl_m,
                alt_hae_m: alt_msl_m.zip(geoid).map(|(msl, geoid)| msl + geoid),
                speed_mps,
                bearing_deg,
                accuracy_m: hdop.map(|hdop| 5.0 * hdop),
                dead_reckoning: code == 1,
                simulated: code == 2,
                manual: code == 3,
                satellites_used: satellites,
                fix_type,
                hdop,
                ..Fix::new(NOON, position)
            }
        },
    )
}

const DAMAGE: [&str; 16] = [
    "",
    "<",
    ">",
    "\"",
    "'",
    "&",
    "/",
    "\0",
    "\n",
    "ü",
    "<!--",
    "<![CDATA[",
    "<!DOCTYPE a [",
    "<?",
    "</trkpt>",
    "<extensions>",
];

proptest! {
    #![proptest_config(seeded(256))]

    #[test]
    fn what_is_exported_is_read_back(
        steps in vec((1..100_000u64, any_fix()), 1..8),
        label in any::<String>(),
        is_emergency in any::<bool>(),
    ) {
        let (mut time, mut fixes) = (NOON, Vec::new());
        let mut file = Vec::new();
        let mut writer = TrackWriter::new(&mut file, Format::Gpx);
        for (step_ms, fix) in steps {
            time = time + Duration::from_millis(step_ms);
            let fix = Fix { time, ..fix };
            let label = Some(label.clone());
            writer.write(&Point { label, is_emergency, ..Point::from(&fix) }).unwrap();
            fixes.push(fix);
        }
        writer.finish().unwrap();
        prop_assert_eq!(read(file).fixes, fixes);
    }

    #[test]
    fn a_damaged_file_reads_the_same_in_any_pieces_and_any_error_is_on_one_of_its_lines(
        damage in vec((any::<Index>(), 0..12usize, select(&DAMAGE[..])), 0..4),
        piece in 1..40usize,
    ) {
        let mut file = gpx(&(timed("wpt", [9]) + &track(&timed("trkpt", 0..4)))).into_bytes();
        for (place, length, text) in damage {
            let at = place.index(file.len());
            file.splice(at..file.len().min(at + length), text.bytes());
        }
        let lines = file.split(|&byte| byte == b'\n').count() as u64;
        let whole = read(file.clone());
        let pieces = Reading::of(Trickle(Cursor::new(file), piece), LogOptions::default());
        prop_assert_eq!(&whole.epochs, &pieces.epochs);
        prop_assert_eq!(format!("{:?}", whole.error), format!("{:?}", pieces.error));
        prop_assert!(whole.error.is_some() || !whole.fixes.is_empty());
        if let Some(LogError::BadGpx { line, .. }) = whole.error {
            prop_assert!((1..=lines).contains(&line));
        }
    }

    #[test]
    fn a_route_takes_its_length_over_its_speed_with_a_fix_each_second(
        start in (1.0..89.0, select(&[-180.0, 11.0, 179.9999][..])),
        legs in vec((0.0..360.0, 1.0..300.0), 1..6),
        kmh in 20..200u32,
    ) {
        let mut places = vec![Position::new(start.0, start.1).unwrap()];
        for &(azimuth_deg, length_m) in &legs {
            places.push(places[places.len() - 1].travel(azimuth_deg, length_m));
        }
        let point = |it: &Position| format!("<rtept lat='{}' lon='{}'/>", it.lat(), it.lon());
        let file = gpx(&format!("<rte>{}</rte>", places.iter().map(point).collect::<String>()));
        let reading = Reading::of(Cursor::new(file), at_speed(&kmh.to_string()));
        let expected_s = legs.iter().map(|leg| leg.1).sum::<f64>() * 3.6 / f64::from(kmh);
        let taken_s = reading.epochs.last().unwrap().offset.as_secs_f64();
        prop_assert!((taken_s - expected_s).abs() < 0.001, "{taken_s} != {expected_s}");
        for pair in reading.fixes.windows(2) {
            prop_assert!((1..=1001).contains(&(pair[1].time.millis() - pair[0].time.millis())));
        }
        prop_assert!(places.iter().all(|it| reading.fixes.iter().any(|fix| fix.position == *it)));
    }
}

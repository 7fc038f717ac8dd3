//! Logs whose times go back and forth make no more reports than sound ones. All are synthetic.

use super::*;

fn replay(log: &str, criteria: Value) -> Output {
    let folder = Folder::new();
    folder.write("short.nmea", log);
    folder.write("fast.json", &json!({ "triggeringCriteria": criteria }).to_string());
    folder.play(&scenario("expect.lost = 0", &[]), &[])
}

#[test]
fn a_moored_ship_with_two_receivers_reports_no_move_and_gets_one_warning() {
    let rmc = |second, latitude| {
        format!("$GPRMC,0900{second:02},A,{latitude},N,01100.0,E,0,0,010326,,,A\n")
    };
    for offset_s in [-3, 3] {
        let both = |second| rmc(second, "4700.0000") + &rmc(second + offset_s, "4700.0648");
        let criteria = json!({ "travelledDistance": { "travelledDistance": 50 } });
        let output = replay(&String::from_iter((10..35).map(both)), criteria);
        assert_eq!(counts(&output, ["fixes", "reports"]), [25, 1], "{offset_s} s");
        assert_eq!(stderr(&output).matches("two receivers").count(), 1, "{output:?}");
    }
}

#[test]
fn a_track_with_every_third_time_ahead_makes_one_fresh_report_a_period() {
    let point = |index: u32| {
        let second = if index % 3 == 2 { index + 4 } else { index };
        let time = format!("2026-03-01T09:{:02}:{:02}Z", second / 60, second % 60);
        format!("<trkpt lat='47' lon='11'><time>{time}</time></trkpt>")
    };
    let points = String::from_iter((0..=120).map(point));
    let track = format!("<gpx><trk><trkseg>{points}</trkseg></trk></gpx>");
    let output = replay(&track, json!({ "periodicReport": { "periodicReport": 10 } }));
    assert_eq!(counts(&output, ["fixes", "reports", "stale"]), [81, 13, 0]);
}

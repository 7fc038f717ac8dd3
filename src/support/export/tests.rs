use serde_json::{Value, json};

use super::*;
use crate::model::{Fix, Position, Timestamp};
use crate::protocol::http::wire::location::HistoryEvent;

const NASTY: &str = "=1+1,\"</name>&\n\u{1}";

fn written(format: Format, points: &[Point]) -> String {
    let mut track = TrackWriter::new(Vec::new(), format);
    points.iter().for_each(|point| track.write(point).unwrap());
    String::from_utf8(track.finish().unwrap()).unwrap()
}

fn at(lat: f64, lon: f64) -> Point {
    Point::from(&Fix::new(Timestamp::from_millis(0), Position::new(lat, lon).unwrap()))
}

fn report() -> Point {
    let event = json!({
        "triggerId": ["periodic", "emergency-alert"],
        "locTimestamp": "2026-03-01T12:00:00Z",
        "locationData": {"currentCoordinate": {
            "geographicalCoordinate": {"lat": 48.1173, "lon": -11.5},
            "altitude": 592.3,
            "horizontalaccuracy": 4.5,
            "bearingAndSpeed": {"hSpeed": 36, "bearing": 90, "vSpeed": 0, "vDirection": "UPWARD"},
        }},
        "ext": {"id": "a-1", "reportType": "EMERGENCY", "measurementCode": "LAST_KNOWN"},
    });
    Point::from(&serde_json::from_value::<HistoryEvent>(event).unwrap())
}

#[test]
fn a_report_is_a_json_line_in_the_units_of_a_fix() {
    assert_eq!(
        serde_json::from_str::<Value>(&written(Format::Json, &[report()])).unwrap(),
        json!({
            "time": "2026-03-01T12:00:00.000Z", "lat": 48.1173, "lon": -11.5, "alt_hae_m": 592.3,
            "speed_mps": 10.0, "bearing_deg": 90.0, "accuracy_m": 4.5, "id": "a-1",
            "measurement_code": "LAST_KNOWN", "triggers": ["periodic", "emergency-alert"],
            "emergency": true,
        })
    );
}

#[test]
fn numbers_have_no_exponent_and_no_negative_zero() {
    let gpx = written(Format::Gpx, &[at(1e-7, -1e-12), at(-0.999_999_999_9, 180.0)]);
    assert!(gpx.contains(r#"<trkpt lat="0.0000001" lon="0.0">"#), "{gpx}");
    assert!(gpx.contains(r#"<trkpt lat="-1.0" lon="-180.0">"#), "{gpx}");
}

#[test]
fn a_point_without_a_position_is_kept_where_the_format_can_hold_it() {
    let points = [report(), Point { position: None, ..report() }];
    let geojson: Value = serde_json::from_str(&written(Format::Geojson, &points)).unwrap();
    assert_eq!(geojson["features"][0]["geometry"]["coordinates"], json!([-11.5, 48.1173, 592.3]));
    assert_eq!(geojson["features"][1]["geometry"], Value::Null);
    assert_eq!(geojson["features"][1]["properties"]["id"], "a-1");
    assert_eq!(written(Format::Json, &points).lines().count(), 2);
    assert_eq!(written(Format::Csv, &points).lines().count(), 3);
    assert_eq!(written(Format::Gpx, &points).matches("<trkpt").count(), 1);
}

#[test]
fn a_track_without_points_is_a_whole_document() {
    let geojson: Value = serde_json::from_str(&written(Format::Geojson, &[])).unwrap();
    assert_eq!(geojson, json!({"type": "FeatureCollection", "features": []}));
    assert!(written(Format::Gpx, &[]).ends_with("<trk><trkseg>\n</trkseg></trk>\n</gpx>\n"));
    assert!(written(Format::Csv, &[]).starts_with("time,lat,lon,"));
}

#[test]
fn users_text_stays_text() {
    let points = [Point { label: Some(NASTY.into()), ..at(-1.5, 2.0) }];
    let json: Value = serde_json::from_str(&written(Format::Json, &points)).unwrap();
    assert_eq!(json["label"], NASTY);
    assert!(
        written(Format::Gpx, &points)
            .contains("<name>=1+1,&quot;&lt;/name&gt;&amp;\n\u{fffd}</name>")
    );
    assert_eq!(
        written(Format::Csv, &points).split_once('\n').unwrap().1,
        "1970-01-01T00:00:00.000Z,-1.5,2.0,,,,,,,,,,,\"'=1+1,\"\"</name>&\n\u{1}\",\n"
    );
}

#[test]
fn csv_quotes_what_any_spreadsheet_would_split() {
    for (label, field) in [
        ("Süd 7", "Süd 7"),
        ("", ""),
        ("a;=1", "\"a;=1\""),
        ("a\t=1", "\"a\t=1\""),
        ("\r", "\"'\r\""),
        (" @a", "' @a"),
        ("\"\"", "\"\"\"\"\"\""),
    ] {
        let csv = written(Format::Csv, &[Point { label: Some(label.into()), ..Point::default() }]);
        assert_eq!(csv.split_once('\n').unwrap().1, format!(",,,,,,,,,,,,,{field},\n"));
    }
}

#[test]
fn gpx_keeps_apostrophes_tabs_and_carriage_returns() {
    let point = Point { label: Some("'\t\r\u{ffff}".into()), ..at(0.0, 0.0) };
    assert!(written(Format::Gpx, &[point]).contains("<name>'\t&#13;\u{fffd}</name>"));
}

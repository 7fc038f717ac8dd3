//! Times as they are written, and tracks without any.

use std::time::Duration;

use super::*;
use crate::agent::{FixFilter, TimedFix};
use crate::input::nmea::parse_date;

/// On the equator, 0.001° is 111.3195 m. That is 11.132 s at 36 km/h.
const ROUTE: &str = "<rte><rtept lat='0' lon='10'><ele>100</ele><hdop>1</hdop></rtept>\
    <rtept lat='0' lon='10'/><rtept lat='0' lon='10.001'><ele>112</ele></rtept>\
    <rtept lat='0' lon='10.0009'/></rte>";

fn travel(content: &str, options: LogOptions) -> Reading {
    Reading::of(Cursor::new(gpx(content)), options)
}

#[test]
fn a_time_may_have_an_offset_a_fraction_or_no_zone() {
    for (text, after_noon_ms) in [
        ("2026-03-01T13:00:00+01:00", 0),
        ("2026-03-01T06:30:00.25-0530", 250),
        ("2026-03-02T00:00:00+12", 0),
        ("2026-03-01T12:00:00.1234567Z", 123),
        ("2026-03-01T12:00:00,5", 500),
        ("2026-03-01 12:00:01 UTC", 1000),
        ("2026-03-01T12:01Z", 60_000),
    ] {
        let reading = read(with_children("").replace(&NOON.to_string(), text));
        let times: Vec<_> =
            reading.fixes.iter().map(|it| it.time.millis() - NOON.millis()).collect();
        assert_eq!(times, [after_noon_ms], "{text}");
    }
}

#[test]
fn a_point_without_a_time_of_its_own_is_skipped_and_counted() {
    let points = [&timed("trkpt", [0, 0]), "<trkpt lat='1' lon='2'/>", &timed("trkpt", [7])];
    let reading = read(gpx(&track(&points.concat())));
    assert_eq!(reading.seconds(), [0, 7]);
    assert_eq!(
        reading.tally.to_string(),
        "2 fixes from 4 points; skipped 1 point without a time, 1 point with a repeated time"
    );
}

#[test]
fn timers_follow_gaps_and_take_a_jump_for_one_step() {
    let reading = read(gpx(&track(&timed("trkpt", [100, 160, 30, 40, 90_000]))));
    assert_eq!(reading.seconds(), [100, 160, 30, 40, 90_000]);
    let offsets: Vec<_> = reading.epochs.iter().map(|epoch| epoch.offset.as_secs()).collect();
    assert_eq!((offsets, reading.tally.time_jumps), (vec![0, 60, 61, 71, 72], 2));
}

#[test]
fn points_whose_times_are_out_of_order_are_skipped_and_timers_count_each_second_once() {
    for (error_s, wrong) in [(4, 2), (-4, 2), (4, 1), (900, 2), (-900, 1)] {
        let seconds = 1000..1031_u64;
        let is_wrong = |second: &u64| (second - 1000) % 3 == wrong;
        let written =
            |second| if is_wrong(&second) { second as i64 + error_s } else { second as i64 };
        let reading =
            read(gpx(&track(&timed("trkpt", seconds.clone().map(|it| written(it) as u64)))));
        let right = Vec::from_iter(seconds.filter(|it| !is_wrong(it)).map(|it| it as i64));
        assert_eq!(reading.seconds(), right, "{error_s} s");
        assert_eq!(reading.epochs.last().unwrap().offset, Duration::from_secs(30));
        assert_eq!((reading.tally.time_glitches, reading.tally.time_jumps), (10, 0));
    }
}

#[test]
fn a_first_point_or_a_pair_that_is_ahead_counts_no_second_twice() {
    for seconds in [[4, 1, 2, 7, 4, 5, 10, 7, 8, 13], [0, 5, 6, 3, 4, 9, 10, 7, 8, 13]] {
        let reading = read(gpx(&track(&timed("trkpt", seconds))));
        let kept = reading.seconds();
        assert!(kept.len() >= 4 && kept.is_sorted(), "{kept:?}");
        let offset = reading.epochs.last().unwrap().offset;
        assert_eq!(offset.as_secs() as i64, kept[kept.len() - 1] - kept[0]);
    }
}

#[test]
fn a_week_rollover_is_undone_on_request() {
    let mut options = LogOptions::default();
    options.nmea.not_before = parse_date("2026-01-01").ok();
    let file = with_children("").replace("2026-03-01", "2006-07-16");
    assert_eq!(Reading::of(Cursor::new(file), options).seconds(), [0]);
}

#[test]
fn a_track_or_route_without_times_names_the_flag_and_the_keys() {
    let waypoint = timed("wpt", [0]);
    for content in [ROUTE, &(waypoint + &track("<trkpt lat='1' lon='2'/>"))] {
        let reading = read(gpx(content));
        assert!(reading.fixes.is_empty() && reading.error.as_ref().unwrap().is_usage());
        for words in ["--track-speed-kmh 50", "in a scenario", "gnss.track-speed-kmh"] {
            assert!(reading.refusal().contains(words), "{}", reading.refusal());
        }
    }
}

#[test]
fn with_a_speed_a_route_is_timed_along_its_length() {
    let Reading { epochs, fixes, tally, .. } = travel(ROUTE, at_speed("36"));
    // The start, 12 steps east, and 2 steps back over 11.13 m.
    assert_eq!((fixes.len(), tally.repeated_points), (15, 1));
    let state = |index: usize| {
        let Fix { position, alt_msl_m, bearing_deg, .. } = fixes[index];
        let microdegrees = ((position.lon() - 10.0) * 1e6).round();
        (epochs[index].offset.as_millis(), microdegrees, alt_msl_m.map(f64::round), bearing_deg)
    };
    assert_eq!(state(0), (0, 0.0, Some(100.0), None));
    assert_eq!(state(6), (5566, 500.0, Some(106.0), Some(90.0)));
    assert_eq!(state(12), (11_132, 1000.0, Some(112.0), Some(90.0)));
    assert_eq!(state(14), (12_245, 900.0, None, Some(270.0)));
    assert_eq!(fixes[14].time.to_string(), "2026-01-01T00:00:12.245Z");
    assert!(fixes.iter().all(|it| it.simulated && it.speed_mps == Some(10.0) && it.hdop.is_none()));
}

#[test]
fn a_speed_replaces_times_and_starts_at_the_date_or_else_the_first_point() {
    let points = timed("trkpt", [5]) + &timed("trkpt", [5]).replace("48.5", "48.50015");
    let mut options = at_speed("30 km/h");
    // 16.68 m take 2.002 s.
    assert_eq!(travel(&track(&points), options).seconds(), [5, 5, 6, 7]);
    options.nmea.date = Some(NOON + Duration::from_secs(60));
    assert_eq!(travel(&track(&points), options).seconds(), [60, 60, 61, 62]);
}

#[test]
fn a_garmin_route_follows_the_road_in_its_extensions() {
    let route = "<rte><rtept lat='0' lon='10'><extensions><gpxx:RoutePointExtension>\
        <gpxx:rpt lat='0' lon='10.0002'/><gpxx:rpt lat='0' lon='10.0003'><gpxx:Subclass/></gpxx:rpt>\
        </gpxx:RoutePointExtension></extensions></rtept><rtept lat='0' lon='10.0001'/></rte>";
    let fixes = travel(route, at_speed("360")).fixes;
    let longitudes: Vec<_> = fixes.iter().map(|fix| fix.position.lon()).collect();
    assert_eq!(longitudes, [10.0, 10.0002, 10.0003, 10.0001]);
}

#[test]
fn a_speed_that_cannot_be_travelled_at_is_refused() {
    for text in ["0", "-5", "nan", "inf", "4000", "30mph", ""] {
        assert!(text.parse::<crate::input::gpx::TrackSpeed>().is_err(), "{text}");
    }
}

#[test]
fn the_agent_holds_back_neither_sparse_points_nor_simulated_ones() {
    // 2.2 km a minute, from a watch that says it stands at each point.
    let point = |minute: u64| {
        let point = timed("trkpt", [minute * 60]).replace("48.5", &format!("48.{:02}", minute * 2));
        point.replace("<ele>", "<speed>0</speed><ele>")
    };
    let sparse = track(&(0..10).map(point).collect::<String>());
    for options in [LogOptions::default(), at_speed("3600")] {
        let (reading, mut filter) = (travel(&sparse, options), FixFilter::default());
        assert!(reading.fixes.len() >= 10);
        for Epoch { offset, fix, .. } in reading.epochs {
            assert!(filter.judge(TimedFix { fix: fix.unwrap(), at: offset }).is_ok());
        }
    }
}

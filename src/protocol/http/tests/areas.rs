//! When the crossing of an area's edge counts.

use super::*;

fn watching(area: &Value) -> Harness {
    let far_away = json!({ "shape": "POINT_UNCERTAINTY_CIRCLE", "point": { "lat": 0.5, "lon": 0.5 }, "uncertainty": 1 });
    let areas = json!({ "geoAreas": [far_away, area] });
    Harness::new(
        json!({ "triggeringCriteria": { "geographicalAreaChange": { "enterSpecifcArea": areas, "exitSpecifcArea": areas } } }),
    )
}

fn circle((lat, lon): (f64, f64), radius_m: u32) -> Harness {
    watching(
        &json!({ "shape": "POINT_UNCERTAINTY_CIRCLE", "point": { "lat": lat, "lon": lon }, "uncertainty": radius_m }),
    )
}

/// Where the synthetic logs are.
const THERE: (f64, f64) = (10.0, 11.5);
const NONE: [&str; 0] = [];

#[test]
fn a_crossing_takes_a_second_and_two_fixes() {
    let mut harness = circle(HOME, 100);
    for north_m in [0.0, 0.0, 200.0, 0.0, 200.0, 200.0, 200.0, 0.0, 0.0, 0.0] {
        harness.step_to(north_m, 0.0);
    }
    assert_eq!(harness.reports(), ["6:exit-area-1", "9:enter-area-1"]);
}

#[test]
fn a_few_poor_fixes_or_half_a_second_of_good_ones_are_no_crossing() {
    for log in ["fence-poor-fix", "fence-10hz"] {
        let mut harness = circle(THERE, 100);
        harness.play(&fixes_in(log));
        assert_eq!(harness.reports(), NONE, "{log}");
    }
}

#[test]
fn a_fix_that_stays_poor_hides_a_crossing_only_for_a_while() {
    for (deviation_m, latest_s) in [(0.0, 60), (40.0, 120)] {
        let mut harness = circle(HOME, 100);
        let outside = (1..600).zip(noise(1, deviation_m, 0.0));
        let poor = outside
            .map(|(n, (north_m, east_m))| measured(n, (150.0 + north_m, east_m), 0.0, 225.0));
        harness.play(&Vec::from_iter([measured(0, (0.0, 0.0), 0.0, 4.5)].into_iter().chain(poor)));
        let reports = harness.all("report");
        assert_eq!((reports.len(), &reports[0].body["triggerId"]), (1, &json!(["exit-area-1"])));
        assert!((s(60)..=s(latest_s)).contains(&reports[0].at), "{:?}", reports[0].at);
    }
}

#[test]
fn parking_on_the_edge_gives_no_stream_of_crossings() {
    for (seed, memory) in [(1, 0.0), (1, 0.98), (2, 0.9)] {
        let mut harness = circle(HOME, 500);
        let parked = (0..3600).zip(noise(seed, 15.0, memory));
        harness.play(&Vec::from_iter(
            parked.map(|(n, (north_m, east_m))| measured(n, (500.0 + north_m, east_m), 0.0, 4.5)),
        ));
        assert!(harness.reports().len() <= 3, "{seed}, {memory}: {:?}", harness.reports());
    }
}

#[test]
fn without_noise_each_return_counts_on_time() {
    let mut harness = circle(HOME, 100);
    for north_m in [110.0, 90.0, 110.0, 90.0, 110.0, 90.0] {
        (0..5).for_each(|_| harness.step_to(north_m, 0.0));
    }
    let seconds = harness.all("report").into_iter().map(|sent| sent.at.as_secs());
    assert_eq!(Vec::from_iter(seconds), [7, 12, 17, 22, 27]);
}

#[test]
fn a_walk_through_a_small_area_is_reported_on_time() {
    let mut harness = circle(HOME, 20);
    (0..80).for_each(|step| harness.step_to(f64::from(step) * 1.5 - 50.2, 0.0));
    assert_eq!(harness.reports(), ["23:enter-area-1", "49:exit-area-1"]);
}

#[test]
fn a_narrow_area_is_entered_and_left_once_at_any_speed_and_rate() {
    let mut harness = circle(THERE, 20);
    harness.play(&fixes_in("fence-narrow"));
    assert_eq!(harness.reports(), ["11:enter-area-1+exit-area-1"]);

    let corners = [(-5.0, -500.0), (-5.0, 500.0), (5.0, 500.0), (5.0, -500.0)]
        .map(|(north_m, east_m)| place(north_m, east_m));
    let strip = json!({ "shape": "POLYGON", "pointList": corners });
    for (mps, every_s, accuracy_m) in
        [(3.0, 1, 4.5), (15.0, 1, 4.5), (15.0, 1, 25.0), (70.0, 1, 4.5), (30.0, 10, 4.5)]
    {
        for mut harness in [circle(HOME, 20), watching(&strip)] {
            let fix = |n: u64| {
                measured(
                    n * every_s,
                    ((n as f64 - 20.4) * every_s as f64 * mps, 3.0),
                    mps,
                    accuracy_m,
                )
            };
            harness.play(&Vec::from_iter((0..40).map(fix)));
            let all = harness.reports().concat();
            assert_eq!(
                (all.matches("enter").count(), all.matches("exit").count()),
                (1, 1),
                "{mps} m/s: {all}"
            );
        }
    }
}

#[test]
fn a_line_between_fixes_that_the_speed_does_not_bear_out_is_no_pass() {
    for (mps, seconds) in [(0.0, 1), (15.0, 1), (15.0, 20), (0.6, 100)] {
        let mut harness = circle(HOME, 20);
        harness.play(
            &[(0, -30.0), (seconds, 30.0), (seconds + 1, 30.0 + mps)]
                .map(|(n, north_m)| measured(n, (north_m, 0.0), mps, 4.5)),
        );
        assert_eq!(harness.reports(), NONE, "{mps} m/s");
    }
}

#[test]
fn the_side_survives_a_restart_and_a_power_cut() {
    let fixes = fixes_in("fence-restart");
    for restart in [|it: &mut Harness| it.restart_with(|_| {}), Harness::power_cut] {
        let mut harness = circle(THERE, 100);
        harness.play(&fixes[..10]);
        harness.run_until(s(300));
        restart(&mut harness);
        harness.run_until(s(600));
        harness.play(&fixes[10..15]);
        restart(&mut harness);
        harness.play(&fixes[15..]);
        assert_eq!(harness.reports(), ["601:exit-area-1"]);
    }
}

#[test]
fn only_a_crossing_writes_to_the_disk() {
    let mut harness = circle(HOME, 100);
    let log = harness.folder.path().join("lmc.db-wal");
    let mut sizes = Vec::new();
    for n in 0..60 {
        harness.step_to(f64::from(n) * 10.0 - 295.0, 0.0);
        sizes.push(std::fs::metadata(&log).unwrap().len());
    }
    sizes.dedup();
    assert_eq!((harness.reports().len(), sizes.len() - 1), (2, 2));
}

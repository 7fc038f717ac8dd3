//! The backlog, and what it does to the marker and to an alarm.

use std::time::Duration;

use super::rig::{Rig, every, time};
use crate::support::exchange::CallError;

/// Has a backlog of a report every two seconds, and has just come back.
fn back_with(reports: u32) -> Rig {
    let mut rig = Rig::driving();
    rig.outage(f64::from(reports) * 2.0);
    rig.sent.clear();
    rig
}

/// When each stored report left, and its time.
fn history(rig: &Rig) -> Vec<(Duration, i64)> {
    let old = rig.sent.iter().filter(|it| (time(0) + it.arrived_at).since(it.time).as_secs() > 2);
    old.map(|it| (it.arrived_at, it.time.millis())).collect()
}

#[test]
fn the_current_position_comes_first_and_then_all_history_newest_first_in_bursts() {
    let mut rig = back_with(1000);
    let (back, mut oldest_marker) = (rig.now, Duration::ZERO);
    rig.run(4.0);
    assert_eq!(rig.traccar.marker.unwrap().0, time(back.as_secs()));
    while rig.status().stored > 0 {
        rig.run(0.1);
        oldest_marker = oldest_marker.max((time(0) + rig.now).since(rig.traccar.marker.unwrap().0));
    }
    assert!(oldest_marker <= Duration::from_secs(10), "{oldest_marker:?}");
    // One request at a time would take 200 s.
    assert!(rig.now - back < Duration::from_secs(100), "{:?}", rig.now - back);

    let history = history(&rig);
    assert!(history.len() >= 1000 && history.is_sorted_by(|a, b| a.1 > b.1));
    for burst in history.chunk_by(|a, b| b.0 - a.0 < Duration::from_millis(3500)) {
        assert!(burst[burst.len() - 1].0 - burst[0].0 <= Duration::from_secs(3));
    }
    rig.run(10.0);
    let mut seconds = rig.seconds_in_track();
    seconds.sort();
    assert!(seconds.windows(2).all(|pair| pair[1] - pair[0] == 2), "{seconds:?}");
}

#[test]
fn an_alert_ends_a_burst_at_any_moment_of_it() {
    for tenths in 30..100 {
        let mut rig = back_with(200);
        rig.run(f64::from(tenths) / 10.0);
        let pressed = rig.press();
        rig.run(12.0);
        let [alarm] = &rig.traccar.alarms[..] else { panic!("{tenths}") };
        assert!(alarm.row.filed_at - pressed <= Duration::from_millis(3100), "{tenths}");
        let next = history(&rig).into_iter().find(|(at, _)| *at >= pressed).unwrap();
        assert!(next.0 - pressed >= Duration::from_millis(3500), "{tenths}");
    }
}

#[test]
fn a_page_that_fails_in_part_repeats_only_that_part() {
    let mut rig = back_with(100);
    let mut is_first = true;
    rig.mischief = Box::new(move |row| {
        let fails = row.time == time(100) && std::mem::take(&mut is_first);
        (Duration::ZERO, fails.then(|| Err(CallError::Failed("reset".into()))))
    });
    rig.run(60.0);
    let mut seconds = rig.seconds_in_track();
    seconds.sort();
    assert!(seconds.windows(2).all(|pair| pair[1] - pair[0] == 2), "{seconds:?}");
    assert!(seconds.len() > 125);
}

#[test]
fn history_ends_no_alarm() {
    let mut rig = Rig::new(every(2));
    rig.run(10.0);
    rig.has_fixes = false;
    // These all have the time of the last fix, so each counts as the latest.
    rig.outage(60.0);
    rig.press();
    rig.run(60.0);
    assert_eq!((rig.traccar.alarms.len(), rig.status().stored), (1, 0));
}

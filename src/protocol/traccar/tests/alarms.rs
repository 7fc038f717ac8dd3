//! A 200 does not mean that an alarm went off, so these look at the alarms.

use std::time::Duration;

use serde_json::json;

use super::rig::{Rig, every, place, time};
use super::stand_in::Alarm;
use crate::agent::AlertState;
use crate::model::Event;

fn only_alarm(rig: &Rig) -> &Alarm {
    let [alarm] = &rig.traccar.alarms[..] else { panic!("{:#?}", rig.traccar.alarms) };
    assert!(alarm.notifies);
    alarm
}

fn millis_after(since: Duration, alarm: &Alarm) -> u128 {
    (alarm.row.filed_at - since).as_millis()
}

fn parked() -> Rig {
    let mut rig = Rig::new(json!({ "travelledDistance": { "travelledDistance": 100_000 } }));
    rig.run(10.0);
    rig
}

#[test]
fn a_press_raises_one_alarm_and_every_live_report_keeps_it_on() {
    let mut rig = Rig::driving();
    let (before, pressed) = (rig.sent.len(), rig.press());
    rig.run(30.0);
    let alarm = only_alarm(&rig);
    assert_eq!((millis_after(pressed, alarm), alarm.position), (3100, Some(place(9))));
    assert_eq!(alarm.row.get("trigger"), Some("emergency-alert"));
    assert!(rig.sent.len() > before + 10 && rig.sent[before..].iter().all(|it| it.is_sos()));
    assert_eq!((rig.status().alerts_waiting, rig.status().stored), (0, 0));
}

#[test]
fn the_end_of_an_emergency_ends_the_alarm_of_a_parked_device() {
    let mut rig = parked();
    rig.press();
    rig.run(10.0);
    assert!(rig.traccar.is_alarm_on);
    rig.tell(Event::EmergencyEnd);
    rig.run(4.0);
    assert!(!rig.traccar.is_alarm_on);
    only_alarm(&rig);
}

#[test]
fn each_press_raises_an_alarm_whatever_became_of_the_last() {
    let between: [fn(&mut Rig); 5] = [
        |_| {},
        |rig| rig.tell(Event::EmergencyEnd),
        |rig| rig.restart(),
        |rig| rig.has_fixes = false,
        |rig| {
            rig.tell(Event::LinkDown);
            rig.tell(Event::EmergencyEnd);
        },
    ];
    for (case, between) in between.into_iter().enumerate() {
        for (mut rig, pause_s) in [(parked(), 0.0), (parked(), 20.0), (Rig::driving(), 20.0)] {
            rig.press();
            rig.run(10.0);
            between(&mut rig);
            rig.run(pause_s);
            rig.press();
            rig.tell(Event::LinkUp);
            rig.run(20.0);
            assert_eq!(rig.traccar.alarms.len(), 2, "case {case} after {pause_s} s");
        }
    }
}

#[test]
fn a_late_alert_is_raised_where_the_device_is_and_its_report_follows_as_history() {
    for (is_over, is_restarted) in [(false, false), (true, false), (false, true), (true, true)] {
        let mut rig = Rig::driving();
        rig.tell(Event::LinkDown);
        rig.run(0.5);
        rig.press();
        if is_over {
            rig.tell(Event::EmergencyEnd);
        }
        rig.run(1200.0);
        if is_restarted {
            rig.restart();
            rig.tell(Event::LinkDown);
        }
        rig.run(1.0);
        rig.tell(Event::LinkUp);
        let back = rig.now;
        rig.run(90.0);

        let alarm = only_alarm(&rig);
        assert_eq!(alarm.position, Some(place(1211)));
        let pressed = time(10) + Duration::from_millis(500);
        assert_eq!(alarm.row.get("alertTime"), Some(&*pressed.to_string()));
        assert!(millis_after(back, alarm) < 4000);
        let mut originals = rig.traccar.track.iter();
        let original = originals.find(|it| it.get("trigger") == Some("emergency-alert")).unwrap();
        assert_eq!((original.time, original.position), (time(10), Some(place(10))));
        assert!(!original.is_sos() && original.arrived_at > alarm.row.filed_at);
        assert_eq!((rig.traccar.is_alarm_on, rig.status().stored), (!is_over, 0));
    }
}

#[test]
fn an_alarm_that_was_raised_is_not_raised_again_while_its_report_is_stored() {
    let mut rig = Rig::driving();
    rig.tell(Event::LinkDown);
    rig.press();
    rig.tell(Event::EmergencyEnd);
    rig.run(10.0);
    rig.tell(Event::LinkUp);
    rig.run(2.0);
    let id = rig.agent().core().last_alert().unwrap();
    assert_eq!(rig.agent().core().alert_state(&id), AlertState::Acknowledged);
    assert!(rig.status().stored > 0);
    rig.restart();
    rig.run(30.0);
    only_alarm(&rig);
    assert!(rig.traccar.track.iter().any(|it| it.get("trigger") == Some("emergency-alert")));
}

#[test]
fn without_a_fresh_fix_the_alarm_has_no_position_and_follows_the_last_known() {
    let mut rig = Rig::new(every(1));
    rig.run(10.0);
    rig.has_fixes = false;
    rig.run(3600.0);
    let (before, pressed) = (rig.sent.len(), rig.press());
    rig.run(20.0);
    let [known, sos, ..] = &rig.sent[before..] else { panic!() };
    assert_eq!((known.position, known.get("valid")), (Some(place(9)), Some("false")));
    assert!(!known.is_sos() && sos.is_sos());
    assert_eq!((sos.position, sos.get("timestamp")), (None, None));
    // Each repeat of the old position would start the alarm's wait again.
    let alarm = only_alarm(&rig);
    assert_eq!((millis_after(pressed, alarm), alarm.position), (3300, Some(place(9))));
}

#[test]
fn a_device_that_has_never_had_a_fix_raises_an_alarm() {
    let mut rig = Rig::new(every(2));
    rig.has_fixes = false;
    rig.run(10.0);
    rig.press();
    rig.run(10.0);
    assert_eq!(only_alarm(&rig).position, None);
}

#[test]
fn a_fix_that_was_dated_ahead_hides_no_alarm_even_in_a_later_run() {
    let mut rig = Rig::driving();
    rig.clock_error_s = 300;
    rig.run(6.0);
    rig.tell(Event::LinkDown);
    rig.clock_error_s = 0;
    rig.run(10.0);
    assert!(rig.traccar.marker.unwrap().0 > time(300));
    rig.restart();
    rig.run(10.0);
    let pressed = rig.press();
    rig.run(10.0);
    assert_eq!(millis_after(pressed, only_alarm(&rig)), 3300);
    rig.tell(Event::EmergencyEnd);
    rig.run(10.0);
    assert!(!rig.traccar.is_alarm_on);
}

#[test]
fn an_alert_that_later_reports_overtake_still_raises_an_alarm() {
    let mut rig = Rig::driving();
    rig.mischief = Box::new(|row| (Duration::from_secs(if row.is_sos() { 7 } else { 0 }), None));
    rig.press();
    rig.tell(Event::EmergencyEnd);
    rig.run(60.0);
    assert!(!rig.traccar.alarms.is_empty() && !rig.traccar.is_alarm_on);
}

#[test]
fn an_old_log_raises_an_alarm_that_notifies() {
    let mut rig = Rig::new(every(2));
    rig.clock_error_s = -7200;
    rig.run(10.0);
    let pressed = rig.press();
    rig.run(20.0);
    assert!(millis_after(pressed, only_alarm(&rig)) < 4000);
}

#[test]
fn a_hedge_repeats_no_reset() {
    let mut rig = Rig::driving();
    rig.press();
    rig.run(10.0);
    // The answer to the last request of three is overdue before it comes.
    rig.mischief = Box::new(|_| (Duration::from_millis(100), None));
    rig.press();
    rig.run(20.0);
    assert_eq!(rig.traccar.alarms.len(), 2);
}

#[test]
fn press_after_press_without_a_fix_holds_no_alarm_up() {
    let mut rig = Rig::driving();
    rig.has_fixes = false;
    rig.run(60.0);
    let first = rig.now;
    for _ in 0..10 {
        rig.press();
        rig.run(1.0);
    }
    assert_eq!(millis_after(first, &rig.traccar.alarms[0]), 3300);
}

#[test]
fn presses_off_network_raise_one_alarm_and_are_each_in_the_track() {
    let mut rig = Rig::driving();
    rig.tell(Event::LinkDown);
    for _ in 0..10 {
        rig.press();
        rig.run(5.0);
    }
    rig.tell(Event::LinkUp);
    rig.run(30.0);
    only_alarm(&rig);
    let alerts = rig.traccar.track.iter().filter(|it| it.get("trigger") == Some("emergency-alert"));
    assert_eq!(alerts.count(), 10);
}

#[test]
fn an_alarm_that_an_earlier_run_left_on_swallows_none_even_behind_a_fix_dated_ahead() {
    let mut rig = Rig::driving();
    rig.press();
    rig.clock_error_s = 300;
    rig.run(6.0);
    rig.tell(Event::LinkDown);
    rig.tell(Event::EmergencyEnd);
    rig.clock_error_s = 0;
    rig.run(10.0);
    rig.restart();
    rig.run(20.0);
    let before = rig.traccar.alarms.len();
    rig.press();
    rig.run(10.0);
    assert_eq!(rig.traccar.alarms.len(), before + 1);
}

#[test]
fn an_emergency_that_is_over_before_its_alert_has_arrived_raises_one_alarm() {
    for (is_late, ticks) in [false, true].into_iter().flat_map(|it| (0..50).map(move |n| (it, n))) {
        let mut rig = Rig::new(every(1));
        rig.run(5.0 + f64::from(ticks) * 0.02);
        if is_late {
            rig.tell(Event::LinkDown);
        }
        rig.press();
        rig.tell(Event::EmergencyEnd);
        rig.run(3.0);
        rig.tell(Event::LinkUp);
        rig.run(12.0);
        assert_eq!((rig.traccar.alarms.len(), rig.traccar.is_alarm_on), (1, false), "{ticks}");
    }
}

#[test]
fn a_restart_without_a_fix_holds_up_no_alarm_of_the_last_run() {
    let mut rig = Rig::new(every(1));
    rig.run(10.0);
    rig.has_fixes = false;
    rig.run(10.0);
    let pressed = rig.press();
    rig.run(1.0);
    rig.restart();
    rig.run(20.0);
    assert_eq!(millis_after(pressed, &rig.traccar.alarms[0]), 3300);
}

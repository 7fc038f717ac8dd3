//! The current position and the emergency state are those of the report that was made last.

use super::*;
use crate::model::Measurement;
use crate::server::devices::Device;

const ALERT: &str = "emergency-alert";
const HOURS_3: i64 = 3 * 3600;
/// A log from long before the server's time.
const LOG_S: i64 = -10 * START_S;

/// Makes messages as the agent does, with or without extensions.
struct Maker {
    has_ext: bool,
    run: u64,
    made: u64,
    in_emergency: bool,
}

impl Maker {
    fn both() -> [Self; 2] {
        [true, false].map(|has_ext| Self { has_ext, run: 1, made: 0, in_emergency: false })
    }

    fn make(&mut self, second: i64, trigger: &str) -> Value {
        self.in_emergency |= trigger == ALERT;
        let mut message = report(0, trigger);
        message["locTimestamp"] = json!(at(second));
        message["reportType"] = json!(if self.in_emergency { "EMERGENCY" } else { "NONEMERGENCY" });
        message["ext"] = if self.has_ext { json!({ "mcServiceIds": [UNIT7] }) } else { json!({}) };
        if self.has_ext && trigger != "reconnected" {
            self.made += 1;
            message["ext"]["id"] = json!(format!("{:016x}-{}", self.run, self.made));
        }
        message
    }

    fn make_without_fix(&mut self, fix: i64, second: i64, trigger: &str) -> Value {
        let mut message = self.make(fix, trigger);
        if self.has_ext {
            message["ext"]["measurementCode"] = json!("LAST_KNOWN");
            message["ext"]["triggeredAt"] = json!(at(second));
        }
        message
    }

    fn restart(&mut self, lab: &mut Lab) {
        (self.run, self.made) = (self.run + 1, 0);
        lab.register_again();
    }
}

impl Lab {
    fn register_again(&mut self) {
        let body = device::registration("client10", "http://127.0.0.1:10");
        assert_eq!(self.call(UNIT7, "POST", "/lms-reporting/v1/registrations", body).status, 201);
    }

    /// Has the server ask for a location by poll, and gives the address for the answer.
    fn ask_by_poll(&mut self, polls: &str) -> String {
        self.ask_refresh();
        let poll = self.poll(UNIT7, format!("{polls}?n=1"), None);
        format!("{polls}?n=2&call={}&status=200", self.call_in(poll).0)
    }

    fn unit7(&mut self) -> &Device {
        self.home().parts.devices.iter().next().unwrap().1
    }

    /// The second of the current position, and whether there is an emergency.
    fn belief(&mut self) -> (i64, bool) {
        let reported = &self.unit7().reported;
        (device::second_of(&json!(reported.current)), reported.in_emergency)
    }

    fn send_after(&mut self, seconds: u64, message: Value) -> (i64, bool) {
        self.pass(Duration::from_secs(seconds));
        self.send(message);
        self.belief()
    }

    fn age_s(&mut self) -> (u64, Option<Measurement>) {
        let freshness = self.unit7().freshness().unwrap();
        (self.now.time.since(freshness.measured).as_secs(), freshness.code)
    }
}

#[test]
fn fixes_dated_ahead_do_not_outrank_the_reports_that_follow() {
    for (start, ahead) in [(START_S, HOURS_3), (START_S, 20), (LOG_S, HOURS_3)] {
        for (mut maker, last_wrong) in Maker::both()
            .into_iter()
            .zip(["tick"; 2])
            .chain(Maker::both().into_iter().zip(["reconnected"; 2]))
        {
            let mut lab = Lab::new();
            lab.send(maker.make(start, "tick"));
            for (second, trigger) in [(1, "tick"), (2, "tick"), (3, last_wrong)] {
                lab.send_after(1, maker.make(start + ahead + second, trigger));
            }
            lab.restart(HOME);
            let case = format!("{start} {ahead} {} {last_wrong}", maker.has_ext);
            assert_eq!(
                lab.send_after(1, maker.make(start + 4, "tick")),
                (start + 4, false),
                "{case}"
            );
            assert_eq!(
                lab.send_after(1, maker.make(start + 5, ALERT)),
                (start + 5, true),
                "{case}"
            );
        }
    }
}

#[test]
fn an_alert_straight_after_fixes_dated_ahead_is_believed() {
    for mut maker in Maker::both() {
        let mut lab = Lab::new();
        lab.send(maker.make(START_S + HOURS_3, "tick"));
        assert_eq!(lab.age_s().0, 0);
        assert_eq!(lab.send_after(1, maker.make(START_S + 1, ALERT)), (START_S + 1, true));
    }
}

#[test]
fn a_message_that_an_alert_from_the_same_fix_has_overtaken_does_not_end_the_emergency() {
    for trigger in ["tick", "reconnected"] {
        for mut maker in Maker::both() {
            let mut lab = Lab::new();
            let (late, alert) = (maker.make(START_S, trigger), maker.make(START_S, ALERT));
            lab.send(alert);
            lab.restart(HOME);
            assert_eq!(lab.send_after(1, late), (START_S, true));
            maker.in_emergency = false;
            assert_eq!(lab.send_after(1, maker.make(START_S + 2, trigger)), (START_S + 2, false));
        }
    }
}

#[test]
fn an_overtaken_report_changes_nothing_however_fast_a_log_is_played() {
    for (start, speed) in [(START_S, 1), (START_S, 60), (LOG_S, 1), (LOG_S, 1000)] {
        for mut maker in Maker::both() {
            let mut lab = Lab::new();
            for second in (1..40).step_by(2).map(|step| start + step * speed) {
                let overtaken = maker.make(second, ALERT);
                maker.in_emergency = false;
                let last = (second + speed, false);
                assert_eq!(lab.send_after(2, maker.make(last.0, "tick")), last);
                assert_eq!(lab.send_after(0, overtaken), last, "{speed} {}", maker.has_ext);
            }
            assert_eq!((lab.age_s().0, lab.alarms(DISPATCH).len()), (0, 20));
        }
    }
}

#[test]
fn a_clock_that_is_set_back_is_followed_at_once_by_id_and_otherwise_once_nothing_can_be_that_late()
{
    for mut maker in Maker::both() {
        let mut lab = Lab::new();
        lab.send(maker.make(LOG_S + 500, "tick"));
        let expected = if maker.has_ext { LOG_S } else { LOG_S + 500 };
        assert_eq!(lab.send_after(1, maker.make(LOG_S, "tick")).0, expected);
        assert_eq!(lab.send_after(30, maker.make(LOG_S + 30, "tick")).0, LOG_S + 30);
    }
}

#[test]
fn a_device_that_starts_again_is_believed_but_not_the_older_position_that_it_had_saved() {
    for mut maker in Maker::both() {
        let mut lab = Lab::new();
        lab.send(maker.make(LOG_S + 500, "tick"));
        let stored = maker.make(LOG_S + 501, ALERT);
        maker.restart(&mut lab);
        if maker.has_ext {
            let saved = maker.make_without_fix(LOG_S + 400, START_S, "reconnected");
            assert_eq!(lab.send_after(0, saved), (LOG_S + 500, true));
        }
        maker.in_emergency = false;
        assert_eq!(lab.send_after(1, maker.make(LOG_S, "tick")), (LOG_S, false));
        if maker.has_ext {
            assert_eq!(lab.send_after(1, stored), (LOG_S, false), "it is of the run before");
        }
    }
}

#[test]
fn a_registration_does_not_make_news_of_a_message_that_it_has_overtaken() {
    for (trigger, earlier_s) in [("reconnected", 2), ("tick", 2), ("reconnected", 0)] {
        for mut maker in Maker::both() {
            let mut lab = Lab::new();
            lab.register_again();
            let late = maker.make(START_S - earlier_s, trigger);
            lab.send(maker.make(START_S, ALERT));
            lab.register_again();
            lab.restart(HOME);
            assert_eq!(lab.send_after(1, late), (START_S, true), "{trigger} {}", maker.has_ext);
        }
    }
}

#[test]
fn a_registration_does_not_make_news_of_a_late_alert_of_the_same_run() {
    let (mut lab, [mut maker, _]) = (Lab::new(), Maker::both());
    lab.register_again();
    lab.send(maker.make(START_S - 700, "tick"));
    let late = maker.make(START_S - 600, ALERT);
    maker.in_emergency = false;
    lab.send(maker.make(START_S, "reconnected"));
    lab.register_again();
    assert_eq!(lab.send_after(40, late), (START_S, false));
}

#[test]
fn the_first_fix_to_arrive_outranks_a_later_time_without_a_fix_only_if_it_is_the_newer_fix() {
    for (fix, believed) in [(-8, -6), (-4, -4)] {
        let (mut lab, [mut maker, _]) = (Lab::new(), Maker::both());
        lab.send(maker.make_without_fix(START_S - 6, START_S, "reconnected"));
        assert_eq!(
            lab.send_after(1, maker.make(START_S + fix, "reconnected")).0,
            START_S + believed
        );
    }
}

#[test]
fn an_answer_that_polls_have_long_failed_to_bring_does_not_end_a_later_emergency() {
    for mut maker in Maker::both() {
        let mut lab = Lab::new();
        let polls = lab.register_to_poll();
        let (uri, answer) = (lab.ask_by_poll(&polls), maker.make(START_S, "reconnected"));
        lab.send_after(1, maker.make(START_S + 1, ALERT));
        lab.pass(Duration::from_secs(40));
        lab.poll(UNIT7, uri, Some(answer));
        assert_eq!(lab.belief(), (START_S + 1, true));
    }
}

#[test]
fn an_answer_outranks_what_had_arrived_when_it_was_asked_for_though_the_clock_was_set_back() {
    for mut maker in Maker::both() {
        let mut lab = Lab::new();
        let polls = lab.register_to_poll();
        lab.send(maker.make(START_S, "tick"));
        lab.pass(Duration::from_secs(16));
        let uri = lab.ask_by_poll(&polls);
        lab.poll(UNIT7, uri, Some(maker.make(START_S - 4, "reconnected")));
        assert_eq!(lab.belief().0, START_S - 4);
    }
}

#[test]
fn a_fix_that_was_dated_ahead_does_not_outrank_a_saved_position_even_once_its_time_has_come() {
    let (mut lab, [mut maker, _]) = (Lab::new(), Maker::both());
    lab.send(maker.make(START_S + 300, "tick"));
    lab.pass(Duration::from_secs(600));
    maker.restart(&mut lab);
    let saved = maker.make_without_fix(START_S + 9, START_S + 600, "reconnected");
    assert_eq!(lab.send_after(0, saved).0, START_S + 9);
}

#[test]
fn a_position_is_as_old_as_its_fix_however_recently_the_device_was_heard() {
    for start in [START_S, LOG_S, START_S + HOURS_3] {
        for mut maker in Maker::both() {
            let mut lab = Lab::new();
            lab.send(maker.make(start, "tick"));
            lab.send_after(1, maker.make(start + 1, "tick"));
            assert_eq!(lab.age_s(), (0, None));
            lab.send_after(74, maker.make_without_fix(start + 1, start + 75, "tick"));
            lab.restart(HOME);
            lab.pass(Duration::from_secs(3));
            assert_eq!(lab.age_s(), (77, maker.has_ext.then_some(Measurement::LastKnown)));
            lab.send(maker.make(start + 78, "tick"));
            assert_eq!(lab.age_s(), (0, None));
        }
    }
}

#[test]
fn the_first_position_to_arrive_is_not_fresh_for_that() {
    for age in [600, 3 * 86_400] {
        for mut maker in Maker::both() {
            let mut lab = Lab::new();
            lab.send(maker.make_without_fix(START_S - age, START_S, "tick"));
            assert_eq!(lab.age_s().0, age.cast_unsigned());
        }
    }
}

#[test]
fn a_second_press_without_a_fix_or_an_id_opens_an_alarm_once_it_is_too_late_for_a_copy() {
    let (mut lab, [_, mut plain]) = (Lab::new(), Maker::both());
    let mut send = |pause, trigger| {
        lab.send_after(pause, plain.make(START_S, trigger));
        lab.alarms(DISPATCH).len()
    };
    assert_eq!([0, 4, 600].map(|pause| send(pause, ALERT)), [1; 3], "it lacks its acknowledgement");
    assert_eq!([send(1, "tick"), send(3, ALERT)], [1; 2]);
    assert_eq!([send(15, "tick"), send(15, ALERT), send(1, ALERT)], [1, 2, 2]);
}

#[test]
fn a_requester_learns_that_a_status_has_called_the_position_the_last_known() {
    let (mut lab, [mut maker, _]) = (Lab::new(), Maker::both());
    lab.send(maker.make(START_S, "tick"));
    lab.send_after(77, maker.make_without_fix(START_S, START_S + 77, "reconnected"));
    assert_eq!(lab.current_second(), START_S);
    assert_eq!(lab.inbox[0]["mcUEResponseList"][0]["ext"]["measurementCode"], "LAST_KNOWN");
}

#[test]
fn a_device_is_asked_whether_a_message_dated_ahead_was_really_later_than_its_alert() {
    let mut lab = Lab::with(|settings| settings.checks_silent_devices = true);
    let radio = lab.add_radio(UNIT7, []);
    lab.publish(radio, ALERT, json!({ "reportType": "EMERGENCY" }));
    lab.radio(radio).report_type = Some("EMERGENCY");
    let overtaken = json!({ "reportType": "NONEMERGENCY", "locTimestamp": at(START_S + 300) });
    lab.publish(radio, "reconnected", overtaken);
    lab.run(160);
    assert_eq!(lab.belief(), (START_S + 15, true));
}

#[test]
fn a_report_that_a_message_left_aside_has_overtaken_does_not_end_the_doubt() {
    let (mut lab, [mut maker, _]) = (Lab::new(), Maker::both());
    let ahead = maker.make(START_S + 280, "tick");
    let overtaken = maker.make(START_S - 25, "tick");
    let status = maker.make(START_S - 20, "reconnected");
    for message in [ahead, status, overtaken] {
        lab.send_after(1, message);
    }
    assert_eq!((lab.belief().0, lab.unit7().needs_checking()), (START_S - 25, true));
    lab.send_after(1, maker.make(START_S - 17, "tick"));
    assert_eq!((lab.belief().0, lab.unit7().needs_checking()), (START_S - 17, false));
}

#[test]
fn a_silent_device_is_asked_until_its_emergency_is_known_to_be_over() {
    let mut lab = Lab::with(|settings| settings.checks_silent_devices = true);
    let radio = lab.add_radio(UNIT7, []);
    let asked_after = |lab: &mut Lab, seconds: u32| {
        lab.run(seconds * 10);
        lab.radio(radio).requests.len()
    };
    assert_eq!(asked_after(&mut lab, 60), 0);
    lab.publish(radio, ALERT, json!({ "reportType": "EMERGENCY" }));
    lab.radio(radio).report_type = Some("EMERGENCY");
    assert_eq!([14, 1, 15].map(|seconds| asked_after(&mut lab, seconds)), [0, 1, 2]);
    lab.radio(radio).refuses = true;
    assert_eq!((asked_after(&mut lab, 20), lab.belief().1), (2, true));
    (lab.radio(radio).refuses, lab.radio(radio).report_type) = (false, Some("NONEMERGENCY"));
    assert_eq!((asked_after(&mut lab, 100), lab.belief().1), (3, false));
}

//! The right to locate a functional alias covers only the time under it.

use super::*;

impl Lab {
    /// A second later, the device reports with or without the alias.
    fn report_as(&mut self, radio: u16, alias: Option<&str>) {
        self.pass(Duration::from_secs(1));
        self.radio(radio).alias = alias.map(Into::into);
        self.publish(radio, "tick", json!({}));
    }

    fn history_by_alias(&mut self, who: &str) -> String {
        let asked = json!({ "functionalAliasIds": [LEADER], "requestLocationHistory": {} });
        self.post(who, REQUESTS, asked).location
    }

    fn seconds_since_start(&self, request: &str) -> Vec<i64> {
        self.history(request).into_iter().map(|second| second - START_S).collect()
    }
}

#[test]
fn history_by_alias_has_only_the_reports_made_under_it_unless_the_caller_may_locate_the_user() {
    for is_plain in [false, true] {
        let mut lab = Lab::new();
        let radio = lab.add_radio(UNIT7, [START_S - 9]);
        lab.radio(radio).is_plain = is_plain;
        for alias in
            [None, Some(LEADER), Some(LEADER), Some("sip:other@home.example"), Some(LEADER)]
        {
            lab.report_as(radio, alias);
        }
        lab.restart(HOME);
        lab.radio(radio).stored.push(report(START_S + 7, "tick"));
        lab.pass(Duration::from_secs(5));
        lab.reconnect(radio);
        for (who, seconds) in [(DEPUTY, &[7, 5, 3, 2][..]), (CLERK, &[7, 5, 4, 3, 2, 1, -9])] {
            let request = lab.history_by_alias(who);
            lab.run(100);
            assert_eq!(lab.seconds_since_start(&request), seconds, "{who}");
        }
    }
}

#[test]
fn a_request_that_waits_gets_nothing_from_after_the_alias_was_given_up() {
    let mut lab = Lab::new();
    let radio = lab.add_radio(UNIT7, []);
    lab.report_as(radio, Some(LEADER));
    lab.cut(radio);
    let request = lab.history_by_alias(DEPUTY);
    lab.pass(Duration::from_secs(9));
    (lab.radio(radio).alias, lab.radio(radio).stored) = (None, vec![report(START_S + 7, "tick")]);
    lab.reconnect(radio);
    lab.run(20);
    assert_eq!((lab.seconds_since_start(&request), lab.ending(&request)), (vec![1], Some("")));
    assert_eq!(json!(lab.inbox).to_string().matches("geographicalCoordinate").count(), 1);
}

#[test]
fn a_subscriber_to_an_alias_gets_no_late_report_from_before_it() {
    let mut lab = Lab::new();
    let radio = lab.add_radio(UNIT7, []);
    let asked = json!({ "functionalAliasIds": [LEADER], "expTime": at(START_S + 60) });
    let subscription = lab.post(DEPUTY, SUBSCRIPTIONS, asked).location;
    lab.report_as(radio, Some(LEADER));
    lab.publish(radio, "tick", report(5, "emergency-alert"));
    lab.pass(Duration::from_secs(9));
    let page = [report(START_S + 7, "tick"), report(6, "tick")];
    lab.publish(radio, "on-demand", json!({ "locationHistoryData": page }));
    assert_eq!((lab.inbox.len(), lab.seconds_since_start(&subscription)), (2, vec![7]));
}

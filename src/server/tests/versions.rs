//! Stores of earlier releases.

use super::*;
use crate::server::devices::Fetch;
use crate::server::requesters::TargetState;

impl Lab {
    /// Its home server starts on a copy of the fixture, which `prepare` has changed.
    fn from_fixture(name: &str, prepare: impl Fn(&rusqlite::Connection)) -> Self {
        let mut lab = Self::new();
        lab.servers.remove(&HOME);
        let path = lab.folder.path().join(HOME.to_string());
        std::fs::copy(format!("{}/tests/fixtures/{name}", env!("CARGO_MANIFEST_DIR")), &path)
            .unwrap();
        prepare(&rusqlite::Connection::open(path).unwrap());
        lab.restart(HOME);
        lab
    }
}

/// The fixture is synthetic, was written by the first release, and must never be written again.
/// The store has a device, live and stored reports, a subscription and a half-served request.
#[test]
fn a_store_of_version_1_opens_whole() {
    let mut lab = Lab::from_fixture("lms-1.db", |_| {});
    let stored = (1..11).map(|second| report(second, "tick")).collect();
    lab.radios.insert(
        10,
        Radio {
            user: UNIT7,
            client: "client10".into(),
            is_online: true,
            stored,
            ..Radio::default()
        },
    );
    lab.run(5);
    let id_of = |name: &str| lab.inbox.iter().find_map(|n| n.pointer(name)?.as_str()).unwrap();
    assert_eq!(lab.history(id_of("/ext/requestId")), newest_first(0..31));
    assert_eq!(lab.history(id_of("/subscriptionID")), newest_first(1..11));
    let configuration = lab.call(UNIT7, "GET", "/lms-reporting/v1/configurations", Value::Null);
    assert_eq!(configuration.body["historyReporting"], true);
}

/// The fixture is synthetic, and must never be written again. A device has reported under an alias.
/// Of its two alerts one is acknowledged, and its user has an update that has no base.
#[test]
fn a_store_of_version_2_opens_whole() {
    let mut lab = Lab::from_fixture("lms-2.db", |_| {});
    assert_eq!(lab.alarm_seconds(), [4]);
    assert_eq!(lab.acknowledge(DISPATCH, "1").body["acknowledgedBy"], CLERK);
    let overtaken = json!({ "locTimestamp": at(4), "triggerId": ["tick"], "ext": { "id": "00000000000000aa-0" } });
    lab.send(overtaken);
    assert_eq!((lab.current_second(), lab.home().belief().1), (4, true));
    let by_alias =
        json!({ "functionalAliasIds": [LEADER], "requestLocationHistory": { "endTime": at(3) } });
    let request = lab.post(DEPUTY, REQUESTS, by_alias).location;
    assert_eq!(lab.history(&request), [3, 2]);
    let configuration =
        lab.call(UNIT7, "GET", "/lms-reporting/v1/configurations", Value::Null).body;
    assert_eq!(configuration["historyReporting"], true);
    assert_eq!(configuration["triggeringCriteria"]["periodicReport"]["triggerId"], "tick");
}

#[test]
fn states_are_read_and_written_as_the_flags_of_version_1() {
    fn check<T: serde::Serialize + serde::de::DeserializeOwned + PartialEq>(
        state: T,
        flags: Value,
    ) {
        assert_eq!(json!(state), flags);
        assert!(serde_json::from_value::<T>(flags).unwrap() == state);
    }
    let fetch = |due, suspended| json!({ "fetch": due, "is_fetch_suspended": suspended });
    check(Fetch::Idle, fetch(false, false));
    check(Fetch::Due, fetch(true, false));
    check(Fetch::Suspended, fetch(false, true));
    let target = |awaits, delivered| json!({ "awaits_device": awaits, "is_delivered": delivered });
    check(TargetState::AwaitingDevice, target(true, false));
    check(TargetState::Ready, target(false, false));
    check(TargetState::Delivered, target(false, true));
}

#[test]
fn the_alerts_in_a_store_of_version_1_open_no_alarm_and_new_ones_do() {
    let mut lab = Lab::from_fixture("lms-1.db", |disk| {
        let held = "UPDATE reports SET content = replace(content, 'tick', 'emergency-alert') WHERE id = 'r20'";
        assert_eq!(disk.execute(held, []).unwrap(), 1);
    });
    lab.send(alerts::alert(20));
    lab.send(alerts::alert(99));
    lab.restart(HOME);
    assert_eq!(lab.alarm_seconds(), [99]);
}

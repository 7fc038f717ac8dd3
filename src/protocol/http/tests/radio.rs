//! The radio's and the signalling triggers, as `examples/reporting.json` has them.

use super::*;

/// A `triggeringCriteria` for each family of the example.
fn examples() -> Vec<Value> {
    let whole: Value = include_str!("../../../../examples/reporting.json").parse().unwrap();
    let families = whole["triggeringCriteria"].as_object().unwrap();
    families.iter().map(|(family, triggers)| json!({ family: triggers })).collect()
}

fn example(family: &str) -> Value {
    examples().into_iter().find(|criteria| criteria.get(family).is_some()).unwrap()
}

/// A family, the events to tell one a second from second 1, and the reports that they cause.
const CASES: [(&str, &[&str], &[&str]); 8] = [
    (
        "cellChange",
        &[
            "radio mcc=001 mnc=01 eci=1",
            "radio eci=00a1f30d",
            "radio tac=7",
            "radio nci=000a1f30d",
            "radio eci=1",
        ],
        &["2:any-cell+at-station", "4:any-cell", "5:any-cell+left-hospital"],
    ),
    (
        "trackingAreaChange",
        &["radio tac=2b1c", "radio tac=002b1d", "radio tac=2B1D"],
        &["2:any-ta+north+south"],
    ),
    (
        "plmnChange",
        &["radio mcc=001 mnc=01", "radio mcc=001 mnc=001", "radio mcc=999 mnc=70"],
        &["2:any-plmn+left-home", "3:any-plmn+roaming"],
    ),
    (
        "mbmsSaChange",
        &["radio mbms-sai=none", "radio mbms-sai=1200", "radio mbms-sai=none"],
        &["2:any-sa+in-sa", "3:any-sa+out-sa"],
    ),
    (
        "mbsfnAreaChange",
        &["radio mbsfn-area=1", "radio mbsfn-area=12", "radio mbsfn-area=2"],
        &["2:any-mbsfn+in-mbsfn", "3:any-mbsfn+out-mbsfn"],
    ),
    (
        "nr5GMbsfsaAreaChange",
        &["radio mbs-fsa=1", "radio mbs-fsa=00ab01", "radio mbs-fsa=2"],
        &["2:any-fsa+in-fsa", "3:any-fsa+out-fsa"],
    ),
    ("ratTypeChange", &["radio tac=1", "radio rat-change=5G_MBS_TO_LTE_MBMS"], &["2:rat"]),
    (
        "signallingEvent",
        &[
            "alias-on alias=sip:medic@example.org",
            "alias-off alias=sip:medic@example.org",
            "group-call",
            "private-call",
        ],
        &["1:alias-up", "2:alias-down", "3:group", "4:private"],
    ),
];

fn play(harness: &mut Harness, events: &[&str]) {
    harness.sent.clear();
    for event in events {
        harness.step_to(0.0, 0.0);
        harness.tell(event);
    }
}

#[test]
fn the_example_is_sound_and_has_all_twelve_families() {
    let mut families = std::collections::BTreeSet::new();
    for criteria in examples() {
        families.extend(criteria.as_object().unwrap().keys().cloned());
        crate::protocol::http::wire::ConfigurationDocument::from(
            json!({ "triggeringCriteria": criteria }),
        )
        .check_strictly()
        .unwrap();
    }
    assert_eq!(families.len(), 12);
}

#[test]
fn each_family_fires_on_network() {
    for (family, events, reports) in CASES {
        let mut harness = Harness::new(json!({ "triggeringCriteria": example(family) }));
        play(&mut harness, events);
        assert_eq!(harness.reports(), reports, "{family}");
    }
}

#[test]
fn each_family_fires_in_an_emergency() {
    for (family, events, reports) in CASES {
        let mut harness = Harness::new(json!({ "emergencyTriggeringCriteria": example(family) }));
        harness.tell("emergency-alert");
        play(&mut harness, events);
        assert_eq!(harness.reports(), reports, "{family}");
    }
}

#[test]
fn each_family_fires_off_network_and_filters_history_by_id_and_by_kind() {
    for (family, events, reports) in CASES {
        let mut criteria = example(family);
        criteria["travelledDistance"] = distance("other", 100)["travelledDistance"].take();
        let mut harness = Harness::new(
            json!({ "triggeringCriteria": {}, "ext": { "offNetworkTriggeringCriteria": criteria } }),
        );
        harness.tell("link-down");
        harness.fix(0.0, 0.0);
        play(&mut harness, events);
        for filter in [example(family), json!({ family: {} })] {
            let answer =
                harness.ask(json!({ "requestLocationHistory": { "triggerCriteria": filter } }));
            assert_eq!(
                answer["locationHistoryData"].as_array().unwrap().len(),
                reports.len(),
                "{filter}"
            );
        }
        harness.ask(json!({ "ext": { "cancelHistory": true } }));
        assert_eq!(harness.history(), [&["0:other"], reports].concat(), "{family}");
    }
}

#[test]
fn the_examples_areas_are_entered_in_each_shape_off_network_and_filter_by_kind() {
    let criteria = example("geographicalAreaChange");
    let mut harness = Harness::new(json!({ "ext": { "offNetworkTriggeringCriteria": criteria } }));
    harness.tell("link-down");
    for (north_m, east_m) in
        [(-9000.0, 0.0), (300.0, 300.0), (300.0, 300.0), (-9000.0, 0.0), (-9000.0, 0.0)]
    {
        harness.step_to(north_m, east_m);
    }
    let exits = json!({ "geographicalAreaChange": { "exitSpecifcArea": {} } });
    let answer = harness.ask(json!({ "requestLocationHistory": { "triggerCriteria": exits } }));
    assert_eq!(
        Vec::from_iter(answer["locationHistoryData"].as_array().unwrap().iter().map(second_of)),
        [5]
    );
    assert_eq!(
        harness.history(),
        ["3:enter-area-0+enter-area-1+enter-area-2+enter-area-3+enter-area-4", "5:exit-area-0"]
    );
}

#[test]
fn log_on_fires_once_and_a_configuration_only_when_it_is_new_or_pushed() {
    let configuration = json!({ "triggeringCriteria": example("signallingEvent") });
    let mut harness = Harness::new(configuration.clone());
    harness.wait(1);
    harness.tell("link-down");
    harness.tell("link-up");
    harness.wait(1);
    harness.push(configuration);
    assert_eq!(harness.reports(), ["0:configured", "0:logged-on", "2:configured"]);
}

#[test]
fn a_trigger_without_an_id_is_reported_by_its_kind() {
    let mut harness = Harness::new(
        json!({ "triggeringCriteria": { "periodicReport": { "periodicReport": 9 } } }),
    );
    harness.fix(0.0, 0.0);
    assert_eq!(harness.reports(), ["0:periodic"]);
}

#[test]
fn the_radio_appears_in_reports_and_survives_the_store() {
    let mut harness = Harness::new(json!({ "triggeringCriteria": example("ratTypeChange") }));
    let radio = "radio mcc=001 mnc=001 eci=a1f30d nci=b neighbour-eci=c,999-70-d neighbour-nci=e \
                 mbms-sai=7 mbsfn-area=8 mbs-fsa=9 rat-change=LTE_MBMS_TO_5G_MBS";
    harness.tell(radio);
    let plmn = json!({ "mcc": "001", "mnc": "001" });
    let expected = json!({
        "ecgi": { "plmnId": plmn, "eutraCellId": "0A1F30D" },
        "ncgi": { "plmnId": plmn, "nrCellId": "00000000B" },
        "neighbouringEcgi": [
            { "plmnId": plmn, "eutraCellId": "000000C" },
            { "plmnId": { "mcc": "999", "mnc": "70" }, "eutraCellId": "000000D" },
        ],
        "neighbouringNcgi": [{ "plmnId": plmn, "nrCellId": "00000000E" }],
        "mbmsSaiId": 7, "mbsfnArea": { "mbsfnAreaId": 8 }, "nr5GMbsfsaArea": "000009",
    });
    assert_eq!(harness.last("report")["locationData"], expected);
    assert_eq!(harness.last("report")["interRatType"], "LTE_MBMS_TO_5G_MBS");
    harness.tell("link-down");
    harness.tell(radio);
    harness.restart_with(|_| {});
    let stored =
        harness.ask(json!({ "requestLocationHistory": {} }))["locationHistoryData"][0].take();
    assert_eq!(
        (&stored["locationData"], &stored["ext"]["interRatType"]),
        (&expected, &json!("LTE_MBMS_TO_5G_MBS"))
    );
}

#[test]
fn a_new_cell_does_not_inherit_the_old_ones_neighbours() {
    let mut harness = Harness::new(every(60));
    harness.tell("radio mcc=001 mnc=01 eci=1 neighbour-eci=2");
    harness.tell("radio nci=3");
    assert_eq!(
        Vec::from_iter(harness.ask(json!({}))["locationData"].as_object().unwrap().keys()),
        ["ncgi"]
    );
}

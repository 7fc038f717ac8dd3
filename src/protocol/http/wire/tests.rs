use http::{HeaderMap, HeaderValue};
use proptest::prelude::*;
use serde_json::{Value, json};

use super::location::UeLocation;
use super::request::LocationRequest;
use super::*;
use crate::support::{exchange, json};

const EVERYTHING: &str = include_str!("../../../../tests/fixtures/everything.json");

fn fault_in_file(text: &str) -> String {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, text).unwrap();
    let error = ConfigurationDocument::load(file.path()).unwrap_err().to_string();
    error.strip_prefix(file.path().to_str().unwrap()).unwrap().to_owned()
}

#[test]
fn a_fault_in_a_users_file_has_its_line_and_key() {
    let with = |line| fault_in_file(&format!("{{\n\"triggeringCriteria\": {{\n\n{line}\n}}\n}}"));
    assert_eq!(
        with(r#""periodicReprot": {}"#),
        ":4: triggeringCriteria.periodicReprot: unknown member"
    );
    assert_eq!(
        with(r#""periodicReport": {}"#),
        ":4: triggeringCriteria.periodicReport.periodicReport: is missing"
    );
    assert!(with(r#""ratTypeChange": {},"#).starts_with(":5: triggeringCriteria: trailing comma"));
}

/// As the agent reads a configuration that is pushed to it.
fn strictly(document: ConfigurationDocument) -> Result<crate::model::Configuration, json::Invalid> {
    Ok(document.applied_to(None)?.read_leniently().0)
}

#[test]
fn a_peers_unknown_members_are_ignored() {
    let document = ConfigurationDocument::from(
        json!({ "later": 1, "triggeringCriteria": { "tides": {} }, "ext": { "other": [] } }),
    );
    assert_eq!(strictly(document).unwrap().normal.criteria, Some(Vec::new()));
}

#[test]
fn too_many_areas_or_triggers_are_refused() {
    let refusal =
        |criteria| strictly(json!({ "triggeringCriteria": criteria }).into()).unwrap_err().reason;
    let cells = json!({ "plmnIds": vec![json!({ "plmn": { "mcc": "001", "mnc": "01" } }); 600] });
    assert_eq!(
        refusal(
            json!({ "plmnChange": { "enterSpecificPlmnArea": cells, "exitSpecificPlmnArea": cells } })
        ),
        "has more than 1024 triggers"
    );
    let areas = json!({ "enterSpecifcArea": { "geoAreas": vec![json!({}); 129] } });
    assert_eq!(refusal(json!({ "geographicalAreaChange": areas })), "has more than 128 items");
}

#[test]
fn gzip_is_offered_only_by_name_and_with_a_weight() {
    let offers = |value| {
        exchange::accepts_gzip(&HeaderMap::from_iter([(
            http::header::ACCEPT_ENCODING,
            HeaderValue::from_static(value),
        )]))
    };
    assert_eq!(
        ["gzip", "br, GZIP;q=0.5", "gzip;q=0", "identity"].map(offers),
        [true, true, false, false]
    );
}

/// Replaces the node that a random walk from the root ends at.
fn mutate(value: &mut Value, walk: &[usize], replacement: &Value) {
    let children: Vec<_> = match value {
        Value::Array(items) => items.iter_mut().collect(),
        Value::Object(members) => members.values_mut().collect(),
        _ => Vec::new(),
    };
    let count = children.len().max(1);
    match walk
        .split_first()
        .and_then(|(step, rest)| Some((children.into_iter().nth(step % count)?, rest)))
    {
        Some((child, rest)) => mutate(child, rest, replacement),
        None => value.clone_from(replacement),
    }
}

proptest! {
    #![proptest_config(crate::support::testing::seeded(400))]

    #[test]
    fn a_configuration_with_any_one_value_wrong_is_read_or_refused_by_member(
        walk in prop::collection::vec(0..12usize, 1..9),
        replacement in prop::sample::select(vec![json!(null), json!(-1), json!(1e308), json!(u64::MAX), json!("é"), json!([]), json!({}), json!([[]])]),
    ) {
        let mut value: Value = serde_json::from_str(EVERYTHING).unwrap();
        mutate(&mut value, &walk, &replacement);
        let request = json!({ "requestLocationHistory": { "triggerCriteria": value["triggeringCriteria"] } });
        let faults = [
            ConfigurationDocument::from(value).applied_to(None).err(),
            json::decode(&json::encode(&request)).and_then(LocationRequest::read).err(),
        ];
        prop_assert!(faults.iter().flatten().all(|fault| !fault.member.is_empty()), "{faults:?}");
    }
}

#[test]
fn a_report_out_of_range_is_refused_and_a_later_releases_values_are_not() {
    let decode = |value| json::decode::<UeLocation>(&json::encode(&value));
    let too_high =
        decode(json!({ "locationData": { "currentCoordinate": { "altitude": 40_000 } } }));
    assert_eq!(too_high.unwrap_err().member.join("."), "locationData.currentCoordinate.altitude");
    assert_eq!(decode(json!({ "interRatType": "6G_TO_7G" })).unwrap().inter_rat_type, None);
}

#[test]
fn a_whole_number_may_have_a_point() {
    let read = |seconds: Value| {
        let criteria = json!({ "periodicReport": { "periodicReport": seconds } });
        strictly(json!({ "triggeringCriteria": criteria }).into()).ok()
    };
    assert!(read(json!(10)).is_some() && read(json!(10.0)) == read(json!(10)));
    assert_eq!([json!(10.5), json!(-1.0), json!(1e300)].map(read), [None, None, None]);
}

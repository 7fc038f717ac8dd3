//! With `MCLOC_XML_DIR` set, generated reports are written there, to be checked against the schema.

use std::sync::atomic::{AtomicUsize, Ordering};

use proptest::prelude::*;
use proptest::sample::select;
use proptest::{collection, option};

use super::*;
use crate::model::{
    Cell, Coverage, Edge, Emergency, Fired, Location, Measurement, Plmn, Position, RatChange,
    Report, Technology, Timestamp, TriggerKind, Velocity, ZoneKind,
};

const SERVICES: [Service; 3] = [Service::Mcptt, Service::Mcdata, Service::Mcvideo];

fn sample_report() -> Report {
    let time = "2026-03-01T12:00:00Z".parse().unwrap();
    let cell =
        Cell { plmn: Plmn::parse("001", "01").unwrap(), technology: Technology::Lte, id: 0xa1f30d };
    Report {
        time,
        triggered_at: Timestamp::MAX,
        measurement: None,
        triggers: vec![Fired { kind: TriggerKind::Periodic, id: "every-30s".into() }],
        is_emergency: false,
        by_on_network_criteria: true,
        location: Location {
            position: Position::new(48.0, 2.0),
            altitude_m: Some(87.2),
            accuracy_m: Some(4.5),
            coverage: Coverage { serving: vec![cell], ..Coverage::default() },
            ..Location::default()
        },
    }
}

fn written(value: &Report) -> String {
    report(Service::Mcptt, value, ReportContext::default())
}

#[test]
fn the_manuals_sample_is_what_the_agent_writes() {
    let context =
        ReportContext { reporting_uri: Some("sip:ue7@ims.example.org"), ..Default::default() };
    let compact: String = sample(1).lines().map(str::trim).collect();
    assert_eq!(report(Service::Mcptt, &sample_report(), context), compact);
}

#[test]
fn the_radio_the_velocity_and_the_alias_have_their_elements() {
    let mut value = sample_report();
    let lte = value.location.coverage.serving[0];
    let nr = Cell { plmn: Plmn::parse("310", "260").unwrap(), technology: Technology::Nr, id: 5 };
    value.triggers = vec![Fired { kind: TriggerKind::AnyZone(ZoneKind::MbmsSa), id: "sa".into() }];
    value.location.vertical_accuracy_m = Some(1.0);
    value.location.velocity =
        Some(Velocity { speed_kmh: 123.0, bearing_deg: 270, climb_kmh: -5.0 });
    value.location.coverage = Coverage {
        serving: vec![nr],
        neighbours: vec![Cell { id: 6, ..nr }, Cell { id: 7, ..lte }],
        mbms_sai: Some(1200),
        mbsfn_area: Some(12),
        mbs_fsa: Some(0xab01),
        rat_change: Some(RatChange::MbmsToNrMbs),
    };
    let context = ReportContext { alias: Some("sip:medic@example.org"), ..Default::default() };
    let text = report(Service::Mcptt, &value, context);
    for part in [
        &format!("<CurrentLocation><NeighbouringEcgi><Ecgi>001001{:028b}<", 7),
        &format!("<CurrentServingNcgi><anyExt><Ncgi>310260{:036b}<", 5),
        &format!("<CL_NeighbouringNcgi><anyExt><Ncgi>310260{:036b}<", 6),
        r#"<SaId TriggerId="sa">1200<"#,
        r#"<MbsfnAreaId TriggerId="">12<"#,
        r#"<NR5GMbsfsaAreaId TriggerId="">00AB01<"#,
        "<verticalaccuracy><onebyteunsignedhalfrange>1<",
        "<BearingAndSpeed>330E007B05FFFF<",
        "<FunctionalAlias>sip:medic@example.org<",
        "<InterRatType>LTE-MBMS-to-5G-MBS<",
    ] {
        assert!(text.contains(part), "{part}: {text}");
    }
}

#[test]
fn an_alert_is_an_emergency_and_a_request_is_no_trigger() {
    let kinds =
        [TriggerKind::OnDemand, TriggerKind::Emergency(Emergency::Alert), TriggerKind::Reconnected];
    let value = Report { triggers: kinds.map(Fired::built_in).into(), ..sample_report() };
    let seen = read_report(Service::Mcptt, written(&value).as_bytes()).unwrap();
    assert!(seen.is_emergency);
    assert_eq!(seen.trigger_ids, ["emergency-alert", "reconnected"]);
}

#[test]
fn a_position_that_was_not_measured_says_so() {
    let marked = |measurement| written(&Report { measurement, ..sample_report() });
    assert!(
        marked(Some(Measurement::Simulated))
            .contains(r#"<measurement xmlns="urn:mcloc:location:1">SIMULATED<"#)
    );
    assert!(marked(Some(Measurement::Manual)).contains(">MANUAL<"));
    assert_eq!(marked(Some(Measurement::LastKnown)), marked(None));
}

#[test]
fn the_authorisation_has_the_token_and_the_client_as_text() {
    for service in SERVICES {
        let name = service.name();
        let [(info_type, info), (settings_type, settings)] =
            authorisation(service, "a<b&c", "urn:\"1");
        assert_eq!(info_type, format!("application/vnd.3gpp.{name}-info+xml"));
        assert_eq!(settings_type, "application/poc-settings+xml");
        let info = roxmltree::Document::parse(&info).unwrap();
        assert_eq!(
            info.root_element().tag_name().namespace().unwrap(),
            format!("urn:3gpp:ns:{name}Info:1.0")
        );
        let path = |node: roxmltree::Node| {
            let names: Vec<_> = node.ancestors().map(|it| it.tag_name().name()).collect();
            format!("{}{}", node.text().unwrap(), names.join(" ").replace(name, "X"))
        };
        assert_eq!(
            info.descendants().filter(|it| it.is_text()).map(path).collect::<Vec<_>>(),
            [
                "a<b&c XString X-access-token X-Params Xinfo ",
                "urn:\"1 XString X-client-id X-Params Xinfo "
            ]
        );
        let settings = roxmltree::Document::parse(&settings).unwrap();
        assert_eq!(settings.root_element().first_child().unwrap().attribute("id"), Some("urn:\"1"));
    }
}

fn texts() -> BoxedStrategy<String> {
    prop_oneof![
        "(sip:|a:|//|)[a1@:/?#%;=\\[\\]<>&\"' é{|\\\\-]{0,9}",
        "[\0-\x7f\u{85}\u{fffe}\u{ffff}😀]{0,9}",
        "sip:[a-z]{1,5}@example\\.org",
        Just("]]></TriggerId><!--".to_owned()),
    ]
    .boxed()
}

fn numbers() -> BoxedStrategy<f64> {
    prop_oneof![4 => 0.0..250.0, 1 => -4e4..4e4, 1 => proptest::num::f64::ANY].boxed()
}

fn cells() -> BoxedStrategy<Vec<Cell>> {
    let parts = (
        0..1100_u16,
        0..1100_u16,
        select(&[Technology::Lte, Technology::Nr]),
        any::<u64>(),
        26..44,
    );
    let cell = parts.prop_map(|(mcc, mnc, technology, id, shift)| Cell {
        plmn: Plmn { mcc, mnc, mnc_digits: if mnc < 100 { 2 } else { 3 } },
        technology,
        id: id >> shift,
    });
    collection::vec(cell, 0..4).boxed()
}

prop_compose! {
    fn coverages()(
        serving in cells(), neighbours in cells(), mbms_sai: Option<u16>, mbsfn_area: Option<u8>,
        mbs_fsa in option::of(0..1_u32 << 25),
        rat_change in option::of(select(&[
            RatChange::MbsToLteMbms, RatChange::MbsToLteUnicast, RatChange::MbmsToNrMbs, RatChange::MbmsToNrUnicast,
        ])),
    ) -> Coverage {
        Coverage { serving, neighbours, mbms_sai, mbsfn_area, mbs_fsa, rat_change }
    }
}

prop_compose! {
    fn locations()(
        place in option::weighted(0.8, (-91.0..91.0_f64, -182.0..182.0_f64)),
        altitude_m in option::of(numbers()), accuracy_m in option::of(numbers()),
        vertical_accuracy_m in option::of(numbers()),
        velocity in option::of((numbers(), any::<u16>(), numbers())), coverage in coverages().boxed(),
    ) -> Location {
        let position = place.and_then(|(lat, lon)| Position::new(lat.clamp(-90.0, 90.0), lon.clamp(-180.0, 180.0)));
        let velocity = velocity.map(|(speed_kmh, bearing_deg, climb_kmh)| Velocity { speed_kmh, bearing_deg, climb_kmh });
        Location { position, altitude_m, accuracy_m, vertical_accuracy_m, velocity, coverage }
    }
}

proptest! {
    #![proptest_config(crate::support::testing::seeded(400))]

    #[test]
    fn any_report_reads_back(
        service in select(&SERVICES), location in locations().boxed(), is_emergency: bool,
        millis in prop_oneof![8 => 0..4_000_000_000_000_i64, 1 => any::<i64>()],
        measurement in option::of(select(&[Measurement::Simulated, Measurement::LastKnown])),
        ids in collection::btree_set(texts(), 0..3),
        request_id in option::of(texts()), uri in option::of(texts()), alias in option::of(texts()),
    ) {
        static WRITTEN: AtomicUsize = AtomicUsize::new(0);
        let kind = TriggerKind::Zone(Edge::Enter, ZoneKind::MbmsSa);
        let triggers = ids.iter().map(|id| Fired { kind, id: id.as_str().into() }).collect();
        let time = Timestamp::from_millis(millis);
        let value = Report { time, measurement, triggers, is_emergency, location, ..sample_report() };
        let context = ReportContext { request_id: request_id.as_deref(), reporting_uri: uri.as_deref(), alias: alias.as_deref() };
        let text = report(service, &value, context);
        if let Some(folder) = std::env::var_os("MCLOC_XML_DIR") {
            let name = format!("report-{}.xml", WRITTEN.fetch_add(1, Ordering::Relaxed));
            std::fs::write(std::path::Path::new(&folder).join(name), &text).unwrap();
        }

        let seen: ReportSeen = read_report(service, text.as_bytes()).unwrap();
        let carried = |text: &String| {
            text.replace(|c| matches!(c, '\0'..='\x08' | '\x0b' | '\x0c' | '\x0e'..='\x1f' | '\u{fffe}' | '\u{ffff}'), "\u{fffd}")
        };
        prop_assert_eq!(seen.request_id, request_id.as_ref().map(carried));
        prop_assert_eq!(seen.trigger_ids, ids.iter().map(|id| carried(id).trim().to_owned()).collect::<Vec<_>>());
        prop_assert_eq!(seen.is_emergency, is_emergency);
        prop_assert!(seen.time == time || time == Timestamp::MIN);
        prop_assert_eq!(seen.position.is_some(), value.location.position.is_some());
        prop_assert!(seen.position.zip(value.location.position).is_none_or(|(a, b)| a.distance_m(b) < 1.4));
    }
}

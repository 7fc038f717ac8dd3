//! What each element comes to, updates, and the stored form.

use std::time::Duration;

use super::*;
use crate::model::{Area, Configuration, Edge, Items, Rule, Trigger};

/// The configuration and every problem, or `None` if the document is refused.
fn outcome(text: &str) -> Option<(Configuration, Vec<String>)> {
    let (mut configured, mut problems) = (Configured::default(), Vec::new());
    for instruction in read(Service::Mcptt, text.as_bytes()).ok()? {
        match instruction {
            Instruction::Configuration(change) => configured = configured.apply(change).unwrap(),
            Instruction::Request(request) => problems.extend(request.problems),
        }
    }
    Some((configured.configuration(None), [configured.problems(), problems].concat()))
}

fn update(content: &str) -> String {
    document(&format!("<Configuration ConfigScope='Update'>{content}</Configuration>"))
}

fn trigger_update(triggers: &str) -> String {
    update(&format!("<TriggeringCriteria>{triggers}</TriggeringCriteria>"))
}

/// `triggers.rs` has what each trigger then does.
#[test]
fn every_element_has_an_effect_or_is_named_as_a_problem() {
    let whole = outcome(EVERY_ELEMENT).unwrap();
    let named: Vec<_> = whole.1.iter().map(|it| it.split(' ').next().unwrap()).collect();
    let expected = "GroupCallEmergency GroupCallImminentPeril PrivateCallEmergency \
        InitiateEmergencyAlert altitude horizontalaccuracy verticalaccuracy refresh LocationFilter";
    assert_eq!(named.join(" "), expected);

    let tree = roxmltree::Document::parse(EVERY_ELEMENT).unwrap();
    let mut checked = 0;
    for node in tree.descendants().filter(|node| node.is_element()) {
        let name = node.tag_name().name();
        if node.ancestors().any(|it| named.contains(&it.tag_name().name())) {
            continue;
        }
        let replaced = |range, text: &str| {
            let mut changed = EVERY_ELEMENT.to_owned();
            changed.replace_range(range, text);
            outcome(&changed)
        };
        // The schema requires this family even when it is empty.
        if node.has_children() || name != "GeographicalAreaChange" {
            assert_ne!(replaced(node.range(), "").as_ref(), Some(&whole), "without {name}");
        }
        if let Some(value) =
            node.first_child().filter(|it| it.is_text() && it.text().unwrap().trim() != "")
        {
            let end = value.range().end;
            let digit = if value.text().unwrap().ends_with('1') { "0" } else { "1" };
            assert_ne!(replaced(end - 1..end, digit).unwrap().0, whole.0, "the value of {name}");
        }
        let source = &EVERY_ELEMENT[node.range()];
        let open = source.strip_suffix("/>").map(|tag| format!("{tag}>"));
        let open = open.unwrap_or_else(|| source[..source.rfind('<').unwrap()].into());
        let (configuration, problems) =
            replaced(node.range(), &format!("{open}<Novel/></{name}>")).unwrap();
        assert_eq!(configuration, whole.0);
        assert!(problems.iter().any(|it| it.contains("Novel")), "inside {name}");
        checked += 1;
    }
    assert!(checked > 100, "{checked}");
}

#[test]
fn each_item_asks_for_its_own_part() {
    let none = Items::default();
    for (name, expected) in [
        ("GeographicalCoordinate", Items { coordinate: true, ..none }),
        ("R_BearingAndSpeed", Items { velocity: true, ..none }),
        ("ServingEcgi", Items { serving_lte: true, ..none }),
        ("ServingNcgi", Items { serving_nr: true, ..none }),
        ("NeighbouringEcgi", Items { neighbours_lte: true, ..none }),
        ("NeighbouringNcgi", Items { neighbours_nr: true, ..none }),
        ("MbmsSaId", Items { mbms_sai: true, ..none }),
        ("MbsfnArea", Items { mbsfn_area: true, ..none }),
        ("NR5GMbsfsaArea", Items { mbs_fsa: true, ..none }),
    ] {
        let text = update(&format!(
            "<EmergencyLocationInformation><{name}/></EmergencyLocationInformation>"
        ));
        let Configuration { normal, emergency, .. } = configured(text).configuration(None);
        assert_eq!((normal.items, emergency.items), (None, Some(expected)));
    }
}

#[test]
fn what_cannot_be_acted_on_is_named_and_the_rest_holds() {
    let border = |metres| format!("<InnerBorderWidth>{metres}</InnerBorderWidth>");
    let adaptive = |id| {
        format!("<AddaptiveTrigger TriggerId='{id}'><MinPeriod>9</MinPeriod></AddaptiveTrigger>")
    };
    let corner = |lon, lat| {
        format!("<Corner><longitude>{lon}</longitude><latitude>{lat}</latitude></Corner>")
    };
    let strip = [corner(0, 0), corner(900, 0), corner(900, 30), corner(0, 30)].concat();
    let strip = format!(
        "<EnterSpecificArea><GeographicalArea><PolygonArea>{strip}</PolygonArea>{}</GeographicalArea></EnterSpecificArea>",
        border(18)
    );
    for (triggers, problem) in [
        ("<Novel TriggerId='n'/>".into(), "Novel 'n' is not acted on: the agent does not know it"),
        ("<PeriodicReport xmlns='urn:x'>1</PeriodicReport>".into(), "{urn:x}PeriodicReport is not"),
        ("<CellChange when='now'/>".into(), "the attribute when is not"),
        ("<PeriodicReport>0</PeriodicReport>".into(), "its value is 0"),
        ("<AnyAreaChange/>".into(), "no area to watch"),
        ("<AddaptiveTrigger/>".into(), "takes its place"),
        (adaptive("first"), "AddaptiveTrigger 'first' is not acted on: a later"),
        (circle("ExitSpecificArea", "a", 0, ""), "its area has no extent"),
        (circle("ExitSpecificArea", "a", 30_000_000, ""), "covers the Earth"),
        (circle("EnterSpecificArea", "a", 50, &border(50)), "too small for its InnerBorderWidth"),
        (strip.clone(), "too small for its InnerBorderWidth"),
        ("<ExitSpecificArea><GeographicalArea/></ExitSpecificArea>".into(), "has no shape"),
    ] {
        let read = configured(with_triggers(&(triggers + &adaptive("last"))));
        assert!(
            matches!(&read.problems()[..], [it] if it.contains(problem)),
            "{:?}",
            read.problems()
        );
        assert!(matches!(&criteria(&read)[..], [it] if &*it.reported_id() == "last"));
    }
    assert!(configured(with_triggers(&strip.replace(">18<", ">17<"))).problems().is_empty());
    let empty = configured(with_triggers("<AddaptiveTrigger/>"));
    assert!(empty.problems()[0].ends_with("no time and no distance"));
    let many = configured(with_triggers(&(0..100).map(|n| format!("<N{n}/>")).collect::<String>()));
    assert_eq!(many.problems()[64..], ["36 more elements are not acted on"]);
}

#[test]
fn an_interval_straight_under_the_configuration_holds() {
    let intervals = |sections: &str| {
        let read = configured(update(&format!(
            "{sections}<MinimumIntervalLength>7</MinimumIntervalLength>"
        )));
        let Configuration { normal, emergency, .. } = read.configuration(None);
        (
            normal.minimum_interval.as_secs(),
            emergency.minimum_interval.as_secs(),
            read.problems().len(),
        )
    };
    assert_eq!(intervals(""), (7, 0, 0));
    assert_eq!(intervals("<EmergencyLocationInformation/>"), (7, 7, 0));
    let own = "<NonEmergencyLocationInformation><minimumIntervalLength>2</minimumIntervalLength></NonEmergencyLocationInformation>";
    assert_eq!(intervals(own), (2, 0, 1));
}

#[test]
fn an_update_adds_items_and_replaces_triggers_by_id_and_a_full_one_replaces_all() {
    let first = configured(sample(0));
    let change = update(
        "<NonEmergencyLocationInformation>
           <ServingEcgi/><R_BearingAndSpeed/><minimumIntervalLength>9</minimumIntervalLength>
         </NonEmergencyLocationInformation>
         <TriggeringCriteria>
           <TravelledDistance TriggerId='depot'>100</TravelledDistance>
           <PeriodicReport TriggerId='quick'>10</PeriodicReport>
           <CellChange><AnyCellChange/></CellChange>
         </TriggeringCriteria>",
    );
    let second = apply(&first, &change).unwrap();
    let told = |it: &Trigger| format!("{} {}", it.reported_id(), it.rule.kind());
    assert_eq!(
        criteria(&second).iter().map(told).collect::<Vec<_>>(),
        ["every-30s periodic", "depot distance", "quick periodic", "cell-change cell-change"]
    );
    let normal = second.configuration(None).normal;
    let items = Items { coordinate: true, serving_lte: true, velocity: true, ..Items::default() };
    assert_eq!((normal.items, normal.minimum_interval.as_secs()), (Some(items), 9));
    assert_eq!(apply(&second, &change).unwrap(), second);
    assert_eq!(apply(&second, sample(0)).unwrap(), first);
    assert_eq!(apply(&second, sample(0).replace(r#"ConfigScope="Full""#, "")).unwrap(), first);
}

#[test]
fn updates_cannot_add_up_without_bound() {
    let refusal = |batch: usize, trigger: &dyn Fn(usize) -> String| {
        let grown = (0..20).try_fold(Configured::default(), |so_far, round| {
            let triggers: String = (round * batch..(round + 1) * batch).map(trigger).collect();
            apply(&so_far, trigger_update(&triggers))
        });
        grown.unwrap_err().to_string()
    };
    let cells = refusal(400, &|n| format!("<AnyCellChange TriggerId='{n}'/>"));
    assert_eq!(cells, "TriggeringCriteria has more than 1024 elements");
    let areas = refusal(100, &|n| circle("ExitSpecificArea", &n.to_string(), 9, ""));
    assert_eq!(areas, "TriggeringCriteria has more than 256 areas");
    let text = refusal(1, &|n| format!("<N{n}>{}</N{n}>", "x".repeat(60_000)));
    assert_eq!(text, "the configuration would take more than 262144 bytes");
}

#[test]
fn the_stored_form_stays_readable() {
    let stored = include_str!("../../../../../tests/fixtures/sip/configured.json");
    let read: Configured = serde_json::from_str(stored).unwrap();
    let centre = coding::position(4_473_924, 93_206);
    let arc =
        Area::Arc { centre, inner_m: 0.0, outer_m: 500.0, offset_deg: 0.0, included_deg: 360.0 };
    let exit = Rule::Area { edge: Edge::Exit, index: 0, area: arc.with_border(0.0, 20.0) };
    let expected = [("every-30s", Rule::Periodic(Duration::from_secs(30))), ("depot", exit)];
    assert_eq!(criteria(&read), expected.map(|(id, rule)| Trigger { id: Some(id.into()), rule }));
    let written = serde_json::to_value(configured(sample(0))).unwrap();
    assert_eq!(written, serde_json::from_str::<serde_json::Value>(stored).unwrap());
    // What the adapter of TS 24.283 stores.
    assert!(serde_json::from_str::<Configured>(r#"{"triggeringCriteria": {}}"#).is_err());
}

#[test]
fn only_the_off_network_criteria_come_from_the_fallback() {
    let mut fallback = configured(EVERY_ELEMENT).configuration(None);
    fallback.off_network = fallback.emergency.criteria.clone();
    (fallback.stores_nothing, fallback.uploads_automatically) = (true, true);
    let expected = Configuration {
        off_network: fallback.off_network.clone(),
        starts_minimum_interval: true,
        ..Configuration::default()
    };
    assert_eq!(configured(document("<Configuration/>")).configuration(Some(&fallback)), expected);
}

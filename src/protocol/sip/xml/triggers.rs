//! TriggeringCriteria as the model's rules.

use std::sync::Arc;
use std::time::Duration;

use super::element::Fault;
use super::element::{Element, TRIGGER_ID};
use super::findings::{Findings, UNKNOWN};
use super::{areas, coding};
use crate::model::Edge::{Enter, Exit};
use crate::model::{
    Adaptive, Cell, Criteria, Edge, Emergency, Rule, Signal, Technology, Trigger, Zone, ZoneKind,
};
use crate::support::limits::MAX_AREAS;

/// These elements only group triggers. A trigger's own name is unique without its family.
const FAMILIES: [&str; 12] = [
    "CellChange",
    "TrackingAreaChange",
    "NR5GTrackingAreaChange",
    "PlmnChange",
    "MbmsSaChange",
    "MbsfnAreaChange",
    "NR5GMbsfsaAreaChange",
    "RatTypeChange",
    "GeographicalAreaChange",
    "McpttSignallingEvent",
    "McdataSignallingEvent",
    "McvideoSignallingEvent",
];

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Periodic,
    Distance,
    Adaptive,
    Area(Edge),
    AnyArea,
    AnyZone(ZoneKind),
    Zone(Edge, Identity),
    RatChange,
    Signal(Signal),
    Emergency(Emergency),
}

/// How a zone is written.
#[derive(Clone, Copy, PartialEq)]
enum Identity {
    Cell(Technology),
    Tai,
    Tac,
    Plmn,
    MbmsSa,
    MbsfnArea,
    MbsFsa,
}

const KINDS: [(&str, Kind); 43] = [
    ("PeriodicReport", Kind::Periodic),
    ("TravelledDistance", Kind::Distance),
    ("AddaptiveTrigger", Kind::Adaptive),
    ("AnyAreaChange", Kind::AnyArea),
    ("EnterSpecificAreaType", Kind::Area(Enter)),
    ("ExitSpecificAreaType", Kind::Area(Exit)),
    ("AnyCellChange", Kind::AnyZone(ZoneKind::Cell)),
    ("EnterSpecificCell", Kind::Zone(Enter, Identity::Cell(Technology::Lte))),
    ("ExitSpecificCell", Kind::Zone(Exit, Identity::Cell(Technology::Lte))),
    ("EnterSpecificNRCell", Kind::Zone(Enter, Identity::Cell(Technology::Nr))),
    ("ExitSpecificNRCell", Kind::Zone(Exit, Identity::Cell(Technology::Nr))),
    ("AnyTrackingAreaChange", Kind::AnyZone(ZoneKind::TrackingArea)),
    ("EnterSpecificTrackingArea", Kind::Zone(Enter, Identity::Tai)),
    ("ExitSpecificTrackingArea", Kind::Zone(Exit, Identity::Tai)),
    ("Any5GTrackingAreaChange", Kind::AnyZone(ZoneKind::TrackingArea)),
    ("EnterSpecific5GTrackingArea", Kind::Zone(Enter, Identity::Tac)),
    ("ExitSpecific5GTrackingArea", Kind::Zone(Exit, Identity::Tac)),
    ("AnyPlmnChange", Kind::AnyZone(ZoneKind::Plmn)),
    ("EnterSpecificPlmn", Kind::Zone(Enter, Identity::Plmn)),
    ("ExitSpecificPlmn", Kind::Zone(Exit, Identity::Plmn)),
    ("AnyMbmsSaChange", Kind::AnyZone(ZoneKind::MbmsSa)),
    ("EnterSpecificMbmsSa", Kind::Zone(Enter, Identity::MbmsSa)),
    ("ExitSpecificMbmsSa", Kind::Zone(Exit, Identity::MbmsSa)),
    ("AnyMbsfnAreaChange", Kind::AnyZone(ZoneKind::MbsfnArea)),
    ("EnterSpecificMbsfnArea", Kind::Zone(Enter, Identity::MbsfnArea)),
    ("ExitSpecificMbsfnArea", Kind::Zone(Exit, Identity::MbsfnArea)),
    ("Any5GMbsfsaAreaChange", Kind::AnyZone(ZoneKind::MbsFsa)),
    ("EnterSpecific5GMbsfsaArea", Kind::Zone(Enter, Identity::MbsFsa)),
    ("ExitSpecific5GMbsfsaArea", Kind::Zone(Exit, Identity::MbsFsa)),
    ("AnyRatTypeChange", Kind::RatChange),
    ("InitialLogOn", Kind::Signal(Signal::LogOn)),
    ("GroupCallNonEmergency", Kind::Signal(Signal::GroupCall)),
    ("PrivateCallNonEmergency", Kind::Signal(Signal::PrivateCall)),
    ("LocationConfigurationReceived", Kind::Signal(Signal::Configured)),
    ("FunctionalAliasActivation", Kind::Signal(Signal::AliasOn)),
    ("FunctionalAliasDeactivation", Kind::Signal(Signal::AliasOff)),
    ("GroupCallEmergency", Kind::Emergency(Emergency::GroupCall)),
    ("GroupCallImminentPeril", Kind::Emergency(Emergency::ImminentPeril)),
    ("PrivateCallEmergency", Kind::Emergency(Emergency::PrivateCall)),
    ("InitiateEmergencyAlert", Kind::Emergency(Emergency::Alert)),
    // The schema spells these names otherwise, but a server may well write them like this.
    ("AdaptiveTrigger", Kind::Adaptive),
    ("EnterSpecificArea", Kind::Area(Enter)),
    ("ExitSpecificArea", Kind::Area(Exit)),
];

/// The parts of an adaptive trigger, in the order of [`Adaptive`]'s fields.
const ADAPTIVE: [&str; 4] = ["MinPeriod", "MinDistance", "PersistencePeriod", "AdditionalTime"];
const ADAPTIVE_INACTIVE: [&str; 4] = [
    "RRC_INACTIVE_MinPeriod",
    "RRC_INACTIVE_MinDistance",
    "RRC_INACTIVE_PersistencePeriod",
    "RRC_INACTIVE_AdditionalTime",
];

/// Puts the triggers of each family in the family's place.
pub(super) fn without_families(elements: Vec<Element>) -> Vec<Element> {
    let mut triggers = Vec::new();
    for element in elements {
        match element.is_any(&FAMILIES) {
            true => triggers.extend(without_families(element.children)),
            false => triggers.push(element),
        }
    }
    triggers
}

pub(super) fn read(criteria: &Element, findings: &mut Findings) -> Criteria {
    let mut triggers = Criteria::new();
    let last_adaptive = criteria.children.iter().rposition(|it| kind(it) == Some(Kind::Adaptive));
    let mut areas = 0;
    for (place, element) in criteria.children.iter().enumerate() {
        let id = findings.or_note(element, element.id(TRIGGER_ID)).flatten().map(Arc::from);
        let rules = match kind(element) {
            None => Err(Fault::Unusable(UNKNOWN.into())),
            // The core follows one persistence for each set of criteria.
            Some(Kind::Adaptive) if Some(place) != last_adaptive => {
                Err(Fault::Unusable("a later adaptive trigger takes its place".into()))
            }
            Some(kind) => rules(kind, element, areas, findings),
        };
        for rule in findings.or_note(element, rules).unwrap_or_default() {
            areas += usize::from(matches!(rule, Rule::Area { .. }));
            triggers.push(Trigger { id: id.clone(), rule });
        }
    }
    if areas > 2 * MAX_AREAS {
        findings
            .note(criteria, criteria.invalid(&format!("has more than {} areas", 2 * MAX_AREAS)));
    }
    if areas == 0 {
        triggers.retain(|trigger| !matches!(trigger.rule, Rule::AnyArea(_)));
        for element in criteria.children.iter().filter(|it| kind(it) == Some(Kind::AnyArea)) {
            findings.problem(&element.label(), "its criteria name no area to watch");
        }
    }
    triggers
}

fn kind(element: &Element) -> Option<Kind> {
    KINDS.iter().find(|(name, _)| element.is(name)).map(|(_, kind)| *kind)
}

/// `index` is the number of areas before this trigger.
fn rules(
    kind: Kind,
    element: &Element,
    index: usize,
    findings: &mut Findings,
) -> Result<Vec<Rule>, Fault> {
    let parts: &[&str] = match kind {
        Kind::Adaptive => &[ADAPTIVE, ADAPTIVE_INACTIVE].concat(),
        Kind::Area(_) => &["GeographicalArea"],
        Kind::Distance => &["TravelledDistance"],
        _ => &[],
    };
    findings.expect_only(element, &[parts, &[TRIGGER_ID]].concat());
    Ok(match kind {
        Kind::Periodic => vec![Rule::Periodic(Duration::from_secs(above_zero(element)?.into()))],
        Kind::Distance => {
            // The schema also has a type that puts the number one level down.
            let inner =
                element.child("TravelledDistance").inspect(|it| findings.expect_only(it, &[]));
            let metres = above_zero(inner.unwrap_or(element))?;
            vec![Rule::Distance { metres: metres.into() }]
        }
        Kind::Adaptive => vec![adaptive(element, findings)?],
        Kind::Area(edge) => (index..)
            .zip(areas::read(element.required("GeographicalArea")?, findings)?)
            .map(|(index, area)| Rule::Area { edge, index, area })
            .collect(),
        Kind::AnyArea => vec![Rule::AnyArea(Enter), Rule::AnyArea(Exit)],
        // The same code in another network is another tracking area.
        Kind::AnyZone(ZoneKind::TrackingArea) => {
            vec![Rule::AnyZone(ZoneKind::TrackingArea), Rule::AnyZone(ZoneKind::Plmn)]
        }
        Kind::AnyZone(kind) => vec![Rule::AnyZone(kind)],
        Kind::Zone(edge, identity) => {
            zones(identity, element)?.into_iter().map(|zone| Rule::Zone(edge, zone)).collect()
        }
        Kind::RatChange => vec![Rule::RatChange],
        Kind::Signal(signal) => vec![Rule::Signal(signal)],
        Kind::Emergency(event) => {
            let why = format!("that event is always reported, with the id {}", event.name());
            return Err(Fault::Unusable(why));
        }
    })
}

/// The schema allows 0, which would ask for reports without end.
fn above_zero(element: &Element) -> Result<u32, Fault> {
    match element.number(0..=u32::MAX)? {
        0 => Err(Fault::Unusable("its value is 0".into())),
        number => Ok(number),
    }
}

fn adaptive(element: &Element, findings: &mut Findings) -> Result<Rule, Fault> {
    if !element.children.iter().any(|it| it.is_any(&ADAPTIVE) || it.is_any(&ADAPTIVE_INACTIVE)) {
        return Err(Fault::Unusable("it has no time and no distance".into()));
    }
    let mut number = |name, least| {
        let Some(part) = element.child(name) else { return Ok(None) };
        // The schema requires an id of each part, but only the whole can fire.
        findings.expect_only(part, &[TRIGGER_ID]);
        part.number(least..=u32::MAX).map(Some)
    };
    let mut read = |[period, distance, persistence, additional]: [_; 4], base: Adaptive| {
        let seconds = |number: u32| Duration::from_secs(number.into());
        let mut values = Adaptive {
            min_period: number(period, 0)?.map_or(base.min_period, seconds),
            min_distance_m: number(distance, 1)?.map_or(base.min_distance_m, f64::from),
            persistence: number(persistence, 0)?.map_or(base.persistence, seconds),
            additional: number(additional, 0)?.map_or(base.additional, seconds),
        };
        if (values.min_period + values.persistence + values.additional).is_zero() {
            values.additional = seconds(1);
        }
        Ok::<_, Fault>(values)
    };
    let normal = read(ADAPTIVE, Adaptive::default())?;
    Ok(Rule::Adaptive { normal, rrc_inactive: read(ADAPTIVE_INACTIVE, normal)? })
}

/// Every zone that the text may mean.
fn zones(identity: Identity, element: &Element) -> Result<Vec<Zone>, Fault> {
    let global = |bits: usize| {
        coding::read_global_id(&element.text, bits).ok_or_else(|| match bits {
            0 => element.is_not("6 digits"),
            _ => element.is_not(&format!("6 digits and {bits} binary digits")),
        })
    };
    let hex = |lengths: &[usize], expected| {
        let text = &element.text;
        let is_hex = lengths.contains(&text.len()) && text.bytes().all(|b| b.is_ascii_hexdigit());
        let number = u32::from_str_radix(text, 16).ok().filter(|_| is_hex);
        number.ok_or_else(|| element.is_not(expected))
    };
    Ok(match identity {
        Identity::Cell(technology) => {
            let (plmns, id) = global(4 * technology.cell_digits())?;
            plmns.into_iter().map(|plmn| Zone::Cell(Cell { plmn, technology, id })).collect()
        }
        Identity::Tai => {
            let (plmns, tac) = global(16)?;
            plmns.into_iter().map(|plmn| Zone::Tai(plmn, tac as u32)).collect()
        }
        Identity::Plmn => global(0)?.0.into_iter().map(Zone::Plmn).collect(),
        Identity::Tac => vec![Zone::TrackingArea(hex(&[4, 6], "4 or 6 hex digits")?)],
        Identity::MbmsSa => vec![Zone::MbmsSa(element.number(0..=0xffff)? as u16)],
        Identity::MbsfnArea => vec![Zone::MbsfnArea(element.number(0..=0xff)? as u8)],
        Identity::MbsFsa => vec![Zone::MbsFsa(hex(&[6], "6 hex digits")?)],
    })
}

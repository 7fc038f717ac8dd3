//! TriggeringCriteria, which serves both as a configuration and as a history filter.

use std::sync::Arc;

use super::area;
use super::common::{Ecgi, Hex, Ncgi, parse_hex};
use super::node::Node;
use crate::model::{
    Adaptive, Cell, Criteria, Edge, Rule, Signal, Trigger, TriggerFilter, TriggerKind, Zone,
    ZoneKind,
};
use crate::support::json::Invalid;
use crate::support::limits::{MAX_AREAS, MAX_ID_BYTES, MAX_TRIGGERS};

/// The six kinds of zone share one structure, under these names.
struct ZoneNames {
    kind: ZoneKind,
    family: &'static str,
    any: &'static str,
    enter: &'static str,
    exit: &'static str,
    /// Each list, the member of its items that names the zone, and how to read that.
    lists: &'static [(&'static str, &'static str, ReadZone)],
}

type ReadZone = fn(&Node) -> Result<Zone, Invalid>;

const ZONES: [ZoneNames; 6] = [
    ZoneNames {
        kind: ZoneKind::Cell,
        family: "cellChange",
        any: "anyCellChange",
        enter: "enterSpecificCell",
        exit: "exitSpecificCell",
        lists: &[
            ("eutranCells", "eutranCell", |node| public_cell(node, node.parse::<Ecgi>()?.cell())),
            ("nrCells", "nrCell", |node| public_cell(node, node.parse::<Ncgi>()?.cell())),
        ],
    },
    ZoneNames {
        kind: ZoneKind::TrackingArea,
        family: "trackingAreaChange",
        any: "anyTrackingAreaChange",
        enter: "enterSpecificTrackingArea",
        exit: "exitSpecificTrackingArea",
        lists: &[("trackingAreas", "trackingArea", tracking_area)],
    },
    ZoneNames {
        kind: ZoneKind::Plmn,
        family: "plmnChange",
        any: "anyPlmnChange",
        enter: "enterSpecificPlmnArea",
        exit: "exitSpecificPlmnArea",
        lists: &[("plmnIds", "plmn", |node| node.parse().map(Zone::Plmn))],
    },
    ZoneNames {
        kind: ZoneKind::MbmsSa,
        family: "mbmsSaChange",
        any: "anyMbmsSaChange",
        enter: "enterSpecificMbmsSa",
        exit: "exitSpecificMbmsSa",
        lists: &[("mbmsSaIdentities", "mbmsSaIdentity", |node| node.parse().map(Zone::MbmsSa))],
    },
    ZoneNames {
        kind: ZoneKind::MbsfnArea,
        family: "mbsfnAreaChange",
        any: "anyMbfsnAreaChange",
        enter: "enterSpecificMbsfnArea",
        exit: "exitSpecificMbsfnArea",
        lists: &[("mbsfnAreas", "mbsfnArea", |node| node.parse().map(Zone::MbsfnArea))],
    },
    ZoneNames {
        kind: ZoneKind::MbsFsa,
        family: "nr5GMbsfsaAreaChange",
        any: "anyNR5GMbsfsaAreaChange",
        enter: "enterSpecificNR5GMbsfsaArea",
        exit: "exitSpecificNR5GMbsfsaArea",
        lists: &[("nr5GMbsFsaIdentities", "mbsfnAreaIdentity", |node| {
            node.parse().map(|Hex::<6>(id)| Zone::MbsFsa(id as u32))
        })],
    },
];

const SIGNALS: [(&str, Signal); 6] = [
    ("functionalAliasActivation", Signal::AliasOn),
    ("functionalAliasDeactivation", Signal::AliasOff),
    ("initialLogOn", Signal::LogOn),
    ("groupCallNonEmergency", Signal::GroupCall),
    ("privateCallNonEmergency", Signal::PrivateCall),
    ("locationConfigurationReceived", Signal::Configured),
];

/// A trigger that cannot be used is skipped, and its fault noted.
pub(crate) fn read(node: &Node) -> Criteria {
    let usable = |Entry { id, rule, .. }| Some(Trigger { id, rule: node.skip_fault(rule?)? });
    entries(node).into_iter().filter_map(usable).collect()
}

/// A filter needs only ids and kinds, so an entry may lack its period, distance or zone.
pub(crate) fn read_filter(node: &Node) -> Result<TriggerFilter, Invalid> {
    let mut filter = TriggerFilter::default();
    for entry in entries(node) {
        match entry.id {
            Some(id) => filter.ids.push(id),
            None => filter.kinds.push(entry.kind),
        }
    }
    node.check_none_skipped().map(|()| filter)
}

struct Entry {
    id: Option<Arc<str>>,
    kind: TriggerKind,
    /// `None` for a family or a list with nothing in it, which only names its kinds.
    rule: Option<Result<Rule, Invalid>>,
}

#[derive(Default)]
struct Entries(Vec<Entry>);

fn entries(criteria: &Node) -> Vec<Entry> {
    let mut entries = Entries::default();
    if criteria.skip_fault(criteria.check_is_object()).is_none() {
        return entries.0;
    }
    let member = |name| criteria.get(name).ok().flatten();
    if let Some(node) = member("periodicReport") {
        entries.add(&node, TriggerKind::Periodic, periodic(&node));
    }
    if let Some(node) = member("travelledDistance") {
        entries.add(&node, TriggerKind::Distance, distance(&node));
    }
    if let Some(node) = member("adaptiveTrigger") {
        entries.add(&node, TriggerKind::Adaptive, adaptive(&node));
    }
    if let Some(family) = member("geographicalAreaChange") {
        criteria.skip_fault(entries.add_areas(&family));
    }
    for names in &ZONES {
        if let Some(family) = member(names.family) {
            criteria.skip_fault(entries.add_zones(&family, names));
        }
    }
    if let Some(family) = member("ratTypeChange") {
        criteria.skip_fault(entries.add_plain(&family, [("anyRatTypeChange", Rule::RatChange)]));
    }
    if let Some(family) = member("signallingEvent") {
        let rules = SIGNALS.map(|(name, signal)| (name, Rule::Signal(signal)));
        criteria.skip_fault(entries.add_plain(&family, rules));
    }
    if entries.0.len() > MAX_TRIGGERS {
        let fault = criteria.fault(format!("has more than {MAX_TRIGGERS} triggers"));
        criteria.skip_fault::<()>(Err(fault));
        entries.0.truncate(MAX_TRIGGERS);
    }
    entries.0
}

fn trigger_id(node: &Node) -> Result<Option<Arc<str>>, Invalid> {
    let id: Option<Arc<str>> = node.optional("triggerId")?;
    if id.as_ref().is_some_and(|id| id.len() > MAX_ID_BYTES) {
        return Err(node.fault(format!("its triggerId is longer than {MAX_ID_BYTES} bytes")));
    }
    Ok(id)
}

impl Entries {
    fn add(&mut self, node: &Node, kind: TriggerKind, rule: Result<Rule, Invalid>) {
        let entry =
            node.skip_fault(trigger_id(node)).map(|id| Entry { id, kind, rule: Some(rule) });
        self.0.extend(entry);
    }

    fn name_kinds_if_none_since(&mut self, before: usize, kinds: &[TriggerKind]) {
        if self.0.len() == before {
            self.0.extend(kinds.iter().map(|&kind| Entry { id: None, kind, rule: None }));
        }
    }

    /// A family whose triggers have nothing but an id.
    fn add_plain<const N: usize>(
        &mut self,
        family: &Node,
        rules: [(&str, Rule); N],
    ) -> Result<(), Invalid> {
        let before = self.0.len();
        for (name, rule) in &rules {
            if let Some(node) = family.get(name)? {
                self.add(&node, rule.kind(), Ok(rule.clone()));
            }
        }
        self.name_kinds_if_none_since(before, &rules.map(|(_, rule)| rule.kind()));
        Ok(())
    }

    fn add_areas(&mut self, family: &Node) -> Result<(), Invalid> {
        let before_family = self.0.len();
        for (name, edge) in [("enterSpecifcArea", Edge::Enter), ("exitSpecifcArea", Edge::Exit)] {
            let Some(node) = family.get(name)? else { continue };
            let (before, kind) = (self.0.len(), TriggerKind::Area(edge));
            let shapes = node.skip_fault(node.list("geoAreas", MAX_AREAS)).unwrap_or_default();
            for (index, shape) in shapes.iter().enumerate() {
                let rule = area::read(shape).map(|area| Rule::Area { edge, index, area });
                self.0.push(Entry { id: None, kind, rule: Some(rule) });
            }
            self.name_kinds_if_none_since(before, &[kind]);
        }
        self.name_kinds_if_none_since(
            before_family,
            &[Edge::Enter, Edge::Exit].map(TriggerKind::Area),
        );
        Ok(())
    }

    fn add_zones(&mut self, family: &Node, names: &ZoneNames) -> Result<(), Invalid> {
        let before_family = self.0.len();
        let any = TriggerKind::AnyZone(names.kind);
        let kind = |edge| TriggerKind::Zone(edge, names.kind);
        if let Some(node) = family.get(names.any)? {
            self.add(&node, any, Ok(Rule::AnyZone(names.kind)));
        }
        for (name, edge) in [(names.enter, Edge::Enter), (names.exit, Edge::Exit)] {
            let Some(node) = family.get(name)? else { continue };
            let before = self.0.len();
            for (list, member, read_zone) in names.lists {
                for item in node.skip_fault(node.list(list, MAX_TRIGGERS)).unwrap_or_default() {
                    let zone =
                        item.get(member).and_then(|it| it.ok_or_else(|| item.missing(member)));
                    let rule =
                        zone.and_then(|zone| read_zone(&zone)).map(|zone| Rule::Zone(edge, zone));
                    self.add(&item, kind(edge), rule);
                }
            }
            self.name_kinds_if_none_since(before, &[kind(edge)]);
        }
        self.name_kinds_if_none_since(before_family, &[any, kind(Edge::Enter), kind(Edge::Exit)]);
        Ok(())
    }
}

fn periodic(node: &Node) -> Result<Rule, Invalid> {
    node.seconds("periodicReport", 1)?
        .map(Rule::Periodic)
        .ok_or_else(|| node.missing("periodicReport"))
}

fn distance(node: &Node) -> Result<Rule, Invalid> {
    let metres =
        metres(node, "travelledDistance")?.ok_or_else(|| node.missing("travelledDistance"))?;
    Ok(Rule::Distance { metres })
}

fn adaptive(node: &Node) -> Result<Rule, Invalid> {
    let read = |[period, distance, persistence, additional]: [&str; 4], defaults: Adaptive| {
        Ok::<_, Invalid>(Adaptive {
            min_period: node.seconds(period, 0)?.unwrap_or(defaults.min_period),
            min_distance_m: metres(node, distance)?.unwrap_or(defaults.min_distance_m),
            persistence: node.seconds(persistence, 0)?.unwrap_or(defaults.persistence),
            additional: node.seconds(additional, 1)?.unwrap_or(defaults.additional),
        })
    };
    let normal = read(
        ["minPeriod", "minDistance", "persistencePeriod", "additionalTime"],
        Adaptive::default(),
    )?;
    let inactive_names = [
        "rrcInactiveMinPeriod",
        "rrcInactiveMinDistance",
        "rrcInactivePersistencePeriod",
        "rrcInactiveadditionalTime",
    ];
    Ok(Rule::Adaptive { normal, rrc_inactive: read(inactive_names, normal)? })
}

fn metres(node: &Node, name: &str) -> Result<Option<f64>, Invalid> {
    Ok(node.number(name, 1, u32::MAX)?.map(f64::from))
}

/// No source tells the agent its NID, so a trigger on such a cell could never fire.
fn public_cell(node: &Node, cell: Cell) -> Result<Zone, Invalid> {
    match node.get("nid")? {
        Some(nid) => Err(nid.fault("cells of non-public networks are not supported")),
        None => Ok(Zone::Cell(cell)),
    }
}

fn tracking_area(node: &Node) -> Result<Zone, Invalid> {
    let code = parse_hex(&node.parse::<String>()?, &[4, 6]);
    code.map(|code| Zone::TrackingArea(code as u32))
        .ok_or_else(|| node.fault("must be 4 or 6 hex digits"))
}

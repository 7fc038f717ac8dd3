//! The configuration, kept as the server's own elements so that an `Update` can change a part of it.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::element::{Element, TRIGGER_ID};
use super::findings::{Findings, XmlError};
use super::triggers;
use crate::model::{Configuration, Items, Profile, Rule};
use crate::support::json;
use crate::support::limits::{MAX_MESSAGE_BYTES, MAX_TRIGGERS};

const NORMAL_INFORMATION: &str = "NonEmergencyLocationInformation";
const EMERGENCY_INFORMATION: &str = "EmergencyLocationInformation";
const NORMAL_CRITERIA: &str = "TriggeringCriteria";
const EMERGENCY_CRITERIA: &str = "EmergencyTriggeringCriteria";
const SECTIONS: [&str; 4] =
    [NORMAL_INFORMATION, EMERGENCY_INFORMATION, NORMAL_CRITERIA, EMERGENCY_CRITERIA];
const INTERVAL: &str = "minimumIntervalLength";
/// A minimum interval below this is never listed as a problem, and one of ten times this always is.
const USUAL_INTERVAL: Duration = Duration::from_secs(60);

/// One `Configuration` element, which has no error.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Change {
    is_update: bool,
    content: Configured,
}

/// All that the server has configured so far. Stores keep it as JSON, so its form never changes.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Configured {
    /// The root has each section at most once, and triggers stand directly under their criteria.
    /// This member is required, so that another protocol's configuration is not read as an empty one.
    #[serde(rename = "location-info")]
    root: Element,
}

impl Change {
    pub(super) fn read(mut configuration: Element) -> Result<Self, XmlError> {
        let scope = configuration.take("@ConfigScope").map(|scope| scope.text);
        let is_update = match scope.as_deref().map_or("Full", str::trim) {
            scope if scope.eq_ignore_ascii_case("Update") => true,
            scope if scope.eq_ignore_ascii_case("Full") => false,
            scope => {
                let why = format!("ConfigScope is '{scope:.40}', not Full or Update");
                return Err(XmlError::new(&why));
            }
        };
        let content = Configured { root: normalised(configuration) }.checked()?;
        Ok(Self { is_update, content })
    }
}

impl Configured {
    /// The configuration after the change. Updates that add up to more than the limits are refused.
    pub fn apply(&self, change: Change) -> Result<Self, XmlError> {
        if !change.is_update {
            return Ok(change.content);
        }
        let mut root = Element { name: change.content.root.name.clone(), ..self.root.clone() };
        update(&mut root, change.content.root);
        Self { root }.checked()
    }

    pub fn configuration(&self, fallback: Option<&Configuration>) -> Configuration {
        Configuration {
            // The schema has no off-network criteria, so the fallback's stay in force.
            off_network: fallback.and_then(|fallback| fallback.off_network.clone()),
            ..self.interpret(&mut Findings::default())
        }
    }

    /// Names each element that is accepted and has no effect.
    pub fn problems(&self) -> Vec<String> {
        let mut findings = Findings::default();
        self.interpret(&mut findings);
        findings.into_problems()
    }

    /// Names what is followed as it is written, and yet leaves the server without positions.
    pub fn silences(&self) -> Vec<String> {
        let Configuration { normal, emergency, .. } = self.interpret(&mut Findings::default());
        let mut silences = Vec::new();
        for (name, profile) in [(NORMAL_INFORMATION, &normal), (EMERGENCY_INFORMATION, &emergency)]
        {
            let interval = profile.minimum_interval;
            let triggers = profile.criteria.iter().chain(&normal.criteria).next();
            let outlasts_period = triggers
                .into_iter()
                .flatten()
                .any(|trigger| matches!(trigger.rule, Rule::Periodic(period) if period < interval));
            if interval >= USUAL_INTERVAL * if outlasts_period { 1 } else { 10 } {
                silences.push(format!(
                    "{INTERVAL} in the server's {name} holds every triggered report back for {} s; \
                     its unit is seconds",
                    interval.as_secs()
                ));
            }
            if profile.items.is_some_and(|items| !items.coordinate) {
                silences.push(format!(
                    "only alerts have a position, as the server's {name} lacks GeographicalCoordinate"
                ));
            }
        }
        silences
    }

    fn checked(self) -> Result<Self, XmlError> {
        let parents = self.root.children.iter().chain([&self.root]);
        if let Some(parent) = parents.max_by_key(|it| it.children.len())
            && parent.children.len() > MAX_TRIGGERS
        {
            let why = format!("{} has more than {MAX_TRIGGERS} elements", parent.label());
            return Err(XmlError::new(&why));
        }
        if json::encode(&self).len() > MAX_MESSAGE_BYTES {
            let why = format!("the configuration would take more than {MAX_MESSAGE_BYTES} bytes");
            return Err(XmlError::new(&why));
        }
        let mut findings = Findings::default();
        self.interpret(&mut findings);
        findings.check().map(|()| self)
    }

    fn interpret(&self, findings: &mut Findings) -> Configuration {
        findings.expect_only(&self.root, &SECTIONS);
        let mut profile = |information, criteria| {
            let information = self.root.child(information).map(|it| read_information(it, findings));
            let criteria = self.root.child(criteria).map(|it| triggers::read(it, findings));
            Profile { criteria, ..information.unwrap_or_default() }
        };
        Configuration {
            normal: profile(NORMAL_INFORMATION, NORMAL_CRITERIA),
            emergency: profile(EMERGENCY_INFORMATION, EMERGENCY_CRITERIA),
            starts_minimum_interval: true,
            ..Configuration::default()
        }
    }
}

fn normalised(mut configuration: Element) -> Element {
    // One server puts the interval beside the sections.
    let stray_interval = configuration.take(INTERVAL);
    let mut root = Element::named("Configuration");
    for mut child in configuration.children {
        if child.is_any(&[NORMAL_CRITERIA, EMERGENCY_CRITERIA]) {
            child.children = triggers::without_families(child.children);
        }
        let section = child.is_any(&SECTIONS).then(|| root.child_mut(&child.name));
        match section.flatten() {
            Some(section) => section.children.append(&mut child.children),
            None => root.children.push(child),
        }
    }
    if let Some(interval) = stray_interval {
        place_interval(&mut root, interval);
    }
    root
}

/// Gives the interval to each list of items that has none. An unused interval is a problem.
fn place_interval(root: &mut Element, interval: Element) {
    if root.child(NORMAL_INFORMATION).is_none() {
        root.children.push(Element::named(NORMAL_INFORMATION));
    }
    let mut is_placed = false;
    for section in &mut root.children {
        let is_list = section.is_any(&[NORMAL_INFORMATION, EMERGENCY_INFORMATION]);
        if is_list && section.child(INTERVAL).is_none() {
            section.children.push(interval.clone());
            is_placed = true;
        }
    }
    if !is_placed {
        root.children.push(interval);
    }
}

/// An element replaces those with its `TriggerId`, or without one those of its name.
fn update(base: &mut Element, change: Element) {
    let mut added = Vec::new();
    for child in change.children {
        let section = child.is_any(&SECTIONS).then(|| base.child_mut(&child.name));
        match section.flatten() {
            Some(section) => update(section, child),
            None => added.push(child),
        }
    }
    let keys: Vec<_> = added.iter().map(|new| (new.text_of(TRIGGER_ID), &new.name)).collect();
    base.children.retain(|old| {
        let old_id = old.text_of(TRIGGER_ID);
        !keys.iter().any(|(id, name)| *id == old_id && (id.is_some() || old.is(name)))
    });
    base.children.append(&mut added);
}

fn read_information(information: &Element, findings: &mut Findings) -> Profile {
    let mut items = Items::default();
    let mut flags = [
        ("GeographicalCoordinate", &mut items.coordinate),
        ("R_BearingAndSpeed", &mut items.velocity),
        ("ServingEcgi", &mut items.serving_lte),
        ("ServingNcgi", &mut items.serving_nr),
        ("NeighbouringEcgi", &mut items.neighbours_lte),
        ("NeighbouringNcgi", &mut items.neighbours_nr),
        ("MbmsSaId", &mut items.mbms_sai),
        ("MbsfnArea", &mut items.mbsfn_area),
        ("NR5GMbsfsaArea", &mut items.mbs_fsa),
    ];
    let mut seconds = None;
    for child in &information.children {
        if let Some((_, flag)) = flags.iter_mut().find(|(name, _)| child.is(name)) {
            **flag = true;
        } else if child.is(INTERVAL) && seconds.is_none() {
            seconds = findings.or_note(child, child.number(0..=u32::MAX));
        } else {
            findings.unknown(information, child);
            continue;
        }
        findings.expect_only(child, &[]);
    }
    Profile {
        criteria: None,
        items: (items != Items::default()).then_some(items),
        minimum_interval: Duration::from_secs(seconds.unwrap_or(0).into()),
    }
}

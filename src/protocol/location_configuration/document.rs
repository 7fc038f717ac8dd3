//! LocationConfiguration.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::criteria;
use super::node::{Node, Trail};
use crate::model::{Configuration, Criteria, Items, Profile};
#[cfg(feature = "_runtime")]
use crate::support::file::{FileError, TextFile};
use crate::support::json;
use crate::support::json::Invalid;
use crate::support::limits::MAX_MESSAGE_BYTES;

/// A configuration as the server wrote it. It stays JSON, because an `UPDATE` merges at that level.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(transparent)]
pub(crate) struct ConfigurationDocument(Value);

/// Whom a configuration is for (extension).
#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Target {
    User(String),
    Group(String),
}

#[derive(Deserialize, PartialEq)]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
enum Scope {
    Full,
    Update,
}

#[derive(Deserialize, PartialEq)]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
enum Upload {
    OnRequest,
    Automatic,
}

impl ConfigurationDocument {
    /// Reads a user's own file, in which an unknown member is a typo and not a later release.
    #[cfg(feature = "_runtime")]
    pub fn load(path: &std::path::Path) -> Result<Self, FileError> {
        let file = TextFile::read(path)?;
        json::decode(file.text.as_bytes())
            .and_then(|document: Self| document.check_strictly().map(|()| document))
            .map_err(|invalid| invalid.in_file(&file))
    }

    pub fn check_strictly(&self) -> Result<(), Invalid> {
        let trail = Trail::default();
        let root = Node::root(&self.0, &[], &trail);
        read(&root);
        root.check_none_skipped()?;
        read_targets(&root)?;
        root.first_unknown().map_or(Ok(()), Err)
    }

    /// Every trigger and setting that can be used, and the faults of the others.
    pub fn read_leniently(&self) -> (Configuration, Vec<Invalid>) {
        let trail = Trail::default();
        (read(&Node::root(&self.0, &[], &trail)), trail.take_skipped())
    }

    /// Some other JSON, such as an error message, would otherwise read as a cancellation.
    pub fn check_is_configuration(&self) -> Result<(), Invalid> {
        let trail = Trail::default();
        let root = Node::root(&self.0, &[], &trail);
        root.check_is_object()?;
        read(&root);
        match root.is_wholly_unknown() {
            true => Err(root.fault("none of its members belongs to a LocationConfiguration")),
            false => Ok(()),
        }
    }

    /// A scope that is not understood counts as `FULL`.
    pub fn scope_fault(&self) -> Option<Invalid> {
        self.scope().err()
    }

    pub fn targets(&self) -> Result<Vec<Target>, Invalid> {
        read_targets(&Node::root(&self.0, &[], &Trail::default()))
    }

    /// Like [`merged_with`](Self::merged_with), but refuses a configuration that has a fault.
    /// A fault that an update merely leaves in place is not the update's.
    pub fn applied_to(&self, current: Option<&Self>) -> Result<Self, Invalid> {
        let updated = current.filter(|_| self.is_update());
        let known = updated.map(|current| current.read_leniently().1).unwrap_or_default();
        let is_own = |fault: &Invalid| !known.contains(fault) || self.has_member(&fault.member);
        let full = self.scope().and_then(|_| self.merged_with(current))?;
        full.read_leniently().1.into_iter().find(is_own).map_or(Ok(full), Err)
    }

    /// The full configuration that holds once this one is applied.
    /// It has no scope and names nobody, so two that mean the same are equal.
    pub fn merged_with(&self, current: Option<&Self>) -> Result<Self, Invalid> {
        self.check_is_configuration()?;
        let updated = current.filter(|_| self.is_update());
        let mut full = updated.map_or(Value::Null, |current| current.0.clone());
        merge(&mut full, &self.0);
        if let Some(members) = full.as_object_mut() {
            members.retain(|name, _| !["configScope", "mcServiceId"].contains(&name.as_str()));
            if let Some(ext) = members.get_mut("ext").and_then(Value::as_object_mut) {
                ext.retain(|name, _| !["mcServiceId", "mcServiceGroupId"].contains(&name.as_str()));
                if ext.is_empty() {
                    members.remove("ext");
                }
            }
        }
        if json::encode(&full).len() > MAX_MESSAGE_BYTES {
            return Err(Invalid::new(
                "",
                format!("larger than {MAX_MESSAGE_BYTES} bytes once merged"),
            ));
        }
        Ok(Self(full))
    }

    pub fn is_update(&self) -> bool {
        self.scope() == Ok(Some(Scope::Update))
    }

    /// The one update that does what `earlier` and then this one do.
    pub fn joined_to(&self, earlier: Option<&Self>) -> Result<Self, Invalid> {
        let mut joined = self.merged_with(earlier)?;
        joined.0["configScope"] = "UPDATE".into();
        Ok(joined)
    }

    fn scope(&self) -> Result<Option<Scope>, Invalid> {
        Node::root(&self.0, &[], &Trail::default()).optional("configScope")
    }

    fn has_member(&self, path: &[String]) -> bool {
        self.0.pointer(&path.iter().map(|step| format!("/{step}")).collect::<String>()).is_some()
    }
}

impl From<Value> for ConfigurationDocument {
    fn from(value: Value) -> Self {
        Self(value)
    }
}

impl From<ConfigurationDocument> for Value {
    fn from(document: ConfigurationDocument) -> Self {
        document.0
    }
}

/// Objects merge member by member; anything else, an array too, replaces.
fn merge(base: &mut Value, update: &Value) {
    match (base, update) {
        (Value::Object(base), Value::Object(update)) => {
            for (name, value) in update {
                merge(base.entry(name).or_insert(Value::Null), value);
            }
        }
        (base, update) => base.clone_from(update),
    }
}

/// What cannot be used is skipped, and its fault noted.
fn read(root: &Node) -> Configuration {
    root.skip_fault(root.optional::<Scope>("configScope"));
    root.skip_fault(root.optional::<String>("mcServiceId"));
    let normal = profile(root, "triggeringCriteria", "nonEmergencyLocationInformation");
    let emergency = profile(root, "emergencyTriggeringCriteria", "emergencyLocationInformation");
    let mut configuration = Configuration {
        is_cancelled: normal.is_none() && emergency.is_none(),
        normal: normal.unwrap_or_default(),
        emergency: emergency.unwrap_or_default(),
        stores_nothing: root.skip_fault(root.optional("historyReporting")) == Some(Some(false)),
        ..Configuration::default()
    };
    if let Some(ext) = member(root, "ext") {
        configuration.off_network = criteria_in(&ext, "offNetworkTriggeringCriteria");
        configuration.uploads_automatically =
            ext.skip_fault(ext.optional("historyUpload")) == Some(Some(Upload::Automatic));
    }
    configuration
}

fn member<'a>(parent: &Node<'a>, name: &str) -> Option<Node<'a>> {
    parent.skip_fault(parent.get(name)).flatten()
}

fn read_targets(root: &Node) -> Result<Vec<Target>, Invalid> {
    let Some(ext) = root.get("ext")? else { return Ok(Vec::new()) };
    let user = ext.optional("mcServiceId")?.map(Target::User);
    let group = ext.optional("mcServiceGroupId")?.map(Target::Group);
    Ok(user.into_iter().chain(group).collect())
}

/// `None` if neither member is there.
fn profile(root: &Node, criteria: &str, information: &str) -> Option<Profile> {
    let criteria = criteria_in(root, criteria);
    let Some(information) = member(root, information) else {
        return criteria.is_some().then(|| Profile { criteria, ..Profile::default() });
    };
    let minimum_interval = || root.skip_fault(information.seconds("minimumIntervalLength", 0));
    let items = root.skip_fault(read_items(&information));
    let minimum_interval = items.and_then(|_| minimum_interval()).flatten().unwrap_or_default();
    Some(Profile { criteria, items: items.flatten(), minimum_interval })
}

fn criteria_in(parent: &Node, name: &str) -> Option<Criteria> {
    member(parent, name).as_ref().map(criteria::read)
}

/// The items of a RequestedLocationInfo, or `None` if it lists none.
pub(crate) fn read_items(information: &Node) -> Result<Option<Items>, Invalid> {
    let items = Items {
        coordinate: information.has("coordinate")?,
        velocity: information.has("bearingAndSpeed")?,
        serving_lte: information.has("servingEcgi")?,
        serving_nr: information.has("servingNcgi")?,
        neighbours_lte: information.has("neigbouringEcgi")?,
        neighbours_nr: information.has("neigbouringNcgi")?,
        mbms_sai: information.has("mbmsSaiId")?,
        mbsfn_area: information.has("mbsfnArea")?,
        mbs_fsa: information.has("nr5GmbsfsaArea")?,
    };
    Ok((items != Items::default()).then_some(items))
}

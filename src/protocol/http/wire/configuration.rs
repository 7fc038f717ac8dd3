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
        read(&root)?;
        read_targets(&root)?;
        root.first_unknown().map_or(Ok(()), Err)
    }

    pub fn read(&self) -> Result<Configuration, Invalid> {
        read(&Node::root(&self.0, &[], &Trail::default()))
    }

    pub fn targets(&self) -> Result<Vec<Target>, Invalid> {
        read_targets(&Node::root(&self.0, &[], &Trail::default()))
    }

    /// The full configuration that holds once this one is applied, if that is valid.
    /// It has no scope and names nobody, so two that mean the same are equal.
    pub fn applied_to(&self, current: Option<&Self>) -> Result<Self, Invalid> {
        let scope = Node::root(&self.0, &[], &Trail::default()).optional("configScope")?;
        let mut full =
            current.filter(|_| scope == Some(Scope::Update)).map_or(Value::Null, |c| c.0.clone());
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
        let full = Self(full);
        full.read()?;
        Ok(full)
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

fn read(root: &Node) -> Result<Configuration, Invalid> {
    root.optional::<Scope>("configScope")?;
    root.optional::<String>("mcServiceId")?;
    let normal = profile(root, "triggeringCriteria", "nonEmergencyLocationInformation")?;
    let emergency = profile(root, "emergencyTriggeringCriteria", "emergencyLocationInformation")?;
    let mut configuration = Configuration {
        is_cancelled: normal.is_none() && emergency.is_none(),
        normal: normal.unwrap_or_default(),
        emergency: emergency.unwrap_or_default(),
        stores_nothing: root.optional("historyReporting")? == Some(false),
        ..Configuration::default()
    };
    if let Some(ext) = root.get("ext")? {
        configuration.off_network = criteria_in(&ext, "offNetworkTriggeringCriteria")?;
        configuration.uploads_automatically =
            ext.optional("historyUpload")? == Some(Upload::Automatic);
    }
    Ok(configuration)
}

fn read_targets(root: &Node) -> Result<Vec<Target>, Invalid> {
    let Some(ext) = root.get("ext")? else { return Ok(Vec::new()) };
    let user = ext.optional("mcServiceId")?.map(Target::User);
    let group = ext.optional("mcServiceGroupId")?.map(Target::Group);
    Ok(user.into_iter().chain(group).collect())
}

/// `None` if neither member is there.
fn profile(root: &Node, criteria: &str, information: &str) -> Result<Option<Profile>, Invalid> {
    let criteria = criteria_in(root, criteria)?;
    let Some(information) = root.get(information)? else {
        return Ok(criteria.is_some().then(|| Profile { criteria, ..Profile::default() }));
    };
    Ok(Some(Profile {
        criteria,
        items: read_items(&information)?,
        minimum_interval: information.seconds("minimumIntervalLength", 0)?.unwrap_or_default(),
    }))
}

fn criteria_in(parent: &Node, name: &str) -> Result<Option<Criteria>, Invalid> {
    parent.get(name)?.as_ref().map(criteria::read).transpose()
}

/// The items of a RequestedLocationInfo, or `None` if it lists none.
pub(super) fn read_items(information: &Node) -> Result<Option<Items>, Invalid> {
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

//! The location reporting configuration: when to report, and what.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use super::{Area, Edge, Emergency, Zone, ZoneKind};

/// TS 23.280 table 10.9.2.1-1. The default is what holds before the server has said anything.
#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Configuration {
    pub normal: Profile,
    pub emergency: Profile,
    pub off_network: Option<Criteria>,
    /// The server gave no on-network element, so no position goes out unasked.
    pub is_cancelled: bool,
    pub stores_nothing: bool,
    pub uploads_automatically: bool,
    /// Receiving the configuration starts the minimum interval, as a report does. The period runs on.
    pub starts_minimum_interval: bool,
}

impl Configuration {
    pub fn has_triggers(&self) -> bool {
        let criteria = [&self.normal.criteria, &self.emergency.criteria, &self.off_network];
        criteria.into_iter().flatten().any(|triggers| !triggers.is_empty())
    }
}

/// How to report in, or outside of, an emergency.
#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Profile {
    pub criteria: Option<Criteria>,
    /// `None` asks for all that is known.
    pub items: Option<Items>,
    pub minimum_interval: Duration,
}

pub(crate) type Criteria = Vec<Trigger>;

/// A server's trigger that takes several rules is several of these in a row, which share one `id`.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Trigger {
    pub id: Option<Arc<str>>,
    pub rule: Rule,
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Rule {
    Periodic(Duration),
    Distance {
        metres: f64,
    },
    Adaptive {
        normal: Adaptive,
        rrc_inactive: Adaptive,
    },
    /// `index` is the area's place in its list, which names it if the trigger has no id.
    Area {
        edge: Edge,
        index: usize,
        area: Area,
    },
    /// Any of the areas that the same criteria name.
    AnyArea(Edge),
    AnyZone(ZoneKind),
    Zone(Edge, Zone),
    RatChange,
    Signal(Signal),
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Adaptive {
    pub min_period: Duration,
    pub min_distance_m: f64,
    pub persistence: Duration,
    pub additional: Duration,
}

/// The values that a server may leave out.
impl Default for Adaptive {
    fn default() -> Self {
        Self {
            min_period: Duration::ZERO,
            min_distance_m: f64::INFINITY,
            persistence: Duration::ZERO,
            additional: Duration::from_secs(1),
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Signal {
    AliasOn,
    AliasOff,
    LogOn,
    GroupCall,
    PrivateCall,
    Configured,
}

/// What caused a report, whatever id the server gave it. Stores keep these names, so they never change.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum TriggerKind {
    Periodic,
    Distance,
    Adaptive,
    Area(Edge),
    AnyZone(ZoneKind),
    Zone(Edge, ZoneKind),
    RatChange,
    Signal(Signal),
    Emergency(Emergency),
    OnDemand,
    Reconnected,
}

impl Rule {
    pub fn kind(&self) -> TriggerKind {
        match self {
            Self::Periodic(_) => TriggerKind::Periodic,
            Self::Distance { .. } => TriggerKind::Distance,
            Self::Adaptive { .. } => TriggerKind::Adaptive,
            Self::Area { edge, .. } | Self::AnyArea(edge) => TriggerKind::Area(*edge),
            Self::AnyZone(kind) => TriggerKind::AnyZone(*kind),
            Self::Zone(edge, zone) => TriggerKind::Zone(*edge, zone.kind()),
            Self::RatChange => TriggerKind::RatChange,
            Self::Signal(signal) => TriggerKind::Signal(*signal),
        }
    }
}

impl Trigger {
    /// Whether both are rules of one of the server's triggers, and not just given equal ids.
    pub fn is_one_with(&self, other: &Self) -> bool {
        self.id.as_ref().zip(other.id.as_ref()).is_some_and(|(a, b)| Arc::ptr_eq(a, b))
    }

    /// The id that reports carry: the server's, or else one made of the trigger's kind.
    pub fn reported_id(&self) -> Arc<str> {
        match (&self.id, &self.rule) {
            (Some(id), _) => id.clone(),
            (None, Rule::Area { index, .. }) => format!("{}-{index}", self.rule.kind()).into(),
            (None, rule) => rule.kind().to_string().into(),
        }
    }
}

impl TriggerKind {
    fn all() -> impl Iterator<Item = Self> {
        use Signal::{AliasOff, AliasOn, Configured, GroupCall, LogOn, PrivateCall};
        let zones = ZoneKind::ALL.into_iter().flat_map(|kind| {
            [Self::AnyZone(kind), Self::Zone(Edge::Enter, kind), Self::Zone(Edge::Exit, kind)]
        });
        [Self::Periodic, Self::Distance, Self::Adaptive, Self::RatChange]
            .into_iter()
            .chain([Self::OnDemand, Self::Reconnected])
            .chain([Edge::Enter, Edge::Exit].map(Self::Area))
            .chain(zones)
            .chain([AliasOn, AliasOff, LogOn, GroupCall, PrivateCall, Configured].map(Self::Signal))
            .chain(Emergency::ALL.map(Self::Emergency))
    }
}

impl fmt::Display for TriggerKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::AnyZone(kind) => return write!(f, "{}-change", kind.name()),
            Self::Zone(Edge::Enter, kind) => return write!(f, "enter-{}", kind.name()),
            Self::Zone(Edge::Exit, kind) => return write!(f, "exit-{}", kind.name()),
            Self::Periodic => "periodic",
            Self::Distance => "distance",
            Self::Adaptive => "adaptive",
            Self::Area(Edge::Enter) => "enter-area",
            Self::Area(Edge::Exit) => "exit-area",
            Self::RatChange => "rat-change",
            Self::Signal(Signal::AliasOn) => "alias-on",
            Self::Signal(Signal::AliasOff) => "alias-off",
            Self::Signal(Signal::LogOn) => "log-on",
            Self::Signal(Signal::GroupCall) => "group-call",
            Self::Signal(Signal::PrivateCall) => "private-call",
            Self::Signal(Signal::Configured) => "configured",
            Self::Emergency(emergency) => emergency.name(),
            Self::OnDemand => "on-demand",
            Self::Reconnected => "reconnected",
        })
    }
}

impl Serialize for TriggerKind {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for TriggerKind {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(de::Error::custom)
    }
}

impl FromStr for TriggerKind {
    type Err = &'static str;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        Self::all().find(|kind| kind.to_string() == name).ok_or("no kind of trigger")
    }
}

/// The parts of a location that the server wants.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Items {
    /// Includes altitude and accuracy.
    pub coordinate: bool,
    pub velocity: bool,
    pub serving_lte: bool,
    pub serving_nr: bool,
    pub neighbours_lte: bool,
    pub neighbours_nr: bool,
    pub mbms_sai: bool,
    pub mbsfn_area: bool,
    pub mbs_fsa: bool,
}

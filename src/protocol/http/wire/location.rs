//! MCUELocation and its parts: everything that a device reports.

use std::ops::RangeInclusive;
use std::sync::Arc;

use serde::{Deserialize, Deserializer, Serialize, de};
use serde_with_macros::skip_serializing_none;

use crate::model::{
    Backlog, Location, Measurement, Position, RatChange, Recorded, Report, Timestamp, Velocity,
};
use crate::protocol::location_configuration::common::{Ecgi, Hex, Ncgi};
use crate::support::json::is_default;

/// MCUELocation. With a status or history in it, its top level is the current location and no report.
#[skip_serializing_none]
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct UeLocation {
    #[serde(rename = "mclocClientId")]
    pub client_id: Option<String>,
    #[serde(rename = "mcServiceUELabel")]
    pub ue_label: Option<String>,
    pub functional_alias: Option<String>,
    pub report_id: Option<String>,
    pub report_type: Option<ReportType>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub trigger_id: Vec<Arc<str>>,
    pub loc_timestamp: Option<Timestamp>,
    pub location_data: Option<LocationInfo>,
    #[serde(default, deserialize_with = "if_known")]
    pub inter_rat_type: Option<RatChange>,
    pub location_history_status: Option<HistoryStatus>,
    pub location_history_data: Option<Vec<HistoryEvent>>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub ext: UeLocationExt,
}

#[skip_serializing_none]
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct UeLocationExt {
    pub id: Option<String>,
    #[serde(default, deserialize_with = "if_known")]
    pub measurement_code: Option<Measurement>,
    pub triggered_at: Option<Timestamp>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub mc_service_ids: Vec<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub functional_aliases: Vec<String>,
    pub requesting_mc_service_id: Option<String>,
    pub history_page: Option<HistoryPage>,
    pub history_cancelled: Option<HistoryCancelled>,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct HistoryPage {
    pub number: u64,
    pub last: bool,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct HistoryCancelled {
    pub sent: u64,
    pub remaining: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "UPPERCASE")]
pub(crate) enum ReportType {
    Emergency,
    #[serde(other)]
    NonEmergency,
}

/// LocationHistoryStatus.
#[skip_serializing_none]
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct HistoryStatus {
    #[serde(default)]
    pub stored_reports: u64,
    pub start_time: Option<Timestamp>,
    pub end_time: Option<Timestamp>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub trigger_id: Vec<Arc<str>>,
}

/// LocationHistoryEvent.
#[skip_serializing_none]
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct HistoryEvent {
    // In the order that gzips best.
    pub loc_timestamp: Option<Timestamp>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub ext: HistoryEventExt,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub trigger_id: Vec<Arc<str>>,
    pub location_data: Option<LocationInfo>,
}

#[skip_serializing_none]
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct HistoryEventExt {
    #[serde(default, deserialize_with = "if_known")]
    pub measurement_code: Option<Measurement>,
    pub triggered_at: Option<Timestamp>,
    pub report_type: Option<ReportType>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub history_report: bool,
    #[serde(default, deserialize_with = "if_known")]
    pub inter_rat_type: Option<RatChange>,
    pub id: Option<String>,
}

#[skip_serializing_none]
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct LocationInfo {
    pub current_coordinate: Option<CurrentCoordinate>,
    pub ecgi: Option<Ecgi>,
    pub ncgi: Option<Ncgi>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub neighbouring_ecgi: Vec<Ecgi>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub neighbouring_ncgi: Vec<Ncgi>,
    pub mbms_sai_id: Option<u16>,
    pub mbsfn_area: Option<MbsfnArea>,
    #[serde(rename = "nr5GMbsfsaArea")]
    pub mbs_fsa: Option<Hex<6>>,
}

#[skip_serializing_none]
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct MbsfnArea {
    pub mbsfn_area_id: Option<u8>,
    pub carrier_frequency: Option<u32>,
}

#[skip_serializing_none]
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct CurrentCoordinate {
    // What seldom changes comes first, where gzip joins it to the constant text before it.
    #[serde(rename = "verticalaccuracy")]
    pub vertical_accuracy_m: Option<Within<0, { i64::MAX }>>,
    #[serde(rename = "horizontalaccuracy")]
    pub accuracy_m: Option<Within<0, { i64::MAX }>>,
    #[serde(rename = "geographicalCoordinate")]
    pub position: Option<Position>,
    #[serde(rename = "altitude")]
    pub altitude_m: Option<Within<-32_767, 32_767>>,
    #[serde(rename = "bearingAndSpeed")]
    pub velocity: Option<BearingAndSpeed>,
}

/// HorizontalWithVerticalVelocity.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct BearingAndSpeed {
    #[serde(rename = "hSpeed")]
    pub speed_kmh: Within<0, 2047>,
    #[serde(rename = "bearing", deserialize_with = "angle")]
    pub bearing_deg: u16,
    #[serde(rename = "vSpeed")]
    pub vertical_speed_kmh: Within<0, 255>,
    #[serde(rename = "vDirection")]
    pub vertical_direction: VerticalDirection,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "UPPERCASE")]
pub(crate) enum VerticalDirection {
    Upward,
    Downward,
}

/// A number in the range that the standard gives it.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
pub(crate) struct Within<const LEAST: i64, const MOST: i64>(pub f64);

impl<'de, const LEAST: i64, const MOST: i64> Deserialize<'de> for Within<LEAST, MOST> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        within(f64::deserialize(deserializer)?, LEAST as f64..=MOST as f64).map(Self)
    }
}

fn angle<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u16, D::Error> {
    within(u16::deserialize(deserializer)?, 0..=360)
}

fn within<T: PartialOrd + std::fmt::Debug, E: de::Error>(
    value: T,
    range: RangeInclusive<T>,
) -> Result<T, E> {
    if range.contains(&value) {
        Ok(value)
    } else {
        Err(E::custom(format!("{value:?} is not in {range:?}")))
    }
}

/// Later releases may add values to an enumeration; one of those reads as absent.
fn if_known<'de, D: Deserializer<'de>, T: Deserialize<'de>>(
    deserializer: D,
) -> Result<Option<T>, D::Error> {
    let name = Option::<String>::deserialize(deserializer)?;
    Ok(name
        .and_then(|name| T::deserialize(de::value::StringDeserializer::<D::Error>::new(name)).ok()))
}

impl UeLocation {
    /// Takes away what TS 24.283 does not define.
    pub fn strip_extensions(&mut self) {
        self.ext = UeLocationExt::default();
        for event in self.location_history_data.iter_mut().flatten() {
            event.ext = HistoryEventExt::default();
        }
    }
}

impl HistoryEvent {
    pub fn has_position(&self) -> bool {
        let coordinate = self.location_data.as_ref().and_then(|it| it.current_coordinate.as_ref());
        coordinate.is_some_and(|coordinate| coordinate.position.is_some())
    }
}

impl From<&Report> for UeLocation {
    fn from(report: &Report) -> Self {
        let event = HistoryEvent::from(report);
        Self {
            report_type: event.ext.report_type.or(Some(ReportType::NonEmergency)),
            trigger_id: event.trigger_id,
            loc_timestamp: event.loc_timestamp,
            location_data: event.location_data,
            inter_rat_type: event.ext.inter_rat_type,
            ext: UeLocationExt {
                measurement_code: event.ext.measurement_code,
                triggered_at: event.ext.triggered_at,
                ..UeLocationExt::default()
            },
            ..Self::default()
        }
    }
}

impl From<&Report> for HistoryEvent {
    fn from(report: &Report) -> Self {
        Self {
            trigger_id: report.trigger_ids(),
            loc_timestamp: Some(report.time),
            location_data: unless_empty(LocationInfo::from(&report.location)),
            ext: HistoryEventExt {
                measurement_code: report.measurement,
                triggered_at: (report.triggered_at != report.time).then_some(report.triggered_at),
                report_type: report.is_emergency.then_some(ReportType::Emergency),
                history_report: report.by_on_network_criteria,
                inter_rat_type: report.location.coverage.rat_change,
                id: None,
            },
        }
    }
}

impl From<&Recorded> for HistoryEvent {
    fn from(recorded: &Recorded) -> Self {
        let mut event = Self::from(&recorded.report);
        event.ext.id = Some(recorded.id.to_string());
        event
    }
}

impl From<&Location> for LocationInfo {
    fn from(location: &Location) -> Self {
        let coverage = &location.coverage;
        Self {
            current_coordinate: unless_empty(CurrentCoordinate {
                position: location.position,
                altitude_m: location.altitude_m.map(Within),
                accuracy_m: location.accuracy_m.map(Within),
                vertical_accuracy_m: location.vertical_accuracy_m.map(Within),
                velocity: location.velocity.map(BearingAndSpeed::from),
            }),
            ecgi: coverage.serving.iter().find_map(Ecgi::of),
            ncgi: coverage.serving.iter().find_map(Ncgi::of),
            neighbouring_ecgi: coverage.neighbours.iter().filter_map(Ecgi::of).collect(),
            neighbouring_ncgi: coverage.neighbours.iter().filter_map(Ncgi::of).collect(),
            mbms_sai_id: coverage.mbms_sai,
            mbsfn_area: coverage
                .mbsfn_area
                .map(|id| MbsfnArea { mbsfn_area_id: Some(id), carrier_frequency: None }),
            mbs_fsa: coverage.mbs_fsa.map(|id| Hex(id.into())),
        }
    }
}

impl From<Velocity> for BearingAndSpeed {
    fn from(Velocity { speed_kmh, bearing_deg, climb_kmh }: Velocity) -> Self {
        Self {
            speed_kmh: Within(speed_kmh),
            bearing_deg,
            vertical_speed_kmh: Within(climb_kmh.abs()),
            vertical_direction: if climb_kmh < 0.0 {
                VerticalDirection::Downward
            } else {
                VerticalDirection::Upward
            },
        }
    }
}

impl From<Backlog> for HistoryStatus {
    fn from(backlog: Backlog) -> Self {
        let (start_time, end_time) = backlog.span.unzip();
        Self {
            stored_reports: backlog.reports,
            start_time,
            end_time,
            trigger_id: Vec::from_iter(backlog.trigger_ids),
        }
    }
}

fn unless_empty<T: Default + PartialEq>(value: T) -> Option<T> {
    (!is_default(&value)).then_some(value)
}

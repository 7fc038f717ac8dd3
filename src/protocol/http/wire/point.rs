//! A report from the wire as a row of an export.

use super::location::{HistoryEvent, ReportType};
use crate::model::KMH_PER_MPS;
use crate::support::export::Point;

impl From<&HistoryEvent> for Point {
    fn from(event: &HistoryEvent) -> Self {
        let coordinate = event.location_data.as_ref().and_then(|it| it.current_coordinate.as_ref());
        let velocity = coordinate.and_then(|coordinate| coordinate.velocity.as_ref());
        Self {
            time: event.loc_timestamp,
            position: coordinate.and_then(|coordinate| coordinate.position),
            alt_hae_m: coordinate.and_then(|coordinate| Some(coordinate.altitude_m?.0)),
            speed_mps: velocity.map(|velocity| velocity.speed_kmh.0 / KMH_PER_MPS),
            bearing_deg: velocity.map(|velocity| velocity.bearing_deg.into()),
            accuracy_m: coordinate.and_then(|coordinate| Some(coordinate.accuracy_m?.0)),
            measurement: event.ext.measurement_code,
            id: event.ext.id.clone(),
            triggers: event.trigger_id.clone(),
            is_emergency: event.ext.report_type == Some(ReportType::Emergency),
            ..Self::default()
        }
    }
}

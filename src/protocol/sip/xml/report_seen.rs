//! A Report as a scripted server reads it.

use super::element::{Element, Fault};
use super::findings::{Findings, XmlError};
use super::{areas, parse};
use crate::model::{Position, Timestamp};
use crate::protocol::sip::service::Service;

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct ReportSeen {
    pub request_id: Option<String>,
    pub is_emergency: bool,
    pub trigger_ids: Vec<String>,
    pub time: Timestamp,
    /// The coding keeps this position within 1.4 m of the measured one.
    pub position: Option<Position>,
}

pub(crate) fn read_report(service: Service, body: &[u8]) -> Result<ReportSeen, XmlError> {
    read(&parse::parse(service, body)?)
        .map_err(|(Fault::Invalid(why) | Fault::Unusable(why))| XmlError::new(&why))
}

fn read(root: &Element) -> Result<ReportSeen, Fault> {
    let report = root.required("Report")?;
    let location = report.required("CurrentLocation")?;
    let time = location.required("locTimestamp")?;
    let point = location.child("CurrentCoordinate");
    let trigger_ids = report.children.iter().filter(|child| child.is("TriggerId"));
    Ok(ReportSeen {
        request_id: report.text_of("@ReportID").map(str::to_owned),
        is_emergency: report.required("@ReportType")?.text == "Emergency",
        trigger_ids: trigger_ids.map(|id| id.text.clone()).collect(),
        time: time.text.parse().map_err(|_| time.is_not("a time"))?,
        position: point.map(|it| areas::read_point(it, &mut Findings::default())).transpose()?,
    })
}

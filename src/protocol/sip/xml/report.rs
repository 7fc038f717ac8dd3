//! A Report. What is unknown, or does not fit its coding, is left out.

use std::fmt::Display;
use std::io;

use super::coding;
use super::compact::{Xml, document, element, leaf};
use crate::model::{
    Cell, Fired, Location, Measurement, RatChange, Report, Technology, Timestamp, TriggerKind,
    ZoneKind,
};
use crate::protocol::sip::service::Service;

/// The namespace of the agent's one extension element.
const OWN_NAMESPACE: &str = "urn:mcloc:location:1";
/// XML Schema has no year 0.
const YEAR_ONE: Timestamp = Timestamp::from_millis(-62_135_596_800_000);

/// What a report says that the core does not know.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct ReportContext<'a> {
    pub request_id: Option<&'a str>,
    pub reporting_uri: Option<&'a str>,
    pub alias: Option<&'a str>,
}

pub(crate) fn report(service: Service, report: &Report, context: ReportContext) -> String {
    let is_emergency = report.is_emergency || report.is_alert();
    let mut attributes = Vec::from_iter(context.request_id.map(|id| ("ReportID", id)));
    attributes.push(("ReportType", if is_emergency { "Emergency" } else { "NonEmergency" }));
    document("location-info", &service.location_namespace(), &|xml| {
        element(xml, "Report", &attributes, &|xml| {
            for id in report.trigger_ids() {
                // A server's request is not a trigger, so the request's id is left out here.
                if report.triggers.iter().any(|it| it.id == id && it.kind != TriggerKind::OnDemand)
                {
                    leaf(xml, "TriggerId", &[], &id)?;
                }
            }
            let uri = context.reporting_uri.and_then(as_uri);
            if_known(xml, &format!("{}-reporting-uri", service.name()), uri)?;
            element(xml, "CurrentLocation", &[], &|xml| write_location(xml, report, context.alias))
        })
    })
}

fn if_known(xml: &mut Xml, path: &str, value: Option<impl Display>) -> io::Result<()> {
    value.map_or(Ok(()), |value| leaf(xml, path, &[], &value))
}

fn write_location(xml: &mut Xml, report: &Report, alias: Option<&str>) -> io::Result<()> {
    let location = &report.location;
    write_lte(xml, report)?;
    write_coordinate(xml, location)?;
    if let Some(origin) = origin(report) {
        leaf(xml, "measurement", &[("xmlns", OWN_NAMESPACE)], &origin)?;
    }
    element(xml, "anyExt", &[], &|xml| {
        write_nr(xml, report)?;
        let velocity = location.velocity.and_then(coding::velocity);
        if_known(xml, "CL_BearingAndSpeed/BearingAndSpeed", velocity)?;
        leaf(xml, "locTimestamp", &[], &report.time.max(YEAR_ONE))?;
        if_known(xml, "FunctionalAlias", alias.and_then(as_uri))?;
        if_known(xml, "InterRatType", location.coverage.rat_change.map(inter_rat_type))
    })
}

fn write_lte(xml: &mut Xml, report: &Report) -> io::Result<()> {
    let (coverage, lte) = (&report.location.coverage, Technology::Lte);
    write_cells(xml, "CurrentServingEcgi/Ecgi", &coverage.serving, lte, 1)?;
    write_cells(xml, "NeighbouringEcgi/Ecgi", &coverage.neighbours, lte, usize::MAX)?;
    if let Some(id) = coverage.mbms_sai {
        leaf(xml, "MbmsSaId/SaId", &[zone_trigger(report, ZoneKind::MbmsSa)], &id)?;
    }
    if let Some(id) = coverage.mbsfn_area {
        leaf(xml, "MbsfnArea/MbsfnAreaId", &[zone_trigger(report, ZoneKind::MbsfnArea)], &id)?;
    }
    Ok(())
}

fn write_nr(xml: &mut Xml, report: &Report) -> io::Result<()> {
    let (coverage, nr) = (&report.location.coverage, Technology::Nr);
    write_cells(xml, "CurrentServingNcgi/anyExt/Ncgi", &coverage.serving, nr, 1)?;
    write_cells(xml, "CL_NeighbouringNcgi/anyExt/Ncgi", &coverage.neighbours, nr, usize::MAX)?;
    let Some(id) = coverage.mbs_fsa.filter(|id| id >> 24 == 0) else { return Ok(()) };
    let trigger = zone_trigger(report, ZoneKind::MbsFsa);
    leaf(xml, "CL_5GMbsfsaArea/anyExt/NR5GMbsfsaAreaId", &[trigger], &format_args!("{id:06X}"))
}

fn write_cells(
    xml: &mut Xml,
    path: &str,
    cells: &[Cell],
    technology: Technology,
    most: usize,
) -> io::Result<()> {
    let cells = cells.iter().filter(|cell| cell.technology == technology);
    let mut identities = cells.filter_map(|cell| coding::cell(*cell)).take(most);
    identities.try_for_each(|identity| leaf(xml, path, &[], &identity))
}

/// The schema requires this attribute of a zone, even if no trigger on such a zone has fired.
fn zone_trigger(report: &Report, kind: ZoneKind) -> (&'static str, &str) {
    let is_on_zone = |fired: &&Fired| match fired.kind {
        TriggerKind::AnyZone(zone) | TriggerKind::Zone(_, zone) => zone == kind,
        _ => false,
    };
    ("TriggerId", report.triggers.iter().find(is_on_zone).map_or("", |fired| &fired.id))
}

fn write_coordinate(xml: &mut Xml, location: &Location) -> io::Result<()> {
    let Some(position) = location.position else { return Ok(()) };
    let altitude = location.altitude_m.and_then(coding::altitude);
    let horizontal = location.accuracy_m.and_then(coding::horizontal_accuracy);
    let vertical = altitude.and(location.vertical_accuracy_m).and_then(coding::vertical_accuracy);
    element(xml, "CurrentCoordinate", &[], &|xml| {
        leaf(xml, "longitude/threebytes", &[], &coding::longitude(position))?;
        leaf(xml, "latitude/threebytes", &[], &coding::latitude(position))?;
        if altitude.is_none() && horizontal.is_none() {
            return Ok(());
        }
        element(xml, "anyExt", &[], &|xml| {
            if_known(xml, "altitude/twobytes", altitude)?;
            if_known(xml, "horizontalaccuracy/onebyteunsignedhalfrange", horizontal)?;
            if_known(xml, "verticalaccuracy/onebyteunsignedhalfrange", vertical)
        })
    })
}

/// How a position came about, where neither the schema nor the time can tell.
fn origin(report: &Report) -> Option<&'static str> {
    match report.location.position.and(report.measurement)? {
        Measurement::Simulated => Some("SIMULATED"),
        Measurement::Manual => Some("MANUAL"),
        Measurement::DeadReckoning => Some("DEAD_RECKONING"),
        Measurement::LastKnown | Measurement::NoPosition => None,
    }
}

fn inter_rat_type(change: RatChange) -> &'static str {
    match change {
        RatChange::MbsToLteMbms => "5G-MBS-to-LTE-MBMS",
        RatChange::MbsToLteUnicast => "5G-MBS-to-LTE-unicast",
        RatChange::MbmsToNrMbs => "LTE-MBMS-to-5G-MBS",
        RatChange::MbmsToNrUnicast => "LTE-MBMS-to-5G-unicast",
    }
}

/// The text, if it is surely an `xs:anyURI`. An alias can be any text, and a server that validates
/// would refuse the position with it. No identity has an authority (`//`) or a fragment.
fn as_uri(text: &str) -> Option<&str> {
    let text = text.trim();
    let (scheme, rest) = text.split_once(':').unwrap_or(("none", text));
    let is_scheme = scheme.starts_with(|c: char| c.is_ascii_alphabetic())
        && scheme.chars().all(|c| c.is_ascii_alphanumeric() || "+-.".contains(c));
    let is_escape = |after: &str| after.bytes().take(2).filter(u8::is_ascii_hexdigit).count() == 2;
    let is_uri = is_scheme
        && !rest.is_empty()
        && !rest.starts_with("//")
        && !rest.contains(|c: char| c.is_control() || "#[]".contains(c))
        && rest.split('%').skip(1).all(is_escape);
    is_uri.then_some(text)
}

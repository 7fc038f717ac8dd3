//! A Report. What is unknown, or does not fit its coding, is left out.

use super::coding;
use super::writer::Writer;
use crate::model::{
    Cell, Fired, Location, Measurement, RatChange, Report, Technology, Timestamp, TriggerKind,
    ZoneKind,
};
use crate::protocol::sip::service::Service;

/// Of the agent's one extension element.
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
    let mut xml = Writer::new("location-info", &service.location_namespace());
    xml.open("Report");
    if let Some(id) = context.request_id {
        xml.attribute("ReportID", id);
    }
    let is_emergency = report.is_emergency || report.is_alert();
    xml.attribute("ReportType", if is_emergency { "Emergency" } else { "NonEmergency" });
    for id in report.trigger_ids() {
        // A request is no trigger.
        if report.triggers.iter().any(|it| it.id == id && it.kind != TriggerKind::OnDemand) {
            xml.open("TriggerId").value(&id);
        }
    }
    if let Some(uri) = context.reporting_uri.and_then(as_uri) {
        xml.open(&format!("{}-reporting-uri", service.name())).value(&uri);
    }
    xml.open("CurrentLocation");
    write_lte(&mut xml, report);
    write_coordinate(&mut xml, &report.location);
    if let Some(origin) = origin(report) {
        xml.open("measurement").attribute("xmlns", OWN_NAMESPACE).value(&origin);
    }
    xml.open("anyExt");
    write_nr(&mut xml, report);
    if let Some(velocity) = report.location.velocity.and_then(coding::velocity) {
        xml.open("CL_BearingAndSpeed/BearingAndSpeed").value(&velocity);
    }
    xml.open("locTimestamp").value(&report.time.max(YEAR_ONE));
    if let Some(alias) = context.alias.and_then(as_uri) {
        xml.open("FunctionalAlias").value(&alias);
    }
    if let Some(change) = report.location.coverage.rat_change {
        xml.open("InterRatType").value(&inter_rat_type(change));
    }
    xml.finish()
}

fn write_lte(xml: &mut Writer, report: &Report) {
    let coverage = &report.location.coverage;
    write_cells(xml, "CurrentServingEcgi/Ecgi", &coverage.serving, Technology::Lte, 1);
    write_cells(xml, "NeighbouringEcgi/Ecgi", &coverage.neighbours, Technology::Lte, usize::MAX);
    if let Some(id) = coverage.mbms_sai {
        open_zone(xml, "MbmsSaId/SaId", report, ZoneKind::MbmsSa).value(&id);
    }
    if let Some(id) = coverage.mbsfn_area {
        open_zone(xml, "MbsfnArea/MbsfnAreaId", report, ZoneKind::MbsfnArea).value(&id);
    }
}

fn write_nr(xml: &mut Writer, report: &Report) {
    let (coverage, nr) = (&report.location.coverage, Technology::Nr);
    write_cells(xml, "CurrentServingNcgi/anyExt/Ncgi", &coverage.serving, nr, 1);
    write_cells(xml, "CL_NeighbouringNcgi/anyExt/Ncgi", &coverage.neighbours, nr, usize::MAX);
    if let Some(id) = coverage.mbs_fsa.filter(|id| id >> 24 == 0) {
        open_zone(xml, "CL_5GMbsfsaArea/anyExt/NR5GMbsfsaAreaId", report, ZoneKind::MbsFsa)
            .value(&format_args!("{id:06X}"));
    }
}

fn write_cells(xml: &mut Writer, path: &str, cells: &[Cell], technology: Technology, most: usize) {
    let cells = cells.iter().filter(|cell| cell.technology == technology);
    for identity in cells.filter_map(|cell| coding::cell(*cell)).take(most) {
        xml.open(path).value(&identity);
    }
}

/// The schema requires a `TriggerId` here, even if no trigger on such a zone has fired.
fn open_zone<'a>(
    xml: &'a mut Writer,
    path: &str,
    report: &Report,
    kind: ZoneKind,
) -> &'a mut Writer {
    let is_on_zone = |fired: &&Fired| match fired.kind {
        TriggerKind::AnyZone(zone) | TriggerKind::Zone(_, zone) => zone == kind,
        _ => false,
    };
    let id = report.triggers.iter().find(is_on_zone).map_or("", |fired| &fired.id);
    xml.open(path).attribute("TriggerId", id)
}

fn write_coordinate(xml: &mut Writer, location: &Location) {
    let Some(position) = location.position else { return };
    xml.open("CurrentCoordinate");
    xml.open("longitude/threebytes").value(&coding::longitude(position));
    xml.open("latitude/threebytes").value(&coding::latitude(position));
    let altitude = location.altitude_m.and_then(coding::altitude);
    let horizontal = location.accuracy_m.and_then(coding::horizontal_accuracy);
    let vertical = altitude.and(location.vertical_accuracy_m).and_then(coding::vertical_accuracy);
    let details = [
        ("altitude/twobytes", altitude),
        ("horizontalaccuracy/onebyteunsignedhalfrange", horizontal.map(i16::from)),
        ("verticalaccuracy/onebyteunsignedhalfrange", vertical.map(i16::from)),
    ];
    if details.iter().any(|(_, code)| code.is_some()) {
        xml.open("anyExt");
        for (path, code) in details {
            if let Some(code) = code {
                xml.open(path).value(&code);
            }
        }
        xml.close();
    }
    xml.close();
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

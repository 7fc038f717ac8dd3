mod codings;
mod configurations;
mod invariants;
mod reading;
mod reports;
mod triggers;

use super::*;
use crate::model::Criteria;

const EVERY_ELEMENT: &str = include_str!("../../../../../tests/fixtures/sip/every-element.xml");

/// The samples of the manual: a configuration, then a report.
fn sample(index: usize) -> &'static str {
    let page = include_str!("../../../../../docs/development/sip-xml.md");
    page.split("```xml\n").nth(index + 1).unwrap().split("```").next().unwrap()
}

fn document(content: &str) -> String {
    format!(r#"<location-info xmlns="urn:3gpp:ns:mcpttLocationInfo:1.0">{content}</location-info>"#)
}

fn with_triggers(triggers: &str) -> String {
    document(&format!(
        "<Configuration><TriggeringCriteria>{triggers}</TriggeringCriteria></Configuration>"
    ))
}

fn apply(before: &Configured, body: impl AsRef<[u8]>) -> Result<Configured, XmlError> {
    match read(Service::Mcptt, body.as_ref())?.remove(0) {
        Instruction::Configuration(change) => before.apply(change),
        request => panic!("{request:?}"),
    }
}

fn configured(body: impl AsRef<[u8]>) -> Configured {
    apply(&Configured::default(), body).unwrap()
}

fn criteria(configured: &Configured) -> Criteria {
    configured.configuration(None).normal.criteria.unwrap()
}

fn refusal(body: impl AsRef<[u8]>) -> String {
    read(Service::Mcptt, body.as_ref()).unwrap_err().to_string()
}

/// An area trigger on a circle around 48° N, 2° E.
fn circle(element: &str, id: &str, radius_m: u32, borders: &str) -> String {
    format!(
        "<{element} TriggerId='{id}'><GeographicalArea><EllipsoidArcArea>
           <Center><longitude>93206</longitude><latitude>4473924</latitude></Center>
           <Radius>{radius_m}</Radius><OffsetAngle>0</OffsetAngle><IncludedAngle>179</IncludedAngle>
         </EllipsoidArcArea>{borders}</GeographicalArea></{element}>"
    )
}

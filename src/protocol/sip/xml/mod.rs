//! The XML documents of location over SIP (TS 24.379 annex F.3), read leniently and written
//! strictly. `docs/development/sip-xml.md` says what each element does.

mod areas;
mod coding;
mod compact;
mod configured;
mod element;
mod findings;
mod info;
mod parse;
mod report;
#[cfg(test)]
mod report_seen;
#[cfg(test)]
mod tests;
mod triggers;

pub(crate) use configured::{Change, Configured};
use element::Element;
use findings::Findings;
pub(crate) use findings::XmlError;
pub(crate) use info::{AlertNews, alert, authorisation, read_alert_news};
pub(crate) use report::{ReportContext, report};
#[cfg(test)]
pub(crate) use report_seen::{ReportSeen, read_report};

use super::service::Service;

/// A limit for one document, as each instruction makes the agent write to its disk or send a report.
const MAX_INSTRUCTIONS: usize = 16;

/// What a server tells the agent to do.
#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Instruction {
    Configuration(Change),
    Request(LocationRequest),
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct LocationRequest {
    pub id: Option<String>,
    /// What the request holds that the agent does not act on.
    pub problems: Vec<String>,
}

/// The instructions of a location-info document, in its order. There is at least one.
pub(crate) fn read(service: Service, body: &[u8]) -> Result<Vec<Instruction>, XmlError> {
    let (mut elements, others): (Vec<_>, Vec<_>) = (parse::parse(service, body)?.children)
        .into_iter()
        .partition(|child| child.is("Configuration") || child.is("Request"));
    if elements.len() > MAX_INSTRUCTIONS {
        return Err(XmlError::new(&format!(
            "more than {MAX_INSTRUCTIONS} configurations and requests in one document"
        )));
    }
    let Some(first) = elements.first_mut() else {
        return Err(XmlError::new("the document holds neither a Configuration nor a Request"));
    };
    // The root's other children are listed among the problems of the first instruction.
    first.children.extend(others.into_iter().map(Element::beside));
    let read_one = |element: Element| match element.is("Request") {
        true => read_request(&element).map(Instruction::Request),
        false => Change::read(element).map(Instruction::Configuration),
    };
    elements.into_iter().map(read_one).collect()
}

fn read_request(request: &Element) -> Result<LocationRequest, XmlError> {
    let mut findings = Findings::default();
    findings.expect_only(request, &["@RequestId", "@refresh", "LocationFilter"]);
    let id = findings.or_note(request, request.id("@RequestId")).flatten().map(str::to_owned);
    let is_false = |text: &str| text == "0" || text.eq_ignore_ascii_case("false");
    if request.child("@refresh").is_some_and(|refresh| !is_false(refresh.text.trim())) {
        findings.problem("refresh", "the report has the latest fix, under that fix's own time");
    }
    if request.child("LocationFilter").is_some() {
        findings.problem("LocationFilter", "the agent knows no area by name, and reports anyway");
    }
    findings.check()?;
    Ok(LocationRequest { id, problems: findings.into_problems() })
}

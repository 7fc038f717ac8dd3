//! The service's info documents (TS 24.379 annex F.1): for service authorisation, and for the
//! emergency alert.

use super::compact::{document, element, leaf};
use super::element::Element;
use super::findings::XmlError;
use super::parse;
use crate::protocol::sip::service::Service;

/// What a server says of an emergency alert.
#[derive(Debug, Clone, PartialEq)]
pub(crate) enum AlertNews {
    /// The server has received an alert, or its cancel, from the client with this id.
    Receipt { is_of_cancel: bool, client_id: Option<String> },
    /// Another member of a group has raised or cancelled an alert.
    OfAnother,
}

/// The media type and the body of each part of the PUBLISH.
pub(crate) fn authorisation(
    service: Service,
    token: &str,
    client_id: &str,
) -> [(String, String); 2] {
    let name = service.name();
    let info = info(
        service,
        &[
            (&format!("{name}-access-token"), "String", token),
            (&format!("{name}-client-id"), "String", client_id),
        ],
    );
    // The settings are those of RFC 4354.
    let settings = document("poc-settings", "urn:oma:params:xml:ns:poc:poc-settings", &|xml| {
        element(xml, "entity", &[("id", client_id)], &|xml| match service {
            // MCData has no calls.
            Service::Mcdata => Ok(()),
            // The agent takes no calls, so the server must not put one through by itself.
            _ => leaf(xml, "am-settings/answer-mode", &[], &"manual"),
        })
    });
    [(service.info_media_type(), info), ("application/poc-settings+xml".into(), settings)]
}

/// Raises an alert in a group, or cancels it.
pub(crate) fn alert(service: Service, group: &str, is_on: bool, client_id: &str) -> String {
    let name = service.name();
    info(
        service,
        &[
            (&format!("{name}-request-uri"), "URI", group),
            ("alert-ind", "Boolean", &is_on.to_string()),
            (&format!("{name}-client-id"), "String", client_id),
        ],
    )
}

/// `None` for a document that is about something else.
pub(crate) fn read_alert_news(
    service: Service,
    body: &[u8],
) -> Result<Option<AlertNews>, XmlError> {
    let name = service.name();
    let root = parse::parse_as(&format!("{name}info"), &service.info_namespace(), body)?;
    let Some(parameters) = root.child(&format!("{name}-Params")) else { return Ok(None) };
    let flag =
        |name| value(parameters, name).map(|it| it == "1" || it.eq_ignore_ascii_case("true"));
    Ok(match (flag("alert-ind-rcvd"), flag("alert-ind")) {
        (Some(true), is_on) => Some(AlertNews::Receipt {
            is_of_cancel: is_on == Some(false),
            client_id: value(parameters, &format!("{name}-client-id")).map(Into::into),
        }),
        (None, None) => None,
        _ => Some(AlertNews::OfAnother),
    })
}

/// Each parameter has a name, a type and a value. The schema fixes their order.
fn info(service: Service, parameters: &[(&str, &str, &str)]) -> String {
    let name = service.name();
    document(&format!("{name}info"), &service.info_namespace(), &|xml| {
        element(xml, &format!("{name}-Params"), &[], &|xml| {
            parameters.iter().try_for_each(|(parameter, kind, value)| {
                element(xml, parameter, &[("type", "Normal")], &|xml| {
                    leaf(xml, &format!("{name}{kind}"), &[], value)
                })
            })
        })
    })
}

/// One server leaves out the child that names the type, and writes the value directly.
fn value<'a>(parameters: &'a Element, name: &str) -> Option<&'a str> {
    let parameter = parameters.child(name)?;
    let typed = parameter.children.iter().find(|child| !child.name.starts_with('@'));
    Some(&typed.unwrap_or(parameter).text)
}

//! The two parts of the PUBLISH that asks for service authorisation.

use super::compact::{document, element, leaf};
use crate::protocol::sip::service::Service;

/// The media type and the body of each.
pub(crate) fn authorisation(
    service: Service,
    token: &str,
    client_id: &str,
) -> [(String, String); 2] {
    let name = service.name();
    let info = document(&format!("{name}info"), &service.info_namespace(), &|xml| {
        element(xml, &format!("{name}-Params"), &[], &|xml| {
            for (part, value) in [("access-token", token), ("client-id", client_id)] {
                element(xml, &format!("{name}-{part}"), &[("type", "Normal")], &|xml| {
                    leaf(xml, &format!("{name}String"), &[], &value)
                })?;
            }
            Ok(())
        })
    });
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

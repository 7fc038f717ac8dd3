//! The two parts of the PUBLISH that asks for service authorisation.

use super::writer::Writer;
use crate::protocol::sip::service::Service;

/// The media type and the body of each.
pub(crate) fn authorisation(
    service: Service,
    token: &str,
    client_id: &str,
) -> [(String, String); 2] {
    let name = service.name();
    let mut info = Writer::new(&format!("{name}info"), &service.info_namespace());
    info.open(&format!("{name}-Params"));
    for (part, value) in [("access-token", token), ("client-id", client_id)] {
        info.open(&format!("{name}-{part}")).attribute("type", "Normal");
        info.open(&format!("{name}String")).value(&value);
        info.close();
    }

    // RFC 4354.
    let mut settings = Writer::new("poc-settings", "urn:oma:params:xml:ns:poc:poc-settings");
    settings.open("entity").attribute("id", client_id);
    // The agent takes no calls, so none must be put through by itself. MCData has no calls.
    if service != Service::Mcdata {
        settings.open("am-settings/answer-mode").value(&"manual");
    }
    [
        (service.info_media_type(), info.finish()),
        ("application/poc-settings+xml".into(), settings.finish()),
    ]
}

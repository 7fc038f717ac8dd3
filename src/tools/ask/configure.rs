//! `lmc ask configure`: asks the server to change how devices report.

use http::Method;
use serde_json::Value;

use super::{AskError, Endpoints, failed, success};
use crate::protocol::http::wire::{ConfigurationDocument, Target};

/// Returns once the server has stored the change. The server passes it to each device in reach.
pub(crate) async fn configure(
    endpoints: &Endpoints,
    document: &ConfigurationDocument,
    is_update: bool,
    target: &Target,
) -> Result<(), AskError> {
    let mut body = Value::from(document.clone());
    if is_update {
        body["configScope"] = "UPDATE".into();
    }
    // Whom the file names gives way to whom the command names.
    if let Some(ext) = body.get_mut("ext").and_then(Value::as_object_mut) {
        ext.retain(|name, _| !["mcServiceId", "mcServiceGroupId"].contains(&name.as_str()));
    }
    let (member, id) = match target {
        Target::User(id) => ("mcServiceId", id),
        Target::Group(id) => ("mcServiceGroupId", id),
    };
    body["ext"][member] = id.as_str().into();

    let response = endpoints.send(Method::POST, &["configrequest"], Some(&body)).await?;
    success(response).map(drop).map_err(|error| failed(format!("{id}: {error}")))
}

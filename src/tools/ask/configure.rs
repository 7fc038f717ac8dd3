//! `lmc ask configure`: asks the server to change how devices report.

use http::Method;
use serde_json::Value;

use super::{AskError, Endpoints, failed, success};
use crate::protocol::http::wire::information::Losses;
use crate::protocol::http::wire::{ConfigurationDocument, Target};
use crate::support::exchange;

/// Returns once the server has stored the change. The server passes it to each device in reach.
/// `warn` is told first of what the change takes away.
pub(crate) async fn configure(
    endpoints: &Endpoints,
    document: &ConfigurationDocument,
    is_update: bool,
    target: &Target,
    warn: impl Fn(&str),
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

    let losses = losses(endpoints, &body).await?;
    if losses.cancels_reporting {
        warn(&format!(
            "{id}: this cancels reporting, so no position and no alert is sent; --update merges a \
             file into the configuration in force"
        ));
    } else if losses.drops_emergency_criteria {
        warn(&format!(
            "{id}: this drops any emergency criteria; to keep them, put emergencyTriggeringCriteria \
             in the file, or use --update"
        ));
    }
    let response = endpoints.send(Method::POST, &["configrequest"], Some(&body)).await?;
    success(response).map(drop).map_err(|error| failed(format!("{id}: {error}")))
}

/// Where the server cannot tell, all that the change may take away.
async fn losses(endpoints: &Endpoints, change: &Value) -> Result<Losses, AskError> {
    let response =
        endpoints.send(Method::POST, &["configrequest", "preview"], Some(change)).await?;
    let mut losses = Losses::default();
    // The change itself will be refused in the same way.
    if !matches!(response.status().as_u16(), 400 | 401 | 403) {
        losses.add(None, &change.clone().into());
    }
    Ok(exchange::read_answer(&response).unwrap_or(losses))
}

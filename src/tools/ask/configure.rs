//! `lmc ask configure`: asks the server to change how devices report.

use http::Method;
use http::header::AUTHORIZATION;
use serde_json::Value;
use url::Url;

use super::{AskError, CALL_TIMEOUT, Endpoints, failed};
use crate::protocol::http::wire::information::INFORMATION_API;
use crate::protocol::http::wire::{ConfigurationDocument, Target};
use crate::support::exchange::{Call, CallId};
use crate::support::net::{Client, Redirects};
use crate::support::problem::Problem;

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

    let root = endpoints.api_root.as_str().trim_end_matches('/');
    let url = Url::parse(&format!("{root}{INFORMATION_API}/configrequest")).map_err(failed)?;
    let mut call = Call::new(CallId(0), Method::POST, url, CALL_TIMEOUT).with_json(&body);
    call.headers.insert(AUTHORIZATION, endpoints.bearer.clone());
    match Client::new(endpoints.tls.clone(), Redirects::Anywhere).send(call).await {
        Ok(response) if response.status().is_success() => Ok(()),
        Ok(response) => {
            Err(failed(format!("{id}: the server answered {}", Problem::describe(&response))))
        }
        Err(error) => Err(failed(format!("cannot reach {}: {error}", endpoints.api_root))),
    }
}

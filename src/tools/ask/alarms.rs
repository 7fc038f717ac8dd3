//! `lmc ask alarms` and `lmc ask acknowledge`, which need the extensions of `lms`.

use http::{Method, StatusCode};
use serde::de::DeserializeOwned;

use super::{AskError, Endpoints, failed, success};
use crate::protocol::http::wire::information::{Acknowledgement, Alarm, AlarmList};
use crate::support::exchange::Response;
use crate::support::json;

/// The open alarms that the caller may see, newest first.
pub(crate) async fn alarms(endpoints: &Endpoints) -> Result<Vec<Alarm>, AskError> {
    let response = endpoints.send(Method::GET, &["alarms"], None).await?;
    if response.status() == StatusCode::NOT_FOUND {
        return Err(failed("the server keeps no alarms, which are an extension of lms"));
    }
    read(response).map(|list: AlarmList| list.alarms)
}

/// Gives the first acknowledgement, which may be somebody else's.
pub(crate) async fn acknowledge(
    endpoints: &Endpoints,
    id: &str,
) -> Result<Acknowledgement, AskError> {
    let response = endpoints.send(Method::POST, &["alarms", id, "acknowledgement"], None).await?;
    read(response).map_err(|error| failed(format!("alarm {id}: {error}")))
}

fn read<T: DeserializeOwned>(response: Response) -> Result<T, AskError> {
    json::decode(success(response)?.body())
        .map_err(|error| failed(format!("the server's answer is unusable: {error}")))
}

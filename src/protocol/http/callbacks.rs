//! Answers the server's location requests.

use http::StatusCode;

use super::encode;
use super::settings::Settings;
use super::wire::request::LocationRequest;
use crate::agent::{Core, Now, RequestError};
use crate::support::exchange::{self, Request, Response};
use crate::support::json::Invalid;
use crate::support::limits::MAX_MESSAGE_BYTES;
use crate::support::problem::Problem;

pub(super) fn answer(
    now: Now,
    core: &mut Core,
    settings: &Settings,
    request: &Request,
) -> Result<Response, Problem> {
    let asked = exchange::read_request::<LocationRequest>(request, MAX_MESSAGE_BYTES)?.read()?;
    let message = core.handle_request(now, asked).map_err(|error| match error {
        RequestError::OtherUser(user) => {
            let reason = format!("{user:?} is not this user");
            Problem::forbidden(Invalid::new("requestedMcServiceId", reason))
        }
        RequestError::StoreUnreadable => {
            Problem::new(StatusCode::INTERNAL_SERVER_ERROR, "the store cannot be read")
        }
    })?;
    let location = encode::ue_location(message, core, settings);
    Ok(exchange::compress_for(request, exchange::json_response(StatusCode::OK, &location)))
}

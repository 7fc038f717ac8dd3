//! Single calls to the server's API for requesters.

use http::Method;
use http::header::AUTHORIZATION;
use serde_json::Value;
use url::Url;

use super::{AskError, CALL_TIMEOUT, Endpoints, failed};
use crate::protocol::http::wire::information::INFORMATION_API;
use crate::support::exchange::{Call, CallId, Response};
use crate::support::net::{Client, Redirects};

/// Room for all the alarms that ten thousand devices can have open.
const MAX_ANSWER_BYTES: usize = 256 << 20;

impl Endpoints {
    /// Gives the answer, whatever its status. Each part of `path` is escaped.
    pub(super) async fn send(
        &self,
        method: Method,
        path: &[&str],
        body: Option<&Value>,
    ) -> Result<Response, AskError> {
        let root = self.api_root.as_str().trim_end_matches('/');
        let mut url = Url::parse(&format!("{root}{INFORMATION_API}")).map_err(failed)?;
        url.path_segments_mut().map_err(|()| failed("the server's URL has no path"))?.extend(path);
        let mut call = Call::new(CallId(0), method, url, CALL_TIMEOUT);
        call.max_answer_bytes = MAX_ANSWER_BYTES;
        if let Some(body) = body {
            call = call.with_json(body);
        }
        call.headers.insert(AUTHORIZATION, self.bearer.clone());
        let outcome = Client::new(self.tls.clone(), Redirects::Anywhere).send(call).await;
        outcome.map_err(|error| failed(format!("cannot reach {}: {error}", self.api_root)))
    }
}

//! Writes every TS 24.283 message that the server sends or takes as a line of JSON.

use std::fs::{File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use http::HeaderMap;
use serde_json::{Value, json};
use tracing::warn;

use crate::protocol::http::wire::poll;
use crate::support::exchange::{Response, header, plain_body};
use crate::support::json::{decode, encode};
use crate::support::limits::MAX_PAGE_BYTES;
use crate::support::system;

/// The default writes nothing.
#[derive(Default)]
pub(crate) struct Trace(Option<File>);

impl Trace {
    pub fn append_to(path: &Path) -> io::Result<Self> {
        Ok(Self(Some(OpenOptions::new().append(true).create(true).mode(0o600).open(path)?)))
    }

    pub(super) fn answer(&mut self, from: &str, schema: &str, response: &Response) {
        let schema = match header(response.headers(), &poll::CALLBACK) {
            _ if !response.status().is_success() => "ProblemDetails",
            Some(poll::CONFIGURATION) => "LocationConfiguration",
            _ => schema,
        };
        self.message(from, schema, response.headers(), response.body());
    }

    pub(super) fn message(&mut self, from: &str, schema: &str, headers: &HeaderMap, body: &[u8]) {
        let Some(file) = &mut self.0 else { return };
        let plain = plain_body(headers, body, MAX_PAGE_BYTES).ok();
        let Some(mut body) = plain.and_then(|plain| decode::<Value>(&plain).ok()) else { return };
        // Callback URIs hold secrets.
        for (name, value) in body.as_object_mut().into_iter().flatten() {
            if name.ends_with("Uri") {
                *value = json!("urn:redacted");
            }
        }
        let mut line =
            encode(&json!({ "at": system::time(), "from": from, "schema": schema, "body": body }));
        line.push(b'\n');
        if let Err(error) = file.write_all(&line) {
            warn!("the trace of the wire ends here: {error}");
            self.0 = None;
        }
    }
}

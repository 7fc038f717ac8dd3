//! `wire.jsonl`: a line for each message, in the order of sending.

use std::collections::BTreeMap;
use std::io::{self, Write};

use serde::Serialize;
use serde_json::value::RawValue;

use super::message::{Message, Topic};
use super::network::{Side, Transit};
use crate::model::Timestamp;
use crate::protocol::http::wire::Registration;
use crate::support::json;

pub(super) struct Trace<W> {
    out: W,
    start: Timestamp,
    /// A line is written once its message and all earlier ones have arrived or been lost.
    waiting: BTreeMap<u64, Vec<u8>>,
    written: u64,
    error: Option<io::Error>,
}

#[derive(Serialize)]
struct Line<'a> {
    at: Timestamp,
    from: &'static str,
    /// A request and its response have the same number.
    exchange: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    method: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    status: Option<u16>,
    bytes: usize,
    schema: Option<&'static str>,
    delivered: bool,
    body: Option<&'a RawValue>,
}

impl<W: Write> Trace<W> {
    pub fn new(out: W, start: Timestamp) -> Self {
        Self { out, start, waiting: BTreeMap::new(), written: 0, error: None }
    }

    pub fn on_transit_end(&mut self, Transit { message, is_delivered }: &Transit<Message>) {
        let mut body = message.body();
        if message.topic == Topic::Registration
            && let Ok(registration) = json::decode::<Registration>(&body)
        {
            body = json::encode(&without_secret(registration)).into();
        }
        let line = Line {
            at: self.start + message.sent_at,
            from: if message.from == Side::Agent { "lmc" } else { "lms" },
            exchange: message.exchange,
            method: message.method().map(http::Method::as_str),
            status: message.status().map(u16::from),
            bytes: message.bytes_on_wire(),
            schema: message.schema(),
            delivered: *is_delivered,
            body: serde_json::from_slice(&body).ok(),
        };
        self.waiting.insert(message.number, json::encode(&line));
        while let Some(mut line) = self.waiting.remove(&(self.written + 1)) {
            self.written += 1;
            line.push(b'\n');
            self.error = self.error.take().or_else(|| self.out.write_all(&line).err());
        }
    }

    pub fn finish(mut self) -> io::Result<()> {
        self.error.map_or_else(|| self.out.flush(), Err)
    }
}

/// A trace gets passed around, so it shows no secret, not even a simulated one.
fn without_secret(mut registration: Registration) -> Registration {
    for uri in [&mut registration.configuration_uri, &mut registration.request_uri] {
        if let [callback, _secret, root] = uri.rsplitn(3, '/').collect::<Vec<_>>()[..] {
            *uri = format!("{root}/SECRET/{callback}");
        }
    }
    registration
}

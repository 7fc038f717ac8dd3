//! What the adapter is given at its start.

use std::time::Duration;

use http::Method;
use url::Url;

use super::query::Query;
use crate::agent::{self, Capabilities, Handover};
use crate::support::exchange::{Call, CallId};

/// Enough to drain over twice as fast as one request at a time, for all the pauses between bursts.
const REQUESTS_AT_ONCE: usize = 8;

#[derive(Clone)]
pub(crate) struct Settings {
    pub core: agent::Settings,
    pub url: Url,
    /// Traccar's only credential, so no log and no status may show it.
    pub device_id: String,
    pub timeout: Duration,
}

impl Settings {
    pub const CAPABILITIES: Capabilities = Capabilities {
        status: false,
        location_in_answer: false,
        orders_by_time: true,
        retransmits: false,
        separate_alarm: false,
        locates_every_alert: true,
        handover: Handover::Singles(REQUESTS_AT_ONCE),
    };

    /// Shows whether Traccar knows the device, and claims no position.
    pub fn probe(&self) -> Call {
        self.call(CallId(0), &Query::without_position(None), self.timeout)
    }

    /// A POST, since a cache might answer a GET and never pass it on.
    pub(super) fn call(&self, id: CallId, query: &Query, timeout: Duration) -> Call {
        let mut url = self.url.clone();
        url.query_pairs_mut().append_pair("id", &self.device_id).extend_pairs(query.pairs());
        Call::new(id, Method::POST, url, timeout)
    }
}

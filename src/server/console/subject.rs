//! The device and the times that a call of the console is about.

use http::StatusCode;

use crate::model::Timestamp;
use crate::server::common::Context;
use crate::server::common::access::{forbidden, not_found};
use crate::server::common::incoming::Incoming;
use crate::server::devices::{DeviceKey, Devices};
use crate::server::store::Span;
use crate::support::problem::Problem;

/// Exists only for a caller who may locate the device.
pub(super) struct Subject {
    pub key: DeviceKey,
    pub number: i64,
    pub from: Option<Timestamp>,
    pub to: Option<Timestamp>,
}

impl Subject {
    pub fn of(
        cx: &Context,
        devices: &Devices,
        incoming: &Incoming,
        number: &str,
    ) -> Result<Self, Problem> {
        incoming.caller.user()?;
        let found = devices.iter().find(|(_, device)| number.parse() == Ok(device.number));
        let (key, device) = found.ok_or_else(|| not_found("no such device"))?;
        cx.settings
            .user_for(&incoming.caller, &key.user)
            .map_err(|_| forbidden("this caller may not locate this device"))?;
        let (from, to) = (time_in(incoming, "from")?, time_in(incoming, "to")?);
        if from.zip(to).is_some_and(|(from, to)| from > to) {
            return Err(bad_query("the time range ends before it begins"));
        }
        Ok(Self { key: key.clone(), number: device.number, from, to })
    }

    pub fn span(&self) -> Span {
        Span::new(self.from, self.to)
    }
}

fn time_in(incoming: &Incoming, name: &str) -> Result<Option<Timestamp>, Problem> {
    let time = incoming.query(name).map(|text| text.parse()).transpose();
    time.map_err(|_| bad_query(format!("{name}: must be a time, as in 2026-03-01T09:00:00Z")))
}

pub(super) fn bad_query(detail: impl std::fmt::Display) -> Problem {
    Problem::new(StatusCode::BAD_REQUEST, detail)
}

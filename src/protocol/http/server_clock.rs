//! The server's time, against which its `expTime` and `Retry-After` are read.

use std::time::Duration;

use crate::agent::Now;
use crate::input::nmea::NOT_BEFORE;
use crate::model::Timestamp;
use crate::support::exchange::{self, Response};

#[derive(Default)]
pub(super) struct ServerClock {
    /// The latest `Date` header, and the uptime at which it came.
    date: Option<(Timestamp, Duration)>,
}

impl ServerClock {
    pub fn note_response(&mut self, now: Now, response: &Response) {
        self.date = exchange::date(response.headers()).map(|date| (date, now.uptime)).or(self.date);
    }

    /// Before the server has told its time, the system's or else the receiver's stands in for it.
    /// `None` if neither is plausible.
    pub fn time(&self, now: Now, receiver_time: Timestamp) -> Option<Timestamp> {
        let told = self.date.map(|(date, at)| date + now.uptime.saturating_sub(at));
        told.or([now.system_time, receiver_time].into_iter().find(|time| *time >= NOT_BEFORE))
    }
}

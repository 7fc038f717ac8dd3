//! `cancelled-last`: no cancel reaches the server ahead of the alarm that it ends, and the server's
//! alarm ends up on or off as the device's is. The common `alert` holds that it is raised in time.

use std::time::Duration;

use crate::model::{Emergency, Event};

/// A stray copy may arrive for 32 s, and the message that mends that may need a new connection.
const MENDED_WITHIN: Duration = Duration::from_secs(45);
/// A cancel that has been refused for long is tried at this part of that time.
const REFUSED_WAIT_DIVISOR: u32 = 20;

#[derive(Default)]
pub(super) struct Alarm {
    /// The presses whose alarm has yet to reach the server: the alert's id, and when it was made.
    unraised: Vec<(String, Duration)>,
    is_wanted: bool,
    wanted_since: Duration,
    is_on_at_server: bool,
    /// A full store may drop an alert before its alarm is raised.
    may_be_dropped: bool,
    /// Since when the two have differed, with nothing in the way.
    differs_since: Option<Duration>,
}

impl Alarm {
    pub fn on_event(&mut self, now: Duration, event: &Event) {
        let is_wanted = match event {
            Event::Emergency(Emergency::Alert) => true,
            Event::EmergencyEnd if self.is_wanted => false,
            _ => return,
        };
        (self.is_wanted, self.wanted_since) = (is_wanted, now);
        (self.differs_since, self.may_be_dropped) = (None, self.may_be_dropped && !is_wanted);
    }

    pub fn on_made(&mut self, now: Duration, id: String) {
        self.unraised.push((id, now));
    }

    pub fn on_discarded(&mut self, id: &str) {
        self.may_be_dropped |= self.unraised.extract_if(.., |(its, _)| its == id).count() > 0;
    }

    pub fn on_raised(&mut self, ids: &[String]) {
        self.unraised.retain(|(id, _)| !ids.contains(id));
        self.is_on_at_server = true;
    }

    /// A cancel that left before a press cannot be called back.
    pub fn on_cancelled(&mut self, sent_at: Duration) -> Option<String> {
        self.is_on_at_server = false;
        let (id, _) = self.unraised.iter().find(|(_, made_at)| *made_at < sent_at)?;
        Some(format!("cancelled-last: the cancel of {sent_at:?} has overtaken the alarm of {id}"))
    }

    pub fn check(&mut self, now: Duration, is_way_free: bool) -> Option<String> {
        let since = self.differs_since.filter(|_| is_way_free).unwrap_or(now);
        self.differs_since = self.differs().then_some(since);
        let allowed =
            MENDED_WITHIN + since.saturating_sub(self.wanted_since) / REFUSED_WAIT_DIVISOR;
        self.differs_since.take_if(|_| now > since + allowed)?;
        Some(format!("cancelled-last: {} since {since:?}", self.difference()))
    }

    pub fn close(&self) -> Option<String> {
        self.differs().then(|| format!("cancelled-last: in the end {}", self.difference()))
    }

    fn differs(&self) -> bool {
        self.is_wanted != self.is_on_at_server && !(self.is_wanted && self.may_be_dropped)
    }

    fn difference(&self) -> &'static str {
        if self.is_wanted { "the alarm is off in an emergency" } else { "the alarm is still on" }
    }
}

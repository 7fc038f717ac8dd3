//! Which requests have `alarm=sos`, so that an alert is sure to set off an alarm.
//!
//! Traccar answers 200 to an `sos` that raises nothing: one on a position older than its latest, and
//! one that follows another. The agent cannot know which position is Traccar's latest, as a fix may
//! have been dated ahead, or a request may be overtaken. But a request without a position always
//! counts as the latest. So an alert is up to three requests, each sent once the last is answered:
//!
//! 1. no position and no `sos`, if an earlier alarm may still be on
//! 2. the position, with `sos` if it is recent
//! 3. no position, and `sos`. This raises nothing more if the second did.

use std::time::Duration;

use super::bursts::PAUSE;
use super::query::Query;
use crate::agent::{Core, Lane};
use crate::model::Timestamp;

#[derive(Default)]
pub(super) struct Alarm {
    /// Whether an alert can do without ending an earlier alarm. An earlier run may have left one on.
    was_off: bool,
    /// Whether this run has sent any `sos`, and the latest time on one.
    has_sent_sos: bool,
    latest_sos: Option<Timestamp>,
    /// Whether Traccar has taken a request that is sure to end an alarm, and no `sos` since.
    has_ended: bool,
    /// The time of the last position that Traccar has taken with an alert.
    alert_position: Option<Timestamp>,
    press: Press,
    /// Until this uptime, Traccar may be holding an alert to sort it.
    sorted_at: Duration,
}

/// What has happened since the latest press, or the start.
#[derive(Default)]
struct Press {
    time: Option<Timestamp>,
    /// Whether Traccar has taken any of the alert's requests.
    is_under_way: bool,
    /// The time by which Traccar sorts the alert. Without one of its own that may be any.
    sorted_by: Option<Timestamp>,
    /// The time of the first position that went with the alarm.
    first_position: Option<Timestamp>,
}

impl Alarm {
    pub fn note_press(&mut self, time: Timestamp) {
        self.was_off &= !self.has_sent_sos;
        self.press = Press { time: Some(time), ..Press::default() };
    }

    pub fn note_accepted(&mut self, lane: Lane, query: &Query) {
        let is_end = matches!(lane, Lane::Status | Lane::Location) && !query.has_position;
        self.has_ended = (self.has_ended || is_end) && !query.is_sos;
        self.was_off |= self.has_ended && !self.has_sent_sos;
        if let Lane::Alert { .. } = lane {
            self.press.is_under_way = true;
            self.alert_position = query.time.filter(|_| query.has_position).or(self.alert_position);
        }
    }

    pub fn note_alert_ended(&mut self, now: Duration) {
        self.sorted_at = now + PAUSE;
    }

    /// When the latest alert has surely set its alarm off. `None` while one waits.
    pub fn raised_at(&self, core: &Core) -> Option<Duration> {
        (!core.has_waiting_alerts()).then_some(self.sorted_at)
    }

    /// Whether this position would be sorted ahead of an alarm that has yet to go off. It would
    /// start the alarm's wait again, and its own `sos` might raise an event too old to notify anybody.
    pub fn is_held_up_by(&self, now: Duration, core: &Core, query: &Query) -> bool {
        let is_older = !query.is_recent || query.time < self.press.sorted_by;
        query.has_position && is_older && self.raised_at(core).is_none_or(|at| now < at)
    }

    /// For a current location that is held up. The alert has that position too.
    pub fn location_without_position(&self) -> Query {
        Query::without_position(self.press.sorted_by.filter(|time| *time != Timestamp::MAX))
    }

    /// With one time on all requests, Traccar keeps them in order, and ahead of later reports.
    pub fn alert(&mut self, now: Duration, position: Query, pressed_at: Timestamp) -> Vec<Query> {
        // With press after press and no fix, the same old position would hold every alarm up.
        let is_repeat = now < self.sorted_at && position.time == self.alert_position;
        let position = if is_repeat && !position.is_recent { position.bare() } else { position };
        let bare = Query::without_position(position.time.filter(|_| position.is_recent));
        self.press.sorted_by = bare.time.or(Some(Timestamp::MAX));
        self.press.first_position = self.press.first_position.or(position.time);
        let reset = (!self.was_off).then(|| bare.clone());
        let position = match position.is_recent || !position.has_position {
            true => self.mark(position, Some(pressed_at)),
            false => position,
        };
        let is_enough = !position.has_position;
        let last = (!is_enough).then(|| self.mark(bare, Some(pressed_at)));
        reset.into_iter().chain([position]).chain(last).collect()
    }

    /// A report without `sos` ends the alarm, and the next with it would raise another.
    pub fn live(&mut self, core: &Core, query: Query) -> Query {
        let is_waiting = core.has_waiting_alerts();
        // On a return this goes ahead of the alert's reset, which would make two alarms of one.
        let precedes_reset =
            is_waiting && !self.was_off && !self.press.is_under_way && !core.link().is_on();
        match (core.is_emergency() || is_waiting) && !precedes_reset {
            true => self.mark(query, self.press.time.filter(|_| is_waiting)),
            false => query,
        }
    }

    /// Whether an alarm may be on that should not be, as after an emergency or a start.
    pub fn needs_end(&self, core: &Core) -> bool {
        !self.has_ended && !core.is_emergency() && !core.has_waiting_alerts()
    }

    /// A position would end the alarm only if it counted as the latest.
    pub fn end(&self, location: &Query) -> Query {
        Query::without_position(
            location
                .time
                .filter(|_| location.is_recent)
                .map(|it| self.latest_sos.unwrap_or(it).max(it)),
        )
    }

    /// History raises no alarm, and a report of it that counts as the latest must not end one.
    pub fn stored(&mut self, core: &Core, query: Query) -> Query {
        let may_be_latest = !query.has_position || query.time >= self.press.first_position;
        if core.is_emergency() && may_be_latest { self.mark(query, None) } else { query }
    }

    fn mark(&mut self, query: Query, pressed_at: Option<Timestamp>) -> Query {
        (self.has_sent_sos, self.latest_sos) = (true, self.latest_sos.max(query.time));
        self.press.first_position = self.press.first_position.or(query.time);
        query.with_sos(pressed_at)
    }
}

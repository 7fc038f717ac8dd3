//! Sees to it that the current position follows an old one.
//!
//! A late alert is an old position to any server. Some servers also take whichever report came last
//! for the current one, whatever its time. Those are left with an old position by a replayed report,
//! by a report that another has overtaken, and by a stray copy that a proxy is still retransmitting.
//! The remedy is always the same: the current position travels alone, and is acknowledged.
//!
//! ```text
//! Current ── a late alert is acknowledged ──▶ Old ────────┐ the current position leaves, alone
//!    ▲  └─── an old one may arrive last ────▶ MayBeOld ───┤
//!    │                                           ▲ fails  ▼
//!    └────────────── is acknowledged ────────────┴──── Mending
//! ```

use std::time::Duration;

use super::in_flight::MessageId;
use crate::model::{Timestamp, Verdict};
use crate::support::backoff::Backoff;

/// The wait gives the next live report the chance to do the job.
const FIRST_WAIT: Duration = Duration::from_secs(1);
const LONGEST_WAIT: Duration = Duration::from_secs(8);

/// The position in a message, with its time of measurement.
#[derive(Clone, Copy)]
pub(super) enum Position {
    Current,
    /// A live report may have waited for its turn, while a later position went or the receiver's
    /// time was set back.
    Live(Timestamp),
    Stored(Timestamp),
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    Current,
    Old,
    MayBeOld,
    Mending(MessageId),
}

pub(super) struct LastPosition {
    state: State,
    server_orders_by_time: bool,
    /// The time of the latest fix. Without one there is no current position to send.
    fix_time: Option<Timestamp>,
    /// When the receiver's time last stepped back.
    set_back_at: Duration,
    /// The time of the latest position that has been sent.
    latest_sent: Timestamp,
    last_ended_at: Duration,
    /// Until then, a copy of a report that got no answer may still reach the server.
    strays_until: Duration,
    waits: Backoff,
    wait: Duration,
}

impl LastPosition {
    /// `has_reported_before` says that an earlier run may have ended on an old report.
    pub fn new(server_orders_by_time: bool, has_reported_before: bool) -> Self {
        let may_be_old = has_reported_before && !server_orders_by_time;
        let mut waits = Backoff::new(FIRST_WAIT, LONGEST_WAIT);
        Self {
            state: if may_be_old { State::MayBeOld } else { State::Current },
            server_orders_by_time,
            fix_time: None,
            set_back_at: Duration::ZERO,
            latest_sent: Timestamp::MIN,
            last_ended_at: Duration::ZERO,
            strays_until: Duration::ZERO,
            wait: waits.next_wait(),
            waits,
        }
    }

    pub fn has_fix(&self) -> bool {
        self.fix_time.is_some()
    }

    /// Whether a late alert is the last position that the server has heard.
    pub fn is_old(&self) -> bool {
        self.state == State::Old
    }

    pub fn needs_mending(&self) -> bool {
        self.state != State::Current && self.has_fix()
    }

    /// When to send the current position because the last may be old. `is_quiet` says that nothing
    /// is on its way, or about to go, that could arrive after it.
    pub fn repeat_at(&self, is_quiet: bool) -> Option<Duration> {
        match self.state {
            State::MayBeOld if !self.has_fix() => None,
            State::MayBeOld if self.server_orders_by_time => Some(Duration::ZERO),
            State::MayBeOld => is_quiet.then(|| self.last_ended_at + self.wait),
            State::Current | State::Old | State::Mending(_) => None,
        }
    }

    pub fn note_fix(&mut self, now: Duration, time: Timestamp) {
        if self.fix_time.replace(time) > Some(time) {
            self.set_back_at = now;
        }
    }

    /// The time of a report from before such a step may have come round again, and proves nothing.
    pub fn of_live_report(&self, made_at: Duration, time: Timestamp) -> Position {
        if made_at < self.set_back_at { Position::Stored(time) } else { Position::Live(time) }
    }

    /// Makes the wait for the next repeat longer.
    pub fn note_repeat(&mut self) {
        self.wait = self.waits.next_wait();
    }

    /// `is_alone` says that no other message is in flight.
    pub fn note_sent(&mut self, now: Duration, id: MessageId, position: Position, is_alone: bool) {
        let (time, is_current) = match position {
            Position::Current => (self.fix_time.unwrap_or(Timestamp::MIN), self.has_fix()),
            _ if self.server_orders_by_time => return,
            Position::Live(time) => (time, self.latest_sent <= time && Some(time) <= self.fix_time),
            Position::Stored(time) => (time, false),
        };
        self.latest_sent = if is_current { time } else { self.latest_sent.max(time) };
        let arrives_last = self.server_orders_by_time || (is_alone && now >= self.strays_until);
        self.state = match self.state {
            State::Old if !matches!(position, Position::Current) => State::Old,
            State::Current if self.server_orders_by_time => State::Current,
            _ if !(is_current && arrives_last) => State::MayBeOld,
            State::Current => State::Current,
            State::Old | State::MayBeOld | State::Mending(_) => State::Mending(id),
        };
    }

    pub fn note_ended(&mut self, now: Duration, id: MessageId, verdict: &Verdict) {
        self.last_ended_at = now;
        if self.state == State::Mending(id) && *verdict == Verdict::Accepted {
            self.waits.reset();
            (self.state, self.wait) = (State::Current, self.waits.next_wait());
        } else if self.state == State::Mending(id) {
            self.state = State::MayBeOld;
        }
    }

    /// A repeated alert may have come after the position of a return, however young it is.
    pub fn note_alert_acknowledged_alone(&mut self, is_late: bool, is_repeated: bool) {
        if is_late || (is_repeated && !self.server_orders_by_time) {
            self.state = State::Old;
        }
    }

    /// A page has the current position beside its alerts, unless the receiver has yet to give one.
    pub fn note_alert_acknowledged_in_page(&mut self) {
        if !self.has_fix() {
            self.doubt();
        }
    }

    pub fn note_stray(&mut self, until: Duration) {
        self.strays_until = self.strays_until.max(until);
        self.doubt();
    }

    fn doubt(&mut self) {
        if !self.is_old() {
            self.state = State::MayBeOld;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::input::nmea::NOT_BEFORE;

    fn at(second: u64) -> Timestamp {
        NOT_BEFORE + Duration::from_secs(second)
    }

    /// Whether the server may be left with an old position, once it has taken each in turn. The
    /// latest fix is of second 30.
    fn ends_on_old(positions: [Position; 2]) -> bool {
        let mut last = LastPosition::new(false, false);
        last.note_fix(Duration::ZERO, at(30));
        for position in positions {
            last.note_sent(Duration::ZERO, MessageId::default(), position, true);
            last.note_ended(Duration::ZERO, MessageId::default(), &Verdict::Accepted);
        }
        last.needs_mending()
    }

    #[test]
    fn a_live_report_is_current_only_between_the_last_one_sent_and_the_latest_fix() {
        assert!(!ends_on_old([Position::Stored(at(28)), Position::Live(at(29))]));
        assert!(ends_on_old([Position::Stored(at(28)), Position::Live(at(27))]));
        assert!(ends_on_old([Position::Current, Position::Live(at(31))]));
        assert!(!ends_on_old([Position::Stored(at(40)), Position::Current]));
    }

    #[test]
    fn a_report_from_before_the_time_stepped_back_is_old_though_its_time_has_come_again() {
        let (mut last, s) = (LastPosition::new(false, false), Duration::from_secs);
        for (now, time) in [(0, 30), (9, 39), (10, 29), (11, 30)] {
            last.note_fix(s(now), at(time));
        }
        assert!(ends_on_old([Position::Current, last.of_live_report(s(0), at(30))]));
        assert!(!ends_on_old([Position::Current, last.of_live_report(s(11), at(30))]));
    }

    #[test]
    fn a_repeated_alert_is_old_only_to_a_server_that_does_not_order_by_time() {
        for orders_by_time in [false, true] {
            let mut last = LastPosition::new(orders_by_time, false);
            last.note_alert_acknowledged_alone(false, true);
            assert_eq!(last.is_old(), !orders_by_time);
        }
    }
}

//! Sees to it that the last report to reach the server has the current position.
//!
//! Servers take any report for the current position, whatever its timestamp. An old one may arrive
//! last if it is a late alert or a replayed report, if another overtook it or went first, or if it
//! went unanswered and a proxy is still retransmitting it. All of that is mended by one current position
//! that travels alone, and is acknowledged.

use std::time::Duration;

use super::transaction::LONGEST_TRANSACTION;
use crate::model::{Timestamp, Verdict};
use crate::support::backoff::Backoff;

/// The wait gives the next live report the chance to do the job.
const FIRST_WAIT: Duration = Duration::from_secs(1);
const LONGEST_WAIT: Duration = Duration::from_secs(8);

/// The position in a report.
pub(super) enum Content {
    Current,
    /// It may have waited for its turn, while a later position went or the receiver's time was set
    /// back. `fix_time` is that of the latest fix.
    Live {
        fix_time: Timestamp,
    },
    /// A stored one, or none.
    Old,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    Current,
    MayBeOld,
    /// It may be old, and the one report in flight will mend that.
    Mending,
}

pub(super) struct LastPosition {
    state: State,
    /// The time of the latest position that has been sent.
    latest: Timestamp,
    in_flight: usize,
    last_ended_at: Duration,
    /// Until then, a copy of a report that got no answer may still reach the server.
    strays_until: Duration,
    waits: Backoff,
    wait: Duration,
}

impl LastPosition {
    /// An earlier run may have ended on an old report.
    pub fn new(may_be_old: bool) -> Self {
        let mut waits = Backoff::new(FIRST_WAIT, LONGEST_WAIT);
        Self {
            state: if may_be_old { State::MayBeOld } else { State::Current },
            latest: Timestamp::MIN,
            in_flight: 0,
            last_ended_at: Duration::ZERO,
            strays_until: Duration::ZERO,
            wait: waits.next_wait(),
            waits,
        }
    }

    pub fn may_be_old(&self) -> bool {
        self.state != State::Current
    }

    pub fn has_reports_in_flight(&self) -> bool {
        self.in_flight > 0
    }

    /// When to send the current position for no other reason.
    pub fn due_at(&self) -> Option<Duration> {
        (self.may_be_old() && self.in_flight == 0).then(|| self.last_ended_at + self.wait)
    }

    /// Takes note that it is being sent, so that the next wait is longer.
    pub fn note_repeat(&mut self) {
        self.wait = self.waits.next_wait();
    }

    /// `time` is the report's time of measurement.
    pub fn note_sent(&mut self, now: Duration, time: Timestamp, content: Content) {
        let is_current = match content {
            Content::Current => true,
            Content::Live { fix_time } => (self.latest..=fix_time).contains(&time),
            Content::Old => false,
        };
        self.latest = if is_current { time } else { self.latest.max(time) };
        let is_sure = is_current && self.in_flight == 0 && now >= self.strays_until;
        self.state = match self.state {
            _ if !is_sure => State::MayBeOld,
            State::Current => State::Current,
            State::MayBeOld | State::Mending => State::Mending,
        };
        self.in_flight += 1;
    }

    /// `sent_at` is when the report last left, if it ever did.
    pub fn note_ended(&mut self, now: Duration, sent_at: Option<Duration>, verdict: &Verdict) {
        (self.in_flight, self.last_ended_at) = (self.in_flight - 1, now);
        if let Some(sent_at) = sent_at.filter(|_| !verdict.is_answer()) {
            self.strays_until = self.strays_until.max(sent_at + LONGEST_TRANSACTION);
            self.state = State::MayBeOld;
        } else if self.state == State::Mending && *verdict == Verdict::Accepted {
            *self = Self { latest: self.latest, ..Self::new(false) };
        } else if self.state == State::Mending {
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

    /// Whether the server may be left with an old position, once it has taken each in turn.
    fn ends_on_old(reports: [(u64, Content); 2]) -> bool {
        let mut last = LastPosition::new(false);
        for (second, content) in reports {
            last.note_sent(Duration::ZERO, at(second), content);
            last.note_ended(Duration::ZERO, Some(Duration::ZERO), &Verdict::Accepted);
        }
        last.may_be_old()
    }

    #[test]
    fn a_live_report_is_current_only_between_the_last_one_sent_and_the_latest_fix() {
        let live = |second| (second, Content::Live { fix_time: at(30) });
        assert!(!ends_on_old([(28, Content::Old), live(29)]));
        assert!(ends_on_old([(28, Content::Old), live(27)]));
        assert!(ends_on_old([(30, Content::Current), live(31)]));
        assert!(!ends_on_old([(40, Content::Old), (30, Content::Current)]));
    }
}

//! One alert, or one part of it, that awaits its acknowledgement: how far it has come, and when it is due.

use std::time::Duration;

use super::Try;
use crate::agent::delivery::tries::{Begun, FIRST_RETRY, RETRY_INTERVAL};
use crate::model::Recorded;
use crate::support::backoff::Backoff;

/// What became of an alert's latest try.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum LastTry {
    /// There has been none since the agent started, or since the network came back.
    None,
    /// The first is on its way, perhaps with hedges beside it.
    First,
    Unanswered,
    RefusedAlone,
    /// Refused in a page, or asked to wait.
    NeedsToGoAlone,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Part {
    /// An alert that needs no alarm of its own.
    Whole,
    Alarm(Progress),
    /// The report of an alert that has an alarm.
    Report,
}

/// How far an alarm has come.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Progress {
    Unanswered,
    /// The server answers other messages, so a report goes beside the next try.
    Ignored,
    /// Reports may go until the next try.
    Yielding,
    /// Acknowledged, but a stray cancel may undo that, so it will go again.
    Raised,
}

pub(super) struct Alert {
    pub recorded: Recorded,
    pub part: Part,
    /// Until then the alert still says where the device is. Nothing else decides that it is late.
    pub fresh_until: Duration,
    pub due_at: Duration,
    /// The end of a pause that the server asked for.
    pub not_before: Duration,
    pub backoff: Backoff,
    pub last_try: LastTry,
    /// The number of the latest try, so that the verdict on an earlier one changes no timer.
    pub try_number: u64,
    pub tried_at: Duration,
    /// Whether it has been sent alone when it was late. That copy may arrive, whichever is acknowledged.
    pub has_late_copy: bool,
}

impl Alert {
    pub fn new(recorded: Recorded, part: Part, fresh_until: Duration, due_at: Duration) -> Self {
        Self {
            recorded,
            part,
            fresh_until,
            due_at,
            not_before: Duration::ZERO,
            backoff: Backoff::new(FIRST_RETRY, RETRY_INTERVAL),
            last_try: LastTry::None,
            try_number: 0,
            tried_at: Duration::ZERO,
            has_late_copy: false,
        }
    }

    pub fn is_alarm(&self) -> bool {
        matches!(self.part, Part::Alarm(_))
    }

    pub fn is_raised_alarm(&self) -> bool {
        self.part == Part::Alarm(Progress::Raised)
    }

    pub fn is_waiting_alarm(&self) -> bool {
        self.is_alarm() && !self.is_raised_alarm()
    }

    pub fn is_in(&self, sent: &Try) -> bool {
        self.is_alarm() == sent.is_alarm && sent.alerts.iter().any(|it| it.id == self.recorded.id)
    }

    pub fn is_fresh(&self, now: Duration) -> bool {
        now < self.fresh_until
    }

    /// The first try of a new alert waits for no room.
    pub fn starts_at(&self, room_at: Duration, hedge_at: Option<Duration>) -> Duration {
        let is_new = self.try_number == 0 && self.is_fresh(self.due_at);
        let due_at = hedge_at.map_or(self.due_at, |at| at.min(self.due_at));
        due_at.max(self.not_before).max(if is_new { Duration::ZERO } else { room_at })
    }

    pub fn begin_try(&mut self, now: Duration, begun: &Begun) {
        self.part = match self.part {
            Part::Alarm(Progress::Ignored) => Part::Alarm(Progress::Yielding),
            Part::Alarm(Progress::Yielding) => Part::Alarm(Progress::Unanswered),
            part => part,
        };
        self.last_try = match self.last_try {
            LastTry::None => LastTry::First,
            LastTry::First if begun.is_hedge => LastTry::First,
            _ => LastTry::Unanswered,
        };
        (self.try_number, self.tried_at, self.due_at) = (begun.number, now, begun.next_at);
    }
}

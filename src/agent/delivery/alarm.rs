//! The alarm at a server that raises one only when told to, and keeps it on until it is cancelled.
//!
//! [`Alerts`](super::alerts::Alerts) tries the message that raises the alarm. The cancel is tried here,
//! at the same pace. A copy of either that got no answer may still arrive after the other, and undo
//! it. So the later of the two is sent again until no copy of the earlier can arrive any more.

use std::time::Duration;

use tracing::info;

use super::link::Timing;
use super::tries::{FIRST_RETRY, Hedging, MAX_RETRY_AFTER, RETRY_INTERVAL, Routing, Tries};
use crate::agent::job::{Health, JobName, wait_after_refusals};
use crate::agent::settings::Capabilities;
use crate::agent::spool::Spool;
use crate::model::Verdict;
use crate::support::backoff::Backoff;

const CANCEL: JobName =
    JobName { activity: "cancelling the alarm", problem: "the alarm has yet to be cancelled" };
/// The longest that a stray cancel can leave the alarm off.
const RAISE_AGAIN_AFTER: Duration = Duration::from_secs(8);
/// How long after a start a copy that the last run sent may still arrive.
const EARLIER_COPIES_LAST: Duration = Duration::from_secs(32);

/// The copies of one kind of message that may have an effect at the server.
#[derive(Default)]
struct Copies {
    in_flight: usize,
    /// The latest time at which one of the others may arrive, or may have arrived.
    last_arrival: Duration,
}

impl Copies {
    /// From when a message is sure to arrive after all of these.
    fn over_at(&self) -> Option<Duration> {
        (self.in_flight == 0).then_some(self.last_arrival)
    }

    fn end(&mut self, now: Duration, verdict: &Verdict, strays_until: Duration) {
        self.in_flight -= 1;
        // Even a message that was answered may have left a stray, if it went two ways.
        let arrived_at = if *verdict == Verdict::Accepted { now } else { Duration::ZERO };
        self.last_arrival = self.last_arrival.max(arrived_at).max(strays_until);
    }
}

/// A cancel that is owed.
struct Cancel {
    due_at: Duration,
    /// The end of a pause that the server asked for.
    not_before: Duration,
    backoff: Backoff,
    refused_since: Option<Duration>,
    /// The numbers of its first try and of its latest.
    tries: Option<(u64, u64)>,
    /// Whether it has been acknowledged, and only waits to be repeated.
    is_acknowledged: bool,
}

impl Cancel {
    fn new(due_at: Duration, is_acknowledged: bool) -> Self {
        Self {
            due_at,
            not_before: Duration::ZERO,
            backoff: Backoff::new(FIRST_RETRY, RETRY_INTERVAL),
            refused_since: None,
            tries: None,
            is_acknowledged,
        }
    }
}

/// One message with a cancel in it.
pub(super) struct CancelTry {
    number: u64,
    pub routing: Routing,
}

pub(super) struct Alarm {
    is_separate: bool,
    raises: Copies,
    cancels: Copies,
    cancel: Option<Cancel>,
    tries: Tries,
    health: Health,
    /// Until then, some message that got no answer may still reach the server.
    strays_until: Duration,
}

impl Alarm {
    pub fn new(capabilities: Capabilities) -> Self {
        Self {
            is_separate: capabilities.separate_alarm,
            raises: Copies::default(),
            cancels: Copies::default(),
            cancel: None,
            tries: Tries::new(capabilities.retransmits),
            health: Health::new(CANCEL),
            strays_until: Duration::ZERO,
        }
    }

    /// Takes up what an earlier run has left undone.
    pub fn restore(&mut self, now: Duration, spool: &Spool) {
        let kept = &spool.session().alarm;
        for (copies, may_be_on_their_way) in [
            (&mut self.raises, kept.is_on || kept.is_cancel_owed),
            (&mut self.cancels, kept.is_cancel_owed),
        ] {
            if may_be_on_their_way {
                copies.last_arrival = copies.last_arrival.max(now + EARLIER_COPIES_LAST);
            }
        }
        self.follow(now, spool);
    }

    /// Begins or drops the cancel, as the stored state now calls for.
    pub fn follow(&mut self, now: Duration, spool: &Spool) {
        let kept = &spool.session().alarm;
        if kept.is_on || !kept.is_cancel_owed || !self.is_separate {
            self.cancel = None;
            self.tries.forget();
            self.health = Health::new(CANCEL);
        } else if self.cancel.is_none() {
            self.cancel = Some(Cancel::new(now, false));
        }
    }

    pub fn has_cancel(&self) -> bool {
        self.cancel.is_some()
    }

    pub fn is_cancel_waiting(&self) -> bool {
        self.cancel.as_ref().is_some_and(|cancel| !cancel.is_acknowledged)
    }

    pub fn problem(&self) -> Option<&String> {
        self.health.problem()
    }

    pub fn note_stray(&mut self, until: Duration) {
        self.strays_until = self.strays_until.max(until);
    }

    pub fn note_raise_sent(&mut self) {
        self.raises.in_flight += 1;
    }

    pub fn note_raise_ended(&mut self, now: Duration, verdict: &Verdict) {
        self.raises.end(now, verdict, self.strays_until);
    }

    /// When to raise an alarm again that left at `sent_at` and has been acknowledged. `None` if no
    /// cancel can have come after it.
    pub fn raise_again_at(&self, sent_at: Duration) -> Option<Duration> {
        let over_at = self.cancels.over_at().unwrap_or(Duration::MAX);
        (over_at > sent_at).then(|| over_at.min(sent_at + RAISE_AGAIN_AFTER))
    }

    /// The network is back, and whatever was in flight went down with the old one.
    pub fn begin_anew(&mut self, now: Duration) {
        self.tries.forget();
        if let Some(cancel) = &mut self.cancel {
            let anew = Cancel::new(now, cancel.is_acknowledged);
            *cancel = Cancel { not_before: cancel.not_before, ..anew };
        }
    }

    /// When the cancel's next try is due, provided that no alarm waits to be raised.
    pub fn cancel_at(&self, timing: Timing) -> Option<Duration> {
        let cancel = self.cancel.as_ref()?;
        let over_at = if cancel.is_acknowledged { self.raises.over_at()? } else { Duration::ZERO };
        Some(cancel.due_at.max(cancel.not_before).max(over_at).max(self.tries.room_at(timing)))
    }

    pub fn begin_cancel(&mut self, now: Duration, timing: Timing) -> Option<CancelTry> {
        let cancel = self.cancel.as_mut()?;
        let begun = self.tries.begin(now, cancel.tries.is_some(), Hedging::IfAlone, timing);
        let first = cancel.tries.map_or(begun.number, |(first, _)| first);
        (cancel.tries, cancel.due_at) = (Some((first, begun.number)), begun.next_at);
        self.cancels.in_flight += 1;
        Some(CancelTry { number: begun.number, routing: begun.routing })
    }

    /// False once another try has got through, or a new alarm has made the cancel void.
    pub fn is_wanted(&self, sent: &CancelTry) -> bool {
        let tries = self.cancel.as_ref().and_then(|cancel| cancel.tries);
        tries.is_some_and(|(first, _)| first <= sent.number)
    }

    pub fn cancel_ended(
        &mut self,
        now: Duration,
        spool: &mut Spool,
        (sent, sent_at): (&CancelTry, Duration),
        verdict: &Verdict,
    ) {
        self.cancels.end(now, verdict, self.strays_until);
        let is_wanted = self.is_wanted(sent);
        let Some(cancel) = self.cancel.as_mut().filter(|_| is_wanted) else { return };
        self.tries.end(now, sent.number, verdict);
        if *verdict == Verdict::Accepted {
            if !cancel.is_acknowledged {
                info!("the alarm is cancelled");
            }
            *cancel = Cancel::new(now, true);
            self.tries.forget();
            self.health.succeed();
            if self.raises.over_at().is_some_and(|at| at <= sent_at) {
                spool.change_session(now, |session| session.alarm.is_cancel_owed = false);
                self.cancel = None;
            }
            return;
        }
        // Whether the link works is for reports to show.
        let _ = self.health.fail(verdict, true);
        if cancel.tries.is_some_and(|(_, latest)| latest != sent.number) {
            return;
        }
        match verdict {
            Verdict::SendAgain => cancel.due_at = now,
            // A user may lack the right to cancel, and a SIM must not pay for that every few seconds.
            Verdict::Refused(refusal) => {
                let refused_for = now - *cancel.refused_since.get_or_insert(now);
                cancel.due_at = now + wait_after_refusals(refused_for, cancel.backoff.next_wait());
                cancel.not_before =
                    now + refusal.retry_after.unwrap_or_default().min(MAX_RETRY_AFTER);
            }
            _ => cancel.due_at = cancel.due_at.min(now + cancel.backoff.next_wait()),
        }
    }
}

//! Live reports. The server should see where the device is, not where it was, so none waits for long.

use std::collections::VecDeque;
use std::time::Duration;

use tracing::warn;

use crate::agent::job::LinkEvidence;
use crate::agent::spool::Spool;
use crate::model::{Recorded, Refusal, ReplyTo, ReportId, Verdict};

/// After this a report is sent, or becomes history.
pub(super) const MAX_WAIT: Duration = Duration::from_secs(2);
/// A source that runs far faster than real time must not fill the memory.
const MAX_WAITING: usize = 5000;
/// A server that rejects this many in a row does not object to one report.
const MAX_REJECTED_IN_A_ROW: u32 = 3;
const WARNING_INTERVAL: Duration = Duration::from_secs(60);

struct Waiting {
    id: ReportId,
    reply_to: Option<Box<ReplyTo>>,
    /// Whether a requester waits for this very report.
    is_awaited: bool,
    since: Duration,
}

pub(super) struct SentReport {
    pub recorded: Recorded,
    pub reply_to: Option<ReplyTo>,
    is_awaited: bool,
    pub since: Duration,
}

/// How much room the link has for another live report.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Room {
    Free,
    /// One is in flight. The next may overtake it, but only after waiting in vain.
    Overtaking,
    Full,
}

#[derive(Default)]
pub(super) struct Live {
    waiting: VecDeque<Waiting>,
    delivered: u64,
    rejected_in_a_row: u32,
    problem: Option<String>,
    /// Whether a report has become history while the agent stayed on network.
    has_made_history: bool,
    warned_at: Option<Duration>,
}

impl Live {
    pub fn push(
        &mut self,
        now: Duration,
        id: ReportId,
        reply_to: Option<ReplyTo>,
        is_awaited: bool,
    ) {
        let reply_to = reply_to.map(Box::new);
        self.waiting.push_back(Waiting { id, reply_to, is_awaited, since: now });
    }

    pub fn clear(&mut self) {
        self.waiting.clear();
        (self.problem, self.has_made_history) = (None, false);
    }

    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    pub fn delivered(&self) -> u64 {
        self.delivered
    }

    pub fn problem(&self) -> Option<&String> {
        self.problem.as_ref()
    }

    /// Whether there is history to announce, since this was last asked.
    pub fn take_new_history(&mut self) -> bool {
        std::mem::take(&mut self.has_made_history)
    }

    /// When [`poll`](Self::poll) next has something to do.
    pub fn deadline(&self, room: Room) -> Option<Duration> {
        let oldest = self.waiting.front()?;
        let is_due = room == Room::Free || self.waiting.len() > MAX_WAITING;
        let can_only_wait = oldest.is_awaited && room == Room::Full;
        if is_due {
            Some(Duration::ZERO)
        } else {
            (!can_only_wait).then(|| oldest.since + MAX_WAIT)
        }
    }

    /// Reports go in order. Once the oldest has waited too long, only the newest is still live,
    /// and any that a requester waits for.
    pub fn poll(&mut self, now: Duration, spool: &mut Spool, room: Room) -> Option<SentReport> {
        let is_overdue = |waiting: &Waiting| now >= waiting.since + MAX_WAIT;
        let is_full = self.waiting.len() > MAX_WAITING;
        let is_behind = is_full || self.waiting.front().is_some_and(is_overdue);
        let next = if is_behind
            && !is_full
            && let Some(before) = self.waiting.iter().position(|waiting| waiting.is_awaited)
        {
            self.shed(now, spool, before);
            self.waiting.pop_front_if(|_| room != Room::Full)
        } else if is_behind {
            let newest = self.waiting.pop_back_if(|_| room != Room::Full);
            let can_wait = newest.is_none() && !self.waiting.back().is_some_and(is_overdue);
            self.shed(now, spool, self.waiting.len() - usize::from(can_wait));
            newest
        } else {
            self.waiting.pop_front_if(|_| room == Room::Free)
        };
        let Waiting { id, reply_to, is_awaited, since } = next?;
        let recorded = spool.live(id)?.clone();
        Some(SentReport {
            recorded,
            reply_to: reply_to.map(|reply_to| *reply_to),
            is_awaited,
            since,
        })
    }

    pub fn acknowledged(&mut self, now: Duration, spool: &mut Spool, sent: SentReport) {
        self.delivered += 1;
        (self.rejected_in_a_row, self.problem) = (0, None);
        spool.acknowledge(now, vec![sent.recorded]);
    }

    /// `is_link_proven` says that the server has answered a message sent after this one.
    pub fn failed(
        &mut self,
        now: Duration,
        spool: &mut Spool,
        SentReport { recorded, reply_to, is_awaited, since }: SentReport,
        verdict: &Verdict,
        is_link_proven: bool,
    ) -> LinkEvidence {
        let Some(cause) = verdict.cause() else {
            let reply_to = reply_to.map(Box::new);
            self.waiting.push_front(Waiting { id: recorded.id, reply_to, is_awaited, since });
            return LinkEvidence::Works;
        };
        let is_about_this_report = match verdict {
            Verdict::Refused(Refusal { kind, .. }) if kind.is_about_content() => {
                self.rejected_in_a_row += 1;
                self.rejected_in_a_row < MAX_REJECTED_IN_A_ROW
            }
            Verdict::Refused(_) => false,
            _ => is_link_proven,
        };
        if !is_about_this_report {
            return LinkEvidence::lost("sending a report", verdict);
        }
        let problem = format!("sending a report failed, so it is history now: {cause}");
        warn!("{problem}");
        (self.problem, self.has_made_history) = (Some(problem), true);
        spool.make_history(now, recorded.id);
        LinkEvidence::Works
    }

    fn shed(&mut self, now: Duration, spool: &mut Spool, oldest: usize) {
        if oldest == 0 {
            return;
        }
        self.waiting.drain(..oldest).for_each(|waiting| spool.make_history(now, waiting.id));
        self.has_made_history = true;
        if self.warned_at.is_none_or(|at| now >= at + WARNING_INTERVAL) {
            warn!("the link cannot keep up: reports that wait for 2 s become history");
            self.warned_at = Some(now);
        }
    }
}

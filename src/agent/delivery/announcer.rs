//! The status of the stored reports, and the current location that stands in for it or checks the link.

use std::time::Duration;

use crate::agent::job::{Job, JobName, LinkEvidence};
use crate::agent::spool::Spool;
use crate::model::Verdict;

pub(super) const STATUS: JobName =
    JobName { activity: "sending the status", problem: "the status cannot be sent" };
/// A receiver that is running gives a fix within this.
const FIRST_FIX_WAIT: Duration = Duration::from_millis(1500);

pub(super) struct Announcer {
    /// Due while the server does not know of all stored reports.
    status: Job,
    /// The refusal of a status on return. The status was at fault only if the location alone passes.
    refused_on_return: Option<Verdict>,
    /// How many reports had been made when a request overtook the acknowledgement of the status.
    requested_early_at: Option<u64>,
    /// Whether the current location has to go alone, to show whether the link works.
    is_link_check_due: bool,
    /// The status after a start should say where the device is, so it waits until then for a fix.
    first_fix_awaited_until: Duration,
}

impl Announcer {
    pub fn new(now: Duration, retry_max: Duration) -> Self {
        Self {
            status: Job::new(STATUS, retry_max),
            refused_on_return: None,
            requested_early_at: None,
            is_link_check_due: false,
            first_fix_awaited_until: now + FIRST_FIX_WAIT,
        }
    }

    pub fn problem(&self) -> Option<&String> {
        self.status.problem()
    }

    pub fn status_at(&self) -> Option<Duration> {
        self.status.due_at()
    }

    pub fn is_link_check_due(&self) -> bool {
        self.is_link_check_due
    }

    pub fn first_fix_awaited_until(&self) -> Duration {
        self.first_fix_awaited_until
    }

    /// Whether a try to return to the network must do without the status.
    pub fn returns_without_status(&self, now: Duration) -> bool {
        self.refused_on_return.is_some() || self.status.is_paused(now)
    }

    /// A late alert has arrived, so the server is waiting for the rest of the return.
    pub fn stop_awaiting_first_fix(&mut self) {
        self.first_fix_awaited_until = Duration::ZERO;
    }

    /// `made` is how many reports have been made, if the agent is still off network.
    pub fn note_history_request(&mut self, made: Option<u64>) {
        self.requested_early_at = made;
    }

    pub fn schedule_status(&mut self, at: Duration) {
        self.status.schedule(at);
    }

    pub fn end_pause(&mut self) {
        self.status.end_pause();
    }

    pub fn drop_status(&mut self) {
        self.status.unschedule();
        self.status.clear_problem();
    }

    pub fn set_link_check_due(&mut self, is_due: bool) {
        self.is_link_check_due = is_due;
    }

    pub fn status_sent(&mut self) {
        self.status.unschedule();
    }

    /// `stored` is how many reports the status named.
    pub fn status_acknowledged(&mut self, now: Duration, spool: &Spool, stored: u64) {
        self.status.succeed();
        // Reports stored while the status was on its way are left behind by a server that heard of
        // none, or that has asked already.
        let has_asked_too_soon =
            self.requested_early_at.take().is_some_and(|made| made < spool.created());
        if (stored == 0 || has_asked_too_soon) && spool.counts().offered > 0 {
            self.status.schedule(now);
        }
    }

    pub fn status_failed(
        &mut self,
        now: Duration,
        verdict: &Verdict,
        is_link_proven: bool,
    ) -> LinkEvidence {
        self.status.schedule(now);
        self.status.fail(now, verdict, is_link_proven)
    }

    pub fn status_refused_on_return(&mut self, verdict: &Verdict) {
        self.refused_on_return = Some(verdict.clone());
    }

    /// The location alone has brought the agent on network, so the status is still to be sent.
    pub fn returned_without_status(&mut self, now: Duration) {
        self.status.schedule(now);
        if let Some(refusal) = self.refused_on_return.take() {
            self.status.note_refusal(now, &refusal);
        }
    }

    /// The next try to return begins with the status again.
    pub fn link_lost(&mut self) {
        self.refused_on_return = None;
        self.status.unschedule();
    }
}

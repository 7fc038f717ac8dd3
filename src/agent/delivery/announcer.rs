//! The messages that say where the device is now: the status, and the current location alone.

use std::time::Duration;

use crate::agent::job::{Job, JobName, LinkEvidence};
use crate::agent::spool::Spool;
use crate::model::Verdict;

pub(super) const STATUS: JobName =
    JobName { activity: "sending the status", problem: "the status cannot be sent" };
/// A receiver that is running gives a fix within this.
const FIRST_FIX_WAIT: Duration = Duration::from_millis(1500);

#[derive(Debug, Clone, Copy, PartialEq)]
enum FirstFix {
    /// The status after a start should say where the device is, so it waits a moment for the receiver.
    Awaited {
        until: Duration,
    },
    /// A late alert has gone out without a current position, which must follow when there is one.
    Owed,
    Seen,
}

/// Whether the current location has to be sent alone. A later variant is more pressing.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Location {
    NotDue,
    Due,
    /// A late alert is the last position that the server has heard.
    DueAfterAlert,
}

pub(super) struct Announcer {
    /// Due while the server does not know of all stored reports.
    status: Job,
    /// The refusal of a status on return. Only if the location alone then passes was it the status's fault.
    refused_on_return: Option<Verdict>,
    /// How many reports had been made when a request overtook the acknowledgement of the status.
    requested_early_at: Option<u64>,
    location: Location,
    first_fix: FirstFix,
}

impl Announcer {
    pub fn new(now: Duration, retry_max: Duration) -> Self {
        Self {
            status: Job::new(STATUS, retry_max),
            refused_on_return: None,
            requested_early_at: None,
            location: Location::NotDue,
            first_fix: FirstFix::Awaited { until: now + FIRST_FIX_WAIT },
        }
    }

    pub fn problem(&self) -> Option<&String> {
        self.status.problem()
    }

    pub fn status_at(&self) -> Option<Duration> {
        self.status.due_at()
    }

    pub fn is_location_due(&self) -> bool {
        self.location != Location::NotDue
    }

    pub fn follows_alert(&self) -> bool {
        self.location == Location::DueAfterAlert
    }

    pub fn first_fix_awaited_until(&self) -> Duration {
        if let FirstFix::Awaited { until } = self.first_fix { until } else { Duration::ZERO }
    }

    /// Whether a try to return to the network must do without the status.
    pub fn returns_without_status(&self, now: Duration) -> bool {
        self.refused_on_return.is_some() || self.status.is_paused(now)
    }

    pub fn note_fix(&mut self) {
        if self.first_fix == FirstFix::Owed {
            self.set_location_due(true);
        }
        self.first_fix = FirstFix::Seen;
    }

    /// `has_location` says that the current location went with it.
    pub fn note_late_alert(&mut self, has_location: bool) {
        if !has_location {
            self.location = Location::DueAfterAlert;
        }
        if self.first_fix != FirstFix::Seen {
            self.first_fix = FirstFix::Owed;
        }
    }

    /// `made` is how many reports have been made, if the agent is still off network.
    pub fn note_history_request(&mut self, made: Option<u64>) {
        self.requested_early_at = made;
    }

    pub fn schedule_status(&mut self, at: Duration) {
        self.status.schedule(at);
    }

    pub fn drop_status(&mut self) {
        self.status.unschedule();
        self.status.clear_problem();
    }

    pub fn set_location_due(&mut self, is_due: bool) {
        self.location = if is_due { self.location.max(Location::Due) } else { Location::NotDue };
    }

    pub fn status_sent(&mut self) {
        self.status.unschedule();
    }

    /// `stored` is how many reports it named.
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

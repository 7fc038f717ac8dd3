//! A kind of message that the server may refuse while it takes live reports. Such a job is retried
//! alone, with a backoff of its own, and is listed as a problem until it gets through.

use std::time::Duration;

use tracing::{info, warn};

use crate::model::Verdict;
use crate::support::backoff::Backoff;

pub(super) const FIRST_RETRY: Duration = Duration::from_secs(1);
const LONGEST_WAIT_AFTER_REFUSALS: Duration = Duration::from_secs(300);

/// How the log and the status speak of a job.
#[derive(Debug, Clone, Copy)]
pub(crate) struct JobName {
    /// As in "sending history".
    pub activity: &'static str,
    /// As in "history cannot be sent".
    pub problem: &'static str,
}

pub(crate) struct Job {
    health: Health,
    due_at: Option<Duration>,
    backoff: Backoff,
    backs_off_until: Duration,
    refused_since: Option<Duration>,
    /// The end of a pause that the server asked for.
    not_before: Duration,
}

/// Whether a kind of message gets through, and if not, why.
pub(super) struct Health {
    name: JobName,
    /// Whether a try has gone unanswered since the last success.
    was_unanswered: bool,
    problem: Option<String>,
}

/// What a message's failure says about the link.
#[derive(Debug, PartialEq)]
#[must_use]
pub(crate) enum LinkEvidence {
    /// The server answers.
    Works,
    /// The server may be hanging up on just this job, or ignoring it as it has before. Another message will tell.
    Unclear,
    Lost(Failure),
}

/// Why the agent goes off network.
#[derive(Debug, PartialEq)]
pub(crate) struct Failure {
    pub reason: String,
    /// Whether the server has answered.
    pub is_refusal: bool,
    pub retry_after: Option<Duration>,
}

impl Failure {
    pub fn silent(reason: String) -> Self {
        Self { reason, is_refusal: false, retry_after: None }
    }
}

/// The wait before the next try, once the server has refused them for this long. A refused try costs
/// up to 10 kB with its handshake, and a SIM must not pay for one every `retry-max` for a month.
pub(super) fn wait_after_refusals(refused_for: Duration, usual: Duration) -> Duration {
    (refused_for / 20).min(LONGEST_WAIT_AFTER_REFUSALS).max(usual)
}

impl LinkEvidence {
    pub fn lost(activity: &str, verdict: &Verdict) -> Self {
        let reason = format!("{activity} failed: {}", verdict.cause().unwrap_or_default());
        Self::Lost(Failure {
            reason,
            is_refusal: verdict.is_answer(),
            retry_after: verdict.retry_after(),
        })
    }
}

impl Job {
    pub fn new(name: JobName, retry_max: Duration) -> Self {
        Self {
            health: Health::new(name),
            due_at: None,
            backoff: Backoff::new(FIRST_RETRY, retry_max),
            backs_off_until: Duration::ZERO,
            refused_since: None,
            not_before: Duration::ZERO,
        }
    }

    pub fn activity(&self) -> &'static str {
        self.health.name.activity
    }

    pub fn due_at(&self) -> Option<Duration> {
        self.due_at.map(|at| at.max(self.free_at()))
    }

    /// When the waits after failures are over.
    pub fn free_at(&self) -> Duration {
        self.backs_off_until.max(self.not_before)
    }

    /// Whether the server has asked for a pause that is not over.
    pub fn is_paused(&self, now: Duration) -> bool {
        now < self.not_before
    }

    pub fn problem(&self) -> Option<&String> {
        self.health.problem()
    }

    /// Makes the job due at `at`, unless it is due earlier.
    pub fn schedule(&mut self, at: Duration) {
        self.due_at = Some(self.due_at.map_or(at, |due| due.min(at)));
    }

    pub fn unschedule(&mut self) {
        self.due_at = None;
    }

    /// Ends the backoff, though not a pause that the server asked for.
    pub fn reset_backoff(&mut self) {
        self.backoff.reset();
        (self.backs_off_until, self.refused_since) = (Duration::ZERO, None);
    }

    /// The server has acknowledged an alert, so it is no longer too busy.
    pub fn end_pause(&mut self) {
        self.not_before = Duration::ZERO;
    }

    /// For an alert that cannot get through without this job: ends a pause too.
    pub fn hurry(&mut self, now: Duration) {
        (self.backs_off_until, self.not_before) = (Duration::ZERO, Duration::ZERO);
        self.schedule(now);
    }

    pub fn back_off(&mut self, now: Duration) {
        self.backs_off_until = now + self.backoff.next_wait();
    }

    pub fn succeed(&mut self) {
        self.reset_backoff();
        self.health.succeed();
    }

    /// `is_link_proven` says that the server has answered a message sent after this one.
    pub fn fail(&mut self, now: Duration, verdict: &Verdict, is_link_proven: bool) -> LinkEvidence {
        let evidence = self.health.fail(verdict, is_link_proven);
        if *verdict != Verdict::SendAgain && !matches!(evidence, LinkEvidence::Lost(_)) {
            self.wait_after(now, verdict);
        }
        evidence
    }

    pub fn note_refusal(&mut self, now: Duration, verdict: &Verdict) {
        self.wait_after(now, verdict);
        self.health.note_refusal(verdict);
    }

    pub fn set_problem(&mut self, cause: &str) {
        self.health.set_problem(cause);
    }

    /// For when the job is no longer needed.
    pub fn clear_problem(&mut self) {
        self.health.problem = None;
    }

    /// Waits as long as the server asks, or else a little longer each time.
    fn wait_after(&mut self, now: Duration, verdict: &Verdict) {
        self.refused_since = verdict.is_answer().then(|| self.refused_since.unwrap_or(now));
        let refused_for = now - self.refused_since.unwrap_or(now);
        match verdict.retry_after() {
            Some(wait) => self.not_before = now + wait,
            None => {
                self.backs_off_until =
                    now + wait_after_refusals(refused_for, self.backoff.next_wait())
            }
        }
    }
}

impl Health {
    pub fn new(name: JobName) -> Self {
        Self { name, was_unanswered: false, problem: None }
    }

    pub fn problem(&self) -> Option<&String> {
        self.problem.as_ref()
    }

    pub fn succeed(&mut self) {
        self.was_unanswered = false;
        if self.problem.take().is_some() {
            info!("{} works again", self.name.activity);
        }
    }

    /// `is_link_proven` says that the server has answered a message sent after this one.
    pub fn fail(&mut self, verdict: &Verdict, is_link_proven: bool) -> LinkEvidence {
        if *verdict == Verdict::SendAgain {
            return LinkEvidence::Works;
        }
        let is_link_proven = is_link_proven || verdict.is_answer();
        let is_silence = !is_link_proven && *verdict != Verdict::Disconnected;
        if is_silence && !std::mem::replace(&mut self.was_unanswered, true) {
            return LinkEvidence::lost(self.name.activity, verdict);
        }
        self.note_refusal(verdict);
        if is_link_proven { LinkEvidence::Works } else { LinkEvidence::Unclear }
    }

    fn note_refusal(&mut self, verdict: &Verdict) {
        match verdict {
            Verdict::Refused(refusal) => self.set_problem(&refusal.answer),
            _ => self.set_problem(&verdict.cause().unwrap_or_default()),
        }
    }

    /// Logs the problem, unless it is the same as before.
    fn set_problem(&mut self, cause: &str) {
        let problem = format!("{}: {cause}", self.name.problem);
        if self.problem.as_ref() != Some(&problem) {
            warn!("{problem}");
        }
        self.problem = Some(problem);
    }
}

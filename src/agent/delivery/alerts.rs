//! Alerts, from their event to their acknowledgement. An alert waits for no other message, and is
//! tried whatever the state of the link.
//!
//! A fresh alert goes alone, as a live report. A late one must not pass for the current position,
//! so it goes in a page of history, which has the current position beside it, or else alone and with
//! the current position straight after. A server that refuses one form may take the other.

use std::cmp::Reverse;
use std::time::Duration;

use super::link::Timing;
use super::live::MAX_WAIT;
use super::tries::{self, Begun, RETRY_INTERVAL, Routing, Tries};
use crate::agent::job::{Health, JobName, LinkEvidence};
use crate::agent::spool::Spool;
use crate::model::{Recorded, ReportId, Verdict};
use crate::support::backoff::Backoff;

const ALERT: JobName =
    JobName { activity: "sending an alert", problem: "an alert has yet to get through" };
const FIRST_RETRY: Duration = Duration::from_millis(250);
const MAX_RETRY_AFTER: Duration = Duration::from_secs(10);
/// On a return the status goes first if it can, so that the server knows the device and its backlog.
const STATUS_HEAD_START: Duration = Duration::from_millis(250);
/// Older alerts stay stored, and are taken up at the next return to the network.
const MAX_ALERTS: usize = 1000;
/// Keeps a page small enough for the slowest link.
const MAX_ALERTS_IN_PAGE: usize = 4;

/// What became of an alert's latest try.
#[derive(Debug, Clone, Copy, PartialEq)]
enum LastTry {
    /// There has been none since the agent started, or since the network came back.
    None,
    /// The first is on its way, perhaps with hedges beside it.
    First,
    Unanswered,
    RefusedAlone,
    /// Refused in a page, or asked to wait.
    NeedsToGoAlone,
}

struct Alert {
    recorded: Recorded,
    /// Until then the alert still says where the device is. Nothing else decides that it is late.
    fresh_until: Duration,
    due_at: Duration,
    /// The end of a pause that the server asked for.
    not_before: Duration,
    backoff: Backoff,
    last_try: LastTry,
    /// The number of the latest try, so that the verdict on an earlier one changes no timer.
    try_number: u64,
    tried_at: Duration,
    /// Whether it has been sent alone when it was late. That copy may arrive, whichever is acknowledged.
    has_late_copy: bool,
}

/// One message with alerts in it.
pub(super) struct Try {
    number: u64,
    /// Newest first.
    pub alerts: Vec<Recorded>,
    pub form: Form,
    pub routing: Routing,
    /// Whether another message could go just ahead of this one, without delaying or endangering it.
    pub has_room_ahead: bool,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Form {
    Fresh,
    LateAlone,
    LateInPage,
}

/// What the next try depends on.
#[derive(Debug, Clone, Copy)]
pub(super) struct Conditions {
    pub is_on_network: bool,
    pub timing: Timing,
    /// Zero if the protocol has no pages.
    pub page_reports: usize,
}

pub(super) struct Alerts {
    /// Oldest first.
    unacknowledged: Vec<Alert>,
    /// With reporting cancelled, alerts are stored and not sent.
    is_held: bool,
    tries: Tries,
    health: Health,
    delivered_alone: u64,
    delivered_in_pages: u64,
}

impl Alerts {
    /// `is_retransmitted` says that the transport itself repeats a lost message within a second.
    pub fn new(is_retransmitted: bool) -> Self {
        Self {
            unacknowledged: Vec::new(),
            is_held: false,
            tries: Tries::new(is_retransmitted),
            health: Health::new(ALERT),
            delivered_alone: 0,
            delivered_in_pages: 0,
        }
    }

    /// Whether the server has yet to acknowledge any of the alerts in this try.
    pub fn is_wanted(&self, sent: &Try) -> bool {
        sent.alerts.iter().any(|recorded| self.has(recorded.id))
    }

    /// Whether the server may have a late copy of an alert in this try, as its last position.
    pub fn may_be_late(&self, sent: &Try) -> bool {
        let is_in_it = |alert: &Alert| sent.alerts.iter().any(|it| it.id == alert.recorded.id);
        sent.form != Form::Fresh
            || self.unacknowledged.iter().any(|it| it.has_late_copy && is_in_it(it))
    }

    pub fn has_any_to_send(&self) -> bool {
        self.sendable().next().is_some()
    }

    pub fn waiting(&self) -> impl Iterator<Item = ReportId> {
        self.unacknowledged.iter().map(|alert| alert.recorded.id)
    }

    /// Whether an alert is on its way for the first time.
    pub fn has_first_try_in_flight(&self) -> bool {
        self.sendable().any(|alert| alert.last_try == LastTry::First)
    }

    /// How many have been acknowledged: alone, and in pages.
    pub fn delivered(&self) -> (u64, u64) {
        (self.delivered_alone, self.delivered_in_pages)
    }

    pub fn problem(&self) -> Option<String> {
        let held = "an alert is stored and not sent, because the server has cancelled reporting";
        let problem = if self.is_held { Some(held.into()) } else { self.health.problem().cloned() };
        problem.filter(|_| !self.unacknowledged.is_empty())
    }

    pub fn raise(&mut self, now: Duration, spool: &mut Spool, recorded: Recorded) {
        self.unacknowledged.push(Alert::new(recorded, now + MAX_WAIT, now));
        if self.unacknowledged.len() > MAX_ALERTS {
            spool.make_history(now, self.unacknowledged.remove(0).recorded.id);
        }
    }

    /// Takes up the stored alerts that are not being tried.
    pub fn restore(&mut self, now: Duration, spool: &mut Spool) {
        for recorded in spool.stored_alerts(now, MAX_ALERTS) {
            if self.unacknowledged.len() < MAX_ALERTS && !self.has(recorded.id) {
                let alert = Alert::new(recorded, Duration::ZERO, now + STATUS_HEAD_START);
                self.unacknowledged.insert(0, alert);
            }
        }
    }

    pub fn set_held(&mut self, now: Duration, spool: &mut Spool, is_held: bool) {
        self.is_held = is_held;
        for alert in self.unacknowledged.iter().filter(|_| is_held) {
            spool.make_history(now, alert.recorded.id);
        }
    }

    /// The network is back, and whatever was in flight went down with the old one.
    pub fn begin_anew(&mut self, now: Duration) {
        self.tries.forget();
        for alert in &mut self.unacknowledged {
            // News that keeps coming must not keep putting the first try off.
            let is_waiting = alert.try_number == 0 && alert.due_at > now;
            let due_at = if is_waiting { alert.due_at } else { now + STATUS_HEAD_START };
            let anew = Alert::new(alert.recorded.clone(), Duration::ZERO, due_at);
            *alert = Alert { not_before: alert.not_before, ..anew };
        }
    }

    pub fn end_head_start(&mut self, now: Duration) {
        for alert in self.unacknowledged.iter_mut().filter(|alert| alert.try_number == 0) {
            alert.due_at = now;
        }
    }

    /// Holds stored reports back until each waiting alert has had one try.
    pub fn put_first(&mut self, now: Duration) {
        for alert in &mut self.unacknowledged {
            if self.tries.is_in_flight(alert.try_number) {
                alert.last_try = LastTry::First;
            } else {
                (alert.last_try, alert.due_at) = (LastTry::None, alert.due_at.min(now));
            }
        }
    }

    /// Stops trying the alerts that the server has acknowledged.
    pub fn forget(&mut self, reports: &[Recorded]) {
        for recorded in reports.iter().filter(|recorded| recorded.report.is_alert()) {
            self.unacknowledged.retain(|alert| alert.recorded.id != recorded.id);
            self.health.succeed();
        }
        if self.unacknowledged.is_empty() {
            self.tries.forget();
        }
    }

    pub fn deadline(&self, conditions: Conditions) -> Option<Duration> {
        let room_at = self.tries.room_at(conditions.timing);
        self.sendable().map(|alert| alert.starts_at(room_at)).min()
    }

    pub fn poll(&mut self, now: Duration, conditions: Conditions) -> Option<Try> {
        let room_at = self.tries.room_at(conditions.timing);
        let due = self.sendable().filter(|alert| alert.starts_at(room_at) <= now);
        let first = due.min_by_key(|alert| (!alert.is_fresh(now), alert.due_at))?;
        let is_retry = first.try_number > 0;
        // Off network one message stands for all, so that many alerts do not flood an unknown link.
        let has_several = !conditions.is_on_network && self.unacknowledged.len() > 1;
        let fits_page = |alert: &&Alert| match alert.last_try {
            _ if alert.is_fresh(now) || now < alert.not_before => false,
            LastTry::None | LastTry::RefusedAlone => true,
            LastTry::First | LastTry::Unanswered => has_several,
            LastTry::NeedsToGoAlone => false,
        };
        let (form, mut chosen) = if conditions.page_reports > 0 && fits_page(&first) {
            (Form::LateInPage, Vec::from_iter(self.unacknowledged.iter().rev().filter(fits_page)))
        } else {
            (if first.is_fresh(now) { Form::Fresh } else { Form::LateAlone }, vec![first])
        };
        chosen.sort_by_key(|alert| alert.due_at);
        chosen.truncate(conditions.page_reports.clamp(1, MAX_ALERTS_IN_PAGE));
        let chosen = Vec::from_iter(chosen.iter().map(|alert| alert.recorded.id));

        let has_room_ahead = self.tries.has_room_ahead(conditions.timing);
        let begun = self.tries.begin(now, is_retry, form == Form::Fresh, conditions.timing);
        let mut alerts = Vec::new();
        for alert in self.unacknowledged.iter_mut().rev() {
            if chosen.contains(&alert.recorded.id) {
                alert.begin_try(now, &begun);
                alert.has_late_copy |= form == Form::LateAlone;
                alerts.push(alert.recorded.clone());
            }
        }
        alerts.sort_by_key(|recorded| Reverse(recorded.report.time));
        let Begun { number, routing, is_hedge, .. } = begun;
        Some(Try { number, alerts, form, routing, has_room_ahead: has_room_ahead && !is_hedge })
    }

    pub fn acknowledged(
        &mut self,
        now: Duration,
        spool: &mut Spool,
        mut sent: Try,
        timing: Timing,
    ) {
        self.tries.end(now, sent.number, &Verdict::Accepted);
        sent.alerts.retain(|recorded| self.has(recorded.id));
        *match sent.form {
            Form::LateInPage => &mut self.delivered_in_pages,
            Form::Fresh | Form::LateAlone => &mut self.delivered_alone,
        } += sent.alerts.len() as u64;
        self.forget(&sent.alerts);
        // The way is free, so no other alert waits for a pause, or for a try that is overdue.
        for alert in &mut self.unacknowledged {
            alert.not_before = Duration::ZERO;
            if matches!(alert.last_try, LastTry::First | LastTry::Unanswered) {
                alert.due_at = alert.due_at.min(tries::overdue_at(alert.tried_at, timing));
            }
        }
        spool.acknowledge(now, sent.alerts);
    }

    /// `is_link_proven` says that the server has answered a message sent after this one.
    pub fn failed(
        &mut self,
        now: Duration,
        sent: &Try,
        verdict: &Verdict,
        is_link_proven: bool,
    ) -> LinkEvidence {
        if !self.is_wanted(sent) {
            self.tries.withdraw(sent.number);
            return LinkEvidence::Works;
        }
        self.tries.end(now, sent.number, verdict);
        for alert in self.unacknowledged.iter_mut().filter(|alert| alert.try_number == sent.number)
        {
            let wait;
            (alert.last_try, wait) = match (verdict, verdict.retry_after()) {
                (Verdict::Unreachable(_), _) => (LastTry::Unanswered, alert.backoff.next_wait()),
                // A pause asked of a page, or a closed connection, may be meant for pages only.
                _ if sent.form == Form::LateInPage => (LastTry::NeedsToGoAlone, Duration::ZERO),
                (Verdict::SendAgain, _) if alert.last_try == LastTry::First => {
                    (LastTry::None, Duration::ZERO)
                }
                (Verdict::SendAgain, _) => (alert.last_try, Duration::ZERO),
                (_, Some(pause)) => {
                    alert.not_before = now + pause.min(MAX_RETRY_AFTER);
                    (LastTry::NeedsToGoAlone, Duration::ZERO)
                }
                _ => (LastTry::RefusedAlone, alert.backoff.next_wait()),
            };
            alert.due_at = alert.due_at.min(now + wait);
        }
        let evidence = self.health.fail(verdict, is_link_proven);
        // A retry's own timeout is not the one by which a link counts as lost.
        if sent.is_retry() { LinkEvidence::Works } else { evidence }
    }

    fn sendable(&self) -> impl Iterator<Item = &Alert> {
        self.unacknowledged.iter().filter(|_| !self.is_held)
    }

    fn has(&self, id: ReportId) -> bool {
        self.unacknowledged.iter().any(|alert| alert.recorded.id == id)
    }
}

impl Try {
    pub fn is_retry(&self) -> bool {
        self.routing.timeout.is_some()
    }
}

impl Alert {
    fn new(recorded: Recorded, fresh_until: Duration, due_at: Duration) -> Self {
        Self {
            recorded,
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

    fn is_fresh(&self, now: Duration) -> bool {
        now < self.fresh_until
    }

    /// The first try of a new alert waits for no room.
    fn starts_at(&self, room_at: Duration) -> Duration {
        let is_new = self.try_number == 0 && self.is_fresh(self.due_at);
        self.due_at.max(self.not_before).max(if is_new { Duration::ZERO } else { room_at })
    }

    fn begin_try(&mut self, now: Duration, begun: &Begun) {
        self.last_try = match self.last_try {
            LastTry::None => LastTry::First,
            LastTry::First if begun.is_hedge => LastTry::First,
            _ => LastTry::Unanswered,
        };
        (self.try_number, self.tried_at, self.due_at) = (begun.number, now, begun.next_at);
    }
}

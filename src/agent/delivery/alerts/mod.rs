//! Alerts, from their event to their acknowledgement. An alert waits for no other message, and is
//! tried whatever the state of the link.
//!
//! A fresh alert goes alone, as a live report. A late one must not pass for the current position,
//! so it goes in a page of history, which has the current position beside it, or else alone and with
//! the current position straight after. A server that refuses one form may take the other.
//!
//! A server may only file an alert's report, and need a message of its own to raise the alarm. The
//! alert then has two parts, which are tried alike, and stays stored until both are acknowledged.
//! The alarm has the link to itself until the server has answered it.

mod alert;

use std::cmp::Reverse;
use std::time::Duration;

use tracing::info;

use self::alert::{Alert, LastTry, Part, Progress};
use super::link::Timing;
use super::live::MAX_WAIT;
use super::tries::{self, Begun, Hedging, MAX_RETRY_AFTER, QuickestAnswer, Routing, Tries};
use crate::agent::job::{Health, JobName, LinkEvidence};
use crate::agent::settings::Capabilities;
use crate::agent::spool::Spool;
use crate::model::{Emergency, Recorded, RefusalKind, ReportId, TriggerKind, Verdict};

const ALERT: JobName =
    JobName { activity: "sending an alert", problem: "an alert has yet to get through" };
const ALARM: JobName =
    JobName { activity: "raising the alarm", problem: "the alarm has yet to be raised" };
/// On a return the status goes first if it can, so that the server knows the device and its backlog.
const STATUS_HEAD_START: Duration = Duration::from_millis(250);
/// Older alerts stay stored, and are taken up at the next return to the network.
const MAX_ALERTS: usize = 1000;
/// Keeps a page small enough for the slowest link.
const MAX_ALERTS_IN_PAGE: usize = 4;

/// One message with alerts in it.
pub(super) struct Try {
    number: u64,
    /// Newest first.
    pub alerts: Vec<Recorded>,
    pub is_alarm: bool,
    pub form: Form,
    pub routing: Routing,
    /// Whether another message could go just ahead of this one, without delaying or endangering it.
    pub has_room_ahead: bool,
    /// Whether the server will still have to get the reports, as history.
    pub leaves_reports: bool,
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
    has_alarms: bool,
    quickest: QuickestAnswer,
    /// Whether a late try only sets an alarm off, and so stands for any number of alerts at no cost.
    /// Their reports stay stored.
    is_one_for_all: bool,
    tries: Tries,
    health: Health,
    alarm_health: Health,
    delivered_alone: u64,
    delivered_in_pages: u64,
}

impl Alerts {
    pub fn new(capabilities: Capabilities) -> Self {
        Self {
            unacknowledged: Vec::new(),
            is_held: false,
            quickest: QuickestAnswer::default(),
            has_alarms: capabilities.separate_alarm,
            is_one_for_all: !capabilities.handover.carries_alerts(),
            tries: Tries::new(capabilities.retransmits),
            alarm_health: Health::new(ALARM),
            health: Health::new(ALERT),
            delivered_alone: 0,
            delivered_in_pages: 0,
        }
    }

    /// Whether the server has yet to acknowledge any of the alerts in this try.
    pub fn is_wanted(&self, sent: &Try) -> bool {
        self.unacknowledged.iter().any(|alert| alert.is_in(sent))
    }

    /// Whether the server may have a late copy of an alert in this try, as its last position.
    pub fn may_be_late(&self, sent: &Try) -> bool {
        sent.form != Form::Fresh
            || self.unacknowledged.iter().any(|it| it.has_late_copy && it.is_in(sent))
    }

    pub fn has_any_to_send(&self) -> bool {
        self.sendable().next().is_some()
    }

    /// An alert that has an alarm waits only for that.
    pub fn waiting(&self) -> impl Iterator<Item = ReportId> {
        let is_waiting = |it: &&Alert| it.part == Part::Whole || it.is_waiting_alarm();
        self.unacknowledged.iter().filter(is_waiting).map(|alert| alert.recorded.id)
    }

    pub fn in_hand(&self) -> impl Iterator<Item = ReportId> {
        self.unacknowledged.iter().map(|alert| alert.recorded.id)
    }

    pub fn is_alarm_waiting(&self) -> bool {
        self.unacknowledged.iter().any(Alert::is_waiting_alarm)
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
        let has_alarm = self.unacknowledged.iter().any(Alert::is_alarm);
        let problem = self.alarm_health.problem().filter(|_| has_alarm).or(self.health.problem());
        let problem = if self.is_held { Some(held.into()) } else { problem.cloned() };
        problem.filter(|_| !self.unacknowledged.is_empty())
    }

    pub fn raise(&mut self, now: Duration, spool: &mut Spool, recorded: Recorded) {
        for &part in self.parts(spool, &recorded) {
            self.unacknowledged.push(Alert::new(recorded.clone(), part, now + MAX_WAIT, now));
        }
        while self.unacknowledged.len() > MAX_ALERTS {
            let oldest = self.unacknowledged[0].recorded.id;
            self.unacknowledged.retain(|alert| alert.recorded.id != oldest);
            spool.make_history(now, oldest);
        }
    }

    /// Takes up the stored alerts that are not being tried.
    pub fn restore(&mut self, now: Duration, spool: &mut Spool) {
        for recorded in spool.stored_alerts(now, MAX_ALERTS) {
            let is_raised =
                self.is_one_for_all && spool.acknowledged_alerts().any(|id| id == recorded.id);
            if self.unacknowledged.len() < MAX_ALERTS && !self.has(recorded.id) && !is_raised {
                let due_at = now + STATUS_HEAD_START;
                let alert =
                    |part: &Part| Alert::new(recorded.clone(), *part, Duration::ZERO, due_at);
                self.unacknowledged.splice(..0, self.parts(spool, &recorded).iter().map(alert));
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
        self.quickest = QuickestAnswer::default();
        for alert in &mut self.unacknowledged {
            // News that keeps coming must not keep putting the first try off.
            let is_waiting = alert.try_number == 0 && alert.due_at > now;
            let due_at = if is_waiting { alert.due_at } else { now + STATUS_HEAD_START };
            let part = if alert.is_waiting_alarm() {
                Part::Alarm(Progress::Unanswered)
            } else {
                alert.part
            };
            let anew = Alert::new(alert.recorded.clone(), part, Duration::ZERO, due_at);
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

    /// Stops trying the alerts among these reports, which the server has acknowledged. The reports
    /// leave the store, but for those whose alarm has yet to be raised.
    pub fn reports_acknowledged(
        &mut self,
        now: Duration,
        spool: &mut Spool,
        mut reports: Vec<Recorded>,
    ) {
        for recorded in reports.iter().filter(|recorded| recorded.report.is_alert()) {
            self.unacknowledged.retain(|it| it.recorded.id != recorded.id || it.is_alarm());
            self.health.succeed();
        }
        reports.retain(|recorded| !(recorded.report.is_alert() && self.has(recorded.id)));
        self.release(now, spool, reports);
    }

    /// Makes an alarm that is to be raised again go by then at the latest.
    pub fn raise_again_by(&mut self, at: Duration) {
        for alert in self.unacknowledged.iter_mut().filter(|it| it.is_raised_alarm()) {
            alert.due_at = alert.due_at.min(at);
        }
    }

    /// The emergency is over, or a later alarm goes in their place.
    pub fn stop_raising_again(&mut self, now: Duration, spool: &mut Spool) {
        let raised = self.unacknowledged.extract_if(.., |it| it.is_raised_alarm());
        for recorded in Vec::from_iter(raised.map(|alert| alert.recorded)) {
            self.finish_alarm(now, spool, recorded);
        }
    }

    pub fn deadline(&self, conditions: Conditions) -> Option<Duration> {
        self.starts(conditions.timing).map(|(_, at)| at).min()
    }

    pub fn poll(&mut self, now: Duration, conditions: Conditions) -> Option<Try> {
        self.quickest.note(now, conditions.timing);
        let due = self.starts(conditions.timing).filter(|(_, at)| *at <= now).map(|(it, _)| it);
        let first = due.min_by_key(|it| (!it.is_alarm(), !it.is_fresh(now), it.due_at))?;
        let is_alarm = first.is_alarm();
        let hedging = match (first.part, first.is_fresh(now)) {
            // The alarm has brought the position, and hedges would only be in the way of the next.
            (Part::Report, _) => Hedging::Never,
            (_, false) => Hedging::IfAlone,
            (Part::Whole, true) => Hedging::Always,
            (Part::Alarm(_), true) => self.quickest.hedging(),
        };
        let is_retry = first.try_number > 0;
        // Off network one message stands for all, so that many alerts do not flood an unknown link.
        let has_several = !conditions.is_on_network && self.unacknowledged.len() > 1;
        let fits_page = |alert: &&Alert| match alert.last_try {
            _ if alert.is_alarm() || alert.is_fresh(now) || now < alert.not_before => false,
            _ if self.is_one_for_all => true,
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
        if !self.is_one_for_all {
            chosen.truncate(conditions.page_reports.clamp(1, MAX_ALERTS_IN_PAGE));
        }
        let chosen = Vec::from_iter(chosen.iter().map(|alert| alert.recorded.id));

        let has_room_ahead = self.tries.has_room_ahead(conditions.timing);
        let begun = self.tries.begin(now, is_retry, hedging, conditions.timing);
        let mut alerts = Vec::new();
        for alert in self.unacknowledged.iter_mut().rev() {
            if chosen.contains(&alert.recorded.id) && alert.is_alarm() == is_alarm {
                alert.begin_try(now, &begun);
                alert.has_late_copy |= form == Form::LateAlone;
                alerts.push(alert.recorded.clone());
            }
        }
        alerts.sort_by_key(|recorded| Reverse(recorded.report.time));
        let Begun { number, routing, is_hedge, .. } = begun;
        let has_room_ahead = has_room_ahead && !is_hedge;
        let leaves_reports = self.is_one_for_all && form != Form::Fresh;
        Some(Try { number, alerts, is_alarm, form, routing, has_room_ahead, leaves_reports })
    }

    /// `again_at` is when an alarm has to be raised again, as a cancel may arrive after this copy.
    pub fn acknowledged(
        &mut self,
        now: Duration,
        spool: &mut Spool,
        sent: Try,
        again_at: Option<Duration>,
        timing: Timing,
    ) {
        self.tries.end(now, sent.number, &Verdict::Accepted);
        let taken = self.unacknowledged.extract_if(.., |alert| alert.is_in(&sent));
        let mut taken = Vec::from_iter(taken.map(|alert| alert.recorded));
        // The way is free, so no other alert waits for a pause, or for a try that is overdue.
        for alert in &mut self.unacknowledged {
            alert.not_before = Duration::ZERO;
            if matches!(alert.last_try, LastTry::First | LastTry::Unanswered) {
                alert.due_at = alert.due_at.min(tries::overdue_at(alert.tried_at, timing));
            }
        }
        if let Some(recorded) = taken.pop_if(|_| sent.is_alarm) {
            return self.alarm_acknowledged(now, spool, recorded, again_at);
        }
        if sent.leaves_reports {
            self.health.succeed();
            spool.acknowledge_alarms(now, &taken);
            return self.release(now, spool, Vec::new());
        }
        *match sent.form {
            Form::LateInPage => &mut self.delivered_in_pages,
            Form::Fresh | Form::LateAlone => &mut self.delivered_alone,
        } += taken.len() as u64;
        self.reports_acknowledged(now, spool, taken);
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
        for alert in self.unacknowledged.iter_mut().filter(|it| it.is_waiting_alarm()) {
            match verdict {
                // A server that does not know the device would refuse the report too.
                Verdict::Refused(it) if it.kind != RefusalKind::NotRegistered && sent.is_alarm => {
                    alert.part = Part::Alarm(Progress::Yielding)
                }
                Verdict::Unreachable(_) if is_link_proven && alert.is_in(sent) => {
                    alert.part = Part::Alarm(Progress::Ignored);
                }
                _ => {}
            }
        }
        for alert in self.unacknowledged.iter_mut().filter(|alert| alert.try_number == sent.number)
        {
            let wait;
            (alert.last_try, wait) = match (verdict, verdict.retry_after()) {
                (Verdict::Unreachable(_), _) => (LastTry::Unanswered, alert.backoff.next_wait()),
                // A pause asked of a page, or a closed connection, may be meant for pages only.
                _ if sent.form == Form::LateInPage && !sent.leaves_reports => {
                    (LastTry::NeedsToGoAlone, Duration::ZERO)
                }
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
        let health = if sent.is_alarm { &mut self.alarm_health } else { &mut self.health };
        let evidence = health.fail(verdict, is_link_proven);
        // A retry's own timeout is not the one by which a link counts as lost.
        if sent.is_retry() { LinkEvidence::Works } else { evidence }
    }

    fn sendable(&self) -> impl Iterator<Item = &Alert> {
        self.unacknowledged.iter().filter(|_| !self.is_held)
    }

    fn has(&self, id: ReportId) -> bool {
        self.in_hand().any(|known| known == id)
    }

    /// Each alert that may go, and when its next try starts.
    fn starts(&self, timing: Timing) -> impl Iterator<Item = (&Alert, Duration)> {
        let room_at = self.tries.room_at(timing);
        let is_yielding = |it: &Alert| it.part == Part::Alarm(Progress::Yielding);
        let reports_wait = self.sendable().any(|it| it.is_waiting_alarm() && !is_yielding(it));
        // A report that goes straight after the alarm puts the alarm's next try off by nothing.
        let is_beside_alarm =
            self.sendable().any(|it| is_yielding(it) && self.tries.is_latest(it.try_number));
        self.sendable().filter_map(move |alert| {
            let room_at = match alert.part {
                Part::Report if is_beside_alarm => Duration::ZERO,
                Part::Report if reports_wait => return None,
                _ => room_at,
            };
            Some((alert, alert.starts_at(room_at, self.tries.hedge_of(alert.try_number, timing))))
        })
    }

    /// What is still to be sent of an alert. The emergency calls are the MC client's, and raise no alarm.
    fn parts(&self, spool: &Spool, Recorded { id, report }: &Recorded) -> &'static [Part] {
        let is_alarm = TriggerKind::Emergency(Emergency::Alert);
        if !(self.has_alarms && report.triggers.iter().any(|it| it.kind == is_alarm)) {
            &[Part::Whole]
        } else if spool.session().alarm.has_raised(*id) {
            &[Part::Report]
        } else {
            &[Part::Alarm(Progress::Unanswered), Part::Report]
        }
    }

    fn alarm_acknowledged(
        &mut self,
        now: Duration,
        spool: &mut Spool,
        recorded: Recorded,
        again_at: Option<Duration>,
    ) {
        info!("the alarm is raised");
        self.alarm_health.succeed();
        self.stop_raising_again(now, spool);
        spool.session_mut().note_alarm_raised();
        match again_at.filter(|_| spool.session().alarm.is_on) {
            Some(at) => {
                let part = Part::Alarm(Progress::Raised);
                self.unacknowledged.push(Alert::new(recorded, part, Duration::ZERO, at));
            }
            None => {
                let alarm = &mut spool.session_mut().alarm;
                alarm.is_cancel_owed &= !alarm.is_on;
                self.finish_alarm(now, spool, recorded);
            }
        }
    }

    fn finish_alarm(&mut self, now: Duration, spool: &mut Spool, recorded: Recorded) {
        if self.has(recorded.id) {
            spool.change_session(now, |session| session.alarm.note_raised(recorded.id));
        } else {
            self.release(now, spool, vec![recorded]);
        }
    }

    /// Lets reports leave the store.
    fn release(&mut self, now: Duration, spool: &mut Spool, reports: Vec<Recorded>) {
        if self.unacknowledged.is_empty() {
            self.tries.forget();
        }
        for recorded in reports.iter().filter(|recorded| recorded.report.is_alert()) {
            spool.session_mut().alarm.forget(recorded.id);
        }
        spool.acknowledge(now, reports);
    }
}

impl Try {
    pub fn is_retry(&self) -> bool {
        self.routing.timeout.is_some()
    }
}

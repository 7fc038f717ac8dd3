//! What the verdict on a message means for its reports and for the link.

use std::time::Duration;

use tracing::info;

use super::Delivery;
use super::alarm::CancelTry;
use super::alerts::{Form, Try};
use super::announcer::STATUS;
use super::in_flight::{Lane, MessageId, Sent};
use super::link::{Departure, Registration};
use crate::agent::job::{Job, LinkEvidence};
use crate::agent::spool::Spool;
use crate::model::{Refusal, RefusalKind, Verdict};
use crate::support::words::count;

impl Delivery {
    pub fn handle_verdict(
        &mut self,
        now: Duration,
        spool: &mut Spool,
        id: MessageId,
        verdict: &Verdict,
    ) {
        let Some((sent, departure)) = self.in_flight.remove(id) else { return };
        self.last_position.note_ended(now, id, verdict);
        match sent {
            Sent::Alert(sent) => self.alert_ended(now, spool, sent, departure, verdict),
            Sent::Cancel(sent) => self.cancel_ended(now, spool, sent, departure, verdict),
            Sent::AheadOfAlert => {}
            // An acknowledgement counts however late it comes.
            sent if *verdict == Verdict::Accepted => self.acknowledged(now, spool, sent, departure),
            sent => self.failed(now, spool, sent, departure, verdict),
        }
    }

    pub fn handle_registration(
        &mut self,
        now: Duration,
        spool: &mut Spool,
        registration: Registration,
    ) {
        if let Registration::New { took } = registration {
            self.note_round_trip(took);
        }
        let has_stored = spool.counts().offered > 0;
        match registration {
            Registration::Forgotten => self.link.repeat_step(now),
            _ if self.link.is_starting() && !has_stored => self.come_on(now, spool),
            // The server could not ask for what the last status announced.
            Registration::New { .. } if self.link.is_on() && has_stored => {
                self.announcer.schedule_status(now)
            }
            _ => self.link.step_succeeded(now),
        }
    }

    /// Takes the failure of one of the adapter's own jobs, such as registering.
    pub fn handle_job_failure(
        &mut self,
        now: Duration,
        spool: &mut Spool,
        job: &mut Job,
        departure: Departure,
        verdict: &Verdict,
    ) {
        if self.link.is_on() {
            let evidence = job.fail(now, verdict, self.link.has_answered_since(departure));
            self.weigh(now, spool, evidence);
        } else if self.return_step_failed(now, spool, job.activity(), verdict) {
            job.note_refusal(now, verdict);
        }
    }

    fn acknowledged(&mut self, now: Duration, spool: &mut Spool, sent: Sent, departure: Departure) {
        let took = now.saturating_sub(departure.at);
        if sent.lane() != Lane::Page {
            self.note_round_trip(took);
        }
        match sent {
            Sent::Live(sent) => {
                self.link.report_acknowledged();
                self.live.acknowledged(now, spool, *sent);
            }
            Sent::Page(sent) => {
                self.link.report_acknowledged();
                let on_wire = took.saturating_sub(self.link.round_trip().unwrap_or_default());
                let reports = self.history.page_acknowledged(now, sent, on_wire);
                self.alerts.reports_acknowledged(now, spool, reports);
            }
            _ if !self.link.is_current(departure) => {}
            Sent::Status { stored } => {
                if self.history.has_pages() && self.history.carries_alerts() {
                    info!("told the server of {}", count(stored, "stored report"));
                }
                self.announcer.status_acknowledged(now, spool, stored);
                self.history.consider_upload();
                self.come_on(now, spool);
            }
            Sent::Location if !self.link.is_on() => {
                self.announcer.returned_without_status(now);
                self.history.consider_upload();
                self.come_on(now, spool);
            }
            Sent::Location | Sent::Alert(_) | Sent::Cancel(_) | Sent::AheadOfAlert => {}
        }
    }

    fn failed(
        &mut self,
        now: Duration,
        spool: &mut Spool,
        sent: Sent,
        departure: Departure,
        verdict: &Verdict,
    ) {
        // A live report may time out first because of this very page, so a late failure counts too.
        if let (Sent::Page(sent), Verdict::Unreachable(_)) = (&sent, verdict) {
            self.history.page_unanswered(sent.page.reports.len());
        }
        if !self.link.is_current(departure) {
            return;
        }
        let (is_on, is_proven) = (self.link.is_on(), self.link.has_answered_since(departure));
        let evidence = match (sent, verdict) {
            (Sent::Live(sent), _) => self.live.failed(now, spool, *sent, verdict, is_proven),
            (Sent::Page(sent), _) => self.history.page_failed(now, spool, sent, verdict, is_proven),
            (Sent::Status { .. }, _) if is_on => {
                self.announcer.status_failed(now, verdict, is_proven)
            }
            (Sent::Status { .. }, _) => {
                if self.return_step_failed(now, spool, STATUS.activity, verdict) {
                    self.announcer.status_refused_on_return(verdict);
                }
                return;
            }
            (_, Verdict::SendAgain) => {
                self.link.repeat_step(now);
                return self.announcer.set_link_check_due(true);
            }
            _ => LinkEvidence::lost("sending the current location", verdict),
        };
        self.announce_new_history(now);
        self.weigh(now, spool, evidence);
    }

    fn alert_ended(
        &mut self,
        now: Duration,
        spool: &mut Spool,
        sent: Try,
        departure: Departure,
        verdict: &Verdict,
    ) {
        if sent.is_alarm {
            self.alarm.note_raise_ended(now, verdict);
        }
        match verdict {
            Verdict::Accepted => {
                self.link.report_acknowledged();
                self.link.server_contact(now);
                // The server has time for reports again, and those of an emergency must follow.
                self.link.end_pause();
                self.announcer.end_pause();
                self.history.end_pause();
                let is_late = self.alerts.may_be_late(&sent);
                if is_late {
                    self.announcer.stop_awaiting_first_fix();
                }
                match sent.form {
                    Form::LateInPage => self.last_position.note_alert_acknowledged_in_page(),
                    _ => self.last_position.note_alert_acknowledged_alone(is_late, sent.is_retry()),
                }
                if sent.leaves_reports {
                    self.history.consider_upload();
                }
                let (is_alarm, again_at) = (sent.is_alarm, self.alarm.raise_again_at(departure.at));
                self.alerts.acknowledged(now, spool, sent, again_at, self.link.timing());
                if is_alarm {
                    self.alarm.follow(now, spool);
                }
                return;
            }
            // The try to return begins with the registration that the alert needs.
            Verdict::Refused(Refusal { kind: RefusalKind::NotRegistered, .. }) => {
                self.link.retry_now(now);
            }
            _ => {}
        }
        let evidence =
            self.alerts.failed(now, &sent, verdict, self.link.has_answered_since(departure));
        if self.link.is_on() && self.link.is_current(departure) {
            self.weigh(now, spool, evidence);
        }
    }

    fn cancel_ended(
        &mut self,
        now: Duration,
        spool: &mut Spool,
        sent: CancelTry,
        departure: Departure,
        verdict: &Verdict,
    ) {
        self.alarm.cancel_ended(now, spool, (&sent, departure.at), verdict);
        if *verdict == Verdict::Accepted {
            self.link.server_contact(now);
            self.alerts.raise_again_by(now);
        }
    }

    /// A server that refuses one step of a return may still take live reports, so the next step is
    /// tried. Says whether this was such a refusal.
    fn return_step_failed(
        &mut self,
        now: Duration,
        spool: &mut Spool,
        activity: &str,
        verdict: &Verdict,
    ) -> bool {
        match verdict {
            Verdict::Refused(_) | Verdict::Disconnected => {
                self.link.step_refused(now, verdict.retry_after());
                return true;
            }
            Verdict::Unreachable(_) => {
                self.weigh(now, spool, LinkEvidence::lost(activity, verdict))
            }
            Verdict::SendAgain | Verdict::Accepted => self.link.repeat_step(now),
        }
        false
    }

    fn weigh(&mut self, now: Duration, spool: &mut Spool, evidence: LinkEvidence) {
        match evidence {
            LinkEvidence::Works => {}
            LinkEvidence::Unclear => self.announcer.set_link_check_due(true),
            LinkEvidence::Lost(failure) => self.lose_link(now, spool, failure),
        }
    }

    fn note_round_trip(&mut self, took: Duration) {
        if !self.link.is_on() {
            self.history.note_new_link(took);
        }
        self.link.note_round_trip(took);
    }

    fn come_on(&mut self, now: Duration, spool: &mut Spool) {
        if !self.link.is_on() {
            self.link.come_on(now);
            self.alerts.restore(now, spool);
            self.alerts.end_head_start(now);
            // Without pages a replay begins unasked, and must not overtake an alert between tries.
            if !self.history.has_pages() {
                self.alerts.put_first(now);
            }
        }
    }
}

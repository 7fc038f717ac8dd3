//! Which transfers of stored reports run, and what the verdicts on their pages do to them
//! (TS 23.280 clause 10.9.3.9).

mod page_size;
mod transfer;

use std::sync::Arc;
use std::time::Duration;

use page_size::PageSize;
use tracing::{info, warn};
use transfer::Transfer;

use super::settings::Capabilities;
use super::spool::{Spool, Unreadable};
use crate::model::{
    Cancelled, Configuration, Emergency, HistoryFilter, Page, Refusal, RefusalKind, ReplyTo,
    TriggerFilter, TriggerKind,
};
use crate::support::backoff::Backoff;

pub(super) struct History {
    /// Stored alerts. They go unasked, and ahead of the other transfer.
    alerts: Option<Transfer>,
    /// Requested, or automatic.
    ordinary: Option<Transfer>,
    page_size: PageSize,
    can_send_unasked: bool,
    /// Whether to start an automatic upload, if the configuration has them.
    is_upload_due: bool,
    /// Why the server refused the latest page.
    refusal: Option<String>,
    /// A pause that the server asked of one transfer holds for the next one too.
    not_before: Duration,
    /// Each transfer gets a copy.
    backoff: Backoff,
    transfers_begun: u64,
    delivered: u64,
}

/// A page in flight.
pub(super) struct SentPage {
    pub page: Page,
    transfer: u64,
}

/// The running transfer, as the status shows it.
pub(super) struct Progress<'a> {
    pub reply_to: Option<&'a ReplyTo>,
    pub sent: u64,
    pub page_reports: usize,
}

impl History {
    pub fn new(capabilities: Capabilities, first_retry: Duration, retry_max: Duration) -> Self {
        Self {
            alerts: None,
            ordinary: None,
            page_size: PageSize::new(capabilities.reports_per_message),
            can_send_unasked: capabilities.history,
            is_upload_due: false,
            refusal: None,
            not_before: Duration::ZERO,
            backoff: Backoff::new(first_retry, retry_max),
            transfers_begun: 0,
            delivered: 0,
        }
    }

    pub fn is_running(&self) -> bool {
        self.alerts.is_some() || self.has_ordinary_transfer()
    }

    pub fn has_ordinary_transfer(&self) -> bool {
        self.ordinary.is_some()
    }

    /// Whether stored alerts are going out, and not just being refused.
    pub fn is_sending_alerts(&self) -> bool {
        self.alerts.as_ref().is_some_and(|transfer| !transfer.is_isolating())
    }

    pub fn progress(&self) -> Option<Progress<'_>> {
        self.ordinary.as_ref().or(self.alerts.as_ref()).map(|transfer| Progress {
            reply_to: transfer.reply_to.as_ref(),
            sent: transfer.sent,
            page_reports: self.page_size.reports(),
        })
    }

    /// How many reports have been acknowledged in pages since the start.
    pub fn delivered(&self) -> u64 {
        self.delivered
    }

    pub fn problem(&self) -> Option<String> {
        self.refusal.as_ref().map(|answer| format!("the server refuses history: {answer}"))
    }

    /// Replaces the ordinary transfer, and gives its first page.
    pub fn start_requested(
        &mut self,
        now: Duration,
        spool: &mut Spool,
        filter: HistoryFilter,
        pace: Duration,
        reply_to: ReplyTo,
        starts_at: Duration,
    ) -> Result<Page, Unreadable> {
        let (mut transfer, first_page) = self.begin(now, spool, filter, pace, Some(reply_to))?;
        transfer.iter_mut().for_each(|transfer| transfer.next_page_at = starts_at);
        (self.ordinary, self.is_upload_due) = (transfer, false);
        set_upload_suspended(now, spool, false);
        Ok(first_page)
    }

    pub fn start_alert_transfer(&mut self, now: Duration, spool: &mut Spool) {
        if self.alerts.is_none() {
            let kinds = Emergency::ALL.map(TriggerKind::Emergency).to_vec();
            let triggers = TriggerFilter { kinds, ids: Vec::new() };
            let filter = HistoryFilter { triggers, ..HistoryFilter::default() };
            self.alerts = self.begin_unasked(now, spool, filter);
        }
    }

    /// Makes the next [`start_automatic_upload`](Self::start_automatic_upload) look at the configuration.
    pub fn consider_upload(&mut self) {
        self.is_upload_due = true;
    }

    pub fn start_automatic_upload(
        &mut self,
        now: Duration,
        spool: &mut Spool,
        configuration: &Configuration,
    ) {
        if std::mem::take(&mut self.is_upload_due)
            && configuration.uploads_automatically
            && !spool.session().is_upload_suspended
            && self.ordinary.is_none()
        {
            self.ordinary = self.begin_unasked(now, spool, HistoryFilter::default());
        }
    }

    /// With a `request_id`, only the transfer of that request is stopped.
    pub fn cancel<'a>(
        &mut self,
        now: Duration,
        spool: &mut Spool,
        configuration: &Configuration,
        request_id: Option<&str>,
        mut in_flight: impl Iterator<Item = &'a SentPage>,
    ) -> Cancelled {
        let stopped = match request_id {
            None => self.ordinary.take().or(self.alerts.take()),
            Some(id) => self.ordinary.take_if(|transfer| transfer.request_id() == Some(id)),
        };
        if self.ordinary.is_none() {
            // Only an automatic upload needs to remember a cancel, and so only that costs a write.
            set_upload_suspended(now, spool, configuration.uploads_automatically);
        }
        let Some(mut transfer) = stopped else { return Cancelled::default() };
        // The page in flight cannot be called back, so it counts as sent.
        if let Some(sent) = in_flight.find(|sent| sent.transfer == transfer.id) {
            transfer.acknowledged(now, &sent.page);
        }
        let (sent, remaining) = (transfer.sent, spool.count(now, &transfer.selection));
        info!("history transfer cancelled: {sent} reports sent, {remaining} stay stored");
        Cancelled { sent, remaining }
    }

    pub fn end_transfers(&mut self) {
        for transfer in [self.alerts.take(), self.ordinary.take()].into_iter().flatten() {
            info!("history transfer ended after {} reports; the rest stay stored", transfer.sent);
        }
    }

    pub fn next_page_at(&self) -> Option<Duration> {
        let transfers = self.alerts.iter().chain(&self.ordinary);
        transfers.map(|transfer| transfer.next_page_at.max(self.not_before)).min()
    }

    pub fn next_page(
        &mut self,
        now: Duration,
        spool: &mut Spool,
    ) -> Option<(SentPage, Option<ReplyTo>)> {
        let mut transfers = self.alerts.iter_mut().chain(&mut self.ordinary);
        let transfer = transfers.find(|transfer| transfer.next_page_at <= now)?;
        let Ok(page) = transfer.next_page(now, spool, self.page_size.reports()) else {
            transfer.wait(now, None);
            return None;
        };
        Some((SentPage { page, transfer: transfer.id }, transfer.reply_to.clone()))
    }

    /// `on_wire` is how much longer than a small message the page took.
    pub fn page_acknowledged(
        &mut self,
        now: Duration,
        spool: &mut Spool,
        SentPage { page, transfer }: SentPage,
        on_wire: Duration,
    ) {
        self.page_size.page_took(page.reports.len(), on_wire);
        self.delivered += page.reports.len() as u64;
        self.refusal = None;
        if let Some(slot) = self.slot_of(transfer) {
            slot.iter_mut().for_each(|transfer| transfer.acknowledged(now, &page));
            if let Some(done) = slot.take_if(|_| page.is_last) {
                info!("history transfer complete: {} reports in {} pages", done.sent, page.number);
            }
        }
        spool.acknowledge(now, Arc::unwrap_or_clone(page.reports));
    }

    pub fn page_refused(
        &mut self,
        now: Duration,
        spool: &mut Spool,
        SentPage { page, transfer }: SentPage,
        Refusal { kind, answer, retry_after }: &Refusal,
    ) {
        if self.refusal.replace(answer.clone()).as_ref() != Some(answer) {
            warn!("the server refused a page of history: {answer}");
        }
        self.not_before = now + retry_after.unwrap_or_default();
        let Some(Some(transfer)) = self.slot_of(transfer) else { return };
        if !matches!(kind, RefusalKind::Rejected | RefusalKind::TooLarge) {
            transfer.wait(now, *retry_after);
        } else if let Some(recorded) = transfer.rejected(now, &page) {
            let id = recorded.id;
            warn!("report {id} is set aside, as the server takes others and refuses it: {answer}");
            spool.set_aside(now, recorded.clone());
        }
    }

    pub fn page_unanswered(&mut self, sent: &SentPage) {
        self.page_size.page_failed(sent.page.reports.len());
    }

    pub fn note_new_link(&mut self, round_trip: Duration) {
        self.page_size.note_new_link(round_trip);
    }

    fn slot_of(&mut self, id: u64) -> Option<&mut Option<Transfer>> {
        [&mut self.alerts, &mut self.ordinary]
            .into_iter()
            .find(|slot| slot.as_ref().is_some_and(|transfer| transfer.id == id))
    }

    fn begin_unasked(
        &mut self,
        now: Duration,
        spool: &mut Spool,
        filter: HistoryFilter,
    ) -> Option<Transfer> {
        if !self.can_send_unasked {
            return None;
        }
        self.begin(now, spool, filter, Duration::ZERO, None).ok()?.0
    }

    /// An empty selection needs no transfer.
    fn begin(
        &mut self,
        now: Duration,
        spool: &mut Spool,
        filter: HistoryFilter,
        pace: Duration,
        reply_to: Option<ReplyTo>,
    ) -> Result<(Option<Transfer>, Page), Unreadable> {
        let selection = spool.select(now, filter)?;
        self.transfers_begun += 1;
        let why = if reply_to.is_some() { "on request" } else { "unasked" };
        let mut transfer =
            Transfer::new(self.transfers_begun, selection, reply_to, pace, self.backoff);
        let first_page = transfer.next_page(now, spool, self.page_size.reports())?;
        if first_page.reports.is_empty() {
            return Ok((None, first_page));
        }
        info!("history transfer begins, {why}");
        Ok((Some(transfer), first_page))
    }
}

fn set_upload_suspended(now: Duration, spool: &mut Spool, is_suspended: bool) {
    if spool.session().is_upload_suspended != is_suspended {
        spool.change_session(now, |session| session.is_upload_suspended = is_suspended);
    }
}

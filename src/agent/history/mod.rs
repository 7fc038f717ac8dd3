//! The transfer of stored reports, and what the verdicts on its pages do to it
//! (TS 23.280 clause 10.9.3.9).

mod page_size;
mod transfer;

use std::sync::Arc;
use std::time::Duration;

use page_size::{FIRST_PAGE_REPORTS, PageSize};
use tracing::{info, warn};
use transfer::{AfterRejection, Transfer};

use super::job::{Job, JobName, LinkEvidence};
use super::settings::Handover;
use super::spool::{Spool, Unreadable};
use super::store::Selection;
use crate::model::{Cancelled, Configuration, HistoryFilter, Page, Recorded, ReplyTo, Verdict};
use crate::support::words::count;

const PAGE: JobName = JobName { activity: "sending history", problem: "history cannot be sent" };

pub(super) struct History {
    /// Requested, or automatic.
    transfer: Option<Transfer>,
    job: Job,
    page_size: PageSize,
    handover: Handover,
    /// Whether to start an automatic upload, if the configuration has them.
    is_upload_due: bool,
    /// The adapter wants no page before then.
    pub held_until: Duration,
    transfers_begun: u64,
    delivered: u64,
}

/// A page in flight.
pub(super) struct SentPage {
    pub page: Page,
    transfer: u64,
    /// False if the request asked only for other items.
    has_positions: bool,
}

/// The running transfer, as the status shows it.
pub(super) struct Progress<'a> {
    pub reply_to: Option<&'a ReplyTo>,
    pub sent: u64,
    pub page_reports: usize,
}

impl History {
    pub fn new(handover: Handover, retry_max: Duration) -> Self {
        let page_size = match handover {
            Handover::Pages(most) => PageSize::new(most),
            Handover::Singles(most) => PageSize::of_singles(most),
            Handover::Replay(_) | Handover::None => PageSize::new(1),
        };
        Self {
            transfer: None,
            job: Job::new(PAGE, retry_max),
            page_size,
            handover,
            is_upload_due: false,
            held_until: Duration::ZERO,
            transfers_begun: 0,
            delivered: 0,
        }
    }

    pub fn is_running(&self) -> bool {
        self.transfer.is_some()
    }

    /// Whether a transfer runs whose pages the server takes.
    pub fn is_progressing(&self) -> bool {
        self.is_running() && self.problem().is_none()
    }

    pub fn progress(&self) -> Option<Progress<'_>> {
        self.transfer.as_ref().map(|transfer| Progress {
            reply_to: transfer.reply_to.as_ref(),
            sent: transfer.sent,
            page_reports: self.page_size.reports(),
        })
    }

    /// How many reports have been acknowledged in pages since the start.
    pub fn delivered(&self) -> u64 {
        self.delivered
    }

    pub fn problem(&self) -> Option<&String> {
        self.job.problem()
    }

    /// How many reports a page may hold that is not part of a transfer. Zero if there are no pages.
    pub fn first_page_reports(&self) -> usize {
        if self.has_pages() { self.page_size.reports().min(FIRST_PAGE_REPORTS) } else { 0 }
    }

    pub fn has_pages(&self) -> bool {
        matches!(self.handover, Handover::Pages(_) | Handover::Singles(_))
    }

    pub fn carries_alerts(&self) -> bool {
        self.handover.carries_alerts()
    }

    /// Replaces the running transfer, and gives its first page.
    pub fn start_requested(
        &mut self,
        now: Duration,
        spool: &mut Spool,
        filter: HistoryFilter,
        pace: Duration,
        reply_to: ReplyTo,
        starts_at: Duration,
    ) -> Result<Page, Unreadable> {
        let first_page = self.begin(now, spool, filter, pace, Some(reply_to))?;
        self.transfer.iter_mut().for_each(|transfer| transfer.next_page_at = starts_at);
        self.is_upload_due = false;
        set_upload_suspended(now, spool, false);
        Ok(first_page)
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
        let is_wanted = configuration.uploads_automatically && !spool.session().is_upload_suspended;
        let pace = match self.handover {
            Handover::Pages(_) => is_wanted.then_some(Duration::ZERO),
            Handover::Singles(_) => Some(Duration::ZERO),
            Handover::Replay(pace) => Some(pace),
            Handover::None => None,
        };
        let is_requested = self.transfer.as_ref().is_some_and(|it| it.reply_to.is_some());
        // An upload does not take what was stored after it began, so the next stays due.
        let is_uploading = self.is_progressing() && !is_requested;
        if !is_uploading
            && std::mem::take(&mut self.is_upload_due)
            && let Some(pace) = pace
            && !is_requested
        {
            // A store that cannot be read is a problem already, and the next return tries again.
            let _ = self.begin(now, spool, HistoryFilter::default(), pace, None);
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
        let is_meant = |it: &mut Transfer| request_id.is_none() || it.request_id() == request_id;
        let stopped = self.transfer.take_if(is_meant);
        if self.transfer.is_none() {
            self.job.clear_problem();
            // Only an automatic upload needs to remember a cancel, and so only that costs a write.
            set_upload_suspended(now, spool, configuration.uploads_automatically);
        }
        let Some(mut transfer) = stopped else { return Cancelled::default() };
        // The page in flight cannot be called back, so it counts as sent.
        if let Some(sent) = in_flight.find(|sent| sent.transfer == transfer.id) {
            transfer.acknowledged(now, &sent.page);
        }
        let (sent, remaining) = (transfer.sent, spool.count(now, &transfer.selection));
        info!(
            "history transfer cancelled: {} sent, {remaining} still stored",
            count(sent, "report")
        );
        Cancelled { sent, remaining }
    }

    pub fn end_pause(&mut self) {
        self.job.end_pause();
    }

    pub fn end_transfer(&mut self) {
        if let Some(transfer) = self.transfer.take() {
            info!(
                "history transfer ended after {}; the rest stay stored",
                count(transfer.sent, "report")
            );
        }
    }

    pub fn next_page_at(&self) -> Option<Duration> {
        Some(self.transfer.as_ref()?.next_page_at.max(self.job.free_at()).max(self.held_until))
    }

    pub fn next_page(
        &mut self,
        now: Duration,
        spool: &mut Spool,
    ) -> Option<(SentPage, Option<ReplyTo>)> {
        let transfer = self.transfer.as_mut()?;
        let Ok(Some(page)) = transfer.next_page(now, spool, self.page_size.reports()) else {
            self.job.back_off(now);
            return None;
        };
        let items = transfer.reply_to.as_ref().and_then(|reply_to| reply_to.items);
        let has_positions = items.is_none_or(|items| items.coordinate);
        Some((SentPage { page, transfer: transfer.id, has_positions }, transfer.reply_to.clone()))
    }

    /// `on_wire` is how much longer than a small message the page took. Gives the reports that may
    /// leave the store: not those whose position the page left out.
    pub fn page_acknowledged(
        &mut self,
        now: Duration,
        sent: SentPage,
        on_wire: Duration,
    ) -> Vec<Recorded> {
        let SentPage { page, transfer: id, has_positions } = sent;
        self.page_size.page_took(page.reports.len(), on_wire);
        self.job.succeed();
        if let Some(transfer) = self.transfer.as_mut().filter(|transfer| transfer.id == id) {
            transfer.acknowledged(now, &page);
            if page.is_last {
                info!(
                    "history transfer complete: {} in {}",
                    count(transfer.sent, "report"),
                    count(page.number, "page")
                );
                self.transfer = None;
            }
        }
        let mut reports = Arc::unwrap_or_clone(page.reports);
        reports.retain(|recorded| has_positions || recorded.report.location.position.is_none());
        self.delivered += reports.len() as u64;
        reports
    }

    /// `is_link_proven` says that the server has answered a message sent after this page.
    pub fn page_failed(
        &mut self,
        now: Duration,
        spool: &mut Spool,
        SentPage { page, transfer: id, .. }: SentPage,
        verdict: &Verdict,
        is_link_proven: bool,
    ) -> LinkEvidence {
        let transfer = self.transfer.as_mut().filter(|transfer| transfer.id == id);
        let (transfer, answer) = match (transfer, verdict) {
            (Some(transfer), Verdict::Refused(refusal)) if refusal.kind.is_about_content() => {
                (transfer, &refusal.answer)
            }
            (_, Verdict::Refused(refusal)) if refusal.may_be_about_size => {
                self.page_size.page_refused(page.reports.len());
                return self.job.fail(now, verdict, is_link_proven);
            }
            _ => return self.job.fail(now, verdict, is_link_proven),
        };
        self.job.set_problem(answer);
        match transfer.rejected(now, &page) {
            AfterRejection::TryAnotherPage => {}
            AfterRejection::BackOff => self.job.back_off(now),
            // It stays stored, and the alerts' own tries go on.
            AfterRejection::SetAside(recorded) if recorded.report.is_alert() => {}
            AfterRejection::SetAside(recorded) => {
                let id = recorded.id;
                warn!(
                    "report {id} is set aside, as the server takes others and refuses it: {answer}"
                );
                spool.set_aside(now, recorded.clone());
            }
        }
        LinkEvidence::Works
    }

    pub fn page_unanswered(&mut self, reports: usize) {
        self.page_size.page_failed(reports);
    }

    pub fn note_new_link(&mut self, round_trip: Duration) {
        self.page_size.note_new_link(round_trip);
    }

    /// Replaces the running transfer, and gives the first page. An empty selection needs no transfer.
    fn begin(
        &mut self,
        now: Duration,
        spool: &mut Spool,
        filter: HistoryFilter,
        pace: Duration,
        reply_to: Option<ReplyTo>,
    ) -> Result<Page, Unreadable> {
        let is_oldest_first = matches!(self.handover, Handover::Replay(_));
        let selection = Selection { is_oldest_first, ..spool.select(now, filter)? };
        self.transfers_begun += 1;
        let why = if reply_to.is_some() { "on request" } else { "unasked" };
        let mut transfer = Transfer::new(self.transfers_begun, selection, reply_to, pace);
        let first_page = transfer.next_page(now, spool, self.page_size.reports())?;
        let first_page = first_page.expect("a new transfer has had no rejection");
        self.transfer = (!first_page.reports.is_empty()).then_some(transfer);
        self.job.reset_backoff();
        match self.transfer {
            Some(_) => info!("history transfer begins, {why}"),
            None => self.job.clear_problem(),
        }
        Ok(first_page)
    }
}

fn set_upload_suspended(now: Duration, spool: &mut Spool, is_suspended: bool) {
    if spool.session().is_upload_suspended != is_suspended {
        spool.change_session(now, |session| session.is_upload_suspended = is_suspended);
    }
}

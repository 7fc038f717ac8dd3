//! Which transfers run, and what the server's answers do to them (TS 23.280 clause 10.9.3.9).

use std::time::Duration;

use http::StatusCode;
use tracing::{debug, info, warn};

use super::calls::{Job, Purpose};
use super::ledger::Unreadable;
use super::messages::with_page;
use super::outbox::Answering;
use super::page_size::PageSize;
use super::transfer::{Page, Transfer};
use super::{Agent, Now, Settings};
use crate::model::{Emergency, HistoryFilter, TriggerFilter, TriggerKind};
use crate::protocol::http::wire::location::HistoryCancelled;
use crate::support::exchange::{self, Call, Outcome, Response};
use crate::support::problem::Problem;

#[derive(Debug, Clone, Copy, PartialEq)]
enum Gzip {
    NotOffered,
    Offered,
    Refused,
}

pub(super) struct History {
    /// Stored reports of the four emergency events. They go unasked, and ahead of the other transfer.
    urgent: Option<Transfer>,
    /// Requested, or automatic.
    ordinary: Option<Transfer>,
    pub page_size: PageSize,
    /// Whether to start an automatic upload, if the configuration has them.
    pub wants_upload: bool,
    /// How many reports had been made when a request overtook the acknowledgement of the status.
    pub asked_early_at: Option<u64>,
    /// Why the server refused the latest page.
    pub refusal: Option<String>,
    pub delivered: u64,
    gzip: Gzip,
    /// A 429 to one transfer's page holds for the next transfer too.
    not_before: Duration,
    transfers_begun: u64,
}

/// A page in flight.
pub(super) struct SentPage {
    page: Page,
    serial: u64,
    is_gzipped: bool,
}

impl History {
    pub fn new(settings: &Settings) -> Self {
        Self {
            urgent: None,
            ordinary: None,
            page_size: PageSize::new(settings.max_page_reports),
            wants_upload: false,
            asked_early_at: None,
            refusal: None,
            delivered: 0,
            gzip: Gzip::NotOffered,
            not_before: Duration::ZERO,
            transfers_begun: 0,
        }
    }

    pub fn is_running(&self) -> bool {
        self.current().is_some()
    }

    pub fn current(&self) -> Option<&Transfer> {
        self.ordinary.as_ref().or(self.urgent.as_ref())
    }

    /// Whether emergency reports are going out, and not just being refused.
    pub fn is_urgent(&self) -> bool {
        self.urgent.as_ref().is_some_and(|transfer| !transfer.is_in_doubt())
    }

    pub fn next_page_at(&self) -> Option<Duration> {
        let transfers = self.urgent.iter().chain(&self.ordinary);
        transfers.map(|transfer| transfer.next_page_at.max(self.not_before)).min()
    }

    pub fn note_response(&mut self, response: &Response) {
        if self.gzip == Gzip::NotOffered && exchange::accepts_gzip(response.headers()) {
            self.gzip = Gzip::Offered;
        }
    }

    pub fn end_transfers(&mut self) {
        for transfer in [self.urgent.take(), self.ordinary.take()].into_iter().flatten() {
            info!("history transfer ended after {} reports; the rest stay stored", transfer.sent);
        }
    }

    fn slot_of(&mut self, serial: u64) -> Option<&mut Option<Transfer>> {
        [&mut self.urgent, &mut self.ordinary]
            .into_iter()
            .find(|slot| slot.as_ref().is_some_and(|t| t.serial == serial))
    }

    fn transfer(&mut self, serial: u64) -> Option<&mut Transfer> {
        self.slot_of(serial)?.as_mut()
    }
}

impl Agent {
    /// Replaces the running transfer, and gives the first page for the response.
    pub(super) fn start_requested_transfer(
        &mut self,
        now: Now,
        filter: HistoryFilter,
        pace: Duration,
        answering: Answering,
    ) -> Result<Page, Unreadable> {
        let (mut transfer, first_page) = self.begin_transfer(now, filter, pace, Some(answering))?;
        if let Some(transfer) = &mut transfer {
            // The response holds the same page, and on a slow link the two would time each other out.
            transfer.next_page_at =
                now.uptime + self.history.page_size.round_trip().unwrap_or_default();
        }
        self.history.ordinary = transfer;
        self.history.wants_upload = false;
        self.history.asked_early_at = self.link.is_off().then(|| self.ledger.created());
        self.suspend_upload(now, false);
        Ok(first_page)
    }

    pub(super) fn start_urgent_transfer(&mut self, now: Now) {
        let kinds = Emergency::ALL.map(TriggerKind::Emergency).to_vec();
        let filter = HistoryFilter {
            triggers: TriggerFilter { kinds, ids: Vec::new() },
            ..HistoryFilter::default()
        };
        if !self.configuration.is_cancelled && self.history.urgent.is_none() {
            self.history.urgent = self.begin_unasked_transfer(now, filter);
        }
    }

    /// The configuration may have changed during the outage, so this waits until it is fetched.
    pub(super) fn start_automatic_upload(&mut self, now: Now) {
        if self.link.is_on()
            && !self.registrar.awaits_configuration()
            && std::mem::take(&mut self.history.wants_upload)
        {
            let is_wanted = self.configuration.uploads_automatically
                && !self.ledger.session().is_upload_suspended;
            if is_wanted && self.history.ordinary.is_none() {
                self.history.ordinary = self.begin_unasked_transfer(now, HistoryFilter::default());
            }
        }
    }

    /// With a `request_id`, only the transfer of that request is stopped.
    pub(super) fn cancel_history(
        &mut self,
        now: Now,
        request_id: Option<&str>,
    ) -> HistoryCancelled {
        let history = &mut self.history;
        let stopped = match request_id {
            None => {
                let urgent = history.urgent.take();
                history.ordinary.take().or(urgent)
            }
            Some(id) => history.ordinary.take_if(|t| {
                t.answering.as_ref().is_some_and(|a| a.request_id.as_deref() == Some(id))
            }),
        };
        if self.history.ordinary.is_none() {
            self.suspend_upload(now, true);
            // The confirmation has the status, and another would only invite a new request.
            self.link.announce_at = None;
        }
        let Some(mut transfer) = stopped else { return HistoryCancelled::default() };
        // The page in flight cannot be called back, so it counts as sent.
        let in_flight = self.in_flight.values().find_map(|call| match &call.purpose {
            Purpose::Page(sent) if sent.serial == transfer.serial => Some(&sent.page),
            _ => None,
        });
        if let Some(page) = in_flight {
            transfer.acknowledged(now.uptime, page);
        }
        let cancelled = HistoryCancelled {
            sent: transfer.sent,
            remaining: self.ledger.count(now.uptime, &transfer.selection),
        };
        info!(
            "history transfer cancelled: {} reports sent, {} stay stored",
            cancelled.sent, cancelled.remaining
        );
        cancelled
    }

    pub(super) fn page_call(&mut self, now: Now) -> Option<(Call, Purpose)> {
        let History { urgent, ordinary, page_size, .. } = &mut self.history;
        let transfer = urgent
            .iter_mut()
            .chain(ordinary)
            .find(|transfer| transfer.next_page_at <= now.uptime)?;
        let Ok(page) = transfer.next_page(now.uptime, &mut self.ledger, page_size.reports()) else {
            transfer.hold(now.uptime, None);
            return None;
        };
        let (serial, answering) = (transfer.serial, transfer.answering.clone());
        let message = self.location_message(now, None, answering.as_ref(), answering.is_some());
        let call = self.publication(with_page(message, &page, answering.as_ref()));
        let is_gzipped = self.history.gzip == Gzip::Offered;
        let call = if is_gzipped { call.gzipped() } else { call };
        debug!(
            number = page.number,
            reports = page.reports.len(),
            bytes = call.body.len(),
            "sending a page"
        );
        Some((call, Purpose::Page(SentPage { page, serial, is_gzipped })))
    }

    /// `is_current` is false for a page of a link that has been lost since.
    pub(super) fn page_ended(
        &mut self,
        now: Now,
        sent: SentPage,
        took: Duration,
        outcome: &Outcome,
        is_current: bool,
    ) {
        match outcome {
            Ok(response) if response.status() == StatusCode::CREATED => {
                self.page_acknowledged(now, sent, took)
            }
            Ok(response)
                if is_current && [400, 413, 415, 429].contains(&response.status().as_u16()) =>
            {
                self.page_refused(now, sent, response);
            }
            _ => {
                // A live report may time out first because of this very page, and so a late failure counts too.
                if outcome.is_err() {
                    self.history.page_size.page_failed(sent.page.reports.len());
                }
                if is_current {
                    self.call_failed(now, Job::Page, outcome);
                }
            }
        }
    }

    fn page_acknowledged(
        &mut self,
        now: Now,
        SentPage { page, serial, .. }: SentPage,
        took: Duration,
    ) {
        let history = &mut self.history;
        history.page_size.page_took(page.reports.len(), took);
        history.delivered += page.reports.len() as u64;
        history.refusal = None;
        if let Some(slot) = history.slot_of(serial) {
            slot.iter_mut().for_each(|transfer| transfer.acknowledged(now.uptime, &page));
            if let Some(done) = slot.take_if(|_| page.is_last) {
                info!("history transfer complete: {} reports in {} pages", done.sent, page.number);
            }
        }
        self.link.report_acknowledged();
        self.ledger.acknowledge(now.uptime, page.reports);
    }

    fn page_refused(
        &mut self,
        now: Now,
        SentPage { mut page, serial, is_gzipped }: SentPage,
        response: &Response,
    ) {
        let refusal = Problem::describe(response);
        if self.history.refusal.as_ref() != Some(&refusal) {
            warn!("the server refused a page of history: {refusal}");
        }
        let retry_after = self.retry_after(now, response);
        let history = &mut self.history;
        history.refusal = Some(refusal.clone());
        history.not_before = now.uptime + retry_after.unwrap_or_default();
        if response.status() == StatusCode::UNSUPPORTED_MEDIA_TYPE && is_gzipped {
            return history.gzip = Gzip::Refused;
        }
        let Some(transfer) = history.transfer(serial) else { return };
        if ![StatusCode::BAD_REQUEST, StatusCode::PAYLOAD_TOO_LARGE].contains(&response.status()) {
            transfer.hold(now.uptime, retry_after);
        } else if transfer.refused(now.uptime, &page) {
            let recorded = page.reports.remove(0);
            warn!(
                "report {} is set aside, as the server takes others and refuses it: {refusal}",
                recorded.id
            );
            self.ledger.set_aside(now.uptime, recorded);
        }
    }

    fn begin_unasked_transfer(&mut self, now: Now, filter: HistoryFilter) -> Option<Transfer> {
        self.begin_transfer(now, filter, Duration::ZERO, None).ok()?.0
    }

    /// An empty selection needs no transfer.
    fn begin_transfer(
        &mut self,
        now: Now,
        filter: HistoryFilter,
        pace: Duration,
        answering: Option<Answering>,
    ) -> Result<(Option<Transfer>, Page), Unreadable> {
        let selection = self.ledger.select(now.uptime, filter)?;
        self.history.transfers_begun += 1;
        let is_asked = answering.is_some();
        let mut transfer = Transfer::new(
            self.history.transfers_begun,
            selection,
            answering,
            pace,
            self.settings.retry_max,
        );
        let first_page =
            transfer.next_page(now.uptime, &mut self.ledger, self.history.page_size.reports())?;
        let transfer = (!first_page.reports.is_empty()).then_some(transfer);
        if transfer.is_some() {
            info!("history transfer begins, {}", if is_asked { "on request" } else { "unasked" });
        }
        Ok((transfer, first_page))
    }

    fn suspend_upload(&mut self, now: Now, is_suspended: bool) {
        // Only an automatic upload needs to remember a cancel, and so only that costs a write.
        let is_suspended = is_suspended && self.configuration.uploads_automatically;
        if self.ledger.session().is_upload_suspended != is_suspended {
            self.ledger.session_mut().is_upload_suspended = is_suspended;
            self.ledger.save(now.uptime);
        }
    }
}

//! One selection on its way to the server, page by page.

use std::time::Duration;

use super::page_size::FIRST_PAGE_REPORTS;
use crate::agent::spool::{Spool, Unreadable};
use crate::agent::store::{Mark, Selection};
use crate::model::{Page, Recorded, ReplyTo};

/// How far ahead to look for a report that the server takes.
const MAX_SKIPPED: usize = 4096;
/// Up to here the search goes a report at a time, which keeps the order. Further on it leaps.
const FEW_SKIPPED: usize = 8;

pub(super) struct Transfer {
    /// Tells this transfer's page from one of a transfer that it replaced.
    pub id: u64,
    pub selection: Selection,
    /// `None` if nobody asked.
    pub reply_to: Option<ReplyTo>,
    pub sent: u64,
    pub next_page_at: Duration,
    /// The least time between pages.
    pace: Duration,
    pages: u64,
    /// Halved by each rejection, which finds both a size limit and one bad report.
    max_page_reports: usize,
    isolation: Option<Isolation>,
    rest: Rest,
}

/// The server rejected the first report on its own. It is set aside only if the server takes
/// another, and then rejects this one again: a server that rejects everything must cost nothing.
/// Each number is how many reports, from the first, may be at fault.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Isolation {
    /// Skip them, and see whether the server takes the next.
    Probing(usize),
    /// It took that no more than the others. Try the first again, after a wait.
    Retrying(usize),
    /// It took the probe, so each of them that it still rejects is at fault itself.
    Confirming(usize),
}

/// What is known of all the reports that are left, for when none of them can serve as a probe.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Rest {
    Unknown,
    /// A page with all of them was rejected.
    Rejected,
    /// After that the server took other reports, which proves as much as a probe.
    RejectedWhileOthersPass,
}

/// What to do after a rejection.
pub(super) enum AfterRejection<'a> {
    TryAnotherPage,
    BackOff,
    /// The server has proved to reject this one report.
    SetAside(&'a Recorded),
}

impl Transfer {
    pub fn new(id: u64, selection: Selection, reply_to: Option<ReplyTo>, pace: Duration) -> Self {
        Self {
            id,
            selection,
            reply_to,
            sent: 0,
            next_page_at: Duration::ZERO,
            pace,
            pages: 0,
            max_page_reports: usize::MAX,
            isolation: None,
            rest: Rest::Unknown,
        }
    }

    pub fn request_id(&self) -> Option<&str> {
        self.reply_to.as_ref()?.request_id.as_deref()
    }

    /// `None` if the server has rejected all that there is to try.
    pub fn next_page(
        &mut self,
        now: Duration,
        spool: &mut Spool,
        size: usize,
    ) -> Result<Option<Page>, Unreadable> {
        let number = self.pages + 1;
        if let Some(Isolation::Probing(skipped)) = self.isolation {
            let reports = spool.page(now, &self.selection, skipped, 1)?;
            // A server may take an empty page and reject every report, so that would prove nothing.
            if !reports.is_empty() {
                return Ok(Some(Page { reports: reports.into(), number, is_last: false }));
            }
            if self.rest != Rest::RejectedWhileOthersPass || skipped > FEW_SKIPPED {
                self.isolation = Some(Isolation::Retrying(1));
                return Ok(None);
            }
            self.isolation = Some(Isolation::Confirming(skipped));
        }
        let size = match self.isolation {
            Some(_) => 1,
            None if number == 1 => size.min(self.max_page_reports).min(FIRST_PAGE_REPORTS),
            None => size.min(self.max_page_reports),
        };
        let mut reports = spool.page(now, &self.selection, 0, size + 1)?;
        let is_last = reports.len() <= size;
        reports.truncate(size);
        Ok(Some(Page { reports: reports.into(), number, is_last }))
    }

    pub fn acknowledged(&mut self, now: Duration, page: &Page) {
        self.pages += 1;
        self.sent += page.reports.len() as u64;
        self.selection.count_off(page.reports.len());
        self.next_page_at = now + self.pace;
        if self.rest == Rest::Rejected && !page.reports.is_empty() {
            self.rest = Rest::RejectedWhileOthersPass;
        }
        match self.isolation.take() {
            Some(Isolation::Probing(skipped)) => {
                return self.isolation = Some(Isolation::Confirming(skipped));
            }
            // What it rejected before passes now, so the rejections proved nothing.
            Some(_) => (self.max_page_reports, self.rest) = (usize::MAX, Rest::Unknown),
            None => {}
        }
        self.advance_past(page);
    }

    /// Takes a refusal that is about the page's content or size.
    pub fn rejected<'a>(&mut self, now: Duration, page: &'a Page) -> AfterRejection<'a> {
        self.next_page_at = now + self.pace;
        if page.is_last && self.rest == Rest::Unknown {
            self.rest = Rest::Rejected;
        }
        match (self.isolation, &page.reports[..]) {
            (Some(Isolation::Probing(skipped)), _) => {
                let more = if skipped < FEW_SKIPPED { skipped + 1 } else { skipped * 2 };
                self.isolation = Some(Isolation::Retrying(more.min(MAX_SKIPPED)));
                return AfterRejection::BackOff;
            }
            (_, []) => return AfterRejection::BackOff,
            (Some(Isolation::Retrying(skipped)), _) => {
                self.isolation = Some(Isolation::Probing(skipped));
            }
            (Some(Isolation::Confirming(skipped)), [recorded, ..]) => {
                self.isolation = (skipped > 1).then(|| Isolation::Confirming(skipped - 1));
                self.max_page_reports = usize::MAX;
                self.advance_past(page);
                self.selection.count_off(1);
                return AfterRejection::SetAside(recorded);
            }
            (None, [_]) => self.isolation = Some(Isolation::Probing(1)),
            (None, reports) => self.max_page_reports = reports.len() / 2,
        }
        AfterRejection::TryAnotherPage
    }

    /// The place is kept here, and not left to the removal of reports, which a bad disk may refuse.
    fn advance_past(&mut self, page: &Page) {
        self.selection.done = page.reports.last().map(Mark::from).or(self.selection.done);
    }
}

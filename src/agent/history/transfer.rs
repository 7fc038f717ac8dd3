//! One selection on its way to the server, page by page.

use std::time::Duration;

use super::page_size::FIRST_PAGE_REPORTS;
use crate::agent::spool::{Spool, Unreadable};
use crate::agent::store::{Mark, Selection};
use crate::model::{Page, Recorded, ReplyTo};
use crate::support::backoff::Backoff;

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
    backoff: Backoff,
}

/// The server rejected the newest report on its own. It is set aside only if the server takes
/// another, and then rejects this one again: a server that rejects everything must cost nothing.
/// Each number is how many reports, from the newest, may be at fault.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Isolation {
    /// Skip them, and see whether the server takes the next.
    Probing(usize),
    /// It took that no more than the others. Try the newest again, after a wait.
    Retrying(usize),
    /// It took the probe, so each of them that it still rejects is at fault itself.
    Confirming(usize),
}

impl Transfer {
    pub fn new(
        id: u64,
        selection: Selection,
        reply_to: Option<ReplyTo>,
        pace: Duration,
        backoff: Backoff,
    ) -> Self {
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
            backoff,
        }
    }

    pub fn request_id(&self) -> Option<&str> {
        self.reply_to.as_ref()?.request_id.as_deref()
    }

    /// Whether the server rejects even single reports.
    pub fn is_isolating(&self) -> bool {
        self.isolation.is_some()
    }

    pub fn next_page(
        &mut self,
        now: Duration,
        spool: &mut Spool,
        size: usize,
    ) -> Result<Page, Unreadable> {
        let number = self.pages + 1;
        if let Some(Isolation::Probing(skipped)) = self.isolation {
            let reports = spool.page(now, &self.selection, skipped, 1)?;
            // With no report left to probe with, a page without any has to do.
            if !reports.is_empty() || self.pages > 0 || skipped == 1 {
                return Ok(Page { reports: reports.into(), number, is_last: false });
            }
            self.isolation = Some(Isolation::Retrying(1));
        }
        let size = match self.isolation {
            Some(_) => 1,
            None if number == 1 => size.min(self.max_page_reports).min(FIRST_PAGE_REPORTS),
            None => size.min(self.max_page_reports),
        };
        let mut reports = spool.page(now, &self.selection, 0, size + 1)?;
        let is_last = reports.len() <= size;
        reports.truncate(size);
        Ok(Page { reports: reports.into(), number, is_last })
    }

    pub fn acknowledged(&mut self, now: Duration, page: &Page) {
        self.pages += 1;
        self.sent += page.reports.len() as u64;
        self.next_page_at = now + self.pace;
        self.backoff.reset();
        match self.isolation.take() {
            Some(Isolation::Probing(skipped)) => {
                return self.isolation = Some(Isolation::Confirming(skipped));
            }
            Some(_) => self.max_page_reports = usize::MAX,
            None => {}
        }
        self.advance_past(page);
    }

    /// Takes a refusal that is about the page's content or size. Gives the report to set aside, if
    /// this has proved one to be at fault.
    pub fn rejected<'a>(&mut self, now: Duration, page: &'a Page) -> Option<&'a Recorded> {
        self.next_page_at = now + self.pace;
        match (self.isolation, page.reports.len()) {
            (Some(Isolation::Probing(skipped)), _) => {
                let more = if skipped < FEW_SKIPPED { skipped + 1 } else { skipped * 2 };
                self.isolation = Some(Isolation::Retrying(more.min(MAX_SKIPPED)));
                self.wait(now, None);
            }
            (_, 0) => self.wait(now, None),
            (Some(Isolation::Retrying(skipped)), _) => {
                self.isolation = Some(Isolation::Probing(skipped));
            }
            (Some(Isolation::Confirming(skipped)), _) => {
                self.isolation = (skipped > 1).then(|| Isolation::Confirming(skipped - 1));
                self.max_page_reports = usize::MAX;
                self.advance_past(page);
                return page.reports.first();
            }
            (None, 1) => self.isolation = Some(Isolation::Probing(1)),
            (None, reports) => self.max_page_reports = reports / 2,
        }
        None
    }

    /// Waits as long as the server asks, or else a little longer each time.
    pub fn wait(&mut self, now: Duration, retry_after: Option<Duration>) {
        let wait =
            retry_after.filter(|wait| !wait.is_zero()).unwrap_or_else(|| self.backoff.next_wait());
        self.next_page_at = now + wait.max(self.pace);
    }

    /// The place is kept here, and not left to the removal of reports, which a bad disk may refuse.
    fn advance_past(&mut self, page: &Page) {
        self.selection.done = page.reports.last().map(Mark::from).or(self.selection.done);
    }
}

//! One selection on its way to the server, page by page.

use std::time::Duration;

use super::ledger::{Ledger, Unreadable};
use super::outbox::Answering;
use super::page_size::FIRST_PAGE_REPORTS;
use crate::agent::store::{Mark, Selection};
use crate::model::Recorded;
use crate::support::backoff::Backoff;

/// How far ahead to look for a report that the server takes.
const MAX_SUSPECTS: usize = 4096;
/// Up to here the search goes a report at a time, which keeps the order. Further on it leaps.
const FEW_SUSPECTS: usize = 8;

pub(super) struct Transfer {
    /// Tells this transfer's page from one of a transfer that it replaced.
    pub serial: u64,
    pub selection: Selection,
    /// `None` if nobody asked.
    pub answering: Option<Answering>,
    pub sent: u64,
    pub next_page_at: Duration,
    pace: Duration,
    pages: u64,
    /// Halved by each refusal, which finds both a size limit and one bad report.
    ceiling: usize,
    doubt: Option<Doubt>,
    backoff: Backoff,
}

/// The server refused the newest report on its own. It is set aside only if the server takes
/// another, and then refuses this one again: a server that refuses everything must cost nothing.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Doubt {
    /// Send a witness from beyond this many suspects.
    SeekWitness(usize),
    /// The witness was refused too. Try the first suspect again, after a wait.
    Retry(usize),
    /// A witness passed, so each of this many that is still refused is at fault itself.
    Vouched(usize),
}

pub(super) struct Page {
    pub reports: Vec<Recorded>,
    pub number: u64,
    pub is_last: bool,
    is_witness: bool,
}

impl Page {
    pub const EMPTY: Self =
        Self { reports: Vec::new(), number: 1, is_last: true, is_witness: false };
}

impl Transfer {
    pub fn new(
        serial: u64,
        selection: Selection,
        answering: Option<Answering>,
        pace: Duration,
        retry_max: Duration,
    ) -> Self {
        Self {
            serial,
            selection,
            answering,
            sent: 0,
            next_page_at: Duration::ZERO,
            pace,
            pages: 0,
            ceiling: usize::MAX,
            doubt: None,
            backoff: Backoff::new(std::time::Duration::from_secs(1), retry_max),
        }
    }

    /// Whether the server is refusing its pages.
    pub fn is_in_doubt(&self) -> bool {
        self.doubt.is_some()
    }

    pub fn next_page(
        &mut self,
        now: Duration,
        ledger: &mut Ledger,
        size: usize,
    ) -> Result<Page, Unreadable> {
        let number = self.pages + 1;
        if let Some(Doubt::SeekWitness(suspects)) = self.doubt {
            let reports = ledger.page(now, &self.selection, suspects, 1)?;
            // With no report left to be the witness, a page without any has to do.
            if !reports.is_empty() || self.pages > 0 || suspects == 1 {
                return Ok(Page { reports, number, is_last: false, is_witness: true });
            }
            self.doubt = Some(Doubt::Retry(1));
        }
        let size = match self.doubt {
            Some(_) => 1,
            None if number == 1 => size.min(self.ceiling).min(FIRST_PAGE_REPORTS),
            None => size.min(self.ceiling),
        };
        let mut reports = ledger.page(now, &self.selection, 0, size + 1)?;
        let is_last = reports.len() <= size;
        reports.truncate(size);
        Ok(Page { reports, number, is_last, is_witness: false })
    }

    pub fn acknowledged(&mut self, now: Duration, page: &Page) {
        self.pages += 1;
        self.sent += page.reports.len() as u64;
        self.next_page_at = now + self.pace;
        self.backoff.reset();
        match self.doubt.take() {
            Some(Doubt::SeekWitness(suspects)) if page.is_witness => {
                return self.doubt = Some(Doubt::Vouched(suspects));
            }
            Some(_) => self.ceiling = usize::MAX,
            None => {}
        }
        self.advance_past(page);
    }

    /// Takes a 400 or a 413. Says whether the page is one report that is to be set aside.
    pub fn refused(&mut self, now: Duration, page: &Page) -> bool {
        self.next_page_at = now + self.pace;
        match (self.doubt, page.reports.len()) {
            (Some(Doubt::SeekWitness(suspects)), _) => {
                let more = if suspects < FEW_SUSPECTS { suspects + 1 } else { suspects * 2 };
                self.doubt = Some(Doubt::Retry(more.min(MAX_SUSPECTS)));
                self.hold(now, None);
            }
            (_, 0) => self.hold(now, None),
            (Some(Doubt::Retry(suspects)), _) => self.doubt = Some(Doubt::SeekWitness(suspects)),
            (Some(Doubt::Vouched(suspects)), _) => {
                self.doubt = (suspects > 1).then(|| Doubt::Vouched(suspects - 1));
                self.ceiling = usize::MAX;
                self.advance_past(page);
                return true;
            }
            (None, 1) => self.doubt = Some(Doubt::SeekWitness(1)),
            (None, reports) => self.ceiling = reports / 2,
        }
        false
    }

    /// Waits as long as the server asks, or else a little longer each time.
    pub fn hold(&mut self, now: Duration, retry_after: Option<Duration>) {
        let wait =
            retry_after.filter(|wait| !wait.is_zero()).unwrap_or_else(|| self.backoff.next_wait());
        self.next_page_at = now + wait.max(self.pace);
    }

    /// The place is kept here, and not left to the removal of reports, which a bad disk may refuse.
    fn advance_past(&mut self, page: &Page) {
        self.selection.done = page.reports.last().map(Mark::from).or(self.selection.done);
    }
}

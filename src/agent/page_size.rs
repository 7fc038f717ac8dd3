//! How many reports make a page of about a second on this link.

use std::time::Duration;

/// A little under a second, which a live report may have to share the link with.
const TARGET: Duration = Duration::from_millis(800);
pub(super) const FIRST_PAGE_REPORTS: usize = 100;
/// Below this a page is mostly headers, so only a timeout shrinks it further.
const SMALL_PAGE_REPORTS: usize = 10;
/// A link on which a small call takes this long gets small pages, without a timeout to teach that.
const CRAWLING: Duration = Duration::from_secs(3);
/// The most by which one page changes the size, either way.
const STEP: usize = 4;

pub(super) struct PageSize {
    reports: usize,
    most: usize,
    /// The quickest small call since the link came back: the part of a page's time that no size changes.
    round_trip: Option<Duration>,
}

impl PageSize {
    pub fn new(most: usize) -> Self {
        let most = most.max(1);
        Self { reports: FIRST_PAGE_REPORTS.min(most), most, round_trip: None }
    }

    pub fn reports(&self) -> usize {
        self.reports
    }

    pub fn round_trip(&self) -> Option<Duration> {
        self.round_trip
    }

    pub fn small_call_took(&mut self, took: Duration, is_new_link: bool) {
        if is_new_link && took >= CRAWLING {
            self.reports = self.reports.min(SMALL_PAGE_REPORTS);
        }
        self.round_trip =
            Some(self.round_trip.filter(|_| !is_new_link).map_or(took, |known| known.min(took)));
    }

    pub fn page_took(&mut self, reports: usize, took: Duration) {
        let on_wire = took.saturating_sub(self.round_trip.unwrap_or_default());
        let fitting = (reports as f64 * TARGET.div_duration_f64(on_wire)) as usize;
        self.reports = if on_wire <= TARGET {
            fitting.min(reports * STEP).clamp(self.reports, self.most)
        } else {
            fitting.max(reports / STEP).max(SMALL_PAGE_REPORTS).min(self.reports)
        };
    }

    pub fn page_failed(&mut self, reports: usize) {
        self.reports = (reports / STEP).clamp(1, self.reports);
    }
}

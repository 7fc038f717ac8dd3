//! How many reports make a page of about a second on this link.

use std::time::Duration;

/// A little under a second, which a live report may have to share the link with.
const TARGET: Duration = Duration::from_millis(800);
pub(super) const FIRST_PAGE_REPORTS: usize = 100;
/// Below this a page is mostly headers.
const SMALL_PAGE_REPORTS: usize = 10;
/// A link on which a small message takes this long gets small pages, without a timeout to teach that.
const SLOW_ROUND_TRIP: Duration = Duration::from_secs(3);
/// The most by which one page changes the size, either way.
const STEP: usize = 4;
/// A refusal may have had another cause than the size, so after this many pages a larger one is tried.
const PAGES_BEFORE_DOUBLING: u32 = 16;

pub(super) struct PageSize {
    reports: usize,
    most: usize,
    /// Only a timeout shrinks a page below this.
    small: usize,
    /// What a refusal has suggested that the server takes, and how many pages it has taken since.
    ceiling: Option<(usize, u32)>,
}

impl PageSize {
    pub fn new(most: usize) -> Self {
        let most = most.max(1);
        Self {
            reports: FIRST_PAGE_REPORTS.min(most),
            most,
            small: SMALL_PAGE_REPORTS,
            ceiling: None,
        }
    }

    /// For reports that travel singly. Each may need a connection, so a link has to earn them.
    pub fn of_singles(most: usize) -> Self {
        Self { reports: 1, small: 1, ..Self::new(most) }
    }

    pub fn reports(&self) -> usize {
        self.ceiling.map_or(self.reports, |(ceiling, _)| self.reports.min(ceiling))
    }

    pub fn note_new_link(&mut self, round_trip: Duration) {
        if round_trip >= SLOW_ROUND_TRIP {
            self.reports = self.reports.min(self.small);
        }
    }

    /// `on_wire` leaves out the round trip, which no size changes.
    pub fn page_took(&mut self, reports: usize, on_wire: Duration) {
        let fitting = (reports as f64 * TARGET.div_duration_f64(on_wire)) as usize;
        self.reports = if on_wire <= TARGET {
            fitting.min(reports * STEP).clamp(self.reports, self.most)
        } else {
            fitting.max(reports / STEP).max(self.small).min(self.reports)
        };
        self.ceiling = self.ceiling.and_then(|(ceiling, taken)| match taken + 1 {
            PAGES_BEFORE_DOUBLING => (ceiling < self.most).then_some((ceiling * 2, 0)),
            taken => Some((ceiling, taken)),
        });
    }

    /// A firewall may refuse a large body with any status. If one report is refused too, the size
    /// was not the cause.
    pub fn page_refused(&mut self, reports: usize) {
        self.ceiling = (reports > 1).then_some((reports / 2, 0));
    }

    pub fn page_failed(&mut self, reports: usize) {
        self.reports = (reports / STEP).clamp(1, self.reports);
    }
}

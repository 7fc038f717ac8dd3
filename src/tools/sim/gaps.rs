//! Where the server's track has its worst gaps, and what caused them.

use std::ops::Range;
use std::time::Duration;

use super::account::{Disposition, Entry};
use super::clock::clock;
use crate::support::words::count;

/// Times on the replay's clock.
type Span = Range<Duration>;

/// The stretches in which the log has no fix.
#[derive(Default)]
pub(super) struct LogGaps {
    /// A fix is fresh for this long, so a shorter stretch is no gap.
    max_fix_age: Duration,
    last_fix: Duration,
    spans: Vec<Span>,
    end: Duration,
}

impl LogGaps {
    pub fn new(max_fix_age: Duration) -> Self {
        Self { max_fix_age, ..Self::default() }
    }

    pub fn note_epoch(&mut self, at: Duration, has_fix: bool) {
        self.end = at;
        if has_fix {
            let span = std::mem::replace(&mut self.last_fix, at)..at;
            self.spans.extend((length(&span) > self.max_fix_age).then_some(span));
        }
    }

    /// The time of the log's last epoch.
    pub fn end(&self) -> Duration {
        self.end
    }

    fn within(&self, gap: &Span) -> Duration {
        let overlap = |span: &Span| length(&(span.start.max(gap.start)..span.end.min(gap.end)));
        self.spans.iter().map(overlap).sum()
    }
}

pub(crate) struct Gap {
    pub span: Span,
    /// The reports of that time that the server lacks, as indexes.
    lacking: Vec<usize>,
    /// Where it is and what caused it, as a sentence.
    pub text: String,
}

impl Gap {
    pub(super) fn length(&self) -> Duration {
        length(&self.span)
    }

    pub(super) fn lacks_reports(&self) -> bool {
        !self.lacking.is_empty()
    }
}

pub(crate) struct Gaps {
    /// Between the timestamps of two reports that the server holds, if it holds two.
    pub(super) longest: Option<Gap>,
    /// The longest stretch whose reports the server lacks, if it lacks any.
    pub(super) missed: Option<Gap>,
}

impl Gaps {
    /// `reports` are in the order of their making.
    pub(super) fn of(reports: &[Entry], log: &LogGaps) -> Self {
        Self { longest: longest(reports, log), missed: missed(reports, log.end) }
    }

    /// In the order of time. The missed stretch is left out if it is a part of the longest gap.
    pub fn worst(&self) -> Vec<&Gap> {
        let is_told = |missed: &Gap| {
            self.longest.as_ref().is_some_and(|gap| gap.lacking.contains(&missed.lacking[0]))
        };
        let missed = self.missed.iter().filter(|missed| !is_told(missed));
        let mut gaps = Vec::from_iter(self.longest.iter().chain(missed));
        gaps.sort_by_key(|gap| gap.span.start);
        gaps
    }

    /// Where the gap is that this figure of the summary measures, as `from 4:50 to 12:10`.
    pub(super) fn place_of(&self, figure: &str) -> Option<String> {
        let gap = match figure {
            "max-gap-s" => self.longest.as_ref(),
            "missed-s" => self.missed.as_ref(),
            _ => None,
        };
        gap.map(|gap| place(&gap.span))
    }
}

fn longest(reports: &[Entry], log: &LogGaps) -> Option<Gap> {
    let held = reports.iter().filter(|entry| entry.is_at_server());
    let mut times = Vec::from_iter(held.map(Entry::measured_at));
    times.sort();
    let span = times.windows(2).rev().map(|pair| pair[0]..pair[1]).max_by_key(length)?;
    let is_lacking = |index: &usize| {
        let entry = &reports[*index];
        !entry.is_at_server() && (span.start..=span.end).contains(&entry.measured_at())
    };
    let lacking = Vec::from_iter((0..reports.len()).filter(is_lacking));
    let without_fix = log.within(&span);
    let of_the_log = format!("the log has no fix for {} of it", seconds(without_fix));
    let cause = match (without_fix.is_zero(), lacking.is_empty()) {
        (true, true) => "the reporting configuration asked for no report in it".into(),
        (false, true) => of_the_log,
        (true, false) => fate(reports, &lacking),
        (false, false) => format!("{}, and {of_the_log}", fate(reports, &lacking)),
    };
    let (length, place) = (seconds(length(&span)), place(&span));
    let text = format!("The longest gap in the server's track is {length}, {place}: {cause}.");
    Some(Gap { span, lacking, text })
}

/// Goes by when reports were made, since their timestamps stand still while the log has no fix.
fn missed(reports: &[Entry], log_end: Duration) -> Option<Gap> {
    let mut next = 0;
    let runs = reports.chunk_by(|one, other| one.is_at_server() == other.is_at_server());
    let stretches = runs.filter_map(|run| {
        let indexes = next..next + run.len();
        next = indexes.end;
        let from = reports[..indexes.start].last().map_or(Duration::ZERO, |it| it.made_at);
        let end = log_end.max(run.last()?.made_at);
        let to = reports.get(indexes.end).map_or(end, |it| it.made_at);
        // Zero stands for nothing missed, even where the reports on both sides are of one instant.
        let to = to.max(from + Duration::from_millis(1));
        (!run[0].is_at_server()).then_some((from..to, indexes))
    });
    let (span, indexes) = stretches.min_by_key(|(span, _)| std::cmp::Reverse(length(span)))?;
    let lacking = Vec::from_iter(indexes);
    let (length, place, fate) = (seconds(length(&span)), place(&span), fate(reports, &lacking));
    Some(Gap { text: format!("The server misses {length}, {place}: {fate}."), span, lacking })
}

/// What became of the reports that the server lacks.
fn fate(reports: &[Entry], lacking: &[usize]) -> String {
    let fates = [
        (Disposition::Discarded, "the agent discarded"),
        (Disposition::Stored, "the device still holds"),
        (Disposition::Lost, "nobody holds"),
    ];
    let told = fates.into_iter().filter_map(|(disposition, words)| {
        let number = lacking.iter().filter(|it| reports[**it].disposition == disposition).count();
        (number > 0).then(|| format!("{words} {}", count(number, "report")))
    });
    Vec::from_iter(told).join(", and ")
}

fn length(span: &Span) -> Duration {
    span.end.saturating_sub(span.start)
}

fn seconds(time: Duration) -> String {
    format!("{} s", (time.as_secs_f64() * 10.0).round() / 10.0)
}

fn place(span: &Span) -> String {
    format!("from {} to {}", clock(span.start.as_secs_f64()), clock(span.end.as_secs_f64()))
}

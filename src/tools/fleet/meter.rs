//! How fast the server takes the fleet's reports.

use std::collections::BTreeMap;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use serde::Serialize;

use crate::support::system::Stopwatch;

pub(super) struct Meter {
    pub clock: Stopwatch,
    tally: Mutex<Tally>,
}

#[derive(Default)]
struct Tally {
    created: u64,
    acknowledged: u64,
    last_acknowledged_at: Duration,
    /// A second since the start, and the reports acknowledged in it.
    second: (u64, u64),
    peak: u64,
    failed_calls: u64,
    /// How many live reports waited each number of milliseconds. The timeout bounds it.
    waits_ms: BTreeMap<u64, u64>,
}

pub(crate) struct Progress {
    pub elapsed: Duration,
    pub created: u64,
    pub acknowledged: u64,
}

#[derive(Debug, Serialize)]
pub(crate) struct Throughput {
    pub seconds: f64,
    pub peak_reports_per_s: u64,
    pub live_median_ms: Option<u64>,
    pub live_p99_ms: Option<u64>,
    pub failed_calls: u64,
}

impl Meter {
    pub fn start() -> Self {
        Self { clock: Stopwatch::start(), tally: Mutex::default() }
    }

    pub fn created(&self) {
        self.tally().created += 1;
    }

    pub fn acknowledged(&self, reports: u64) {
        let (mut tally, now) = (self.tally(), self.clock.elapsed());
        let earlier = if tally.second.0 == now.as_secs() { tally.second.1 } else { 0 };
        tally.second = (now.as_secs(), earlier + reports);
        tally.peak = tally.peak.max(earlier + reports);
        tally.acknowledged += reports;
        tally.last_acknowledged_at = now;
    }

    pub fn live_report_took(&self, took: Duration) {
        *self.tally().waits_ms.entry(took.as_millis() as u64).or_default() += 1;
    }

    pub fn call_failed(&self) {
        self.tally().failed_calls += 1;
    }

    pub fn last_acknowledged_at(&self) -> Duration {
        self.tally().last_acknowledged_at
    }

    pub fn progress(&self) -> Progress {
        let Tally { created, acknowledged, .. } = *self.tally();
        Progress { elapsed: self.clock.elapsed(), created, acknowledged }
    }

    pub fn pace(&self) -> Throughput {
        let tally = self.tally();
        Throughput {
            seconds: (self.clock.elapsed().as_secs_f64() * 10.0).round() / 10.0,
            peak_reports_per_s: tally.peak,
            live_median_ms: percentile(&tally.waits_ms, 50),
            live_p99_ms: percentile(&tally.waits_ms, 99),
            failed_calls: tally.failed_calls,
        }
    }

    fn tally(&self) -> MutexGuard<'_, Tally> {
        self.tally.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// By nearest rank.
fn percentile(counts: &BTreeMap<u64, u64>, percent: u64) -> Option<u64> {
    let (rank, mut seen) = ((counts.values().sum::<u64>() * percent).div_ceil(100), 0);
    counts.iter().find_map(|(value, count)| {
        seen += count;
        (seen >= rank).then_some(*value)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_percentile_is_the_value_at_its_rank() {
        let counts = BTreeMap::from([(2, 50), (9, 48), (400, 2)]);
        assert_eq!([50, 51, 98, 99].map(|at| percentile(&counts, at)), [2, 9, 9, 400].map(Some));
        assert_eq!(percentile(&BTreeMap::new(), 50), None);
    }
}

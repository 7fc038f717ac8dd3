//! What a fleet ends with.

use std::fmt;

use serde::Serialize;

use super::account::Counts;
use super::device::DeviceResult;
use super::meter::Throughput;
use crate::support::words::{count, noun};

#[derive(Debug, Serialize)]
pub(crate) struct Summary {
    devices: u64,
    /// The devices that the server took a call from.
    connected: u64,
    fixes: u64,
    #[serde(flatten)]
    counts: Counts,
    #[serde(flatten)]
    pace: Throughput,
    #[serde(skip)]
    refusal: Option<String>,
}

impl Summary {
    pub(super) fn new(ends: &[DeviceResult], pace: Throughput) -> Self {
        let sum = |count: fn(&DeviceResult) -> u64| ends.iter().map(count).sum();
        Self {
            devices: ends.len() as u64,
            connected: sum(|end| end.refusal.is_none().into()),
            fixes: sum(|end| end.fixes),
            counts: Counts {
                reports: sum(|end| end.counts.reports),
                live: sum(|end| end.counts.live),
                history: sum(|end| end.counts.history),
                stored: sum(|end| end.counts.stored),
                discarded: sum(|end| end.counts.discarded),
                lost: sum(|end| end.counts.lost),
                alerts: sum(|end| end.counts.alerts),
                alerts_acknowledged: sum(|end| end.counts.alerts_acknowledged),
            },
            pace,
            refusal: ends.iter().find_map(|end| end.refusal.clone()),
        }
    }

    pub fn warning(&self) -> Option<&'static str> {
        (self.counts.reports == 0).then_some("the fleet made no report")
    }

    /// Why the run failed, if it did. A fleet that reached no server fails too, though it lost
    /// nothing.
    pub fn failure(&self) -> Option<String> {
        let Self { devices, connected, counts: Counts { lost, .. }, .. } = self;
        let unheard = |reason| {
            format!(
                "{} of {} never reached the server: {reason}",
                devices - connected,
                count(*devices, "device")
            )
        };
        (*lost > 0)
            .then(|| format!("the fleet lost {}", count(*lost, "report")))
            .or(self.refusal.as_ref().map(unheard))
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { counts, pace, .. } = self;
        for (number, name, meaning) in [
            (self.devices, &*noun(self.devices, "device"), &*format!("ran for {} s", pace.seconds)),
            (self.connected, "connected", "reached the server"),
            (self.fixes, &*noun(self.fixes, "fix"), "played from the log"),
            (counts.reports, &*noun(counts.reports, "report"), "triggered"),
            (counts.live, "live", "acknowledged at once"),
            (counts.history, "history", "acknowledged later, from the store"),
            (counts.stored, "stored", "still on a device"),
            (counts.discarded, "discarded", "dropped, and counted"),
            (counts.lost, "lost", "nowhere to be found"),
        ] {
            writeln!(f, "{number:>8}  {name:<10}  {meaning}")?;
        }
        let Throughput { peak_reports_per_s: peak, failed_calls: failed, .. } = pace;
        let (peak, failed) = (count(*peak, "report"), count(*failed, "call"));
        writeln!(f, "\nThe server took {peak} in its busiest second; {failed} failed.")?;
        if let (Some(median), Some(p99)) = (pace.live_median_ms, pace.live_p99_ms) {
            writeln!(
                f,
                "It acknowledged half the live reports in {median} ms, and 99% in {p99} ms."
            )?;
        }
        if counts.alerts > 0 {
            let (raised, taken) =
                (count(counts.alerts, "emergency alert"), counts.alerts_acknowledged);
            writeln!(f, "The devices raised {raised}, and the server acknowledged {taken}.")?;
        }
        Ok(())
    }
}

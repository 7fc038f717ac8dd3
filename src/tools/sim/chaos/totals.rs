//! What a range of seeds has put to the test.

use std::time::Duration;

#[derive(Debug, Default)]
pub(super) struct Totals {
    pub reports: u64,
    pub history: u64,
    pub discarded: u64,
    pub duplicates: u64,
    pub cancels: u64,
    /// Requests and configurations that came down a poll.
    pub polled_calls: u64,
    /// Reports that had to go live.
    pub live_judged: u64,
    pub alarms: u64,
    /// Messages that reached the server after one that was made later.
    pub overtaken: u64,
    /// From the event to the server, for alerts raised while nothing was in their way.
    pub alert_delays: Vec<Duration>,
    /// For the others, from the end of the last obstacle. Both leave out slow links and jitter.
    pub late_alert_delays: Vec<Duration>,
}

impl Totals {
    pub fn summary(&mut self) -> String {
        let spread = |delays: &mut Vec<Duration>| {
            delays.sort();
            let (median, worst) = (delays.get(delays.len() / 2).copied(), delays.last().copied());
            let [median, worst] = [median, worst].map(Option::unwrap_or_default);
            format!("{} (median {median:.2?}, worst {worst:.2?})", delays.len())
        };
        let (at_once, late) = (spread(&mut self.alert_delays), spread(&mut self.late_alert_delays));
        let Self { reports, history, discarded, duplicates, cancels, .. } = self;
        let (polled_calls, live_judged) = (self.polled_calls, self.live_judged);
        let (alarms, overtaken) = (self.alarms, self.overtaken);
        format!(
            "{reports} reports, {history} as history, {discarded} discarded, {duplicates} duplicates, \
             {cancels} cancels in mid-transfer, {polled_calls} calls by poll, {live_judged} had to go live, \
             {overtaken} overtaken, {alarms} alarms; \
             alerts with a free way {at_once}; after an obstacle {late}"
        )
    }
}

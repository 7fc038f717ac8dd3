//! Finds what a replay did not put to the test, so that it cannot pass by accident.

use std::time::Duration;

use super::clock::clock;
use super::expectation::Check;
use super::scenario::{Action, Schedule};
use super::summary::Summary;
use crate::model::Event;

/// Something that was written or meant, and did not happen.
pub(super) struct Shortfall {
    pub text: String,
    /// The test case that it fails, if a replay that is a test must not pass with it.
    fails: Option<String>,
}

impl Shortfall {
    pub fn as_failure(&self) -> Option<Check> {
        Some(Check { name: self.fails.clone()?, is_met: false, finding: self.text.clone() })
    }
}

/// An emergency event is a trigger, and none fires once the log has ended.
pub(super) fn is_played_after_the_log(action: &Action) -> bool {
    !matches!(action, Action::Tell(Event::Emergency(_)))
}

pub(super) fn shortfalls(
    schedule: &Schedule,
    log_end: Duration,
    summary: &Summary,
) -> Vec<Shortfall> {
    let mut late: Vec<_> = schedule.events().filter(|event| event.at > log_end).collect();
    late.sort_by_key(|event| event.at);
    let late = late.into_iter().map(|event| {
        let [at, end] = [event.at, log_end].map(|time| clock(time.as_secs_f64()));
        let what = format!("{} at {at}", event.name);
        let consequence = match is_played_after_the_log(&event.action) {
            false => ", so it raises no alert",
            true if event.begins_outage() => ", so no report is made in that outage",
            true => "",
        };
        Shortfall {
            text: format!("{what} is past the end of the log, at {end}{consequence}"),
            fails: event.begins_outage().then(|| format!("{what} is within the log")),
        }
    });
    let no_report = (summary.reports == 0).then(|| Shortfall {
        text: "the replay made no report, as no trigger fired".into(),
        fails: Some("a report is made".into()),
    });
    late.chain(no_report).collect()
}

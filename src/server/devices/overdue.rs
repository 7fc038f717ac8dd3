//! When a silent device is overdue.

use std::time::Duration;

use super::device::Device;
use super::registration::LONGEST_REGISTRATION;
use crate::model::{Adaptive, Configuration, Profile, Rule, Timestamp, Trigger};
use crate::protocol::http::wire::poll;

/// For a slow link, on top of one message that may go missing.
const MARGIN: Duration = Duration::from_secs(10);

/// The longest time between two reports on network, where a configuration bounds it.
#[derive(Clone, Copy, Default)]
pub(crate) struct ReportPeriods {
    normal: Option<Duration>,
    emergency: Option<Duration>,
}

impl ReportPeriods {
    pub(super) fn of(Configuration { normal, emergency, .. }: &Configuration) -> Self {
        let period = |profile: &Profile| {
            let criteria = profile.criteria.as_ref().or(normal.criteria.as_ref())?;
            let shortest = criteria.iter().filter_map(longest_wait).min()?;
            Some(shortest.max(profile.minimum_interval))
        };
        Self { normal: period(normal), emergency: period(emergency) }
    }

    /// How long the device may make no report, though one goes missing.
    pub fn longest_gap(self, device: &Device) -> Option<Duration> {
        let period = if device.reported.in_emergency { self.emergency } else { self.normal };
        period.map(gap_for)
    }
}

fn gap_for(period: Duration) -> Duration {
    period + period + MARGIN
}

/// `None` for a trigger that may never fire.
fn longest_wait(trigger: &Trigger) -> Option<Duration> {
    let sum = |times: &Adaptive| times.min_period + times.persistence + times.additional;
    match &trigger.rule {
        Rule::Periodic(period) => Some(*period),
        // The server does not know the radio's state.
        Rule::Adaptive { normal, rrc_inactive } => Some(sum(normal).max(sum(rrc_inactive))),
        _ => None,
    }
}

/// When a device that was last heard at `heard` is overdue. Never, if it has deregistered.
pub(crate) fn overdue_at(
    device: &Device,
    heard: Timestamp,
    periods: ReportPeriods,
) -> Option<Timestamp> {
    let registered = device.registration.as_ref()?;
    let polls = registered.polls().then(|| gap_for(poll::LONGEST_WAIT));
    // A device may go on reporting after its registration has run out.
    let expires = registered.terms.expires;
    let renewal = if expires > heard { expires } else { heard + LONGEST_REGISTRATION };
    let regular = periods.longest_gap(device).into_iter().chain(polls);
    Some(regular.map(|gap| heard + gap).fold(renewal, Timestamp::min))
}

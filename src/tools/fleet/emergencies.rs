//! When one device raises an alert, and when its emergency ends.

use std::time::Duration;

use super::Plan;
use crate::model::{Emergency, Event};

/// The events of the device at `index`, in order. None comes after the drive.
pub(super) fn events(plan: &Plan, index: usize, devices: usize) -> Vec<(Duration, Event)> {
    let own = plan.emergencies.iter().skip(index).step_by(devices);
    let own = Vec::from_iter(own.filter(|it| it.start < plan.duration));
    let alerts = own.iter().map(|it| (it.start, Event::Emergency(Emergency::Alert)));
    let ends = own.iter().map(|it| it.end).filter(|end| {
        *end <= plan.duration && !own.iter().any(|overlapping| overlapping.contains(end))
    });
    let mut events = Vec::from_iter(alerts.chain(ends.map(|end| (end, Event::EmergencyEnd))));
    events.sort_by_key(|(time, _)| *time);
    events
}

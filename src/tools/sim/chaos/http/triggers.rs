//! `period` and `distance`: no such trigger is missed. Where the agent may have one of several sets
//! of criteria, the one that asks least counts.

use std::time::Duration;

use serde_json::Value;

use super::configurations::Configurations;
use crate::model::{Event, Fix, Position};
use crate::tools::sim::scenario::Action;

#[derive(Default)]
pub(super) struct Triggers {
    is_stopped: bool,
    is_emergency: bool,
    position: Option<Position>,
    /// When and where the latest report was made.
    last_report: Option<(Duration, Option<Position>)>,
    /// Since when nothing has changed the criteria in force.
    unchanged_since: Duration,
    was_on_network: Option<bool>,
    distance_due: Option<Duration>,
}

/// What a set of criteria asks for at the least. Infinite where it has no such trigger.
#[derive(Clone, Copy, Default)]
struct Demand {
    period_s: f64,
    distance_m: f64,
    minimum_interval_s: f64,
}

impl Triggers {
    pub fn stop(&mut self) {
        self.is_stopped = true;
    }

    pub fn on_action(&mut self, now: Duration, action: &Action) {
        match action {
            Action::Tell(Event::Emergency(_)) => self.is_emergency = true,
            Action::Tell(Event::EmergencyEnd) => self.is_emergency = false,
            Action::Restart | Action::PowerCut => (self.position, self.last_report) = (None, None),
            _ => return,
        }
        self.unchanged_since = now;
    }

    pub fn on_configuration(&mut self, now: Duration) {
        self.unchanged_since = now;
    }

    pub fn on_report(&mut self, now: Duration) {
        (self.last_report, self.distance_due) = (Some((now, self.position)), None);
    }

    pub fn on_fix(
        &mut self,
        now: Duration,
        fix: &Fix,
        is_on_network: Option<bool>,
        configurations: &Configurations,
    ) {
        self.position = Some(fix.position);
        let demand = self.demand(is_on_network, configurations);
        let is_due = match self.last_report {
            None => true,
            Some((at, origin)) => {
                (now - at).as_secs_f64() >= demand.minimum_interval_s
                    && origin
                        .is_none_or(|origin| origin.distance_m(fix.position) >= demand.distance_m)
            }
        };
        self.distance_due = (is_due && demand.distance_m.is_finite()).then_some(now);
    }

    pub fn check(
        &mut self,
        now: Duration,
        is_on_network: Option<bool>,
        configurations: &Configurations,
    ) -> Option<String> {
        if std::mem::replace(&mut self.was_on_network, is_on_network) != is_on_network {
            self.unchanged_since = now;
        }
        if self.is_stopped {
            return None;
        }
        if let Some(due) = self.distance_due.take_if(|due| now > *due) {
            return Some(format!("distance: no report at {due:?}"));
        }
        let since = self.last_report.map_or(Duration::ZERO, |(at, _)| at).max(self.unchanged_since);
        let Demand { period_s, minimum_interval_s, .. } =
            self.demand(is_on_network, configurations);
        ((now - since).as_secs_f64() > period_s.max(minimum_interval_s)).then(|| {
            self.unchanged_since = now;
            format!("period: no report from {since:?} to {now:?}")
        })
    }

    fn demand(&self, is_on_network: Option<bool>, configurations: &Configurations) -> Demand {
        let states =
            [true, false].into_iter().filter(|on| is_on_network.is_none_or(|is| is == *on));
        let demands = states.flat_map(|is_on_network| {
            configurations
                .possible
                .iter()
                .map(move |it| Demand::of(it, is_on_network, self.is_emergency))
        });
        let least = demands.reduce(|a, b| Demand {
            period_s: a.period_s.max(b.period_s),
            distance_m: a.distance_m.max(b.distance_m),
            minimum_interval_s: a.minimum_interval_s.max(b.minimum_interval_s),
        });
        least.unwrap_or(Demand {
            period_s: f64::INFINITY,
            distance_m: f64::INFINITY,
            ..Demand::default()
        })
    }
}

impl Demand {
    fn of(configuration: &Value, is_on_network: bool, is_emergency: bool) -> Self {
        let given = |criteria: &&Value| !criteria.is_null();
        let normal = &configuration["triggeringCriteria"];
        let emergency = Some(&configuration["emergencyTriggeringCriteria"]).filter(given);
        let off_network = Some(&configuration["ext"]["offNetworkTriggeringCriteria"])
            .filter(|it| given(it) && !is_on_network);
        let minimum = &configuration["nonEmergencyLocationInformation"]["minimumIntervalLength"];
        let (in_force, minimum) = match (is_emergency, off_network) {
            (true, _) => ([Some(emergency.unwrap_or(normal)), off_network], None),
            (false, Some(_)) => ([off_network, None], None),
            (false, None) => ([Some(normal), None], minimum.as_f64()),
        };
        let least = |name: &str| {
            let values =
                in_force.iter().flatten().filter_map(|criteria| criteria[name][name].as_f64());
            values.fold(f64::INFINITY, f64::min)
        };
        Self {
            period_s: least("periodicReport"),
            distance_m: least("travelledDistance"),
            minimum_interval_s: minimum.unwrap_or(0.0),
        }
    }
}

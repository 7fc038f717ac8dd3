//! Decides when a report is due, and which triggers it lists. All times are on the triggers' clock.

mod adaptive;
mod areas;
mod drift;
mod in_force;
mod track;
mod zones;

use std::time::Duration;

use adaptive::Persistence;
use areas::Areas;
use drift::Odometer;
pub(crate) use in_force::InForce;
use in_force::Scope;

use crate::model::{Configuration, Fired, Fix, Position, Radio, RatChange, Rule, Signal, Trigger};

/// The due time of whatever waits for no timer.
const AT_ONCE: Duration = Duration::ZERO;
/// A timer that is served this late keeps its phase, so that a period does not drift.
const TIMER_SLACK: Duration = Duration::from_millis(250);
/// Events that wait out a minimum interval, across any number of configurations.
const MAX_HELD: usize = 1024;

/// A report to make now.
#[derive(Debug, Default)]
pub(crate) struct Firing {
    pub triggers: Vec<Fired>,
    pub by_on_network_criteria: bool,
    pub rat_change: Option<RatChange>,
}

#[derive(Default)]
pub(crate) struct Triggers {
    started_at: Duration,
    last_report_at: Option<Duration>,
    /// When a configuration last started the minimum interval.
    interval_started_at: Option<Duration>,
    /// Where the last report was made.
    origin: Option<Position>,
    /// From the origin to the latest fix, less drift: infinite without an origin, `None` without a fix.
    moved_m: Option<f64>,
    odometer: Odometer,
    held: Vec<(Scope, Fired)>,
    held_rat_change: Option<RatChange>,
    pub(super) areas: Areas,
    persistence: [Persistence; 2],
}

impl Triggers {
    pub fn new(now: Duration) -> Self {
        Self { started_at: now, ..Self::default() }
    }

    /// Period, origin and the side of each area that is still watched all carry over.
    pub fn reconfigure(&mut self, configuration: &Configuration, fix: Option<&Fix>) {
        self.areas.watch(configuration, fix);
        if configuration.is_cancelled {
            self.held.retain(|(scope, _)| *scope == Scope::OffNetwork);
        }
    }

    /// Holds reports back as a report would, but restarts neither period nor distance.
    pub fn start_minimum_interval(&mut self, now: Duration) {
        self.interval_started_at = Some(now);
    }

    pub fn note_fix(&mut self, now: Duration, in_force: &InForce, fix: &Fix) {
        self.odometer.note_fix(fix);
        let distance_m =
            self.origin.map_or(f64::INFINITY, |origin| origin.distance_m(fix.position));
        self.moved_m = Some(self.odometer.travel_in(distance_m));
        for (edge, area) in self.areas.crossings(now, fix) {
            self.hold(in_force, |scope, rule| match rule {
                Rule::Area { edge: e, area: a, .. } => *e == edge && *a == area,
                Rule::AnyArea(e) => *e == edge && in_force.names_area(scope, &area),
                _ => false,
            });
        }
        self.check_persistence(now, in_force);
    }

    pub fn note_radio(
        &mut self,
        in_force: &InForce,
        before: &Radio,
        after: &Radio,
        rat_change: Option<RatChange>,
    ) {
        self.hold(in_force, |_, rule| zones::fires(rule, before, after));
        if rat_change.is_some() && self.hold(in_force, |_, rule| *rule == Rule::RatChange) {
            self.held_rat_change = rat_change;
        }
    }

    pub fn note_signal(&mut self, in_force: &InForce, signal: Signal) {
        self.hold(in_force, |_, rule| *rule == Rule::Signal(signal));
    }

    /// Any triggered or on-demand report restarts the period and the distance.
    pub fn note_report(&mut self, at: Duration, position: Option<Position>) {
        self.last_report_at = Some(at);
        self.origin = position;
        self.odometer.restart();
        self.moved_m = position.map(|_| 0.0);
        self.persistence = Default::default();
    }

    /// When `poll_timers` next has something to do.
    pub fn deadline(&self, in_force: &InForce) -> Option<Duration> {
        let checks = in_force.adaptive().filter_map(|(scope, adaptive)| {
            self.persistence[scope as usize].next_check(
                adaptive,
                self.last_report_at?,
                self.moved_m?,
            )
        });
        self.due_times(in_force).map(|(due, opens)| due.max(opens)).chain(checks).min()
    }

    /// After a fix or an event. A timer that ends at this very instant joins the report if there
    /// is one, and otherwise waits its turn.
    pub fn poll_input(
        &mut self,
        now: Duration,
        in_force: &InForce,
        position: Option<Position>,
    ) -> Option<Firing> {
        let is_due = self.due_times(in_force).any(|(due, opens)| due == AT_ONCE && opens <= now);
        is_due.then(|| self.fire(now, now, in_force, position))
    }

    pub fn poll_timers(
        &mut self,
        now: Duration,
        in_force: &InForce,
        position: Option<Position>,
    ) -> Option<Firing> {
        self.check_persistence(now, in_force);
        let due = self.due_times(in_force).map(|(due, opens)| due.max(opens)).min()?;
        let counts_from = if now.checked_sub(due)? <= TIMER_SLACK { due } else { now };
        Some(self.fire(now, counts_from, in_force, position))
    }

    /// For each thing that could cause a report: when it is due, and when its minimum interval ends.
    fn due_times(&self, in_force: &InForce) -> impl Iterator<Item = (Duration, Duration)> {
        let held = self.held.iter().map(|(scope, _)| (*scope, AT_ONCE));
        let timed = in_force
            .triggers()
            .filter_map(|(scope, trigger)| Some((scope, self.due_at(scope, trigger, in_force)?)));
        let interval_from = self.last_report_at.max(self.interval_started_at);
        held.chain(timed).map(move |(scope, due)| {
            (due, interval_from.map_or(AT_ONCE, |from| from + in_force.minimum_interval(scope)))
        })
    }

    /// `None` for a trigger that an event fires, and for a distance not yet travelled.
    fn due_at(&self, scope: Scope, trigger: &Trigger, in_force: &InForce) -> Option<Duration> {
        let after = |period| match self.last_report_at {
            Some(last) => last + period,
            None if self.moved_m.is_some() => AT_ONCE,
            None => self.started_at + period,
        };
        match &trigger.rule {
            Rule::Periodic(period) => Some(after(*period)),
            Rule::Distance { metres } => (self.moved_m? >= *metres).then_some(AT_ONCE),
            rule => {
                let longest_wait = adaptive::longest_wait(in_force.adaptive_values(rule)?);
                Some(self.persistence[scope as usize].confirmed_at().unwrap_or(after(longest_wait)))
            }
        }
    }

    fn check_persistence(&mut self, now: Duration, in_force: &InForce) {
        let (Some(last), Some(moved_m)) = (self.last_report_at, self.moved_m) else { return };
        for (scope, adaptive) in in_force.adaptive() {
            self.persistence[scope as usize].check(now, adaptive, last, moved_m);
        }
    }

    /// Keeps every trigger whose rule matches for the next report, and says if there was one.
    fn hold(&mut self, in_force: &InForce, matches: impl Fn(Scope, &Rule) -> bool) -> bool {
        let mut any = false;
        for (scope, trigger) in in_force.triggers().filter(|(scope, it)| matches(*scope, &it.rule))
        {
            let entry = (scope, fired(trigger));
            if !self.held.contains(&entry) && self.held.len() < MAX_HELD {
                self.held.push(entry);
            }
            any = true;
        }
        any
    }

    fn fire(
        &mut self,
        now: Duration,
        counts_from: Duration,
        in_force: &InForce,
        position: Option<Position>,
    ) -> Firing {
        let mut causes: Vec<_> = in_force
            .triggers()
            .filter(|(scope, trigger)| {
                self.due_at(*scope, trigger, in_force).is_some_and(|due| due <= now)
            })
            .map(|(scope, trigger)| (scope, fired(trigger)))
            .collect();
        causes.append(&mut self.held);
        let mut firing = Firing { rat_change: self.held_rat_change.take(), ..Firing::default() };
        for (scope, cause) in causes {
            firing.by_on_network_criteria |= scope == Scope::OnNetwork;
            if !firing.triggers.contains(&cause) {
                firing.triggers.push(cause);
            }
        }
        self.note_report(counts_from, position);
        firing
    }
}

fn fired(trigger: &Trigger) -> Fired {
    Fired { kind: trigger.rule.kind(), id: trigger.reported_id() }
}

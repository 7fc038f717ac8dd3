//! From fixes, events and a configuration to reports.

mod filter;
mod keeper;
mod situation;

use std::time::Duration;

pub(crate) use filter::{FixFilter, HeldBack, Jump, TimedFix};
use keeper::PositionKeeper;
use serde::{Deserialize, Serialize};
pub(super) use situation::Situation;
use tracing::debug;

use super::now::Now;
use super::settings::Settings;
use super::store::{AreaSides, SavedPosition};
use super::trigger::{Firing, InForce, Triggers};
use crate::model::{
    Configuration, Fired, Fix, Items, RadioUpdate, Report, Signal, Timestamp, TriggerKind,
};

/// What decides which criteria are in force.
#[derive(Debug, Clone, Copy)]
pub(super) struct Mode {
    pub is_off_network: bool,
    pub is_emergency: bool,
}

/// Where the configuration in force comes from.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Origin {
    #[default]
    Server,
    Fallback,
    None,
}

/// Each `handle_*` gives the report that its input has triggered, if there is one.
pub(super) struct Reporting {
    configuration: Configuration,
    origin: Origin,
    filter: FixFilter,
    situation: Situation,
    keeper: PositionKeeper,
    triggers: Triggers,
    is_stopped: bool,
}

impl Reporting {
    pub fn new(now: Now, settings: &Settings) -> Self {
        let (origin, configuration) = match &settings.fallback {
            Some(fallback) => (Origin::Fallback, fallback.clone()),
            None => (Origin::None, Configuration::default()),
        };
        let mut triggers = Triggers::new(now.trigger_time);
        triggers.reconfigure(&configuration, None);
        Self {
            configuration,
            origin,
            filter: FixFilter::default(),
            situation: Situation::new(settings.max_fix_age),
            keeper: PositionKeeper::new(settings.max_fix_age),
            triggers,
            is_stopped: false,
        }
    }

    /// Takes up what an earlier run has stored. `given` is the configuration that a server gave it.
    pub fn restore(
        &mut self,
        given: Option<Configuration>,
        sides: &AreaSides,
        position: Option<&SavedPosition>,
    ) {
        if let Some(given) = given {
            self.triggers.reconfigure(&given, self.situation.fix());
            (self.configuration, self.origin) = (given, Origin::Server);
        }
        self.triggers.areas.restore(sides);
        if let Some((fix, climb_mps)) = position.and_then(SavedPosition::read) {
            self.keeper.restore(fix.position);
            self.situation.remember(fix, climb_mps);
        }
    }

    pub fn configuration(&self) -> &Configuration {
        &self.configuration
    }

    pub fn origin(&self) -> Origin {
        self.origin
    }

    pub fn situation(&self) -> &Situation {
        &self.situation
    }

    pub fn configure(&mut self, now: Now, configuration: Configuration) {
        if configuration.starts_minimum_interval {
            self.triggers.start_minimum_interval(now.trigger_time);
        }
        self.triggers.reconfigure(&configuration, self.situation.fix());
        (self.configuration, self.origin) = (configuration, Origin::Server);
    }

    pub fn stop_triggers(&mut self) {
        self.is_stopped = true;
    }

    pub fn held_back(&self) -> HeldBack {
        self.filter.counts()
    }

    /// The sides of the areas, if they have changed since the last call.
    pub fn take_area_sides(&mut self) -> Option<AreaSides> {
        self.triggers.areas.take_sides()
    }

    /// The uptime at which to save the position, unless a fix comes first.
    pub fn position_save_at(&self) -> Option<Duration> {
        self.keeper.deadline()
    }

    /// The latest fix, unless that has been saved.
    pub fn take_position_to_save(&mut self, now: Now) -> Option<SavedPosition> {
        let (fix, climb_mps) = self.keeper.deadline().and(self.situation.last_position())?;
        self.keeper.note_saved(now.uptime, fix.position);
        Some(SavedPosition::of(&fix, climb_mps))
    }

    pub fn note_wake(&mut self, now: Now) {
        self.situation.note_wake(now);
    }

    pub fn note_server_time(&mut self, now: Now, time: Timestamp) {
        self.situation.note_server_time(now, time);
    }

    /// The fixes to pass to `handle_fix`: none if this one is held back, and two if it confirms
    /// one that was.
    pub fn believe(&mut self, now: Now, fix: Fix) -> impl Iterator<Item = TimedFix> + use<> {
        self.situation.fixes += 1;
        let timed = self.situation.timed(now, fix);
        let judged = self.filter.judge(timed).inspect_err(|jump| debug!(?jump, ?fix, "held back"));
        judged.into_iter().flat_map(move |confirmed| confirmed.into_iter().chain([timed]))
    }

    pub fn handle_fix(&mut self, now: Now, mode: Mode, timed: TimedFix) -> Option<Report> {
        self.situation.take_fix(timed);
        self.keeper.note_fix(now.uptime, &timed.fix);
        self.after_input(now, mode, |triggers, in_force, _| {
            triggers.note_fix(now.trigger_time, in_force, &timed.fix);
        })
    }

    pub fn handle_signal(&mut self, now: Now, mode: Mode, signal: Signal) -> Option<Report> {
        self.after_input(now, mode, |triggers, in_force, _| triggers.note_signal(in_force, signal))
    }

    pub fn handle_radio(&mut self, now: Now, mode: Mode, update: &RadioUpdate) -> Option<Report> {
        let before = self.situation.radio.clone();
        self.situation.radio.apply(update);
        self.after_input(now, mode, |triggers, in_force, situation| {
            triggers.note_radio(in_force, &before, &situation.radio, update.rat_change);
        })
    }

    /// This fires no trigger.
    pub fn leave_cell(&mut self) {
        self.situation.radio.apply(&RadioUpdate::no_cell());
    }

    pub fn handle_timeout(&mut self, now: Now, mode: Mode) -> Option<Report> {
        let in_force = in_force(&self.configuration, &self.situation, mode);
        let position = self.situation.position();
        let firing = self.triggers.poll_timers(now.trigger_time, &in_force, position)?;
        (!self.is_stopped).then(|| self.report(now, mode, firing))
    }

    /// On the triggers' clock.
    pub fn deadline(&self, mode: Mode) -> Option<Duration> {
        let in_force = in_force(&self.configuration, &self.situation, mode);
        self.triggers.deadline(&in_force).filter(|_| !self.is_stopped)
    }

    /// A report of a built-in trigger, which no minimum interval holds back.
    pub fn report_at_once(
        &mut self,
        now: Now,
        mode: Mode,
        kind: TriggerKind,
        items: Option<Items>,
    ) -> Report {
        self.triggers.note_report(now.trigger_time, self.situation.position());
        self.location(now, mode, vec![Fired::built_in(kind)], items)
    }

    /// The current location, with the items that are asked for or else those that are configured.
    pub fn location(
        &self,
        now: Now,
        mode: Mode,
        triggers: Vec<Fired>,
        items: Option<Items>,
    ) -> Report {
        let Configuration { normal, emergency, .. } = &self.configuration;
        let profile = if mode.is_emergency { emergency } else { normal };
        self.situation.report(now, triggers, items.or(profile.items), mode.is_emergency)
    }

    /// The ids of the triggers in force.
    pub fn trigger_ids(&self, mode: Mode) -> Vec<String> {
        let in_force = in_force(&self.configuration, &self.situation, mode);
        let mut triggers: Vec<_> = in_force.triggers().map(|(_, trigger)| trigger).collect();
        triggers.dedup_by(|a, b| a.is_one_with(b));
        triggers.iter().map(|trigger| trigger.reported_id().to_string()).collect()
    }

    fn after_input(
        &mut self,
        now: Now,
        mode: Mode,
        note: impl FnOnce(&mut Triggers, &InForce, &Situation),
    ) -> Option<Report> {
        let in_force = in_force(&self.configuration, &self.situation, mode);
        note(&mut self.triggers, &in_force, &self.situation);
        let position = self.situation.position();
        let firing = self.triggers.poll_input(now.trigger_time, &in_force, position)?;
        (!self.is_stopped).then(|| self.report(now, mode, firing))
    }

    fn report(&self, now: Now, mode: Mode, firing: Firing) -> Report {
        let Firing { triggers, by_on_network_criteria, rat_change } = firing;
        let mut report =
            Report { by_on_network_criteria, ..self.location(now, mode, triggers, None) };
        report.location.coverage.rat_change = rat_change;
        report
    }
}

fn in_force<'a>(
    configuration: &'a Configuration,
    situation: &Situation,
    mode: Mode,
) -> InForce<'a> {
    let is_rrc_inactive = situation.radio.is_rrc_inactive();
    InForce::new(configuration, mode.is_off_network, mode.is_emergency, is_rrc_inactive)
}

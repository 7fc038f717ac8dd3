//! From fixes, events and a configuration to reports.

mod situation;

use std::time::Duration;

pub(super) use situation::Situation;

use super::now::Now;
use super::trigger::{Firing, InForce, Triggers};
use crate::model::{Configuration, Fired, Fix, Items, RadioUpdate, Report, Signal, TriggerKind};

/// What decides which criteria are in force.
#[derive(Debug, Clone, Copy)]
pub(super) struct Mode {
    pub is_off_network: bool,
    pub is_emergency: bool,
}

/// Each `handle_*` gives the report that its input has triggered, if there is one.
pub(super) struct Reporting {
    configuration: Configuration,
    situation: Situation,
    triggers: Triggers,
}

impl Reporting {
    pub fn new(now: Now, configuration: Configuration, max_fix_age: Duration) -> Self {
        let mut triggers = Triggers::new(now.trigger_time);
        triggers.reconfigure(&configuration, None);
        Self { configuration, situation: Situation::new(max_fix_age), triggers }
    }

    pub fn configuration(&self) -> &Configuration {
        &self.configuration
    }

    pub fn situation(&self) -> &Situation {
        &self.situation
    }

    pub fn configure(&mut self, configuration: Configuration) {
        self.triggers.reconfigure(&configuration, self.situation.fix());
        self.configuration = configuration;
    }

    pub fn handle_fix(&mut self, now: Now, mode: Mode, fix: Fix) -> Option<Report> {
        self.situation.take_fix(now, fix);
        self.after_input(now, mode, |triggers, in_force, _| {
            triggers.note_fix(now.trigger_time, in_force, &fix);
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
        Some(self.report(now, mode, firing))
    }

    /// On the triggers' clock.
    pub fn deadline(&self, mode: Mode) -> Option<Duration> {
        self.triggers.deadline(&in_force(&self.configuration, &self.situation, mode))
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
        in_force.triggers().map(|(_, trigger)| trigger.reported_id().to_string()).collect()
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
        Some(self.report(now, mode, firing))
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

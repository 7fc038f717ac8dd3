//! From fixes, events and configurations to reports.

use std::time::Duration;

use tracing::{debug, info, warn};

use super::outbox::Answering;
use super::{Agent, Now, in_force};
use crate::agent::trigger::Firing;
use crate::model::{
    Emergency, Event, Fired, Fix, Items, RadioUpdate, Recorded, Report, Signal, TriggerKind,
};
use crate::protocol::http::wire::{ConfigurationDocument, Target};
use crate::support::json::Invalid;
use crate::support::problem::Problem;

const MAX_ALIASES: usize = 64;
/// Lets a burst pass before the server is told that it left history behind.
const ANNOUNCE_AFTER: Duration = Duration::from_secs(5);

/// How a configuration came.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Delivery {
    Pushed,
    Fetched,
}

impl Agent {
    /// Takes the receiver's latest fix.
    pub fn handle_fix(&mut self, now: Now, fix: Fix) {
        self.run_overdue_triggers(now);
        self.situation.take_fix(now, fix);
        self.triggers.note_fix(now.journey, &in_force!(self), &fix);
        self.report_input(now);
    }

    /// Takes news from the MC client or the radio.
    pub fn handle_event(&mut self, now: Now, event: Event) {
        self.run_overdue_triggers(now);
        match event {
            Event::Emergency(emergency) => self.begin_emergency(now, emergency),
            Event::EmergencyEnd => {
                info!("the emergency is over");
                self.ledger.session_mut().is_emergency = false;
                self.ledger.save(now.uptime);
            }
            Event::GroupCall => self.signal(now, Signal::GroupCall),
            Event::PrivateCall => self.signal(now, Signal::PrivateCall),
            Event::AliasOn(alias) => self.set_alias(now, alias, true),
            Event::AliasOff(alias) => self.set_alias(now, alias, false),
            Event::Radio(update) => self.update_radio(now, &update),
            Event::LinkDown => {
                self.link.go_down(now.uptime);
                self.stop_sending(now);
            }
            Event::LinkUp => self.link.go_up(now.uptime),
            Event::ModemUnregistered if !self.link.is_down() => {
                self.lose_link(now, "the modem is not registered in a network".into(), None);
            }
            Event::ModemRegistered if !self.link.is_down() => self.link.go_up(now.uptime),
            Event::ModemUnregistered | Event::ModemRegistered => {}
        }
    }

    pub(super) fn run_triggers(&mut self, now: Now) {
        let firing =
            self.triggers.poll_timers(now.journey, &in_force!(self), self.situation.position());
        self.report_firing(now, firing);
    }

    pub(super) fn signal(&mut self, now: Now, signal: Signal) {
        self.triggers.note_signal(&in_force!(self), signal);
        self.report_input(now);
    }

    /// An invalid configuration changes nothing.
    pub(super) fn configure(
        &mut self,
        now: Now,
        document: &ConfigurationDocument,
        delivery: Delivery,
    ) -> Result<(), Problem> {
        self.check_targets(document)?;
        let current = self.ledger.session().configuration.clone().map(ConfigurationDocument::from);
        let full = document.applied_to(current.as_ref())?;
        if delivery == Delivery::Fetched && current.as_ref() == Some(&full) {
            return Ok(());
        }
        self.configuration = full.read()?;
        self.triggers.reconfigure(&self.configuration, self.situation.fix());
        let session = self.ledger.session_mut();
        (session.configuration, session.is_upload_suspended) = (Some(full.into()), false);
        self.ledger.save(now.uptime);
        self.history.wants_upload = true;
        match self.configuration.is_cancelled {
            true => info!("new configuration: on-network reporting is cancelled"),
            false => info!(triggers = ?self.trigger_ids_in_force(), "new configuration"),
        }
        self.signal(now, Signal::Configured);
        Ok(())
    }

    /// The current location, with the items that are asked for or else those of the present state.
    pub(super) fn current_location(
        &self,
        now: Now,
        triggers: Vec<Fired>,
        items: Option<Items>,
    ) -> Report {
        let is_emergency = self.ledger.session().is_emergency;
        let profile =
            if is_emergency { &self.configuration.emergency } else { &self.configuration.normal };
        self.situation.report(now, triggers, items.or(profile.items), is_emergency)
    }

    /// A report of a built-in trigger, which no minimum interval holds back.
    pub(super) fn report_at_once(
        &mut self,
        now: Now,
        kind: TriggerKind,
        answering: Option<Answering>,
    ) -> Recorded {
        let items = answering.as_ref().and_then(|answering| answering.items);
        self.triggers.note_report(now.journey, self.situation.position());
        let report = self.current_location(now, vec![Fired::built_in(kind)], items);
        self.record(now, report, answering)
    }

    pub(super) fn trigger_ids_in_force(&self) -> Vec<String> {
        in_force!(self).triggers().map(|(_, trigger)| trigger.reported_id().to_string()).collect()
    }

    /// A timer that ended before this instant must not see what happens at it.
    fn run_overdue_triggers(&mut self, now: Now) {
        if self.journey_deadline().is_some_and(|deadline| deadline < now.journey) {
            self.run_triggers(now);
        }
    }

    fn report_input(&mut self, now: Now) {
        let firing =
            self.triggers.poll_input(now.journey, &in_force!(self), self.situation.position());
        self.report_firing(now, firing);
    }

    fn report_firing(&mut self, now: Now, firing: Option<Firing>) {
        let Some(Firing { triggers, by_on_network_criteria, rat_change }) = firing else { return };
        let mut report =
            Report { by_on_network_criteria, ..self.current_location(now, triggers, None) };
        report.location.coverage.rat_change = rat_change;
        self.record(now, report, None);
    }

    fn record(&mut self, now: Now, report: Report, answering: Option<Answering>) -> Recorded {
        // A request shows that the network is back, so its report waits for the link and is not stored.
        let is_live = if answering.is_some() {
            !self.link.is_down()
        } else {
            !self.link.is_off() && !self.configuration.is_cancelled
        };
        let recorded =
            self.ledger.record(now.uptime, report, is_live, !self.configuration.stores_nothing);
        debug!(id = %recorded.id, is_live, report = ?recorded.report, "triggered");
        if is_live {
            self.outbox.push(now.uptime, &recorded, answering);
            self.shed_live_reports(now);
        }
        recorded
    }

    fn shed_live_reports(&mut self, now: Now) {
        let shed = self.outbox.shed(now.uptime);
        if !shed.is_empty() {
            warn!("the link cannot keep up: {} live reports become history", shed.len());
            shed.into_iter().for_each(|id| self.ledger.make_history(now.uptime, id));
            self.link.announce_at.get_or_insert(now.uptime + ANNOUNCE_AFTER);
        }
    }

    fn begin_emergency(&mut self, now: Now, emergency: Emergency) {
        warn!("emergency: {}", emergency.name());
        self.ledger.session_mut().is_emergency = true;
        // Cancelling on-network reporting leaves the off-network criteria, and this belongs with them.
        let records_off_network = self.link.is_off() && self.configuration.off_network.is_some();
        if !self.configuration.is_cancelled || records_off_network {
            self.report_at_once(now, TriggerKind::Emergency(emergency), None);
            self.link.hurry(now.uptime);
        }
        self.ledger.save(now.uptime);
    }

    fn set_alias(&mut self, now: Now, alias: String, is_active: bool) {
        let aliases = &mut self.ledger.session_mut().aliases;
        aliases.retain(|active| *active != alias);
        if is_active {
            if aliases.len() == MAX_ALIASES {
                let oldest = aliases.remove(0);
                warn!(
                    "more than {MAX_ALIASES} functional aliases are active; forgetting {oldest:?}"
                );
            }
            aliases.push(alias);
        }
        self.ledger.save(now.uptime);
        self.signal(now, if is_active { Signal::AliasOn } else { Signal::AliasOff });
    }

    fn update_radio(&mut self, now: Now, update: &RadioUpdate) {
        let before = self.situation.radio.clone();
        self.situation.radio.apply(update);
        self.triggers.note_radio(
            &in_force!(self),
            &before,
            &self.situation.radio,
            update.rat_change,
        );
        self.report_input(now);
    }

    fn check_targets(&self, document: &ConfigurationDocument) -> Result<(), Problem> {
        for target in document.targets()? {
            let (member, id, ours) = match &target {
                Target::User(id) => ("ext.mcServiceId", id, &self.settings.mc_service_ids),
                Target::Group(id) => ("ext.mcServiceGroupId", id, &self.settings.groups),
            };
            if !ours.contains(id) {
                return Err(Problem::forbidden(Invalid::new(
                    member,
                    format!("{id:?} is not this user or one of their groups"),
                )));
            }
        }
        Ok(())
    }
}

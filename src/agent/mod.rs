//! The agent's core: when to report, what to store, and what to send next.
//!
//! The core has no socket, clock, thread or protocol. An adapter in [`crate::protocol`] turns what
//! [`Core::poll_outgoing`] gives into its protocol's messages, and gives back a [`Verdict`] on each.

mod delivery;
mod emergency;
mod history;
mod job;
mod messages;
mod now;
mod reporting;
mod settings;
mod spool;
mod start;
mod status;
pub(crate) mod store;
mod trigger;

use std::path::Path;
use std::time::Duration;

use delivery::Delivery;
pub(crate) use delivery::{AlertKind, Departure, Lane, Link, MessageId, Registration, Routing};
pub(crate) use emergency::{AlarmState, AlertState};
use job::Failure;
pub(crate) use job::{Job, JobName};
pub(crate) use messages::{Outgoing, RequestError};
pub use now::Now;
pub(crate) use reporting::{FixFilter, Jump, Origin, TimedFix};
use reporting::{Mode, Reporting};
use serde_json::Value;
pub(crate) use settings::{Capabilities, Handover, Seeds, Settings};
pub(crate) use spool::Notice;
use spool::Spool;
pub use start::OpenError;
pub use status::{LinkState, Status};
use tracing::{debug, info};

use crate::model::{
    Configuration, Event, Fix, Radio, Recorded, ReplyTo, Report, ReportId, Signal, Timestamp,
    Verdict,
};

/// Passes input to the parts, and what one part makes to the next.
pub(crate) struct Core {
    mc_service_ids: Vec<String>,
    client_id: String,
    capabilities: Capabilities,
    reporting: Reporting,
    spool: Spool,
    delivery: Delivery,
    has_logged_on: bool,
    last_alert: Option<ReportId>,
}

impl Core {
    pub fn handle_fix(&mut self, now: Now, fix: Fix) {
        self.run_overdue_triggers(now);
        for believed in self.reporting.believe(now, fix) {
            self.evaluate(now, |reporting, mode| reporting.handle_fix(now, mode, believed));
        }
        if let Some(fix) = self.reporting.situation().fix() {
            self.delivery.note_fix(now.uptime, fix.time);
        }
        // This comes after the report, so that one commit has the crossing and its new side.
        if let Some(sides) = self.reporting.take_area_sides() {
            self.spool.change_session(now.uptime, |session| session.area_sides = sides);
        }
        self.save_position_if_due(now);
    }

    /// The device has slept: it may have been moved, and its connections may be dead.
    pub fn handle_wake(&mut self, now: Now) {
        self.reporting.note_wake(now);
        self.delivery.check_link(now.uptime);
    }

    /// Takes the time that the server tells, for want of a fix and of a clock that is set.
    pub fn handle_server_time(&mut self, now: Now, time: Timestamp) {
        self.reporting.note_server_time(now, time);
    }

    pub fn handle_event(&mut self, now: Now, event: Event) {
        if event == Event::ModemUnregistered {
            self.reporting.leave_cell();
        }
        self.run_overdue_triggers(now);
        let Self { delivery, spool, .. } = self;
        match event {
            Event::Emergency(emergency) => self.begin_emergency(now, emergency),
            Event::EmergencyEnd => self.end_emergency(now),
            Event::GroupCall => self.signal(now, Signal::GroupCall),
            Event::PrivateCall => self.signal(now, Signal::PrivateCall),
            Event::AliasOn(alias) => {
                spool.change_session(now.uptime, |session| session.activate_alias(alias));
                self.signal(now, Signal::AliasOn);
            }
            Event::AliasOff(alias) => {
                spool.change_session(now.uptime, |session| session.deactivate_alias(&alias));
                self.signal(now, Signal::AliasOff);
            }
            Event::Radio(update) => {
                self.evaluate(now, |reporting, mode| reporting.handle_radio(now, mode, &update));
            }
            Event::LinkDown => delivery.go_down(now.uptime, spool),
            Event::LinkUp => delivery.go_up(now.uptime),
            // The MC client's word overrules the modem's.
            Event::ModemUnregistered | Event::ModemRegistered if delivery.link.is_down() => {}
            Event::ModemUnregistered => {
                let failure = Failure::silent("the modem is not registered in a network".into());
                delivery.lose_link(now.uptime, spool, failure);
            }
            Event::ModemRegistered => delivery.go_up(now.uptime),
        }
    }

    pub fn handle_timeout(&mut self, now: Now) {
        self.evaluate(now, |reporting, mode| reporting.handle_timeout(now, mode));
        self.spool.handle_timeout(now.uptime);
        self.save_position_if_due(now);
    }

    /// Puts a whole configuration in force. `document` is kept for the next start.
    pub fn handle_configuration(
        &mut self,
        now: Now,
        configuration: Configuration,
        document: Value,
    ) {
        self.spool.change_session(now.uptime, |session| {
            (session.configuration, session.is_upload_suspended) = (Some(document), false);
        });
        let is_cancelled = configuration.is_cancelled;
        self.delivery.configure(now.uptime, &mut self.spool, &configuration);
        self.reporting.configure(now, configuration);
        match is_cancelled {
            true => info!("new configuration: on-network reporting is cancelled"),
            false => {
                info!(triggers = ?self.reporting.trigger_ids(self.mode()), "new configuration")
            }
        }
        self.signal(now, Signal::Configured);
    }

    /// Ends a return to the network: the server has had its chance to give a configuration.
    pub fn handle_configuration_settled(&mut self, now: Now) {
        self.delivery.link.configuration_settled();
        // Only now are the criteria known that the log-on may trigger.
        if !std::mem::replace(&mut self.has_logged_on, true) {
            self.signal(now, Signal::LogOn);
        }
    }

    /// Repeats the log-on for a first configuration that came after it.
    pub fn repeat_log_on(&mut self, now: Now) {
        if self.has_logged_on {
            self.signal(now, Signal::LogOn);
        }
    }

    pub fn handle_verdict(&mut self, now: Now, id: MessageId, verdict: &Verdict) {
        self.delivery.handle_verdict(now.uptime, &mut self.spool, id, verdict);
    }

    /// Off network, an adapter that is not registered does that first, when [`Link::retry_at`] comes.
    pub fn handle_registering(&mut self, now: Now) {
        self.delivery.link.begin_registering(now.uptime);
    }

    /// Takes the server's answer to a registration, or to its renewal.
    pub fn handle_registration(&mut self, now: Now, registration: Registration) {
        self.delivery.handle_registration(now.uptime, &mut self.spool, registration);
    }

    /// Takes the failure of one of the adapter's own messages, such as a registration. That takes
    /// the agent off network only if the server does not answer.
    pub fn handle_job_failure(
        &mut self,
        now: Now,
        job: &mut Job,
        departure: Departure,
        verdict: &Verdict,
    ) {
        self.delivery.handle_job_failure(now.uptime, &mut self.spool, job, departure, verdict);
    }

    /// Any answer to any message shows that the link worked after that message left.
    pub fn handle_answer(&mut self, now: Now, departure: Departure) {
        self.delivery.link.note_answer(now.uptime, departure);
    }

    /// Takes the round trip of an exchange that is only a part of a message, such as a challenge.
    pub fn handle_round_trip(&mut self, took: Duration) {
        self.delivery.link.note_round_trip(took);
    }

    /// A copy of a message that got no answer may reach the server until this uptime.
    pub fn handle_stray(&mut self, until: Duration) {
        self.delivery.note_stray(until);
    }

    /// Anything that the server sends unasked shows that the network is back.
    pub fn handle_server_contact(&mut self, now: Now) {
        self.delivery.link.server_contact(now.uptime);
    }

    /// Puts every unacknowledged report on disk. Verdicts may still be handled afterwards.
    pub fn stop(&mut self, now: Now) {
        self.delivery.stop(now.uptime, &mut self.spool);
        if let Some(position) = self.reporting.take_position_to_save(now) {
            self.spool.set_last_position(position);
        }
        self.spool.save_everything(now.uptime);
    }

    /// For a replay whose log has ended: from now on no configured trigger fires.
    pub fn stop_triggers(&mut self) {
        self.reporting.stop_triggers();
    }

    /// Writes what is waiting for its turn, for the sake of another reader of the store.
    pub fn flush(&mut self, now: Now) {
        self.spool.flush(now.uptime);
    }

    /// Something has changed in the store's folder, so its file may be gone.
    pub fn check_store(&mut self, now: Now) {
        self.spool.check_file(now.uptime);
    }

    /// The uptime at which [`poll_outgoing`](Self::poll_outgoing) next has something.
    pub fn outgoing_deadline(&self) -> Option<Duration> {
        self.delivery.deadline()
    }

    /// The uptime at which [`handle_timeout`](Self::handle_timeout) next has something to write.
    pub fn store_deadline(&self) -> Option<Duration> {
        self.spool.deadline().into_iter().chain(self.reporting.position_save_at()).min()
    }

    /// When a trigger is next due, on the triggers' clock.
    pub fn trigger_deadline(&self) -> Option<Duration> {
        self.reporting.deadline(self.mode())
    }

    pub fn status(&self, now: Now) -> Status {
        let parts = (&self.reporting, &self.spool, &self.delivery);
        Status::of(now, &self.client_id, self.mode(), parts)
    }

    pub fn link(&self) -> &Link {
        &self.delivery.link
    }

    pub fn client_id(&self) -> &str {
        &self.client_id
    }

    pub fn store_path(&self) -> &Path {
        self.spool.path()
    }

    /// Whether an earlier run has used this store.
    pub fn is_restart(&self) -> bool {
        self.spool.is_reopened()
    }

    /// The active functional aliases, the latest last.
    pub fn aliases(&self) -> &[String] {
        &self.spool.session().aliases
    }

    /// The document of the configuration in force, if a server has given one.
    pub fn configuration_document(&self) -> Option<&Value> {
        let document = self.spool.session().configuration.as_ref();
        document.filter(|_| self.reporting.origin() == Origin::Server)
    }

    /// The receiver's time, carried forward; before the first fix, the system's or the server's.
    pub fn time(&self, now: Now) -> Timestamp {
        self.reporting.situation().time(now)
    }

    /// The latest fix, which has more than a report keeps.
    pub fn fix(&self) -> Option<&Fix> {
        self.reporting.situation().fix()
    }

    pub fn radio(&self) -> &Radio {
        &self.reporting.situation().radio
    }

    /// False for a try of alerts that another has got through. An adapter need not go on with it.
    pub fn is_wanted(&self, id: MessageId) -> bool {
        self.delivery.is_wanted(id)
    }

    /// Whether an alert is on its way, which nothing of the adapter's should compete with.
    pub fn is_sending_alerts(&self) -> bool {
        self.delivery.is_sending_alerts()
    }

    /// If so, no position goes out unasked, and an alert is only stored.
    pub fn is_reporting_cancelled(&self) -> bool {
        self.reporting.configuration().is_cancelled
    }

    /// Whether the first contact with the server has yet to end, one way or the other.
    pub fn is_starting(&self) -> bool {
        self.link().is_starting() || (self.link().is_on() && !self.has_logged_on)
    }

    /// Whether it has a fix to report, but has never had a configuration and is about to get one.
    pub fn awaits_first_criteria(&self) -> bool {
        self.is_starting()
            && self.reporting.situation().fix().is_some()
            && self.reporting.origin() == Origin::None
    }

    /// Whether there is nothing to hand over just now.
    pub fn is_idle(&self) -> bool {
        self.delivery.is_idle()
    }

    pub fn stored(&self) -> u64 {
        self.spool.counts().offered
    }

    pub fn undelivered(&self) -> u64 {
        self.stored() + self.spool.live_count()
    }

    /// What became of reports since the last call, if [`Settings::keeps_notices`].
    pub fn take_notices(&mut self) -> Vec<Notice> {
        self.spool.take_notices()
    }

    #[cfg(test)]
    pub fn store(&self) -> &store::Store {
        self.spool.store()
    }

    fn mode(&self) -> Mode {
        Mode {
            is_off_network: self.link().is_off(),
            is_emergency: self.spool.session().is_emergency,
        }
    }

    /// Gives input to the triggers, and records the report if one fires.
    fn evaluate(&mut self, now: Now, input: impl FnOnce(&mut Reporting, Mode) -> Option<Report>) {
        let mode = self.mode();
        if let Some(report) = input(&mut self.reporting, mode) {
            self.record(now, report, None);
        }
    }

    fn save_position_if_due(&mut self, now: Now) {
        if self.reporting.position_save_at().is_some_and(|at| at <= now.uptime)
            && let Some(position) = self.reporting.take_position_to_save(now)
        {
            self.spool.set_last_position(position);
            self.spool.save(now.uptime);
        }
    }

    /// A timer that ended before this instant must not see what happens at it.
    fn run_overdue_triggers(&mut self, now: Now) {
        if self.trigger_deadline().is_some_and(|deadline| deadline < now.trigger_time) {
            self.evaluate(now, |reporting, mode| reporting.handle_timeout(now, mode));
        }
    }

    fn signal(&mut self, now: Now, signal: Signal) {
        self.evaluate(now, |reporting, mode| reporting.handle_signal(now, mode, signal));
    }

    fn record(&mut self, now: Now, report: Report, reply_to: Option<ReplyTo>) -> Recorded {
        let configuration = self.reporting.configuration();
        // A request shows that the network is back, so its report waits for the link and is not stored.
        let is_live = match reply_to {
            Some(_) => !self.link().is_down(),
            None => !self.link().is_off() && !configuration.is_cancelled,
        };
        let recorded =
            self.spool.record(now.uptime, report, is_live, !configuration.stores_nothing);
        debug!(id = %recorded.id, is_live, report = ?recorded.report, "triggered");
        if is_live {
            let is_awaited = reply_to.is_some() && !self.capabilities.location_in_answer;
            self.delivery.send_live(now.uptime, recorded.id, reply_to, is_awaited);
        }
        recorded
    }
}

//! The agent's core: when to report, what to store, and what to send next.
//!
//! The core has no socket, clock, thread or protocol. An adapter in [`crate::protocol`] turns what
//! [`Core::poll_outgoing`] gives into its protocol's messages, and gives back a [`Verdict`] on each.

mod delivery;
mod history;
mod job;
mod now;
mod reporting;
mod settings;
mod spool;
mod status;
pub(crate) mod store;
mod trigger;

use std::path::{Path, PathBuf};
use std::time::Duration;

use delivery::{Content, Delivery, Next};
pub(crate) use delivery::{Departure, Lane, Link, MessageId, Registration, Routing};
use job::Failure;
pub(crate) use job::{Job, JobName};
pub use now::Now;
pub(crate) use reporting::{FixFilter, Jump, Origin, TimedFix};
use reporting::{Mode, Reporting};
use serde::{Deserialize, Serialize};
use serde_json::Value;
pub(crate) use settings::{Capabilities, Handover, Seeds, Settings};
pub(crate) use spool::Notice;
use spool::{Spool, Unreadable};
pub use status::{LinkState, Status};
use store::Session;
use tracing::{debug, field, info, warn};

use crate::model::{
    Cancelled, Configuration, Emergency, Event, Fired, Fix, Items, Message, Page, Recorded,
    ReplyTo, Report, ReportId, Request, RequestKind, Signal, Timestamp, TriggerKind, Verdict,
    is_same_identity,
};

/// Why an agent cannot start. A store that is damaged or cannot be written is no such reason.
#[derive(Debug, thiserror::Error)]
#[error("the store {}: {reason}", path.display())]
pub struct OpenError {
    path: PathBuf,
    reason: String,
}

/// Why a request is not carried out.
#[derive(Debug, PartialEq)]
pub(crate) enum RequestError {
    /// It is about this user, who is not ours.
    OtherUser(String),
    StoreUnreadable,
}

/// What has become of an alert.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum AlertState {
    /// The agent has no trace of the alert, as after a restart with a store that had failed.
    Unknown,
    Waiting,
    Acknowledged,
}

/// A message to send, which must get exactly one verdict.
pub(crate) struct Outgoing {
    pub id: MessageId,
    pub lane: Lane,
    pub message: Message,
    /// The current location, to go just ahead of a late or repeated alert. An adapter that has no room for
    /// it there gives it the verdict [`Verdict::SendAgain`].
    pub ahead: Option<(MessageId, Box<Message>)>,
}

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
    /// `read_configuration` decodes the document that the adapter gave to
    /// [`handle_configuration`](Self::handle_configuration) in an earlier run.
    pub fn open(
        settings: Settings,
        now: Now,
        read_configuration: impl FnOnce(&Value) -> Result<Configuration, String>,
    ) -> Result<Self, OpenError> {
        let mut spool = Spool::open(&settings, now.uptime)
            .map_err(|reason| OpenError { path: settings.store.clone(), reason })?;
        spool.ensure_client_id(now.uptime, settings.seeds.client_id);
        let mut reporting = Reporting::new(now, &settings);
        restore(&mut reporting, &spool, read_configuration);
        let is_cancelled = reporting.configuration().is_cancelled;
        Ok(Self {
            delivery: Delivery::new(&settings, now.uptime, &mut spool, is_cancelled),
            client_id: spool.client_id().into(),
            capabilities: settings.capabilities,
            reporting,
            spool,
            has_logged_on: false,
            last_alert: None,
            mc_service_ids: settings.mc_service_ids,
        })
    }

    /// Takes up a store that has opened since the last call, as [`open`](Self::open) would have.
    /// An adapter calls this before it polls. If this gives `true`, the client id has changed, and
    /// perhaps the configuration.
    pub fn take_up_store(
        &mut self,
        now: Now,
        read_configuration: impl FnOnce(&Value) -> Result<Configuration, String>,
    ) -> bool {
        if !self.spool.take_found_more() {
            return false;
        }
        let origin = self.reporting.origin();
        let is_other_store = self.client_id != self.spool.client_id();
        if is_other_store {
            self.client_id = self.spool.client_id().into();
            info!("took up the store, which has opened late, and its client id {}", self.client_id);
            restore(&mut self.reporting, &self.spool, read_configuration);
        }
        self.delivery.take_up_store(now.uptime, &mut self.spool, self.reporting.configuration());
        if self.reporting.origin() != origin {
            self.repeat_log_on(now);
        }
        is_other_store
    }

    pub fn handle_fix(&mut self, now: Now, fix: Fix) {
        self.run_overdue_triggers(now);
        for believed in self.reporting.believe(now, fix) {
            self.evaluate(now, |reporting, mode| reporting.handle_fix(now, mode, believed));
        }
        if let Some(fix) = self.reporting.situation().fix() {
            self.delivery.note_fix(fix.time);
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
            Event::EmergencyEnd => {
                info!("the emergency is over");
                spool.change_session(now.uptime, Session::end_emergency);
            }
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

    /// Gives the answer. A location is also sent as a report, and history as pages.
    pub fn handle_request(&mut self, now: Now, request: Request) -> Result<Message, RequestError> {
        let reply_to = ReplyTo::from(&request);
        let is_ours = |id: &str| self.mc_service_ids.iter().any(|ours| is_same_identity(ours, id));
        if let Some(user) = request.requested_user.filter(|id| !is_ours(id)) {
            return Err(RequestError::OtherUser(user));
        }
        let (page, cancelled) = match request.kind {
            RequestKind::Location => {
                info!(
                    requester = request.requesting_user.as_ref().map(field::debug),
                    "location requested"
                );
                let report = self.reporting.report_at_once(
                    now,
                    self.mode(),
                    TriggerKind::OnDemand,
                    reply_to.items,
                );
                let recorded = self.record(now, report, Some(reply_to.clone()));
                return Ok(Message::report(recorded, Some(reply_to)));
            }
            RequestKind::Status => (None, None),
            RequestKind::Cancel => (None, Some(self.cancel_history(now, request.id.as_deref()))),
            // A request for nothing is the plain standard's only way to cancel.
            RequestKind::History { filter, .. } if filter.newest == Some(0) => {
                (Some(Page::only(Vec::new())), Some(self.cancel_history(now, None)))
            }
            RequestKind::History { filter, pace } => {
                let Self { delivery, spool, .. } = self;
                let page = delivery
                    .start_requested_transfer(now.uptime, spool, filter, pace, reply_to.clone())
                    .map_err(|Unreadable| RequestError::StoreUnreadable)?;
                (Some(page.narrowed(reply_to.items)), None)
            }
        };
        let is_position_asked = page.is_some() && cancelled.is_none();
        let message = self.current_location(
            now,
            Some(TriggerKind::OnDemand),
            Some(reply_to),
            is_position_asked,
        );
        Ok(Message { page, cancelled, ..self.with_status(now, message) })
    }

    /// The next message to send. Off network that is an alert, or a try to return.
    pub fn poll_outgoing(&mut self, now: Now) -> Option<Outgoing> {
        let Self { delivery, spool, reporting, .. } = self;
        let next = delivery.poll(now.uptime, spool, reporting.configuration())?;
        Some(self.outgoing(now, next))
    }

    /// After a stop: the current location, if the server may be left with an old one.
    pub fn poll_last_location(&mut self, now: Now) -> Option<Outgoing> {
        let next = self.delivery.poll_last_location(now.uptime)?;
        Some(self.outgoing(now, next))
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

    /// The id of the alert of the latest emergency event.
    pub fn last_alert(&self) -> Option<String> {
        self.last_alert.map(|id| id.to_string())
    }

    pub fn alert_state(&self, id: &str) -> AlertState {
        let is_it = |known: ReportId| known.to_string() == id;
        if self.spool.acknowledged_alerts().any(is_it) {
            AlertState::Acknowledged
        } else if self.delivery.waiting_alerts().any(is_it) {
            AlertState::Waiting
        } else {
            AlertState::Unknown
        }
    }

    /// Why an alert cannot be sent just now, if the agent knows of a reason.
    pub fn alert_obstacle(&self) -> Option<String> {
        match self.is_reporting_cancelled() {
            true => Some("the server has cancelled reporting".into()),
            false => status::why_off_network(self.link()).or(self.delivery.alert_problem()),
        }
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

    fn begin_emergency(&mut self, now: Now, emergency: Emergency) {
        warn!("emergency: {}", emergency.name());
        self.spool.session_mut().is_emergency = true;
        let report = self.reporting.report_at_once(
            now,
            self.mode(),
            TriggerKind::Emergency(emergency),
            None,
        );
        let is_live = !self.link().is_off() && !self.is_reporting_cancelled();
        // Whatever `historyReporting` says, an alert is stored until it is acknowledged.
        let recorded = self.spool.record(now.uptime, report, is_live, true);
        debug!(id = %recorded.id, is_live, report = ?recorded.report, "alert");
        self.last_alert = Some(recorded.id);
        self.delivery.send_alert(now.uptime, &mut self.spool, recorded);
        if self.is_reporting_cancelled() {
            warn!("the alert is stored and not sent, because the server has cancelled reporting");
        }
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

    fn cancel_history(&mut self, now: Now, request_id: Option<&str>) -> Cancelled {
        let Self { delivery, spool, reporting, .. } = self;
        delivery.cancel_history(now.uptime, spool, reporting.configuration(), request_id)
    }

    fn outgoing(&mut self, now: Now, Next { id, lane, content, location_ahead }: Next) -> Outgoing {
        let location = || self.current_location(now, Some(TriggerKind::Reconnected), None, false);
        let ahead = location_ahead.map(|id| (id, location().into()));
        let message = match content {
            Content::Report(recorded, reply_to) => Message::report(*recorded, reply_to),
            Content::Location => location(),
            Content::Status => self.with_status(now, location()),
            Content::Page(page, reply_to) => {
                let page = page.narrowed(reply_to.as_ref().and_then(|reply_to| reply_to.items));
                let is_position_asked = reply_to.is_some();
                let message = self.current_location(now, None, reply_to, is_position_asked);
                Message { page: Some(page), ..message }
            }
        };
        Outgoing { id, lane, message, ahead }
    }

    /// With reporting cancelled the message has no position, unless `is_position_asked`.
    fn current_location(
        &self,
        now: Now,
        trigger: Option<TriggerKind>,
        reply_to: Option<ReplyTo>,
        is_position_asked: bool,
    ) -> Message {
        // A server that takes the last report for the current position may know a later one than
        // the store kept.
        let may_be_outdated =
            !self.capabilities.orders_by_time && self.reporting.situation().is_remembering();
        let items = match (self.is_reporting_cancelled() || may_be_outdated) && !is_position_asked {
            true => Some(Items::default()),
            false => reply_to.as_ref().and_then(|reply_to| reply_to.items),
        };
        let triggers = Vec::from_iter(trigger.map(Fired::built_in));
        Message::location(self.reporting.location(now, self.mode(), triggers, items), reply_to)
    }

    fn with_status(&mut self, now: Now, message: Message) -> Message {
        let backlog = self.capabilities.status.then(|| self.spool.backlog(now.uptime));
        Message { backlog, ..message }
    }
}

/// Gives `reporting` what the store has kept. A configuration of this run stays in force.
fn restore(
    reporting: &mut Reporting,
    spool: &Spool,
    read_configuration: impl FnOnce(&Value) -> Result<Configuration, String>,
) {
    let Session { configuration, area_sides, .. } = spool.session();
    let document = configuration.as_ref().filter(|_| reporting.origin() != Origin::Server);
    let given = document.map(read_configuration).transpose().unwrap_or_else(|invalid| {
        warn!("the stored configuration is unusable, and is left aside until the server sends one: {invalid}");
        None
    });
    reporting.restore(given, area_sides, spool.last_position());
}

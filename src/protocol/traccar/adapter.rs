//! The agent for Traccar: which requests each of the core's messages becomes.

use std::time::Duration;

use tracing::debug;

use super::alarm::Alarm;
use super::bursts::Bursts;
use super::calls::{Calls, Ended, Receipt, Request};
use super::query::Query;
use super::settings::Settings;
use crate::agent::{Core, Lane, MessageId, Now, OpenError, Outgoing, Status};
use crate::model::{Event, Message, Report, ReportId, Verdict};
use crate::support::exchange::{self, Call, CallId, Outcome};

/// A try that begins this soon after another goes on from where that is, and repeats no reset.
const SHARED_FOR: Duration = Duration::from_secs(4);
/// A few pages' worth.
const FILED_KEPT: usize = 32;

pub(crate) struct Agent {
    core: Core,
    settings: Settings,
    alarm: Alarm,
    bursts: Bursts,
    calls: Calls,
    /// Live reports that wait for an alarm to go off.
    held: Vec<MessageId>,
    /// The latest stored reports that Traccar has taken. If another of their page fails, they come again.
    filed: Vec<ReportId>,
    receipts: Option<Vec<Receipt>>,
}

impl Agent {
    pub fn open(settings: Settings, now: Now) -> Result<Self, OpenError> {
        let core = Core::open(settings.core.clone(), now, no_configuration)?;
        let mut alarm = Alarm::default();
        // Traccar may still be sorting the last run's alert, and a saved position is older than that.
        if core.is_restart() {
            alarm.note_alert_ended(now.uptime);
        }
        Ok(Self {
            core,
            alarm,
            bursts: Bursts::default(),
            calls: Calls::default(),
            held: Vec::new(),
            filed: Vec::new(),
            receipts: settings.core.keeps_notices.then(Vec::new),
            settings,
        })
    }

    pub fn core(&self) -> &Core {
        &self.core
    }

    pub fn core_mut(&mut self) -> &mut Core {
        &mut self.core
    }

    pub fn handle_event(&mut self, now: Now, event: Event) {
        match event {
            Event::Emergency(_) => self.alarm.note_press(self.core.time(now)),
            // Only a report without `sos` ends the alarm, and a parked device makes none.
            Event::EmergencyEnd if self.core.is_emergency() => self.core.announce_location(),
            _ => {}
        }
        self.core.handle_event(now, event);
    }

    pub fn poll_call(&mut self, now: Now) -> Option<Call> {
        self.core.take_up_store(now, no_configuration);
        if self.release_at().is_some_and(|at| at <= now.uptime) {
            for id in std::mem::take(&mut self.held) {
                self.core.handle_verdict(now, id, &Verdict::SendAgain);
            }
        }
        loop {
            self.core.hold_history(self.bursts.free_at(now.uptime));
            let Some(request) = self.calls.take_due() else {
                let outgoing = self.core.poll_outgoing(now)?;
                self.take(now, outgoing);
                continue;
            };
            if self.is_needed(&request) {
                return Some(self.calls.begin(now, request, self.core.link(), &self.settings));
            } else if let Some(verdict) = self.calls.give_up(&request) {
                self.core.handle_verdict(now, request.message, &verdict);
            }
        }
    }

    pub fn handle_outcome(&mut self, now: Now, id: CallId, outcome: &Outcome) {
        if let Some(date) = outcome.as_ref().ok().and_then(|it| exchange::date(it.headers())) {
            self.core.handle_server_time(now, date);
        }
        let Some(ended) = self.calls.end(now, id, outcome) else { return };
        let Ended { message, lane, query, departure, verdict, of_message } = ended;
        debug!(?lane, ?query, ?verdict, "request ended");
        if verdict.is_answer() {
            self.core.handle_answer(now, departure);
        }
        match lane {
            Lane::Page => {
                self.bursts.note_page_ended(now.uptime);
                self.filed.extend(query.report.filter(|_| verdict == Verdict::Accepted));
                self.filed.drain(..self.filed.len().saturating_sub(FILED_KEPT));
            }
            Lane::Alert { .. } => {
                self.bursts.note_alert(now.uptime);
                self.alarm.note_alert_ended(now.uptime);
            }
            Lane::Live | Lane::Status | Lane::Location => {}
        }
        if verdict == Verdict::Accepted {
            self.alarm.note_accepted(lane, &query);
        }
        if let Some(verdict) = of_message {
            self.core.handle_verdict(now, message, &verdict);
        }
        // There is no configuration to wait for.
        if self.core.link().is_configuring() {
            self.core.handle_configuration_settled(now);
        }
        if (query.is_sos || lane == Lane::Status)
            && verdict == Verdict::Accepted
            && self.alarm.needs_end(&self.core)
        {
            self.core.announce_location();
        }
        if let Some(receipts) = &mut self.receipts {
            let (is_live, took) = (lane != Lane::Page, now.uptime - departure.at);
            receipts.push(Receipt { report: query.report, is_live, verdict, took });
        }
    }

    /// The uptime at which something other than a trigger is due.
    pub fn deadline(&self) -> Option<Duration> {
        let due = self.calls.has_any_due().then_some(Duration::ZERO);
        let (outgoing, store) = (self.core.outgoing_deadline(), self.core.store_deadline());
        [due, self.release_at(), outgoing, store].into_iter().flatten().min()
    }

    pub fn status(&self, now: Now) -> Status {
        // Traccar has no registration, and a device that it knows is as good as registered.
        Status { registered: self.core.link().is_on(), ..self.core.status(now) }
    }

    /// False for a try of alerts that another has got through. The caller should give it up, since
    /// a late copy may raise a second alarm.
    pub fn is_wanted(&self, id: CallId) -> bool {
        self.calls.get(id).is_none_or(|request| self.core.is_wanted(request.message))
    }

    #[cfg(all(test, feature = "tools"))]
    pub fn lane_of(&self, id: CallId) -> Option<Lane> {
        self.calls.get(id).map(|request| request.lane)
    }

    /// What became of the requests since the last call, if the core keeps notices.
    pub fn take_receipts(&mut self) -> Vec<Receipt> {
        self.receipts.as_mut().map(std::mem::take).unwrap_or_default()
    }

    fn release_at(&self) -> Option<Duration> {
        self.alarm.raised_at(&self.core).filter(|_| !self.held.is_empty())
    }

    /// History that has to be sent again on a new connection still yields to an alert.
    fn is_needed(&self, request: &Request) -> bool {
        let yields = request.lane == Lane::Page && self.core.has_waiting_alerts();
        self.core.is_wanted(request.message) && !yields && !self.core.link().is_down()
    }

    fn take(&mut self, now: Now, Outgoing { id, lane, message, .. }: Outgoing) {
        let mut request = Request {
            message: id,
            lane,
            queries: Default::default(),
            made_at: now.uptime,
            needs_new_connection: false,
        };
        match lane {
            Lane::Page => return self.take_page(now, &request, &message),
            Lane::Alert { routing, is_late, .. } => {
                request.needs_new_connection =
                    routing.needs_own_connection || routing.follows_silence;
                self.fill_alert(now, &mut request, &message, is_late);
                self.bursts.note_alert(now.uptime);
            }
            Lane::Live | Lane::Status | Lane::Location => {
                let mut query = self.query(&message.report, message.id).current(now);
                if self.alarm.is_held_up_by(now.uptime, &self.core, &query) {
                    if lane == Lane::Live {
                        return self.held.push(id);
                    }
                    query = self.alarm.location_without_position();
                }
                if lane == Lane::Location && self.alarm.needs_end(&self.core) && query.has_position
                {
                    query = self.alarm.end(&query);
                }
                request.queries = [self.alarm.live(&self.core, query)].into();
                self.bursts.note_live_begun(now.uptime, lane == Lane::Status);
            }
        }
        self.calls.push(request);
    }

    fn take_page(&mut self, now: Now, model: &Request, message: &Message) {
        let reports = message.page.iter().flat_map(|page| page.reports.iter());
        let unfiled = Vec::from_iter(reports.filter(|it| !self.filed.contains(&it.id)));
        if unfiled.is_empty() {
            return self.core.handle_verdict(now, model.message, &Verdict::Accepted);
        }
        self.bursts.note_page_begun(now.uptime);
        for recorded in unfiled {
            let query = self.query(&recorded.report, Some(recorded.id));
            let queries = [self.alarm.stored(&self.core, query)].into();
            self.calls.push(Request { queries, ..*model });
        }
    }

    /// A late alert's own position would raise nothing, so the current one takes its place.
    fn fill_alert(&mut self, now: Now, request: &mut Request, message: &Message, is_late: bool) {
        let in_page = message.page.iter().flat_map(|page| page.reports.iter());
        let pressed_at = in_page.map(|it| it.report.triggered_at).max();
        let pressed_at = pressed_at.unwrap_or(message.report.triggered_at);
        let is_twin = |other: &&Request| {
            let is_same_alert = |query: &Query| query.alert_time == Some(pressed_at);
            // A late try must not stand for a fresh one, whose acknowledgement takes the report along.
            matches!(other.lane, Lane::Alert { is_late: was_late, .. } if is_late || !was_late)
                && other.queries.back().is_some_and(is_same_alert)
                && self.core.is_wanted(other.message)
                && now.uptime < other.made_at + SHARED_FOR
        };
        let is_retry =
            matches!(request.lane, Lane::Alert { routing, .. } if routing.follows_silence);
        if let Some(twin) = self.calls.in_flight().find(is_twin).filter(|_| is_retry) {
            return (request.queries, request.made_at) = (twin.queries.clone(), twin.made_at);
        }
        let position = match is_late {
            true => self.query(&self.core.location(now), None),
            false => self.query(&message.report, message.id),
        };
        request.queries = self.alarm.alert(now.uptime, position.current(now), pressed_at).into();
    }

    fn query(&self, report: &Report, id: Option<ReportId>) -> Query {
        Query::stored(report, id, &self.core, self.settings.core.max_fix_age)
    }
}

fn no_configuration(_: &serde_json::Value) -> Result<crate::model::Configuration, String> {
    Err("Traccar gives none".into())
}

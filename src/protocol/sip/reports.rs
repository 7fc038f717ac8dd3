//! Sends the core's messages, each as one MESSAGE with one report.

use std::time::Duration;

use super::Uri;
use super::alert_route::AlertRoute;
use super::client::{Ended, Sending};
use super::context::{Carried, Context, Purpose};
use super::last_position::{Content, LastPosition};
use super::session::Session;
use super::xml::{self, ReportContext};
use crate::agent::{Core, Lane, MessageId, Outgoing};
use crate::model::{Message, Refusal, RefusalKind, ReportId, Verdict};

/// An alert that has waited longer no longer says where the device is.
const LATE: Duration = Duration::from_secs(2);

/// What became of a MESSAGE, for a caller that counts reports.
#[cfg_attr(not(feature = "tools"), expect(dead_code, reason = "only a fleet counts them"))]
pub(crate) struct Receipt {
    /// `None` for the current location.
    pub report: Option<ReportId>,
    pub is_live: bool,
    pub verdict: Verdict,
    pub took: Duration,
}

pub(super) struct Reports {
    pub last_position: LastPosition,
    /// Where reports go.
    pub target: Uri,
    alerts: AlertRoute,
}

impl Reports {
    pub fn new(target: Uri, may_have_left_old_position: bool) -> Self {
        let last_position = LastPosition::new(may_have_left_old_position);
        Self { last_position, target, alerts: AlertRoute::default() }
    }

    pub fn deadline(&self, core: &Core) -> Option<Duration> {
        [core.outgoing_deadline(), self.location_at(core), self.alerts.deadline()]
            .into_iter()
            .flatten()
            .min()
    }

    /// How the old connections treated alerts says nothing of the new ones.
    pub fn note_new_network(&mut self) {
        self.alerts = AlertRoute::default();
    }

    /// Sends whatever is due.
    pub fn advance(&mut self, context: &mut Context, session: &mut Session) {
        let now = context.now;
        self.alerts.advance(context);
        while let Some(outgoing) = context.core.poll_outgoing(now) {
            self.send_outgoing(context, session, outgoing);
        }
        if self.location_at(context.core).is_some_and(|at| at <= now.uptime) {
            self.last_position.note_repeat();
            session.register_for_report(context);
            let sending = Sending { can_wait: true, ..context.on_flow() };
            self.send_location(context, session, sending);
        }
    }

    pub fn send_location(&mut self, context: &mut Context, session: &Session, sending: Sending) {
        let location = context.core.location(context.now);
        self.send(context, session, (None, location, false), sending);
    }

    pub fn handle_end(
        &mut self,
        context: &mut Context,
        session: &mut Session,
        carried: &Carried,
        ended: &Ended<Purpose>,
    ) -> Receipt {
        let (now, verdict) = (context.now, &ended.verdict);
        self.last_position.note_ended(now.uptime, ended.sent_at, verdict);
        if let Verdict::Refused(Refusal { kind: RefusalKind::NotRegistered, .. }) = verdict {
            match carried.is_alert {
                true => session.repair_for_alert(now.uptime, context.client),
                false => session.repair(now.uptime),
            }
        }
        if let Some(id) = carried.message {
            self.alerts.note_ended(id, verdict, ended.sent_at.is_some());
            context.core.handle_verdict(now, id, verdict);
        } else if matches!(verdict, Verdict::Unreachable(_)) && context.core.link().is_on() {
            // The core knows nothing of this message, and would stay on network with no other to send.
            context.core.check_link(now);
        }
        let took = now.uptime - carried.departure.at;
        Receipt {
            report: carried.report,
            is_live: !carried.is_stored,
            verdict: verdict.clone(),
            took,
        }
    }

    fn location_at(&self, core: &Core) -> Option<Duration> {
        let is_useful = core.link().is_on() && core.has_fix() && !core.is_handing_over();
        self.last_position.due_at().filter(|_| is_useful)
    }

    fn send_outgoing(&mut self, context: &mut Context, session: &mut Session, outgoing: Outgoing) {
        let Outgoing { id, lane, mut message } = outgoing;
        let mut is_stored = false;
        if let Some(page) = message.page.take() {
            // A replay's last reports may have been acknowledged meanwhile, as alerts.
            let Some(stored) = page.reports.first() else {
                return context.core.handle_verdict(context.now, id, &Verdict::Accepted);
            };
            (message, is_stored) = (Message::report(stored.clone(), None), true);
        }
        let sending = if let Lane::Alert { timeout } = lane {
            let age = context.core.time(context.now).since(message.report.triggered_at);
            is_stored = timeout.is_some() || age > LATE || !context.core.link().is_on();
            let (sending, has_room) = self.alerts.choose(context, id, timeout);
            // On a return the current position comes first. The alert does not wait for its answer.
            if has_room && age > LATE && !context.core.link().is_on() && context.core.has_fix() {
                self.send_location(context, session, sending);
            }
            sending
        } else {
            // Off network the location follows an alert that got through, and so needs no registration.
            let can_wait = lane != Lane::Location || context.core.link().is_on();
            if can_wait {
                session.register_for_report(context);
            }
            Sending { can_wait, ..context.on_flow() }
        };
        self.send(context, session, (Some(id), message, is_stored), sending);
    }

    fn send(
        &mut self,
        context: &mut Context,
        session: &Session,
        (id, message, is_stored): (Option<MessageId>, Message, bool),
        sending: Sending,
    ) {
        let Context { now, core, client, settings } = context;
        let service = settings.service;
        let mut request = client.request("MESSAGE", self.target.to_string());
        request.headers = format!(
            "{}Accept-Contact: *;{};require;explicit\r\nP-Preferred-Service: {}\r\nContent-Type: {}\r\n",
            session.registration.route,
            service.feature_tag(),
            service.icsi(),
            service.location_media_type(),
        );
        let about = ReportContext {
            request_id: message.reply_to.as_ref().and_then(|it| it.request_id.as_deref()),
            reporting_uri: settings.core.mc_service_ids.first().map(String::as_str),
            // A report does not keep its alias, and today's may not have been active then.
            alias: core.aliases().last().map(String::as_str).filter(|_| !is_stored),
        };
        request.body = xml::report(service, &message.report, about);
        let content = match (core.fix_time().filter(|_| !is_stored), message.id) {
            (None, _) => Content::Old,
            (Some(fix_time), Some(_)) => Content::Live { fix_time },
            (Some(_), None) => Content::Current,
        };
        self.last_position.note_sent(now.uptime, message.report.time, content);
        let departure = core.link().departure(now.uptime);
        let is_alert = message.report.is_alert();
        let carried = Carried { message: id, report: message.id, is_stored, is_alert, departure };
        client.send(now.uptime, Purpose::Report(carried), request, sending);
    }
}

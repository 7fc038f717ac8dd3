//! Sends the core's messages, each as one MESSAGE.

use std::time::Duration;

use super::alarm::{self, Alarm};
use super::client::{Client, Ended, Sending};
use super::context::{Carried, Context, Purpose};
use super::message::Uri;
use super::session::Session;
use super::transaction::{LONGEST_TRANSACTION, Request};
use super::xml::{self, ReportContext};
use crate::agent::{AlertKind, Core, Lane, Outgoing, Routing};
use crate::model::{Emergency, Refusal, RefusalKind, ReportId, TriggerKind, Verdict};

/// What became of a MESSAGE, for a caller that counts reports.
#[cfg_attr(not(feature = "tools"), expect(dead_code, reason = "only a fleet counts them"))]
pub(crate) struct Receipt {
    /// `None` for the current location. An alert that has an alarm counts when that is raised.
    pub report: Option<ReportId>,
    pub is_live: bool,
    pub verdict: Verdict,
    pub took: Duration,
}

pub(super) struct Reports {
    /// Where reports go.
    pub target: Uri,
    pub alarm: Alarm,
}

impl Reports {
    /// Sends whatever is due.
    pub fn advance(&self, context: &mut Context, session: &mut Session) {
        let now = context.now;
        while let Some(outgoing) = context.core.poll_outgoing(now) {
            if let Lane::Alert { routing, .. } = outgoing.lane {
                self.send_alert(context, session, outgoing, routing);
                continue;
            }
            // Off network the location follows an alert that got through, and so needs no registration.
            let can_wait = outgoing.lane != Lane::Location || context.core.link().is_on();
            if can_wait {
                session.register_for_report(context);
            }
            let sending = Sending { can_wait, ..context.on_flow() };
            self.send(context, session, outgoing, sending);
        }
    }

    /// Ends the tries that another has made needless.
    pub fn withdraw_needless(core: &Core, client: &mut Client<Purpose>) {
        let is_stream = client.account.transport.is_stream();
        client.withdraw(
            |it| matches!(it, Purpose::Report(it) if !core.is_wanted(it.message)),
            // A retransmitted alarm could undo its cancel, and a cancel the next alarm.
            |it| {
                is_stream
                    || matches!(it, Purpose::Report(it) if it.alert == Some(AlertKind::Report))
            },
        );
    }

    pub fn handle_end(
        &mut self,
        context: &mut Context,
        session: &mut Session,
        carried: &Carried,
        ended: &Ended<Purpose>,
    ) -> Receipt {
        let now = context.now;
        let is_known = context.client.connections.flow() == Some(ended.connection)
            && !session.is_setting_up(now.uptime, context.client);
        let verdict = &match carried.alert {
            Some(kind @ (AlertKind::Alarm | AlertKind::Cancel)) => {
                self.alarm.handle_end(kind, ended, is_known)
            }
            _ => ended.verdict.clone(),
        };
        if is_about_device(&ended.verdict) && *verdict != Verdict::Accepted {
            // Without a Warning, nothing shows that the server has not forgotten the device once more.
            let has_reason =
                ended.response.as_ref().is_some_and(|it| it.header("Warning").is_some());
            match carried.is_alert && (is_about_device(verdict) || !has_reason) {
                true => session.repair_for_alert(now.uptime, context.client),
                false => session.repair(now.uptime, context.client),
            }
        }
        if let Some(sent_at) = ended.sent_at.filter(|_| !verdict.is_answer() || ended.has_twin) {
            // A proxy may still be retransmitting the request.
            context.core.handle_stray(sent_at + LONGEST_TRANSACTION);
        }
        context.core.handle_verdict(now, carried.message, verdict);
        if carried.is_alert && *verdict == Verdict::Accepted {
            session.end_pauses();
            Self::withdraw_needless(context.core, context.client);
        }
        let took = now.uptime - carried.departure.at;
        Receipt {
            report: carried.report,
            is_live: !carried.is_stored,
            verdict: verdict.clone(),
            took,
        }
    }

    /// An alert waits for no registration. It takes the flow, which is quickest and which the network
    /// trusts, unless the flow has shown itself unfit.
    fn send_alert(
        &self,
        context: &mut Context,
        session: &Session,
        mut alert: Outgoing,
        routing: Routing,
    ) {
        let (now, is_stream) = (context.now.uptime, context.settings.account.transport.is_stream());
        // A flow that owes an answer has often just lost a packet, and is still quicker than a handshake.
        let is_hedged_soon = matches!(
            alert.lane,
            Lane::Alert {
                is_late: false,
                kind: AlertKind::Alarm,
                routing: Routing { timeout: None, .. }
            }
        );
        let needs_own = is_stream
            && (routing.needs_own_connection || context.is_flow_silent() && !is_hedged_soon);
        let connections = &mut context.client.connections;
        let connection =
            if needs_own { connections.open(now) } else { connections.flow_or_open(now) };
        // Datagrams that get no answer may be queueing up, and more would only make that worse.
        let is_sparing = !is_stream && routing.follows_silence;
        let timeout = routing.timeout.unwrap_or(context.timeout());
        let sending = Sending { connection, timeout, can_wait: false, is_sparing, is_urgent: true };
        if let Some((id, message)) = alert.ahead.take() {
            // A report that is unanswered on a connection that opened may mean a very slow link.
            let is_open =
                |id| context.client.connections.get(id).is_some_and(|it| it.ends.is_some());
            let has_report_ahead = context.client.in_flight().any(|(purpose, its)| {
                matches!(purpose, Purpose::Report(_)) && (its == connection || is_open(its))
            });
            if has_report_ahead || is_sparing {
                context.core.handle_verdict(context.now, id, &Verdict::SendAgain);
            } else {
                let location =
                    Outgoing { id, lane: Lane::Location, message: *message, ahead: None };
                self.send(context, session, location, Sending { is_urgent: false, ..sending });
            }
        }
        self.send(context, session, alert, sending);
    }

    pub fn send(
        &self,
        context: &mut Context,
        session: &Session,
        Outgoing { id, lane, message, .. }: Outgoing,
        sending: Sending,
    ) {
        let is_stored = matches!(lane, Lane::Page | Lane::Alert { is_late: true, .. });
        let alert = if let Lane::Alert { kind, .. } = lane { Some(kind) } else { None };
        let Context { now, core, settings, .. } = context;
        let (now, service) = (now.uptime, settings.service);
        let reporting_uri =
            settings.core.mc_service_ids.first().filter(|_| !settings.is_release_17);
        let about = ReportContext {
            request_id: message.reply_to.as_ref().and_then(|it| it.request_id.as_deref()),
            reporting_uri: reporting_uri.map(String::as_str),
            // A report does not keep its alias, and today's may not have been active then.
            alias: core.aliases().last().map(String::as_str).filter(|_| !is_stored),
        };
        let report = xml::report(service, &message.report, about);
        let is_press = |kind| kind == TriggerKind::Emergency(Emergency::Alert);
        let has_alarm = settings.alert_group.is_some()
            && message.report.triggers.iter().any(|it| is_press(it.kind));
        let carried = Carried {
            message: id,
            report: message.id.filter(|_| !has_alarm || alert == Some(AlertKind::Alarm)),
            is_stored,
            alert,
            is_alert: alert.is_some() || message.report.is_alert(),
            departure: core.link().departure(now),
        };
        let mut request = match alert {
            Some(AlertKind::Alarm) => alarm::request(context, Some(report)),
            Some(AlertKind::Cancel) => alarm::request(context, None),
            Some(AlertKind::Report) | None => self.request(context, report),
        };
        request.headers.insert_str(0, &session.registration.route);
        context.client.send(now, Purpose::Report(carried), request, sending);
    }

    fn request(&self, context: &mut Context, report: String) -> Request {
        let service = context.settings.service;
        let mut request = context.client.request("MESSAGE", self.target.to_string());
        request.headers = format!(
            "Accept-Contact: *;{};require;explicit\r\nP-Preferred-Service: {}\r\n",
            service.feature_tag(),
            service.icsi(),
        );
        request.set_body(&service.location_media_type(), report);
        request
    }
}

fn is_about_device(verdict: &Verdict) -> bool {
    matches!(verdict, Verdict::Refused(Refusal { kind: RefusalKind::NotRegistered, .. }))
}

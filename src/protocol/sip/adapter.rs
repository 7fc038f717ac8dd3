//! The core with the SIP adapter: passes the driver's news to the parts, and lets each take its turn.

use std::net::SocketAddr;
use std::time::Duration;

use tracing::debug;

use super::Settings;
use super::alarm::{Alarm, AlarmStanding};
use super::client::{Client, Ended};
use super::connections::{Action, ConnectionId, News};
use super::context::{Carried, Context, Purpose};
use super::incoming::{self, Admitted, Answer, Answered, Strangers};
use super::instructions::Instructions;
use super::message::{self, Frame, Message};
use super::reports::{Receipt, Reports};
use super::session::{Session, Standing};
use crate::agent::{Core, Now, OpenError, Status};
use crate::model::{Emergency, Event, Verdict};

/// How long a stop waits for the reports in flight, and again for the position that follows them.
const STOP_WAIT: Duration = Duration::from_millis(500);
/// A stop must not hang on a proxy that is out of reach.
const DEREGISTRATION_TIMEOUT: Duration = Duration::from_secs(2);

/// `Running`, and then the steps of a stop, in this order.
#[derive(Clone, Copy, PartialEq)]
enum Phase {
    Running,
    AwaitingReports { until: Duration },
    SendingPosition { until: Duration },
    Deregistering,
    Stopped,
}

/// After any input, carry out what [`poll_action`](Self::poll_action) gives until it gives `None`, and
/// then wait for more input or for [`deadline`](Self::deadline).
pub(crate) struct Agent {
    core: Core,
    settings: Settings,
    client: Client<Purpose>,
    session: Session,
    reports: Reports,
    instructions: Instructions,
    answered: Answered,
    strangers: Strangers,
    phase: Phase,
    receipts: Vec<Receipt>,
}

impl Agent {
    /// Opens the store, and takes up the configuration and the emergency state kept in it.
    pub fn open(mut settings: Settings, now: Now) -> Result<Self, OpenError> {
        settings.core.capabilities.retransmits = !settings.account.transport.is_stream();
        settings.core.capabilities.separate_alarm = settings.alert_group.is_some();
        let mut instructions = Instructions::new();
        let core =
            Core::open(settings.core.clone(), now, |it| instructions.restore(it, &settings))?;
        Ok(Self {
            client: Client::new(settings.account.clone(), settings.entropy),
            session: Session::new(&settings, core.client_id()),
            reports: Reports {
                target: instructions.report_target(&settings),
                alarm: Alarm::default(),
            },
            instructions,
            answered: Answered::default(),
            strangers: Strangers::default(),
            phase: Phase::Running,
            receipts: Vec::new(),
            core,
            settings,
        })
    }

    pub fn core(&self) -> &Core {
        &self.core
    }

    /// For fixes and timeouts, which the adapter has no part in.
    pub fn core_mut(&mut self) -> &mut Core {
        &mut self.core
    }

    pub fn handle_event(&mut self, now: Now, event: Event) {
        if matches!(event, Event::LinkUp | Event::ModemRegistered) {
            self.drop_connections(now);
        }
        if event == Event::Emergency(Emergency::Alert) {
            self.reports.alarm.note_press();
        }
        self.core.handle_event(now, event);
    }

    /// The device has slept, and no NAT will have kept its connections.
    pub fn handle_wake(&mut self, now: Now) {
        self.drop_connections(now);
        self.core.handle_wake(now);
    }

    /// Takes the first token, or a new one.
    pub fn handle_token(&mut self, now: Now, token: &str) {
        if self.session.authorisation.set_token(now.uptime, token) {
            // The old one may be why the server has refused reports.
            self.core.handle_server_contact(now);
        }
    }

    pub fn handle_password(&mut self, password: String) {
        self.client.account.password = Some(password);
    }

    pub fn handle_news(&mut self, now: Now, id: ConnectionId, news: News) {
        let (news, other_port) = match news {
            News::FromOtherPort(source, bytes) if self.settings.trusts_other_ports => {
                (News::Received(bytes), Some(source))
            }
            News::FromOtherPort(source, bytes) => {
                if let Frame::Message(_) = message::datagram(&bytes) {
                    self.instructions.note_turned_away(format!(
                        "the agent refused a message from {source}, which is not the proxy's port; \
                         if the server sends from there, set sip.trust-other-ports = true"
                    ));
                }
                return self.refuse_stranger(now, id, source, &bytes);
            }
            News::FromStranger(source, bytes) => {
                return self.refuse_stranger(now, id, source, &bytes);
            }
            news => (news, None),
        };
        let (requests, is_broken) = self.client.handle_news(now.uptime, id, news);
        if let Some(took) = self.client.take_round_trip() {
            self.core.handle_round_trip(took);
        }
        requests.iter().for_each(|request| self.serve(now, id, other_port, request));
        if is_broken {
            let cause = "the proxy sent a message whose end cannot be found";
            self.client.close(id, Some(cause.into()));
        }
    }

    pub fn poll_action(&mut self, now: Now) -> Option<Action> {
        if self.client.connections.actions.is_empty() {
            self.advance(now);
        }
        self.client.connections.actions.pop_front()
    }

    /// The uptime at which there is next something to do, but for the triggers.
    pub fn deadline(&self, now: Now) -> Option<Duration> {
        let Self { core, client, .. } = self;
        let timers = match self.phase {
            Phase::Running if core.link().is_down() => [None; 3],
            Phase::Running => [
                self.session.deadline(now.uptime, core, client),
                core.outgoing_deadline(),
                self.instructions.deadline(core),
            ],
            Phase::AwaitingReports { until } | Phase::SendingPosition { until } => {
                [Some(until), None, None]
            }
            Phase::Deregistering | Phase::Stopped => [None; 3],
        };
        let store = core.store_deadline().filter(|_| self.phase == Phase::Running);
        timers.into_iter().chain([client.deadline(), store]).flatten().min()
    }

    pub fn status(&self, now: Now) -> (Status, Standing) {
        let flow = self.client.connections.flow();
        let standing = self.session.standing(now.uptime, flow, self.settings.has_tokens);
        let mut status = self.core.status(now);
        status.registered = standing.registration_expires_s.is_some();
        status
            .problems
            .extend(self.session.problems().cloned().chain(self.instructions.problems()));
        (status, standing)
    }

    /// How the alarm stands, and the server's words if it refuses the alarm or its cancel.
    pub fn alarm(&self) -> (AlarmStanding, Option<String>) {
        match self.settings.alert_group {
            Some(_) => self.reports.alarm.standing(self.core.alarm_state()),
            None => (AlarmStanding::NoGroup, None),
        }
    }

    /// What became of each MESSAGE since the last call, if the core keeps notices.
    pub fn take_receipts(&mut self) -> Vec<Receipt> {
        std::mem::take(&mut self.receipts)
    }

    /// Puts every unacknowledged report on disk. To deregister too, go on until
    /// [`is_stopped`](Self::is_stopped), which takes 3 s at most.
    pub fn stop(&mut self, now: Now) {
        self.phase = Phase::AwaitingReports { until: now.uptime + STOP_WAIT };
        self.core.stop(now);
    }

    pub fn is_stopped(&self) -> bool {
        self.phase == Phase::Stopped
    }

    /// Closes the connections, which belong to a network that is gone.
    fn drop_connections(&mut self, now: Now) {
        self.client.close_all(&Verdict::SendAgain);
        self.take_outcomes(now);
    }

    /// A store that opens late brings its own client id and configuration.
    fn follow_store(&mut self, now: Now) {
        let Self { core, settings, instructions, .. } = self;
        if core.take_up_store(now, |document| instructions.restore(document, settings)) {
            self.reports.target = instructions.report_target(settings);
            self.session.change_client_id(now.uptime, core.client_id());
        }
    }

    fn advance(&mut self, now: Now) {
        self.follow_store(now);
        self.client.expire(now.uptime);
        Reports::withdraw_needless(&self.core, &mut self.client);
        let is_down = self.phase == Phase::Running && self.core.link().is_down();
        if is_down {
            self.client.close_all(&Verdict::Unreachable("there is no network".into()));
        }
        self.take_outcomes(now);
        let Self { core, client, settings, session, reports, .. } = self;
        if self.phase == Phase::Running && !is_down {
            let context = &mut Context { now, core, client, settings };
            session.advance(context);
            self.instructions.advance(now, context.core);
            reports.advance(context, session);
        } else if !is_down {
            self.go_on_stopping(now);
        }
        let is_setting_up = self.session.is_setting_up(now.uptime, &self.client);
        let round_trip = self.core.link().round_trip().unwrap_or_default();
        self.client.transmit(now.uptime, is_setting_up, round_trip);
    }

    fn take_outcomes(&mut self, now: Now) {
        while let Some(ended) = self.client.poll_ended() {
            let Self { core, client, settings, session, reports, .. } = self;
            let Ended { purpose, response, .. } = &ended;
            // The proxy answers a REGISTER itself, which says nothing of the server behind it.
            if let Purpose::Publish(departure) | Purpose::Report(Carried { departure, .. }) =
                purpose
                && response.is_some()
            {
                core.handle_answer(now, *departure);
            }
            let context = &mut Context { now, core, client, settings };
            match purpose {
                Purpose::Report(carried) => {
                    let receipt = reports.handle_end(context, session, carried, &ended);
                    self.receipts.extend(settings.core.keeps_notices.then_some(receipt));
                }
                Purpose::Deregister => self.phase = Phase::Stopped,
                _ if self.phase != Phase::Running => session.registration.note_sent(&ended.request),
                Purpose::Register(departure) => session.register_ended(context, *departure, &ended),
                Purpose::Publish(_) => session.authorisation.handle_end(now.uptime, client, &ended),
            }
        }
    }

    fn go_on_stopping(&mut self, now: Now) {
        let Self { core, client, settings, session, reports, phase, .. } = self;
        let (Phase::AwaitingReports { until } | Phase::SendingPosition { until }) = *phase else {
            return;
        };
        let awaits_report = client.in_flight().any(|(it, _)| matches!(it, Purpose::Report(_)));
        if awaits_report && now.uptime < until {
            return;
        }
        if session.registration.time_left(now.uptime, client.connections.flow()).is_none() {
            *phase = Phase::Stopped;
            return;
        }
        let context = &mut Context { now, core, client, settings };
        let mut sending = context.on_flow();
        *phase = if matches!(phase, Phase::AwaitingReports { .. })
            && let Some(location) = context.core.poll_last_location(now)
        {
            reports.send(context, session, location, sending);
            Phase::SendingPosition { until: now.uptime + STOP_WAIT }
        } else {
            let request = session.registration.last_request(client);
            sending.timeout = sending.timeout.min(DEREGISTRATION_TIMEOUT);
            client.send(now.uptime, Purpose::Deregister, request, sending);
            Phase::Deregistering
        };
    }

    /// Answers a request from the proxy, which may have sent it from another port.
    fn serve(
        &mut self,
        now: Now,
        id: ConnectionId,
        other_port: Option<SocketAddr>,
        request: &Message,
    ) {
        let Self { core, settings, instructions, reports, answered, .. } = self;
        let answer = match incoming::admit(request, settings) {
            Err(answer) => {
                incoming::problem(request, &answer)
                    .into_iter()
                    .for_each(|it| instructions.note_turned_away(it));
                answer
            }
            Ok(_) if self.phase != Phase::Running => Answer::refusal(480, "the agent is stopping"),
            Ok(admitted) => answered.find(now.uptime, request).unwrap_or_else(|| {
                let answer = match admitted {
                    Admitted::Document(sender, document) => {
                        core.handle_server_contact(now);
                        instructions.follow(now, core, settings, (sender, document))
                    }
                    Admitted::AlertNews(news) => {
                        reports.alarm.handle_news(news, &settings.client_id(core.client_id()));
                        Answer::ok()
                    }
                };
                reports.target = instructions.report_target(settings);
                if !settings.account.transport.is_stream() {
                    answered.remember(now.uptime, request, &answer);
                }
                answer
            }),
        };
        if let Some(cause) = &answer.cause {
            debug!(status = answer.status, "refused a request: {cause}");
        }
        let proxy = self.client.connections.get(id).and_then(|it| it.ends).map(|(_, proxy)| proxy);
        let bytes = other_port.or(proxy).and_then(|source| answer.write(request, source));
        self.client.connections.actions.extend(bytes.map(|bytes| match other_port {
            Some(source) => Action::SendTo(id, incoming::answer_address(request, source), bytes),
            None => Action::Send(id, bytes),
        }));
    }

    fn refuse_stranger(&mut self, now: Now, id: ConnectionId, source: SocketAddr, bytes: &[u8]) {
        if self.strangers.may_answer(now.uptime)
            && let Frame::Message(request) = message::datagram(bytes)
            && request.method().is_some()
            && let Some(bytes) =
                Answer::refusal(403, "only the proxy is heard").write(&request, source)
        {
            self.client.connections.actions.push_back(Action::SendTo(id, source, bytes));
        }
    }
}

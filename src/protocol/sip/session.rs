//! Keeps the device reachable and known: it registers, authorises, and keeps the flow alive.
//!
//! Each try to get on network begins with a REGISTER and a PUBLISH, which the core sees as one step.
//! On network, each is repeated on its own timer, and both whenever the flow is replaced.

use std::time::Duration;

use super::Settings;
use super::authorisation::Authorisation;
use super::client::{Client, Ended};
use super::connections::ConnectionId;
use super::context::{Context, Purpose};
use super::keep_alive::KeepAlive;
use super::registration::{Outcome, Registration};
use crate::agent::{self, Core, Departure};

/// How registration and authorisation stand.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Standing {
    /// `None` while the device is not registered.
    pub registration_expires_s: Option<u64>,
    /// `None` if no token is configured.
    pub authorised: Option<bool>,
}

pub(super) struct Session {
    pub registration: Registration,
    pub authorisation: Authorisation,
    /// The try to get on network that waits for this part, and the REGISTER's round trip once it is known.
    return_step: Option<(Departure, Option<Duration>)>,
    /// Whether the server has yet to hear of the device since a repair was called for.
    must_authorise: bool,
    keep_alive: KeepAlive,
}

impl Session {
    pub fn new(settings: &Settings, client_id: &str) -> Self {
        Self {
            registration: Registration::new(settings, client_id),
            authorisation: Authorisation::new(settings.core.retry_max),
            return_step: None,
            must_authorise: false,
            keep_alive: KeepAlive::new(
                settings.account.transport.is_stream().then_some(settings.keep_alive),
            ),
        }
    }

    pub fn standing(
        &self,
        now: Duration,
        flow: Option<ConnectionId>,
        has_tokens: bool,
    ) -> Standing {
        let left = self.registration.time_left(now, flow);
        Standing {
            registration_expires_s: left.map(|left| left.as_secs()),
            authorised: has_tokens.then_some(left.is_some() && self.authorisation.is_granted()),
        }
    }

    pub fn problems(&self) -> impl Iterator<Item = &String> {
        self.registration.job.problem().into_iter().chain(self.authorisation.problem())
    }

    /// Whether a strict server would refuse a report just now, and take it in a moment. A step that
    /// has failed before holds nothing up.
    pub fn is_setting_up(&self, now: Duration, client: &Client<Purpose>) -> bool {
        client.in_flight().any(|(purpose, connection)| match purpose {
            Purpose::Register(_) => {
                self.registration.time_left(now, Some(connection)).is_none()
                    && self.registration.job.problem().is_none()
            }
            Purpose::Publish(_) => {
                !self.authorisation.is_granted() && self.authorisation.problem().is_none()
            }
            _ => false,
        })
    }

    /// The server has answered as if it did not know the device. That is no news while a REGISTER or
    /// a PUBLISH is on its way, and beginning again would only crowd a slow link.
    pub fn repair(&mut self, now: Duration, client: &Client<Purpose>) {
        if !self.is_setting_up(now, client) {
            self.must_authorise = true;
            self.registration.repair(now);
        }
    }

    /// Registers and authorises again, under this id.
    pub fn change_client_id(&mut self, now: Duration, client_id: &str) {
        self.registration.set_client_id(client_id);
        self.registration.job.schedule(now);
        self.must_authorise = true;
    }

    /// Like [`repair`](Self::repair), but with no wait: the alert's own tries set the pace.
    pub fn repair_for_alert(&mut self, now: Duration, client: &mut Client<Purpose>) {
        if !has_in_flight(client, is_register_or_publish) {
            self.must_authorise = true;
            self.registration.job.hurry(now);
            self.authorisation.hurry(now, client);
        }
    }

    pub fn end_pauses(&mut self) {
        self.registration.job.end_pause();
        self.authorisation.end_pause();
    }

    /// A report is about to go, so a flow without a binding gets one now.
    pub fn register_for_report(&mut self, context: &mut Context) {
        let (now, flow) = (context.now.uptime, context.client.connections.flow());
        if self.registration.time_left(now, flow).is_none()
            && self.registration.job.free_at() <= now
            && !has_in_flight(context.client, is_register)
        {
            self.register(context);
        }
    }

    pub fn deadline(
        &self,
        now: Duration,
        core: &Core,
        client: &Client<Purpose>,
    ) -> Option<Duration> {
        let timers = [
            self.return_at(core),
            self.register_at(core, client),
            self.publish_at(now, client),
            self.keep_alive
                .deadline(&client.connections, core.link().round_trip().unwrap_or_default()),
        ];
        timers.into_iter().flatten().min()
    }

    /// Starts whatever is due.
    pub fn advance(&mut self, context: &mut Context) {
        let now = context.now.uptime;
        let is_due = |at: Option<Duration>| at.is_some_and(|at| at <= now);
        let has_lost_binding =
            self.registration.forget_unless_on(context.client.connections.flow());
        // With a stream, a proxy's restart shows by the connection.
        let has_restarted = context.client.credentials.take_lost_nonce()
            && !context.settings.account.transport.is_stream()
            && !has_in_flight(context.client, is_register);
        if has_lost_binding || has_restarted {
            self.registration.repair(now);
        }
        let round_trip = context.round_trip();
        if self.keep_alive.advance(now, &mut context.client.connections, round_trip) {
            self.registration.job.schedule(now);
        }
        if is_due(self.return_at(context.core)) {
            self.begin_return(context);
        } else if is_due(self.register_at(context.core, context.client)) {
            self.register(context);
        }
        if is_due(self.publish_at(now, context.client)) {
            self.publish(context);
        }
        // Whatever came of the PUBLISH, the return goes on: its report shows how things stand.
        if !self.is_setting_up(now, context.client) {
            self.end_return(context);
        }
    }

    pub fn register_ended(
        &mut self,
        context: &mut Context,
        departure: Departure,
        ended: &Ended<Purpose>,
    ) {
        let now = context.now.uptime;
        let step = self.return_step.take_if(|(_, took)| took.is_none());
        let step = step.filter(|(step, _)| context.core.link().is_current(*step));
        match self.registration.handle_end(now, context.client, ended) {
            Outcome::Amended => {
                self.return_step = step.or(self.return_step);
                self.register(context);
            }
            Outcome::Failed(verdict) => {
                let (job, link) = (&mut self.registration.job, context.core.link());
                if step.is_some() || (link.is_on() && link.is_current(departure)) {
                    context.core.handle_job_failure(context.now, job, departure, &verdict);
                } else if verdict.is_answer() {
                    job.note_refusal(now, &verdict);
                } else {
                    job.back_off(now);
                }
            }
            outcome => {
                if std::mem::take(&mut self.must_authorise) || outcome == Outcome::New {
                    self.authorisation.repeat(now);
                }
                if let Some((step, _)) = step {
                    self.return_step = Some((step, Some(now - ended.sent_at.unwrap_or(now))));
                }
            }
        }
    }

    fn return_at(&self, core: &Core) -> Option<Duration> {
        core.link().retry_at().filter(|at| !self.registration.job.is_paused(*at))
    }

    /// Off network, only a flow that is still there is worth a refresh.
    fn register_at(&self, core: &Core, client: &Client<Purpose>) -> Option<Duration> {
        let has_flow = client.connections.flow().is_some_and(|id| {
            client.connections.get(id).is_some_and(|flow| flow.heard_at.is_some())
        });
        let may_send = (core.link().is_on() || has_flow) && !has_in_flight(client, is_register);
        self.registration.job.due_at().filter(|_| may_send)
    }

    fn publish_at(&self, now: Duration, client: &Client<Purpose>) -> Option<Duration> {
        let is_registered = self.registration.time_left(now, client.connections.flow()).is_some();
        let is_free = !has_in_flight(client, |purpose| match purpose {
            Purpose::Register(_) => self.must_authorise,
            purpose => matches!(purpose, Purpose::Publish(_)),
        });
        self.authorisation.due_at().filter(|_| is_registered && is_free)
    }

    fn begin_return(&mut self, context: &mut Context) {
        context.core.handle_registering(context.now);
        if let Some(flow) = context.client.connections.flow().filter(|_| context.is_flow_silent()) {
            context.client.connections.retire(flow);
        }
        let forgotten = context.client.forget(is_register_or_publish);
        forgotten.iter().for_each(|request| self.registration.note_sent(request));
        self.return_step = Some((context.core.link().departure(context.now.uptime), None));
        self.must_authorise = true;
        self.register(context);
    }

    fn end_return(&mut self, context: &mut Context) {
        if let Some((step, Some(took))) = self.return_step.take_if(|(_, took)| took.is_some())
            && context.core.link().is_current(step)
        {
            context.core.handle_registration(context.now, agent::Registration::New { took });
        }
    }

    fn register(&mut self, context: &mut Context) {
        let request = self.registration.request(context.client);
        context.send(Purpose::Register(context.core.link().departure(context.now.uptime)), request);
    }

    fn publish(&mut self, context: &mut Context) {
        let Context { now, core, client, settings } = context;
        let mut request = self.authorisation.request(client, settings, core.client_id());
        request.headers.insert_str(0, &self.registration.route);
        let departure = core.link().departure(now.uptime);
        context.send(Purpose::Publish(departure), request);
    }
}

fn is_register(purpose: &Purpose) -> bool {
    matches!(purpose, Purpose::Register(_))
}

fn is_register_or_publish(purpose: &Purpose) -> bool {
    matches!(purpose, Purpose::Register(_) | Purpose::Publish(_))
}

fn has_in_flight(client: &Client<Purpose>, is_such: impl Fn(&Purpose) -> bool) -> bool {
    client.in_flight().any(|(purpose, _)| is_such(purpose))
}

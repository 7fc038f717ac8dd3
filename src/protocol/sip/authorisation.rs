//! Service authorisation: the access token goes to the server in a PUBLISH (TS 24.379 clause 7.2.2,
//! RFC 3903).

use std::time::Duration;

use tracing::info;

use super::client::{Client, Ended};
use super::connections::Action;
use super::message::Message;
use super::transaction::Request;
use super::{Settings, xml};
use crate::agent::{Job, JobName};
use crate::model::Verdict;

const AUTHORISE: JobName =
    JobName { activity: "service authorisation", problem: "the service is not authorised" };
const FOR_EVER_S: u32 = u32::MAX;

pub(super) struct Authorisation {
    job: Job,
    token: Option<String>,
    /// The server's name for the agent's publication.
    entity_tag: Option<String>,
    is_granted: bool,
    /// Whether the last PUBLISH lost its connection. A second loss in a row counts as a refusal.
    was_cut_off: bool,
    is_for_alert: bool,
}

impl Authorisation {
    pub fn new(retry_max: Duration) -> Self {
        Self {
            job: Job::new(AUTHORISE, retry_max),
            token: None,
            entity_tag: None,
            is_granted: false,
            was_cut_off: false,
            is_for_alert: false,
        }
    }

    pub fn is_granted(&self) -> bool {
        self.is_granted
    }

    pub fn end_pause(&mut self) {
        self.job.end_pause();
    }

    pub fn problem(&self) -> Option<&String> {
        self.job.problem()
    }

    pub fn due_at(&self) -> Option<Duration> {
        self.job.due_at().filter(|_| self.token.is_some())
    }

    /// Schedules a PUBLISH if the token is a new one, and says whether the token is new.
    pub fn set_token(&mut self, now: Duration, token: &str) -> bool {
        let is_new = self.token.replace(token.into()).as_deref() != Some(token);
        if is_new {
            self.job.reset_backoff();
            self.job.schedule(now);
        }
        is_new
    }

    /// Publishes the token again, as the server may have forgotten the device.
    pub fn repeat(&mut self, now: Duration) {
        self.is_granted = false;
        self.job.schedule(now);
    }

    /// Skips the waits for the PUBLISH and for its token, because the server has refused an alert.
    pub fn hurry<P>(&mut self, now: Duration, client: &mut Client<P>) {
        self.job.hurry(now);
        self.is_for_alert = true;
        let first_token = Action::RenewToken { refused: None, is_for_alert: true };
        client.connections.actions.extend(self.token.is_none().then_some(first_token));
    }

    pub fn request<P>(
        &mut self,
        client: &mut Client<P>,
        settings: &Settings,
        client_id: &str,
    ) -> Request {
        self.job.unschedule();
        client.token.clone_from(&self.token);
        let mut request = client.request("PUBLISH", settings.server.to_string());
        let condition = self.entity_tag.as_ref().map(|tag| format!("SIP-If-Match: {tag}\r\n"));
        request.headers = format!(
            "Event: poc-settings\r\nExpires: {FOR_EVER_S}\r\n{}P-Preferred-Service: {}\r\n",
            condition.unwrap_or_default(),
            settings.service.icsi()
        );
        let token = self.token.as_deref().unwrap_or_default();
        let parts = xml::authorisation(settings.service, token, &settings.client_id(client_id));
        request.set_parts(&client.identifiers.make(), parts);
        request
    }

    pub fn handle_end<P>(&mut self, now: Duration, client: &mut Client<P>, ended: &Ended<P>) {
        let is_cut_off = ended.verdict == Verdict::SendAgain;
        let was_cut_off = std::mem::replace(&mut self.was_cut_off, is_cut_off);
        if let Some(response) = ended.response.as_ref().filter(|it| it.is_success()) {
            client.connections.actions.push_back(Action::NoteTokenAccepted);
            return self.grant(now, response);
        }
        self.repeat(now);
        let status = ended.response.as_ref().and_then(Message::status);
        // After a 412 the server has forgotten the publication, so the agent makes a new one at once.
        if (status == Some(412) && self.entity_tag.take().is_some()) || (is_cut_off && !was_cut_off)
        {
            return;
        }
        self.job
            .note_refusal(now, if is_cut_off { &Verdict::Disconnected } else { &ended.verdict });
        let is_for_alert = std::mem::take(&mut self.is_for_alert);
        if let Some(401 | 403) = status {
            let renewal = Action::RenewToken { refused: client.token.clone(), is_for_alert };
            client.connections.actions.push_back(renewal);
        }
    }

    fn grant(&mut self, now: Duration, response: &Message) {
        if !std::mem::replace(&mut self.is_granted, true) {
            info!("the service is authorised");
        }
        self.entity_tag = response.header("SIP-ETag").map(Into::into);
        self.is_for_alert = false;
        self.job.succeed();
        let lifetime_s = response.seconds("Expires").unwrap_or(FOR_EVER_S).max(1);
        self.job.schedule(now + Duration::from_secs(lifetime_s.into()) / 2);
    }
}

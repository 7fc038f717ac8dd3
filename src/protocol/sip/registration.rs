//! The device's binding at the registrar (RFC 3261 clause 10, RFC 5626, RFC 3608).

use std::time::Duration;

use tracing::info;

use super::client::{Client, Ended};
use super::connections::ConnectionId;
use super::message::{Message, parameter};
use super::transaction::{Contact, Request, contact_uri};
use super::{Settings, Uri};
use crate::agent::{Job, JobName};
use crate::model::{Refusal, RefusalKind, Verdict};
use crate::support::backoff::Backoff;

const REGISTER: JobName = JobName { activity: "registering", problem: "the agent cannot register" };
const ASKED_LIFETIME_S: u32 = 3600;
/// The second failure of a flow or a binding within this time is repaired only after a pause.
const REPAIRS_IN_A_ROW: Duration = Duration::from_secs(60);
/// Keeps a REGISTER within a datagram. Any others go with the next.
const MAX_REMOVED_CONTACTS: usize = 4;

pub(super) struct Registration {
    pub job: Job,
    binding: Option<Binding>,
    /// The Service-Route, as Route lines for other requests.
    pub route: String,
    contact_parameters: String,
    instance: String,
    /// The Call-ID, which all of a run's REGISTERs share, and the last CSeq.
    sequence: Option<(String, u32)>,
    /// The agent's own contacts that the registrar last listed, unless it replaces them by itself.
    listed: Vec<Uri>,
    query: Query,
    asked_s: u32,
    asks_for_outbound: bool,
    /// With UDP, only a REGISTER shows that the NAT and the registrar still know the device.
    longest_refresh: Duration,
    repairs: Backoff,
    last_repair_at: Option<Duration>,
}

struct Binding {
    connection: ConnectionId,
    expires_at: Duration,
}

/// A registrar may refuse a contact because earlier runs have left too many. A REGISTER without a
/// contact asks which those are.
#[derive(Clone, Copy, PartialEq)]
enum Query {
    Possible,
    Due,
    /// The agent has seen the list.
    Needless,
}

/// What came of a REGISTER.
#[derive(PartialEq)]
pub(super) enum Outcome {
    /// The agent is now registered on a connection that had no binding.
    New,
    Refreshed,
    /// The registrar has said what to change, and the next REGISTER does so.
    Amended,
    Failed(Verdict),
}

impl Registration {
    pub fn new(settings: &Settings, client_id: &str) -> Self {
        let service = settings.service;
        let is_stream = settings.account.transport.is_stream();
        Self {
            job: Job::new(REGISTER, settings.core.retry_max),
            binding: None,
            route: String::new(),
            contact_parameters: format!(";{};{}", service.feature_tag(), service.icsi_tag()),
            instance: instance(client_id),
            sequence: None,
            listed: Vec::new(),
            query: Query::Possible,
            asked_s: ASKED_LIFETIME_S,
            asks_for_outbound: true,
            longest_refresh: if is_stream { Duration::MAX } else { settings.keep_alive },
            repairs: Backoff::new(Duration::from_secs(1), settings.core.retry_max),
            last_repair_at: None,
        }
    }

    pub fn set_client_id(&mut self, client_id: &str) {
        self.instance = instance(client_id);
    }

    /// How much longer the binding of this connection lasts, if it has one.
    pub fn time_left(&self, now: Duration, flow: Option<ConnectionId>) -> Option<Duration> {
        let binding = self.binding.as_ref().filter(|it| Some(it.connection) == flow)?;
        binding.expires_at.checked_sub(now).filter(|left| !left.is_zero())
    }

    /// Forgets a binding whose connection is no longer the flow, and says whether there was one.
    pub fn forget_unless_on(&mut self, flow: Option<ConnectionId>) -> bool {
        self.binding.take_if(|binding| Some(binding.connection) != flow).is_some()
    }

    /// Registers again at once, or after a backoff if the last repair was recent.
    pub fn repair(&mut self, now: Duration) {
        if self.job.due_at().is_some_and(|at| at <= now) || self.last_repair_at > Some(now) {
            return;
        }
        let at = match self.last_repair_at {
            Some(last) if now < last + REPAIRS_IN_A_ROW => now.max(last + self.repairs.next_wait()),
            _ => {
                self.repairs.reset();
                now
            }
        };
        self.last_repair_at = Some(at);
        self.job.schedule(at);
    }

    pub fn request<P>(&mut self, client: &mut Client<P>) -> Request {
        self.job.unschedule();
        let request = self.request_for(client, self.asked_s);
        match self.query {
            Query::Due => Request { contact: None, headers: String::new(), ..request },
            _ => request,
        }
    }

    /// The REGISTER that removes the binding.
    pub fn last_request<P>(&mut self, client: &mut Client<P>) -> Request {
        self.binding = None;
        self.request_for(client, 0)
    }

    /// Takes over the CSeq of the REGISTER as last sent, since each challenge has used up a number.
    pub fn note_sent(&mut self, request: &Request) {
        if let Some((_, cseq)) = self.sequence.as_mut().filter(|(id, _)| *id == request.call_id) {
            *cseq = request.cseq.max(*cseq);
        }
    }

    pub fn handle_end<P>(
        &mut self,
        now: Duration,
        client: &Client<P>,
        ended: &Ended<P>,
    ) -> Outcome {
        self.note_sent(&ended.request);
        let outcome = match &ended.response {
            Some(response) if response.is_success() && ended.request.contact.is_none() => {
                self.note_listed(client, None, response);
                Outcome::Amended
            }
            Some(response) if response.is_success() => {
                return self.bind(now, client, ended.connection, response);
            }
            Some(response) if self.amend(response) => Outcome::Amended,
            response => {
                let may_be_full =
                    matches!(response.as_ref().and_then(Message::status), Some(403 | 503));
                self.query = match self.query {
                    Query::Needless => Query::Needless,
                    Query::Possible if may_be_full => Query::Due,
                    _ => Query::Possible,
                };
                Outcome::Failed(ended.verdict.clone())
            }
        };
        self.job.schedule(now);
        outcome
    }

    fn request_for<P>(&mut self, client: &mut Client<P>, seconds: u32) -> Request {
        let identity = &client.account.identity;
        let (to, registrar) = (identity.to_string(), identity.domain());
        let request = client.request("REGISTER", registrar);
        let (call_id, cseq) = self.sequence.get_or_insert((request.call_id.clone(), 0));
        *cseq += 1;
        let (reg_id, outbound) =
            if self.asks_for_outbound { (";reg-id=1", ", outbound") } else { ("", "") };
        Request {
            to,
            call_id: call_id.clone(),
            cseq: *cseq,
            contact: Some(Contact {
                parameters: format!(
                    ";+sip.instance=\"{}\"{}{reg_id}",
                    self.instance, self.contact_parameters
                ),
                earlier: self.listed.clone(),
            }),
            headers: format!("Expires: {seconds}\r\nSupported: path{outbound}\r\n"),
            ..request
        }
    }

    /// Changes the next REGISTER as the refusal asks, and says whether there was anything to change.
    fn amend(&mut self, response: &Message) -> bool {
        match (response.status(), response.seconds("Min-Expires")) {
            (Some(423), Some(least_s)) if least_s > self.asked_s => self.asked_s = least_s,
            (Some(439), _) if self.asks_for_outbound => self.asks_for_outbound = false,
            _ => return false,
        }
        true
    }

    fn bind<P>(
        &mut self,
        now: Duration,
        client: &Client<P>,
        connection: ConnectionId,
        response: &Message,
    ) -> Outcome {
        let local = client.connections.get(connection).and_then(|it| it.ends);
        let ours = local.and_then(|(local, _)| contact_uri(&client.account, local).parse().ok());
        self.note_listed(client, ours.as_ref(), response);
        let granted_s = self.granted_s(response, ours);
        if granted_s == 0 {
            self.binding = None;
            self.job.schedule(now);
            return Outcome::Failed(Verdict::Refused(Refusal {
                kind: RefusalKind::Unavailable,
                answer: "with a registration that lasts 0 s".into(),
                retry_after: None,
                may_be_about_size: false,
            }));
        }
        let lifetime = Duration::from_secs(granted_s.into());
        let is_new = self.time_left(now, Some(connection)).is_none();
        if is_new {
            info!("registered as {} for {granted_s} s", client.account.identity);
        }
        self.binding = Some(Binding { connection, expires_at: now + lifetime });
        self.route = response.list("Service-Route").map(|it| format!("Route: {it}\r\n")).collect();
        self.job.succeed();
        self.job.schedule(now + self.longest_refresh.min(lifetime / 2));
        if is_new { Outcome::New } else { Outcome::Refreshed }
    }

    /// Notes which of the listed contacts the next REGISTER is to remove, unless it renews one.
    /// `ours` is the contact that has just been registered, if one has.
    fn note_listed<P>(&mut self, client: &Client<P>, ours: Option<&Uri>, response: &Message) {
        let is_own = |contact: &&str| match parameter(contact, "+sip.instance") {
            Some(instance) => instance == self.instance,
            // Not every registrar keeps the instance, and no other client may use the identity.
            None => Uri::in_address(contact)
                .is_some_and(|it| it.user() == client.account.identity.user()),
        };
        let is_bound = |contact: &&str| parameter(contact, "expires") != Some("0");
        let contacts = response.list("Contact").filter(is_own).filter(is_bound);
        let mut listed = Vec::from_iter(contacts.filter_map(Uri::in_address));
        // If a proxy rewrites contacts, the present one cannot be told from earlier ones.
        let is_rewritten = ours.is_some_and(|ours| !listed.iter().any(|it| it.is_same(ours)));
        let is_outbound = response.list("Require").any(|it| it.eq_ignore_ascii_case("outbound"));
        listed.truncate(if is_rewritten || is_outbound { 0 } else { MAX_REMOVED_CONTACTS });
        (self.listed, self.query) = (listed, Query::Needless);
    }

    /// The lifetime that the registrar has granted. The answer lists all bindings of the identity,
    /// earlier ones of this device among them. If a proxy has rewritten the agent's contact past
    /// recognition, the shortest lifetime is the safe guess.
    fn granted_s(&self, response: &Message, ours: Option<Uri>) -> u32 {
        let has_address = |contact: &str| {
            Uri::in_address(contact).zip(ours.as_ref()).is_some_and(|(its, ours)| its.is_same(ours))
        };
        let has_instance =
            |contact: &str| parameter(contact, "+sip.instance") == Some(&self.instance);
        let shortest = |is_ours: &dyn Fn(&str) -> bool| {
            let contacts = response.list("Contact").filter(|contact| is_ours(contact));
            let lifetimes = contacts.filter_map(|it| parameter(it, "expires")?.parse().ok());
            // An earlier contact that has just been removed may be listed with 0.
            lifetimes.min_by_key(|seconds| (*seconds == 0, *seconds))
        };
        (shortest(&has_address).or_else(|| shortest(&has_instance)))
            .or(response.seconds("Expires"))
            .or_else(|| shortest(&|_| true))
            .unwrap_or(self.asked_s)
    }
}

fn instance(client_id: &str) -> String {
    format!("<urn:uuid:{client_id}>")
}
